"""Turns a `Wiring` into the bus, generator and branch tables that every grid is built from."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from edgebp.formats.grids.topology.switchyard import Parts, part
from edgebp.formats.grids.topology.wiring import (
    Attachment,
    FiledBus,
    Switch,
    SwitchNode,
    Terminal,
    TwoPort,
    Wiring,
)
from edgebp.grid.build import ISOLATED, PQ, PV, REFERENCE, Case, Row, Table, warn_of


@dataclass(eq=False)
class _BusRow:
    row: Row
    details: dict[str, Any]
    line: int

    @property
    def number(self) -> int:
        return int(self.row["bus_i"])


def assemble(wiring: Wiring, *, couplers: bool, quiet: bool = False) -> Case:
    """Return a wiring's tables. Numbered buses keep their numbers. After the highest come the other
    buses, and then the parts that switches split off."""
    yards = _Switchyards(wiring, couplers)
    gens: list[Row] = []
    left_out: dict[str, list[str]] = defaultdict(list)
    for each in wiring.attachments:
        bus, live = yards.find(each.terminal)
        gens += _attach(each, bus, live)
        if each.left_out:
            kind, name = each.left_out
            left_out[kind].append(f"{name!r:.40} at bus {bus.number}")
    branches = list(_branches(wiring, yards))
    buses = list(yards.buses.values())
    _settle_kinds(yards, gens, [(row, details) for row, details, _ in branches])
    if not quiet:
        warn_of(wiring.source, wiring.doubts)
    return Case(
        wiring.source,
        wiring.base_mva,
        _table("bus", [(bus.row, bus.line) for bus in buses]),
        Table.of("gen", gens),
        _table("branch", [(row, line) for row, _, line in branches]),
        left_out=left_out,
        bus_details=[bus.details for bus in buses],
        branch_details=[details for _, details, _ in branches],
        transformers=[bool(row.get("transformer")) for row, _, _ in branches],
    )


def _table(name: str, rows: list[tuple[Row, int]]) -> Table:
    lines = [line for _, line in rows]
    return Table(Table.of(name, (row for row, _ in rows)).values, lines if any(lines) else ())


class _Switchyards:
    """The buses that a wiring's switches make, and the bus that each terminal is on."""

    def __init__(self, wiring: Wiring, couplers: bool) -> None:
        terminals = [each.terminal for each in wiring.attachments]
        switches: dict[FiledBus, list[Switch]] = defaultdict(list)
        for each in wiring.branches:
            if isinstance(each, Switch) and _within_a_bus(each):
                if all(end.node for end in each.ends):
                    switches[each.ends[0].bus].append(each)
            else:
                terminals += each.ends
        held = Counter(terminal.node for terminal in terminals if terminal.node)
        self.parts: dict[FiledBus, Parts] = {
            bus: part(bus.nodes, switches[bus], held, couplers=couplers or bus.keeps_couplers)
            for bus in wiring.buses
            if bus.nodes
        }

        highest = max((bus.number for bus in wiring.buses if bus.number is not None), default=0)
        numbers = itertools.count(highest + 1)
        self.buses: dict[tuple[FiledBus, int], _BusRow] = {}
        for bus in wiring.buses:
            number = next(numbers) if bus.number is None else bus.number
            self.buses[bus, 0] = self._row(bus, 0, number)
        for bus, parts in self.parts.items():
            for index in range(1, len(parts.anchors)):
                row = self.buses[bus, index] = self._row(bus, index, next(numbers))
                if not (couplers or bus.named_by_busbars):
                    wiring.doubts["open switches part a bus, and what lies beyond is new"].append(
                        f"bus {row.number} from bus {self.buses[bus, 0].number}"
                    )
        unsure = (each.bus for each in terminals if each.connected and self._unplaced(each))
        wiring.doubts["equipment that no switch reaches is taken to be connected"] += [
            f"at bus {self.buses[bus, 0].number}" for bus in dict.fromkeys(unsure)
        ]

    def find(self, terminal: Terminal) -> tuple[_BusRow, bool]:
        """Return the bus that a terminal is on, and whether it is connected to that bus."""
        parts = self.parts.get(terminal.bus)
        if not (parts and terminal.node in parts.places):
            return self.buses[terminal.bus, 0], terminal.connected
        anchor, live = parts.places[terminal.node]
        return self.buses[terminal.bus, parts.anchors.index(anchor)], live and terminal.connected

    def _unplaced(self, terminal: Terminal) -> bool:
        """Whether no switch reaches a terminal, at a bus that switches split or partly cut off."""
        parts = self.parts.get(terminal.bus)
        if not parts or terminal.node in parts.places:
            return False
        return bool(parts.anchors[1:]) or not all(place.live for place in parts.places.values())

    def _row(self, bus: FiledBus, index: int, number: int) -> _BusRow:
        anchors: list[SwitchNode] = self.parts[bus].anchors if bus in self.parts else []
        name, known_by, voltage = bus.name, bus.id, (bus.voltage_pu, bus.angle_deg)
        if index or (anchors and bus.named_by_busbars):
            anchor = anchors[index]
            known_by, voltage = anchor.id, anchor.voltage or voltage
            if anchors[1:]:
                name = _part_name(bus.name, anchor.name or anchor.id, anchors[0].name)
        voltage_pu, angle_deg = voltage
        if math.isfinite(angle_deg):
            angle_deg = math.remainder(angle_deg, 360)  # CGMES writes -20 degrees as 340 at times
        row = {"bus_i": number, "type": bus.kind, "Vm": voltage_pu, "Va": angle_deg}
        row |= {"Pd": 0.0, "Qd": 0.0, "Gs": 0.0, "Bs": 0.0}
        details: dict[str, Any] = {"name": name, "id": known_by, "base_kv": bus.base_kv}
        details["min_voltage_pu"], details["max_voltage_pu"] = bus.voltage_limits_pu
        return _BusRow(row, details, bus.line)


