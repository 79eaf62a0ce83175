"""Each meter's readings as the agents list them: when one is new, and when they have stopped."""

from __future__ import annotations

import math
from collections import defaultdict

from msgspec import Struct

from edgebp.monitor.changes.look import (
    FORGOTTEN_S,
    LASTING_S,
    Look,
    MeterId,
    News,
    fields_of,
    sentence,
)
from edgebp.protocol.wire.documents import Document

MOST_METERS = 200_000
JITTER_S = 1.5  # by which one reading's time may seem to move, from one list to the next
FRESH_S = 0.15  # within which a reading has the standard deviation that its meter stated
FADED = 2.0  # the growth of a standard deviation which shows that the agent misses a reading
# A meter may be late by one mean gap, and by so many standard deviations of its gaps. One that
# reports at random is then later than that once in ten million readings.
SIGMAS = 14.0
UNLEARNT = 200.0  # further mean gaps, over the square of the number of gaps that have been seen
WEIGHT = 0.02  # of the newest gap, in the running means


class Gaps(Struct, array_like=True):
    """The times between one meter's readings."""

    count: int = 0
    mean_s: float = 0.0
    variance: float = 0.0
    after_outage: bool = False

    def learn(self, gap_s: float, *, outage: bool) -> None:
        """Take a gap. One outage says nothing of the meter's period, but two in a row do."""
        if self.after_outage or not outage:
            self.count += 1
            weight, off = max(WEIGHT, 1 / self.count), gap_s - self.mean_s
            self.mean_s += weight * off
            self.variance = (1 - weight) * (self.variance + weight * off**2)
        self.after_outage = outage

    @property
    def longest_s(self) -> float:
        return 2 * self.mean_s + SIGMAS * math.sqrt(self.variance) + JITTER_S


class Meter(Struct, array_like=True):
    value: float
    taken: float  # in Unix time
    stamp: float  # the same in the data's time
    stated_std: float
    fixed_std: bool  # whether two readings in a row have been listed with that very one
    gaps: Gaps
    unheard_at: float = 0.0  # when its agent was last not heard
    listed_at: float = 0.0
    stopped_at: float | None = None
    renewed: bool = False  # whether the last look showed its value again, with a later time

    def next_std(self, row: Document, *, fresh: bool) -> tuple[float, bool]:
        """Return a new reading's stated standard deviation, and whether that is a fixed one.

        Agents list it as it has grown with age or with a jump. So unless the reading is `fresh`,
        it is taken to have grown at most as the value has, as one in percent does.
        """
        if fresh or row["std"] <= self.stated_std:
            return row["std"], row["std"] == self.stated_std
        growth = 1.0 if self.fixed_std or not self.value else abs(row["value"] / self.value)
        return min(row["std"], self.stated_std * max(growth, 1.0)), self.fixed_std

    def is_overdue(self, row: Document | None, time: float) -> bool:
        """Whether a list of readings of that time shows it stopped. `row` is its row there."""
        gaps = self.gaps
        if (late_s := time - max(self.taken, self.unheard_at) - gaps.longest_s) <= 0:
            return False
        if not row:  # Its reading has expired, or was lost as its agent restarted.
            return time - max(self.listed_at, self.unheard_at) > LASTING_S
        # A value that is held until it changes does not fade.
        faded = (row["std"] or 0.0) > FADED * self.stated_std
        return faded and gaps.count > 1 and late_s > UNLEARNT * gaps.mean_s / gaps.count**2


class Stop(Struct, array_like=True):
    """What has been told of one bus: that some of its meters have stopped, or all."""

    silent: bool
    since: float


