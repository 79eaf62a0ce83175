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

    @cached_property
    def table(self) -> Floats:
        """Rows of the ratings in MVA, of those in amperes, and of the amperes in 1 MVA."""
        grid, branches = self._grid, [self._grid.branches[at] for at in self._positions]
        mva = [each.rating_mva for each in branches]
        rows = [mva, mva, [b.from_rating_a for b in branches], [b.to_rating_a for b in branches]]
        for buses in [b.from_bus for b in branches], [b.to_bus for b in branches]:
            rows.append([grid.bus(bus).amperes_per_mva for bus in buses])
        return np.array(rows, dtype=float)

    @cached_property
    def least_mva(self) -> Floats:
        """The least of each branch's ratings, at nominal voltage."""
        return np.asarray(np.fmin(*np.fmin(self.table[:2], self.table[2:4] / self.table[4:])))

    @cached_property
    def silent(self) -> bool:
        return bool(np.isnan(self.table[[0, 4, 5]]).all())

    @cached_property
    def resistances_and_lines(self) -> tuple[Floats, Flags]:
        """Each branch's loss in MW at 1 MVA, and whether it is no transformer."""
        grid, branches = self._grid, [self._grid.branches[at] for at in self._positions]
        marked = zip(self._positions, branches, strict=True)
        lines = np.array([not (b.transformer or grid.transforms(at)) for at, b in marked], bool)
        return np.abs([each.resistance_pu for each in branches]) / grid.base_mva, lines
