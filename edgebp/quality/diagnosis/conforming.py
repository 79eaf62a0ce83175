"""Whether what looks like one wrong meter may be a stuck substation, of which little else shows.

Where meters are few, the other errors of a stuck substation pass into the estimate almost unseen.
Rejecting the one meter that shows would then give a wrong estimate, with nothing left to object.

A stuck substation is wrong by what has changed since: by much the same amount in each branch, and
in its injection by their sum. With that as a prior, Bayes's rule gives both the odds against it,
and how wrong the estimate without the one meter would then be.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from edgebp.arrays import Floats
from edgebp.measurement.kinds import KINDS, MVAR, MW, PER_UNIT
from edgebp.quality.diagnosis.hypotheses import with_yards
from edgebp.quality.diagnosis.window import Fit, Window

REACTIVE = 0.5, 0.1  # Mvar of change for each MW, which are tried in AC
SIZES = 2.0 ** -np.arange(0, 16, 0.25)  # of the changes that are tried, as shares of the largest


def stuck_instead(
    window: Window, without: Fit, blamed: Sequence[int], penalty: float
) -> list[tuple[int, ...]]:
    """Return the buses of each substation that may be stuck and spoil that fit, likeliest first.

    The fit is `without` the `blamed` rows, whose hypothesis has that `penalty`. A substation counts
    if the odds that it is stuck and does harm are those of an alternative.
    """
    fit = window.with_rows(without, blamed)
    traces = fit.lone_errors(blamed)
    explained = traces @ np.linalg.lstsq(traces, fit.residuals)[0]
    # Like a substation's, a meter's error is charged for the size that fits it best.
    cost = _squared(fit.residuals - explained) + math.log1p(_squared(explained)) + 1 + penalty
    limit, found = cost + window.penalties.alternative, []
    for buses in with_yards(window, window.buses):
        rows = [row for row in window.rows_of_buses(buses) if row not in fit.dropped]
        shares = REACTIVE[: 1 if window.model.linear else None] if rows[1:] else ()
        costs = (_cost_of_harm(window, fit, without, rows, share, limit) for share in shares)
        if (least := min(costs, default=math.inf)) < limit:
            found.append((least, buses))
    # A yard is given only if none of its buses would do.
    alone = {buses[0] for _, buses in found if not buses[1:]}
    return [buses for _, buses in sorted(found) if not buses[1:] or alone.isdisjoint(buses)]


def _cost_of_harm(
    window: Window, fit: Fit, without: Fit, rows: list[int], reactive: float, limit: float
) -> float:
    """Return the cost of supposing that those rows are stuck, and bias the fit `without` a meter.

    It is minus twice the logarithm of a probability, as chi-square is.
    """
    changes = _changes(window, rows, reactive)
    basis, strengths, axes = np.linalg.svd(fit.unexplained(changes), full_matrices=False)
    pulls = basis.T @ fit.residuals
    if (left := _squared(fit.residuals - basis @ pulls)) > limit:
        return math.inf
    variances = (SIZES[:, None] * _largest_change_mw(window, without, rows)) ** 2
    spreads = 1 + variances * strengths**2
    costs = left + (pulls**2 / spreads + np.log(spreads)).sum(axis=1)
    # What is known of the changes now, at the size that fits best.
    variances = (variances / spreads)[costs.argmin()]
    moves = without.basis.T @ changes @ axes.T
    bias = math.sqrt(_squared(moves @ (variances * strengths * pulls)))
    scatter = math.sqrt(2 * _squared(moves * np.sqrt(variances))) or 1e-9
    harmful = math.sqrt(window.penalties.meter)
    chance = sum(math.erfc((harmful + side * bias) / scatter) / 2 for side in (1, -1))
    return float(costs.min()) - 2 * math.log(chance) if chance else math.inf


def _changes(window: Window, rows: Sequence[int], reactive: float) -> Floats:
    """Return a column for each thing that may have changed by 1 MW, with the errors in stds."""
    columns: dict[object, dict[int, float]] = {}
    for row in rows:
        kind, bus, branch = quantity = window.quantities[row]
        unit = KINDS[kind].unit
        size = unit.per_mw(window.reach, bus) * (reactive if unit in (MVAR, PER_UNIT) else 1.0)
        if unit not in (MW, MVAR):
            columns.setdefault(quantity, {})[row] = size
            continue
        for index in window.grid.incident[bus] if branch < 0 else [branch]:
            leaving = window.grid.branches[index].from_bus == bus
            columns.setdefault((unit, index), {})[row] = size if leaving else -size
    found = np.zeros((len(window.stds), len(columns)))
    for at, sizes in enumerate(columns.values()):
        found[list(sizes), at] = list(sizes.values())
    return np.asarray(found / window.stds[:, None])


def _largest_change_mw(window: Window, fit: Fit, rows: Sequence[int]) -> float:
    """Return the largest power of those rows, as it is read or as it is fitted."""
    powers = [row for row in rows if KINDS[window.quantities[row].kind].unit in (MW, MVAR)]
    read = fit.expected.values[powers]
    return float(np.abs([read, read - fit.errors[powers]]).max(initial=0.0)) or window.grid.base_mva


def _squared(values: Floats) -> float:
    return float(np.square(values).sum())
