"""Which branches are closed now, and so which reference buses are held."""

from __future__ import annotations

from edgebp.grid.network import Grid


class GridState:
    """The grid file's branch states, overridden by what breakers have reported.

    A branch is open while either end reports open. An end that has never reported follows the
    other end, and a branch with no report at all is as the file has it.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.switched: set[int] = set()  # the branches that are not as the file has them
        self._ends: dict[int, dict[int, bool]] = {}
        self._held: frozenset[int] | None = None

    def report(self, branch: int, bus: int, closed: bool) -> bool:
        """Take the state of the breaker at one end. Returns whether the branch changed."""
        ends = self._ends.setdefault(branch, {})
        ends[bus] = closed
        if all(ends.values()) == self.closed(branch):
            return False
        self.switched ^= {branch}
        self._held = None
        return True

    def closed(self, branch: int) -> bool:
        return self.grid.branches[branch].in_service != (branch in self.switched)

    def holds(self, bus: int) -> bool:
        """Whether the bus is the first reference bus of its island."""
        if not self.grid.bus(bus).reference:
            return False
        if self._held is None:
            firsts = map(self.grid.first_reference, self.grid.islands(self.closed))
            self._held = frozenset(first for first in firsts if first is not None)
        return bus in self._held
