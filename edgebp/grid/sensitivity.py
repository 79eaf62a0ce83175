"""How far a change of one MW moves every flow, angle and voltage: the distribution factors.

They are the DC model's, with each branch's whole impedance for its reactance. That suits reactive
power and voltages too, and the resistive cables of a feeder.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from edgebp.arrays import Flags, Floats
from edgebp.grid.network import Grid
from edgebp.grid.reach import Reach, impedance_pu
from edgebp.grid.sparse import factorised

WHOLE = 0.999  # as a share, which only a branch that is in no loop takes


class Sign(IntEnum):
    """What has shown a change. Each stands on the wire under its number."""

    OTHER = 0  # a voltage or an angle, say, which tells only that it was near
    INJECTION = 1
    FLOW = 2
    SWITCHING = 3
    TAP = 4


class Origin(NamedTuple):
    """Where and how a change has shown. `branch` is an index in `Grid.branches`, or -1."""

    bus: int
    sign: Sign = Sign.OTHER
    branch: int = -1

    def is_in(self, grid: Grid) -> bool:
        """Whether the grid has that bus, and there the branch that such a sign needs."""
        branches = grid.incident.get(self.bus)
        at_branch = self.sign not in (Sign.OTHER, Sign.INJECTION)
        return branches is not None and self.branch in (branches if at_branch else [-1])


class _Network:
    """The closed branches as a resistive network, in which each island is held at one bus."""

    def __init__(self, grid: Grid, switched: frozenset[int]) -> None:
        self.grid, arrays = grid, grid.arrays
        self.near, self.far = arrays.near[::2], arrays.far[::2]
        self.closed = [each.in_service != (at in switched) for at, each in enumerate(grid.branches)]
        self.admittances = np.array(self.closed) / [impedance_pu(each) for each in grid.branches]
        self.slack = np.zeros(len(grid.buses), dtype=np.intp)  # of each bus's island
        for island in grid.islands(self.closed.__getitem__):
            first = grid.first_reference(island)
            positions = [grid.position[bus] for bus in island]
            self.slack[positions] = positions[0] if first is None else grid.position[first]
        self.supplied = np.array([bus.reference for bus in grid.buses])[self.slack]
        self._free = self.slack != np.arange(len(grid.buses))
        self.angles = self._solver(self._free)

    @cached_property
    def voltages(self) -> Callable[[Floats], Floats]:
        return self._solver(self._free & [not bus.regulated for bus in self.grid.buses])

    def _solver(self, free: Flags) -> Callable[[Floats], Floats]:
        near, far, both = self.grid.arrays.near, self.grid.arrays.far, self.admittances.repeat(2)
        return factorised(np.r_[near, near], np.r_[near, far], np.r_[both, -both], free)


class Sensitivity:
    """The most that each quantity moves for one MW of a change. Buses go by their positions.

    A change of injection is made up by its island's reference. A switching or a tap sends power
    from one end of its branch to the other, by every other way that there is. A change of flow
    may also have come from any bus that the branch feeds.
    """

    def __init__(self, network: _Network, reach: Reach, origin: Origin) -> None:
        grid, (_, sign, index) = network.grid, origin
        self._network, self._reach, self._origin = network, reach, origin
        at, size = grid.position[origin.bus], len(grid.buses)
        across, self._powers = np.zeros(size), np.zeros(size)
        if index >= 0:
            across[[network.near[index], network.far[index]]] = 1.0, -1.0
        if sign in (Sign.SWITCHING, Sign.TAP):
            self._powers = across
        else:
            self._powers[at] = 1.0
        angles = network.angles(self._powers)

        # Buses that the switching has parted from every reference, or has joined to one again.
        ends = network.slack[np.flatnonzero(across)]
        parted = sign is Sign.SWITCHING and ends[0] != ends[1]
        self.cut_off: Flags = np.isin(network.slack, ends) & ~network.supplied & parted
        # The share of each bus's injection that the changed quantity carries.
        self._fed = self.cut_off * 1.0
        if sign is Sign.FLOW:
            self._fed = np.abs(network.angles(across)) * network.admittances[index]
        elif sign is Sign.INJECTION and network.slack[at] == at:
            self._fed = 1.0 * (network.slack == at)

        made_up = np.abs(np.bincount(network.slack, self._powers, size))
        self.injections: Floats = np.maximum(made_up, self._fed)
        if sign is Sign.INJECTION:
            self.injections[at] = 1.0
        self.flows: Floats = np.maximum(
            np.abs(angles[network.near] - angles[network.far]) * network.admittances,
            np.minimum(self._fed[network.near], self._fed[network.far]) * network.closed,
        )
        self.angles_pu = self._with_the_fed(angles)
        # Whether no quantity can have moved by more than the one that showed it.
        self.sized = sign is not Sign.OTHER and (sign is not Sign.FLOW or self._fed.max() > WHOLE)

    @cached_property
    def voltages_pu(self) -> Floats:
        return self._with_the_fed(self._network.voltages(self._powers))

    def _with_the_fed(self, moves_pu: Floats) -> Floats:
        most_pu = np.maximum(np.abs(moves_pu), self._fed * self._reach.paths_pu)
        return np.asarray(most_pu / self._network.grid.base_mva)

    def carried(self, share: float) -> int:
        """Return for how many branches from its origin that share of the change stays together."""
        grid, (bus, _, own) = self._network.grid, self._origin
        found, queue = {bus: 0}, [bus]
        for near in queue:
            for index in grid.incident[near]:
                far = grid.branches[index].far_end(near)
                if far not in found and (self.flows[index] >= share or index == own):
                    found[far] = found[near] + 1
                    queue.append(far)
        return max(found.values())


class Sensitivities:
    """Works out the sensitivities of one grid, and keeps the latest."""

    def __init__(self, grid: Grid, reach: Reach) -> None:
        self._grid, self._reach = grid, reach
        self._network = lru_cache(maxsize=3)(partial(_Network, grid))
        self.of = lru_cache(maxsize=16)(self._of)

    def _of(self, origin: Origin, switched: frozenset[int]) -> Sensitivity:
        """Return a change's sensitivity, given the branches that are `switched` from the file."""
        if origin.sign is Sign.SWITCHING:  # Whether it opens or closes, it is the rest that moves.
            own = {origin.branch}
            switched = (
                switched | own if self._grid.branches[origin.branch].in_service else switched - own
            )
        return Sensitivity(self._network(switched), self._reach, origin)
