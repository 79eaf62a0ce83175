"""A grid as arrays, from which the equations of many meters are written at once.

A bus is known here by its position in the grid. Branch i has two *ends*: number 2i at its from
bus, and number 2i + 1 at its to bus.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from edgebp.arrays import Indices

if TYPE_CHECKING:
    from edgebp.grid.network import Branch, Grid

EndFigures = Callable[["Branch", int], Any]  # gives the figures of a branch's end at a bus


class GridArrays:
    def __init__(self, grid: Grid) -> None:
        self._branches, position = grid.branches, grid.position
        buses = [position[bus] for each in grid.branches for bus in (each.from_bus, each.to_bus)]
        self.near = np.array(buses, dtype=np.intp)  # each end's own bus
        self.far = self.near[np.arange(len(buses)) ^ 1]
        self.shunts = np.array([complex(bus.shunt_mw, bus.shunt_mvar) for bus in grid.buses])
        self._by_bus = np.argsort(self.near, kind="stable")
        self._counts = np.bincount(self.near, minlength=len(grid.buses))
        self._stops = self._counts.cumsum()
        self._tables: dict[EndFigures, NDArray[Any]] = {}

    def ends_at(self, buses: Indices) -> tuple[Indices, Indices]:
        """Return the ends at each bus in turn, after the index in `buses` that each belongs to."""
        counts = self._counts[buses]
        which = np.arange(len(buses)).repeat(counts)
        skipped = self._stops[buses] - counts.cumsum()
        return which, self._by_bus[np.arange(len(which)) + skipped[which]]

    def filed(self, figures: EndFigures) -> NDArray[Any]:
        """Return those figures for every end, as the grid file has its branch."""
        if figures not in self._tables:
            ends = [figures(b, bus) for b in self._branches for bus in (b.from_bus, b.to_bus)]
            self._tables[figures] = np.array(ends)
        return self._tables[figures]
