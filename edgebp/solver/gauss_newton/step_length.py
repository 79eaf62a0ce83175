"""The Gauss-Newton step of each of an area's clusters, and how much of it to take."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.solver.area import Area
from edgebp.solver.gauss_newton import tuning
from edgebp.solver.rows import Rows

_RADIANS = math.radians(1)


class Step(NamedTuple):
    move: Floats  # from where each cluster has linearised to what it believes
    changes: Floats  # that this makes to voltages, and to angles across branches
    lengths: Floats  # each cluster's largest
    longest: float


class StepLength:
    """Finds an area's next step, and takes as much of it as the last steps advise."""

    _next: Step
    _dead: Indices  # the columns of the voltages that it leads to 0

    def __init__(self, area: Area) -> None:
        self._area, self._layout = area, area.tree.layout
        self.voltages = self._layout.of_kind("voltage")
        self._errors, indices = self._layout.errors_among(self._layout.codes)
        self._sizes = area.prior.errors.sizes(indices) if area.prior.errors else np.zeros(0)
        self._clusters: Indices = np.zeros(0, dtype=np.intp)  # of each of a step's changes
        self._rows_version, self._version = -1, (-1, -1)
        self._last: tuple[Step, Floats] | None = None  # with the shares taken, or NaN for none

    def forget(self) -> None:
        self._last = None

    def next(self) -> Step:
        if (version := self._area.version()) != self._version:
            linear = self._area.linearisation()
            if linear.rows.version != self._rows_version:
                self._follow(linear.rows)
            believed = linear.believed()
            self._dead = dead = self.voltages[believed[self.voltages] < tuning.DEAD]
            if len(dead):  # Their angles mean nothing, and wait where the search would start.
                believed[dead], believed[dead - 1] = 0.0, self._layout.start[dead - 1]
            changes = self.changes(move := believed - linear.point)
            if currents := linear.rows.currents:
                changes = np.concatenate([changes, currents.changes(move, linear.point)])
            lengths = np.zeros(len(self._layout.widths))
            np.maximum.at(lengths, self._clusters, np.abs(changes))
            self._next, self._version = Step(move, changes, lengths, float(lengths.max())), version
        return self._next

    def changes(self, move: Floats) -> Floats:
        """Return what a move does to the angles across branches, the voltages and the figures."""
        across = _RADIANS * (move.take(self._near) - move.take(self._far))
        return np.concatenate([across, move[self.voltages], self._sizes * move[self._errors]])

    def take(self, step: Step, point: Floats) -> Floats:
        """Return the next point. A cluster that has all but arrived stays where it is."""
        moving = step.lengths > tuning.TOLERANCE / 10
        shares = np.minimum(
            self._shares(step), tuning.LONGEST_STEP / np.maximum(step.lengths, 1e-300)
        )
        self._last = step, np.where(moving, shares, math.nan)
        point = np.asarray(point + step.move * (shares * moving)[self._layout.scopes])
        if len(low := self.voltages[point[self.voltages] < tuning.DEAD]):
            point[low] = np.where(np.isin(low, self._dead), 0.0, tuning.DEAD)
        return point

    def _shares(self, step: Step) -> Floats:
        """Return each cluster's share by Aitken's relaxation, which stills the swinging that few
        and noisy readings cause."""
        if self._last is None:
            return np.ones(len(step.lengths))
        last, taken = self._last
        difference = step.changes - last.changes
        gains = -np.bincount(self._clusters, last.changes * difference)
        sizes = np.bincount(self._clusters, difference * difference)
        if len(self._errors):  # Figures multiply the drops, so clusters that part ways mislead.
            gains, sizes = (np.full(len(each), each.sum()) for each in (gains, sizes))
        shares = np.divide(taken * gains, sizes, np.full(len(gains), math.inf), where=gains > 0)
        shares = np.maximum(np.maximum(shares, tuning.LEAST_SHARE), taken / 2)
        upset = step.lengths > tuning.UPSET * last.lengths
        shares = np.minimum(np.where(upset, 2 * taken, np.minimum(shares, 1.25 * taken)), 1.0)
        shares[~(taken <= 1)] = 1.0
        for at in self._with_currents:
            own = self._clusters == at
            if (
                taken[at] == 1
                and (times := _extrapolated(last.changes[own], step.changes[own])) > 1
            ):
                shares[at] = times
        return shares

    def _follow(self, rows: Rows) -> None:
        self._near, self._far = rows.equations.table.places[:, 1:].T.copy()
        self._with_currents = set(rows.clusters[list(rows.equations.currents)].tolist())
        short = rows.clusters[rows.currents.across_short_branches if rows.currents else []]
        columns = np.concatenate([self._near, self.voltages, self._errors])
        clusters = np.concatenate([self._layout.scopes[columns], short.repeat(2)])
        if not np.array_equal(clusters, self._clusters):
            self._last = None
        self._rows_version, self._clusters = rows.version, clusters


def _extrapolated(last: Floats, step: Floats) -> float:
    """Return how many times the present step all those to come should add up to.

    Steps creep along the circle of an ammeter that reads more than the other meters predict.
    """
    before, now = float(np.linalg.norm(last)), float(np.linalg.norm(step))
    if now <= tuning.CREEPING * before or last @ step < 0.999 * before * now:
        return 1.0
    times = 1 / max(1 - now / before, 1 / tuning.MOST_EXTRAPOLATED)
    return min(times, tuning.LONGEST_EXTRAPOLATION / float(np.abs(step).max()))
