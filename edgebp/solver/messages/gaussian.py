"""Gaussian messages that stay exact in float64 while variances span 120 orders of magnitude.

The usual information form adds every measurement into one matrix over the angles. Two accurate,
redundant readings then leave rounding noise that outweighs every pseudo-measurement, and the
unobservable part of the grid is lost in it. So geometry and weight are kept apart here. A Gaussian
has unweighted rows U over the angles x, and a mean and a precision over y = Ux. Rows are combined
by elimination, which can recognise an exact cancellation; weights only choose the pivots. They
meet the rows afterwards, in coordinates where heavy and light are already separate.

The work falls into three steps, each of which is redone only when its own inputs change:

    eliminate   the rows, or the rough order of the weights
    weigh       any variance
    apply       any value: one matrix-vector product
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.errors import Breakdown
from edgebp.kernel import twinned

CANCELLED = 1e-10  # an entry this small beside the terms that made it is rounding noise
# Where no weight is extreme, noise does no harm, and beside a switch real entries are that small.
LAST_DIGITS = 1e-15
ROUNDING = 1e-13  # of what is left of a row, where nothing is set to zero along the way
PIVOT_SLACK = 8.0  # how far a row's weight may outgrow its pivot's before pivots are chosen anew
MOST_GROWTH = 1e3  # of a row's entries in L, beyond which it would magnify the rounding of y


@twinned
def is_finite(vector: Floats, /) -> bool:
    return bool(np.isfinite(vector).all())


def check_finite(vector: Floats) -> None:
    if not is_finite(vector):
        raise Breakdown("a result is not finite")


def cholesky_of(precision: Floats, scale: Floats) -> Floats:
    """Return the Cholesky factor of a precision that the column `scale` gives a unit diagonal."""
    try:
        return np.asarray(np.linalg.cholesky(precision / scale / scale.T))
    except np.linalg.LinAlgError:
        raise Breakdown("a precision is not positive definite") from None


class Gaussian(NamedTuple):
    """A Gaussian in which `rows @ x` has this mean and precision.

    The precision of independent rows is a vector. The arrays are never written to.
    """

    rows: Floats
    precision: Floats
    mean: Floats


class Factors(NamedTuple):
    """The factors A = lower @ upper. The first `dropped` pivots lie in the columns to drop."""

    lower: Floats
    upper: Floats
    pivot_rows: list[int]
    pivot_columns: list[int]
    dropped: int
    spanned: bool = True  # even the rows of weight 0 are combinations of the pivots


def eliminate(matrix: Floats, weights: Floats, drop: int, cancelled: float) -> Factors:
    """Factor `matrix` in place by Gaussian elimination, first in the leading `drop` columns.

    The pivot is the largest weighted entry, so a light row is never mixed into a heavier one. A
    row of weight 0 is eliminated like any other, but is never a pivot. An entry becomes zero
    when it falls to the share `cancelled` of the largest term that has gone into it.
    """
    height, width = matrix.shape
    lower, upper = np.zeros((height, width)), np.zeros((width, width))
    magnitude = np.abs(matrix)  # of the largest term that has gone into each entry
    weights = weights[:, None]
    pivot_rows: list[int] = []
    pivot_columns: list[int] = []
    dropped = 0
    for start, stop in ((0, drop), (drop, width)):
        dropped = len(pivot_rows)
        score = np.abs(matrix[:, start:stop]) * weights
        for _ in range(min(stop - start, height)):
            i, j = divmod(int(score.argmax()), stop - start)
            if not score[i, j]:
                break
            step, j = len(pivot_rows), start + j
            pivot_rows.append(i)
            pivot_columns.append(j)
            upper[step] = matrix[i]
            touched = matrix[:, j].nonzero()[0]
            if len(touched) == 1:
                lower[i, step], matrix[i], score[i] = 1.0, 0.0, 0.0
                continue
            block = matrix.take(touched, 0)
            multipliers = block[:, j, None] / upper[step, j]
            lower[touched, step] = multipliers[:, 0]
            block -= multipliers * upper[step]
            terms = np.maximum(magnitude.take(touched, 0), np.abs(multipliers) * magnitude[i])
            signal = np.abs(block) > cancelled * terms
            block *= signal
            matrix[touched], magnitude[touched] = block, terms * signal
            score[touched] = np.abs(block[:, start:stop]) * weights.take(touched, 0)

    rank = len(pivot_rows)
    pivots = pivot_rows, pivot_columns, dropped
    return _scaled(Factors(lower[:, :rank], upper[:rank], *pivots, not matrix.any()))


def refactor(matrix: Floats, old: Factors) -> Factors | None:
    """Factor a matrix that has only moved a little, with each phase's old pivots as one block.

    That is several times quicker than `eliminate`. Returns None if they no longer span the rows.
    """
    rest, magnitude, lowers, uppers = matrix, np.abs(matrix), [], []
    for phase in (slice(old.dropped), slice(old.dropped, None)):
        rows, columns = old.pivot_rows[phase], old.pivot_columns[phase]
        try:
            lower = np.linalg.solve(rest[rows][:, columns].T, rest[:, columns].T).T
        except np.linalg.LinAlgError:
            return None
        lower[rows] = np.eye(len(rows))
        lowers.append(lower)
        uppers.append(rest[rows])
        magnitude = magnitude + np.abs(lower) @ magnitude[rows]
        rest = rest - lower @ rest[rows]
        rest[:, columns] = 0.0
    if (np.abs(rest) > ROUNDING * magnitude).any():
        return None
    return _scaled(old._replace(lower=np.hstack(lowers), upper=np.vstack(uppers), spanned=True))


def _scaled(factors: Factors) -> Factors:
    """Scale each row of U to about 1 by a power of two, which rounds nothing."""
    scale = np.ldexp(1.0, np.frexp(np.abs(factors.upper).max(axis=1, initial=0.0))[1])
    return factors._replace(lower=factors.lower * scale, upper=factors.upper / scale[:, None])


def _suits(factors: Factors, weights: Floats, slack: float) -> bool:
    """Whether no row outweighs a pivot that it is written in terms of."""
    weighted = np.abs(factors.lower) * weights[:, None]
    pivots = weighted[factors.pivot_rows].diagonal()
    return bool(factors.spanned and pivots.all() and (weighted <= slack * pivots).all())


def _faithful(factors: Factors, matrix: Floats) -> bool:
    """Whether even the lightest rows are well written in terms of the pivots. A message has no need
    of that, but reading those rows off from it has."""
    sizes, lower = np.abs(matrix).max(axis=1, initial=0.0, keepdims=True), factors.lower
    tame = (np.abs(lower) <= MOST_GROWTH * sizes).all()
    return bool(tame and (np.abs(lower @ factors.upper - matrix) <= ROUNDING * sizes).all())


class Product:
    """The product of some Gaussians, with some of their unknowns integrated out.

    `columns` places each part's unknowns among `width`. The first `drop` are integrated out.
    `drifting` says that rows will often move a little, and that no weight is extreme.
    """

    factors: Factors
    gain: Floats  # takes the parts' means to that of y = upper @ x
    conditional: bool  # whether `fitted` is as exact as a belief

    def __init__(self, columns: Sequence[Indices], width: int, drop: int, drifting: bool) -> None:
        self._columns, self._width, self._drop, self._drifting = columns, width, drop, drifting
        self.parts: Sequence[Gaussian] = ()
        self.spans: list[slice] = []
        self.weighings = 0
        self._rows = np.zeros((0, width - drop))

    def __call__(self, parts: Sequence[Gaussian]) -> Gaussian:
        same_rows = same_precision = bool(self.parts)
        for new, old in zip(parts, self.parts, strict=False):
            same_rows = same_rows and new.rows is old.rows
            same_precision = same_precision and new.precision is old.precision
        if not (same_rows and same_precision):
            self.parts = ()  # should a step fail, nothing half done is reused
            weights = np.sqrt(np.concatenate([_diagonal(part.precision) for part in parts]))
            if not (same_rows and _suits(self.factors, weights, PIVOT_SLACK)):
                self._eliminate(parts, weights)
            self._weigh(parts)
            self.weighings += 1
        self.parts = parts
        self.means = np.concatenate([part.mean for part in parts])
        self._mean = self.gain.dot(self.means)
        if self._drifting:  # Old pivots are less well conditioned, which a refinement makes up for.
            self._mean += self.gain.dot(self.means - self.factors.lower.dot(self._mean))
        return Gaussian(self._rows, self._precision, self._mean[self.factors.dropped :])

    def fitted(self, kept: Floats | None = None) -> Floats:
        """Return the fitted values of the parts' rows, given those of the result's if `kept`."""
        mean, dropped = self._mean, self.factors.dropped
        if kept is not None:
            mean = np.concatenate([mean[:dropped] + self._pull.dot(kept - mean[dropped:]), kept])
        return np.asarray(self.factors.lower.dot(mean))

    def _eliminate(self, parts: Sequence[Gaussian], weights: Floats) -> None:
        stacked = np.zeros((len(weights), self._width))
        spans = []
        top = 0
        for part, columns in zip(parts, self._columns, strict=True):
            spans.append(slice(top, top + len(part.rows)))
            stacked[spans[-1], columns] = part.rows
            top += len(part.rows)
        factors = None
        if self._drifting and spans == self.spans and self.factors.dropped == self._drop:
            factors = refactor(stacked, self.factors)
        if not (factors and _suits(factors, weights, PIVOT_SLACK**2)):
            cancelled = LAST_DIGITS if self._drifting else CANCELLED
            factors = eliminate(stacked.copy(), weights, self._drop, cancelled)
        self.factors, self.spans = factors, spans
        self.conditional = bool(self._drop) and _faithful(factors, stacked)
        rows = self.factors.upper[self.factors.dropped :, self._drop :]
        if not np.array_equal(rows, self._rows):
            self._rows = rows.copy()

    def _weigh(self, parts: Sequence[Gaussian]) -> None:
        """Work out the precision LᵀPL of y = upper @ x, and the gain (LᵀPL)⁻¹ LᵀP for its mean.

        Scaled to a unit diagonal that is well conditioned, whatever the weights.
        """
        lower, dropped = self.factors.lower, self.factors.dropped
        weighted = np.empty_like(lower)
        for (_, precision, _), span in zip(parts, self.spans, strict=True):
            if precision.ndim == 1:
                weighted[span] = precision[:, None] * lower[span]
            else:
                weighted[span] = precision @ lower[span]
        joint = lower.T @ weighted
        scale = np.sqrt(joint.diagonal())[:, None]
        cholesky = cholesky_of(joint, scale)
        # whitener.T @ whitener is the covariance of y.
        self.whitener = np.linalg.inv(cholesky) / scale.T
        self.gain = (self.whitener.T @ self.whitener) @ weighted.T
        # The trailing block of a Cholesky factor is the factor of the Schur complement.
        root = cholesky[dropped:, dropped:] * scale[dropped:]
        self._precision = root @ root.T
        self._pull = (root @ self.whitener[dropped:, :dropped]).T  # of the kept part on the rest


def is_positive_definite(precision: Floats) -> bool:
    """Whether a precision is positive definite by a margin, so that no later step can fail."""
    diagonal = precision.diagonal()
    if not (diagonal > 0).all():
        return False
    scale = np.sqrt(diagonal)
    try:
        with np.errstate(all="ignore"):
            cholesky = cholesky_of(precision, scale[:, None])
    except Breakdown:
        return False
    return bool((cholesky.diagonal() > 1e-6).all())


def _diagonal(precision: Floats) -> Floats:
    return precision if precision.ndim == 1 else precision.diagonal()
