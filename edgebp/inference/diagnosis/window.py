"""The least-squares problem of the readings at some buses alone, solved under a supposition.

A diagnosis tries dozens of suppositions, each of which changes the equations, and needs to know
how every residual would answer. For a few dozen buses one dense QR factorisation gives that
sooner than messages do. It serves only to compare causes: no estimate comes from here.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edgebp.arrays import Floats
from edgebp.grid.state import GridState
from edgebp.inference.diagnosis.evidence import Evidence, Testimony
from edgebp.measurement.equations import AcEquations, DcEquations
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.reading import Quantity

# No std counts as less than this share of the usual one, so that every residual can be resolved.
FINEST = 1e-6
LEAST_REDUNDANCY = 1e-20
LOOSE_DEG, LOOSE_PU, UNMETERED_PU = 300.0, 1.0, 0.1  # what holds unknowns that no reading does
MOST_STEPS, ENOUGH = 8, 0.3  # the second is the fall in chi-square that a step still promises
LONGEST_DEG, LONGEST_PU = 30.0, 0.3
SANE_PU = -0.1, 2.0


@dataclass(eq=False)
class Fit:
    """Residuals and factors are in standard deviations, and are 0 for a dropped row."""

    state: GridState
    dropped: frozenset[int]
    point: Floats  # where it is linearised
    residuals: Floats
    errors: Floats  # each reading less its fitted value, in its own unit, dropped or not
    slopes: Floats  # the Jacobian, in the same units
    basis: Floats  # the factors of the Jacobian
    triangle: Floats

    @property
    def chi_square(self) -> float:
        return float(self.residuals @ self.residuals)

    def unexplained(self, columns: Floats) -> Floats:
        """What no change of the state can take up of these errors in the readings."""
        return _outside(self.basis, columns)

    def lone_errors(self, rows: Sequence[int]) -> Floats:
        """What remains of an error of one standard deviation in each of those readings."""
        columns = np.zeros((len(self.basis), len(rows)))
        columns[rows, np.arange(len(rows))] = 1.0
        return self.unexplained(columns)

    @cached_property
    def redundancy(self) -> Floats:
        redundancy = 1.0 - np.square(self.basis).sum(axis=1)
        cancelled = np.flatnonzero(redundancy < 1e-8).tolist()
        redundancy[cancelled] = np.square(self.lone_errors(cancelled)).sum(axis=0)
        redundancy[list(self.dropped)] = 0.0
        return np.asarray(redundancy)

    @cached_property
    def worst(self) -> float:
        """The largest normalized residual."""
        testable = self.redundancy > LEAST_REDUNDANCY
        return float(
            np.sqrt((self.residuals[testable] ** 2 / self.redundancy[testable]).max(initial=0))
        )

    def variance(self, row: int) -> float:
        """Of that row's fitted value."""
        return float(np.square(np.linalg.solve(self.triangle.T, self.slopes[row])).sum())


