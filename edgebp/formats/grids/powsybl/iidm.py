"""Reads XIIDM and UCTE through pypowsybl, which also gives their buses, nodes and switches."""

from __future__ import annotations

import math
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Set
from pathlib import Path

from edgebp.errors import InputError
from edgebp.formats.grids.load import MAX_FILE_BYTES
from edgebp.formats.grids.powsybl.branches import BASE_MVA, base_kv, name_of
from edgebp.formats.grids.powsybl.equipment import ImportedEquipment
from edgebp.formats.grids.powsybl.library import (
    INSTALL,
    Element,
    ImportedNetwork,
    NotInstalled,
    Refused,
)
from edgebp.formats.grids.topology.assembly import assemble
from edgebp.formats.grids.topology.reference import choose_references
from edgebp.formats.grids.topology.wiring import (
    Attachment,
    FiledBus,
    Groups,
    Switch,
    SwitchNode,
    Terminal,
    TwoPort,
    Wiring,
)
from edgebp.formats.text import read_text
from edgebp.grid.build import Case


def read_iidm(path: Path, kind: str, *, source: str, couplers: bool) -> Case:
    network = _imported(path, kind, source)
    levels = _VoltageLevels(network)
    equipment = ImportedEquipment(network, levels)
    branches: list[TwoPort | Switch] = [*equipment.two_ended, *equipment.windings]
    branches += levels.switches
    if kind == "UCTE":  # an element is known by its two nodes and its order code
        for details in (each.details for each in branches):
            details["label"] = details["id"][18:19]
    network.warn(source)
    wiring = Wiring(
        source,
        BASE_MVA,
        [*levels.buses(), *equipment.stars, *levels.boundaries.values()],
        [*equipment.attachments, *levels.slacks(), *levels.left_out(equipment.ids)],
        branches,
        equipment.doubts,
    )
    case = assemble(wiring, couplers=couplers)
    choose_references(case)
    return case


def _imported(path: Path, kind: str, source: str) -> ImportedNetwork:
    # Alone in a folder, for pypowsybl would as soon read a namesake with another suffix.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        try:
            if kind == "UCTE":
                text = read_text(path, limit_bytes=MAX_FILE_BYTES)
                (copy := Path(folder, "grid.uct")).write_bytes(text.encode())
            else:
                copy = shutil.copyfile(path, Path(folder, "grid.xiidm"))
            return ImportedNetwork(copy)
        except OSError as error:
            raise InputError(f"{source}: cannot be read: {error.strerror or error}") from None
        except NotInstalled:
            raise InputError(f"{source}: reading {kind} needs pypowsybl: {INSTALL}") from None
        except Refused as error:
            raise InputError(f"{source}: not readable as {kind}: {error}") from None


