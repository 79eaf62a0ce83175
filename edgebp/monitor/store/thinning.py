"""Chooses the moments that a full store can best do without."""

from __future__ import annotations

import numpy as np

from edgebp.arrays import Floats

# By a moment's rank: how many times older it gets before it is thinned as much as an ordinary one.
WORTH = np.array([1.0, 10.0, 1000.0])


def least_missed(times: Floats, ranks: Floats, runs: Floats, count: int) -> list[int]:
    """Return the positions of up to `count` moments to drop, of moments in time order.

    A moment is missed as much as the gap that it leaves, as a share of its age. So the spacing
    comes to grow in proportion to age, and no period is lost whole. The moments at either end of
    a run, where the watcher started or stopped, count as of the highest rank.
    """
    if len(times) <= 2:
        return [0][: len(times)]
    edge = (runs[1:-1] != runs[:-2]) | (runs[1:-1] != runs[2:])
    worth = np.where(edge, WORTH[-1], WORTH[ranks[1:-1].astype(int)])
    cost = worth * (times[2:] - times[:-2]) / (times[-1] - times[1:-1] + 1e-3)
    chosen: dict[int, None] = {}
    # A neighbour's cost is out of date once a moment has gone, so it waits for the next call.
    for position in (1 + np.argsort(cost, kind="stable")[: 2 * count]).tolist():
        if len(chosen) < count and position - 1 not in chosen and position + 1 not in chosen:
            chosen[position] = None
    return list(chosen)
