"""A RAW file's equipment, wired to its buses and nodes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from edgebp.formats.grids.raw import devices
from edgebp.formats.grids.raw.equipment import Transformer, bus_at, read_equipment, status
from edgebp.formats.grids.raw.rawx import read_tables
from edgebp.formats.grids.raw.records import Record
from edgebp.formats.grids.raw.sections import RawFile, read_sections
from edgebp.formats.grids.raw.substations import Substations
from edgebp.formats.grids.raw.transformers import Element, Figures, Windings
from edgebp.formats.grids.raw.units import in_per_unit
from edgebp.formats.grids.topology.assembly import assemble
from edgebp.formats.grids.topology.wiring import (
    Attachment,
    FiledBus,
    Generator,
    Switch,
    Terminal,
    TwoPort,
    Wiring,
)
from edgebp.grid.build import ISOLATED, PQ, Case

_WINDING_OUT = {2: 1, 3: 2, 4: 0}  # by the status of a three-winding transformer
_FIXED_POWER_FACTOR = "3"  # a machine's WMOD


def read_raw(text: str, *, source: str, couplers: bool = False) -> Case:
    """Return the case in the text of a RAW file, or of a RAWX file, which is JSON."""
    is_rawx = text.lstrip().startswith("{") or source.lower().endswith(".rawx")
    file = read_tables(text, source) if is_rawx else read_sections(text, source)
    return assemble(_RawNetwork(file).wiring(), couplers=couplers)


class _RawNetwork:
    def __init__(self, file: RawFile) -> None:
        self._file, self._equipment = file, read_equipment(file)
        self._converted = in_per_unit(file, self._equipment)
        self._buses = {number: _bus(record) for number, record in self._equipment.buses.items()}
        self._substations = Substations(file, self._buses)
        self._windings = Windings(file, lambda number: self._buses[number].base_kv)
        self._stars: list[FiledBus] = []

    def wiring(self) -> Wiring:
        remarks = self._file.remarks
        attachments = [*self._loads_and_generators(), *self._shunts(), *self._left_out()]
        branches: list[TwoPort | Switch] = [*self._branches(), *self._switches()]
        remarks.raise_faults()
        self._substations.note_unused()
        buses, base_mva = [*self._buses.values(), *self._stars], self._converted.base_mva
        return Wiring(remarks.source, base_mva, buses, attachments, branches, remarks.doubts)

    def _terminal(self, record: Record, kind: str) -> Terminal:
        bus, label = bus_at(record, "I"), record.text("ID", "1")
        return self._substations.terminal(bus, kind, label, on=bool(status(record)))

    def _ends(self, record: Record) -> tuple[Terminal, Terminal]:
        buses, label = (bus_at(record, "I"), bus_at(record, "J")), record.text("CKT", "1")
        first, second = (
            self._substations.terminal(near, "B", label, [far], on=bool(status(record)))
            for near, far in (buses, buses[::-1])
        )
        return first, second

    def _loads_and_generators(self) -> Iterator[Attachment]:
        records, remarks = self._equipment.records, self._file.remarks
        for record in records["LOAD"]:
            with remarks.collecting():
                load, generates = devices.net_load(record, remarks), record.pair("DGENP", "DGENQ")
                yield Attachment(self._terminal(record, "L"), load=load, other=bool(generates))
        for record, gen in zip(records["GENERATOR"], self._converted.generators, strict=True):
            if record.text("WMOD") == _FIXED_POWER_FACTOR and status(record):
                what = "a machine's fixed power factor (WMOD 3) is not used for historical values"
                remarks.doubt(what, record.line)
            # A set point for a remote bus says nothing of the generator's own.
            local = gen["voltage_regulation_on"] and gen["regulated_bus"] in (None, gen["bus"])
            generator = Generator(complex(gen["pg"], gen["qg"]), gen["vg"] if local else None)
            yield Attachment(self._terminal(record, "M"), generator=generator)

    def _shunts(self) -> Iterator[Attachment]:
        for number, record in self._equipment.buses.items():
            if shunt := record.pair("GL", "BL"):
                yield Attachment(Terminal(self._buses[number]), shunt=shunt)
        for record in self._equipment.records["FIXED SHUNT"]:
            yield Attachment(self._terminal(record, "F"), shunt=record.pair("GL", "BL"))
        for record in self._equipment.records["SWITCHED SHUNT"]:
            with self._file.remarks.collecting():
                banks = devices.shunt_banks(record, self._file.remarks)
                terminal, shunt = self._terminal(record, "S"), complex(0, record.number("BINIT"))
                yield Attachment(terminal, shunt=shunt, banks=banks, other=not banks)

    def _left_out(self) -> Iterator[Attachment]:
        for device in devices.left_out(self._file):
            for bus in map(abs, device.buses):
                if bus in self._buses:
                    terminal = self._substations.terminal(bus, device.terminal_type, device.name)
                    yield Attachment(terminal, left_out=(device.kind, device.name))
                else:
                    what = f"one of the {device.kind} is at a bus that is not in the bus data"
                    self._file.remarks.doubt(what, device.line)

    def _branches(self) -> Iterator[TwoPort]:
        lines, transformers = self._equipment.records["BRANCH"], self._equipment.transformers
        converted = self._converted.branches
        for record, line in zip(lines, converted, strict=False):
            yield self._line(record, line)
        pairs = (each for each in transformers if len(each.windings) == 2)
        for each, element in zip(pairs, converted[len(lines) :], strict=True):
            with self._file.remarks.collecting():
                figures = self._windings.of_two(each, element)
                yield self._winding(each, 0, self._ends(each.head), figures)
        triples = (each for each in transformers if len(each.windings) == 3)
        for each, element in zip(triples, self._converted.transformers_3w, strict=True):
            with self._file.remarks.collecting():
                yield from self._star(each, element)

    def _line(self, record: Record, converted: Element) -> TwoPort:
        ends, shunts = self._ends(record), (record.pair("GI", "BI"), record.pair("GJ", "BJ"))
        row = {"r": converted["r"], "x": converted["x"], "b": converted["b"]}
        details = _labels(record) | devices.rating(record, self._file, "NXFRAT", *ends)
        if shunts[0] != shunts[1] or shunts[0].real:  # or else they are just more charging
            row["b"] = record.number("B")
            details |= {"from_shunt_pu": shunts[0], "to_shunt_pu": shunts[1]}
        return TwoPort(ends, row, details, record.line)

    def _star(self, transformer: Transformer, converted: Element) -> Iterator[TwoPort]:
        head, buses = transformer.head, transformer.buses
        label, known_by = head.text("CKT", "1"), "-".join(map(str, buses))
        star = FiledBus(
            kind=PQ if status(head) else ISOLATED,
            voltage_pu=converted["star_vm"],
            angle_deg=converted["star_va"],
            name=f"{head.text('NAME', known_by)} star",
            id=f"star {'-'.join(map(str, sorted(buses)))} {label}",
            line=head.line,
        )
        self._stars.append(star)
        for index, figures in enumerate(self._windings.of_three(transformer, converted)):
            on = bool(status(head)) and _WINDING_OUT.get(status(head)) != index
            others = buses[:index] + buses[index + 1 :]
            terminal = self._substations.terminal(buses[index], "3", label, others, on=on)
            yield self._winding(transformer, index, (terminal, Terminal(star, None, on)), figures)

    def _winding(
        self, whole: Transformer, index: int, ends: tuple[Terminal, Terminal], figures: Figures
    ) -> TwoPort:
        row, details = figures
        details |= _labels(whole.head)
        details |= devices.rating(whole.windings[index], self._file, "XFRRAT", *ends)
        return TwoPort(ends, row | {"transformer": True}, details, whole.head.line)

    def _switches(self) -> Iterator[Switch]:
        for record in self._equipment.records["SYSTEM SWITCHING DEVICE"]:
            ends = self._ends(record)
            details = _labels(record) | devices.rating(record, self._file, "NXFRAT", *ends)
            switch = Switch(ends, bool(status(record)), True, details, record.line)
            if abs(record.number("X")) > devices.ZERO_IMPEDANCE_PU:
                switch.reactance_pu = record.number("X")
            yield switch
        yield from self._substations.switches


def _bus(record: Record) -> FiledBus:
    return FiledBus(
        number=record.whole("I"),
        kind=record.whole("IDE", PQ),
        voltage_pu=record.number("VM", 1.0),
        angle_deg=record.number("VA"),
        name=record.text("NAME"),
        base_kv=max(record.number("BASKV"), 0) or None,
        voltage_limits_pu=(record.number("NVLO"), record.number("NVHI")),
        line=record.line,
    )


def _labels(record: Record) -> dict[str, Any]:
    return {"name": record.text("NAME"), "label": record.text("CKT", "1")}
