"""The grid as it stands now: its file, overridden by what its equipment has reported."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace

from edgebp.grid.network import Branch, Grid


@dataclass(frozen=True, slots=True)
class BranchState:
    """All that can change in a branch while the grid runs."""

    breakers: Mapping[int, bool] = field(default_factory=dict)  # by bus: whether it is closed
    presumed_open: bool = False  # it carries nothing, and an end of it cannot be heard

    def applied_to(self, filed: Branch) -> Branch:
        """A branch is open while either end reports open. An end that has never reported follows
        the other end, and a branch with no report at all is as the file has it."""
        closed = all(self.breakers.values()) if self.breakers else filed.in_service
        return replace(filed, in_service=closed and not self.presumed_open)


class GridState:
    """Equations read `branches`, and so follow every part of a branch's state alike."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.branches = list(grid.branches)  # as they stand now
        self.altered: set[int] = set()  # those that are not as the file has them
        self._states: dict[int, BranchState] = {}
        self._presumed = frozenset[int]()
        self._held: frozenset[int] | None = None

    def __getitem__(self, branch: int) -> BranchState:
        return self._states.get(branch) or BranchState()

    def update(self, branch: int, state: BranchState) -> bool:
        """Returns whether the branch's equations have changed."""
        self._states[branch] = state
        filed = self.grid.branches[branch]
        live = state.applied_to(filed)
        if live == self.branches[branch]:
            return False
        self.branches[branch], self._held = live, None
        (self.altered.discard if live == filed else self.altered.add)(branch)
        return True

    def report(self, branch: int, bus: int, closed: bool) -> bool:
        """Take the state of the breaker at one end. Returns whether the branch changed."""
        state = self[branch]
        return self.update(branch, replace(state, breakers={**state.breakers, bus: closed}))

    def presume_open(self, branches: Set[int]) -> bool:
        """These, and no others. Returns whether they are other than before."""
        changed, self._presumed = self._presumed ^ branches, frozenset(branches)
        for branch in changed:
            self.update(branch, replace(self[branch], presumed_open=branch in branches))
        return bool(changed)

    def closed(self, branch: int) -> bool:
        return self.branches[branch].in_service

    def reported_closed(self, branch: int) -> bool:
        """Whatever is presumed."""
        state = replace(self[branch], presumed_open=False)
        return state.applied_to(self.grid.branches[branch]).in_service

    def holds(self, bus: int) -> bool:
        """Whether the bus is the first reference bus of its island."""
        if not self.grid.bus(bus).reference:
            return False
        if self._held is None:
            firsts = map(self.grid.first_reference, self.grid.islands(self.closed))
            self._held = frozenset(first for first in firsts if first is not None)
        return bus in self._held
