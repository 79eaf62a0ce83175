"""The grid as it stands now: its file, overridden by what its equipment has reported."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgebp.arrays import Indices
from edgebp.grid.arrays import EndFigures
from edgebp.grid.equipment import TAPPED, compounded
from edgebp.grid.network import Branch, Grid


@dataclass(frozen=True, slots=True)
class BranchState:
    """What can change in a branch while the grid runs: its breakers and its tap positions."""

    breakers: Mapping[int, bool] = field(default_factory=dict)  # by bus: whether it is closed
    presumed_open: bool = False  # it carries nothing, and an end of it cannot be heard
    taps: Mapping[int, int] = field(default_factory=dict)  # positions, by each changer's bus

    def applied_to(self, filed: Branch) -> Branch:
        closed = [end for end in (filed.from_bus, filed.to_bus) if self._closed_at(end, filed)]
        closed *= not self.presumed_open
        return replace(
            filed,
            in_service=len(closed) == 2,
            energised_from=closed[0] if len(closed) == 1 else None,
            **self._tapped(filed),
        )

    def _closed_at(self, bus: int, filed: Branch) -> bool:
        """Whether one end is closed. An end that has never reported follows the other, unless the
        grid file tells them apart."""
        if bus in self.breakers:
            return self.breakers[bus]
        if filed.energised_from is not None:
            return bus == filed.energised_from
        return self.breakers.get(filed.far_end(bus), filed.in_service)

    def _tapped(self, filed: Branch) -> dict[str, Any]:
        figures: dict[str, Any] = {}
        for changer in (each for each in filed.tap_changers if each.bus in self.taps):
            for name, value in changer.at(self.taps[changer.bus]).items():
                if name in figures:
                    value = compounded(name, getattr(filed, name), figures[name], value)
                figures[name] = value
        return figures


class GridState:
    """The positions of breakers, taps and shunts, and the branches and shunts that result."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.branches = list(grid.branches)  # as they stand now
        self.altered: set[int] = set()  # those that are not as the file has them
        self.shunt_changes: dict[int, complex] = {}  # by bus, from the file's, in MW + j Mvar
        self._states: dict[int, BranchState] = {}
        self._sections: dict[tuple[int, int], int] = {}  # by bus and bank
        self._presumed = frozenset[int]()
        self._held: frozenset[int] | None = None

    def __getitem__(self, branch: int) -> BranchState:
        return self._states.get(branch) or BranchState()

    def copy(self) -> GridState:
        other = copy.copy(self)
        other.branches, other.altered = self.branches.copy(), self.altered.copy()
        other.shunt_changes = self.shunt_changes.copy()
        other._states, other._sections = self._states.copy(), self._sections.copy()
        return other

    def supposing(self, index: int, branch: Branch) -> GridState:
        """Return a copy in which one branch is replaced, even by one that no reading could give."""
        other = self.copy()
        other.branches[index] = branch
        other.altered.add(index)
        return other

    def update(self, branch: int, state: BranchState) -> bool:
        """Set a branch's state, and return whether its equations have changed."""
        self._states[branch] = state
        filed = self.grid.branches[branch]
        live = state.applied_to(filed)
        if live == self.branches[branch]:
            return False
        self.branches[branch], self._held = live, None
        (self.altered.discard if live == filed else self.altered.add)(branch)
        return True

    def report(self, branch: int, bus: int, closed: int) -> bool:
        """Set the breaker at one end of a branch, and return whether the branch has changed."""
        state = self[branch]
        return self.update(branch, replace(state, breakers={**state.breakers, bus: bool(closed)}))

    def move_tap(self, branch: int, bus: int, position: int) -> bool:
        """Set the tap changer that one end reads, and return whether the branch has changed."""
        state, changer = self[branch], self.grid.branches[branch].changer_at(bus)
        assert changer
        return self.update(branch, replace(state, taps={**state.taps, changer.bus: position}))

    def switch_shunt(self, bank: int, bus: int, sections: int) -> bool:
        """Set how many sections of a bank are in, and return whether the shunt has changed."""
        self._sections[bus, bank] = sections
        before = self.shunt_changes.pop(bus, 0)
        change = sum(
            each.change(self.sections(bus, index))
            for index, each in enumerate(self.grid.bus(bus).shunt_banks)
        )
        if change:
            self.shunt_changes[bus] = change
        return change != before

    def sections(self, bus: int, bank: int) -> int:
        return self._sections.get((bus, bank), self.grid.bus(bus).shunt_banks[bank].sections)

    def shunt(self, bus: int) -> complex:
        """Return a bus's present shunt, as MW drawn + j Mvar injected at 1 p.u."""
        filed = self.grid.bus(bus)
        return complex(filed.shunt_mw, filed.shunt_mvar) + self.shunt_changes.get(bus, 0)

    def shunts(self, buses: Indices) -> NDArray[np.complex128]:
        """Return the present shunts of the buses at those positions in the grid."""
        shunts = self.grid.arrays.shunts[buses]
        for bus, change in self.shunt_changes.items():
            shunts[buses == self.grid.position[bus]] += change
        return shunts

    def at_ends(self, figures: EndFigures, ends: Indices) -> NDArray[Any]:
        """Return those figures for some branch ends, as the branches stand now."""
        found = self.grid.arrays.filed(figures)[ends]
        if self.altered:
            altered = np.zeros(len(self.branches), dtype=bool)
            altered[list(self.altered)] = True
            for at in np.flatnonzero(altered[ends // 2]).tolist():
                branch = self.branches[ends[at] // 2]
                found[at] = figures(branch, branch.to_bus if ends[at] % 2 else branch.from_bus)
        return found

    def presume_open(self, branches: Set[int]) -> bool:
        """Presume these branches open and no others, and return whether that is a change."""
        changed, self._presumed = self._presumed ^ branches, frozenset(branches)
        for branch in changed:
            self.update(branch, replace(self[branch], presumed_open=branch in branches))
        return bool(changed)

    def closed(self, branch: int) -> bool:
        return self.branches[branch].in_service

    def switched(self, branch: int) -> bool:
        """Whether a branch is open where the grid file has it closed, or the other way about."""
        return self.closed(branch) != self.grid.branches[branch].in_service

    def switched_branches(self) -> frozenset[int]:
        return frozenset(filter(self.switched, self.altered))

    def tapped(self, branch: int) -> bool:
        """Whether a tap changer has moved a branch's figures from those in the grid file."""
        live, filed = self.branches[branch], self.grid.branches[branch]
        return any(getattr(live, name) != getattr(filed, name) for name in TAPPED)

    def reported_closed(self, branch: int) -> bool:
        """Whether a branch is closed by its breakers and the file, even if it is presumed open."""
        state = replace(self[branch], presumed_open=False)
        return state.applied_to(self.grid.branches[branch]).in_service

    def holds(self, bus: int) -> bool:
        """Whether a bus's angle is held fixed, as the first reference bus of its island."""
        if not self.grid.bus(bus).reference:
            return False
        if self._held is None:
            grid = self.grid
            islands = grid.islands(self.closed) if self.altered else grid.filed_islands
            firsts = map(grid.first_reference, islands)
            self._held = frozenset(first for first in firsts if first is not None)
        return bus in self._held
