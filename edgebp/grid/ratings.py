"""Branches' ratings, and the amperes in 1 MVA. Each is NaN where the grid file is silent.

Arrays have a row for the from ends and one for the to ends, and a column for each branch.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from edgebp.arrays import Flags, Floats
from edgebp.grid.network import Grid

DEAD_PU = 0.05  # under which a power over a voltage is only noise over noise


class Ratings:
    """The ratings and current bases of the branches at those positions in the grid."""

    def __init__(self, grid: Grid, positions: Sequence[int]) -> None:
        self._grid, self._positions = grid, positions
        branches = [grid.branches[index] for index in positions]
        ends = [(branch.from_bus, branch.to_bus) for branch in branches]
        at = {bus: grid.bus(bus).amperes_per_mva for bus in set[int]().union(*ends)}
        per_mva = _by_end([[at[near], at[far]] for near, far in ends])
        amperes = _by_end([[each.from_rating_a, each.to_rating_a] for each in branches])
        mva = _by_end([[each.rating_mva] * 2 for each in branches])
        self.table: Floats = np.array([*mva, *amperes, *per_mva])
        # The least of each branch's, at nominal voltage.
        self.least_mva: Floats = np.fmin(*np.fmin(mva, amperes / per_mva))
        self.silent = bool(np.isnan(per_mva).all() and np.isnan(mva).all())

    @cached_property
    def resistances_and_lines(self) -> tuple[Floats, Flags]:
        """Each branch's loss in MW at 1 MVA, and whether it is no transformer."""
        grid, branches = self._grid, [self._grid.branches[at] for at in self._positions]
        marked = zip(self._positions, branches, strict=True)
        lines = np.array([not (b.transformer or grid.transforms(at)) for at, b in marked], bool)
        return np.abs([each.resistance_pu for each in branches]) / grid.base_mva, lines


def _by_end(pairs: list[list[float | None]]) -> Floats:
    return np.array(pairs, dtype=float).reshape(-1, 2).T
