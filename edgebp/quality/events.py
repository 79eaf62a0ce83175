"""Events: sudden changes of the grid, after which a reading from before is worth much less.

An event is a breaker, a tap or a shunt that moves, or a jump that something confirms: another
meter's jump nearby, or the same meter's next reading. Each earlier reading is *widened* by as much
as the event may have moved its quantity, until its meter reports again.

An event's size is the jump, the power that the branch carried or is expected to carry, or the
change in power that the tap or shunt would make if no voltage moved. An event that explains a jump
confirms it, however far away. A jump that nothing has confirmed by the longest scan stays
unconfirmed, but widens the other readings as an event would.

The verdict waits for the widened meters nearby, for the longest scan at most. But a change of a
voltage, an angle or a flow in a loop does not tell how large the event was. The wait then goes on
for a slow meter without which its quantity would be over 3 times less accurate.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

from edgebp.grid.sensitivity import Origin, Sign
from edgebp.measurement.drift import JUMP_SIGMAS, NOTABLE_SIGMAS
from edgebp.measurement.kinds import KINDS, MAX_VALUE, Role
from edgebp.measurement.meters import Meter
from edgebp.quality.event_size import switched_mw
from edgebp.quality.footprint import Footprint, per_mw
from edgebp.quality.tuning import (
    AT_ONCE,
    KEPT_S,
    LARGER,
    LONGEST_SCAN_S,
    MUCH_WORSE,
    NEWS_S,
    SAME_SWITCHING_S,
)
from edgebp.quality.verdict import Cause, Doubt
from edgebp.solver.area import Area

MOST_KEPT = 64
LARGEST_PU = 100.0


class Event(NamedTuple):
    origin: Origin
    size_mw: float
    at: float  # on its holder's clock
    serial: int = 0
    usual: bool = False  # a step such as its meter often makes, for which no verdict waits
    stamp: float | None = None  # the `time` of the reading that has shown it

    @property
    def key(self) -> tuple[int, int]:
        """What tells the event from all others."""
        return self.origin.bus, self.serial

    def follows(self, meter: Meter) -> bool:
        """Whether the meter's reading is from before the event. One of the same scan is not."""
        same_scan = self.stamp is not None and self.stamp == meter.template.time
        return meter.taken_at < self.at and not same_scan


class Shown(NamedTuple):
    """An event as one meter shows it."""

    size: float  # in the meter's unit
    at: float
    usual: bool = False


class Wait(NamedTuple):
    """The wait for a widened meter's next reading."""

    since: float
    doubt: Doubt | None  # of the first event that was near
    patient: bool  # whether it goes on past the longest scan, since that event's size is a guess


class Young(NamedTuple):
    """An event that may still be on its way to other areas."""

    since: float  # when this area learnt of it
    doubt: Doubt


