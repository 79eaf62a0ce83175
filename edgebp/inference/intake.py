"""An area's own readings, from arrival to expiry: in one process and in an agent alike."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from edgebp.inference.area import Area
from edgebp.measurement.ageing import Ageing
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.meters import Meter
from edgebp.measurement.reading import Quantity, Reading, placed

# A reading stamped earlier than its meter's last is taken for a late copy for this long. After
# that the likelier cause is that the sender's clock was set back.
REORDERING_S = 5.0
TIMELESS = math.inf  # as the time of a reading's arrival, so that it never comes of age

Switch = Callable[[int, int, bool], object]  # takes a branch, a bus and its breaker's state


class Intake:
    def __init__(self, area: Area, ageing: Ageing, switch: Switch) -> None:
        self._area, self._ageing, self._switch = area, ageing, switch
        # Each meter's last timed reading, and when that arrived.
        self._stamps: dict[object, tuple[Reading, float]] = {}

    def check(self, reading: Reading) -> tuple[Reading, Quantity]:
        """The reading and its place, for `take`. Raises InputError if it is faulty."""
        prior = self._area.prior
        reading, quantity = placed(reading, prior.grid)
        prior.model.check(reading.kind)
        return reading, quantity

    def take(self, reading: Reading, quantity: Quantity, now: float) -> Meter | None:
        """Returns the meter that has a new reading, unless this one is late, or a state."""
        is_state = KINDS[reading.kind].is_state
        if self._late(quantity if is_state else (quantity, reading.meter), reading, now):
            return None
        if is_state:
            self._switch(quantity.branch, quantity.bus, bool(reading.value))
            return None
        if now != TIMELESS:
            reading = self._ageing.apply(reading)
        return self._area.put(quantity, reading, now - reading.age_s)

    def age(self, meters: Iterable[Meter], now: float) -> list[Meter]:
        """Bring their variances up to date. Returns those that have expired and are gone."""
        expired = [meter for meter in list(meters) if meter.ages and not self._area.age(meter, now)]
        for meter in expired:
            self._stamps.pop(meter.key, None)
        return expired

    def _late(self, key: object, reading: Reading, now: float) -> bool:
        if reading.time is None:
            self._stamps.pop(key, None)
            return False
        last, arrived = self._stamps.get(key, (None, -math.inf))
        if last and now - arrived < REORDERING_S:
            assert last.time is not None
            if reading.time < last.time or reading == last:
                return True
        self._stamps[key] = reading, now
        return False
