"""How far a change in one place can be felt in another.

Every branch counts, open or closed, so that all agents find the same whatever they have heard.
"""

from __future__ import annotations

import heapq
import math
from functools import cached_property, lru_cache

import numpy as np

from edgebp.arrays import Floats
from edgebp.grid.network import Branch, Grid

LIGHT_PU = 0.01


class Reach:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.around = lru_cache(maxsize=32)(self._around)

    def _around(self, bus: int, most: int) -> dict[int, int]:
        """Return the buses up to `most` branches from a bus, each with its distance."""
        found, queue = {bus: 0}, [bus]
        for near in queue:
            if found[near] < most:
                for other in self._grid.neighbours[near]:
                    if other not in found:
                        found[other] = found[near] + 1
                        queue.append(other)
        return found

    def mw_per_mw(self, bus: int) -> float:
        return 1.0

    def pu_per_mw(self, bus: int) -> float:
        """Return how far a bus's voltage moves as one Mvar more crosses its weakest branch."""
        branches = (self._grid.branches[index] for index in self._grid.incident[bus])
        return max(map(impedance_pu, branches), default=1.0) / self._grid.base_mva

    def amperes_per_mw(self, bus: int) -> float:
        return self._grid.bus(bus).amperes_per_mva or 1.0

    def turn_per_mw(self, bus: int) -> float:
        """Return how many degrees one MW more turns a lightly loaded branch's current."""
        return math.degrees(1 / (LIGHT_PU * self._grid.base_mva))

    def deg_per_mw(self, bus: int) -> float:
        """Return how far a bus's angle moves as one MW more flows to it from the reference."""
        path_pu = self.paths_pu.item(self._grid.position[bus])
        return math.degrees(max(path_pu / self._grid.base_mva, self.pu_per_mw(bus)))

    @cached_property
    def paths_pu(self) -> Floats:
        """The impedance of each bus's shortest way to a reference, by the bus's position."""
        grid, found = self._grid, dict[int, float]()
        queue = sorted((0.0, bus.number) for bus in grid.buses if bus.reference)
        while queue:
            length, bus = heapq.heappop(queue)
            if bus not in found:
                found[bus] = length
                for branch in (grid.branches[index] for index in grid.incident[bus]):
                    heapq.heappush(queue, (length + impedance_pu(branch), branch.far_end(bus)))
        return np.array([found.get(bus, 0.0) for bus in grid.position])


def impedance_pu(branch: Branch) -> float:
    return math.hypot(branch.resistance_pu, branch.reactance_pu)
