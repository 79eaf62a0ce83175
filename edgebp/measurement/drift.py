"""How fast one meter's quantity moves, as its own readings show.

No fixed rate will do. One that suits a busy grid hides bad meters on a quiet one, and none is fast
enough for a switching. So a meter learns its period and the usual change over one, and a change far
beyond that is a *jump*: a bad sample, or else the first sign of an event.

Some quantities move in *steps*, as solar power does under passing clouds. A mean over steps and the
calm between them would suit neither, so a meter learns them apart. A step of its usual size is
believed at once.

A meter's usual step is the root mean square of its lasting steps that no switching explains. A
change of up to 3 times that counts as another. Since one may come at any moment, its readings also
gain 3 × the share of steps × the usual step² as variance in each period.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

WEIGHT = 0.1  # of the newest change, in each running mean
JUMP_SIGMAS = 5.0
NOTABLE_SIGMAS = 3.0
RESTLESS = 0.4  # the share of its changes that stand out, from which all are drift: 5 in a row
STEP_WEIGHT = 0.03  # of the newest change, in the share of steps among them
STEPPING = 1.25 * STEP_WEIGHT  # from which share they are its habit: two within some 45 readings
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
    STEP = auto()  # like those that the meter often makes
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
    """What one meter has learnt. The state file keeps it under these names."""

    period_s: float = 0.0  # until its second reading
    gaps: int = 0
    changes: int = 0
    calm: int = 1  # the number of changes since it began or last jumped
    squares: float = 0.0  # the mean of the squared changes that were no jumps or steps,
    all_squares: float = 0.0  # and of them all
    sudden: float = 0.0  # the share of jumps and steps among its last few changes
    steps: float = 0.0  # the share of lasting changes that stand out, among many,
    step_squares: float = 0.0  # and the mean of their squares

    def presume(self, known: MeterStatistics) -> None:
        """Take those statistics as if the meter's own readings had shown them."""
        self.period_s = max(known.period_s, SHORTEST_PERIOD_S)
        self.squares = self.all_squares = known.mean_square
        self.gaps = self.changes = self.calm = known.changes

    @property
    def overdue_s(self) -> float:
        """The age of a reading by which the meter's next one should have come."""
        period_s = self.period_s or UNKNOWN_PERIOD_S
        return period_s + max(period_s, LEAST_SLACK_S)

    @property
    def usual_step(self) -> float:
        """The size of the meter's steps, or 0 if it has no habit of them."""
        return self.step_squares**0.5 if self.steps > STEPPING else 0.0

    def variance(self, own: float, age_s: float) -> float:
        """Return the variance of the drift since a reading whose own variance is `own`."""
        if not self.period_s:
            return 0.0
        periods = age_s / self.period_s
        excess = max(self.squares + (UNLEARNT / self.calm**2 - NOISE) * own, 0.0)
        # Within a period a load keeps its direction, and over many it wanders. A step may come at
        # any moment.
        smooth = excess * min(periods, periods * periods)
        return TOGETHER * (smooth + self.steps * self.usual_step**2 * periods)

    def classify(self, change: float, noise: float, gap_s: float, widening: float) -> Change:
        """Say how unusual a change is. `noise` is the variance that it has on a still grid."""
        periods = max(gap_s / self.period_s, 1.0) if self.period_s else 1.0
        usual = noise + max(self.squares - noise, 0.0) * periods**2
        if change**2 <= NOTABLE_SIGMAS**2 * usual:
            return Change.USUAL
        if abs(change) <= NOTABLE_SIGMAS * self.usual_step:
            return Change.STEP
        if change**2 <= JUMP_SIGMAS**2 * usual:
            return Change.NOTABLE
        return Change.EXPLAINED if change**2 <= JUMP_SIGMAS**2 * widening else Change.JUMP

    def learn_gap(self, gap_s: float) -> None:
        self.gaps += 1
        if self.gaps > 3:  # One outage says little of its period.
            gap_s = min(gap_s, 2 * self.overdue_s)
        self.period_s += max(WEIGHT, 1 / self.gaps) * (gap_s - self.period_s)
        self.period_s = max(self.period_s, SHORTEST_PERIOD_S)

    def learn_change(self, change: float, unusual: Change, *, switched: bool) -> None:
        """Learn from a change. Whether a jump lasts is not known yet: see `learn_jump`.

        One that has come after equipment was `switched` says nothing of the meter's own steps.
        """
        self.changes += 1
        weight = max(WEIGHT, 1 / (1 + self.changes))
        sudden = unusual not in (Change.USUAL, Change.NOTABLE)
        self.all_squares += weight * (change**2 - self.all_squares)
        self.sudden += WEIGHT * (sudden - self.sudden)
        self.steps *= 1 - STEP_WEIGHT
        self.calm += self.changes > 1
        if unusual is Change.EXPLAINED:
            self.learn_jump(change, switched=switched)
        elif unusual in (Change.NOTABLE, Change.STEP) and not switched:
            self._learn_step(change)
        if not sudden:
            self.squares += weight * (change**2 - self.squares)
        elif self.sudden > RESTLESS:
            self.squares, self.steps = self.all_squares, 0.0

    def learn_jump(self, size: float, *, switched: bool = False) -> None:
        """Learn that a jump was no bad sample. Slow drift may have set in with it."""
        self.calm = 1
        if not switched:
            self._learn_step(size)

    def _learn_step(self, size: float) -> None:
        self.steps += STEP_WEIGHT
        self.step_squares += STEP_WEIGHT / self.steps * (size**2 - self.step_squares)