class _VoltageLevels:
    """The buses of every voltage level. Where one has nodes, all that switches link make a bus."""

    def __init__(self, network: ImportedNetwork) -> None:
        self._network = network
        self._levels = {row["id"]: row for row in network.rows("voltage_levels")}
        self._stations = {row["id"]: name_of(row) for row in network.rows("substations")}
        self._voltages = {row["id"]: row for row in network.rows("buses")}
        self._buses: dict[str, FiledBus] = {}
        self._nodes: dict[tuple[str, int], Terminal] = {}
        self.boundaries: dict[str, FiledBus] = {}
        for row in network.rows("bus_breaker_view_buses"):
            if not self._has_nodes(row["voltage_level_id"]):
                bus = self._buses[row["id"]] = self._bus(row["voltage_level_id"], row)
                bus.name, bus.id = name_of(row), row["id"]
        links = sorted(network.rows("switches"), key=lambda row: row["id"])
        for level in filter(self._has_nodes, self._levels):
            fixed = {"id": "", "voltage_level_id": level, "open": False, "kind": "", "name": ""}
            links += (row | fixed for row in network.internal_connections(level))
        self._add_nodes([row for row in links if self._has_nodes(row["voltage_level_id"])])
        self.switches = [self._switch(row) for row in links]

    def buses(self) -> list[FiledBus]:
        return [self._buses[known_by] for known_by in sorted(self._buses)]

    def terminal(self, row: Element, side: str = "") -> Terminal:
        level = row.get(f"voltage_level{side}_id") or row["voltage_level_id"]
        if not self._has_nodes(level):
            bus = self._buses[row[f"bus_breaker_bus{side}_id"]]
            return Terminal(bus, None, bool(row.get(f"connected{side}", True)))
        number = row[f"node{side}"]
        if (level, number) not in self._nodes:  # it has no switch, and so joins nothing
            self._add_yard(level, [number], {})
        return self._nodes[level, number]

    def boundary(self, row: Element) -> tuple[Terminal, bool]:
        """Return a boundary line's far bus, shared by a tie line's halves. Lines run towards it."""
        key = row["tie_line_id"] or row["id"]
        if key not in self.boundaries:
            near = self.terminal(row)
            self.boundaries[key] = FiledBus(
                name=row["pairing_key"] or f"{name_of(row)} boundary",
                id=f"boundary {key}",
                base_kv=base_kv(near),
                voltage_pu=near.bus.voltage_pu,
                angle_deg=near.bus.angle_deg,
            )
        return Terminal(self.boundaries[key]), True

    def slacks(self) -> list[Attachment]:
        """Return each island's first slack generator, unless the file names a reference."""
        if self._network.extension("referencePriorities"):
            return []
        slacks = {row["bus_id"] for row in self._network.extension("slackTerminal")}
        generators = sorted(self._network.rows("generators"), key=lambda row: row["id"])
        first = {
            self._voltages[row["bus_id"]]["synchronous_component"]: row
            for row in reversed(generators)
            if row["bus_id"] and row["bus_id"] in slacks
        }
        return [Attachment(self.terminal(row), reference=True) for row in first.values()]

    def left_out(self, taken: Set[str]) -> Iterator[Attachment]:
        """Yield equipment that pypowsybl has no table of, and injections of no equipment."""
        network, on_bus = self._network, defaultdict[str, list[Terminal]](list)
        for row in network.rows("busbar_sections"):
            on_bus[row["bus_id"]].append(self.terminal(row))
        for row in network.rows("bus_breaker_view_buses"):
            if row["id"] in self._buses:
                on_bus[row["bus_id"]].append(Terminal(self._buses[row["id"]]))
        kinds = {row["id"]: row["type"] for row in network.rows("identifiables")}
        for row in network.rows("terminals"):
            known_by = row["element_id"]
            if known_by not in taken and kinds[known_by] not in ("BUSBAR_SECTION", "GROUND"):
                kind = "converters" if "CONVERTER" in kinds[known_by] else kinds[known_by]
                for terminal in on_bus[row["bus_id"]] if row["bus_id"] else ():
                    yield Attachment(terminal, left_out=(kind, known_by))
        for row in network.rows("buses"):
            if row["fictitious_p0"] or row["fictitious_q0"]:
                yield from (Attachment(terminal, other=True) for terminal in on_bus[row["id"]])

    def _has_nodes(self, level: str) -> bool:
        return bool(self._levels[level]["topology_kind"] == "NODE_BREAKER")

    def _bus(self, level: str, solved: Element | None) -> FiledBus:
        row = self._levels[level]
        low, high = (row[f"{side}_voltage_limit"] / row["nominal_v"] for side in ("low", "high"))
        bus = FiledBus(base_kv=row["nominal_v"], voltage_limits_pu=(low, high))
        if voltage := self._voltage(level, solved):
            bus.voltage_pu, bus.angle_deg = voltage
        return bus

    def _voltage(self, level: str, solved: Element | None) -> tuple[float, float] | None:
        if not (solved and solved["v_mag"] > 0 and math.isfinite(solved["v_angle"])):
            return None
        return solved["v_mag"] / self._levels[level]["nominal_v"], solved["v_angle"]

    def _add_nodes(self, links: list[Element]) -> None:
        groups, nodes = Groups(), set[tuple[str, int]]()
        for row in links:
            ends = [(row["voltage_level_id"], row[f"node{side}"]) for side in "12"]
            groups.join(*ends)
            nodes.update(ends)
        bars = self._network.rows("busbar_sections")
        busbars = {(row["voltage_level_id"], row["node"]): row for row in bars}
        yards: dict[tuple[str, int], list[int]] = defaultdict(list)
        for node in sorted(nodes | busbars.keys()):
            yards[groups.of(node)].append(node[1])
        for (level, _), numbers in yards.items():
            self._add_yard(level, numbers, busbars)

    def _add_yard(
        self, level: str, numbers: list[int], busbars: dict[tuple[str, int], Element]
    ) -> None:
        bus = self._buses[f"{level} node {numbers[0]:06}"] = self._bus(level, None)
        bus.name, bus.id, bus.named_by_busbars = self._level_name(level), level, True
        for number in numbers:
            node = SwitchNode(id=f"{level} node {number}")
            if bar := busbars.get((level, number)):
                voltage = self._voltage(level, self._voltages.get(bar["bus_id"]))
                node = SwitchNode(id=bar["id"], name=name_of(bar), busbar=True, voltage=voltage)
            bus.nodes.append(node)
            self._nodes[level, number] = Terminal(bus, node)

    def _level_name(self, level: str) -> str:
        """Return a voltage level's name, after its substation's if it is only a voltage."""
        row = self._levels[level]
        name, station = name_of(row), self._stations.get(row["substation_id"])
        return f"{station} {name}" if station and name[0].isdigit() else name

    def _switch(self, row: Element) -> Switch:
        ends = self.terminal(row, "1"), self.terminal(row, "2")
        if row.get("retained") and ends[0].node:
            ends[0].bus.keeps_couplers = True
        breaker = row["kind"] in ("BREAKER", "LOAD_BREAK_SWITCH")
        return Switch(ends, not row["open"], breaker, {"name": name_of(row), "id": row["id"]})
