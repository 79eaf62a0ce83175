"""What may be wrong, and the hypotheses that put it right.

A *candidate* is a meter, a device, a branch, a substation or a shunt. Each offers some hypotheses,
such as a reversed sign or an open breaker. Those compete by the chi-square that they leave, plus a
penalty.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from edgebp.arrays import Floats
from edgebp.grid.ac import is_charged
from edgebp.grid.equipment import TapChanger
from edgebp.grid.network import Branch
from edgebp.grid.reach import impedance_pu
from edgebp.grid.state import GridState
from edgebp.measurement.model_error import filed
from edgebp.quality.diagnosis import explanations
from edgebp.quality.diagnosis.explanations import Explanation
from edgebp.quality.diagnosis.window import Fit, Window
from edgebp.quality.tuning import SEEN_BY_READINGS

FACTORS = -1.0, *(10.0**power for power in (-6, -3, -2, -1, 1, 2, 3, 6))
CLEAR_SIGMAS = 5.0  # from 0, for a value to have a sign and a size
LOADED_SIGMAS = 20.0  # at both ends, from which a branch cannot be open
MOST_TAP, IMPEDANCES = 1.33, (0.1, 10.0)  # times its ratio, and its impedance
ALIKE = 0.7  # of the chi-square that a branch's most strained figure explains
COUPLER_PU = 1e-4


class Hypothesis(NamedTuple):
    """One way to put a candidate right, with the fit that results."""

    explanation: Explanation
    fit: Fit
    penalty: float  # over that of a wrong meter, with whatever its fit leaves out
    errors: Mapping[int, float] | None = None  # by row and in stds, if it says what they are


class Candidate(NamedTuple):
    """Something that may be wrong. Its `traces` span all that it could explain of the residuals."""

    name: tuple[str, object]
    traces: Floats
    least_penalty: float
    hypotheses: Callable[[], Iterator[Hypothesis]]
    rows: Sequence[int]  # the readings that it bears on


def meters(window: Window, fit: Fit, rows: Sequence[int]) -> Iterator[Candidate]:
    traces = fit.lone_errors(rows)
    for at, row in enumerate(rows):
        penalty = window.penalties.exact if row < len(window.readings) else window.penalties.model
        yield Candidate(
            ("row", row), traces[:, [at]], penalty, partial(_drop, window, fit, row), [row]
        )


def branches(window: Window, fit: Fit) -> Iterator[Candidate]:
    """Yield each branch. Its faults show alike in the flow and in the injection at each end."""
    groups = {index: _moving_together(window, fit, index) for index in window.branches}
    columns = np.zeros((len(window.stds), sum(map(len, groups.values()))))
    for at, group in enumerate(each for listed in groups.values() for each in listed):
        columns[list(group), at] = np.array(list(group.values())) / window.stds[list(group)]
    traces, start = fit.unexplained(columns), 0
    for index, listed in groups.items():
        own, start = traces[:, start : start + len(listed)], start + len(listed)
        yield Candidate(
            ("branch", index),
            own,
            window.penalties.exact,
            partial(_amend, window, fit, index),
            window.rows_of_branch(index),
        )


def substations(window: Window, fit: Fit, buses: Sequence[int]) -> Iterator[Candidate]:
    for group in with_yards(window, buses):
        rows = [row for row in window.rows_of_buses(group) if row not in fit.dropped]
        if rows[1:]:
            hypotheses = partial(_set_aside, window, fit, group, rows)
            penalty = by_chance(
                float(fit.redundancy[rows].sum()) - 3, window.penalties.stuck_sigmas
            )
            yield Candidate(("substation", group), fit.lone_errors(rows), penalty, hypotheses, rows)


def shunts(window: Window, fit: Fit, buses: Sequence[int]) -> Iterator[Candidate]:
    for bus in (bus for bus in buses if window.grid.bus(bus).shunt_banks):
        rows = [
            row
            for row in window.rows_of_buses([bus])
            if window.quantities[row].kind in window.model.injections and row not in fit.dropped
        ]
        hypotheses = partial(_switch_shunt, window, fit, bus, rows)
        yield Candidate(
            ("shunt", bus), fit.lone_errors(rows), window.penalties.exact, hypotheses, rows
        )


# A meter.


def _drop(window: Window, fit: Fit, row: int) -> Iterator[Hypothesis]:
    reading = window.testable[row]
    if row >= len(window.readings):
        held = [at for at in range(len(window.readings), len(window.testable))
                if window.quantities[at].bus == reading.quantity.bus]  # fmt: skip
        freed = window.without(fit, held)
        yield Hypothesis(
            explanations.not_empty(window.grid, reading.quantity.bus), freed, window.penalties.model
        )
        return
    without = window.without(fit, [row])
    predicted, variance = reading.value - without.errors[row], without.variance(row)
    penalty, best = 0.0, 1.0
    for factor in FACTORS if predicted**2 > CLEAR_SIGMAS**2 * variance else ():
        # Its std may have been scaled along with its value, or not.
        least, most = sorted([window.stds[row], window.stds[row] * abs(factor)])
        std = min(max(0.02 * abs(predicted), least), most)
        misfit = (reading.value * factor - predicted) ** 2 / (std**2 + variance)
        if window.penalties.exact + misfit < penalty and abs(predicted) > CLEAR_SIGMAS * std:
            penalty, best = window.penalties.exact + misfit, factor
    yield Hypothesis(
        explanations.wrong_meter(window.grid, reading, predicted, best), without, penalty
    )


# A branch.


def _moving_together(window: Window, fit: Fit, index: int) -> list[dict[int, float]]:
    """Return the groups of a branch's rows that move together, with their signs."""
    groups: dict[object, dict[int, float]] = {}
    start = window.grid.branches[index].from_bus
    for row in window.rows_of_branch(index):
        kind, bus, _ = window.quantities[row]
        if row not in fit.dropped:
            group = None if window.model.linear else (kind.replace("injection", "flow"), bus)
            groups.setdefault(group, {})[row] = 1.0 if bus == start else -1.0
    return list(groups.values())


