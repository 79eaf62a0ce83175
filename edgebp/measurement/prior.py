"""What is known before any meter reports: the grid, and a pseudo-measurement of everything."""

from __future__ import annotations

import copy
import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from edgebp.grid.network import Grid
from edgebp.grid.reach import Reach
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.models import DC, Model
from edgebp.measurement.operating_point import OperatingPoint
from edgebp.measurement.reading import Quantity

log = logging.getLogger("edgebp")

PSEUDO_VARIANCE = 1e60
HELD_VARIANCE = 1e-60  # of a reference angle, and of a zero injection
OBSERVABLE_STD = 1e6


class Pseudo(NamedTuple):
    value: float
    variance: float = PSEUDO_VARIANCE


@dataclass(frozen=True, eq=False)
class Prior:
    grid: Grid
    history: Mapping[Quantity, Pseudo] = field(default_factory=dict)
    zero_injection: bool = False
    model: Model = DC
    cap: float = math.inf  # in AC, the most that a pseudo-measurement's std is of its default

    @cached_property
    def power_flow(self) -> OperatingPoint:
        flow = OperatingPoint(self.grid, self.model)
        if not flow.solved:
            log.warning("%s has no AC power flow: its DC angles serve as history", self.grid.name)
        return flow

    @cached_property
    def reach(self) -> Reach:
        return Reach(self.grid)

    @cached_property
    def finite(self) -> bool:
        """Whether a pseudo-measurement is firm enough to pass for a reading."""
        given = (pseudo for key, pseudo in self.history.items() if self.model.measures(key.kind))
        return not self.model.linear or any(each.variance < PSEUDO_VARIANCE for each in given)

    def pseudo(self, quantity: Quantity) -> Pseudo:
        pseudo = self._given(quantity) or Pseudo(self.power_flow[quantity])
        if self.model.linear:
            return pseudo
        default = self.default_std(quantity.kind) ** 2
        variance = pseudo.variance if pseudo.variance < PSEUDO_VARIANCE else default
        cap = max(self.cap, 1.0) if quantity.kind in self.model.state else self.cap
        return Pseudo(pseudo.value, min(variance, cap**2 * default))

    def default_std(self, kind: str) -> float:
        """Of a pseudo-measurement in AC."""
        return KINDS[kind].pseudo_std or self.grid.base_mva

    @cached_property
    def loosest(self) -> float:
        """The most that a std in the history is of its default, and at least 1."""
        given = (item for item in self.history.items() if item[1].variance < PSEUDO_VARIANCE)
        return max([1.0, *(p.variance**0.5 / self.default_std(q.kind) for q, p in given)])

    @cached_property
    def largest_injection_pu(self) -> float:
        """The largest active or reactive injection that the history has at any bus."""
        injections = (Quantity(k, bus) for bus in self.grid.position for k in self.model.injections)
        return max(abs(self.pseudo(each).value) for each in injections) / self.grid.base_mva

    def capped(self, cap: float) -> Prior:
        """A copy that keeps the cached power flow, which `replace` would solve again."""
        capped = copy.copy(self)
        object.__setattr__(capped, "cap", cap)
        return capped

    def _given(self, quantity: Quantity) -> Pseudo | None:
        """A flow that is given at the far end differs by the power flow's loss."""
        if self.history and quantity.branch >= 0:
            far = quantity._replace(bus=self.grid.branches[quantity.branch].far_end(quantity.bus))
            if given := self.history.get(far):
                loss = (
                    0.0 if self.model.linear else self.power_flow[quantity] + self.power_flow[far]
                )
                return given._replace(value=loss - given.value)
        return self.history.get(quantity)

    def state(self, buses: Iterable[int]) -> list[float]:
        """The historical values of their unknowns."""
        return [self.pseudo(Quantity(k, bus)).value for bus in buses for k in self.model.state]

    def injects_nothing(self, number: int) -> bool:
        """Whether the bus's injection is held at zero."""
        bus = self.grid.bus(number)
        attached = (bus.load_mw, bus.load_mvar, bus.shunt_mw, bus.shunt_mvar, bus.has_generator)
        equipment = bus.has_other_equipment or bus.shunt_banks
        return self.zero_injection and not (bus.reference or any(attached) or equipment)
