"""Equipment and where it is connected, in per unit, before any switch has been looked at."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from edgebp.grid.build import PQ, Row
from edgebp.grid.equipment import ShuntBank
from edgebp.grid.validation import MIN_REACTANCE_PU


@dataclass(kw_only=True, eq=False, slots=True)
class FiledBus:
    """A bus as the file gives it, which its switches may yet split into several."""

    number: int | None = None  # without one, it is numbered on from the highest
    kind: int = PQ
    voltage_pu: float = 1.0
    angle_deg: float = 0.0
    name: str | None = None
    id: str | None = None
    base_kv: float | None = None
    voltage_limits_pu: tuple[float, float] = 0, 0  # the lower first. 0 or NaN is no limit
    line: int = 0
    nodes: list[SwitchNode] = field(default_factory=list)  # none in a bus-branch model
    named_by_busbars: bool = False  # if the file knows only a voltage level, and no such bus
    keeps_couplers: bool = False  # even if that is not asked for


@dataclass(kw_only=True, eq=False, slots=True)
class SwitchNode:
    id: str
    name: str | None = None
    busbar: bool = False
    voltage: tuple[float, float] | None = None  # in p.u. and degrees, if the file has it by node


class Terminal(NamedTuple):
    bus: FiledBus
    node: SwitchNode | None = None
    connected: bool = True


class Generator(NamedTuple):
    power: complex  # MW + j Mvar
    voltage_pu: float | None = None  # that it holds at its own bus


@dataclass(eq=False, slots=True)
class Attachment:
    """Equipment with one terminal, such as a load. Powers are MW + j Mvar at 1 p.u."""

    terminal: Terminal
    load: complex = 0j
    shunt: complex = 0j  # MW drawn + j Mvar injected
    generator: Generator | None = None
    banks: tuple[ShuntBank, ...] = ()
    other: bool = False  # it may inject what the figures here do not tell
    left_out: tuple[str, str] | None = None  # its kind and its name
    # For the formats in which a bus has no type of its own.
    holds_voltage: bool = False
    reference: bool = False


@dataclass(eq=False, slots=True)
class TwoPort:
    """A line or a winding. The `bus` of each of its tap changers is its end: 0 or 1."""

    ends: tuple[Terminal, Terminal]
    row: Row  # r, x, b, ratio and angle, and `transformer` if it is a winding
    details: dict[str, Any] = field(default_factory=dict)
    line: int = 0


@dataclass(eq=False, slots=True)
class Switch:
    ends: tuple[Terminal, Terminal]
    closed: bool
    breaker: bool = True  # or else a disconnector
    details: dict[str, Any] = field(default_factory=dict)
    line: int = 0
    reactance_pu: float = MIN_REACTANCE_PU  # where it is a branch

    @property
    def conducts(self) -> bool:
        return self.closed and all(end.connected for end in self.ends)


@dataclass
class Wiring:
    source: str
    base_mva: float
    buses: list[FiledBus] = field(default_factory=list)
    attachments: list[Attachment] = field(default_factory=list)
    branches: list[TwoPort | Switch] = field(default_factory=list)  # in the grid's order
    doubts: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))


class Groups:
    """Disjoint sets (union-find) of things that have been joined, directly or through others."""

    def __init__(self) -> None:
        self._parent: dict[Any, Any] = {}

    def of(self, member: Hashable) -> Any:
        """Return the member that represents the group that this member is in."""
        root = member
        while root in self._parent:
            root = self._parent[root]
        while member in self._parent:
            self._parent[member], member = root, self._parent[member]
        return root

    def join(self, first: Hashable, second: Hashable) -> None:
        """Merge the groups of two members, under the representative of the first."""
        first, second = self.of(first), self.of(second)
        if first != second:
            self._parent[second] = first
