"""What a diagnosis goes on: the readings near a conflict, and the equipment as it is reported."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import NamedTuple

from edgebp.grid.network import Grid
from edgebp.grid.state import GridState
from edgebp.measurement.meters import Meter, MeterKey
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import Quantity


class Measurement(NamedTuple):
    """One meter's reading, with its variance as it has aged."""

    quantity: Quantity
    meter: str
    value: float
    variance: float

    @classmethod
    def of(cls, meter: Meter) -> Measurement:
        return cls(meter.quantity, meter.name, meter.value, meter.variance)

    @property
    def key(self) -> MeterKey:
        return self.quantity, self.meter


class EvidenceNeededError(Exception):
    """The diagnosis cannot go on without the readings at some more `buses`."""

    def __init__(self, buses: set[int]) -> None:
        self.buses = buses


class UnwantedError(Exception):
    """The diagnosis has been given up, since nobody wants it any more."""


class Evidence(NamedTuple):
    prior: Prior
    state: GridState
    readings: Mapping[int, Sequence[Measurement]]  # by bus, whether rejected or not
    known: Container[int] | None  # the buses whose readings it has, if that is not all
    wanted: Callable[[], bool] = lambda: True  # asked before each fit, of which hundreds may follow

    @classmethod
    def of(
        cls,
        prior: Prior,
        state: GridState,
        readings: Iterable[Measurement],
        known: Container[int] | None = None,
    ) -> Evidence:
        """Gather the evidence as it stands now, whatever happens to `state` later."""
        by_bus: dict[int, list[Measurement]] = {}
        for each in sorted(readings):
            by_bus.setdefault(each.quantity.bus, []).append(each)
        return cls(prior, state.copy(), by_bus, known)


def nearest(grid: Grid, bus: int, count: int) -> list[int]:
    """Return that many buses, the nearest first by their distance in branches, open or closed."""
    found, seen = [bus], {bus}
    for near in found:
        if len(found) >= count:
            break
        found += (other for other in grid.neighbours[near] if other not in seen)
        seen.update(grid.neighbours[near])
    return found[:count]