def _part_name(whole: str | None, own: str, first: str | None) -> str:
    return own if not whole or whole == first or own.startswith(whole) else f"{whole} {own}"


def _within_a_bus(switch: Switch) -> bool:
    return switch.ends[0].bus is switch.ends[1].bus


def _attach(each: Attachment, bus: _BusRow, live: bool) -> Iterator[Row]:
    """Add a load, shunt or generator to its bus's row, and yield a generator's own row."""
    row, details = bus.row, bus.details
    if each.other or each.left_out:
        details["has_other_equipment"] = True  # even if it is off, for it may start unseen
    if each.banks:
        banks = each.banks if live else tuple(replace(bank, sections=0) for bank in each.banks)
        details["shunt_banks"] = details.get("shunt_banks", ()) + banks
    if not live:
        return
    row["Pd"] += each.load.real
    row["Qd"] += each.load.imag
    row["Gs"] += each.shunt.real
    row["Bs"] += each.shunt.imag
    if each.generator:
        power, held_pu = each.generator
        gen = {"bus": bus.number, "Pg": power.real, "Qg": power.imag, "status": 1.0}
        yield gen | {"Vg": row["Vm"] if held_pu is None else held_pu}
        if each.holds_voltage and row["type"] == PQ:
            row["type"] = PV
    if each.reference:
        row["type"] = REFERENCE


def _branches(wiring: Wiring, yards: _Switchyards) -> Iterator[tuple[Row, dict[str, Any], int]]:
    inner: list[tuple[Switch, Row]] = []
    for each in wiring.branches:
        (first, first_live), (second, second_live) = map(yards.find, each.ends)
        ends: Row = {"fbus": first.number, "tbus": second.number}
        if isinstance(each, Switch):
            closed = each.closed and first_live and second_live
            row = ends | {"x": each.reactance_pu, "status": closed}
            if not _within_a_bus(each):
                yield row, each.details, each.line
            elif first is not second and _placed(each, yards):
                inner.append((each, row))
        elif first is second:
            _note_loop(each, first, first_live or second_live, wiring)
        else:
            details = dict(each.details)
            if first_live != second_live:
                details["energised_from"] = (first if first_live else second).number
            if changers := details.get("tap_changers"):
                numbers = first.number, second.number
                details["tap_changers"] = tuple(replace(c, bus=numbers[c.bus]) for c in changers)
            yield ends | each.row | {"status": first_live and second_live}, details, each.line

    # Every bay of a double busbar has an open selector, and none of them is a coupler.
    coupled = {_pair(row) for switch, row in inner if switch.breaker or row["status"]}
    for switch, row in inner:
        if switch.breaker or row["status"] or _pair(row) not in coupled:
            coupled.add(_pair(row))
            yield row, switch.details, switch.line


def _placed(switch: Switch, yards: _Switchyards) -> bool:
    return all(end.node in yards.parts[end.bus].places for end in switch.ends)


def _pair(row: Row) -> frozenset[float]:
    return frozenset((row["fbus"], row["tbus"]))


def _note_loop(loop: TwoPort, bus: _BusRow, live: bool, wiring: Wiring) -> None:
    """Warn of a branch from a bus to itself, whose charging and loop flow the bus then supplies."""
    row, details = loop.row, loop.details
    shunts = row.get("b"), details.get("from_shunt_pu"), details.get("to_shunt_pu")
    if live and (any(shunts) or row.get("angle") or row.get("ratio", 1) not in (0, 1)):
        bus.details["has_other_equipment"] = True
    where = f"line {loop.line}" if loop.line else repr(details.get("name") or details.get("id"))
    wiring.doubts["a branch from a bus to itself is left out"].append(
        f"{where} at bus {bus.number}"
    )


def _settle_kinds(
    yards: _Switchyards, gens: list[Row], branches: list[tuple[Row, dict[str, Any]]]
) -> None:
    generating = {gen["bus"] for gen in gens}
    for bus, parts in yards.parts.items():
        if bus.kind == REFERENCE:  # one part stays so: that with the generator, if any has it
            rows = [yards.buses[bus, index].row for index in range(len(parts.anchors))]
            first = max(rows, key=lambda row: row["bus_i"] in generating)
            for row in rows:
                row["type"] = REFERENCE if row is first else PV
    reached = {row[end] for row, _ in branches if row["status"] for end in ("fbus", "tbus")}
    reached |= {details.get("energised_from", -1) for _, details in branches}
    for (filed, _), each in yards.buses.items():
        row = each.row
        idle = row["type"] == PQ and not (row["Pd"] or row["Qd"] or row["bus_i"] in generating)
        if idle and filed.id and row["bus_i"] not in reached:
            row["type"] = ISOLATED  # a spare node, whose floating angle is worth no warning
