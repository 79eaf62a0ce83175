"""The Gauss-Newton step of each of an area's clusters, and how much of it to take."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from edgebp.arrays import Flags, Floats, Indices
from edgebp.inference.area import Area
from edgebp.inference.linearisation import Linearisation

LOWEST_VOLTAGE_PU = 0.01  # a dead bus is linearised here, since at 0 its angle means nothing
SHARES = 0.05, 1.0  # the least and the most of a step that is taken
UPSET = 10.0
CREEPING, MOST_LEAPT, LONGEST_LEAP = 0.7, 50, 1e-3

_RADIANS = math.radians(1)


class Stride(NamedTuple):
    move: Floats  # from where each cluster has linearised to what it believes
    step: Floats  # the changes that this makes to voltages, and to angles across branches
    lengths: Floats  # each cluster's largest
    longest: float


class Strides:
    _owners: Indices  # the cluster of each entry of a step

    def __init__(self, area: Area) -> None:
        self._area = area
        self._linear: Linearisation | None = None
        self._next: tuple[object, object, Stride] | None = None  # with what it was found from
        self._last: tuple[Stride, Floats] | None = None  # with the shares taken, or NaN for none

    def forget(self) -> None:
        self._last = None

    def next(self) -> Stride:
        linear = self._area.linearisation()
        if linear is not self._linear:
            self._follow(linear)
        fitted = linear.layer.fitted()
        if not (self._next and self._next[0] is fitted and self._next[1] is linear.point):
            believed = self._area.believed()
            np.maximum(believed[1::2], LOWEST_VOLTAGE_PU, out=believed[1::2])
            step = self.step(move := believed - linear.point)
            if linear.ammeters:
                more = (
                    c.step(move[b.columns], linear.point[b.columns]) for b, c in linear.ammeters
                )
                step = np.concatenate([step, *more])
            np.maximum.at(lengths := np.zeros(len(linear.blocks)), self._owners, np.abs(step))
            self._next = fitted, linear.point, Stride(move, step, lengths, float(lengths.max()))
        return self._next[2]

    def step(self, move: Floats) -> Floats:
        """Turning all angles together is no step."""
        return np.concatenate([_RADIANS * (move[self._near] - move[self._far]), move[1::2]])

    def take(self, stride: Stride, moving: Flags, longest: float) -> Floats:
        """The move to make. Only the clusters that are `moving` have a part in it."""
        shares = np.minimum(self._shares(stride), longest / np.maximum(stride.lengths, 1e-300))
        self._last = stride, np.where(moving, shares, math.nan)
        return np.asarray(stride.move * (shares * moving)[self._column_owners])

    def _shares(self, stride: Stride) -> Floats:
        """Aitken's relaxation, which stills the swinging that few and noisy readings cause."""
        if self._last is None:
            return np.ones(len(stride.lengths))
        last, taken = self._last
        change = stride.step - last.step
        gains = -np.bincount(self._owners, last.step * change)
        sizes = np.bincount(self._owners, change * change)
        shares = np.divide(taken * gains, sizes, np.full(len(gains), math.inf), where=gains > 0)
        shares = np.maximum(np.maximum(shares, SHARES[0]), taken / 2)
        # A step that is far longer than the last is news from elsewhere, and no swing.
        upset = stride.lengths > UPSET * last.lengths
        shares = np.minimum(np.where(upset, 2 * taken, np.minimum(shares, 1.25 * taken)), SHARES[1])
        shares[~(taken <= 1)] = 1.0
        for at in self._with_ammeters:
            own = self._owners == at
            if taken[at] == 1 and (leap := _leap(last.step[own], stride.step[own])) > 1:
                shares[at] = leap
        return shares

    def _follow(self, linear: Linearisation) -> None:
        blocks, width = list(linear.blocks.values()), len(linear.point)
        self._column_owners = np.repeat(np.arange(len(blocks)), [len(b.part.start) for b in blocks])
        self._near, self._far = linear.table.places[:, 1:].T.copy()
        self._with_ammeters = [at for at, block in enumerate(blocks) if block.part.currents]
        zeros = np.zeros(width)
        more = [len(currents.step(zeros, zeros + 1)) for _, currents in linear.ammeters]
        owners = np.concatenate(
            [
                self._column_owners[self._near],
                self._column_owners[1::2],
                np.repeat(np.array(self._with_ammeters, dtype=np.intp), more),
            ]
        )
        if not (self._linear and np.array_equal(owners, self._owners)):
            self._last = None
        self._linear, self._owners, self._next = linear, owners, None


def _leap(last: Floats, step: Floats) -> float:
    """Steps creep along the circle of an ammeter that reads more than the other meters predict.
    This is how many times the present one all those to come should add up to."""
    before, now = float(np.linalg.norm(last)), float(np.linalg.norm(step))
    if now <= CREEPING * before or last @ step < 0.999 * before * now:
        return 1.0
    return min(1 / max(1 - now / before, 1 / MOST_LEAPT), LONGEST_LEAP / float(np.abs(step).max()))
