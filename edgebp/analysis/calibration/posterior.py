"""What all scans together say of the shared errors, and which of those are faults.

Each unknown is counted in its own prior standard deviations. A normal prior would shrink an error
that is far outside it, and spread the rest over its neighbours. So the error that the readings
show most plainly is freed of its prior, and then the next, until none stands out.
"""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from edgebp.analysis.calibration.model import Unknown
from edgebp.arrays import Floats, Indices

FALSE_ALARM = 0.002  # the chance that any unknown of a sound grid is taken for a fault
MOST_FAULTS = 200
AS_LIKELY = 6.0  # in chi-square: a hypothesis that fits this much worse is 20 times less likely
TAIL = 6.0  # times the log of a fault's size is its penalty in chi-square: large ones are rarer
OFFSET_PENALTY = 14.0  # A large offset is rarer than a wrong gain, which it is often like.
DOUBTFUL = 7.0  # the score from which an error's prior is widened, though it is no fault
UNSEEN = 1e-9  # the readings say nothing of an unknown whose variance they cut by less than this


class Hypothesis(NamedTuple):
    """An unknown, with its value and standard deviation if it alone is the fault."""

    unknown: int
    value: float
    std: float


def certain(count: int) -> float:
    """Return the standard deviations from which a difference is certain, among so many."""
    return -NormalDist().inv_cdf(FALSE_ALARM / 2 / max(count, 1))


class Posterior:
    """The `means` and `variances` of the unknowns, given the readings' information and gradient.

    `priors` are their variances beforehand. An error that is tolerated is a fault only if it is
    an outlier. Each of the `faults` lists the hypotheses that the readings cannot tell apart.
    The matrix of information is overwritten.
    """

    def __init__(
        self, information: Floats, gradient: Floats, priors: Floats, unknowns: Sequence[Unknown]
    ) -> None:
        self._tolerated = np.array([each.tolerated / each.std for each in unknowns])
        self._penalties = OFFSET_PENALTY * np.array([each.name == "offset" for each in unknowns])
        self.priors, self._limit = priors.copy(), certain(len(priors))
        information[np.diag_indices(len(priors))] += 1 / priors
        root = inverted(np.linalg.cholesky(information))
        self._covariance = np.matmul(root.T, root, out=information)
        self.means, self.variances = self._covariance @ gradient, self._covariance.diagonal().copy()
        self._updates: list[tuple[Floats, float]] = []  # of rank 1, to the covariance
        self.faults: list[list[Hypothesis]] = []
        self.freed = np.zeros(len(priors), dtype=bool)
        while len(self.faults) < MOST_FAULTS and (fault := self._next_fault()):
            self.faults.append(fault)
            for at, value, std in fault:
                # Where one of several is at fault, each band must hold both 0 and its value.
                self._set_prior(at, (value**2 + std**2) * (1 if fault[1:] else 100) + priors[at])
                self.freed[at] = True
        # A fault that was found early may have been a trace of two that were found later.
        for fault in [each for each in self.faults if not each[1:]]:
            if abs(self.means[at := fault[0].unknown]) < 3 * self.variances[at] ** 0.5:
                self._set_prior(at, priors[at])
                self.freed[at] = False
                self.faults.remove(fault)
        # An error that may well be a fault is not named, but its band must allow for that.
        for _ in range(MOST_FAULTS):
            values, _, drops, scores = self._alone()
            scores[(np.abs(values) < self._tolerated) & (drops < self._limit**2)] = -np.inf
            if scores[at := int(scores.argmax())] < DOUBTFUL:
                break
            self._set_prior(at, values[at] ** 2)
            self.freed[at] = True

    def column(self, at: int) -> Floats:
        """Return the covariance of one unknown with each."""
        return sum((u * (u[at] * factor) for u, factor in self._updates), self._covariance[at])

    def _set_prior(self, at: int, variance: float) -> None:
        column, change = self.column(at), 1 / self.priors[at] - 1 / variance
        factor = change / (1 - change * column[at])
        self.means = self.means + column * (factor * self.means[at])
        self.variances = self.variances + factor * column**2
        self._updates.append((column, factor))
        self.priors[at] = variance

    def _alone(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Return each unknown's value and standard deviation if it alone had no prior, how much
        that would lower the chi-square, and that drop less the penalty for such a fault."""
        learnt = 1 - self.variances / self.priors
        seen, learnt = (learnt > UNSEEN) & ~self.freed, learnt.clip(UNSEEN)
        values, stds = self.means / learnt, np.sqrt(self.variances.clip(1e-30) / learnt)
        drops = seen * self.means**2 / (self.priors * learnt)
        penalties = self._penalties + TAIL * np.log((np.abs(values) / self._tolerated).clip(1))
        return values, stds, drops, np.where(seen, drops - np.log(learnt) - penalties, -np.inf)

    def _next_fault(self) -> list[Hypothesis]:
        values, stds, drops, scores = self._alone()
        least = np.minimum(self._tolerated, self._limit * np.hypot(stds, 1.0))
        eligible = (drops > 0) & (np.abs(values) > np.maximum(self._limit * stds, least))
        if not eligible.any():
            return []
        best = int(np.where(eligible, scores, -np.inf).argmax())
        # An alternative fits nearly as well, and with it freed the best would not be needed.
        column = self.column(best)
        shifts = column / np.maximum(self.priors - self.variances, UNSEEN * self.priors)
        left = self.priors[best] - self.variances[best] - shifts * column
        spread = left.clip(0) * (1 - left / self.priors[best])
        needless = (self.means[best] + shifts * self.means) ** 2 < AS_LIKELY * spread + 1e-9
        alike = needless & (scores > scores[best] - AS_LIKELY) & (drops > AS_LIKELY)
        others = [at for at in _descending(scores, alike).tolist() if at != best]
        return [Hypothesis(at, float(values[at]), float(stds[at])) for at in (best, *others)]


def _descending(scores: Floats, among: np.ndarray) -> Indices:
    return np.flatnonzero(among)[np.argsort(-scores[among])]


def inverted(lower: Floats) -> Floats:
    """Invert a lower triangular matrix in place, by halves. numpy has no function for that."""
    if (half := len(lower) // 2) < 32:
        lower[:] = np.linalg.inv(lower)
    else:
        first, second = inverted(lower[:half, :half]), inverted(lower[half:, half:])
        lower[half:, :half] = -second @ lower[half:, :half] @ first
    return lower
