"""An area's own readings, from arrival to expiry: in one process and in an agent alike."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace

from edgebp.measurement.ageing import Ageing
from edgebp.measurement.drift import Change, MeterStatistics
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.meters import TIMELESS, Jump, Meter, MeterKey
from edgebp.measurement.reading import Quantity, Reading, placed
from edgebp.measurement.stuck import StuckMeters
from edgebp.quality.events import Events, Shown
from edgebp.quality.tuning import LARGER
from edgebp.solver.area import Area

# A reading stamped earlier than its meter's last is taken for a late copy for this long. After
# that the likelier cause is that the sender's clock was set back.
REORDERING_S = 5.0
SAME_READING_S = 0.25

Switch = Callable[[Quantity, int], object]  # takes a breaker, a tap or a shunt, and its position


class Intake:
    """Checks readings, writes them to an area's table of meters, and tells its events of them."""

    def __init__(self, area: Area, ageing: Ageing, switch: Switch) -> None:
        self._prior, self._table = area.prior, area.meters
        self._ageing, self._switch = ageing, switch
        self.events = Events(area)
        self.stuck = StuckMeters()
        self.statistics: dict[MeterKey, MeterStatistics] = {}
        self.surprises = 0  # counts the readings that their meters' past does not vouch for
        # Each meter's last timed reading, and when that arrived.
        self._stamps: dict[object, tuple[Reading, float]] = {}
        self._left = 0  # the number of meters after `shed` last looked

    def check(self, reading: Reading) -> tuple[Reading, Quantity]:
        """Return the reading and its place, for `take`. Raises InputError if it is faulty."""
        reading, quantity = placed(reading, self._prior.grid)
        self._prior.model.check(reading.kind)
        return reading, quantity

    def take(self, reading: Reading, quantity: Quantity, now: float) -> Meter | None:
        """Take a checked reading. Returns its meter, unless it is late, a repeat or a state."""
        if KINDS[reading.kind].is_state:
            if not self._late(quantity, reading, now):
                self._switch(quantity, int(reading.value))
            return None
        last = self._table.get(key := (quantity, reading.meter))
        if now == TIMELESS and not (self._stamps or self.statistics or self.stuck.repeats):
            return self._table.put(quantity, reading)  # Nothing here has a past in time.
        if self._late(key, reading, now):
            return None
        if now != TIMELESS:
            reading = self._ageing.apply(reading)
        taken_at = now - reading.age_s
        if last and reading.age_s and _sent_again(last, reading, taken_at):
            return None
        if self._is_stuck(key, last, reading, taken_at):
            return None
        change, shown = self._follow(last, reading, taken_at) if last else (None, None)
        self.surprises += change is not Change.USUAL
        meter = self._table.put(quantity, reading, taken_at)
        if not last and key in self.statistics:
            meter.drift.presume(self.statistics[key])
        if meter.ages:
            self.events.reported(meter, shown, now)
            self._table.reweigh(meter, now)
        elif last:
            self.events.gone(meter)
        return meter

    def age(self, meters: Iterable[Meter], now: float) -> list[Meter]:
        """Bring some meters' variances up to date. Returns those that have expired and are gone."""
        ageing = [meter for meter in meters if meter.ages]
        expired = [meter for meter in ageing if meter.expired(now)]
        for meter in ageing:
            self.withdraw(meter) if meter.expired(now) else self._table.reweigh(meter, now)
        self.events.keep_time(now)
        self.stuck.keep_time(now)
        return expired

    def shed(self, now: float) -> None:
        """Drop the expired meters if there are twice as many meters as this last left.

        That bounds a table which is fed for long without being aged, at a constant cost a reading.
        """
        meters = self._table
        if len(meters) > 2 * self._left:
            self.age([meter for meter in meters if meter.expired(now)], now)
            self._left = len(meters)

    def withdraw(self, meter: Meter) -> None:
        self._table.remove(meter)
        self.events.gone(meter)
        self._stamps.pop(meter.key, None)
        if meter.key not in self.stuck.values:
            self.stuck.forget(meter.key)

    def _is_stuck(self, key: MeterKey, last: Meter | None, reading: Reading, at: float) -> bool:
        until = at + (reading.lifetime_s or math.inf)
        if reading.held or until == math.inf:
            self.stuck.forget(key)
            return False
        if not (last and at > last.taken_at) and key not in self.stuck.values:
            return False
        assert reading.std
        before = last.value if last else math.nan
        return self.stuck.follow(key, before, reading.value, reading.std, until)

    def _follow(
        self, meter: Meter, reading: Reading, taken_at: float
    ) -> tuple[Change, Shown | None]:
        """Set a meter's new reading against its last. Returns how unusual the change is, and any
        event that it shows."""
        assert reading.std
        last, drift, jump, widening = meter.template, meter.drift, meter.jump, meter.widening
        kind = KINDS[reading.kind]
        gap_s, change = taken_at - meter.taken_at, kind.change(meter.value, reading.value)
        if reading.time is not None and last.time is not None and reading.time > last.time:
            gap_s = gap_s if gap_s > 0 else reading.time - last.time  # they came in one payload
        meter.jump, meter.widening = None, 0.0
        ageing = meter.ages and taken_at < math.inf and reading.lifetime_s != math.inf
        if not (ageing and gap_s > 0):  # a new value, but nothing that has moved in time
            return drift.classify(change, meter.stated_variance + reading.std**2, 0.0, 0.0), None
        noise = meter.stated_variance * meter.fading(gap_s) + reading.std**2
        unusual, shown = drift.classify(change, noise, gap_s, widening), None
        switched = unusual is not Change.USUAL and self.events.switched_since(meter.taken_at)
        if jump:
            # Its last reading was either a bad sample, or the first of a new level.
            lasting = kind.change(jump.before, reading.value)
            since = drift.classify(lasting, jump.variance + reading.std**2, 2 * gap_s, widening)
            if since in (Change.JUMP, Change.STEP):
                shown = Shown(abs(lasting), taken_at if unusual is Change.JUMP else meter.taken_at)
                drift.learn_change(change, unusual, switched=switched)
                drift.learn_jump(lasting)
            unusual = Change.NOTABLE
        else:
            drift.learn_change(change, unusual, switched=switched)
            live = self._table.carries(meter.quantity)
            in_use = not meter.rejected and (live or not kind.wraps)
            larger = in_use and live and change**2 > LARGER * widening  # than events explain
            if unusual is Change.JUMP and in_use:
                meter.jump = Jump(abs(change), meter.value, noise - reading.std**2)
            elif unusual is Change.STEP and larger:
                shown = Shown(abs(change), taken_at, usual=True)
            elif unusual is Change.EXPLAINED and larger:
                shown = Shown(abs(change), self.events.last_widened(meter))
        drift.learn_gap(gap_s)
        return unusual, shown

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


def _sent_again(meter: Meter, reading: Reading, taken_at: float) -> bool:
    """Whether a gateway has repeated the last reading with its age, in case it was missed."""
    if not abs(taken_at - meter.taken_at) < SAME_READING_S:
        return False
    return replace(reading, age_s=0.0) == replace(meter.reading, age_s=0.0)
