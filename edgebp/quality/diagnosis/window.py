"""The least-squares problem of the readings at some buses alone, solved under a hypothesis.

A diagnosis tries dozens of hypotheses, each of which changes the equations, and needs to know
how every residual would answer. For a few dozen buses one dense QR factorisation gives that
sooner than messages do. It serves only to compare causes: no estimate comes from here.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.grid.equations import Equations
from edgebp.grid.network import Bus
from edgebp.grid.state import GridState
from edgebp.measurement.codes import code_of, codes_at
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.model_error import FIGURES
from edgebp.measurement.reading import Quantity
from edgebp.quality.diagnosis.evidence import Evidence, Measurement, UnwantedError
from edgebp.quality.tuning import MOST_GENERATED, Penalties
from edgebp.solver.unknowns import Layout, scope_of

# No std counts as less than this share of the usual one, so that every residual can be resolved.
FINEST = 1e-6
LEAST_REDUNDANCY = 1e-20
LOOSE_DEG, LOOSE_PU, UNMETERED_PU = 300.0, 1.0, 0.1  # what holds unknowns that no reading does
MOST_STEPS, ENOUGH = 8, 0.3  # the second is the fall in chi-square that a step still promises
LONGEST_DEG, LONGEST_PU = 30.0, 0.3
FREED = 1e-3  # of a figure's weight is left when it is dropped, in case its readings are too
REWEIGHINGS = 3  # at most, of the errors that depend on the flows in DC
SANE_PU = -0.1, 2.0


class Expected(NamedTuple):
    """The value and the standard deviation of each of a window's rows."""

    values: Floats
    stds: Floats


@dataclass(eq=False)
class Fit:
    """A solution of a window. Residuals and factors are in stds, and 0 in a dropped row."""

    state: GridState
    equations: Equations
    dropped: frozenset[int]
    point: Floats  # where it is linearised
    values: Floats  # of the equations there
    residuals: Floats
    errors: Floats  # each reading less its fitted value, in its own unit, dropped or not
    slopes: Floats  # the Jacobian, in the same units
    basis: Floats  # the factors of the Jacobian
    triangle: Floats
    expected: Expected

    @property
    def chi_square(self) -> float:
        return float(self.residuals @ self.residuals)

    def unexplained(self, columns: Floats) -> Floats:
        """Return what no change of the state can take up of these errors in the readings."""
        return _outside(self.basis, columns)

    def lone_errors(self, rows: Sequence[int]) -> Floats:
        """Return what remains of an error of one standard deviation in each of those readings."""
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
        squares = self.residuals[testable] ** 2 / self.redundancy[testable]
        return float(np.sqrt(squares.max(initial=0)))

    def variance(self, row: int) -> float:
        """Return the variance of that row's fitted value."""
        return self.covariance([row]).item()

    def covariance(self, rows: Sequence[int]) -> Floats:
        """Return the covariance of those rows' fitted values."""
        factors = np.linalg.solve(self.triangle.T, self.slopes[rows].T)
        return np.asarray(factors.T @ factors)

    def bias(self, errors: Mapping[int, float]) -> float:
        """Return the most that such errors of readings move any estimate. All are in stds."""
        return float(np.linalg.norm(list(errors.values()) @ self.basis[list(errors)]))