class Events:
    """The events that one area knows of, and the meters that they have left out of date."""

    def __init__(self, area: Area) -> None:
        self._area, self._reach = area, area.prior.reach
        self.known: dict[tuple[int, int], Event] = {}
        self.switched_elsewhere = frozenset[int]()  # branches, as far as other areas tell of them
        self.revision = 0  # counts the changes to all of this but the passing of time
        self.widenings = 0  # counts the events, but for usual steps, that have widened a reading
        self.jumped: dict[Meter, None] = {}  # unconfirmed, in the order in which they came
        self.undecided: dict[Meter, Footprint] = {}  # those of them that may yet be confirmed soon
        self.awaited: dict[Meter, Wait] = {}
        self.young: dict[tuple[int, int], Young] = {}
        self.young_s = 4 * NEWS_S
        self._serial, self._latest = 0, -math.inf

    # What makes one.

    def reported(self, meter: Meter, shown: Shown | None, now: float) -> None:
        """Take a meter's new reading, with any event that it has `shown`."""
        self.gone(meter)
        for event in self.known.values() if self._latest > meter.taken_at else ():
            if event.follows(meter):
                self._widen([meter], event, now)
        if shown:
            self._raise_for(meter, shown, now)
        if meter.jump:
            self.note_jump(meter)
            self.pair_jumps((), now)

    def note_jump(self, meter: Meter) -> None:
        self.jumped[meter], self.undecided[meter] = None, self.footprint(_origin(meter))
        self.revision += 1

    def last_widened(self, meter: Meter) -> float:
        return self.awaited[meter].since if meter in self.awaited else meter.taken_at

    def switched_since(self, time: float) -> bool:
        """Whether a breaker or a tap is known to have moved since then."""
        signs = Sign.SWITCHING, Sign.TAP
        return any(each.at > time and each.origin.sign in signs for each in self.known.values())

    def gone(self, meter: Meter) -> None:
        if meter in self.jumped or meter in self.awaited:
            self.revision += 1
            for each in self.jumped, self.undecided, self.awaited:
                each.pop(meter, None)

    def pair_jumps(self, elsewhere: Collection[Doubt], now: float) -> None:
        """Raise events for the jumps that another confirms, here or in other areas."""
        jumps = {m: each for m, each in self.undecided.items() if not m.overdue(now)}

        def paired(meter: Meter) -> bool:
            bus, is_near = meter.quantity.bus, jumps[meter].is_near
            here = (m for m in jumps if m is not meter)
            return any(is_near(m.quantity.bus) or jumps[m].is_near(bus) for m in here) or any(
                is_near(d.bus) or bus in self._reach.around(d.bus, d.hops) for d in elsewhere
            )

        confirmed = [meter for meter in jumps if paired(meter)]
        at = max((meter.taken_at for meter in confirmed), default=now)
        # A change far down a feeder explains the jumps above it, and widens the fewest readings.
        paths_pu, position = self._reach.paths_pu, self._area.prior.grid.position
        confirmed.sort(key=lambda m: (-paths_pu[position[m.quantity.bus]], m.quantity.branch))
        for meter in confirmed:
            if meter.jump:
                self._raise_for(meter, Shown(self._confirm(meter, now), at), now)

    def switching(self, now: float, *, believed: bool) -> None:
        """Raise an event for each piece of equipment that has moved, before the area follows it.

        Unless the area is `believed`, sizes go by the pseudo-measurements.
        """
        area = self._area
        for index, before in area.unfollowed().items():
            own = [bus for bus in (before.from_bus, before.to_bus) if bus in area.meters.at]
            # The agent at the other end may have raised it already.
            others = {before.from_bus, before.to_bus}.difference(own)
            known = (e.origin.bus for e in self.known.values() if now - e.at < SAME_SWITCHING_S)
            if own and others.isdisjoint(known):
                size_mw = switched_mw(area, index, before, own[0] if believed else None)
                switched = before.in_service != area.grid_state.closed(index)
                if size_mw or switched:
                    sign = Sign.TAP if before.in_service and not switched else Sign.SWITCHING
                    self._raise(Event(Origin(own[0], sign, index), size_mw, now), now)
        for bus, change in area.unfollowed_shunts().items():
            if size_mw := abs(change.real if area.prior.model.linear else change):
                self._raise(Event(Origin(bus, Sign.INJECTION), size_mw, now), now)

    def add(self, event: Event, now: float) -> bool:
        """Take an event, from here or from elsewhere. Returns whether it is new."""
        if event.key in self.known or event.key in self.young or not self.keep(event):
            return False
        widened = self._widen(self._area.meters, event, now)
        self.widenings += widened and not event.usual
        if widened or now - event.at < NEWS_S:
            hops = self.footprint(event.origin).hops
            self.young[event.key] = Young(now, Doubt(Cause.EVENT, event.origin.bus, hops))
        return True

    def keep(self, event: Event) -> bool:
        """Keep an event for readings and agents that come late. Returns whether there is room."""
        self.known[event.key], self._latest = event, max(self._latest, event.at)
        self.revision += 1
        if len(self.known) > MOST_KEPT:
            del self.known[min(self.known, key=lambda key: self.known[key].at)]
        return event.key in self.known

    def keep_time(self, now: float) -> None:
        """Drop old events, and allow for each jump that has had time to be confirmed and is not."""
        for meter in [m for m in self.undecided if now - m.taken_at >= LONGEST_SCAN_S]:
            del self.undecided[meter]  # Its own reading stays in doubt, and now the others' too.
            assert meter.jump
            self._raise_for(meter, Shown(meter.jump.size, meter.taken_at), now)
        if self.known:
            self.young = {key: e for key, e in self.young.items() if now - e.since < self.young_s}
            self.known = {key: e for key, e in self.known.items() if now - e.at < KEPT_S}

    def footprint(self, origin: Origin) -> Footprint:
        switched = self.switched_elsewhere.union(self._area.grid_state.switched_branches())
        return Footprint(self._area.prior, origin, switched)

    # What follows from them.

    def waiting(self, now: float) -> bool:
        """Whether a meter that has been widened is still expected, however far from the event."""
        return any(self._expected(meter, now) for meter in self.awaited)

    def wait_for_the_needed(self, now: float) -> None:
        """Stop waiting for slow meters whose quantities the other readings give well enough."""
        for meter, wait in self.awaited.items():
            if wait.patient and now - wait.since >= LONGEST_SCAN_S:
                linear = self._area.linearisation()
                row = linear.rows.row_of.get(meter)
                enough = max(MUCH_WORSE * meter.stated_variance, meter.variance / MUCH_WORSE**2)
                if row is None or linear.layer.variances()[row] <= enough:
                    self.awaited[meter] = wait._replace(patient=False)
                    self.revision += 1

    def all_reported(self, since: float, now: float) -> bool:
        """Whether every meter has replaced its reading from before that time, or is overdue. One
        that is much slower than the others at its bus is waited for only as long as a scan."""
        for meter in self._area.meters:
            if meter.ages and meter.taken_at <= since and not meter.overdue(now):
                at_its_bus = self._area.meters.at[meter.quantity.bus]
                faster = sum(2 * m.drift.overdue_s < meter.drift.overdue_s for m in at_its_bus)
                if now - since < LONGEST_SCAN_S or 2 * faster < len(at_its_bus):
                    return False
        return True

    def doubts(self, now: float) -> list[Doubt]:
        waits = (wait for meter, wait in self.awaited.items() if self._expected(meter, now))
        doubts = {wait.doubt for wait in waits if wait.doubt}
        for meter, footprint in self.undecided.items():
            if not meter.overdue(now):
                doubts.add(Doubt(Cause.JUMP, meter.quantity.bus, footprint.hops))
        return sorted(doubts)

    def _expected(self, meter: Meter, now: float) -> bool:
        wait = self.awaited[meter]
        return not meter.overdue(now) and (wait.patient or now - wait.since < LONGEST_SCAN_S)

    def _raise_for(self, meter: Meter, shown: Shown, now: float) -> None:
        size_mw = shown.size / per_mw(self._reach, meter)
        at = shown.at - AT_ONCE * meter.drift.period_s
        stamp = meter.template.time if shown.at >= meter.taken_at else None
        self._raise(Event(_origin(meter), size_mw, at, 0, shown.usual, stamp), now)

    def _raise(self, event: Event, now: float) -> None:
        # From the clock, so that an agent that restarts does not repeat one.
        self._serial = max(self._serial + 1, round(1000 * now)) % 2**32
        size_mw = min(event.size_mw, LARGEST_PU * self._area.prior.grid.base_mva, MAX_VALUE)
        self.add(event._replace(size_mw=size_mw, serial=self._serial), now)

    def _widen(self, meters: Iterable[Meter], event: Event, now: float) -> bool:
        """Widen those meters' earlier readings, and confirm the jumps that the event explains.

        Returns whether any has been widened.
        """
        concerned = [m for m in meters if m.ages and (event.follows(m) or m in self.undecided)]
        if not concerned:
            return False
        footprint, widened, larger = self.footprint(event.origin), False, []
        for meter in concerned:
            size = footprint.moved(meter, event.size_mw)
            timely = meter in self.undecided and event.at > meter.taken_at - meter.drift.overdue_s
            explained = timely and meter.jump and meter.jump.size <= JUMP_SIGMAS * size
            if explained and (jump := self._confirm(meter, now)) ** 2 > LARGER * size**2:
                larger.append((meter, jump))
            near = footprint.is_near(meter.quantity.bus)
            if near and not meter.widening:  # What has been seen may be the edge of its own step.
                size = max(size, NOTABLE_SIGMAS * meter.drift.usual_step)
            if event.follows(meter) and size**2 > meter.stated_variance / 4:
                meter.widening, widened = meter.widening + size**2, True
                self._area.meters.reweigh(meter, now)
                if not event.usual:
                    since, doubt, patient = self.awaited.get(meter, (event.at, None, False))
                    if near:
                        doubt = doubt or Doubt(Cause.EVENT, event.origin.bus, footprint.hops)
                        patient |= not footprint.sized
                    self.awaited[meter] = Wait(max(since, event.at), doubt, patient)
        for meter, jump in larger:
            self._raise_for(meter, Shown(jump, meter.taken_at), now)
        return widened

    def _confirm(self, meter: Meter, now: float) -> float:
        """Believe a meter's jump, and return its size."""
        assert meter.jump
        size, meter.jump = meter.jump.size, None
        del self.jumped[meter], self.undecided[meter]
        before = meter.taken_at - meter.drift.period_s
        meter.drift.learn_jump(size, switched=self.switched_since(before))
        self.revision += 1
        self._area.meters.reweigh(meter, now)
        return size


def _origin(meter: Meter) -> Origin:
    kind, bus, branch = meter.quantity
    if KINDS[kind].role is Role.INJECTION:
        return Origin(bus, Sign.INJECTION)
    return Origin(bus, Sign.FLOW, branch) if branch >= 0 and not KINDS[kind].wraps else Origin(bus)
