"""How agents come to agree on breakers, tap changers and shunt banks.

A breaker or a tap changes the measurement rows at both ends of its branch, and most branches are
off the tree. So its position rides on the belief messages of every link whose separator holds both
ends, which includes the whole path between them. Only an agent that reads it gives it a new
version, and the highest version wins: positions survive that agent's death in its neighbours.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable

from edgebp.errors import InputError, ProtocolError
from edgebp.grid.network import Grid
from edgebp.grid.state import GridState
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.reading import (
    Quantity,
    Reading,
    apply,
    check_position,
    equipment_of,
    locate,
    numbers,
)
from edgebp.protocol.wire.breakers import BreakerRow, PositionRow
from edgebp.protocol.wire.messages import Position


class EquipmentStatus:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.grid_state = GridState(grid)
        self.states: dict[Quantity, Position] = {}
        self.revision = 0  # counts the changes
        self.unknown: str | None = None  # why it could not follow a position that it has heard
        self._read: set[Quantity] = set()  # by this agent, since it started

    def copy(self) -> EquipmentStatus:
        """Return a copy that can be told of other positions with no effect on this one."""
        other = EquipmentStatus(self.grid)
        other.grid_state, other.states = self.grid_state.copy(), self.states.copy()
        return other

    def read(self, quantity: Quantity, value: int) -> None:
        """Take a position that this agent has read itself, with a new version if it has changed."""
        self._read.add(quantity)
        held = self.states.get(equipment_of(quantity, self.grid))
        if held is None or held.value != value:
            self._set(Position(quantity, held.version + 1 if held else 1, value))

    def hear(self, positions: Collection[Position]) -> None:
        for (kind, bus, index), _, _ in positions:
            if bus not in self.grid.incident:
                raise ProtocolError("shape", f"there is no bus {bus}")
            if KINDS[kind].at_branch and index not in self.grid.incident[bus]:
                raise ProtocolError("shape", f"branch {index} has no end at bus {bus}")
        for position in filter(self._can_follow, positions):
            held = self.states.get(equipment_of(position.quantity, self.grid))
            if held and _rank(position) <= _rank(held):
                continue
            own = position.quantity in self._read
            if own and held and held.quantity == position.quantity and held.value != position.value:
                # An echo from before a restart. What was read since is the truth.
                position = held._replace(version=position.version + 1)
            self._set(position)

    def presume_open(self, branches: frozenset[int]) -> None:
        """Presume just these branches open. That is no breaker's state, and is never stored."""
        self.revision += self.grid_state.presume_open(branches)

    def across(self, separator: Collection[int]) -> tuple[Position, ...]:
        """Return the positions that must travel over a link with that separator."""
        if not self.states:
            return ()
        # Which of several references is held may depend on any breaker at all.
        everywhere = sum(bus.reference for bus in self.grid.buses) > 1
        return tuple(
            position
            for _, position in sorted(self.states.items())
            for kind, bus, index in [position.quantity]
            for far in [self.grid.branches[index].far_end(bus) if KINDS[kind].at_branch else bus]
            if (everywhere and kind == "breaker") or (bus in separator and far in separator)
            if self._is_news(position)
        )

    def touching(self, buses: Collection[int]) -> tuple[Position, ...]:
        """Return the positions that enter the equations of those buses."""
        branches = {index for bus in buses for index in self.grid.incident[bus]}
        return tuple(
            position
            for (kind, bus, index), position in sorted(self.states.items())
            if (index in branches if KINDS[kind].at_branch else bus in buses)
        )

    def _is_news(self, position: Position) -> bool:
        """Whether peers need the position: not if both ends' breakers have always been closed."""
        (kind, _, index), version, value = position
        if (kind, version, value) != ("breaker", 1, 1):
            return True
        return not (self.grid.branches[index].in_service and self.grid_state.reported_closed(index))

    def _can_follow(self, position: Position) -> bool:
        """Whether this grid file allows the position: taps and banks are not in the fingerprint."""
        try:
            check_position(self.grid, position.quantity, position.value)
        except InputError as error:
            self.unknown = f"a peer's grid file differs from its own: {error}"
            return False
        return True

    def _set(self, position: Position) -> None:
        self.states[equipment_of(position.quantity, self.grid)] = position
        apply(self.grid_state, position.quantity, position.value)
        self.revision += 1

    # As JSON.

    def rows(
        self, buses: Collection[int]
    ) -> tuple[tuple[BreakerRow, ...], tuple[PositionRow, ...]]:
        """Return the rows of the breakers, and of the taps and shunts, read at these buses."""
        breakers, others = [], []
        in_order = sorted(self.states.values(), key=lambda each: each.quantity[::-1])
        for quantity, version, value in (p for p in in_order if p.quantity.bus in buses):
            bus, to_bus, circuit = numbers(quantity, self.grid)
            assert circuit
            if quantity.kind == "breaker" and to_bus is not None:
                breakers.append(BreakerRow(bus, to_bus, circuit, bool(value), version))
            else:
                others.append(PositionRow(quantity.kind, bus, to_bus, circuit, value, version))
        return tuple(breakers), tuple(others)

    def hear_rows(self, rows: Iterable[BreakerRow | PositionRow]) -> None:
        self.hear([self._position_of(row) for row in rows])

    def _position_of(self, row: BreakerRow | PositionRow) -> Position:
        if isinstance(row, BreakerRow):
            row = PositionRow("breaker", row.bus, row.to_bus, row.circuit, row.closed, row.version)
        kind, value = row.kind, int(row.position)
        if kind not in KINDS or not KINDS[kind].is_state:
            raise ProtocolError("shape", f"{kind!r:.40} is no kind of equipment")
        try:
            reading = Reading(kind, row.bus, value, to_bus=row.to_bus, circuit=row.circuit)
            check_position(self.grid, quantity := locate(reading, self.grid), value)
        except InputError as error:
            raise ProtocolError("shape", f"{error!s:.200}") from None
        return Position(quantity, row.version, value)


def _rank(position: Position) -> tuple[int, int, int]:
    """Return a key by which the higher version wins, then the lower position (an open breaker)."""
    return position.version, -position.value, position.quantity.bus
