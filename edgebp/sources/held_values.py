"""Report by exception: a device that says nothing of a point is saying that it has not moved.

That holds only while the link is known to work, and only for a point that the device does send when
it changes. A poll that finds a change which was never reported shows that it does not.

Such values repeat to the digit while all is well, so they are marked as held. So are the answers to
polls, which may come from behind the same deadband. Only what comes in a cycle is not.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Container

from edgebp.sources.point import Point
from edgebp.sources.source import Outlet

LONGEST_PERIOD_S, SHORTEST_PERIOD_S = 1.0, 0.1
UNREPORTED_SIGMAS = 3.0

Value = float | str  # as the device gave it, or why it is of no use


class HeldValues:
    """The last values of one connection's points.

    They must be vouched for every `needed_s` to outlast their lifetimes with a margin, and every
    `period_s` where that costs little.
    """

    def __init__(self, outlet: Outlet, on_change: Collection[Point]) -> None:
        self._outlet = outlet
        self._allowed = {point for point in on_change if not point.is_state}
        self._trusted = set(self._allowed)
        self._cyclic: set[Point] = set()
        self._announced: set[Point] = set()  # sent as changes since their last values
        self._held: dict[Point, tuple[float, float]] = {}  # each with when it was last passed on
        shortest_s = min(map(outlet.lifetime_s, self._allowed), default=math.inf)
        self.needed_s = max(shortest_s / 3, SHORTEST_PERIOD_S)
        self.period_s = min(self.needed_s, LONGEST_PERIOD_S)

    def expect(self, point: Point, *, on_change: bool) -> None:
        """Note that the device has sent the point unasked: on a change, or else in a cycle."""
        if on_change and point in self._allowed:
            self._trusted.add(point)
            self._announced.add(point)
            self._cyclic.discard(point)
        else:
            self._cyclic.add(point)
            self._trusted.discard(point)

    def report(self, point: Point, value: Value, now: float) -> None:
        held, announced = self._held.pop(point, None), point in self._announced
        self._announced.discard(point)
        if isinstance(value, str):
            return self._outlet.bad(point, value)
        if held and not announced and differ(point, held[0], value, UNREPORTED_SIGMAS):
            self._trusted.discard(point)
        self._held[point] = value, now
        by_exception = point in self._allowed and point not in self._cyclic
        return self._outlet.value(point, value, held=by_exception)

    def vouch(self, now: float, but: Container[Point] = ()) -> None:
        """Pass the held values on again, as the device has just shown that none has changed."""
        for point, (raw, passed_at) in self._held.items():
            if now - passed_at > self.period_s / 2 and point in self._trusted and point not in but:
                self._held[point] = raw, now
                self._outlet.value(point, raw, held=True)

    def forget(self) -> None:
        self._held.clear()


def differ(point: Point, one: Value, other: Value, sigmas: float) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return one != other
    std = point.std_at(point.scale * one + point.offset) or 0.0
    return not abs(point.scale * (one - other)) <= sigmas * std
