"""The measurements of a bus: its meters' latest readings, and what stands in for the rest."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from edgebp.grid.state import GridState
from edgebp.measurement.drift import Drift
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.models import Model
from edgebp.measurement.prior import HELD_VARIANCE, Prior
from edgebp.measurement.reading import MAX_STD, Quantity, Reading

MeterKey = tuple[Quantity, str]


FADING_PER_S = 99 / 60  # of an overdue reading's variance: a hundredfold in a minute


class Jump(NamedTuple):
    """One that nothing has confirmed yet."""

    size: float
    before: float  # what the meter read until then,
    variance: float  # and how well that was known


@dataclass(slots=True, eq=False)
class Meter:
    """A meter's latest reading, and how far it is trusted now."""

    quantity: Quantity
    reading: Reading
    taken_at: float  # on its holder's clock
    variance: float  # as the estimate has it
    rejected: bool = False
    judged_value: float = 0.0  # what it read when it was last rejected or taken back
    drift: Drift = field(default_factory=Drift)
    peak: float = 0.0  # the largest magnitude that it has read
    jump: Jump | None = None
    widening: float = 0.0  # the variance that events since the reading have added
    reports: int = 0
    carried: bool = True  # whether its branch, if it has one, was closed at its last reading

    @property
    def key(self) -> MeterKey:
        return self.quantity, self.reading.meter

    @property
    def ages(self) -> bool:
        return self.taken_at < math.inf and self.reading.lifetime_s != math.inf

    @property
    def reading_variance(self) -> float:
        assert self.reading.std
        return self.reading.std**2

    def overdue(self, now: float) -> bool:
        return now - self.taken_at > self.drift.overdue_s

    def expired(self, now: float) -> bool:
        return now - self.taken_at >= (self.reading.lifetime_s or math.inf)

    def variance_at(self, now: float) -> float:
        """It never becomes more accurate with age."""
        reading, own, age_s = self.reading, self.reading_variance, max(now - self.taken_at, 0.0)
        if reading.end_std is not None:
            assert reading.lifetime_s
            return own + max(reading.end_std**2 - own, 0.0) * (age_s / reading.lifetime_s)
        sudden = self.widening + (self.jump.size**2 if self.jump else 0.0)
        return min(self.faded(age_s) + self.drift.variance(own, age_s) + sudden, MAX_STD**2)

    def faded(self, age_s: float) -> float:
        """A meter that has reported only once has no period, and fades from the start."""
        late_s = age_s - self.drift.overdue_s if self.drift.period_s else age_s
        return self.reading_variance * (1 + FADING_PER_S * max(late_s, 0.0))


class Measurement(NamedTuple):
    """One term of the least-squares sum. A rejected meter's has infinite variance."""

    quantity: Quantity
    value: float
    variance: float
    meter: Meter | None = None
    pseudo: bool = False


def counting(model: Model, grid_state: GridState, meters: Collection[Meter]) -> Iterator[Meter]:
    """Those of one bus that are not set aside.

    A meter on an open branch counts, since it should read 0. But a current that does not flow has
    no angle. And a reading from before the branch opened, which later scans have left out, would
    otherwise be held against the breaker for ever if it does not age.
    """
    for meter in meters:
        kind, bus, branch = meter.quantity
        if branch >= 0 and not model.carries(grid_state, bus, branch):
            left_out = not meter.ages and any(other.reports > meter.reports for other in meters)
            if KINDS[kind].wraps or (meter.carried and left_out):
                continue
        yield meter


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
    for meter in counting(model, grid_state, meters):
        variance = float("inf") if meter.rejected else meter.variance
        yield Measurement(meter.quantity, meter.reading.value, variance, meter)
        if not meter.rejected:
            metered.add(meter.quantity)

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
