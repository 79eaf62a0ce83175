"""Events: sudden changes of the grid, after which a reading from before is worth much less.

An event is a breaker, a tap or a shunt that moves, or a jump that something confirms: another
meter's jump nearby, or the same meter's next reading. Its size is the most that any flow should
have moved. Each earlier reading is *widened* by that, less the further away it is, until its meter
reports again.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import NamedTuple

from edgebp.measurement.drift import JUMP_SIGMAS
from edgebp.measurement.kinds import KINDS, MAX_VALUE
from edgebp.measurement.meters import Meter
from edgebp.quality.event_size import switched_mw
from edgebp.quality.tuning import EVENT_HOPS, FADE, KEPT_S, LONGEST_SCAN_S, REACH, SAME_SWITCHING_S
from edgebp.quality.verdict import Cause, Doubt
from edgebp.solver.area import Area

MOST_KEPT = 64
LARGEST_PU = 100.0


class Event(NamedTuple):
    bus: int
    size_mw: float
    at: float  # on its holder's clock
    serial: int  # with the bus, it tells the event from all others


class Events:
    """The events that one area knows of, and the meters that they have left out of date."""

    def __init__(self, area: Area) -> None:
        self._area, self._reach = area, area.prior.reach
        self.recent: dict[tuple[int, int], Event] = {}
        self.revision = 0  # counts the changes to all of this but the passing of time
        self.jumped: dict[Meter, None] = {}  # unconfirmed, in the order in which they came
        # Each widened meter, with the last event's time and the bus of the first that was near.
        self._awaited: dict[Meter, tuple[float, int | None]] = {}
        self._seen: dict[tuple[int, int], float] = {}  # for longer than anyone passes them on
        self._serial = 0

    # What makes one.

    def reported(self, meter: Meter, confirmed: tuple[float, float] | None, now: float) -> None:
        """Take a meter's new reading, which may have `confirmed` a change of that size and time."""
        self.gone(meter)
        for event in self.recent.values():
            if event.at > meter.taken_at:
                self._widen([meter], event, now)
        if confirmed:
            self._raise(meter.quantity.bus, confirmed[0] / self._per_mw(meter), confirmed[1], now)
        if meter.jump:
            self.jumped[meter] = None
            self.revision += 1
            self.pair_jumps((), now)

    def last_widened(self, meter: Meter) -> float:
        return self._awaited.get(meter, (meter.taken_at, None))[0]

    def gone(self, meter: Meter) -> None:
        self.revision += meter in self.jumped or meter in self._awaited
        self.jumped.pop(meter, None)
        self._awaited.pop(meter, None)

    def pair_jumps(self, elsewhere: Collection[int], now: float) -> None:
        """Raise an event for each jump that another confirms, here or at those buses."""
        jumped = [meter for meter in self.jumped if not meter.overdue(now)]
        sizes: dict[int, float] = {}
        confirmed = []
        for meter in jumped:
            bus = meter.quantity.bus
            others = [*elsewhere, *(other.quantity.bus for other in jumped if other is not meter)]
            if others and not self._reach.around(bus, EVENT_HOPS).keys().isdisjoint(others):
                assert meter.jump
                sizes[bus] = max(sizes.get(bus, 0.0), meter.jump.size / self._per_mw(meter))
                confirmed.append(meter)
        at = max((meter.taken_at for meter in confirmed), default=now)
        for meter in confirmed:
            self._confirm(meter, now)
        for bus, size_mw in sizes.items():
            self._raise(bus, size_mw, at, now)

    def switching(self, now: float, *, believed: bool) -> None:
        """Raise an event for each piece of equipment that has moved, before the area follows it.

        Unless the area is `believed`, sizes go by the pseudo-measurements.
        """
        area = self._area
        for index, before in area.unfollowed().items():
            ends = before.from_bus, before.to_bus
            known = (e.bus for e in self.recent.values() if now - e.at < SAME_SWITCHING_S)
            own = [bus for bus in ends if bus in area.meters.at]
            # The agent at the other end may have raised it already.
            if own and (set(ends) - set(own)).isdisjoint(known):
                size_mw = switched_mw(area, index, before, own[0] if believed else None)
                if size_mw or before.in_service != area.grid_state.closed(index):
                    self._raise(own[0], size_mw, now, now)
        for bus, change in area.unfollowed_shunts().items():
            if size_mw := abs(change.real if area.prior.model.linear else change):
                self._raise(bus, size_mw, now, now)

    def add(self, event: Event, now: float) -> bool:
        """Take an event, from here or from elsewhere. Returns whether it is new."""
        if (event.bus, event.serial) in self._seen:
            return False
        self._seen[event.bus, event.serial] = now
        self.recent[event.bus, event.serial] = event
        self.revision += 1
        around, at = self._reach.around(event.bus, REACH), self._area.meters.at
        self._widen((m for bus in at.keys() & around.keys() for m in at[bus]), event, now)
        if len(self.recent) > MOST_KEPT:
            del self.recent[min(self.recent, key=lambda key: self.recent[key].at)]
        return True

    def forget(self, now: float) -> None:
        """Drop the events that are too old to pass on."""
        if self._seen:
            self._seen = {key: at for key, at in self._seen.items() if now - at < 4 * KEPT_S}
            self.recent = {key: e for key, e in self.recent.items() if now - e.at < KEPT_S}

    # What follows from them.

    def waiting(self, now: float) -> bool:
        """Whether a meter that has been widened is still expected, however far from the event."""
        return any(self.expected(meter, at, now) for meter, (at, _) in self._awaited.items())

    def expected(self, meter: Meter, since: float, now: float) -> bool:
        """Whether a meter's next reading is still worth waiting for. One that is much slower than
        the others at its bus would hold up every verdict, and stays widened in any case."""
        if meter.overdue(now) or now - since < LONGEST_SCAN_S:
            return not meter.overdue(now)
        at_its_bus = self._area.meters.at[meter.quantity.bus]
        faster = sum(2 * m.drift.overdue_s < meter.drift.overdue_s for m in at_its_bus)
        return 2 * faster < len(at_its_bus)

    def all_reported(self, since: float, now: float) -> bool:
        """Whether no reading from before that time is still expected to be replaced."""
        earlier = (m for m in self._area.meters if m.ages and m.taken_at <= since)
        return not any(self.expected(meter, since, now) for meter in earlier)

    def doubts(self, now: float) -> list[Doubt]:
        buses = {bus for m, (at, bus) in self._awaited.items() if self.expected(m, at, now)}
        jumps = {meter.quantity.bus for meter in self.jumped if not meter.overdue(now)}
        events = [Doubt(Cause.EVENT, bus, EVENT_HOPS) for bus in buses if bus is not None]
        return sorted(events) + [Doubt(Cause.JUMP, bus, EVENT_HOPS) for bus in sorted(jumps)]

    def in_flight(self, now: float, guard_s: float) -> list[Doubt]:
        """Return doubts for events so recent that other areas may not have answered yet."""
        young = (event for event in self.recent.values() if now - event.at < guard_s)
        return [Doubt(Cause.EVENT, event.bus, EVENT_HOPS) for event in young]

    def _raise(self, bus: int, size_mw: float, at: float, now: float) -> None:
        # From the clock, so that an agent that restarts does not repeat one.
        self._serial = max(self._serial + 1, round(1000 * now)) % 2**32
        size_mw = min(size_mw, LARGEST_PU * self._area.prior.grid.base_mva, MAX_VALUE)
        self.add(Event(bus, size_mw, at, self._serial), now)

    def _widen(self, meters: Iterable[Meter], event: Event, now: float) -> None:
        around = self._reach.around(event.bus, REACH)
        for meter in meters:
            hops = around.get(meter.quantity.bus)
            if hops is None or not meter.ages:
                continue
            size = event.size_mw * FADE ** max(hops - 1, 0) * self._per_mw(meter, event.bus)
            if meter.jump and hops <= EVENT_HOPS and meter.jump.size <= JUMP_SIGMAS * size:
                self._confirm(meter, now)
            if meter.taken_at < event.at and size**2 > meter.stated_variance / 4:
                meter.widening += size**2
                at, near = self._awaited.get(meter, (event.at, None))
                if near is None and hops <= EVENT_HOPS:
                    near = event.bus
                self._awaited[meter] = max(at, event.at), near
                self._area.meters.reweigh(meter, now)

    def _confirm(self, meter: Meter, now: float) -> None:
        meter.jump = None
        self.revision += 1
        self.jumped.pop(meter, None)
        self._area.meters.reweigh(meter, now)

    def _per_mw(self, meter: Meter, source: int | None = None) -> float:
        kind, bus, _ = meter.quantity
        # A voltage that moves at the source takes those beyond it along, however stiffly joined.
        buses = (bus, source) if kind == "voltage" and source is not None else (bus,)
        return max(KINDS[kind].unit.per_mw(self._reach, each) for each in buses)
