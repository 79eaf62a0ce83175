"""The search for the cheapest account of a conflict.

Dropping the worst residual until the test passes turns a wrong breaker state into a confident wrong
answer. So meters must compete with every other candidate. Each is judged by the whole account that
starts from it: itself, and then as many wrong meters as it takes to explain the rest. The best is
put right, and the search goes on with what remains.

Where even the remaining readings disagree, as when every std is too small, dozens of candidates
would pay. Then only one that stands far out of that disagreement is believed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Set
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from edgebp.arrays import Floats
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.meters import MeterKey
from edgebp.quality.diagnosis import explanations, hypotheses
from edgebp.quality.diagnosis.explanations import OF_ONE_METER, Explanation
from edgebp.quality.diagnosis.hypotheses import Candidate, Hypothesis, by_chance
from edgebp.quality.diagnosis.window import LEAST_REDUNDANCY, Fit, Window

SLIGHT = 0.2  # of a slight conflict, past which a cause is no alternative: little is at stake
WORST_METERS = 8
LEAST_SHARE = 0.5  # of what the worst meter explains, for a candidate to be looked at
AC_SLACK = 0.02  # the share of what it explains by which a linear prediction may be off
DISTORTING = 20.0  # a normalized residual
WIDESPREAD_SIGMAS = 5.0  # of the chi-square that is left without the worst readings
FEW_METERS = 12
MOST_TRIED = 8  # for each fault
MOST_HYPOTHESES = 150  # in one window
MOST_LISTED = 4  # of one fault's causes


class Conflict(NamedTuple):
    explanations: list[Explanation]  # the likeliest first
    gain: float  # what the first explains of chi-square
    readings: list[MeterKey]  # those that it bears on
    plain: bool  # whether it is plainly one meter's, which may then be rejected

    @property
    def widespread(self) -> bool:
        return not self.readings


class _Account(NamedTuple):
    candidate: Candidate
    hypothesis: Hypothesis
    cost: float
    further: list[int]  # the rows that would have to go as well

    @property
    def left(self) -> float:
        return self.hypothesis.fit.chi_square

    @property
    def of_one_meter(self) -> bool:
        return self.hypothesis.explanation.cause in OF_ONE_METER


class _Bound(NamedTuple):
    candidate: Candidate
    cost: float  # about the least that its account can have
    promising: bool  # whether it may pay


class Search:
    """Finds the conflicts in one window, and what would explain each."""

    def __init__(self, window: Window) -> None:
        self._window, self._penalty = window, window.penalties.meter
        self._least_saved = self._penalty * (1 - 1e-6)  # rounding must not spare a flagged meter
        self._margin = window.penalties.alternative
        self._tested = self._most_faults = 0
        self.cost = 0.0  # of all that it has found: the penalties, and the chi-square left

    def conflicts(self, fit: Fit) -> list[Conflict]:
        self._most_faults = max(round(self._window.freedom(fit) / 4), 3)
        rounds: list[tuple[float, list[_Account]]] = []  # each with the chi-square before it
        while accounts := self._accounts(fit):
            rounds.append((fit.chi_square, accounts))
            fit = accounts[0].hypothesis.fit
            self.cost += self._penalty + accounts[0].hypothesis.penalty
            if len(rounds) > self._most_faults or self._tested > MOST_HYPOTHESES:
                # So much is wrong that only what towers over the rest can be believed.
                rounds = [*takewhile(lambda r: r[0] > 4 * r[1][0].left, rounds)]
                break
        found = self._judged(rounds)
        self.cost += self._completed(fit, fit.residuals)[0]
        if not self._is_widespread(fit):
            return found
        times = math.sqrt(fit.chi_square / self._window.freedom(fit))
        if times**2 > self._penalty:  # too little of the rest is sound for it to convict a meter
            found = [each._replace(plain=False) for each in found]
        explanation = explanations.widespread(self._window.grid, self._window.buses[0], times)
        return [
            *found,
            Conflict([explanation], fit.chi_square - self._window.freedom(fit), [], False),
        ]

    def _is_widespread(self, fit: Fit) -> bool:
        cost, rows = self._completed(fit, fit.residuals)
        freedom = self._window.freedom(fit) - len(rows)
        left = cost - self._penalty * len(rows)
        noisy = freedom > self._most_faults and left > by_chance(freedom, WIDESPREAD_SIGMAS)
        return noisy or len(rows) > max(self._most_faults / 2, FEW_METERS)

    def _judged(self, rounds: list[tuple[float, list[_Account]]]) -> list[Conflict]:
        names = {accounts[0].candidate.name for _, accounts in rounds}
        gains = [before - accounts[0].left for before, accounts in rounds]
        choices = [self._alternatives(r[1], g, names) for r, g in zip(rounds, gains, strict=True)]
        doubtful = {
            row for _, *others in choices for other in others for row in other.candidate.rows
        }
        # What is left over beside a larger fault is likelier a part of it than a wrong meter.
        only_meters = all(choice[0].of_one_meter for choice in choices)
        return [
            Conflict(
                [each.hypothesis.explanation for each in choice[:MOST_LISTED]],
                gain,
                [self._window.testable[row].key for row in rows],
                only_meters and not choice[1:] and doubtful.isdisjoint(rows),
            )
            for choice, gain in zip(choices, gains, strict=True)
            for rows in [choice[0].candidate.rows]
        ]

    def _alternatives(
        self, accounts: list[_Account], gain: float, blamed: Set[object]
    ) -> list[_Account]:
        """Return the best account, and those that the readings cannot tell from it."""
        best = accounts[0]
        return [best] + [
            other
            for other in accounts[1:]
            if other.cost < best.cost + min(self._margin, SLIGHT * gain)
            and other.candidate.name not in blamed - {best.candidate.name}
            and self._is_alternative(other, best)
        ]

    def _is_alternative(self, other: _Account, best: _Account) -> bool:
        """Whether another account really differs from the best.

        It does not if it blames the same meter in the end, or adds only sound ones to that.
        """
        if not best.of_one_meter:
            return True
        (row,), fit, window = best.candidate.rows, best.hypothesis.fit, self._window
        if other.hypothesis.explanation.cause != "substation":
            return row not in other.further
        if row not in other.candidate.rows:
            # With more freedom than the meter, it would mimic that one only by coincidence.
            freer = fit.redundancy.sum() - other.hypothesis.fit.redundancy.sum() > 0.5
            return row not in other.further and bool(best.further or not freer)
        unit = KINDS[window.quantities[row].kind].unit
        alike = [
            each
            for each in other.candidate.rows
            if each != row and KINDS[window.quantities[each].kind].unit == unit
        ]
        # A substation that is stuck has errors that balance, of which one may go unseen.
        errors = np.square(fit.errors[row] / window.stds[alike])
        unseen = (errors > self._penalty) & (errors * fit.redundancy[alike] < self._penalty)
        return bool(unseen.any()) or not set(best.further).isdisjoint(other.candidate.rows)

    def _accounts(self, fit: Fit) -> list[_Account]:
        """Return the accounts, the cheapest first, or none if no fault at all is cheaper still."""
        bounds, before = self._bounds(fit), fit.chi_square
        if not self._window.model.linear and bounds and fit.worst > DISTORTING:
            # The fault has drawn the fit away from the true state, about which to linearise.
            involved = min(bounds, key=lambda each: each.cost).candidate.rows
            point = self._window.without(fit, involved, afresh=True).point
            fit = self._window.linearised_at(fit, point)
            bounds = self._bounds(fit)
        accounts: list[_Account] = []
        least = math.inf  # of those that are worth their penalty
        for bound in bounds[:MOST_TRIED]:
            if bound.cost > least + self._margin or not (bound.promising or least < math.inf):
                continue
            found: dict[str, _Account] = {}
            for hypothesis in bound.candidate.hypotheses():
                self._tested += 1
                cost, further = self._completed(hypothesis.fit, hypothesis.fit.residuals)
                cost += self._penalty + hypothesis.penalty
                saves = before - hypothesis.fit.chi_square - max(hypothesis.penalty, 0.0)
                pays = saves > self._least_saved
                account = _Account(bound.candidate, hypothesis, cost, further)
                held = found.get(cause := hypothesis.explanation.cause)
                if saves > 0 and (held is None or cost < held.cost):
                    found[cause], least = account, min(least, cost) if pays else least
            accounts += found.values()
        accounts.sort(key=lambda account: (account.cost != least, account.cost))
        return accounts if least < math.inf else []

    def _bounds(self, fit: Fit) -> list[_Bound]:
        """Return a bound for each candidate that could explain much, in the order to try them."""
        if fit.chi_square <= self._least_saved or not (scores := self._scores(fit)).any():
            return []
        gauged, widespread = [], self._is_widespread(fit)
        for candidate in self._candidates(fit, scores):
            basis = _orthonormal(candidate.traces)
            gain = float(np.square(basis.T @ fit.residuals).sum())
            scatter = (fit.chi_square - gain) / self._window.freedom(fit) if widespread else 0.0
            if gain < scatter * self._penalty * (2 + basis.shape[1]):
                continue
            if gain > LEAST_SHARE * scores.max() - self._margin:
                promising = gain - max(candidate.least_penalty, 0.0) > self._least_saved
                gauged.append((candidate, basis, gain, promising))
        if not any(promising for *_, promising in gauged):
            return []
        found = []
        for candidate, basis, gain, promising in gauged:
            cost = self._completed(fit, fit.residuals - basis @ (basis.T @ fit.residuals), basis)[0]
            cost += self._penalty + candidate.least_penalty
            slack = 0.0 if self._window.model.linear else AC_SLACK * gain
            found.append(_Bound(candidate, cost - slack, promising))
        worst = "row", int(scores.argmax())
        return sorted(found, key=lambda f: (f.candidate.name != worst, not f.promising, f.cost))

    def _candidates(self, fit: Fit, scores: Floats) -> Iterator[Candidate]:
        window = self._window
        rows = [row for row in np.argsort(-scores)[:WORST_METERS].tolist() if scores[row]]
        ends = [window.quantities[row].bus for row in rows]
        ends += [
            window.grid.branches[index].far_end(bus)
            for _, bus, index in (window.quantities[row] for row in rows)
            if index >= 0
        ]
        buses = [bus for bus in dict.fromkeys(ends) if bus in window.buses]
        yield from hypotheses.meters(window, fit, rows)
        yield from hypotheses.branches(window, fit)
        yield from hypotheses.substations(window, fit, buses)
        yield from hypotheses.shunts(window, fit, buses)

    def _scores(self, fit: Fit) -> Floats:
        return _scores(fit.residuals, fit.redundancy, fit)[: len(self._window.testable)]

    def _completed(
        self, fit: Fit, residuals: Floats, taken: Floats | None = None
    ) -> tuple[float, list[int]]:
        """Drop the worst readings in turn. Return chi-square with their penalties, and their rows.

        `taken` spans what has been explained since the fit.
        """
        taken = np.zeros((len(residuals), 0)) if taken is None else taken
        redundancy, rows = fit.redundancy - np.square(taken).sum(axis=1), list[int]()
        while len(rows) < self._most_faults:
            scores = _scores(residuals, redundancy, fit)[: len(self._window.readings)]
            if not scores.max(initial=0.0) > self._penalty:
                break
            rows.append(int(scores.argmax()))
            trace = fit.lone_errors(rows[-1:])
            trace = _orthonormal(trace - taken @ (taken.T @ trace))
            residuals = residuals - trace @ (trace.T @ residuals)
            redundancy, taken = redundancy - np.square(trace).sum(axis=1), np.c_[taken, trace]
        return float(residuals @ residuals) + self._penalty * len(rows), rows


def _scores(residuals: Floats, redundancy: Floats, fit: Fit) -> Floats:
    """Return the squares of the normalized residuals, or 0 where rounding is all that is left."""
    testable = redundancy > np.maximum(1e-7 * fit.redundancy, LEAST_REDUNDANCY)
    return np.where(testable, residuals**2 / np.where(testable, redundancy, 1.0), 0.0)


def _orthonormal(columns: Floats) -> Floats:
    squares = np.square(columns).sum(axis=0)
    kept = squares > LEAST_REDUNDANCY
    columns = columns[:, kept] / np.sqrt(squares[kept])
    if columns.shape[1] < 2:
        return np.asarray(columns)
    basis, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(basis[:, strengths > 1e-7])