class Meters(Struct):
    known: dict[MeterId, Meter] = {}
    told: dict[int, Stop] = {}
    readings: int = 0  # counts the new ones

    def changes(self, look: Look) -> News:
        """Follow the readings, and give each row its `time` and its `stated_std`."""
        for key, row in look.readings.items():
            usable = None not in (row["value"], row["std"], row["age_s"])
            if usable and row["bus"] in look.listed_s:
                self._take(key, row, look)
            if (meter := self.known.get(key)) and meter.value == row["value"]:
                row["time"], row["stated_std"] = meter.stamp, meter.stated_std
        yield from self._ends(look, self._judge(look))
        yield from self._beginnings(look)

    def _take(self, key: MeterId, row: Document, look: Look) -> None:
        taken, meter = look.time - row["age_s"], self.known.get(key)
        if meter is None and len(self.known) >= MOST_METERS:
            return
        # For a moment an agent lists a new reading's age beside the old value. So the same value
        # counts as a new reading only at the second look.
        renewed = False
        if meter:
            again = look.clock.running and taken - meter.taken > JITTER_S
            renewed, meter.renewed = again and meter.renewed, again
        if not meter or renewed or meter.value != row["value"]:
            stamp = look.clock.of_reading(look.now - row["age_s"])
            fresh = row["age_s"] - look.listed_s[row["bus"]] < FRESH_S and look.is_good(row)
            std, fixed = meter.next_std(row, fresh=fresh) if meter else (row["std"], False)
            gaps, unheard_at = (meter.gaps, meter.unheard_at) if meter else (Gaps(), 0.0)
            if meter and meter.unheard_at <= meter.taken < taken:
                gaps.learn(taken - meter.taken, outage=meter.stopped_at is not None)
            meter = self.known[key] = Meter(
                row["value"], taken, stamp, std, fixed, gaps, unheard_at
            )
            self.readings += 1
        meter.listed_at = look.time

    def unheard(self, time: float) -> None:
        """Note that no agent could be heard until that time."""
        for meter in self.known.values():
            meter.unheard_at = time

    def _judge(self, look: Look) -> set[int]:
        """Mark the meters that have stopped. Returns the buses at which one has been forgotten."""
        gone: set[int] = set()
        places = {key[:-1] for key in look.readings}
        for key, meter in list(self.known.items()):
            row = look.readings.get(key)
            if (old_s := look.listed_s.get(key[1])) is None:
                meter.unheard_at = look.time
            elif meter.stopped_at is None and meter.is_overdue(row, look.time - old_s):
                meter.stopped_at = look.time
            if row:
                continue
            if not meter.gaps.count and key[:-1] in places:  # It goes on under another name.
                del self.known[key]
            elif key[1:2] not in look.rows or look.time - meter.taken > FORGOTTEN_S:
                del self.known[key]
                gone.add(key[1])
        return gone

    def stopped(self) -> tuple[list[MeterId], list[int]]:
        """Return the meters that have stopped, and the buses at which all have."""
        stopped = [key for key, meter in self.known.items() if meter.stopped_at is not None]
        running = (key[1] for key, meter in self.known.items() if meter.stopped_at is None)
        return stopped, sorted({key[1] for key in stopped}.difference(running if stopped else ()))

    def _beginnings(self, look: Look) -> News:
        stopped, silent = self.stopped()
        at_bus: defaultdict[int, dict[MeterId, Meter]] = defaultdict(dict)
        for key in stopped:
            at_bus[key[1]][key] = self.known[key]
        last = {bus: max(m.taken for m in meters.values()) for bus, meters in at_bus.items()}
        if new := [bus for bus in silent if not (bus in self.told and self.told[bus].silent)]:
            self.told |= {bus: Stop(True, last[bus]) for bus in new}
            lasted = look.lasted(max(last[bus] for bus in new))
            yield f"No meter at {look.buses(new)} has reported for {lasted}.", _about(new, "silent")
        for bus in sorted(at_bus.keys() - self.told):
            # If the whole substation has fallen silent, its other meters follow in a moment.
            if all(look.time - (m.stopped_at or 0.0) < LASTING_S for m in at_bus[bus].values()):
                continue
            self.told[bus], (first, *others) = Stop(False, last[bus]), at_bus[bus]
            who, meter = f"{look.meter(first)} has", fields_of(first)
            if others:
                count = sum(key[1] == bus for key in self.known)
                who, meter = f"{1 + len(others)} of {count} meters at {look.buses([bus])} have", {}
            words = f"{who} not reported for {look.lasted(last[bus])}"
            yield sentence(words), _about([bus], "stopped") | meter

    def _ends(self, look: Look, gone: set[int]) -> News:
        if not self.told:
            return
        stopped, silent = self.stopped()
        some = {key[1] for key in stopped}
        over = [bus for bus, s in self.told.items() if bus not in (silent if s.silent else some)]
        since = {bus: self.told.pop(bus).since for bus in over}
        for key in (key for key in stopped if key[1] in since):  # They get a scan to follow.
            self.known[key].stopped_at, self.known[key].unheard_at = None, look.time
        if back := sorted(since.keys() - gone):
            lasted = look.lasted(min(since[bus] for bus in back))
            words = f"The meters at {look.buses(back)} report again, after {lasted}."
            yield words, _about(back, "reporting")
        if forgotten := sorted(since.keys() & gone):
            words = f"The stopped meters at {look.buses(forgotten)} are no longer expected."
            yield words, _about(forgotten, "forgotten")


def _about(buses: list[int], state: str) -> Document:
    cleared = state in ("reporting", "forgotten")
    return {"bus": buses[0], "buses": buses, "state": state, "cleared": cleared}
