"""Results that no grid could have. Readings that are all in the wrong unit agree with each other,
so no residual shows them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from statistics import median

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.grid.ratings import Ratings
from edgebp.inference.area import Area
from edgebp.inference.doubts import EVERYWHERE, Cause, Doubt
from edgebp.inference.estimate import Estimate
from edgebp.measurement.kinds import KINDS, MVAR, MW
from edgebp.measurement.reading import Quantity

SIGMAS = 4.0  # by which a value must be past a limit
MOST_RATINGS = 10.0
MOST_HISTORIES = 3.0  # a grid file whose own flows are past the limits has odd figures
LIVE_PU = 0.65, 1.35  # a voltage to earth, or one taken for that, is outside these
DEAD_PU = 0.15
TYPICAL_PU = 0.2  # of a power, where there is no history
MOST_PLACES, FEWEST_METERS = 5, 3
_LOOKS = {Cause.IN_KILOWATTS: 1e3, Cause.IN_WATTS: 1e6}
_ALIKE = 8.0  # the factor by which the grid's real loading may differ from its history


class Plausibility:
    def __init__(self, area: Area) -> None:
        self._area, self._prior = area, area.prior
        self._most_mw = self._limits_mw(area.branches, area.readout.ratings)
        self._listed: tuple[object, list[Quantity], Indices, Floats] | None = None

    def _limits_mw(self, positions: Sequence[int], ratings: Ratings) -> Floats:
        """Many times each branch's rating, or what it would carry across 90 degrees."""
        grid, linear = self._prior.grid, self._prior.model.linear
        impedances_pu = [
            math.hypot(branch.reactance_pu * branch.tap, 0.0 if linear else branch.resistance_pu)
            for branch in (grid.branches[index] for index in positions)
        ]
        across_mw = math.pi / 2 * grid.base_mva / np.array(impedances_pu)
        return np.asarray(np.fmin(across_mw, MOST_RATINGS * ratings.least_mva))

    def doubts(self, estimate: Estimate, *, conflicts: bool = False) -> list[Doubt]:
        """Where readings conflict, the estimate may have been spared the absurd ones."""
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
        """Their buses."""
        values, stds, observable = estimate._of_kind(kind)
        least = np.abs(values) - SIGMAS * stds
        found = []
        for at in np.flatnonzero(observable & (least > self._most_mw)).tolist():
            index = self._area.branches[at]
            flow = Quantity(kind, self._prior.grid.branches[index].from_bus, index)
            if least[at] > MOST_HISTORIES * abs(self._prior.pseudo(flow).value):
                found.append(flow.bus)
        return found

    def _absurd_voltages(self, estimate: Estimate) -> list[int]:
        values, stds, observable = estimate._of_kind("voltage")
        least, most = values - SIGMAS * stds, values + SIGMAS * stds
        outside = (least > LIVE_PU[1]) | ((most < LIVE_PU[0]) & (least > DEAD_PU))
        found = []
        for at in np.flatnonzero(observable & outside).tolist():
            usual = self._prior.pseudo(Quantity("voltage", bus := self._area.buses[at])).value
            if abs(values[at] - usual) > DEAD_PU:
                found.append(bus)
        return found

    def _powers(self) -> tuple[list[Quantity], Floats, Floats]:
        """Its meters of power, with the size of what each reads, and the most that it could."""
        linear = self._area.linearisation()
        if not (self._listed and self._listed[0] is linear):
            rows = {
                m: r for m, r in linear.meters.items() if KINDS[m.quantity.kind].unit in (MW, MVAR)
            }
            quantities, incident = [meter.quantity for meter in rows], self._prior.grid.incident
            # An injection is set against the strongest branch of its bus.
            most = [
                max(map(self._limit_mw.__getitem__, branches), default=math.inf)
                for _, bus, branch in quantities
                for branches in [incident[bus] if branch < 0 else [branch]]
            ]
            self._listed = linear, quantities, np.fromiter(rows.values(), np.intp), np.array(most)
        _, quantities, at, most_mw = self._listed
        return quantities, np.abs(linear.values[at]), most_mw

    def _many_powers_are_absurd(self) -> bool:
        _, sizes, most_mw = self._powers()
        return bool((sizes > most_mw).sum() >= max(FEWEST_METERS, np.count_nonzero(sizes) / 4))

    @cached_property
    def _limit_mw(self) -> dict[int, float]:
        """Of every branch at the area's buses."""
        positions = list({i for bus in self._area.buses for i in self._prior.grid.incident[bus]})
        limits_mw = self._limits_mw(positions, Ratings(self._prior.grid, positions))
        return dict(zip(positions, limits_mw.tolist(), strict=True))

    def _unit(self) -> Cause | None:
        """By medians, so that one wild meter does not speak for all."""
        quantities, sizes, _ = self._powers()
        if not (powers := {at: size for at, size in enumerate(sizes.tolist()) if size}):
            return None
        usual = median(abs(self._prior.pseudo(quantities[at]).value) for at in powers)
        base_mva = self._prior.grid.base_mva
        usual = usual if usual > 1e-9 * base_mva else TYPICAL_PU * base_mva
        ratio = median(powers.values()) / usual
        looks = (cause for cause, size in _LOOKS.items() if size / _ALIKE < ratio < size * _ALIKE)
        return next(looks, None)
