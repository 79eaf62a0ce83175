"""Dividing a grid among fewer agents than it has buses."""

from __future__ import annotations

import heapq
from collections import Counter

from edgebp.errors import InputError
from edgebp.grid.network import Grid


def partition(grid: Grid, count: int) -> list[list[int]]:
    """Return connected areas of similar size with few branches between them, by lowest bus.

    The smallest area joins a neighbour, over and over, preferring one that is small and closely
    tied to it. Parts that no branch joins are put together only when nothing else is left.
    """
    if not 1 <= count <= len(grid.buses):
        raise InputError(f"{grid.name} takes from 1 to {len(grid.buses)} agents, not {count}")
    areas = {bus: [bus] for bus in grid.position}
    ties = {bus: Counter(others) for bus, others in grid.neighbours.items()}
    queue = sorted((not ties[bus], 1, bus) for bus in areas)
    while len(areas) > count:
        _, size, small = heapq.heappop(queue)
        if len(areas.get(small, ())) != size:
            continue
        _, other = min(
            (len(areas[other]) ** 2 / max(ties[small][other], 1), other)
            for other in ties[small] or areas
            if other != small
        )
        areas[other] += areas.pop(small)
        for third, branches in ties.pop(small).items():
            del ties[third][small]
            if third != other:
                ties[third][other] += branches
                ties[other][third] += branches
        heapq.heappush(queue, (not ties[other], len(areas[other]), other))
    return sorted(sorted(buses) for buses in areas.values())
