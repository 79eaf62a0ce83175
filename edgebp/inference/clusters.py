"""The junction tree inside one area.

Links between agents must follow the grid's branches, but inside a process any tree will do. So an
area of many buses orders its work as a sparse solver would, by minimum degree, and merges the
small steps into clusters large enough for numpy to be worth calling.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

CLUSTER_ANGLES = 40
FRONTS = 1.2  # times the angles that it shares, to which a larger cluster may grow


@dataclass(eq=False, slots=True)
class Clique:
    members: list[int]  # positions in the list of scopes
    angles: set[int]
    children: list[Clique] = field(default_factory=list)


def cluster(scopes: Sequence[Collection[int]], size: int = CLUSTER_ANGLES) -> list[Clique]:
    """Group the scopes (sets of angles) into a forest in which the clusters that involve any one
    angle are connected. Parents come before their children."""
    everything = set[int]().union(*scopes)
    if len(everything) <= size:
        return [Clique(list(range(len(scopes))), everything)]

    # Each subtree built so far, with the angles that it still shares with others.
    shared = {Clique([i], set(scope)): set(scope) for i, scope in enumerate(scopes)}
    holders: defaultdict[int, dict[Clique, None]] = defaultdict(dict)  # a set that keeps order
    for subtree, angles in shared.items():
        for angle in angles:
            holders[angle][subtree] = None

    # The queue holds the least that each degree can be. The true one is found when it comes up.
    degree = dict.fromkeys(holders, 0)
    queue = sorted((0, angle) for angle in degree)
    while queue:
        least, angle = heapq.heappop(queue)
        if degree.get(angle) != least:
            continue
        angles = set[int]().union(*map(shared.__getitem__, holders[angle]))
        if len(angles) > least:
            degree[angle] = len(angles)
            heapq.heappush(queue, (len(angles), angle))
            continue
        parent, most = Clique([], set(angles)), max(size, FRONTS * len(angles))
        for child in sorted(holders[angle], key=lambda subtree: len(subtree.angles)):
            for other in shared.pop(child):
                del holders[other][child]
            _adopt(parent, child, most)
        kept = shared[parent] = {other for other in angles if holders[other]}
        gone = angles - kept
        for other in gone:
            del degree[other]
        for other in kept:
            holders[other][parent] = None
            if (least := max(degree[other] - len(gone), len(kept))) != degree[other]:
                degree[other] = least
                heapq.heappush(queue, (least, other))

    clusters = list(shared)
    for parent in clusters:
        clusters.extend(parent.children)
    return clusters


def _adopt(parent: Clique, child: Clique, size: float) -> None:
    """Merge the child into its parent if that costs little, or else hang it below."""
    merged = len(parent.angles | child.angles)
    if merged <= max(size, len(parent.angles), len(child.angles)):
        parent.members += child.members
        parent.angles |= child.angles
        parent.children += child.children
    else:
        parent.children.append(child)
