"""The search for the cheapest account of a conflict.

Dropping the worst residual until the test passes turns a wrong breaker state into a confident wrong
answer. So meters must compete with every other candidate. Each is judged by the whole account that
starts from it: itself, and then as many wrong meters as it takes to explain the rest. The best is
put right, and the search goes on with what remains. Before a meter may be rejected, it competes
again with all the other faults put right, and against every substation that may be stuck.

Where even the remaining readings disagree, as when every std is too small, dozens of candidates
would pay. Then only one that stands far out of that disagreement is believed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence, Set
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from edgebp.arrays import Floats
from edgebp.measurement.meters import MeterKey
from edgebp.quality.diagnosis import devices, explanations, hypotheses
from edgebp.quality.diagnosis.conforming import stuck_instead
from edgebp.quality.diagnosis.explanations import OF_METERS, Explanation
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
    plain: bool  # whether it is plainly those meters', which may then be rejected

    @property
    def widespread(self) -> bool:
        return not self.readings


class _Account(NamedTuple):
    candidate: Candidate
    hypothesis: Hypothesis
    cost: float
    further: list[int]  # the rows that would have to go as well
    hint: float  # the part of its cost that ranks it, but is too unsure to rule any account out

    @property
    def rows(self) -> Sequence[int]:
        return list(self.hypothesis.errors or self.candidate.rows)

    @property
    def cause(self) -> str:
        return self.hypothesis.explanation.cause

    @property
    def left(self) -> float:
        return self.hypothesis.fit.chi_square

    @property
    def of_meters(self) -> bool:
        return self.cause in OF_METERS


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
        found = self._judged(rounds, fit)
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

    def _judged(self, rounds: list[tuple[float, list[_Account]]], fit: Fit) -> list[Conflict]:
        """Return each round's conflict, given the `fit` with all of them put right."""
        window, names = self._window, {accounts[0].candidate.name for _, accounts in rounds}
        # What is left over beside a larger fault is likelier a part of it than a wrong meter.
        only_meters = all(accounts[0].of_meters for _, accounts in rounds)
        found, doubtful = [], set[int]()
        for before, accounts in rounds:
            best, *others = self._alternatives(accounts, gain := before - accounts[0].left, names)
            if only_meters and not others and accounts is not rounds[-1][1]:
                others = self._in_hindsight(best, fit, names)
            said = [each.hypothesis.explanation for each in (best, *others)]
            doubtful.update(row for other in others for row in other.rows)
            listed = [other.candidate.name for other in others]
            penalty = best.hypothesis.penalty - min(best.hint, 0.0)
            for buses in stuck_instead(window, fit, best.rows, penalty) if best.of_meters else ():
                if ("substation", buses) not in listed:
                    said.append(explanations.wrong_substation(window.grid, buses, consistent=False))
                    doubtful.update(window.rows_of_buses(buses))
            keys = [window.testable[row].key for row in best.rows]
            found.append(Conflict(said[:MOST_LISTED], gain, keys, only_meters and not said[1:]))
        return [
            each._replace(plain=each.plain and doubtful.isdisjoint(accounts[0].rows))
            for each, (_, accounts) in zip(found, rounds, strict=True)
        ]

    def _in_hindsight(self, best: _Account, fit: Fit, blamed: Set[object]) -> list[_Account]:
        """Return a fault's alternatives, now that the others are put right in `fit`.

        While those were not, the rest of each account was only a linear guess.
        """
        alone = self._window.fit(fit.state, fit.dropped.difference(best.rows), fit.point)
        accounts, name = self._accounts(alone), best.candidate.name
        own = next((each for each in accounts if each.candidate.name == name), None)
        if own is None:
            return accounts[:1]
        ordered = [own, *(each for each in accounts if each is not own)]
        return self._alternatives(ordered, alone.chi_square - own.left, blamed)[1:]

    def _alternatives(
        self, accounts: list[_Account], gain: float, blamed: Set[object]
    ) -> list[_Account]:
        """Return the best account, and those that the readings cannot tell from it."""
        best = accounts[0]
        limit = best.cost + min(self._margin, SLIGHT * gain)
        return [best] + [
            other
            for other in accounts[1:]
            if other.cost - max(other.hint - best.hint, 0.0) < limit
            and other.candidate.name not in blamed - {best.candidate.name}
            and self._is_alternative(other, best)
        ]

    def _is_alternative(self, other: _Account, best: _Account) -> bool:
        """Whether another account really differs from the best.

        It does not if it blames the same meters in the end, or adds only sound ones to those.
        """
        if not best.of_meters:
            return True
        rows, fit = set(best.rows), best.hypothesis.fit
        if other.of_meters and not rows.isdisjoint(other.rows):
            return fit.bias(other.hypothesis.errors or {}) ** 2 > self._penalty
        if other.cause != "substation":
            return not rows.issubset(other.further)
        if rows.issubset(other.rows):  # How likely that is, and how harmful, is weighed later.
            return not set(best.further).isdisjoint(other.rows)
        # With more freedom than the meters, it would mimic those only by coincidence.
        freer = fit.redundancy.sum() - other.hypothesis.fit.redundancy.sum() > 0.5
        return not rows.issubset(other.further) and bool(best.further or not freer)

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
        least, hint = math.inf, 0.0  # of the cheapest that is worth its penalty
        # Having a meter's freedom and more, devices would otherwise crowd the others out.
        others = [bound for bound in bounds if bound.candidate.name[0] != "device"]
        untried = {bound.candidate.name for bound in others[MOST_TRIED:]}
        for bound in (bound for bound in bounds if bound.candidate.name not in untried):
            hopeless = bound.cost > least - min(hint, 0.0) + self._margin
            if hopeless or not (bound.promising or least < math.inf):
                continue
            found: dict[str, _Account] = {}
            for hypothesis in bound.candidate.hypotheses():
                self._tested += 1
                account = self._account(bound.candidate, hypothesis)
                saves = before - hypothesis.fit.chi_square - max(hypothesis.penalty, 0.0)
                pays = saves > self._least_saved
                held = found.get(account.cause)
                if saves > 0 and (held is None or account.cost < held.cost):
                    found[account.cause] = account
                    if pays and account.cost < least:
                        least, hint = account.cost, account.hint
            accounts += found.values()
        accounts.sort(key=lambda account: (account.cost != least, account.cost))
        return _meter_before_its_device(accounts) if least < math.inf else []

    def _account(self, candidate: Candidate, hypothesis: Hypothesis) -> _Account:
        window, fit = self._window, hypothesis.fit
        cost, further = self._completed(fit, fit.residuals)
        hint = window.penalties.generating * window.has_a_load_generate(fit, further)
        cost += self._penalty + hypothesis.penalty + hint
        if hypothesis.explanation.cause == "scale":  # Of so many factors, one may fit by chance.
            hint += hypothesis.penalty
        return _Account(candidate, hypothesis, cost, further, hint)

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
        yield from devices.devices(window, fit, LEAST_SHARE * scores.max())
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


def _meter_before_its_device(accounts: list[_Account]) -> list[_Account]:
    """Put one meter first in place of its device, if no other meter of that is in conflict."""
    best = accounts[0]
    for each in accounts if best.cause == "device" else ():
        if each.of_meters and {*each.rows} < {*best.rows} and {*each.further} <= {*best.further}:
            return [each, *(other for other in accounts if other is not each)]
    return accounts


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
