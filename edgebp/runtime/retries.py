"""When a source that has failed connects again. It has no clock of its own.

Many stations keep one connection, and close it when another begins. Two masters that both
reconnect would then throw each other off for ever, and one of them may be a control centre. A
reboot closes the connection too, but then the station is out of reach for a while.
"""

from __future__ import annotations

import random

FIRST_RETRY_S, LONGEST_RETRY_S = 0.1, 5.0
BRIEF_S = 300.0  # in which a master that was thrown off can be expected back
MOST_UNEXPLAINED, MOST_BRIEF = 2, 6  # connections in a row
STAND_DOWN_S, LONGEST_STAND_DOWN_S = 300.0, 3600.0


class Retries:
    def __init__(self) -> None:
        self._retry_s, self._stand_down_s = FIRST_RETRY_S, STAND_DOWN_S
        self._brief = self._unexplained = 0

    def pause_s(self, *, worked_s: float) -> float:
        """Return how long to wait after an attempt that gave readings for `worked_s`."""
        if worked_s > LONGEST_RETRY_S:
            self._retry_s = FIRST_RETRY_S
        pause_s, self._retry_s = self._retry_s, min(2 * self._retry_s, LONGEST_RETRY_S)
        return pause_s * random.uniform(0.5, 1)

    def stand_down_s(self, *, held_s: float | None) -> float:
        """Return how long to keep away, or 0 if there is no sign of another master. `held_s` is how
        long the last attempt held an exclusive connection, or None if it was not let in."""
        if held_s is None:
            self._unexplained = 0
            return 0.0
        if held_s > BRIEF_S:
            self._brief, self._unexplained, self._stand_down_s = 0, 0, STAND_DOWN_S
            return 0.0
        self._brief, self._unexplained = self._brief + 1, self._unexplained + 1
        if self._unexplained < MOST_UNEXPLAINED and self._brief < MOST_BRIEF:
            return 0.0
        pause_s = self._stand_down_s
        self._stand_down_s = min(2 * pause_s, LONGEST_STAND_DOWN_S)
        return pause_s
