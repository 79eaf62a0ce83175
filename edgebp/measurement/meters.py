"""The measurements of a bus: its meters' latest readings, and what stands in for the rest."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from edgebp.grid.state import GridState
from edgebp.measurement.prior import HELD_VARIANCE, Prior
from edgebp.measurement.reading import Quantity, Reading

MeterKey = tuple[Quantity, str]


@dataclass(slots=True, eq=False)
class Meter:
    """A meter's latest reading, and how far it is trusted now."""

    quantity: Quantity
    reading: Reading
    taken_at: float  # on its holder's clock
    variance: float
    rejected: bool = False
    judged_value: float = 0.0  # what it read when it was last rejected or taken back

    @property
    def key(self) -> MeterKey:
        return self.quantity, self.reading.meter

    @property
    def ages(self) -> bool:
        return self.taken_at < math.inf and self.reading.lifetime_s != math.inf


class Measurement(NamedTuple):
    """One term of the least-squares sum. A rejected meter's has infinite variance."""

    quantity: Quantity
    value: float
    variance: float
    meter: Meter | None = None
    pseudo: bool = False


def measurements(
    prior: Prior, grid_state: GridState, bus: int, meters: Collection[Meter]
) -> Iterator[Measurement]:
    """Everything measured at a bus. Its state, its injections and the flows of each closed branch
    that starts there are always among them: by a meter, or else by a pseudo-measurement."""
    grid, model = prior.grid, prior.model
    if grid_state.holds(bus):
        yield Measurement(Quantity("angle", bus), grid.bus(bus).angle_deg, HELD_VARIANCE)
    if prior.injects_nothing(bus):
        yield from (Measurement(Quantity(k, bus), 0.0, HELD_VARIANCE) for k in model.injections)

    metered = set()
    for meter in meters:
        quantity = meter.quantity
        if quantity.branch < 0 or grid_state.closed(quantity.branch):
            variance = float("inf") if meter.rejected else meter.variance
            yield Measurement(quantity, meter.reading.value, variance, meter)
            if not meter.rejected:
                metered.add(quantity)

    expected = [Quantity(kind, bus) for kind in model.state + model.injections]
    expected += [
        Quantity(kind, bus, index)
        for index in grid.incident[bus]
        if grid.branches[index].from_bus == bus and grid_state.closed(index)
        for kind in model.flows
    ]
    for quantity in expected:
        if quantity not in metered:
            yield Measurement(quantity, *prior.pseudo(quantity), pseudo=True)
