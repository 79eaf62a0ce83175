"""How fast one meter's quantity moves, as its own readings show.

No fixed rate will do. One that suits a busy grid hides bad meters on a quiet one, and none is fast
enough for a switching. So a meter learns its period and the usual change over one, and a change far
beyond that is a *jump*: a bad sample, or else the first sign of an event.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

WEIGHT = 0.1  # of the newest change, in each running mean
JUMP_SIGMAS = 5.0
NOTABLE_SIGMAS = 3.0
RESTLESS = 0.25  # the share of jumps among its changes from which they count as usual: 3 in 5
# Neighbouring meters lag together, so their errors do not average out as the estimate supposes.
TOGETHER = 3.0
# A few changes cannot tell slow drift from noise, so the mean of their squares is taken to be
# higher by this many times the reading's variance, over the square of their number.
UNLEARNT = 4.0
NOISE = 2.0  # of a change, as a multiple of the readings' variance
UNKNOWN_PERIOD_S = 5.0
LEAST_SLACK_S = 1.0  # by which even the fastest meter may be late
SHORTEST_PERIOD_S = 1e-3


class Change(Enum):
    USUAL = auto()
    NOTABLE = auto()  # worth a look, but no jump
    EXPLAINED = auto()  # a jump, but no more than the events since the last reading allow for
    JUMP = auto()


class MeterStatistics(NamedTuple):
    """A meter's period and usual change, as found in a file before its readings are fed."""

    period_s: float
    mean_square: float  # of its changes,
    changes: int  # and from how many that is known

    @property
    def lifetime_s(self) -> float:
        return 2 * self.period_s


@dataclass(eq=False, slots=True)
class Drift:
    period_s: float = 0.0  # until its second reading
    _gaps: int = 0
    _changes: int = 0
    _calm: int = 1  # the number of changes since it began or last jumped
    _calm_before: int = 1
    _squares: float = 0.0  # the mean of the squared changes that were no jumps,
    _all_squares: float = 0.0  # and of them all
    _jumps: float = 0.0

    def presume(self, known: MeterStatistics) -> None:
        """Take those statistics as if the meter's own readings had shown them."""
        self.period_s = max(known.period_s, SHORTEST_PERIOD_S)
        self._squares = self._all_squares = known.mean_square
        self._gaps = self._changes = self._calm = self._calm_before = known.changes

    @property
    def overdue_s(self) -> float:
        """The age of a reading by which the meter's next one should have come."""
        period_s = self.period_s or UNKNOWN_PERIOD_S
        return period_s + max(period_s, LEAST_SLACK_S)

    def variance(self, own: float, age_s: float) -> float:
        """Return the variance of the drift since a reading whose own variance is `own`."""
        if not self.period_s:
            return 0.0
        periods = age_s / self.period_s
        # Within a period a load keeps its direction. Over many it wanders.
        return TOGETHER * self._excess(own) * min(periods, periods * periods)

    def classify(self, change: float, noise: float, gap_s: float, widening: float) -> Change:
        """Say how unusual a change is. `noise` is the variance that it has on a still grid."""
        periods = max(gap_s / self.period_s, 1.0) if self.period_s else 1.0
        usual = noise + max(self._squares - noise, 0.0) * periods**2
        if change**2 <= JUMP_SIGMAS**2 * usual:
            return Change.NOTABLE if change**2 > NOTABLE_SIGMAS**2 * usual else Change.USUAL
        return Change.EXPLAINED if change**2 <= JUMP_SIGMAS**2 * widening else Change.JUMP

    def learn_gap(self, gap_s: float) -> None:
        self._gaps += 1
        if self._gaps > 3:  # One outage says little of its period.
            gap_s = min(gap_s, 2 * self.overdue_s)
        self.period_s += max(WEIGHT, 1 / self._gaps) * (gap_s - self.period_s)
        self.period_s = max(self.period_s, SHORTEST_PERIOD_S)

    def learn_change(self, change: float, *, jumped: bool) -> None:
        self._changes += 1
        weight = max(WEIGHT, 1 / (1 + self._changes))
        self._all_squares += weight * (change**2 - self._all_squares)
        self._jumps += WEIGHT * (jumped - self._jumps)
        self._calm_before = self._calm
        self._calm = 1 if jumped or self._changes == 1 else self._calm + 1
        if not jumped:
            self._squares += weight * (change**2 - self._squares)
        elif self._jumps > RESTLESS:
            self._squares = self._all_squares

    def dismiss_jump(self) -> None:
        """Take the last jump for a bad sample, so that what was learnt before it still holds."""
        self._calm = self._calm_before

    def _excess(self, own: float) -> float:
        return max(self._squares + (UNLEARNT / self._calm**2 - NOISE) * own, 0.0)
