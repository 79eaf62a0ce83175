"""Chooses, for each critical meter, a new meter that would check it.

A critical meter i is all that sees some move of the state. A new meter c that sees that move too
gives it the redundancy cov(i, c)² / (Rᵢ (var(c) + R_c)), R being a meter's own variance. That holds
only if c's quantity is observable already: otherwise c would be just as critical.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from edgebp.analysis.advice.covariance import Covariance
from edgebp.analysis.advice.metering import Metering
from edgebp.analysis.advice.null_space import NullSpace
from edgebp.analysis.advice.results import NewMeter
from edgebp.arrays import Indices

USEFUL_REDUNDANCY = 0.1  # an error of 13 standard deviations then has a normalized residual of 4
SPANNED = 1e-13  # the most hold that the row of an observable quantity has, from rounding

# These check each other, and so do the rest. A check across that line would come and go with load.
_REACTIVE = ("q_flow", "q_injection", "voltage")


def observable_candidates(metering: Metering, space: NullSpace) -> Indices:
    rows = [row for row in metering.candidates.tolist() if space.hold(row) < SPANNED]
    return np.array(rows, dtype=np.intp)


def choose_checks(
    metering: Metering, covariance: Covariance, critical: Sequence[int], candidates: Indices
) -> list[NewMeter]:
    """Return a new meter to check each `critical` row, preferring one that checks several."""
    if not critical:
        return []
    stds, holding = metering.stds, set(metering.holding)
    spreads = covariance.variances(candidates) + stds[candidates] ** 2
    checked: defaultdict[int, dict[int, float]] = defaultdict(dict)
    rows = [row for row in critical if row in holding]
    reactive = np.array([quantity.kind in _REACTIVE for quantity in metering.quantities])
    for row, shared in zip(rows, covariance.of_each(rows), strict=True):
        redundancies = (shared[candidates] / stds[row]) ** 2 / spreads
        alike = reactive[candidates] == reactive[row]
        for at in np.flatnonzero(alike & (redundancies >= USEFUL_REDUNDANCY)):
            checked[int(candidates[at])][row] = float(redundancies[at])
    chosen = _cover(metering, checked)
    return [
        metering.new_meter(chosen[row]) if row in chosen else _twin(metering, row)
        for row in critical
    ]


def _cover(metering: Metering, checked: Mapping[int, Mapping[int, float]]) -> dict[int, int]:
    """Choose greedily a candidate for each critical row. Of equals, a meter of a quantity that has
    none yet wins, for it shares no instrument transformer."""
    chosen: dict[int, int] = {}

    def rank(candidate: int) -> tuple[int, bool, float, int]:
        left = [share for row, share in checked[candidate].items() if row not in chosen]
        second = metering.quantities[candidate] in metering.metered
        return -len(left), second, -round(sum(left), 6), candidate

    queue = sorted(map(rank, checked))
    while queue:
        last = heapq.heappop(queue)
        if (now := rank(last[-1])) == last:
            chosen |= {row: now[-1] for row in checked[now[-1]] if row not in chosen}
        elif now[0]:
            heapq.heappush(queue, now)
    return chosen


def _twin(metering: Metering, row: int) -> NewMeter:
    """Return a second meter of the row's quantity, at least as good, which always checks it."""
    twin = metering.new_meter(row)
    assumed = metering.assumed.get(twin.kind)
    return replace(twin, std=min(twin.std, assumed.std) if assumed else twin.std, second=True)
