"""The minima of the sum of squares that a few ammeters leave, given what all else predicts.

The prediction is a Gaussian over the ammeters' phasors, each a pair of components in amperes.
An ammeter adds a circle to it, which the Gaussian may meet on two sides. Taking one ammeter after
another, each on both sides, gives every combination of directions with its sum of squares.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from edgebp.arrays import Flags, Floats, Indices
from edgebp.solver.gauss_newton.tuning import HOPELESS

_ANGLES = np.linspace(0, 2 * np.pi, 64, endpoint=False)


class Minima(NamedTuple):
    """Each array has a line for each minimum."""

    means: Floats
    covariances: Floats
    squares: Floats  # their sum
    worst: Floats  # the most that one ammeter has added to that

    @property
    def phasors(self) -> Floats:
        return np.asarray(self.means[:, ::2] + 1j * self.means[:, 1::2])

    def stds(self) -> Floats:
        """Return the standard deviation of each phasor, which lies along its circle."""
        variances = np.abs(self.covariances.diagonal(axis1=1, axis2=2))
        return np.asarray(np.sqrt(variances[:, ::2] + variances[:, 1::2]))

    def only(self, which: Flags | Indices) -> Minima:
        return Minima(*(array[which] for array in self))


def minima(mean: Floats, covariance: Floats, amperes: Floats, variances: Floats) -> Minima:
    """Return the minima for ammeters that read those `amperes`, the lowest first."""
    found = _predicted(mean, covariance)
    for at, (radius, variance) in enumerate(zip(amperes, variances, strict=True)):
        angles = _both_sides(found, at, radius, variance)
        found = found.only(np.arange(len(angles)).repeat(2))
        found = _held(found, at, radius, variance, angles.ravel())
        found = found.only(found.squares < found.squares.min() + HOPELESS)
    return found.only(found.squares.argsort(kind="stable"))


def squares_ahead(mean: Floats, covariance: Floats, amperes: Floats, variances: Floats) -> float:
    """Return the sum of squares with every phasor along its first component."""
    found = _predicted(mean, covariance)
    for at, (radius, variance) in enumerate(zip(amperes, variances, strict=True)):
        found = _held(found, at, radius, variance, np.zeros(1))
    return float(found.squares[0])


def _predicted(mean: Floats, covariance: Floats) -> Minima:
    return Minima(mean[None], covariance[None], np.zeros(1), np.zeros(1))


def _both_sides(found: Minima, at: int, radius: float, variance: float) -> Floats:
    """Return the two angles at which each minimum best meets an ammeter's circle. If there is only
    one, the other is its opposite."""
    own = slice(2 * at, 2 * at + 2)
    points, noise = _on_circle(_ANGLES, radius, variance, radius * _ANGLES[1] / 2)
    x, y = np.moveaxis(points - found.means[:, None, own], -1, 0)
    (xx, xy), (_, yy) = np.moveaxis(found.covariances[:, None, own, own] + noise, (2, 3), (0, 1))
    squares = (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)
    lowest = (squares < np.roll(squares, 1, 1)) & (squares <= np.roll(squares, -1, 1))
    angles = _ANGLES[np.where(lowest, squares, np.inf).argsort(axis=1)[:, :2]]
    single = lowest.sum(axis=1) < 2
    angles[single, 1] = angles[single, 0] + np.pi
    return np.asarray(angles)


def _held(found: Minima, at: int, radius: float, variance: float, angles: Floats) -> Minima:
    """Return the minima with one phasor held to its circle, loosely about an angle for each."""
    own = slice(2 * at, 2 * at + 2)
    points, noise = _on_circle(angles, radius, variance, radius / 2)
    gaps = (points - found.means[:, own])[..., None]
    weights = np.linalg.inv(found.covariances[:, own, own] + noise)
    gains = found.covariances[:, :, own] @ weights
    added = (gaps * (weights @ gaps)).sum(axis=(1, 2))
    return Minima(
        found.means + (gains @ gaps)[..., 0],
        found.covariances - gains @ found.covariances[:, own],
        found.squares + added,
        np.maximum(found.worst, added),
    )


def _on_circle(
    angles: Floats, radius: float, variance: float, slack: float
) -> tuple[Floats, Floats]:
    """Return points of a circle, with covariances that add some `slack` along it."""
    cos, sin = np.cos(angles), np.sin(angles)
    along = slack * np.c_[-sin, cos]
    return radius * np.c_[cos, sin], variance * np.eye(2) + along[:, None] * along[..., None]
