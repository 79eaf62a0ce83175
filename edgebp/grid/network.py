"""The grid as its file describes it: buses and branches, in file order."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

from edgebp.errors import InputError
from edgebp.grid.validation import validate


@dataclass(frozen=True, slots=True)
class Bus:
    number: int
    reference: bool = False
    angle_deg: float = 0.0
    load_mw: float = 0.0
    generation_mw: float = 0.0  # of all its generators in service
    shunt_mw: float = 0.0  # Gs: drawn at 1 p.u.
    has_generator: bool = False  # one is in service, even if it gives 0 MW
    regulated: bool = False  # a generator holds voltage_pu
    voltage_pu: float = 1.0
    load_mvar: float = 0.0
    generation_mvar: float = 0.0
    shunt_mvar: float = 0.0  # Bs: injected at 1 p.u.


@dataclass(frozen=True, slots=True)
class Branch:
    from_bus: int
    to_bus: int
    reactance_pu: float
    tap: float = 1.0  # at the from end
    shift_deg: float = 0.0
    in_service: bool = True
    resistance_pu: float = 0.0
    charging_pu: float = 0.0

    def far_end(self, bus: int) -> int:
        return self.to_bus if bus == self.from_bus else self.from_bus


@dataclass(frozen=True)
class Grid:
    """A bus is known by its number, and a branch by its position in `branches`.

    Making one raises InputError, with a line for each faulty bus or branch.
    """

    name: str
    base_mva: float
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]

    def __post_init__(self) -> None:
        # A caller's list could change later, behind the check and the cached properties.
        object.__setattr__(self, "buses", tuple(self.buses))
        object.__setattr__(self, "branches", tuple(self.branches))
        validate(self)

    def __repr__(self) -> str:
        return f"<Grid {self.name}: {len(self.buses)} buses, {len(self.branches)} branches>"

    @cached_property
    def position(self) -> dict[int, int]:
        """Where each bus number stands in `buses`."""
        return {bus.number: position for position, bus in enumerate(self.buses)}

    @cached_property
    def incident(self) -> dict[int, list[int]]:
        """The branches that end at each bus, open ones included."""
        incident: dict[int, list[int]] = {bus.number: [] for bus in self.buses}
        for index, branch in enumerate(self.branches):
            incident[branch.from_bus].append(index)
            incident[branch.to_bus].append(index)
        return incident

    @cached_property
    def neighbours(self) -> dict[int, list[int]]:
        """The buses one branch away from each bus, open branches included."""
        return {
            bus: sorted({self.branches[index].far_end(bus) for index in indices})
            for bus, indices in self.incident.items()
        }

    @cached_property
    def circuits(self) -> tuple[int, ...]:
        """Each branch's number, from 1, among those that join the same two buses."""
        seen: Counter[frozenset[int]] = Counter()
        circuits = []
        for branch in self.branches:
            ends = frozenset((branch.from_bus, branch.to_bus))
            seen[ends] += 1
            circuits.append(seen[ends])
        return tuple(circuits)

    def bus(self, number: int) -> Bus:
        if number not in self.position:
            raise InputError(f"{self.name} has no bus {number}")
        return self.buses[self.position[number]]

    def find_branch(self, bus: int, to_bus: int, circuit: int | None = None) -> int:
        """The branch that a user means. `circuit` may be left out if only one is in service."""
        self.bus(bus)
        self.bus(to_bus)
        parallel = [i for i in self.incident[bus] if self.branches[i].far_end(bus) == to_bus]
        pair = f"buses {bus} and {to_bus}"
        if not parallel:
            reach = ", ".join(map(str, self.neighbours[bus])) or "no other bus"
            raise InputError(f"no branch joins {pair} (bus {bus} reaches {reach})")
        if circuit is not None:
            if not 1 <= circuit <= len(parallel):
                raise InputError(f"no circuit {circuit} joins {pair} (they have {len(parallel)})")
            return parallel[circuit - 1]
        candidates = [i for i in parallel if self.branches[i].in_service] or parallel
        if len(candidates) > 1:
            numbers = ", ".join(str(self.circuits[i]) for i in candidates)
            raise InputError(f"circuits {numbers} join {pair}: say which in `circuit`")
        return candidates[0]

    def islands(self, closed: Callable[[int], bool]) -> list[list[int]]:
        """The groups of buses that closed branches join. Each is in file order."""
        seen: set[int] = set()
        islands = []
        for first in self.position:
            if first in seen:
                continue
            seen.add(first)
            island = [first]
            for bus in island:
                for index in self.incident[bus]:
                    other = self.branches[index].far_end(bus)
                    if other not in seen and closed(index):
                        seen.add(other)
                        island.append(other)
            islands.append(sorted(island, key=self.position.__getitem__))
        return islands

    def first_reference(self, island: Iterable[int]) -> int | None:
        return next((bus for bus in island if self.bus(bus).reference), None)
