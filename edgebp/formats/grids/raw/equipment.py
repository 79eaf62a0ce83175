"""Checks a RAW file's equipment records, and leaves out those whose bus does not exist."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from edgebp.formats.grids.raw.columns import SKIPPED, laid_out
from edgebp.formats.grids.raw.records import Record
from edgebp.formats.grids.raw.sections import RawFile

_UNCHECKED = {"NAME", "ID", "CKT", "RMIDNT", "VECGRP", "MET", "WMOD", *SKIPPED}
# The most fields in any revision. More tell of a comma within a number or a name.
_LONGEST = {"BUS": 13, "LOAD": 18, "FIXED SHUNT": 5, "GENERATOR": 31, "BRANCH": 34}
# The same for the sections that nothing is taken from. There, more tell of a record astray.
_UNREAD = {"AREA": 5, "MULTI-SECTION LINE": 13, "ZONE": 2, "INTER-AREA TRANSFER": 4, "OWNER": 2}
_AFTER_A_DECIMAL_COMMA = re.compile(r"0[0-9]+")


class Transformer(NamedTuple):
    head: Record
    impedances: Record
    windings: list[Record]

    @property
    def buses(self) -> list[int]:
        return [bus_at(self.head, end) for end in "IJK"[: len(self.windings)]]


@dataclass
class RawEquipment:
    buses: dict[int, Record] = field(default_factory=dict)
    transformers: list[Transformer] = field(default_factory=list)
    records: dict[str, list[Record]] = field(default_factory=dict)  # all others, by section


def read_equipment(file: RawFile) -> RawEquipment:
    """Return the checked records of the equipment, or raise one InputError for all the faults."""
    found, remarks = RawEquipment(), file.remarks
    with remarks.collecting():
        if file.header.number("SBASE", 100) <= 0:
            raise file.header.fault("SBASE must be positive")
        file.header.number("XFRRAT"), file.header.number("NXFRAT")
    for record in file.sections["BUS"]:
        with remarks.collecting():
            number = laid_out(record, "BUS", file.revision).whole("I", None)
            if (earlier := found.buses.setdefault(number, record)) is not record:
                raise record.fault(f"bus {number} is already defined on line {earlier.line}")
            _check(record, "BUS", file).whole("IDE", 1, range(1, 5))
    for kind, ends in {
        **dict.fromkeys(("LOAD", "FIXED SHUNT", "GENERATOR", "SWITCHED SHUNT"), "I"),
        **dict.fromkeys(("BRANCH", "SYSTEM SWITCHING DEVICE"), "IJ"),
    }.items():
        found.records[kind] = []
        for record in file.sections[kind]:
            with remarks.collecting():
                _check(record, kind, file)
                if kind == "BRANCH" and not record.given("X"):
                    raise record.fault("this branch has no reactance")
                if _has_a_place(record, ends, found, file):
                    found.records[kind].append(record)
    with remarks.collecting():  # after a fault here, it is unknown where the next one starts
        for transformer in _transformers(file):
            with remarks.collecting():
                if _has_a_place(transformer.head, "IJK"[: len(transformer.windings)], found, file):
                    found.transformers.append(transformer)
    for kind, longest in _UNREAD.items():
        for record in (each for each in file.sections[kind] if any(each.fields[longest:])):
            what = (
                f"a record is too long for {kind.lower()} data, and unread: is a closing 0 amiss?"
            )
            remarks.doubt(what, record.line)
    remarks.raise_faults()
    return found


def bus_at(record: Record, end: str) -> int:
    return abs(record.whole(end, None))  # a sign only marks the metered end


def status(record: Record) -> int:
    return record.whole("STATUS" if "STATUS" in record.columns else "STAT", 1)


def _check(record: Record, kind: str, file: RawFile) -> Record:
    laid_out(record, kind, file.revision)
    for name, at in record.columns.items():
        if at < len(record.fields) and name not in _UNCHECKED:
            record.number(name)
            if at > 2 and _AFTER_A_DECIMAL_COMMA.fullmatch(record.fields[at]):
                what = "a number starts with 0, as if a decimal comma had parted it from the last"
                file.remarks.doubt(what, record.line)
    if kind in _LONGEST and any(record.fields[_LONGEST[kind] :]):
        file.remarks.doubt(
            "a record has more fields than its kind, and may be misread", record.line
        )
    if kind != "TRANSFORMER" and status(record) not in (0, 1, 2)[: 2 + kind.endswith("DEVICE")]:
        file.remarks.doubt("a status that is neither 0 nor 1 is taken as in service", record.line)
    return record


def _has_a_place(record: Record, ends: str, found: RawEquipment, file: RawFile) -> bool:
    missing = [bus for end in ends if (bus := bus_at(record, end)) not in found.buses]
    if missing and status(record):
        raise record.fault(f"bus {missing[0]} is not in the bus data")
    if missing:
        what = "equipment out of service is left out, for its bus is not in the bus data"
        file.remarks.doubt(what, record.line)
    return not missing


def _transformers(file: RawFile) -> Iterator[Transformer]:
    records = iter(file.sections["TRANSFORMER"])
    for head in records:
        _check(head, "TRANSFORMER", file)
        for code, count in {"CW": 3, "CZ": 3, "CM": 2}.items():
            head.whole(code, 1, range(1, count + 1))
        head.whole("STAT", 1, range(5))
        count = 3 if head.whole("K") else 2
        rest = [record for _, record in zip(range(count + 1), records, strict=False)]
        if len(rest) <= count:
            raise head.fault(f"this transformer has {len(rest) + 1} of its {count + 2} lines")
        impedances = _check(rest[0], "IMPEDANCES", file)
        for pair in ("1-2", "2-3", "3-1")[: 3 if count == 3 else 1]:
            impedances.number(f"X{pair}", None)
        windings = [_check(record, "WINDING", file) for record in rest[1:]]
        for winding in windings:
            if winding.number("WINDV", 1) < 0:
                raise winding.fault(f"WINDV is {winding.text('WINDV')}, and must be positive")
            if not winding.number("WINDV", 1):
                file.remarks.doubt("a WINDV of 0 is taken for a ratio of 1", winding.line)
                winding.fields[0] = ""
        yield Transformer(head, impedances, windings)