def _amend(window: Window, fit: Fit, index: int) -> Iterator[Hypothesis]:
    grid, live = window.grid, fit.state.branches[index]
    rows = (row for row in window.rows_of_branch(index) if row not in fit.dropped)
    flows = [window.testable[row] for row in rows if window.quantities[row].kind == "flow"]
    loaded = all(each.value**2 > LOADED_SIGMAS**2 * each.variance for each in flows) and flows[1:]
    for other in _other_states(live, ac=not window.model.linear):
        if loaded and not other.in_service:
            continue
        switched = window.fit(fit.state.supposing(index, other), fit.dropped, fit.point)
        yield Hypothesis(
            explanations.wrong_breaker(grid, index, live, other), switched, window.penalties.exact
        )
    if not live.in_service:
        return
    tune = partial(_tuned, window, fit, index)
    for changer in live.tap_changers:
        yield from _move_tap(window, fit, index, changer)
    yield from _free_a_figure(window, fit, index)
    if grid.transforms(index) and not (live.tap_changers or window.figures(index)):
        limits = live.tap / MOST_TAP, live.tap * MOST_TAP
        if found := tune(lambda ratio: replace(live, tap=ratio), live.tap, limits):
            explanation = explanations.wrong_tap(grid, index, "ratio", live.tap, found[0])
            yield Hypothesis(explanation, found[1], window.penalties.tap)
    if found := tune(partial(_with_admittance, live), 1.0, IMPEDANCES):
        explanation = explanations.wrong_impedance(grid, index, 1 / found[0])
        yield Hypothesis(explanation, found[1], window.penalties.model)


def _free_a_figure(window: Window, fit: Fit, index: int) -> Iterator[Hypothesis]:
    """Suppose that one of a branch's most strained figures is nothing like what the file has."""
    figures, live = window.figures(index), fit.state.branches[index]
    scores = {
        row: fit.residuals[row] ** 2 / fit.redundancy[row]
        for row in figures
        if fit.redundancy[row] > SEEN_BY_READINGS
    }
    # Few meters leave several alike. The one that they see best needs the least change.
    alike = [row for row in scores if scores[row] > ALIKE * max(scores.values())]
    likeliest = (max(alike, key=by.__getitem__) for by in (scores, fit.redundancy) if alike)
    for row in {*likeliest, *(row for row in scores if figures[row] == "ratio")}:
        freed, held = window.without(fit, [row]), filed(live, name := figures[row])
        fitting = held - float(freed.errors[row])
        # A wrong position is the likelier cause, where there is a tap changer.
        fixed_tap = name == "ratio" and not live.tap_changers
        if fitting * held >= 0 or name in ("magnetising", "charging"):
            yield Hypothesis(
                explanations.wrong_figure(window.grid, index, name, held, fitting),
                freed,
                window.penalties.tap if fixed_tap else window.penalties.model,
            )


def _other_states(live: Branch, *, ac: bool) -> Iterator[Branch]:
    if not live.in_service:
        yield replace(live, in_service=True, energised_from=None)
    if live.in_service or (ac and is_charged(live)):
        yield replace(live, in_service=False, energised_from=None)
    for end in (live.from_bus, live.to_bus) if ac else ():
        charged = replace(live, in_service=False, energised_from=end)
        if end != live.energised_from and is_charged(charged):
            yield charged


def _with_admittance(live: Branch, times: float) -> Branch:
    return replace(
        live,
        resistance_pu=live.resistance_pu / times,
        reactance_pu=live.reactance_pu / times,
        reverse_impedance_pu=live.reverse_impedance_pu and live.reverse_impedance_pu / times,
    )


