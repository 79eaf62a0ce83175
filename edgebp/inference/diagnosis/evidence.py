"""What a diagnosis goes on: the readings near a conflict, and the equipment as it is reported."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from edgebp.grid.network import Grid
from edgebp.grid.state import GridState
from edgebp.measurement.meters import Meter, MeterKey
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import Quantity

WINDOW_BUSES = 40


class Testimony(NamedTuple):
    """One meter's reading, with its variance as it has aged."""

    quantity: Quantity
    meter: str
    value: float
    variance: float

    @classmethod
    def of(cls, meter: Meter) -> Testimony:
        return cls(meter.quantity, meter.reading.meter, meter.reading.value, meter.variance)

    @property
    def key(self) -> MeterKey:
        return self.quantity, self.meter


class Evidence(NamedTuple):
    prior: Prior
    state: GridState
    readings: Mapping[int, Sequence[Testimony]]  # by bus, whether rejected or not

    @classmethod
    def of(cls, prior: Prior, state: GridState, readings: Iterable[Testimony]) -> Evidence:
        """As things stand now, whatever happens to `state` later."""
        by_bus: dict[int, list[Testimony]] = {}
        for each in sorted(readings):
            by_bus.setdefault(each.quantity.bus, []).append(each)
        return cls(prior, state.copy(), by_bus)


def nearest(grid: Grid, bus: int, count: int = WINDOW_BUSES) -> list[int]:
    """That many buses, by their distance in branches, open or closed."""
    found, seen = [bus], {bus}
    for near in found:
        if len(found) >= count:
            break
        found += (other for other in grid.neighbours[near] if other not in seen)
        seen.update(grid.neighbours[near])
    return found[:count]