class Window:
    """The problem of some buses. Its rows are their readings, zero injections and unknowns.

    Rows of no weight follow. They give the flows that a model error depends on in DC, and the
    injections of the buses that have only a load.
    """

    def __init__(self, evidence: Evidence, buses: Sequence[int], penalties: Penalties) -> None:
        prior, grid, model = evidence.prior, evidence.prior.grid, evidence.prior.model
        self.grid, self.model, self.buses, self._evidence = grid, model, buses, evidence
        self.penalties, self.reach = penalties, prior.reach
        variables = {variable for bus in buses for variable in scope_of(prior, bus)}
        self._layout = layout = Layout(prior, sorted(variables))
        self._angles, self._voltages = layout.of_kind("angle"), layout.of_kind("voltage")
        self.readings = [each for bus in buses for each in evidence.readings.get(bus, ())]
        self.testable = self.readings + [
            Measurement(Quantity(kind, bus), "", 0.0, 0.0)
            for bus in filter(prior.injects_nothing, buses)
            for kind in model.injections
        ]
        self.quantities = [each.quantity for each in self.testable]
        tested = np.array([code_of(grid, each) for each in self.quantities], dtype=np.intp)
        columns, self._errors_at = layout.errors_among(layout.codes)
        self._error_rows = len(tested) + columns
        branches = prior.errors.branches[self._errors_at] if prior.errors else columns
        flowing, self._flow_of = np.unique(
            branches[: model.linear * len(branches)], return_inverse=True
        )
        loads = [bus for bus in map(grid.bus, buses) if _is_a_load(bus)]
        drawn = np.array([code_of(grid, Quantity("injection", b.number)) for b in loads], np.intp)
        watched = np.r_[codes_at(2 * flowing, ["flow"]).ravel(), drawn]
        self._codes = np.r_[tested, layout.codes, watched]
        self._loads = np.arange(len(self._codes) - len(loads), len(self._codes))
        self._most_mw = MOST_GENERATED * np.array(
            [abs(b.load_mw + 1j * b.load_mvar) for b in loads]
        )
        self._flow_of += len(tested) + layout.width
        values = np.r_[[each.value for each in self.testable], layout.start, 0.0 * watched]
        self.stds = np.r_[self._floored_stds(), self._loose_stds(tested), np.inf + watched]
        self._first = self._expecting(Expected(values, self.stds), evidence.state, 0.0)
        self._wraps = [row for row, q in enumerate(self.quantities) if KINDS[q.kind].wraps]
        self._ammeters = [row for row, q in enumerate(self.quantities) if q.kind == "current"]
        self._held = np.r_[
            [not each.variance for each in self.testable], [False] * (len(values) - len(tested))
        ]
        self._at_branch: dict[int, list[int]] = {}
        for row, (kind, bus, index) in enumerate(self.quantities):
            for each in grid.incident[bus] if kind in model.injections else [index] * (index >= 0):
                self._at_branch.setdefault(each, []).append(row)

    def _floored_stds(self) -> Floats:
        stds = np.sqrt([each.variance for each in self.testable])
        usual = float(np.median(stds[stds > 0])) if stds.any() else 1.0
        rounding = 1e-11 * max((abs(each.value) for each in self.testable), default=0.0)
        return np.maximum(stds, max(FINEST * min(usual, 1.0), rounding))

    def _loose_stds(self, tested: Indices) -> Floats:
        """Return what holds each unknown when no reading does. A parameter has its own std."""
        (prior, state, *_), layout, voltages = self._evidence, self._layout, self._voltages
        stds = np.sqrt(prior.pseudo_measurements(layout.codes)[1])
        stds[voltages] = np.where(np.isin(layout.codes[voltages], tested), LOOSE_PU, UNMETERED_PU)
        held = {*filter(state.holds, self.buses)}
        stds[self._angles] = LOOSE_DEG
        stds[[column for column in self._angles if layout.variables[column] in held]] = FINEST
        return np.asarray(stds)

    def _expecting(self, last: Expected, state: GridState, flows_mw: Floats | float) -> Expected:
        """Return the rows' values and stds, with those of the model's errors at those flows."""
        if not (errors := self._evidence.prior.errors):
            return last
        (values, stds), rows = map(np.copy, last), self._error_rows
        values[rows], stds[rows] = errors.expected(self._errors_at, state, flows_mw)
        return Expected(values, stds)

    def with_model_error(self, percent: float) -> Window:
        branches = {index for bus in self.buses for index in self.grid.incident[bus]}
        prior = self._evidence.prior.with_model_error(percent, branches)
        return Window(self._evidence._replace(prior=prior), self.buses, self.penalties)

    def freedom(self, fit: Fit) -> float:
        """Return the degrees of freedom of a fit's chi-square."""
        tested = fit.redundancy[: len(self.testable)], fit.redundancy[self._error_rows]
        return float(sum(each.sum() for each in tested))

    def spread(self, fit: Fit) -> float:
        """Return the logarithm of the determinant of the readings' covariance, less a constant."""
        stds = fit.expected.stds[self._error_rows]
        return 2 * float(np.log(np.abs(fit.triangle.diagonal())).sum() + np.log(stds).sum())

    def has_a_load_generate(self, fit: Fit, further: Sequence[int]) -> bool:
        """Whether a load surely comes out as a large generator, once those rows are dropped too."""
        generated = -fit.errors[self._loads]
        if further:
            errors = np.linalg.lstsq(fit.lone_errors(further), fit.residuals)[0]
            move = np.linalg.solve(fit.triangle, errors @ fit.basis[further])
            generated -= fit.slopes[self._loads] @ move
        excess = generated - self._most_mw
        return any(
            excess[at] ** 2 > self.penalties.meter * fit.variance(self._loads.item(at))
            for at in np.flatnonzero(excess > 0)
        )

    def figures(self, index: int) -> dict[int, str]:
        """Return the names of a branch's figures that are unknowns, by their rows."""
        errors = self._evidence.prior.errors
        listed = zip(self._error_rows.tolist(), self._errors_at.tolist(), strict=True)
        own = ((row, errors.errors[at]) for row, at in listed if errors)
        return {row: e.name for row, e in own if e.branch == index and e.name in FIGURES}

    @property
    def branches(self) -> list[int]:
        """The branches that enter any reading's equation."""
        return list(self._at_branch)

    def rows_of_branch(self, index: int) -> list[int]:
        return self._at_branch.get(index, [])

    def rows_of_buses(self, buses: Collection[int]) -> list[int]:
        return [row for row, each in enumerate(self.readings) if each.quantity.bus in buses]

    def part(self, buses: Sequence[int], rows: Sequence[int]) -> Window:
        """Return the window of those readings alone, which are at those buses."""
        prior, state, *_ = self._evidence
        evidence = Evidence.of(prior, state, (self.readings[row] for row in rows))
        return Window(evidence, buses, self.penalties)

    def shift(self, fit: Fit, state: GridState, rows: Sequence[int]) -> Floats:
        """Return how those rows' values would change with that state, in standard deviations."""
        column = np.zeros(len(self.stds))
        column[rows] = self._equations(state, rows).linearised(fit.point)[0] - fit.values[rows]
        column[[*fit.dropped, *self._wraps]] = 0.0
        return np.asarray(column / self.stds)

    def fit(self, state: GridState, dropped: frozenset[int], near: Floats | None = None) -> Fit:
        """Solve the window with that equipment and without those rows, starting `near` a point."""
        point = self._layout.start if near is None else near
        equations = self._equations(state, range(len(self.stds)))
        return self._solved(state, equations, dropped, point, self._first)

    def without(self, fit: Fit, rows: Iterable[int], *, afresh: bool = False) -> Fit:
        """Solve the window again without some more rows, from the fit's point or `afresh`."""
        point = self._layout.start if afresh else fit.point
        expected = self._first if afresh else fit.expected
        return self._solved(fit.state, fit.equations, fit.dropped.union(rows), point, expected)

    def with_rows(self, fit: Fit, rows: Iterable[int]) -> Fit:
        """Take those dropped rows back, but stay linearised where they have not drawn the fit."""
        dropped = fit.dropped.difference(rows)
        return self._linearised(fit.state, fit.equations, dropped, fit.point, fit.expected)

    def linearised_at(self, fit: Fit, point: Floats) -> Fit:
        return self._linearised(fit.state, fit.equations, fit.dropped, point, fit.expected)

    def _linearised(
        self,
        state: GridState,
        equations: Equations,
        dropped: frozenset[int],
        point: Floats,
        expected: Expected,
    ) -> Fit:
        weights = self._weights(expected, dropped)
        errors, slopes, values = self._errors(equations, point, expected)
        basis, triangle = np.linalg.qr(slopes * weights[:, None])
        move = np.linalg.solve(triangle, basis.T @ (errors * weights))
        solution = _outside(basis, errors * weights), errors - slopes @ move
        return Fit(
            state, equations, dropped, point, values, *solution, slopes, basis, triangle, expected
        )

    def _solved(
        self,
        state: GridState,
        equations: Equations,
        dropped: frozenset[int],
        point: Floats,
        expected: Expected,
    ) -> Fit:
        if not self._evidence.wanted():
            raise UnwantedError
        if not self.model.linear:
            point = self._lower_minimum(equations, self._weights(expected, dropped), point)
        fit = self._linearised(state, equations, dropped, point, expected)
        for _ in range(REWEIGHINGS if len(self._flow_of) else 0):
            last, rows = fit.expected, self._error_rows
            expected = self._expecting(last, state, fit.errors[self._flow_of])
            changes = np.abs(np.array(expected)[:, rows] - np.array(last)[:, rows])
            if (changes < 0.1 * last.stds[rows]).all():
                break
            fit = self._linearised(state, equations, dropped, point, expected)
        return fit

    def _equations(self, state: GridState, rows: Sequence[int]) -> Equations:
        names = {
            at: self.readings[row].meter for at, row in enumerate(rows) if row < len(self.readings)
        }
        codes = self._codes[rows]
        return self._layout.equations(state, codes, 0 * codes, names)

    def _weights(self, expected: Expected, dropped: frozenset[int]) -> Floats:
        weights, rows = 1 / expected.stds, np.array([*dropped], dtype=np.intp)
        weights[rows] *= FREED * (rows >= len(self.testable))
        return np.asarray(weights)

    def _lower_minimum(self, equations: Equations, weights: Floats, start: Floats) -> Floats:
        """Return the nearest minimum, unless the currents fit better in the directions that the
        other readings give them."""
        nearest = self._minimum(equations, weights, start)
        if not self._ammeters:
            return nearest

        def squares(point: Floats) -> float:
            errors = self._errors(equations, point, self._first)[0]
            return float(np.square(errors * weights)[~self._held].sum())

        others = weights.copy()
        others[self._ammeters] = 0.0
        turned = self._minimum(equations, weights, self._minimum(equations, others, nearest))
        return turned if squares(turned) < squares(nearest) - 1 else nearest

    def _minimum(self, equations: Equations, weights: Floats, start: Floats) -> Floats:
        """Return a point from which one linear step does the rest, found by Gauss-Newton.

        A gross error may lead to absurd voltages, and then the start shows better what is to blame.
        """
        point, size = start, len(start)
        errors, slopes, _ = self._errors(equations, point, self._first)
        for _ in range(MOST_STEPS):
            triangle = np.asarray(np.linalg.qr(np.c_[slopes, errors] * weights[:, None], mode="r"))
            before = float(np.square(errors * weights).sum())
            if np.square(triangle[:size, size]).sum() < ENOUGH + 1e-3 * before:
                break
            move = np.linalg.solve(triangle[:size, :size], triangle[:size, size])
            turn_deg, rise_pu = np.ptp(move[self._angles]), np.abs(move[self._voltages]).max()
            move /= max(turn_deg / LONGEST_DEG, rise_pu / LONGEST_PU, 1)
            # A held row's curvature makes any step look bad, and the next step mends that.
            judged = np.where(self._held, 0.0, weights)
            for share in (1.0, 0.3, 0.1):
                tried, slopes, _ = self._errors(equations, point + share * move, self._first)
                if np.square(tried * judged).sum() < before:
                    break
            point, errors = point + share * move, tried
            if point[self._voltages].min() < SANE_PU[0] or point[self._voltages].max() > SANE_PU[1]:
                return start
        return point

    def _errors(
        self, equations: Equations, point: Floats, expected: Expected
    ) -> tuple[Floats, Floats, Floats]:
        """Return each reading less its equation's value, the Jacobian, and those values."""
        values, slopes = equations.linearised(point)
        errors = expected.values - values
        for row in self._wraps:  # an angle says nothing of a current that does not flow
            errors[row] = (errors[row] + 180) % 360 - 180 if slopes[row].any() else 0.0
        return errors, slopes, values


def _is_a_load(bus: Bus) -> bool:
    return bus.load_mw > 0 and not (bus.reference or bus.has_generator or bus.has_other_equipment)


def _outside(basis: Floats, columns: Floats) -> Floats:
    for _ in range(2):  # the second pass removes the rounding of the first
        columns = columns - basis @ (basis.T @ columns)
    return columns