def _tuned(
    window: Window,
    fit: Fit,
    index: int,
    branch_at: Callable[[float], Branch],
    figure: float,
    limits: tuple[float, float],
) -> tuple[float, Fit] | None:
    """Return the value of one figure of a branch that fits best, if that is within its limits."""
    rows, moved = window.rows_of_branch(index), False
    for _ in range(5):
        nudged = fit.state.supposing(index, branch_at(figure + 1e-4))
        trace = fit.unexplained(window.shift(fit, nudged, rows)) / 1e-4
        pull, stiffness = float(trace @ fit.residuals), float(trace @ trace)
        if pull**2 <= stiffness * (0.1 if moved else 0.25 * fit.worst**2):
            break
        if figure == (figure := min(max(figure + pull / stiffness, limits[0]), limits[1])):
            return None
        fit = window.fit(fit.state.supposing(index, branch_at(figure)), fit.dropped, fit.point)
        moved = True
    return (figure, fit) if moved else None


def _move_tap(window: Window, fit: Fit, index: int, changer: TapChanger) -> Iterator[Hypothesis]:
    def at(position: int) -> GridState:
        state = fit.state.copy()
        state.move_tap(index, changer.bus, position)
        return state

    held = fit.state[index].taps.get(changer.bus, changer.position)
    others = {position: at(position) for position in changer.positions if position != held}
    for position, moved in _likeliest(window, fit, others, window.rows_of_branch(index)):
        if held is None:
            ratios = (each.state.branches[index].tap for each in (fit, moved))
            explanation = explanations.wrong_tap(window.grid, index, "ratio", *ratios)
        else:
            explanation = explanations.wrong_tap(window.grid, index, "position", held, position)
        yield Hypothesis(explanation, moved, window.penalties.tap)


def _likeliest(
    window: Window, fit: Fit, states: dict[int, GridState], rows: Sequence[int]
) -> Iterator[tuple[int, Fit]]:
    """Yield the two positions that promise most, each with its fit."""

    def misfit(position: int) -> float:
        shift = window.shift(fit, states[position], rows)
        return float(np.square(fit.residuals - fit.unexplained(shift)).sum())

    for position in sorted(states, key=misfit)[:2]:
        yield position, window.fit(states[position], fit.dropped, fit.point)


# A bus.


def _switch_shunt(window: Window, fit: Fit, bus: int, rows: Sequence[int]) -> Iterator[Hypothesis]:
    for number, bank in enumerate(window.grid.bus(bus).shunt_banks):
        held = fit.state.sections(bus, number)
        states = {sections: fit.state.copy() for sections in bank.positions if sections != held}
        for sections, state in states.items():
            state.switch_shunt(number, bus, sections)
        for sections, moved in _likeliest(window, fit, states, rows):
            explanation = explanations.wrong_shunt(window.grid, bus, number, held, sections)
            yield Hypothesis(explanation, moved, window.penalties.exact)


def with_yards(window: Window, buses: Sequence[int]) -> list[tuple[int, ...]]:
    """Return each of those buses, and each group that transformers and couplers make with one."""
    return list(dict.fromkeys([(bus,) for bus in buses] + [_yard(window, bus) for bus in buses]))


def _yard(window: Window, bus: int) -> tuple[int, ...]:
    grid, found = window.grid, [bus]
    for near in found:
        for index in grid.incident[near]:
            branch = grid.branches[index]
            inside = grid.transforms(index) or impedance_pu(branch) < COUPLER_PU
            if inside and (far := branch.far_end(near)) not in found and far in window.buses:
                found.append(far)
    return tuple(sorted(found))


def _set_aside(
    window: Window, fit: Fit, buses: Sequence[int], rows: list[int]
) -> Iterator[Hypothesis]:
    """Suppose a substation garbled, or stuck. Stuck readings were once right, so they agree."""
    without = window.without(fit, rows)
    freed = float(fit.redundancy.sum() - without.redundancy.sum())
    explain = partial(explanations.wrong_substation, window.grid, buses)
    yield Hypothesis(
        explain(consistent=False), without, window.penalties.garbled + by_chance(freed - 2, 1.0)
    )
    alone = window.part(buses, rows)
    among = alone.fit(fit.state, frozenset())
    checks = float(among.redundancy[: len(rows)].sum())
    penalty = by_chance(freed - checks - 1, window.penalties.stuck_sigmas) + among.chi_square
    yield Hypothesis(explain(consistent=checks > 0.5), without, penalty)


def by_chance(freedom: float, sigmas: float) -> float:
    """Return a chi-square as rare as so many standard deviations, after Wilson and Hilferty."""
    freedom = max(freedom, 1.0)
    return float(freedom * (1 - 2 / (9 * freedom) + sigmas * math.sqrt(2 / (9 * freedom))) ** 3)
