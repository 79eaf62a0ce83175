"""The age of readings that have waited in a socket while their agent was stalled.

An agent ages a reading from its arrival, and one that is frozen or starved of the processor sees
nothing arrive. It knows that afterwards, since its monotonic clock has run on from its last turn.
Whatever it then reads may be as old as the stall, until it has caught up.

A sender's `time` can show a reading to be newer than that. The sender's clock may be offset by any
amount, so the offset is learnt, and is trusted only if that clock has kept pace with the agent's.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from edgebp.measurement.reading import Reading

STALL_S = 1.0  # by which a turn is late before the agent counts as stalled
# Catching up takes until a heartbeat has come back behind all that the broker had queued. The
# least time is for the sources' sockets, and the most for a broker that returns no heartbeat.
LEAST_CATCH_UP_S, MOST_CATCH_UP_S = 0.5, 10.0
# A clock keeps pace if its offset stays within the first of these for the second.
JITTER_S, STEADY_S = 0.5, 5.0
MOST_CLOCKS = 10_000


@dataclass(slots=True)
class _Clock:
    """The clock of one meter's stamps, against the agent's."""

    offset_s: float
    since: float
    steady: bool = False


class Backlog:
    """One agent's stalls. `turn_s` is the longest that it rests between turns of its own accord."""

    def __init__(self, turn_s: float) -> None:
        self._longest_s = turn_s + STALL_S
        self._turned_at = math.inf
        self._stall = -math.inf, -math.inf  # the start and the end of the last one
        self._unread_since = -math.inf
        self._clocks: dict[object, _Clock] = {}

    def turn(self, now: float) -> bool:
        """Note that the agent is running. Returns whether it has been stalled until now."""
        last, self._turned_at = self._turned_at, now
        if now - last <= self._longest_s:
            return False
        # It may not have read all that waited through the stall before. That goes back no further,
        # or an agent whose every turn is slow would come to take all its readings for expired.
        began, ended = self._stall
        self._unread_since = began if last - ended < LEAST_CATCH_UP_S else last
        self._stall = last, now
        return True

    def aged(self, reading: Reading, now: float, *, queued: bool) -> Reading:
        """Return a reading from a socket, older by the time for which it may have waited there.

        `queued` says that the broker may still hold messages from during the last stall.
        """
        _, ended = self._stall
        behind = now - ended < (MOST_CATCH_UP_S if queued else LEAST_CATCH_UP_S)
        # All wait alike, so that one meter's readings stay apart in time and can show a jump.
        waited_s = ended - self._unread_since if behind else 0.0
        if reading.time is not None:
            key = reading.kind, reading.bus, reading.to_bus, reading.circuit, reading.meter
            offset_s, clock = now - reading.age_s - reading.time, self._clocks.get(key)
            if not behind:
                self._learn(key, offset_s, now)
            elif clock and clock.steady and offset_s > clock.offset_s - JITTER_S:
                waited_s = min(waited_s, offset_s - clock.offset_s)
        if waited_s > 0 and reading.age_s >= 0:  # A faulty age must still be refused.
            return replace(reading, age_s=reading.age_s + waited_s)
        return reading

    def _learn(self, key: object, offset_s: float, now: float) -> None:
        clock = self._clocks.get(key)
        if clock and abs(offset_s - clock.offset_s) <= JITTER_S:
            clock.steady = now - clock.since >= STEADY_S
            return
        if not clock and len(self._clocks) >= MOST_CLOCKS:  # as when meters keep getting new names
            self._clocks.clear()
        self._clocks[key] = _Clock(offset_s, now)
