"""The frames around a leap second, whose timestamps do not say which second they belong to.

A timestamp has no 23:59:60, so a PMU stamps two seconds alike. One may repeat 23:59:59 and another
00:00:00, and a third may do so late. Angles are paired by timestamp, so those frames give none.
"""

from __future__ import annotations

import time

from edgebp.protocol.phase import TICKS_PER_S, tick
from edgebp.sources.c37118.frames import Frame

LATEST_S = 60  # after midnight, for which a leap second that is still pending is waited for


class LeapSeconds:
    """A detector of leap seconds in one stream, whose PMU may or may not flag them."""

    def __init__(self) -> None:
        self._last_tick = 0
        self._repeated = range(0)  # the last second to have been stamped twice, and the next

    def is_ambiguous(self, frame: Frame, time_us: int) -> bool:
        """Whether another PMU may give this frame's timestamp to another instant."""
        # A shorter step back is a datagram out of order, and a longer one is no leap second.
        if TICKS_PER_S // 2 <= self._last_tick - tick(time_us) < TICKS_PER_S:
            self._repeated = range(frame.second, frame.second + 2)
        self._last_tick = tick(time_us)
        return frame.second in self._repeated or _is_flagged(frame)


def _is_flagged(frame: Frame) -> bool:
    """Whether the frame is flagged and at a month's end by UTC. Flags alone stay up for long."""
    if not (frame.leap_pending or frame.leap_occurred):
        return False
    day, second = divmod(frame.second + 1, 86_400)  # from 23:59:59
    last = 1 if frame.leap_occurred else LATEST_S
    return second <= last and time.gmtime(day * 86_400).tm_mday == 1
