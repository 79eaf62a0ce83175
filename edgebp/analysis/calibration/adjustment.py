"""The least-squares estimate over all scans, in rounds.

Each round fits every scan's state, eliminates it, and adds up what is left into the normal
equations of the shared errors. It then takes a Gauss-Newton step in those, and learns from the
residuals how noisy each meter is, and which ratios move.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

from edgebp.analysis.calibration.model import Model
from edgebp.analysis.calibration.posterior import Posterior, certain
from edgebp.analysis.calibration.scans import Scans
from edgebp.analysis.calibration.snapshot import Fit, Snapshot
from edgebp.arrays import Floats
from edgebp.errors import EdgebpError
from edgebp.formats.readings import Progress
from edgebp.quality.tuning import THRESHOLD

EARLY_SCANS = 24  # rounds use about this many, until they settle
MOST_ROUNDS = 12  # on those, and a third as many on all
# Shares of the shared errors' effect that widen each row: at first, so that those errors do not
# pass for bad samples; and later, so that no row is exact enough for rounding to matter.
FIRST_SLACK, SLACK = 0.2, 1e-4
PRIOR_SAMPLES = 3.0  # a meter's noise is that of its kind, with the weight of this many samples
PRIOR_METERS = 2.0  # and a family's errors have their usual size, with that of this many meters
LEAST_NOISE = 0.05  # of the stated standard deviation
MEDIAN_SIZE = 0.6745  # of a normal variable, in standard deviations
BATCH_ROWS = 2000


class Adjustment:
    """The estimate of the `shared` errors, and of each row's `noise` as a share of the stated."""

    posterior: Posterior

    def __init__(self, model: Model, scans: Scans, progress: Progress | None) -> None:
        self.model, self.scans, self._progress = model, scans, progress
        count, held = len(scans.times), len(model.rows) - len(scans.meters)
        self._values = values = np.pad(
            np.where(scans.usable, scans.values, 0.0), ((0, 0), (0, held))
        )
        stds = np.where(scans.usable, scans.stds, np.inf)
        self._stds = np.c_[stds, np.full((count, held), 1e-7 * model.grid.base_mva)]
        changes = np.abs(np.diff(values, axis=0, prepend=values[1:2], append=values[-2:-1]))
        usual = np.median(changes, axis=0) / MEDIAN_SIZE + np.pad(scans.stated, (0, held)) + 1e-30
        oddness = np.minimum(changes[1:], changes[:-1]) / usual
        self.snapshots = [
            Snapshot(model, *each, count, model.start)
            for each in zip(scans.states, values, oddness, strict=True)
        ]
        self.shared, self._priors = np.zeros(len(model.stds)), np.ones(len(model.stds))
        self.noise, self.moving = np.ones(len(model.rows)), np.zeros(len(model.moves), dtype=bool)
        self._kinds = np.array([each.kind for each in model.rows])
        # By scan and row, from the latest round. A scan that is not sound has NaN or 0.
        self._errors, self._shares, self._widths = np.zeros((3, *values.shape))
        self._normalized, self._misses = np.zeros((2, *values.shape))
        self.bad, self.sound = np.zeros(values.shape, bool), np.zeros(count, bool)
        self.moves = np.zeros((count, 2, len(model.moves)))

        rows, order = model.cells[0], np.argsort(model.cells[0], kind="stable")
        by_row = np.split(order, np.flatnonzero(np.diff(rows[order])) + 1)
        self._pairs = np.hstack([np.reshape(np.meshgrid(each, each), (2, -1)) for each in by_row])

        every = list(range(count))
        early = np.linspace(0, count - 1, EARLY_SCANS).round().astype(int).tolist()
        first = early if count > 1.5 * EARLY_SCANS else every
        self._done, self._total = 0, 9 * len(first) + 3 * count * (first is early)
        self._slack = FIRST_SLACK
        self._refit(first)
        self._learn_moves()
        self._recentre()
        self.converged = any(
            self._round(first, 1 + 2 * (first is early)) for _ in range(MOST_ROUNDS)
        )
        if first is early:
            self._learn(every)
            self.converged = any(self._round(every) for _ in range(MOST_ROUNDS // 3))
        if not self.sound.any():
            raise EdgebpError(
                "no scan can be fitted to the grid: check the units and signs, "
                "and see what `edgebp estimate --model ac` says"
            )

    def _fits(self, chosen: list[int]) -> Iterator[Fit]:
        """Fit those scans, note their residuals, and yield the sound ones."""
        self._normalized[:] = self._misses[:] = np.nan
        self._errors[:] = self._shares[:] = self.moves[:] = 0
        self.bad[:] = self.sound[:] = False
        self._total = max(self._total, self._done + len(chosen))
        for at in chosen:
            stds = self._stds[at] * self.noise
            fit = self.snapshots[at].fit(stds, self.shared, self.moving, self._slack)
            self._done += 1
            if self._progress:
                self._progress(self._done, self._total)
            times_stated = 1 / (fit.weights + 1e-300) / self._stds[at]
            if fit.converged:
                self._normalized[at], self._widths[at] = fit.normalized, times_stated
                self._misses[at] = fit.misses
            if fit.sound:
                self._errors[at], self._shares[at] = fit.residuals * times_stated, fit.shares
                self.bad[at], self.sound[at], self.moves[at] = fit.bad, True, fit.moves
                yield fit

    def _refit(self, chosen: list[int]) -> None:
        for _ in self._fits(chosen):
            pass

    def _round(self, chosen: list[int], leeway: float = 1.0) -> bool:
        """Run a round, and return whether another would change nothing that matters."""
        model, last = self.model, self._slack == SLACK
        information, gradient = self._normal_equations(chosen)
        before = self.shared / model.stds
        gradient += information @ before
        self.posterior = found = Posterior(information, gradient, self._priors, model.unknowns)
        self.shared = model.physical(found.means * model.stds)

        # The evidence for each family's size, as MacKay has it. Faults are not of the family.
        learnt = 1 - found.variances / found.priors
        families = np.array([each.family for each in model.unknowns])
        for family in set(families.tolist()) - {""}:
            usual = (families == family) & ~found.freed
            squares = (found.means[usual] ** 2).sum() + PRIOR_METERS
            self._priors[families == family] = squares / (learnt[usual].sum() + PRIOR_METERS)
        noise, moving, self._slack = self.noise, self.moving, SLACK
        recentred = self._learn(chosen)
        # What a step leaves undone goes with its square, if the equations are not linear in it.
        undone = model.curvatures * (self.shared / model.stds - before) ** 2 / found.variances**0.5
        changes = np.abs(np.log(self.noise / noise)) * np.sqrt(2 * self.samples.clip(5, 20))
        steady = last and not recentred and (moving == self.moving).all()
        return bool(steady and max(undone.max(), changes.max() / 2.5) < leeway)

    def _learn(self, chosen: list[int]) -> bool:
        """Fit those scans anew, and learn from the residuals. Returns what `_recentre` does."""
        self._refit(chosen)
        self._learn_noise((1 - self.posterior.variances / self.posterior.priors).sum())
        self._learn_moves()
        return self._recentre()

    def _recentre(self) -> bool:
        """Bring back what most scans have set aside, which is a constant error that is yet to be
        found. Returns whether that has changed a shared error."""
        model, before = self.model, self.shared.copy()
        sizes, precisions = self.moves.transpose(1, 0, 2)
        total = precisions.sum(axis=0).clip(1e-30)
        means = (sizes * precisions).sum(axis=0) / total
        plain = (means**2 * total > THRESHOLD**2 * self.sound.sum() / 2) & ~self.moving
        for move in np.flatnonzero(plain).tolist():
            if not model.moves[move].changer:
                self.shared[model.index["ratio", model.moves[move].branch]] += means[move]

        with warnings.catch_warnings(action="ignore"):  # of rows that nothing checks
            typical = np.nanmedian(np.abs(self._normalized), axis=0) / MEDIAN_SIZE
            widths = np.nanmedian(self._widths + 0 * self._normalized, axis=0)
            noise = np.where(typical > THRESHOLD / 2, typical * widths, 0.0)
            for row in np.flatnonzero(typical > 2 * THRESHOLD).tolist():
                read = self._values[:, row]
                gain = np.nanmedian(read / (expected := read - self._misses[:, row]))
                left = np.nanmedian(np.abs(read - gain * expected) / self._stds[:, row])
                if (at := model.index.get(("gain", row))) and left < noise[row] / 4:
                    self.shared[at] = (1 + self.shared[at]) * gain - 1
                    noise[row] = 2 * left / MEDIAN_SIZE
        self.noise = np.maximum(self.noise, noise)
        return bool((before != self.shared).any())

    def _normal_equations(self, chosen: list[int]) -> tuple[Floats, Floats]:
        """Return the information and the gradient that remain when the states are eliminated."""
        (rows, columns), (first, second) = self.model.cells, self._pairs
        size = len(self.shared)
        information, gradient = np.zeros((size, size)), np.zeros(size)
        products, batch = np.zeros(len(first)), list[Floats]()
        order = np.argsort(columns, kind="stable")
        seen, starts = np.unique(columns[order], return_index=True)

        def subtract() -> None:
            stacked = np.hstack([np.zeros((size, 0)), *batch])
            information[:] -= stacked @ stacked.T
            batch.clear()

        for fit in self._fits(chosen):
            gradient += np.bincount(columns, fit.slopes * fit.residuals[rows], size)
            products += fit.slopes[first] * fit.slopes[second]
            batch.append(np.zeros((size, fit.basis.shape[1])))
            terms = fit.basis[rows[order]] * fit.slopes[order, None]
            batch[-1][seen] = np.add.reduceat(terms, starts)
            if sum(each.shape[1] for each in batch) > BATCH_ROWS:
                subtract()
        subtract()
        np.add.at(information, (columns[first], columns[second]), products)
        return information, gradient

    def _learn_noise(self, learnt: float) -> None:
        """Estimate each meter's noise. The shared errors have used up `learnt` of the samples."""
        shares, squares = self._shares.sum(axis=0), (self._errors**2).sum(axis=0)
        self.samples = shares * max(1 - learnt / max(shares.sum(), 1e-9), 0.1)
        self.freedom = (self._shares**2).sum(axis=0)  # of each one's estimate
        usual = np.ones(len(shares))
        for of_kind in (self._kinds == kind for kind in set(self._kinds.tolist())):
            if len(checked := np.flatnonzero(of_kind & (self.samples > 2))) > 2:
                own = squares[checked] / self.samples[checked]
                usual[of_kind] = np.median(own / (1 - 2 / 9 / self.samples[checked]) ** 3)
        variances = (squares + PRIOR_SAMPLES * usual) / (self.samples + PRIOR_SAMPLES)
        # That would take many rounds to undo too high a guess, where little checks the meter.
        speed = (self.samples + PRIOR_SAMPLES) / (self.freedom + PRIOR_SAMPLES)
        hastened = self.noise**2 * (variances / self.noise**2) ** speed.clip(1, 4)
        variances = np.minimum(variances, np.maximum(hastened, usual))
        self.noise = np.sqrt(variances).clip(LEAST_NOISE)
        self.noise[len(self.scans.meters) :] = 1.0

    def _learn_moves(self) -> None:
        """Find the ratios that differ from scan to scan by more than noise would have them."""
        sizes, precisions = self.moves[self.sound].transpose(1, 0, 2)
        means = (sizes * precisions).sum(axis=0) / precisions.sum(axis=0).clip(1e-30)
        chi_square, freedom = (
            (precisions * (sizes - means) ** 2).sum(axis=0),
            max(len(sizes) - 1, 1),
        )
        ratios = np.array([not each.changer for each in self.model.moves], dtype=bool)
        self.movement = in_sigmas(chi_square, freedom)
        self.moving = ratios & (self.movement > certain(len(ratios)))


def in_sigmas(chi_square: Floats, freedom: Floats | float) -> Floats:
    """Return the normal deviate that is as rare as a chi-square, after Wilson and Hilferty."""
    variance = 2 / 9 / freedom
    return np.asarray((np.cbrt(chi_square / freedom) - 1 + variance) / np.sqrt(variance))
