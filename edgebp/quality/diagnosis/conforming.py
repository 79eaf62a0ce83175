"""Whether what looks like one wrong meter may be a stuck substation, of which little else shows.

Where meters are few, the other errors of a stuck substation pass into the estimate almost unseen.
Rejecting the one meter that shows would then give a wrong estimate, with nothing left to object.
The textbook calls such errors *conforming*. One scan shows no repeats, by which `stuck` knows them.

A stuck substation is wrong by what has changed since: by much the same amount in each branch, and
in its injection by their sum, which is small where little is attached. With that as a prior,
Bayes's rule gives both the odds against it, and how wrong the estimate would be without the meter.

This holds back the rejection of some meters that really are wrong. With every injection and one end
of each branch metered, it does so for none of 34 errors of 20 standard deviations on IEEE 14, and
for 9 of 304 on IEEE 118 (tests/quality/test_audit.py).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from edgebp.arrays import Floats
from edgebp.measurement.kinds import KINDS, MVAR, MW, PER_UNIT
from edgebp.quality.diagnosis.hypotheses import with_yards
from edgebp.quality.diagnosis.window import Fit, Window
from edgebp.quality.tuning import THRESHOLD

REACTIVE = 0.5, 0.1  # Mvar of change for each MW, which are tried in AC
SIZES = 2.0 ** -np.arange(1, 16, 0.25)  # of the changes that are tried, as shares of its most power


def stuck_instead(
    window: Window, without: Fit, blamed: Sequence[int], penalty: float
) -> list[tuple[int, ...]]:
    """Return the buses of each substation that may be stuck and spoil that fit, likeliest first.

    The fit is `without` the `blamed` rows, whose hypothesis has that `penalty`. A substation counts
    if the odds that it is stuck and does harm are those of an alternative.
    """
    fit, penalties = window.with_rows(without, blamed), window.penalties
    traces = fit.lone_errors(blamed)
    explained = traces @ np.linalg.lstsq(traces, fit.residuals)[0]
    # Like a substation's, a meter's error is charged for the size that fits it best.
    size = penalties.scale * (math.log1p(_squared(explained) / penalties.scale) + 1)
    cost = _squared(fit.residuals - explained) + size + penalty
    rarer = 0.0 if blamed[1:] else penalties.conforming
    limit, found = (cost + penalties.alternative - rarer) / penalties.scale, []
    for buses in with_yards(window, window.buses):
        rows = [row for row in window.rows_of_buses(buses) if row not in fit.dropped]
        shares = REACTIVE[: 1 if window.model.linear else None] if rows[1:] else ()
        changes = (_changes(window, without, rows, share) for share in shares)
        costs = (_cost_of_harm(fit, without, each, penalties.scale, limit) for each in changes)
        if (least := min(costs, default=math.inf)) < limit:
            found.append((least, buses))
    # A yard is given only if none of its buses would do.
    alone = {buses[0] for _, buses in found if not buses[1:]}
    return [buses for _, buses in sorted(found) if not buses[1:] or alone.isdisjoint(buses)]


def _cost_of_harm(fit: Fit, without: Fit, changes: Floats, scale: float, limit: float) -> float:
    """Return the cost of supposing that such changes went unread, and bias the fit `without`.

    It is minus twice the logarithm of a probability, with each variance taken `scale` times.
    """
    changes, residuals = changes / scale**0.5, fit.residuals / scale**0.5
    basis, strengths, axes = np.linalg.svd(fit.unexplained(changes), full_matrices=False)
    pulls = basis.T @ residuals
    if (left := _squared(residuals - basis @ pulls)) > limit:
        return math.inf
    spreads = 1 + np.outer(SIZES, strengths) ** 2
    costs = left + (pulls**2 / spreads + np.log(spreads)).sum(axis=1)
    # What is known of the changes now, at the size that fits best.
    variances = (SIZES[:, None] ** 2 / spreads)[costs.argmin()]
    moves = without.basis.T @ changes @ axes.T
    bias = math.sqrt(_squared(moves @ (variances * strengths * pulls)))
    scatter = math.sqrt(2 * _squared(moves * np.sqrt(variances))) or 1e-9
    chance = sum(math.erfc((THRESHOLD + side * bias) / scatter) / 2 for side in (1, -1))
    return float(costs.min()) - 2 * math.log(chance) if chance else math.inf


def _changes(window: Window, fit: Fit, rows: Sequence[int], reactive: float) -> Floats:
    """Return a column for each independent change of size 1, with the errors of those rows in stds.

    A size of 1 is the largest power of those rows, as it is read or as it is fitted.
    """
    powers = [row for row in rows if KINDS[window.quantities[row].kind].unit in (MW, MVAR)]
    read = fit.expected.values[powers]
    amounts = dict(zip(powers, np.maximum(abs(read), abs(read - fit.errors[powers])), strict=True))
    largest = max(amounts.values(), default=0.0) or window.grid.base_mva
    columns: dict[object, dict[int, float]] = {}
    for row in rows:
        kind, bus, branch = quantity = window.quantities[row]
        unit = KINDS[kind].unit
        size = unit.per_mw(window.reach, bus) * (reactive if unit in (MVAR, PER_UNIT) else 1.0)
        if row not in amounts:
            columns.setdefault(quantity, {})[row] = size
            continue
        for index in window.grid.incident[bus] if branch < 0 else [branch]:
            leaving = window.grid.branches[index].from_bus == bus
            columns.setdefault((unit, index), {})[row] = size if leaving else -size
    found = np.zeros((len(window.stds), len(columns)))
    for at, sizes in enumerate(columns.values()):
        found[list(sizes), at] = largest * np.array(list(sizes.values()))
    for row in (row for row in powers if window.quantities[row].branch < 0):
        # The branches' changes cancel so far that the injection changes by no more than itself.
        spread = math.sqrt(_squared(found[row]))
        if spread > (most := amounts[row] / SIZES[0]):
            found -= (1 - most / spread) * np.outer(found @ found[row], found[row]) / spread**2
    return np.asarray(found / window.stds[:, None])


def _squared(values: Floats) -> float:
    return float(np.square(values).sum())
