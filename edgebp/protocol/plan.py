"""What all the agents of a fleet must have in common. Each works it out from its own files."""

from __future__ import annotations

import copy
import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from functools import cache, cached_property

import numpy as np

from edgebp.errors import InputError, ProtocolError
from edgebp.grid.ac import is_charged
from edgebp.grid.network import Grid, Uncertainty
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.prior import Prior
from edgebp.protocol.wire.topics import level
from edgebp.quality.tuning import THRESHOLD
from edgebp.solver.trees.partition import partition
from edgebp.solver.trees.spanning import breadth_first, longest_path, spanning_tree
from edgebp.solver.unknowns import scope_of

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")

HEARTBEATS_S = 0.05, 60.0  # the shortest and the longest
COARSEST_RESOLUTION = 1.0  # Beyond this, what is held back would outweigh the error that is stated.


@dataclass(frozen=True)
class Rules:
    """The settings of a fleet, besides its grid. Its agents must share all but the last two."""

    heartbeat_s: float = 0.5
    bad_data: str = "flag"
    threshold: float = THRESHOLD
    method: str = "tree"
    damping: bool = True  # of the loopy method
    resolution: float = 0.0  # the share of a standard deviation under which a change can wait

    def check(self) -> None:
        """Raise InputError if the settings do not go together."""
        if self.resolution and self.method == "loopy":
            raise InputError("the loopy method sends every round, and takes no resolution")


