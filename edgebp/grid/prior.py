"""What is known before any meter reports: the grid, and a pseudo-measurement of everything."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from edgebp.grid.model import Grid
from edgebp.grid.powerflow import PowerFlow
from edgebp.grid.reading import Quantity

PSEUDO_VARIANCE = 1e60
HELD_VARIANCE = 1e-60  # of a reference angle, and of a zero injection
OBSERVABLE_STD = 1e6


class Pseudo(NamedTuple):
    value: float
    variance: float = PSEUDO_VARIANCE


@dataclass(frozen=True, eq=False)
class Prior:
    grid: Grid
    history: Mapping[Quantity, Pseudo] = field(default_factory=dict)  # flows at the from end
    zero_injection: bool = False

    @cached_property
    def power_flow(self) -> PowerFlow:
        return PowerFlow(self.grid)

    @cached_property
    def finite(self) -> bool:
        """Whether a pseudo-measurement is firm enough to pass for a reading."""
        return any(pseudo.variance < PSEUDO_VARIANCE for pseudo in self.history.values())

    def pseudo(self, quantity: Quantity) -> Pseudo:
        return self.history.get(quantity) or Pseudo(self.power_flow[quantity])

    def injects_nothing(self, number: int) -> bool:
        """Whether the bus's injection is held at zero."""
        bus = self.grid.bus(number)
        attached = (bus.load_mw, bus.load_mvar, bus.shunt_mw, bus.shunt_mvar, bus.has_generator)
        return self.zero_injection and not bus.reference and not any(attached)
