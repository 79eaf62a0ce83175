"""Results that no grid could have. Readings that are all in the wrong unit agree with each other,
so no residual shows them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from edgebp.arrays import Floats
from edgebp.grid.ratings import Ratings
from edgebp.measurement.kinds import KINDS, MVAR, MW
from edgebp.measurement.reading import Quantity
from edgebp.quality.verdict import EVERYWHERE, Cause, Doubt
from edgebp.solver.area import Area
from edgebp.solver.estimate import Estimate

SIGMAS = 4.0  # by which a value must be past a limit
MOST_RATINGS = 10.0
MOST_FILED = 3.0  # a grid file whose own flows are past the limits has odd figures
LIVE_PU = 0.65, 1.35  # a voltage to earth, or one taken for that, is outside these
DEAD_PU = 0.15
TYPICAL_PU = 0.2  # of a power, where the grid file has none
MOST_PLACES, FEWEST_METERS = 5, 3
_LOOKS = {Cause.IN_KILOWATTS: 1e3, Cause.IN_WATTS: 1e6}
_ALIKE = 8.0  # the factor by which the grid's real loading may differ from its pseudo-measurements


class Plausibility:
    def __init__(self, area: Area) -> None:
        self._area, self._prior = area, area.prior
        self._rows_version = -1  # of the meters that it has listed

    @cached_property
    def _most_mw(self) -> Floats:
        return self._limits_mw(self._area.branches, self._area.ratings)

    def _limits_mw(self, positions: Sequence[int], ratings: Ratings) -> Floats:
        """Return many times each branch's rating, or what it would carry across 90 degrees."""
        grid, linear = self._prior.grid, self._prior.model.linear
        impedances_pu = [
            math.hypot(branch.reactance_pu * branch.tap, 0.0 if linear else branch.resistance_pu)
            for branch in (grid.branches[index] for index in positions)
        ]
        across_mw = math.pi / 2 * grid.base_mva / np.array(impedances_pu)
        return np.asarray(np.fmin(across_mw, MOST_RATINGS * ratings.least_mva))

    def doubts(self, *, conflicts: bool) -> list[Doubt]:
        """Check the estimate. If readings conflict it may lack the absurd ones, so check those."""
        estimate = self._area.estimate()
        flows = self._absurd_flows("flow", estimate)
        voltages: list[int] = []
        if not self._prior.model.linear:
            flows += self._absurd_flows("q_flow", estimate)
            voltages = self._absurd_voltages(estimate)
        if (flows or (conflicts and self._many_powers_are_absurd())) and (unit := self._unit()):
            return [Doubt(unit, self._area.buses[0], EVERYWHERE)]
        return [
            Doubt(cause, bus, EVERYWHERE)
            for cause, buses in ((Cause.ABSURD_FLOW, flows), (Cause.ABSURD_VOLTAGE, voltages))
            for bus in sorted(set(buses))[:MOST_PLACES]
        ]

    def _absurd_flows(self, kind: str, estimate: Estimate) -> list[int]:
        """Return the buses whose flows exceed what their branches could carry."""
        if not np.count_nonzero(np.abs(estimate._values_of(kind)) > self._most_mw):
            return []
        values, stds, observable = estimate._of_kind(kind)
        least = np.abs(values) - SIGMAS * stds
        found = []
        for at in np.flatnonzero(observable & (least > self._most_mw)).tolist():
            index = self._area.branches[at]
            flow = Quantity(kind, self._prior.grid.branches[index].from_bus, index)
            if least[at] > MOST_FILED * abs(self._prior.expected(flow)):
                found.append(flow.bus)
        return found

    def _absurd_voltages(self, estimate: Estimate) -> list[int]:
        values = estimate._values_of("voltage")
        if not np.count_nonzero((values < LIVE_PU[0]) | (values > LIVE_PU[1])):
            return []
        _, stds, observable = estimate._of_kind("voltage")
        least, most = values - SIGMAS * stds, values + SIGMAS * stds
        outside = (least > LIVE_PU[1]) | ((most < LIVE_PU[0]) & (least > DEAD_PU))
        found = []
        for at in np.flatnonzero(observable & outside).tolist():
            usual = self._prior.expected(Quantity("voltage", bus := self._area.buses[at]))
            if abs(values[at] - usual) > DEAD_PU:
                found.append(bus)
        return found

    def _powers(self) -> tuple[list[Quantity], Floats, Floats]:
        """Return the metered powers, the size of what each reads, and the most that it could."""
        rows = self._area.linearisation().rows
        if rows.version != self._rows_version:
            meters = [m for m in rows.meters if KINDS[m.quantity.kind].unit in (MW, MVAR)]
            quantities, incident = [meter.quantity for meter in meters], self._prior.grid.incident
            # An injection is set against the strongest branch of its bus.
            most = [
                max(map(self._limit_mw.__getitem__, branches), default=math.inf)
                for _, bus, branch in quantities
                for branches in [incident[bus] if branch < 0 else [branch]]
            ]
            lines = np.array([meter.line for meter in meters], dtype=np.intp)
            self._rows_version, self._listed = rows.version, (quantities, lines, np.array(most))
        quantities, lines, most_mw = self._listed
        return quantities, np.abs(self._area.meters.values[lines]), most_mw

    def _many_powers_are_absurd(self) -> bool:
        _, sizes, most_mw = self._powers()
        return bool((sizes > most_mw).sum() >= max(FEWEST_METERS, np.count_nonzero(sizes) / 4))

    @cached_property
    def _limit_mw(self) -> dict[int, float]:
        """The most that each branch at the area's buses could carry."""
        positions = list({i for bus in self._area.buses for i in self._prior.grid.incident[bus]})
        limits_mw = self._limits_mw(positions, Ratings(self._prior.grid, positions))
        return dict(zip(positions, limits_mw.tolist(), strict=True))

    def _unit(self) -> Cause | None:
        """Return the unit that the powers seem to be in. It goes by medians,
        so that one wild meter does not speak for all."""
        quantities, sizes, _ = self._powers()
        if not (powers := {at: size for at, size in enumerate(sizes.tolist()) if size}):
            return None
        usual = float(np.median([abs(self._prior.expected(quantities[at])) for at in powers]))
        base_mva = self._prior.grid.base_mva
        usual = usual if usual > 1e-9 * base_mva else TYPICAL_PU * base_mva
        ratio = np.median([*powers.values()]) / usual
        looks = (cause for cause, size in _LOOKS.items() if size / _ALIKE < ratio < size * _ALIKE)
        return next(looks, None)
