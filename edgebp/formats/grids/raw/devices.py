"""Loads, ratings, switched shunts, and the devices that the model leaves out."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from edgebp.formats.grids.raw.columns import columns
from edgebp.formats.grids.raw.equipment import status
from edgebp.formats.grids.raw.records import Record, Remarks
from edgebp.formats.grids.raw.sections import RawFile
from edgebp.formats.grids.topology.wiring import Terminal
from edgebp.grid.equipment import ShuntBank
from edgebp.grid.validation import tidy_name

_CONTINUOUS = 2
_SAME_MVAR = 0.01
# PSS/E's default for THRSHZ, and for a switch's X. Up to it, a reactance stands for none at all.
ZERO_IMPEDANCE_PU = 1e-4


def net_load(record: Record, remarks: Remarks) -> complex:
    """Return what a load draws at 1 p.u., less its distributed generation if that is on."""
    # YQ is an admittance, and so is negative where the load draws reactive power.
    drawn = record.pair("PL", "QL") + record.pair("IP", "IQ") + record.pair("YP", "YQ").conjugate()
    if "DGENM" not in record.columns:
        later = (record.text(columns("LOAD", 34)[name]) for name in ("DGENP", "DGENQ"))
        if any(text.strip("+-.0") for text in later):
            what = "a load's DGENP and DGENQ are not read in a file of a revision before 34"
            remarks.doubt(what, record.line)
    elif (generated := record.pair("DGENP", "DGENQ")) and record.whole("DGENM"):
        return drawn - generated
    elif generated and not record.text("DGENM"):
        remarks.doubt("distributed generation with no DGENM is taken to be off", record.line)
    return drawn


def rating(record: Record, file: RawFile, units: str, *ends: Terminal) -> dict[str, Any]:
    """Return a branch's first rating, which the header's field `units` may say is a current."""
    mva, (from_kv, to_kv) = record.number("RATE1"), (end.bus.base_kv for end in ends)
    if not mva and any(record.number(name) for name in record.columns if name[:4] == "RATE"):
        what = "a branch has no loading, for its RATE1 is 0 and its other ratings are not used"
        file.remarks.doubt(what, record.line)
    if file.header.number(units) <= 0 or not from_kv:
        return {"rating_mva": mva}
    kva = 1000 * mva / math.sqrt(3)  # a current is given as MVA at the base voltage
    return {"from_rating_a": kva / from_kv, "to_rating_a": to_kv and kva / to_kv}


def shunt_banks(record: Record, remarks: Remarks) -> tuple[ShuntBank, ...]:
    """Return a switched shunt's reactor and capacitor banks, with steps in its blocks' order."""
    if record.whole("MODSW", 1) == _CONTINUOUS:
        remarks.doubt("a shunt that varies continuously is held at its BINIT", record.line)
        return ()
    steps: list[float] = []
    for block in range(1, 9):
        count, mvar = record.whole(f"N{block}", 0, range(1001)), record.number(f"B{block}")
        if not (count and mvar):
            break
        steps += [mvar] * count * bool(record.whole(f"S{block}", 1))
    filed = record.number("BINIT") if status(record) else 0.0
    banks, matched = [], not filed
    for sign, kind in ((-1, "reactors"), (1, "capacitors")):
        totals = [0.0, *itertools.accumulate(step for step in steps if step * sign > 0)]
        sections = min(range(len(totals)), key=lambda at: abs(totals[at] - filed))
        if sections and abs(totals[sections] - filed) <= _SAME_MVAR:
            totals[sections], matched = filed, True
        if totals[1:]:
            name = tidy_name(f"{record.text('ID')} {kind}")
            banks.append(ShuntBank(name=name, sections=sections, mvar=tuple(totals)))
    if banks and not matched:
        what = "a switched shunt is held at its BINIT, which its blocks in their order do not give"
        remarks.doubt(what, record.line)
        return ()
    if record.whole("ADJM") and len(set(steps)) > 1:
        what = "a switched shunt's sections count in the order of its blocks, although ADJM is 1"
        remarks.doubt(what, record.line)
    return tuple(banks)


class LeftOut(NamedTuple):
    kind: str
    terminal_type: str  # as substation data has it
    name: str
    buses: list[int]
    line: int


def left_out(file: RawFile) -> Iterator[LeftOut]:
    for section, (kind, terminal_type, buses_of) in _LEFT_OUT.items():
        lines = file.sections[section]
        records = filter(_starts_a_gne, lines) if section == "GNE" else iter(lines)
        with file.remarks.collecting():
            for head in records:
                name = head.text(1, "1") if section == "INDUCTION MACHINE" else head.text(0)
                yield LeftOut(kind, terminal_type, name, buses_of(head, records), head.line)


def _more(head: Record, records: Iterator[Record], count: int) -> list[Record]:
    lines = list(itertools.islice(records, count))
    if len(lines) < count:
        raise head.fault(f"this device has {len(lines) + 1} of its {count + 1} lines")
    return lines


def _converters(head: Record, records: Iterator[Record], count: int = 2) -> list[int]:
    return [record.whole(0, None) for record in _more(head, records, count)]


def _multi_terminal(head: Record, records: Iterator[Record]) -> list[int]:
    converters, dc_buses, links = (head.whole(at, None, range(1000)) for at in (1, 2, 3))
    buses = _converters(head, records, converters)
    _more(head, records, dc_buses + links)
    return buses


def _facts(head: Record, records: Iterator[Record]) -> list[int]:
    return [bus for bus in (head.whole(1, None), head.whole(2)) if bus]


def _starts_a_gne(record: Record) -> bool:
    """Whether a line starts a GNE device, with name and model. Others are all numbers or texts."""
    return not record.given(1).lstrip("+-.")[:1].isdigit() and record.given(2).isdigit()


def _gne(head: Record, records: Iterator[Record]) -> list[int]:
    return [head.whole(3 + at, None) for at in range(head.whole(2, 1, range(1, 100)))]


# By section: the kind, the type of its terminals, and what reads one device's buses.
_LEFT_OUT: dict[str, tuple[str, str, Callable[[Record, Iterator[Record]], list[int]]]] = {
    "TWO-TERMINAL DC": ("DC lines", "D", _converters),
    "VSC DC LINE": ("VSC DC lines", "V", _converters),
    "MULTI-TERMINAL DC": ("multi-terminal DC lines", "N", _multi_terminal),
    "FACTS DEVICE": ("FACTS devices", "A", _facts),
    "GNE": ("GNE devices", "", _gne),
    "INDUCTION MACHINE": ("induction machines", "I", lambda head, _: [head.whole(0, None)]),
}
