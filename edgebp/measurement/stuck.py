"""The test for a stuck meter: one that had noise, and now repeats its value to the digit.

Its repeats are no readings. They are left out, so that it fades and expires as a silent meter does.

A sound meter can repeat itself too, and these are told apart:

- A coarse one, or one that is polled faster than it updates, does so often. So a run of repeats is
  set against the longest that the meter has come out of.
- A value that only flickers in its last digit has too little noise to lose.
- Noise goes with the load. A meter whose value has fallen must show noise anew, since a dead line
  may read a constant offset. A 0 is never stuck: most meters give just that when nothing flows.
"""

from __future__ import annotations

from dataclasses import dataclass

from edgebp.measurement.drift import JUMP_SIGMAS, NOISE
from edgebp.measurement.meters import MeterKey

FEWEST_REPEATS = 5
LONGER = 10  # times its longest run
SAME_SIZE = 1.01  # the ratio within which two changes are one digit each, after scaling
# A value has fallen if it is below this share of where it last had noise, and by this many changes.
FALLEN, BEYOND_NOISE = 0.5, 3.0


@dataclass(slots=True)
class Repeats:
    """What one meter has shown of noise and of repeats. The state file keeps it by these names."""

    noisy: bool = False  # it has gone up and down by small amounts, with no repeat in between
    trend: int = 0  # the sign of its last change, if that was small
    run: int = 0  # of repeats, up to now
    longest: int = 0  # of the runs that have ended
    size: float = 0.0  # of its last change,
    least: float = 0.0  # and of its smallest
    floor: float = 0.0  # the magnitude below which it has fallen

    @property
    def stuck(self) -> bool:
        return self.noisy and self.run >= max(FEWEST_REPEATS, LONGER * self.longest)

    def follow(self, before: float, value: float, std: float) -> None:
        if value == before:
            self.run, self.trend = self.run + (value != 0), 0
            return
        if self.run:
            # One that was taken for stuck may well have been, so it teaches only a little.
            learnt = 2 * self.longest + 1 if self.stuck else self.run
            self.run, self.longest = 0, max(self.longest, learnt)
        size, earlier = abs(value - before), self.size
        self.size, self.least = size, min(self.least or size, size)
        flickers = earlier > 0 and max(size, earlier) < SAME_SIZE * self.least
        small = size**2 < JUMP_SIGMAS**2 * NOISE * std**2
        trend = small * (1 if value > before else -1)
        if trend * self.trend < 0 and not flickers:
            level = abs(value)
            self.noisy, self.floor = True, min(FALLEN * level, level - BEYOND_NOISE * size)
        elif flickers or abs(value) < self.floor:
            self.noisy = False
        self.trend = trend


class StuckMeters:
    """Follows some meters' values, and lists those that are stuck for as long as they report."""

    def __init__(self) -> None:
        self.repeats: dict[MeterKey, Repeats] = {}
        self.values: dict[MeterKey, float] = {}  # of those that are stuck,
        self.until: dict[MeterKey, float] = {}  # and when their last repeats would expire

    def follow(self, key: MeterKey, before: float, value: float, std: float, until: float) -> bool:
        """Take a meter's next value, and return whether the meter is stuck at it."""
        repeats = self.repeats.get(key) or self.repeats.setdefault(key, Repeats())
        repeats.follow(self.values.get(key, before), value, std)
        if stuck := repeats.stuck:
            self.values[key], self.until[key] = value, until
        elif key in self.values:
            del self.values[key], self.until[key]
        return stuck

    def forget(self, key: MeterKey) -> None:
        for each in self.repeats, self.values, self.until:
            each.pop(key, None)

    def keep_time(self, now: float) -> None:
        for key in [key for key, until in self.until.items() if until <= now]:
            self.forget(key)
