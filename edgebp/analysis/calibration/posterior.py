"""What all scans together say of the shared errors, and which of those are faults.

Each unknown is counted in its own prior standard deviations. A normal prior would shrink an error
that is far outside it, and spread the rest over its neighbours. So the error that the readings
show most plainly is freed of its prior, and then the next, until none stands out.
"""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from edgebp.arrays import Floats, Indices

FALSE_ALARM = 0.002  # the chance that any unknown of a sound grid is taken for a fault
MOST_FAULTS = 200
AS_LIKELY = 6.0  # in chi-square: a hypothesis that fits this much worse is 20 times less likely
TAIL = 6.0  # times the log of a fault's size is its penalty in chi-square: large ones are rarer
UNSEEN = 1e-4  # the readings say nothing of an unknown whose variance they cut by less than this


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

    `priors` are their variances beforehand. An error within `tolerated` is a fault only if it is
    an outlier. Each of the `faults` lists the hypotheses that the readings cannot tell apart.
    The matrix of information is overwritten.
    """

    def __init__(
        self, information: Floats, gradient: Floats, priors: Floats, tolerated: Floats
    ) -> None:
        self.priors, self._limit = priors.copy(), certain(len(priors))
        information[np.diag_indices(len(priors))] += 1 / priors
        self._covariance = _inverted(information)
        self.means, self.variances = self._covariance @ gradient, self._covariance.diagonal().copy()
        self._updates: list[tuple[Floats, float]] = []  # of rank 1, to the covariance
        self.faults: list[list[Hypothesis]] = []
        self.freed = np.zeros(len(priors), dtype=bool)
        while len(self.faults) < MOST_FAULTS and (fault := self._next_fault(tolerated)):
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

    def _next_fault(self, tolerated: Floats) -> list[Hypothesis]:
        learnt = 1 - self.variances / self.priors
        open_ = (learnt > UNSEEN) & ~self.freed
        learnt = learnt.clip(UNSEEN)
        # What each would be with no prior, and by how much that would lower the chi-square.
        values, stds = self.means / learnt, np.sqrt(self.variances.clip(1e-30) / learnt)
        drops = self.means**2 / (self.priors * learnt)
        plain = (np.abs(values) > self._limit * stds) & (np.abs(values) > tolerated)
        eligible = open_ & (plain | (drops > self._limit**2))
        if not eligible.any():
            return []
        scores = drops - np.log(learnt) - TAIL * np.log(np.abs(values).clip(tolerated) / tolerated)
        best = int(np.where(eligible, scores, -np.inf).argmax())
        # An alternative fits nearly as well, and with it freed the best would not be needed.
        column = self.column(best)
        shifts = column / (self.priors * learnt)
        left = self.priors[best] - self.variances[best] - shifts * column
        needless = (self.means[best] + shifts * self.means) ** 2 < AS_LIKELY * left.clip(0) + 1e-9
        alike = open_ & needless & (scores > scores[best] - AS_LIKELY) & (drops > AS_LIKELY)
        others = [at for at in _descending(scores, alike).tolist() if at != best]
        return [Hypothesis(at, float(values[at]), float(stds[at])) for at in (best, *others)]


def _descending(scores: Floats, among: np.ndarray) -> Indices:
    return np.flatnonzero(among)[np.argsort(-scores[among])]


def _inverted(matrix: Floats) -> Floats:
    """Invert a positive definite matrix in place, by halves: thrice as fast as numpy does it."""
    if len(matrix) <= 128:
        matrix[:] = np.linalg.inv(matrix)
        return matrix
    half = len(matrix) // 2
    first, across, second = matrix[:half, :half], matrix[:half, half:], matrix[half:, half:]
    solved = _inverted(first) @ across
    second -= across.T @ solved
    across[:] = -solved @ _inverted(second)
    first -= across @ solved.T
    matrix[half:, :half] = across.T
    return matrix
