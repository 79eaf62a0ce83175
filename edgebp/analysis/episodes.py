"""Bad data over a period, by meter and time."""

from __future__ import annotations

from dataclasses import dataclass, replace

from edgebp.analysis.audit import Audit
from edgebp.quality.residuals import Residual

MOST_KEPT = 1000


@dataclass(frozen=True)
class Episode:
    """A run of times at which one meter was among the bad data."""

    worst: Residual
    start: float
    end: float
    times: int
    led: bool  # whether it was ever the worst: one bad meter also raises its neighbours' residuals

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.led, -(self.worst.normalized or 0.0)


class Episodes:
    def __init__(self) -> None:
        self._running: dict[object, Episode] = {}
        self._over: list[Episode] = []
        self.count = 0

    def add(self, time: float, audit: Audit) -> None:
        before, self._running = self._running, {}
        for place, bad in enumerate(audit.bad_data):
            r, led = bad.reading, place == 0 or bad.rejected
            key = r.kind, r.bus, r.to_bus, r.circuit, r.meter
            episode = Episode(bad, time, time, 1, led)
            if earlier := before.pop(key, None):
                worst = max(earlier.worst, bad, key=lambda each: each.normalized or 0.0)
                episode = replace(
                    earlier, worst=worst, end=time, times=earlier.times + 1, led=earlier.led or led
                )
            self.count += not earlier
            self._running[key] = episode
        self._over += before.values()
        if len(self._over) > 2 * MOST_KEPT:
            self._over = _gravest(self._over)

    def gravest(self) -> list[Episode]:
        return _gravest([*self._over, *self._running.values()])


def _gravest(episodes: list[Episode]) -> list[Episode]:
    return sorted(episodes, key=lambda episode: episode.rank)[:MOST_KEPT]
