"""How agents come to agree on the breakers.

A breaker changes the measurement rows at both ends of its branch, and most branches are off the
tree. So its state rides on the belief messages of every link whose separator holds both ends,
which includes the whole path between them. Only a breaker's own agent gives it a new version, and
the highest version wins: the states survive that agent's death in its neighbours.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

from edgebp.errors import InputError, ProtocolError
from edgebp.grid.network import Grid
from edgebp.grid.state import GridState
from edgebp.protocol.wire.breakers import BreakerRow
from edgebp.protocol.wire.messages import BreakerState


class Switchboard:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.grid_state = GridState(grid)
        self.states: dict[tuple[int, int], BreakerState] = {}
        self.revision = 0  # counts the changes
        self._read: set[tuple[int, int]] = set()  # own breakers read since this agent started

    def read(self, branch: int, bus: int, closed: bool) -> None:
        """Take a reading of one of this agent's own breakers."""
        self._read.add((branch, bus))
        held = self.states.get((branch, bus))
        if held is None or held.closed != closed:
            self._set(BreakerState(branch, bus, held.version + 1 if held else 1, closed))

    def hear(self, states: Collection[BreakerState]) -> None:
        branches = self.grid.branches
        for branch, bus, _, _ in states:
            if branch >= len(branches) or branch not in self.grid.incident.get(bus, ()):
                raise ProtocolError("shape", f"branch {branch} has no end at bus {bus}")
        for state in states:
            held = self.states.get(state[:2])
            # Between equal versions, open wins.
            if held and (state.version, not state.closed) <= (held.version, not held.closed):
                continue
            if held and state[:2] in self._read and state.closed != held.closed:
                # An echo from before a restart. What was read since is the truth.
                state = held._replace(version=state.version + 1)
            self._set(state)

    def presume_open(self, branches: frozenset[int]) -> None:
        """These, and no others. That is no breaker's state, and is neither saved nor retained."""
        self.revision += self.grid_state.presume_open(branches)

    def across(self, separator: Collection[int]) -> tuple[BreakerState, ...]:
        """The states that must travel over a link."""
        if not self.states:
            return ()
        # Which of several references is held may depend on any breaker at all.
        everywhere = sum(bus.reference for bus in self.grid.buses) > 1
        return tuple(
            state
            for _, state in sorted(self.states.items())
            for branch in [self.grid.branches[state.branch]]
            if everywhere or (branch.from_bus in separator and branch.to_bus in separator)
            if not (state.version == 1 and state.closed and branch.in_service)  # no news
        )

    def _set(self, state: BreakerState) -> None:
        self.states[state[:2]] = state
        self.grid_state.report(state.branch, state.bus, state.closed)
        self.revision += 1

    def rows(self, buses: Collection[int]) -> tuple[BreakerRow, ...]:
        """The states of the breakers at these buses."""
        grid = self.grid
        return tuple(
            BreakerRow(
                bus, grid.branches[branch].far_end(bus), grid.circuits[branch], closed, version
            )
            for branch, bus, version, closed in sorted(self.states.values())
            if bus in buses
        )

    def hear_rows(self, rows: Iterable[BreakerRow]) -> None:
        self.hear([self._state_of(row) for row in rows])

    def _state_of(self, row: BreakerRow) -> BreakerState:
        try:
            branch = self.grid.find_branch(row.bus, row.to_bus, row.circuit)
        except InputError as error:
            raise ProtocolError("shape", f"{error!s:.200}") from None
        return BreakerState(branch, row.bus, row.version, row.closed)
