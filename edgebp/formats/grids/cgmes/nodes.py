"""The buses, connectivity nodes and switches of a CGMES model.

A topological node is a bus. Connectivity nodes that have none make a bus wherever closed switches
join them.
"""

from __future__ import annotations

import math
import uuid
from collections import defaultdict
from collections.abc import Iterator

from edgebp.formats.grids.cgmes.objects import CimModel, CimObject, figure, flag, mrid, named, shown
from edgebp.formats.grids.cgmes.voltage_limits import VoltageLimits
from edgebp.formats.grids.powsybl.library import Element
from edgebp.formats.grids.topology.wiring import FiledBus, Groups, Switch, SwitchNode, Terminal
from edgebp.grid.build import REFERENCE

_BREAKERS = {"Breaker", "LoadBreakSwitch", "DisconnectingCircuitBreaker", "Recloser", "Switch"}
SWITCHES = _BREAKERS | {
    *("Disconnector", "GroundDisconnector", "Fuse", "Jumper", "ProtectedSwitch", "Sectionaliser"),
}
_ALL_PROFILES = "give one folder or zip with all the profiles, the boundary set included"
_POWERIO = uuid.uuid5(uuid.NAMESPACE_URL, "https://powerio.dev/cgmes")


class CimNodes:
    def __init__(self, model: CimModel) -> None:
        self._model = model
        self._on_node: dict[str, list[CimObject]] = defaultdict(list)
        for terminals in model.terminals.values():
            for each in terminals:
                self._on_node[each.get("ConnectivityNode", "")].append(each)
        self._status = {each.get("ConductingEquipment"): each for each in model.of("SvStatus")}
        self._switches = [
            each
            for each in map(model.objects.__getitem__, sorted(model.terminals))
            if each["class"] in SWITCHES and len(model.terminals[each["id"]]) == 2
        ]
        self._check_links()
        self._limits = VoltageLimits(model)
        self.topological = {each["id"]: self._bus(each) for each in model.of("TopologicalNode")}
        self.numbered = list(self.topological.values())
        self.unnumbered: list[FiledBus] = []
        self._nodes: dict[str, Terminal] = {}
        self._place_nodes()
        for number, bus in enumerate(self.numbered, 1):
            bus.number = number
        self._take_solved_state()

    def at(self, terminal: CimObject) -> Terminal | None:
        """Return the bus and node that a CIM terminal is on, or None if it is on no node."""
        equipment = self._model.follow(terminal, "ConductingEquipment")
        connected = flag(terminal, "connected") is not False and self._in_service(equipment)
        node = self._nodes.get(terminal.get("ConnectivityNode", ""))
        bus = self.topological.get(terminal.get("TopologicalNode", ""))
        if node and bus in (None, node.bus):
            return node._replace(connected=connected)
        return Terminal(bus, None, connected) if bus else None

    def placed(self, terminal: CimObject) -> Terminal:
        if found := self.at(terminal):
            return found
        equipment = self._model.follow(terminal, "ConductingEquipment") or terminal
        raise self._model.unreadable(f"{shown(equipment)} is on no node ({_ALL_PROFILES})")

    def switches(self) -> Iterator[Switch]:
        for each in self._switches:
            first, second = map(self.at, self._model.terminals[each["id"]])
            if first and second:
                # Without SSH, the topology tells more than the normal position.
                closed = self._closed(each) or ("open" not in each and first.bus is second.bus)
                details = {"name": named(each), "id": each["id"]}
                yield Switch((first, second), closed, each["class"] in _BREAKERS, details)

    def _closed(self, switch: CimObject) -> bool:
        return not flag(switch, "open" if "open" in switch else "normalOpen")

    def _in_service(self, equipment: CimObject) -> bool:
        status = self._status.get(equipment.get("id"), {})
        stated = equipment if "inService" in equipment else status
        return flag(stated, "inService") is not False

    def _check_links(self) -> None:
        objects = self._model.objects
        for equipment, terminals in self._model.terminals.items():
            for each in terminals:
                nodes = [
                    each[kind] for kind in ("TopologicalNode", "ConnectivityNode") if kind in each
                ]
                if nodes and not any(node in objects for node in nodes):
                    raise self._model.unreadable(
                        f"{shown(objects[equipment])} is on the node {nodes[0]:.60}, "
                        f"which is missing ({_ALL_PROFILES})"
                    )

    def _bus(self, node: CimObject) -> FiledBus:
        if not (base_kv := self._base_kv(node)):
            raise self._model.unreadable(f"{shown(node)} has no base voltage ({_ALL_PROFILES})")
        limits = self._limits.at(node, base_kv)
        return FiledBus(name=named(node), id=node["id"], base_kv=base_kv, voltage_limits_pu=limits)

    def _base_kv(self, node: CimObject) -> float | None:
        """Return a node's base voltage: its own, its level's, its equipment's or a neighbour's."""
        follow, on_node = self._model.follow, self._on_node.get(node["id"], ())

        def holders() -> Iterator[CimObject]:
            yield from (node, container := follow(node, "ConnectivityNodeContainer"))
            yield follow(container, "VoltageLevel")
            yield from (follow(each, "ConductingEquipment") for each in on_node)
            ids = {each["id"] for each in on_node}
            windings = self._model.of("PowerTransformerEnd")
            yield from (each for each in windings if each.get("Terminal") in ids)
            for each in on_node:
                for other in self._model.terminals[each["ConductingEquipment"]]:
                    container = follow(other, "ConnectivityNode", "ConnectivityNodeContainer")
                    yield container
                    yield follow(container, "VoltageLevel")

        voltages = (figure(follow(each, "BaseVoltage"), "nominalVoltage") for each in holders())
        return next((kv for kv in voltages if kv and 0 < kv < math.inf), None)

    def _place_nodes(self) -> None:
        groups = Groups()
        for each in self._switches:
            if self._closed(each) and self._in_service(each):
                ends = [end.get("ConnectivityNode") for end in self._model.terminals[each["id"]]]
                if all(ends):
                    groups.join(*ends)
        members: dict[str, list[CimObject]] = defaultdict(list)
        for node in self._model.of("ConnectivityNode"):
            members[groups.of(node["id"])].append(node)
        worked_out: dict[str, FiledBus] = {}
        for group in members.values():
            stated = [self._stated_bus(node) for node in group]
            bus = next(filter(None, stated), None)
            if not bus and (bus := self._worked_out(group)):
                # powerio's name for it, by which such buses have always been numbered.
                ids = ",".join(node["id"] for node in group)
                worked_out[str(uuid.uuid5(_POWERIO, f"calculated-bus:{ids}"))] = bus
            for node, own in zip(group, stated, strict=True):
                if home := own or bus:
                    home.nodes.append(self._node(node))
                    self._nodes[node["id"]] = Terminal(home, home.nodes[-1])
        if self.topological:
            self.unnumbered = sorted(worked_out.values(), key=lambda bus: bus.id or "")
        else:
            self.numbered = [worked_out[key] for key in sorted(worked_out)]

    def _stated_bus(self, node: CimObject) -> FiledBus | None:
        stated = (each.get("TopologicalNode", "") for each in (node, *self._on_node[node["id"]]))
        return next(filter(None, map(self.topological.get, stated)), None)

    def _worked_out(self, group: list[CimObject]) -> FiledBus | None:
        """Return a bus for joined nodes that have none, or None for an unused boundary point."""
        base_kv = next(filter(None, map(self._base_kv, group)), None)
        used = any(self._on_node[node["id"]] for node in group)
        if not used and (self.topological or not base_kv):
            return None
        if not base_kv:
            raise self._model.unreadable(f"{shown(group[0])} has no base voltage ({_ALL_PROFILES})")
        first = max(map(self._node, group), key=lambda node: node.busbar)
        limits = self._limits.at(group[0], base_kv)
        return FiledBus(name=first.name, id=first.id, base_kv=base_kv, voltage_limits_pu=limits)

    def _node(self, node: CimObject) -> SwitchNode:
        held = (
            self._model.follow(each, "ConductingEquipment") for each in self._on_node[node["id"]]
        )
        busbar = next((each for each in held if each["class"] == "BusbarSection"), None)
        return SwitchNode(id=node["id"], name=named(busbar or node), busbar=bool(busbar))

    def _take_solved_state(self) -> None:
        for each in self._model.of("SvVoltage"):
            bus = self.topological.get(each.get("TopologicalNode", ""))
            kv, angle_deg = figure(each, "v") or 0.0, figure(each, "angle") or 0.0
            if bus and bus.base_kv and 0 < kv < math.inf and math.isfinite(angle_deg):
                bus.voltage_pu, bus.angle_deg = kv / bus.base_kv, angle_deg
        for each in self._model.of("TopologicalIsland"):
            if bus := self.topological.get(each.get("AngleRefTopologicalNode", "")):
                bus.kind = REFERENCE


class CimLocator:
    """A finder of where pypowsybl's equipment is connected, by the terminals in its aliases."""

    def __init__(self, model: CimModel, nodes: CimNodes, aliases: list[Element]) -> None:
        self._model, self._nodes = model, nodes
        self._terminals = {
            (row["id"], row["alias_type"].removeprefix("CGMES.Terminal")): terminal
            for row in aliases
            if (terminal := model.objects.get(mrid(row["alias"])))
        }

    def terminal(self, row: Element, side: str = "") -> Terminal:
        return self._nodes.placed(self._find(row, side or "1"))

    def boundary(self, row: Element) -> tuple[Terminal, bool]:
        far = self._find(row, "_Boundary")
        first = self._model.terminals[far["ConductingEquipment"]][0]
        return self._nodes.placed(far), first is not far

    def _find(self, row: Element, side: str) -> CimObject:
        if found := self._terminals.get((row["id"], side)):
            return found
        own = self._model.terminals.get(row["id"], [])
        if side.isdigit() and len(own) >= int(side):
            return own[int(side) - 1]
        raise self._model.unreadable(f"{row['name'] or row['id']!r:.60} lacks a terminal")