class Plan:
    """The areas, one to an agent, and the tree between them.

    An area is known by its lowest bus number. `areas` names the agents that host several buses;
    every other bus has an agent of its own, named like `bus4`.
    """

    def __init__(
        self,
        prior: Prior,
        areas: Mapping[str, Sequence[int]] | None = None,
        rules: Rules | None = None,
    ) -> None:
        self.prior, self.grid, self.rules = prior, prior.grid, rules or Rules()
        named = sorted(_all_areas(self.grid, areas or {}).items(), key=lambda item: item[1])
        self.buses = {buses[0]: buses for _, buses in named}
        self.name = {buses[0]: name for name, buses in named}
        self.area_named = {name: area for area, name in self.name.items()}
        self.area_of = {bus: area for area, buses in self.buses.items() for bus in buses}
        self.adjacent = {
            area: sorted(
                {self.area_of[far] for bus in buses for far in self.grid.neighbours[bus]} - {area}
            )
            for area, buses in self.buses.items()
        }
        scopes = {
            area: {variable for bus in buses for variable in scope_of(prior, bus)}
            for area, buses in self.buses.items()
        }
        self.tree = spanning_tree(self.adjacent, scopes)
        self._joined: tuple[object, frozenset[int]] = None, frozenset()
        self.toward = cache(self._toward)
        self._root = f"edgebp/{level(self.grid.name)}/"

    def under(self, prior: Prior, rules: Rules) -> Plan:
        """Return a plan with the same grid, areas and tree, under another prior and other rules."""
        other = copy.copy(self)
        other.prior, other.rules = prior, rules
        for cached in ("fingerprint", "fingerprint_hex"):
            vars(other).pop(cached, None)
        return other

    def topic(self, channel: str, agent: str, to: str = "") -> str:
        return f"{self._root}{channel}/{agent}{to and '/'}{to}"

    def joined(self, bus: int, switched: frozenset[int]) -> frozenset[int]:
        """Return a bus's island, given the branches that are `switched` from the file's state."""
        if self._joined[0] != (bus, switched):
            branches = self.grid.branches
            islands = self.grid.islands(lambda i: branches[i].in_service != (i in switched))
            self._joined = (bus, switched), frozenset(next(i for i in islands if bus in i))
        return self._joined[1]

    def _toward(self, start: int) -> dict[int, int]:
        """Return, for each area of the same tree, the link that leads to it from `start`."""
        toward: dict[int, int] = {}
        for area, parent in breadth_first(self.tree, start).items():
            toward[area] = area if parent == start else toward[parent]
        return toward

    @cached_property
    def parts(self) -> list[list[int]]:
        """The areas of each tree. A grid in parts that no branch joins has a tree for each."""
        parts: list[list[int]] = []
        seen: set[int] = set()
        for area in self.tree:
            if area not in seen:
                parts.append(list(breadth_first(self.tree, area)))
                seen.update(parts[-1])
        return parts

    @cached_property
    def parents(self) -> dict[int, int]:
        """Each area's neighbour toward the middle of its tree. The area in the middle has none."""
        paths = (longest_path(self.tree, min(part)) for part in self.parts)
        rooted = (breadth_first(self.tree, path[len(path) // 2]) for path in paths)
        return {area: parent for each in rooted for area, parent in each.items() if area != parent}

    @cached_property
    def fingerprint(self) -> int:
        """A 32-bit hash that differs between agents whose messages would not mean the same."""
        grid, prior, rules = self.grid, self.prior, self.rules
        numbers: list[float] = [grid.base_mva, rules.heartbeat_s, rules.method == "loopy"]
        numbers += rules.bad_data == "reject", rules.threshold
        for bus in grid.buses:
            numbers += bus.number, self.area_of[bus.number], bus.reference, bus.angle_deg
            numbers += bus.load_mw, bus.generation_mw, bus.shunt_mw
            numbers.append(prior.injects_nothing(bus.number))
        for branch in grid.branches:
            numbers += branch.from_bus, branch.to_bus, branch.in_service
            numbers += branch.reactance_pu, branch.tap, branch.shift_deg
        # In DC, a model error allows for the reactive power of the file's AC power flow.
        only_dc = prior.model.linear and not prior.model_error
        for bus in () if only_dc else grid.buses:
            numbers += bus.regulated, bus.voltage_pu, bus.shunt_mvar
            numbers += bus.load_mvar, bus.generation_mvar
        for branch in () if only_dc else grid.branches:
            numbers += branch.resistance_pu, branch.charging_pu
        for quantity, pseudo in sorted(prior.history.items()):
            numbers += KINDS[quantity.kind].number, quantity.bus, quantity.branch, *pseudo
        for area, links in self.tree.items():
            numbers += area, *links
        # Only where there are any, so that a grid without them keeps its fingerprint.
        for index, branch in enumerate(() if only_dc else grid.branches):
            figures = branch.from_shunt_pu, branch.to_shunt_pu, branch.reverse_impedance_pu or 0j
            if any(figures) or is_charged(branch):
                numbers += index, -1 if branch.energised_from is None else branch.energised_from
                numbers += (part for each in figures for part in (each.real, each.imag))
        summed = hashlib.sha256((np.array(numbers) + 0.0).astype("<f8").tobytes())
        # Only the file's own figures count, since what follows from them can round differently.
        for index, branch in enumerate(grid.branches if prior.model_error else ()):
            given, own = [prior.model_error, prior.model.linear], branch.uncertainty
            given += (grid.bus(bus).base_kv or 0.0 for bus in (branch.from_bus, branch.to_bus))
            given.append(branch.transformer or grid.transforms(index))
            given += (-1.0 if std is None else std for std in astuple(own or Uncertainty()))
            for changer in branch.tap_changers:
                given += changer.bus, changer.lowest, *changer.tap, *changer.shift_deg
            summed.update((np.array(given) + 0.0).astype("<f8").tobytes())
        others = [each for each in prior.parameters if each.branch < 0 and not each.parts]
        summed.update(repr(others).encode() * bool(others))
        for (kind, number, _), group in prior.forecast:
            summed.update(f"{kind} {number} {len(group)} {group}".encode(errors="replace"))
        return int.from_bytes(summed.digest()[:4], "big")

    @cached_property
    def fingerprint_hex(self) -> str:
        return f"{self.fingerprint:08x}"


def other_grid() -> ProtocolError:
    return ProtocolError("grid", "its grid file, history, areas or rules differ from this agent's")


def a_model_error(percent: float) -> str:
    """Return the words for what an agent has, to say why it is left out."""
    return f"a model error of {percent:g}%" if percent else "no model error"


def divide(grid: Grid, agents: int) -> dict[str, list[int]]:
    """Return the `areas` of a plan with that many agents."""
    several = [buses for buses in partition(grid, agents) if len(buses) > 1]
    return {f"area{number}": buses for number, buses in enumerate(several, 1)}


def _all_areas(grid: Grid, given: Mapping[str, Sequence[int]]) -> dict[str, tuple[int, ...]]:
    """Return the given areas and one for each other bus. Raises InputError if any is faulty."""
    owner: dict[int, str] = {}
    faults: list[str] = []
    for name, buses in given.items():
        if not _NAME.fullmatch(name):
            faults.append(f"{name!r} cannot name an agent: use letters, digits, '_', '.', '-'")
        shown = name if name.isprintable() else repr(name)  # a fault must stay one line
        if not buses:
            faults.append(f"{shown} has no buses")
        for bus in dict.fromkeys(buses):
            try:
                grid.bus(bus)
            except InputError as error:
                faults.append(str(error))
                continue
            if owner.setdefault(bus, shown) != shown:
                faults.append(f"bus {bus} is in both {owner[bus]} and {shown}")
    areas = {name: tuple(sorted(set(buses))) for name, buses in given.items()}
    for bus in sorted(grid.position.keys() - owner.keys()):
        if areas.setdefault(f"bus{bus}", (bus,)) not in ((bus,), ()):
            faults.append(f"the name bus{bus} belongs to the agent of bus {bus}")
    if faults:
        raise InputError("\n".join(dict.fromkeys(faults)))
    return areas
