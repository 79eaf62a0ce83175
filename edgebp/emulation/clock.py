"""The time of an emulation's data, for its watcher."""

from __future__ import annotations

import time
from collections import deque
from datetime import datetime

from edgebp.emulation.timeline import Timeline
from edgebp.monitor.clock import Clock

AGE_ERROR_S = 0.06  # agents list a reading's age to a tenth of a second
MOST_PLAYED = 4096


class PlayClock(Clock):
    """A file with dates has its own time. Any other timeline begins now, and goes at its speed."""

    def __init__(self, timeline: Timeline, speed: float, *, simulated: bool) -> None:
        self.speed, self._duration_s, self._simulated = speed, timeline.duration_s, simulated
        self._first, self.made_s = timeline.first_moment, time.time()
        self.start_s = timeline.start_s if timeline.start_s and self._first else self.made_s
        self.is_own = bool(self._first) or speed != 1 or simulated
        self.origin: float | None = None  # when the timeline began, on the fleet's clock
        self._played = deque[tuple[float, float]](maxlen=MOST_PLAYED)
        self._time_s = 0.0

    def played(self, now: float, time_s: float) -> None:
        """Note when the readings of some time in the timeline were given to the agents."""
        self._played.append((now, time_s))

    @property
    def running(self) -> bool:
        return self._time_s < self._duration_s

    def unix(self, now: float) -> float:
        return self.made_s + now if self._simulated else super().unix(now)

    def fields(self, now: float) -> dict[str, float | None]:
        elapsed_s = 0.0 if self.origin is None else max(now - self.origin, 0.0)
        self._time_s = min(elapsed_s * self.speed, self._duration_s)
        if not self.is_own:
            return super().fields(now)
        data_time, offset_s = round(self.start_s + self._time_s, 3), None
        if self._first:  # A date with no zone counts as UTC, and so is shown as it was written.
            zone = self._first.tzinfo
            offset = zone and datetime.fromtimestamp(data_time, zone).utcoffset()
            offset_s = offset.total_seconds() if offset else 0.0
        return {"data_time": data_time, "utc_offset_s": offset_s}

    def of_reading(self, taken: float) -> float:
        """Return the time of the readings that were played last before one was taken."""
        if not self.is_own:
            return super().of_reading(taken)
        earlier = (time_s for at, time_s in reversed(self._played) if at <= taken + AGE_ERROR_S)
        return round(self.start_s + next(earlier, 0.0), 3)
