"""A grid's meters and the places where more could go, as rows of one Jacobian."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from statistics import median

import numpy as np

from edgebp.analysis.advice.accuracy import assumed_accuracies, default_std
from edgebp.analysis.advice.covariance import Covariance, forest_of
from edgebp.analysis.advice.jacobian import Jacobian
from edgebp.analysis.advice.results import NewMeter
from edgebp.arrays import Floats, Indices
from edgebp.measurement.prior import OBSERVABLE_STD, Prior
from edgebp.measurement.reading import Quantity, numbers
from edgebp.solver.area import Area
from edgebp.solver.gauss_newton.reweighting import Reweighting

# The rounding of too heavy a row would pass for a measurement. So a zero injection, or any meter,
# counts with at least these shares of the usual standard deviation, and of the loosest kind's.
LEAST_OF_USUAL, LEAST_OF_LOOSEST = 1e-7, 1e-10


class Metering:
    """A Jacobian with a row for each meter in use, then for each place where one could go."""

    def __init__(self, area: Area) -> None:
        prior, state = area.prior, area.grid_state
        grid, model = self.grid, self.model = prior.grid, prior.model
        self.islands = grid.islands(state.closed)
        self.meters = [meter for meter in area.meters if area.meters.carries(meter.quantity)]
        self.assumed = assumed_accuracies(grid, model, self.meters)
        self.jacobian = Jacobian(prior, state, self.meters, _places(area), _error_stds(area))
        self.quantities = self.jacobian.quantities
        first = len(self.meters)
        self.row_of = {place: row for row, place in enumerate(self.quantities[first:], first)}

        own = [meter.stated_variance**0.5 for meter in self.meters]
        self.stds = np.array(own + [self.assumed[place.kind].std for place in self.row_of])
        ratios = [each.std / default_std(kind, grid) for kind, each in self.assumed.items()]
        share = max(LEAST_OF_USUAL * median(ratios), LEAST_OF_LOOSEST * max(ratios))
        least = np.array([share * default_std(q.kind, grid) for q in self.quantities])
        self._weighing_stds = np.maximum(self.stds, least)
        zeros = [
            self.row_of[Quantity(kind, bus)]
            for bus in filter(prior.injects_nothing, grid.position)
            for kind in model.injections
        ]
        self._weighing_stds[zeros] = least[zeros]
        ambiguous = set(self.jacobian.ambiguous)
        counted = [r for r in range(first) if own[r] < OBSERVABLE_STD and r not in ambiguous]
        self.holding = counted + zeros  # the rows that can make something observable
        self._loose = [r for r in range(first) if own[r] >= OBSERVABLE_STD and r not in ambiguous]
        self.metered = {self.quantities[row] for row in counted}
        self.candidates = np.array(list(self._candidates()), dtype=np.intp)
        self._forest = forest_of(prior)
        self._covariances: dict[tuple[int, ...], Covariance] = {}

    def _candidates(self) -> Iterator[int]:
        """Yield the rows at which a meter may be advised. Nobody meters the injection of a bus with
        nothing attached, and only those who have PMUs install another."""
        bare = Prior(self.grid, zero_injection=True).injects_nothing
        has_pmus = self.assumed["angle"].median_of is not None
        for (kind, bus, _), row in self.row_of.items():
            if not (kind in self.model.injections and bare(bus)) and (kind != "angle" or has_pmus):
                yield row

    def unknowns(self, kind: str) -> Indices:
        """Return the row of each bus's angle or voltage, as `kind` says."""
        return np.array([self.row_of[Quantity(kind, b)] for b in self.grid.position], dtype=np.intp)

    def covariance(self, added: Iterable[int]) -> Covariance:
        """Return the covariance of the state, with new meters at the `added` rows."""
        if (key := tuple(added)) not in self._covariances:
            rows = (*self.holding, *self._loose, *key)
            meters = [(row, self._weighing_stds[row]) for row in rows]
            self._covariances[key] = Covariance(self.jacobian, self._forest, meters)
        return self._covariances[key]

    def new_meter(self, row: int) -> NewMeter:
        quantity = self.quantities[row]
        place = numbers(quantity, self.grid)
        return NewMeter(quantity.kind, *place, float(self.stds[row]), quantity in self.metered)

    def without_voltage_meter(self, added: Iterable[int]) -> list[list[int]]:
        """Return the islands that would still have no voltage meter. In DC there are none."""
        quantities = self.metered.union(self.quantities[row] for row in added)
        buses = {quantity.bus for quantity in quantities if quantity.kind == "voltage"}
        return [] if self.model.linear else [i for i in self.islands if buses.isdisjoint(i)]


def _error_stds(area: Area) -> Floats:
    """Return the standard deviations of the grid file's errors. In DC they go by the flows."""
    if not (errors := area.prior.errors):
        return np.zeros(0)
    if area.prior.model.linear:
        Reweighting(area).converge()
    flows_mw = area.linearisation().flows[errors.branches]
    return errors.expected(np.arange(len(flows_mw)), area.grid_state, flows_mw)[1]


def _places(area: Area) -> Iterator[Quantity]:
    grid, model = area.prior.grid, area.prior.model
    for index, branch in enumerate(grid.branches):
        if area.grid_state.closed(index):
            for bus in (branch.from_bus, branch.to_bus):
                yield from (Quantity(kind, bus, index) for kind in model.flows)
    for bus in grid.position:
        yield from (Quantity(kind, bus) for kind in model.injections + model.state)
