"""The clusters of the junction tree inside one area.

Links between agents must follow the grid's branches, but inside a process any tree will do. So an
area of many buses orders its work as a sparse solver would, by minimum degree, and merges the
small steps into clusters large enough for numpy to be worth calling.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

import numpy as np

from edgebp.arrays import Indices
from edgebp.kernel import twinned

CLUSTER_SIZE = 40
FRONTS = 1.2  # times the variables that it shares, to which a larger cluster may grow


@dataclass(eq=False, slots=True)
class Clique:
    members: list[int]  # positions in the list of scopes, in rising order once it is finished
    variables: set[int]
    children: list[Clique] = field(default_factory=list)


def cluster(scopes: Sequence[Collection[int]], size: int = CLUSTER_SIZE) -> list[Clique]:
    """Group the scopes into a forest in which the clusters that involve any one
    variable are connected. Parents come before their children."""
    everything = set[int]().union(*scopes)
    if len(everything) <= size:
        return [Clique(list(range(len(scopes))), everything)]
    named = sorted(everything)
    number = dict(zip(named, range(len(named)), strict=True))
    lengths = np.fromiter(map(len, scopes), np.intp)
    numbered = np.fromiter(map(number.__getitem__, chain.from_iterable(scopes)), np.intp)
    cliques: list[Clique] = []
    for members, variables, parent in by_minimum_degree(lengths, numbered, size):
        cliques.append(Clique(members, set(map(named.__getitem__, variables))))
        if parent >= 0:
            cliques[parent].children.append(cliques[-1])
    return cliques


@twinned
def by_minimum_degree(
    lengths: Indices, numbered: Indices, size: int, /
) -> list[tuple[list[int], list[int], int]]:
    """Return each cluster's members, its variables, and the place of its parent or -1.

    The scopes are given one after another, with their variables numbered from 0.
    """
    rest = iter(numbered.tolist())
    scopes = [set(islice(rest, length)) for length in lengths.tolist()]

    # Each subtree built so far, with the variables that it still shares with others.
    shared = {Clique([i], set(scope)): scope for i, scope in enumerate(scopes)}
    holders: defaultdict[int, dict[Clique, None]] = defaultdict(dict)  # a set that keeps order
    for subtree, variables in shared.items():
        for variable in variables:
            holders[variable][subtree] = None

    # The queue holds the least that each degree can be. The true one is found when it comes up.
    degree = dict.fromkeys(holders, 0)
    queue = sorted((0, variable) for variable in degree)
    while queue:
        least, variable = heapq.heappop(queue)
        if degree.get(variable) != least:
            continue
        variables = set[int]().union(*map(shared.__getitem__, holders[variable]))
        if len(variables) > least:
            degree[variable] = len(variables)
            heapq.heappush(queue, (len(variables), variable))
            continue
        parent, most = Clique([], set(variables)), max(size, FRONTS * len(variables))
        for child in sorted(holders[variable], key=lambda subtree: len(subtree.variables)):
            for other in shared.pop(child):
                del holders[other][child]
            _adopt(parent, child, most)
        kept = shared[parent] = {other for other in variables if holders[other]}
        gone = variables - kept
        for other in gone:
            del degree[other]
        for other in kept:
            holders[other][parent] = None
            if (least := max(degree[other] - len(gone), len(kept))) != degree[other]:
                degree[other] = least
                heapq.heappush(queue, (least, other))

    clusters = [(root, -1) for root in shared]
    for place, (parent, _) in enumerate(clusters):
        clusters += ((child, place) for child in parent.children)
    return [(sorted(each.members), sorted(each.variables), above) for each, above in clusters]


def _adopt(parent: Clique, child: Clique, size: float) -> None:
    """Merge the child into its parent if that costs little, or else hang it below."""
    merged = len(parent.variables | child.variables)
    if merged <= max(size, len(parent.variables), len(child.variables)):
        parent.members += child.members
        parent.variables |= child.variables
        parent.children += child.children
    else:
        parent.children.append(child)
