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
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

CANCELLED = 1e-10  # an entry this small beside the terms that made it is rounding noise
PIVOT_SLACK = 8.0  # how far a row's weight may outgrow its pivot's before pivots are chosen anew


class Gaussian(NamedTuple):
    """`rows @ x` has this mean and precision. The precision of independent rows is a vector.

    The arrays are never written to, so an unchanged part is recognised by its identity.
    """

    rows: Floats
    precision: Floats
    mean: Floats


class Factors(NamedTuple):
    """A = lower @ upper, of which the first `dropped` pivots lie in the columns to drop."""

    lower: Floats
    upper: Floats
    pivot_rows: list[int]
    dropped: int


def eliminate(matrix: Floats, weights: Floats, drop: int) -> Factors:
    """Gaussian elimination, first in the leading `drop` columns. Overwrites `matrix`.

    The pivot is the largest weighted entry, so a light row is never mixed into a heavier one. A
    row of weight 0 is eliminated like any other, but is never a pivot.
    """
    height, width = matrix.shape
    lower, upper = np.zeros((height, width)), np.zeros((width, width))
    magnitude = np.abs(matrix)  # of the largest term that has gone into each entry
    weights = weights[:, None]
    pivot_rows: list[int] = []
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
            signal = np.abs(block) > CANCELLED * terms
            block *= signal
            matrix[touched], magnitude[touched] = block, terms * signal
            score[touched] = np.abs(block[:, start:stop]) * weights.take(touched, 0)

    rank = len(pivot_rows)
    # Powers of two bring each row to about 1 without rounding anything.
    scale = np.ldexp(1.0, np.frexp(np.abs(upper[:rank]).max(axis=1, initial=0.0))[1])
    return Factors(lower[:, :rank] * scale, upper[:rank] / scale[:, None], pivot_rows, dropped)


class Product:
    """The product of some Gaussians, with some of their angles integrated out.

    `columns` places each part's angles among `width`; the first `drop` of those are integrated out.
    """

    def __init__(self, columns: Sequence[Indices], width: int, drop: int) -> None:
        self._columns, self._width, self._drop = columns, width, drop
        self.parts: Sequence[Gaussian] = ()
        self._rows = np.zeros((0, width - drop))

    def __call__(self, parts: Sequence[Gaussian]) -> Gaussian:
        same_rows = same_precision = bool(self.parts)
        for new, old in zip(parts, self.parts, strict=False):
            same_rows = same_rows and new.rows is old.rows
            same_precision = same_precision and new.precision is old.precision
        if not (same_rows and same_precision):
            self.parts = ()  # should a step fail, nothing half done is reused
            weights = np.sqrt(np.concatenate([_diagonal(part.precision) for part in parts]))
            if not (same_rows and self._pivots_suit(weights)):
                self._eliminate(parts, weights)
            self._weigh(parts)
        self.parts = parts
        self.means = np.concatenate([part.mean for part in parts])
        return Gaussian(self._rows, self._precision, self.gain.dot(self.means))

    def _pivots_suit(self, weights: Floats) -> bool:
        weighted = np.abs(self.factors.lower) * weights[:, None]
        pivots = weighted[self.factors.pivot_rows].diagonal()
        return bool((weighted <= PIVOT_SLACK * pivots).all())

    def _eliminate(self, parts: Sequence[Gaussian], weights: Floats) -> None:
        stacked = np.zeros((len(weights), self._width))
        self.spans = []
        top = 0
        for part, columns in zip(parts, self._columns, strict=True):
            self.spans.append(slice(top, top + len(part.rows)))
            stacked[self.spans[-1], columns] = part.rows
            top += len(part.rows)
        self.factors = eliminate(stacked, weights, self._drop)
        rows = self.factors.upper[self.factors.dropped :, self._drop :]
        if not np.array_equal(rows, self._rows):
            self._rows = rows.copy()

    def _weigh(self, parts: Sequence[Gaussian]) -> None:
        """Over y = upper @ x the precision is LᵀPL, and the mean is (LᵀPL)⁻¹ LᵀP times the parts'
        means. Scaled to a unit diagonal it is well conditioned, whatever the weights."""
        lower, _, _, dropped = self.factors
        weighted = np.empty_like(lower)
        for (_, precision, _), span in zip(parts, self.spans, strict=True):
            if precision.ndim == 1:
                weighted[span] = precision[:, None] * lower[span]
            else:
                weighted[span] = precision @ lower[span]
        joint = lower.T @ weighted
        scale = np.sqrt(joint.diagonal())[:, None]
        cholesky = np.linalg.cholesky(joint / scale / scale.T)
        # whitener.T @ whitener is the covariance of y.
        self.whitener = np.linalg.inv(cholesky) / scale.T
        self.gain = (self.whitener.T[dropped:] @ self.whitener) @ weighted.T
        # The trailing block of a Cholesky factor is the factor of the Schur complement.
        root = cholesky[dropped:, dropped:] * scale[dropped:]
        self._precision = root @ root.T


def is_positive_definite(precision: Floats) -> bool:
    """With a margin, so that no later step can fail on it."""
    diagonal = precision.diagonal()
    if not (diagonal > 0).all():
        return False
    scale = np.sqrt(diagonal)
    try:
        with np.errstate(all="ignore"):
            cholesky = np.linalg.cholesky(precision / scale / scale[:, None])
    except np.linalg.LinAlgError:
        return False
    return bool((cholesky.diagonal() > 1e-6).all())


def _diagonal(precision: Floats) -> Floats:
    return precision if precision.ndim == 1 else precision.diagonal()
