"""The times that a watcher writes down, for instants on the clock that it listens by."""

from __future__ import annotations

import time


class Clock:
    """The time of day. A replay has a clock of its own, which also tells its data's time."""

    speed = 1.0  # of the data's time

    @property
    def running(self) -> bool:
        """Whether the data's time moves on, which a replay's does only while it plays."""
        return True

    def unix(self, now: float) -> float:
        return time.time() + now - time.monotonic()

    def fields(self, now: float) -> dict[str, float | None]:
        """Return the data's own time if that is not the time of day, and its offset from UTC."""
        return {"data_time": None, "utc_offset_s": None}

    def of_reading(self, taken: float) -> float:
        """Return the time to store a reading under, from the instant at which it was taken."""
        return round(self.unix(taken), 1)
