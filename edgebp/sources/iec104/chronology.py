"""Whether an event is newer than what is known of its point.

A station buffers events while nobody is connected, and may send them after its answer to an
interrogation. That answer has no time tags, and the station's clock may be in any zone, or wrong.
So an event is believed only if its tag lags this device's clock as live events are known to. Any
other is *doubted*: it is not used, and calls for another interrogation. If that bears it out, its
lag is one of a live event.

A short tag has only minutes and milliseconds. It gives a lag within the hour, but no order, and
cannot show that an event is not hours old.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

from edgebp.sources.held_values import Value, differ
from edgebp.sources.point import Point

IN_STEP_S = 2.0
# For so long after the first interrogation, an event with no date may be from the buffer.
BACKLOG_S = 0.5


class Lags:
    """How far live events' time tags lag this clock. A gateway passes on several clocks' tags."""

    def __init__(self) -> None:
        self._known = deque([0.0], maxlen=8)

    def delay_s(self, lag_s: float) -> float | None:
        """Return how long an event with that lag was under way, or None if no known lag fits."""
        delay_s = min((lag_s - known for known in self._known), key=abs)
        return max(delay_s, 0.0) if abs(delay_s) <= IN_STEP_S else None

    def learn(self, lag_s: float) -> None:
        self._known.appendleft(lag_s)


class Event(NamedTuple):
    value: Value
    tag: float | None  # Unix time, as if the station kept UTC
    lag_s: float | None


class _Known(NamedTuple):
    value: Value
    at: float
    tag: float = -math.inf


class Chronology:
    """The newest value of each point of one station, and its doubted events, on one connection."""

    def __init__(self, lags: Lags) -> None:
        self._lags = lags
        self._known: dict[Point, _Known] = {}
        self.doubted: dict[Point, Event] = {}  # the newest of each point
        self.listed: set[Point] = set()  # those that interrogations give
        self._answers, self._backlog_until = 0, math.inf

    def interrogated(self, point: Point, value: Value, now: float) -> None:
        before, event = self._known.get(point), self.doubted.pop(point, None)
        if before and event and event.lag_s and _nearer(value, event.value, before.value):
            self._lags.learn(event.lag_s)
        self._known[point] = _Known(value, now)
        self.listed.add(point)

    def interrogation_ended(self, now: float) -> None:
        self._answers += 1
        self._backlog_until = now + BACKLOG_S if self._answers == 1 else -math.inf

    def believes(self, point: Point, event: Event, now: float) -> bool:
        known, doubted = self._known.get(point), self.doubted.get(point)
        at = self._when(event, now)
        if at is not None and (not known or _follows(event, at, known)):
            self.doubted.pop(point, None)
            self._known[point] = _Known(event.value, at, event.tag or -math.inf)
            return True
        if doubted and event.tag and doubted.tag and event.tag < doubted.tag:
            return False
        if doubted or not known or differ(point, known.value, event.value, 1):
            self.doubted[point] = event
        return False

    def unlisted(self, now: float) -> dict[Point, Value]:
        """Settle and return the doubted events that no interrogation covers, by their tags."""
        settled: dict[Point, Value] = {}
        for point in self.doubted.keys() - self.listed if self._answers else ():
            value, tag, _ = self.doubted.pop(point)
            known = self._known.pop(point, None)
            if tag and known and tag < known.tag:
                value = "its time tags have run backwards, and no interrogation gives it"
            self._known[point] = _Known(value, now, tag or -math.inf)
            settled[point] = value
        return settled

    def knows(self, point: Point) -> bool:
        return point in self._known or point in self.doubted

    def _when(self, event: Event, now: float) -> float | None:
        if event.tag is None and now < self._backlog_until:
            self._backlog_until = math.inf  # there is one, so only a second answer ends it
            return None
        delay_s = 0.0 if event.lag_s is None else self._lags.delay_s(event.lag_s)
        return None if delay_s is None else now - delay_s


def _follows(event: Event, at: float, known: _Known) -> bool:
    return event.tag >= known.tag if event.tag and known.tag > -math.inf else at >= known.at


def _nearer(value: Value, one: Value, other: Value) -> bool:
    if isinstance(value, str) or isinstance(one, str) or isinstance(other, str):
        return value == one != other
    return abs(value - one) < abs(value - other) / 2
