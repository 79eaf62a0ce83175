"""What the page needs once, and not at every refresh: each bus's place, and the agents' tree."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache

from edgebp.grid.network import Grid
from edgebp.monitor.dashboard.layout import lay_out
from edgebp.protocol.wire.documents import Document
from edgebp.solver.trees.spanning import spanning_tree

Pairs = Sequence[tuple[int, int]]

_laid_out = lru_cache(maxsize=1)(lay_out)


def prepare(grid: Grid) -> None:
    """Lay the grid out in advance: that takes many times longer once a large fleet is talking."""
    _laid_out(tuple(grid.position), tuple((b.from_bus, b.to_bus) for b in grid.branches))


def places(buses: Sequence[int], pairs: Pairs, grid: Grid | None) -> list[Document]:
    return [
        {
            "bus": number,
            "x": x,
            "y": y,
            "reference": bool(grid and grid.bus(number).reference),
            "generator": bool(grid and grid.bus(number).has_generator),
        }
        for number, (x, y) in _laid_out(tuple(buses), tuple(pairs)).items()
    ]


def tree_links(areas: Mapping[str, Sequence[int]], pairs: Pairs) -> list[tuple[str, str]]:
    """Return the links of the agents' tree, found from the areas and branches as `Plan` does.

    There is none to tell while the owner of some bus is unknown.
    """
    name = dict(sorted((min(buses), agent) for agent, buses in areas.items() if buses))
    area_of = {bus: area for area, agent in name.items() for bus in areas[agent]}
    scopes = {area: set(areas[agent]) for area, agent in name.items()}
    for a, b in pairs:
        if a not in area_of or b not in area_of:
            return []
        scopes[area_of[a]].add(b)
        scopes[area_of[b]].add(a)
    adjacent = {
        area: sorted({area_of[bus] for bus in scope} - {area}) for area, scope in scopes.items()
    }
    tree = spanning_tree(adjacent, scopes)
    return [(name[a], name[b]) for a, links in tree.items() for b in links if a < b]
