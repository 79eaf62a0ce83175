"""One scan's state, fitted with the shared errors held, and without what is wrong only then.

Rows are divided by their standard deviations. An orthonormal *basis* spans all that the scan's own
unknowns can explain, so what is outside it is evidence of the shared errors. To leave out a bad
sample, or to let a tap move, is to add one more column to that basis.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from edgebp.analysis.calibration.model import Model
from edgebp.analysis.calibration.posterior import inverted
from edgebp.arrays import Flags, Floats
from edgebp.grid.state import GridState
from edgebp.quality.tuning import THRESHOLD

MOST_STEPS = 20
LONGEST_STEP = 20.0, 0.1  # in degrees and in p.u.
HELD_DEG = 1e-5  # the standard deviation of a reference angle
CRITICAL = 1e-6  # nothing checks a row that has less than this share outside the basis
MOVE = 0.1  # the standard deviation of the change in a ratio that moves
MOST_BAD = 0.15  # of a scan's redundancy. With that many bad samples and 4 more, it is not used
NOT_LINEAR = 0.05  # the share of a step by which its outcome may be off
SWITCHED = 0.7  # of the conflict at a branch, which switching it must remove


@dataclass
class Snapshot:
    """One scan, and its latest solution. `stds` is infinite where there is no usable value."""

    model: Model
    reported: GridState
    values: Floats
    oddness: Floats  # of each value, among its meter's others
    scans: int  # how many there are in all
    point: Floats
    switched: frozenset[int] = frozenset()  # the branches that are not as reported

    def fit(self, stds: Floats, shared: Floats, moving: Flags, slack: float) -> Fit:
        """Return the fit, with any branch switched that plainly is not as reported.

        The ratios that are `moving` are free. Each row's standard deviation is widened by `slack`
        times what the shared errors could add to it.
        """

        def solved(switched: frozenset[int], point: Floats) -> Fit:
            state = self.reported
            for index in switched:
                was = state.branches[index]
                now = replace(was, in_service=not was.in_service, energised_from=None)
                state = state.supposing(index, now)
            for _ in range(MOST_STEPS):
                fit = Fit(self, state, point, stds, shared, moving, slack)
                if fit.converged:
                    break
                point = fit.point
            return fit

        fit = solved(self.switched, self.point)
        while fit.conflict:
            branch, size = fit.conflict
            other = solved(self.switched ^ {branch}, fit.point)
            gain, fewer = fit.cost - other.cost, fit.bad.sum() - other.bad.sum()
            if not (
                other.converged and gain > THRESHOLD**2 and (fewer > 1 or gain > SWITCHED * size)
            ):
                break
            fit, self.switched = other, self.switched ^ {branch}
        self.point = fit.point if fit.converged else self.model.start
        return fit


class Fit:
    """One Gauss-Newton step of a scan, which ends at `point`. Arrays by row are of its meters."""

    def __init__(
        self,
        scan: Snapshot,
        state: GridState,
        point: Floats,
        stds: Floats,
        shared: Floats,
        moving: Flags,
        slack: float,
    ) -> None:
        model, width, height = scan.model, scan.model.width, len(stds)
        tangent = model.tangent(state, point, shared)
        spread = np.sqrt(np.bincount(model.cells[0], tangent.by_shared**2, height))
        self.weights = weights = 1 / np.hypot(stds, slack * spread)
        self.slopes = tangent.by_shared * weights[model.cells[0]]
        errors = scan.values - tangent.values + tangent.by_point[:, width:] @ point[width:]
        errors[model.wraps] = (errors[model.wraps] + 180) % 360 - 180

        # Below the meters' rows, each of the scan's own unknowns has a pseudo-measurement. All
        # scans' together must weigh less than those of one estimate.
        moves = np.array([each.std if each.changer else MOVE for each in model.moves])
        pseudo = np.r_[model.start_stds * 2 * math.sqrt(scan.scans), moves]
        pseudo[[2 * at for at, bus in enumerate(model.grid.position) if state.holds(bus)]] = (
            HELD_DEG
        )
        matrix = np.vstack([tangent.by_point * weights[:, None], np.diag(1 / pseudo)])
        given = np.r_[errors * weights, (model.start - point)[:width] / pseudo[:width], 0 * moves]
        self._basis, inverse = _factors(matrix[:, :width])
        self._residuals = given - self._basis @ (self._basis.T @ given)
        self._shares = 1 - np.einsum("ij,ij->i", self._basis, self._basis)
        self._columns = matrix[:, width:]  # of the moves
        self._outside = self._columns - self._basis @ (self._basis.T @ self._columns)
        self._added: list[Floats] = []
        self._order: list[int] = []  # of what is added: a row, or ~ the index of a move
        self._misfits = given - self._columns @ point[width:]
        self._screen(model, state, moving, scan.oddness)

        sizes, added = np.zeros(len(moves)), np.reshape(self._added, (-1, len(given))).T
        freed = np.zeros(0)
        if self._order:
            extra = self._basis[:, width:]
            freed = np.linalg.solve(extra.T @ added, extra.T @ given)
        self.misses = np.full(height, np.nan)  # how far each bad sample is from what it should be
        for at, size in zip(self._order, freed.tolist(), strict=True):
            if at < 0:
                sizes[~at] = size
            else:
                self.misses[at] = size / weights[at]
        change = self._basis[:, :width].T @ (given - added @ freed)
        step = inverse @ change
        length = (np.abs(step).reshape(-1, 2) / LONGEST_STEP).max()
        self.point = np.r_[point[:width] + step / max(length, 1.0), sizes]
        largest = np.abs(matrix @ np.r_[step, sizes - point[width:]])[~self._left_out].max()
        self.converged = bool(largest < 0.1 or (largest < 6 and length < 0.03))

        self.basis, self.residuals = self._basis[:height], self._residuals[:height]
        self.bad = self._left_out[:height]
        self.shares = np.where((weights > 0) & ~self.bad, self._shares[:height].clip(0), 0.0)
        self.cost = float(self._residuals @ self._residuals + THRESHOLD**2 * len(self._order))
        self.sound = self.converged and self.bad.sum() < self._most_bad
        # How far each ratio has moved by this scan's readings alone, and the precision of that.
        kept = self._shares[len(given) - len(moves) :].clip(1e-12, 1 - 1e-12)
        free = np.isin(~np.arange(len(moves)), self._order)
        seen = ((self._outside**2).sum(axis=0) - moves**-2.0).clip(1e-12)
        self.moves = np.where(
            free,
            [sizes / kept, kept / (1 - kept) / moves**2],
            [self._residuals @ self._outside / seen, seen],
        )

    def _screen(self, model: Model, state: GridState, moving: Flags, oddness: Floats) -> None:
        """Free the taps that may move, and then whatever best explains each conflict."""
        for at, move in enumerate(model.moves):
            if moving[at] or (move.changer and move.changer.bus not in state[move.branch].taps):
                self._add(~at, self._columns[:, at])
        ratios = np.array([not move.changer for move in model.moves], dtype=bool)
        height, counts = len(self.weights), self.weights > 0
        self._most_bad = 4 + MOST_BAD * self._shares[:height][counts].sum()
        self._left_out = np.zeros(len(self._shares), dtype=bool)
        self.normalized = np.full(height, np.nan)  # a bad sample's is from before it was left out
        self.conflict: tuple[int, float] | None = None  # a branch, and how much it would explain
        while True:
            checked = np.flatnonzero(counts & (self._shares[:height] > CRITICAL))
            self.normalized[checked] = self._residuals[checked] / np.sqrt(self._shares[checked])
            if not len(checked) or self._left_out.sum() >= self._most_bad:
                return
            squares = self.normalized[checked] ** 2
            # A long step leaves residuals of its own, since the equations are not linear.
            step = np.abs(self._misfits - self._residuals)[~self._left_out].max()
            if (worst := squares.max()) < max(THRESHOLD, NOT_LINEAR * step) ** 2:
                return
            # Of the samples that would explain it about as well, blame the one that is unusual.
            alike = (squares > 0.9 * worst) & (oddness[checked] > THRESHOLD)
            row = int(checked[np.where(alike, oddness[checked] + worst, squares).argmax()])
            self.conflict = self.conflict or self._branch_at(model, row, worst)
            sizes = (self._outside**2).sum(axis=0)
            explained = ratios * (self._residuals @ self._outside) ** 2 / sizes.clip(CRITICAL)
            if explained.max(initial=0) > worst + THRESHOLD:
                at = int(explained.argmax())
                self._add(~at, self._columns[:, at])
            else:
                self._left_out[row] = True
                self._add(row, 1.0 * (np.arange(len(self._shares)) == row))

    def _branch_at(self, model: Model, row: int, worst: float) -> tuple[int, float] | None:
        """Return the branch near a row whose P and Q would explain much more than the row does."""
        _, bus, own = model.rows[row]
        found = [(worst + THRESHOLD**2, -1)]
        for index in model.grid.incident[bus] if own < 0 else [own]:
            columns = np.zeros((len(self._shares), 2))
            columns[: len(self.weights)] = model.through(index) * self.weights[:, None]
            outside = columns - self._basis @ (self._basis.T @ columns)
            ridge = np.diag(CRITICAL * (columns**2).sum(axis=0) + 1e-30)
            along = self._residuals @ outside
            found.append((along @ np.linalg.solve(outside.T @ outside + ridge, along), index))
        size, index = max(found)
        return None if index < 0 else (index, size)

    def _add(self, key: int, column: Floats) -> None:
        unit = column
        for _ in range(2):  # Once leaves too much rounding, if it is nearly inside.
            unit = unit - self._basis @ (self._basis.T @ unit)
        unit = unit / np.linalg.norm(unit)
        self._basis = np.c_[self._basis, unit]
        self._residuals = self._residuals - unit * (unit @ self._residuals)
        self._outside = self._outside - np.outer(unit, unit @ self._outside)
        self._shares = self._shares - unit**2
        self._added.append(column)
        self._order.append(key)


def _factors(matrix: Floats) -> tuple[Floats, Floats]:
    """Return Q and the inverse of R. Cholesky's way takes a third of the time of Householder's,
    but loses too many digits if a column nearly depends on the others, as across a switch."""
    with contextlib.suppress(np.linalg.LinAlgError):
        inverse = inverted(np.linalg.cholesky(gram := matrix.T @ matrix)).T
        if (gram.diagonal() * (inverse**2).sum(axis=1)).max() < 1e6:
            return matrix @ inverse, inverse
    basis, triangle = np.linalg.qr(matrix)
    return basis, np.linalg.inv(triangle)
