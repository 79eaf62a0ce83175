"""What a cluster believes of its own measurements, once every message is in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.inference.gaussian import Gaussian, Product, cholesky_of


class Belief:
    """The product of all of a cluster's parts, of which the first is its own measurements.

    Every estimate is read off as the fitted value of one of those, through its row of L. A flow
    is never a difference of two angles, nor its variance a difference of theirs: between two
    unobservable buses that would cancel sixty digits.
    """

    def __init__(self, columns: Sequence[Indices], width: int, drifting: bool) -> None:
        self._product = Product(columns, width, 0, drifting)
        self._precision: Floats | None = None
        self._variances: Floats | None = None

    def update(self, parts: Sequence[Gaussian]) -> None:
        self._joint = self._product(parts)
        _, precision, mean = self._joint
        if precision is not self._precision:
            self._precision, self._variances = precision, None
            self._own = self._product.factors.lower[: len(parts[0].rows)]
        self.fitted = self._own.dot(mean)

    def unknowns(self) -> Floats:
        """Good enough for the size of a change. An estimate is read off as a fitted value."""
        return np.asarray(np.linalg.lstsq(self._joint.rows, self._joint.mean, rcond=None)[0])

    def gain(self, rows: Indices) -> Floats:
        """The matrix that takes the parts' means to these fitted values."""
        return self._own[rows] @ self._product.gain

    @property
    def variances(self) -> Floats:
        """Of the fitted values."""
        if self._variances is None:
            self._variances = np.square(self._own @ self._product.whitener.T).sum(axis=1)
        return self._variances

    def residuals(self) -> Residuals:
        product = self._product
        lower, gain, own = product.factors.lower, product.gain, product.parts[0]
        # The second pass removes the rounding of the first, which would swamp the tiny residual
        # of a reading that is far more accurate than its neighbours.
        residuals = product.means - lower @ (gain @ product.means)
        residuals -= lower @ (gain @ residuals)

        # Redundancy is 1 - leverage. Where that cancels, use that the hat matrix is a projection:
        # leverage × (1 - leverage) is the sum of squares of the rest of its row.
        leverage = self.variances * own.precision
        redundancy = 1.0 - leverage
        dominant = np.flatnonzero(leverage > 0.5)
        hat = self._own[dominant] @ gain
        hat[np.arange(len(dominant)), dominant] = 0.0
        rest = sum(
            _variance(hat[:, span], part.precision)
            for part, span in zip(product.parts, product.spans, strict=True)
        )
        redundancy[dominant] = rest * own.precision[dominant] / leverage[dominant]
        return Residuals(residuals[: len(own.rows)], redundancy)


class Residuals(NamedTuple):
    values: Floats  # measured minus fitted
    redundancy: Floats  # the share of a measurement's variance that shows in its residual


def _variance(coefficients: Floats, precision: Floats) -> Floats:
    """The variance of each row of `coefficients` times a Gaussian of that precision."""
    if precision.ndim == 1:
        whitened = coefficients[:, precision > 0] / np.sqrt(precision[precision > 0])
    else:
        scale = np.sqrt(precision.diagonal())
        cholesky = cholesky_of(precision, scale[:, None])
        whitened = (coefficients / scale) @ np.linalg.inv(cholesky).T
    variances: Floats = np.square(whitened).sum(axis=1)
    return variances