class Window:
    """Its rows are the readings, then the injections that are held at zero, then the unknowns."""

    def __init__(self, evidence: Evidence, buses: Sequence[int]) -> None:
        prior, grid, model = evidence.prior, evidence.prior.grid, evidence.prior.model
        self.grid, self.model, self.buses, self._evidence = grid, model, buses, evidence
        self._scope = sorted({far for bus in buses for far in grid.neighbours[bus]}.union(buses))
        self.readings = [each for bus in buses for each in evidence.readings.get(bus, ())]
        self.testable = self.readings + [
            Testimony(Quantity(kind, bus), "", 0.0, 0.0)
            for bus in filter(prior.injects_nothing, buses)
            for kind in model.injections
        ]
        unknowns = [Quantity(kind, bus) for bus in self._scope for kind in model.state]
        self._start = np.array(prior.state(self._scope))
        self.quantities = [each.quantity for each in self.testable] + unknowns
        self._values = np.r_[[each.value for each in self.testable], self._start]
        self.stds = np.r_[self._floored_stds(), self._loose_stds(unknowns)]
        self._wraps = [row for row, q in enumerate(self.quantities) if KINDS[q.kind].wraps]
        self._held = np.r_[[not each.variance for each in self.testable], [False] * len(unknowns)]
        self._equations: tuple[GridState, DcEquations | AcEquations] | None = None  # the last
        self._at_branch: dict[int, list[int]] = {}
        for row, (kind, bus, index) in enumerate(self.quantities[: len(self.testable)]):
            for each in grid.incident[bus] if kind in model.injections else [index] * (index >= 0):
                self._at_branch.setdefault(each, []).append(row)

    def _floored_stds(self) -> Floats:
        stds = np.sqrt([each.variance for each in self.testable])
        usual = float(np.median(stds[stds > 0])) if stds.any() else 1.0
        rounding = 1e-11 * max((abs(each.value) for each in self.testable), default=0.0)
        return np.maximum(stds, max(FINEST * min(usual, 1.0), rounding))

    def _loose_stds(self, unknowns: Sequence[Quantity]) -> list[float]:
        state = self._evidence.state
        metered = {each.quantity for each in self.readings}
        return [
            (LOOSE_PU if each in metered else UNMETERED_PU)
            if each.kind == "voltage"
            else (FINEST if state.holds(each.bus) and each.bus in self.buses else LOOSE_DEG)
            for each in unknowns
        ]

    @property
    def branches(self) -> list[int]:
        """Those that enter any reading's equation."""
        return list(self._at_branch)

    def rows_of_branch(self, index: int) -> list[int]:
        return self._at_branch.get(index, [])

    def rows_of_buses(self, buses: Collection[int]) -> list[int]:
        return [row for row, each in enumerate(self.readings) if each.quantity.bus in buses]

    def part(self, buses: Sequence[int], rows: Sequence[int]) -> Window:
        """Of those readings alone, which are at those buses."""
        prior, state, _ = self._evidence
        return Window(Evidence.of(prior, state, (self.readings[row] for row in rows)), buses)

    def shift(self, fit: Fit, state: GridState, rows: Sequence[int]) -> Floats:
        """How those rows' values would change with that state, in standard deviations."""
        quantities, column = [self.quantities[row] for row in rows], np.zeros(len(self.stds))
        for each, sign in (state, 1), (fit.state, -1):
            equations = self.model.equations(each, self._scope, quantities)
            column[rows] += sign * _evaluated(equations, fit.point)[0]
        column[[*fit.dropped, *self._wraps]] = 0.0
        return np.asarray(column / self.stds)

    def fit(self, state: GridState, dropped: frozenset[int], near: Floats | None = None) -> Fit:
        """In AC the search starts `near` that point, or from the history."""
        point = self._start if near is None else near
        if not self.model.linear:
            point = self._minimum(state, self._weights(dropped), point)
        return self.linearised(state, dropped, point)

    def linearised(self, state: GridState, dropped: frozenset[int], point: Floats) -> Fit:
        weights, (errors, slopes) = self._weights(dropped), self._errors(state, point)
        basis, triangle = np.linalg.qr(slopes * weights[:, None])
        move = np.linalg.solve(triangle, basis.T @ (errors * weights))
        residuals = _outside(basis, errors * weights)
        return Fit(
            state, dropped, point, residuals, errors - slopes @ move, slopes, basis, triangle
        )

    def _weights(self, dropped: frozenset[int]) -> Floats:
        weights: Floats = 1 / self.stds
        weights[list(dropped)] = 0.0
        return weights

    def _minimum(self, state: GridState, weights: Floats, start: Floats) -> Floats:
        """Gauss-Newton, to a point from which one linear step does the rest. A gross error may
        lead it to absurd voltages, and then the start shows better what is to blame."""
        point, size = start, len(start)
        errors, slopes = self._errors(state, point)
        for _ in range(MOST_STEPS):
            triangle = np.asarray(np.linalg.qr(np.c_[slopes, errors] * weights[:, None], mode="r"))
            before = float(np.square(errors * weights).sum())
            if np.square(triangle[:size, size]).sum() < ENOUGH + 1e-3 * before:
                break
            move = np.linalg.solve(triangle[:size, :size], triangle[:size, size])
            move /= max(np.ptp(move[::2]) / LONGEST_DEG, np.abs(move[1::2]).max() / LONGEST_PU, 1)
            # A held row's curvature makes any step look bad, and the next step mends that.
            judged = np.where(self._held, 0.0, weights)
            for share in (1.0, 0.3, 0.1):
                tried, slopes = self._errors(state, point + share * move)
                if np.square(tried * judged).sum() < before:
                    break
            point, errors = point + share * move, tried
            if point[1::2].min() < SANE_PU[0] or point[1::2].max() > SANE_PU[1]:
                return start
        return point

    def _errors(self, state: GridState, point: Floats) -> tuple[Floats, Floats]:
        if not (self._equations and self._equations[0] is state):
            self._equations = state, self.model.equations(state, self._scope, self.quantities)
        values, slopes = _evaluated(self._equations[1], point)
        errors = self._values - values
        for row in self._wraps:  # an angle says nothing of a current that does not flow
            errors[row] = (errors[row] + 180) % 360 - 180 if slopes[row].any() else 0.0
        return errors, slopes


def _outside(basis: Floats, columns: Floats) -> Floats:
    for _ in range(2):  # the second pass removes the rounding of the first
        columns = columns - basis @ (basis.T @ columns)
    return columns


def _evaluated(equations: DcEquations | AcEquations, point: Floats) -> tuple[Floats, Floats]:
    """Their values and their Jacobian."""
    slopes, offsets = equations.linearised(point)
    values = offsets + slopes @ point
    if isinstance(equations, AcEquations):
        listed = point.tolist()
        for row, current in equations.currents.items():
            values[row] = current.reads(listed)
            np.add.at(slopes[row], list(current.columns), current.slopes(listed))
    return values, slopes
