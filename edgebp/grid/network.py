"""The grid as its file describes it: buses and branches, in file order."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

from edgebp.errors import InputError
from edgebp.grid.arrays import GridArrays
from edgebp.grid.equipment import ShuntBank, TapChanger
from edgebp.grid.names import Names, as_number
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
    _: KW_ONLY
    name: str | None = None
    id: str | None = None  # what its file knows it by, where that is not its number
    base_kv: float | None = None
    min_voltage_pu: float | None = None  # its limits, which no estimate depends on
    max_voltage_pu: float | None = None
    has_other_equipment: bool = False  # such as a converter, a compensator or storage
    shunt_banks: tuple[ShuntBank, ...] = ()

    @property
    def amperes_per_mva(self) -> float | None:
        """The current that carries 1 MVA at the base voltage, or None if that is unknown."""
        return self.base_kv and 1000 / (math.sqrt(3) * self.base_kv)


@dataclass(frozen=True, slots=True, kw_only=True)
class Uncertainty:
    """A branch's own standard deviations, each in the unit of its figure. They count only with a
    model error, which gives those that are None. A figure with 0 is exact."""

    resistance_pu: float | None = None
    reactance_pu: float | None = None
    charging_pu: float | None = None
    tap: float | None = None
    magnetising_pu: float | None = None  # of the susceptance of both ends' shunts together
    iron_loss_pu: float | None = None  # and of their conductance


@dataclass(frozen=True, slots=True)
class Branch:
    """A line or a transformer, as a π section behind an ideal transformer at the from end."""

    from_bus: int
    to_bus: int
    reactance_pu: float
    tap: float = 1.0  # at the from end
    shift_deg: float = 0.0
    in_service: bool = True
    resistance_pu: float = 0.0
    charging_pu: float = 0.0  # half at each end
    _: KW_ONLY
    from_shunt_pu: complex = 0j  # g + jb at that end of the section, besides the charging
    to_shunt_pu: complex = 0j
    reverse_impedance_pu: complex | None = None  # as the to end sees it, if that differs
    energised_from: int | None = None  # the end that is still closed, if it is not in service
    tap_changers: tuple[TapChanger, ...] = ()
    name: str | None = None
    id: str | None = None
    label: str | None = None  # of its circuit, as its file has it
    rating_mva: float | None = None
    from_rating_a: float | None = None
    to_rating_a: float | None = None
    # Its file says so, though `Grid.transforms` does not show it. Version 1 of the grid file lacks
    # this, and a grid that was saved in that still equals its source.
    transformer: bool = field(default=False, compare=False)
    uncertainty: Uncertainty | None = None

    def far_end(self, bus: int) -> int:
        return self.to_bus if bus == self.from_bus else self.from_bus

    def changer_at(self, bus: int) -> TapChanger | None:
        """Return the tap changer read at that end. If there is only one, both ends read it."""
        changers = self.tap_changers
        return next((each for each in changers if each.bus == bus or not changers[1:]), None)


@dataclass(frozen=True)
class Grid:
    """A power network. A bus is known by its number, and a branch by its index in `branches`.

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
        """The index in `buses` of each bus number."""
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
        found: dict[int, list[int]] = {bus: [] for bus in self.position}
        for bus, other in self.between:
            found[bus].append(other)
        for others in found.values():
            others.sort()
        return found

    @cached_property
    def arrays(self) -> GridArrays:
        return GridArrays(self)

    @cached_property
    def circuits(self) -> tuple[int, ...]:
        """Each branch's number, from 1, among those that join the same two buses."""
        between, listed = self.between, enumerate(self.branches)
        return tuple([between[b.from_bus, b.to_bus].index(index) + 1 for index, b in listed])

    @cached_property
    def between(self) -> dict[tuple[int, int], list[int]]:
        """The indices of the branches that join each pair of buses, given in either order."""
        between: dict[tuple[int, int], list[int]] = {}
        for index, branch in enumerate(self.branches):
            parallel = between.setdefault((branch.from_bus, branch.to_bus), [])
            between[branch.to_bus, branch.from_bus] = parallel
            parallel.append(index)
        return between

    @cached_property
    def _bus_names(self) -> Names:
        return Names((bus.number, (bus.name, bus.id)) for bus in self.buses)

    def bus(self, number: int) -> Bus:
        if number not in self.position:
            raise InputError(f"{self.name} has no bus {number}")
        return self.buses[self.position[number]]

    def transforms(self, index: int) -> bool:
        """Whether a branch's ratio, its tap changers or its base voltages show a transformer."""
        branch = self.branches[index]
        near_kv, far_kv = (self.bus(bus).base_kv for bus in (branch.from_bus, branch.to_bus))
        steps = bool(near_kv and far_kv and abs(near_kv / far_kv - 1) > 0.01)
        return steps or bool(branch.tap != 1 or branch.shift_deg or branch.tap_changers)

    def find_bus(self, bus: int | str) -> int:
        """Return the number of the bus that has that number, name or id."""
        if type(bus) is int and bus in self.position:
            return bus
        if not isinstance(bus := as_number(bus), str):
            return self.bus(bus).number
        found = self._bus_names.find(bus)
        if not found:
            raise InputError(f"{self.name} has no bus {bus!r:.80}{self._bus_names.hint(bus)}")
        if found[1:]:
            listed = ", ".join(
                f"{each.number} ({each.base_kv:g} kV)" if each.base_kv else str(each.number)
                for each in map(self.bus, found[:5])
            )
            raise InputError(f"several buses are named {bus!r:.80}: give a number, of {listed}")
        return found[0]

    def find_bank(self, bus: int, circuit: int | str | None = None) -> int:
        """Return the index in a bus's `shunt_banks` of the bank with that number or name."""
        banks, circuit = self.bus(bus).shunt_banks, as_number(circuit)
        if not banks:
            raise InputError(f"the grid file has no switched shunt at bus {bus}")
        found = list(range(len(banks)))
        if isinstance(circuit, str):
            found = Names((at, (bank.name,)) for at, bank in enumerate(banks)).find(circuit)
        elif circuit is not None:
            found = [at for at in found if at + 1 == circuit]
        if len(found) != 1:
            listed = ", ".join(_numbered(at, bank.name) for at, bank in enumerate(banks, 1))
            raise InputError(f"`circuit` must pick one of the shunt banks at bus {bus}: {listed}")
        return found[0]

    def find_branch(
        self, bus: int | str, to_bus: int | str, circuit: int | str | None = None
    ) -> int:
        """Return the index of a branch between two buses. `circuit` is its number, label, name or
        id, and may be left out if only one is in service."""
        if type(bus) is type(to_bus) is type(circuit) is int:
            parallel = self.between.get((bus, to_bus), [])
            if 1 <= circuit <= len(parallel):
                return parallel[circuit - 1]
        bus, to_bus, circuit = self.find_bus(bus), self.find_bus(to_bus), as_number(circuit)
        parallel = self.between.get((bus, to_bus), [])
        if len(parallel) == 1 and circuit in (None, 1):
            return parallel[0]
        pair = f"buses {bus} and {to_bus}"
        if not parallel:
            reach = ", ".join(map(str, self.neighbours[bus])) or "no other bus"
            raise InputError(f"no branch joins {pair} (bus {bus} reaches {reach})")
        if isinstance(circuit, str):
            named = {i: (b.label, b.name, b.id) for i in parallel for b in [self.branches[i]]}
            if len(found := Names(named.items()).find(circuit)) != 1:
                listed = ", ".join(_numbered(self.circuits[i], *named[i][:2]) for i in parallel)
                raise InputError(f"{circuit!r:.80} must pick one circuit of {pair}: {listed}")
            return found[0]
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
        """Return the groups of buses that closed branches join, each in file order."""
        seen: set[int] = set()
        islands, incident, branches = [], self.incident, self.branches
        for first in self.position:
            if first in seen:
                continue
            seen.add(first)
            island = [first]
            for bus in island:
                for index in incident[bus]:
                    branch = branches[index]
                    other = branch.to_bus if bus == branch.from_bus else branch.from_bus
                    if other not in seen and closed(index):
                        seen.add(other)
                        island.append(other)
            islands.append(sorted(island, key=self.position.__getitem__))
        return islands

    @cached_property
    def filed_islands(self) -> list[list[int]]:
        """The islands with every branch as the file has it."""
        return self.islands([branch.in_service for branch in self.branches].__getitem__)

    def first_reference(self, island: Iterable[int]) -> int | None:
        return next((bus for bus in island if self.bus(bus).reference), None)


def _numbered(number: int, *names: str | None) -> str:
    return " ".join([str(number), *(f"{name!r:.60}" for name in names if name)])
