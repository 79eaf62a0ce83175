"""Substation data: the nodes of each bus, their switches, and the node that equipment is on."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

from edgebp.formats.grids.raw.columns import laid_out
from edgebp.formats.grids.raw.devices import ZERO_IMPEDANCE_PU, rating
from edgebp.formats.grids.raw.records import Record
from edgebp.formats.grids.raw.sections import RawFile, closes
from edgebp.formats.grids.topology.wiring import FiledBus, Switch, SwitchNode, Terminal
from edgebp.grid.build import REFERENCE

_DISCONNECTOR = 3
_OTHER_BUSES = {"B": 1, "2": 1, "3": 2}  # how many a terminal record names, by its type
_TYPES = "LFMB23SIDVNA"
_SAME_ANGLE_DEG = 0.01

_Key = tuple[int, str, frozenset[int], str]


class Substations:
    def __init__(self, file: RawFile, buses: dict[int, FiledBus]) -> None:
        self.switches: list[Switch] = []
        self._file, self._buses = file, buses
        self._terminals: dict[_Key, tuple[Terminal, int]] = {}
        self._found: set[_Key] = set()
        records = iter(file.sections["SUBSTATION"])
        for head in itertools.takewhile(lambda record: not closes(record), records):
            with file.remarks.collecting():
                self._read(head, *(list(_block(head, records)) for _ in range(3)))

    def terminal(
        self, bus: int, kind: str, label: str, others: Sequence[int] = (), *, on: bool = True
    ) -> Terminal:
        """Return the bus and node of the equipment with that type, id and other buses."""
        key = _key(bus, kind, others, label)
        if key not in self._terminals:
            return Terminal(self._buses[bus], None, on)
        self._found.add(key)
        terminal, _ = self._terminals[key]
        return terminal._replace(connected=terminal.connected and on)

    def note_unused(self) -> None:
        for key, (_, line) in self._terminals.items():
            if key not in self._found:
                self._file.remarks.doubt("a terminal record fits no equipment", line)

    def _read(
        self, head: Record, nodes: list[Record], switches: list[Record], terminals: list[Record]
    ) -> None:
        substation, revision = head.whole(0, None), self._file.revision
        at: dict[int, Terminal] = {}
        for record in nodes:
            number = laid_out(record, "NODE", revision).whole("NI", None)
            if (bus := self._buses.get(record.whole("I", None))) is None:
                raise record.fault(f"bus {record.text('I')} is not in the bus data")
            if number in at:
                raise record.fault(f"substation {substation} already has a node {number}")
            node = SwitchNode(id=f"substation {substation} node {number}", name=record.text("NAME"))
            bus.nodes.append(node)
            at[number] = Terminal(bus, node, bool(record.whole("STATUS", 1)))
            angle_deg = record.number("VA") or bus.angle_deg  # exporters write 0 for no angle
            if bus.kind == REFERENCE and abs(angle_deg - bus.angle_deg) > _SAME_ANGLE_DEG:
                what = "the reference angle is the bus's VA, from which its node's differs"
                self._file.remarks.doubt(what, record.line)

        def end(record: Record, field: str | int) -> Terminal:
            if (number := record.whole(field, None)) not in at:
                raise record.fault(f"substation {substation} has no node {number}")
            return at[number]

        for record in switches:
            laid_out(record, "SUBSTATION SWITCHING DEVICE", revision)
            if record.text("CKT") in _OTHER_BUSES and record.given("NAME").isdigit():
                raise record.fault(
                    "this is a terminal, but the switches before it have no closing 0"
                )
            label, ends = record.text("CKT", "1"), (end(record, "NI"), end(record, "NJ"))
            nodes_joined = f"{record.whole('NI')}-{record.whole('NJ')}"
            details = {"name": record.text("NAME"), "label": label}
            details["id"] = f"substation {substation} switch {nodes_joined} {label}"
            details |= rating(record, self._file, "NXFRAT", *ends)
            if abs(record.number("X")) > ZERO_IMPEDANCE_PU:
                what = "the reactance X of a switch within a substation is left out"
                self._file.remarks.doubt(what, record.line)
            closed, breaker = record.whole("STATUS", 1, range(3)), record.whole("TYPE", 1)
            self.switches.append(
                Switch(ends, bool(closed), breaker != _DISCONNECTOR, details, record.line)
            )
        for record in terminals:
            number, kind = record.whole(0, None), record.text(2).upper()
            if len(kind) != 1 or kind not in _TYPES:
                raise record.fault(f"the type of a terminal is one of {_TYPES}, not {kind!r:.20}")
            count = _OTHER_BUSES.get(kind, 0)
            others = [record.whole(3 + index, None) for index in range(count)]
            if record.whole(1):  # 0 stands for no node
                if (terminal := end(record, 1)).bus.number != number:
                    raise record.fault(f"node {record.text(1)} is not one of bus {number}'s")
                key = _key(number, kind, others, record.text(3 + count, "1"))
                self._terminals[key] = terminal, record.line


def _key(bus: int, kind: str, others: Sequence[int], label: str) -> _Key:
    # Lines and two-winding transformers share their circuit labels, and exporters mix the types.
    return bus, "B" if kind == "2" else kind, frozenset(others), label.upper()


def _block(head: Record, records: Iterator[Record]) -> Iterator[Record]:
    for record in records:
        if closes(record):
            return
        yield record
    raise head.fault("this substation is cut short: it needs nodes, switches and terminals")
