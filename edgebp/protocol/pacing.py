"""The pacing of messages: at once after a change, but never faster than a steady rate."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable


class Pacer:
    """A flag that something is to be sent, with a token bucket. Nothing queues behind it: what
    goes out is the state at that moment."""

    __slots__ = ("_drained_at", "burst", "interval_s", "pending")

    def __init__(self, interval_s: float, burst: int = 1) -> None:
        self.interval_s, self.burst = interval_s, burst
        self.pending = True
        self._drained_at = -math.inf

    @property
    def due(self) -> float:
        return self._drained_at - (self.burst - 1) * self.interval_s if self.pending else math.inf

    def sent(self, now: float, tokens: float = 1) -> None:
        self.pending = False
        self._drained_at = max(self._drained_at, now) + tokens * self.interval_s


def may_speak(links: Iterable[int], heard: Collection[int]) -> list[int]:
    """Return the links whose other inputs have all been heard, so that no message is partial."""
    unheard = [other for other in links if other not in heard]
    return [other for other in links if unheard in ([], [other])]


def earliest(pacers: Iterable[Pacer], due: float = math.inf) -> float:
    for pacer in pacers:
        if pacer.pending:
            due = min(due, pacer.due)
    return due
