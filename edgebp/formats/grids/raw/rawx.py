"""RAWX, which is revision 35 as tables in JSON, laid out as the records of a RAW file."""

from __future__ import annotations

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from edgebp.errors import InputError
from edgebp.formats.grids.native import parse_json
from edgebp.formats.grids.raw.records import BadRecord, Record, Remarks
from edgebp.formats.grids.raw.sections import HEADER, RawFile, check_whole_case

REVISION = 35


def _numbered(names: str, count: int) -> str:
    return " ".join(names.replace("#", str(number)) for number in range(1, count + 1))


_RATES, _OWNERS = _numbered("rate#", 12), _numbered("o# f#", 4)
_WINDING = (
    f"windv# nomv# ang# {_RATES.replace('rate', 'wdg#rate')} "
    "cod# cont# node# rma# rmi# vma# vmi# ntp# tab# cr# cx# cnxa#"
)

# Each table's fields in RAW's order, with a string for each line that a row takes there.
_EQUIPMENT = {
    "caseid": ["ic sbase rev xfrrat nxfrat basfrq title1 title2"],
    "bus": ["ibus name baskv ide area zone owner vm va nvhi nvlo evhi evlo"],
    "load": [
        "ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt dgenp dgenq dgenm loadtype"
    ],
    "fixshunt": ["ibus shntid stat gl bl"],
    "generator": [
        "ibus machid pg qg qt qb vs ireg nreg mbase zr zx rt xt gtap stat rmpct pt pb baslod "
        f"{_OWNERS} wmod wpf"
    ],
    "acline": [f"ibus jbus ckt rpu xpu bpu name {_RATES} gi bi gj bj stat met len {_OWNERS}"],
    "sysswd": [f"ibus jbus ckt xpu {_RATES} stat nstat met stype name"],
    "transformer": [
        f"ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat {_OWNERS} vecgrp zcod",
        "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar",
        *(_WINDING.replace("#", number) for number in "123"),
    ],
    "impcor": ["itable", "tap refact imfact"],
    "swshunt": [
        "ibus shntid modsw adjm stat vswhi vswlo swreg nreg rmpct rmidnt binit "
        + _numbered("s# n# b#", 8)
    ],
    "sub": ["isub name lati long srg"],
    "subnode": ["inode name ibus stat vm va"],
    "subswd": ["inode jnode swdid name type stat nstat xpu rate1 rate2 rate3"],
    "subterm": ["ibus inode type jbus kbus eqid"],
}
# Of the devices that the model leaves out, only the names and the buses are needed.
_LEFT_OUT = {
    "twotermdc": ["name", "ipr", "ipi"],
    "vscdc": ["name", "ibus1", "ibus2"],
    "ntermdcconv": ["name", "ib"],
    "facts": ["name ibus jbus"],
    "gne": ["name model nterm bus1 bus2"],
    "indmach": ["ibus imid"],
}
_LAYOUTS = _EQUIPMENT | _LEFT_OUT
# These hold the solver's settings, groupings, and the DC side of what is left out.
_WITHOUT_EFFECT = {
    *("general", "gauss", "newton", "adjust", "tysl", "solver", "rating", "area", "zone", "owner"),
    *("msline", "iatrans", "iatransfer", "ntermdc", "ntermdcbus", "ntermdclink"),
}
# The tables whose rows become RAW's records with nothing added or left out.
_SECTIONS = {
    "bus": "BUS",
    "load": "LOAD",
    "fixshunt": "FIXED SHUNT",
    "generator": "GENERATOR",
    "acline": "BRANCH",
    "sysswd": "SYSTEM SWITCHING DEVICE",
    "swshunt": "SWITCHED SHUNT",
    "twotermdc": "TWO-TERMINAL DC",
    "vscdc": "VSC DC LINE",
    "facts": "FACTS DEVICE",
    "gne": "GNE",
    "indmach": "INDUCTION MACHINE",
}
_SYNONYMS = {"dgenf": "dgenm"}
_TEXT_OR_BRACKET = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|(\[)')


class _TableRow(NamedTuple):
    table: str
    number: int
    line: int
    values: dict[str, Any]

    def records(self) -> list[Record]:
        return [self.record(names) for names in _LAYOUTS[self.table]]

    def record(self, names: str, *more: str) -> Record:
        """Return a record of the fields with those names, followed by `more`."""
        fields = [_as_field(self.values.get(name)) for name in names.split()]
        return Record(self.line, [*fields, *more], f"{self.table} row {self.number}: ")


def read_tables(text: str, source: str) -> RawFile:
    """Return the sections that the same case has in RAW, or raise InputError."""
    document, remarks = parse_json(text, source), Remarks(source)
    if not (isinstance(document, dict) and isinstance(document.get("network"), dict)):
        raise InputError(f'{source}: not a PSS/E RAWX file, which has its tables under "network"')
    tables = _tables(document["network"], _lines_of_lists(document, text), remarks)
    for name in ("caseid", "bus"):
        if not tables[name]:
            raise InputError(f'{source}: this RAWX file has no "{name}" data')
    header = tables["caseid"][0].records()[0].under(HEADER)
    check_whole_case(header, source)
    if (revision := header.text("REV", str(REVISION))) != str(REVISION):
        cause = f"this RAWX file is of revision {revision:.20}, and only {REVISION} is read"
        raise InputError(f"{source}:{header.line}: {cause}")
    sections: dict[str, list[Record]] = defaultdict(list)
    for name, section in _SECTIONS.items():
        sections[section] = [record for row in tables[name] for record in row.records()]
    for section, records in {
        "TRANSFORMER": _transformers(tables["transformer"]),
        "IMPEDANCE CORRECTION": _corrections(tables["impcor"]),
        "MULTI-TERMINAL DC": _multi_terminal_lines(tables["ntermdcconv"]),
        "SUBSTATION": _substations(tables),
    }.items():
        with remarks.collecting():
            sections[section] = list(records)
    remarks.raise_faults()
    return RawFile(header, REVISION, sections, remarks)


def _lines_of_lists(document: Any, text: str) -> dict[int, int]:
    """Return the line on which each list of the document opens, by the list's `id`."""
    brackets = (match.start() for match in _TEXT_OR_BRACKET.finditer(text) if match[1])
    lines, line, before, waiting = {}, 1, 0, [document]
    while waiting:
        if isinstance(value := waiting.pop(), list):
            at = next(brackets)
            line, before = line + text.count("\n", before, at), at
            lines[id(value)] = line
        within = value.values() if isinstance(value, dict) else value
        waiting += (each for each in reversed(within) if isinstance(each, list | dict))
    return lines


def _tables(
    network: dict[str, Any], lines: dict[int, int], remarks: Remarks
) -> dict[str, list[_TableRow]]:
    tables: dict[str, list[_TableRow]] = defaultdict(list)
    for given, table in network.items():
        if not table or (isinstance(table, dict) and table.get("data") == []):
            continue
        if (name := given.lower()) in _LAYOUTS:
            with remarks.collecting():
                tables[name] += _rows(name, table, lines, remarks)
        elif name not in _WITHOUT_EFFECT:
            remarks.doubts["a table of an unknown kind is not read"].append(f"{given!r:.40}")
    remarks.raise_faults()
    return tables


def _rows(name: str, table: Any, lines: dict[int, int], remarks: Remarks) -> Iterator[_TableRow]:
    titles, data = map(table.get, ("fields", "data")) if isinstance(table, dict) else (None, None)
    if not (isinstance(titles, list) and isinstance(data, list)):
        raise InputError(f'{remarks.source}: "{name}" needs a list of "fields" and one of "data"')
    fields = [_SYNONYMS.get(title, title) for title in (str(t).strip().lower() for t in titles)]
    if twice := next((field for at, field in enumerate(fields) if field in fields[:at]), None):
        raise BadRecord(lines[id(titles)], f"{name} has the field {twice!r:.40} twice")
    known = {"name", "isub", *" ".join(_EQUIPMENT.get(name, fields)).split()}
    unknown = [field for field in fields if field not in known]
    # A table of one row, such as caseid, may do without the inner brackets.
    for number, row in enumerate(data if isinstance(data[0], list) else [data], 1):
        if not isinstance(row, list):
            raise BadRecord(lines[id(data)], f"{name} row {number} is not a list of values")
        line, values = lines[id(row)], dict(zip(fields, row, strict=False))
        if any(row[len(fields) :]):
            remarks.doubt("a row has more values than its table has fields", line)
        for field in unknown:
            if (value := values.get(field)) and str(value).strip():
                remarks.doubt(f"the unknown field {field!r:.40} of {name} is not read", line)
        yield _TableRow(name, number, line, values)


def _as_field(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        return "'{}'".format(value.replace("'", "''"))
    return repr(value).removesuffix(".0") if type(value) in (int, float) else json.dumps(value)


def _grouped(rows: list[_TableRow], field: str) -> dict[str, list[_TableRow]]:
    groups = defaultdict(list)
    for row in rows:
        groups[row.record(field).text(0)].append(row)
    return groups


def _transformers(rows: list[_TableRow]) -> Iterator[Record]:
    for row in rows:
        records = row.records()
        yield from records if records[0].whole(2) else records[:-1]


def _corrections(rows: list[_TableRow]) -> Iterator[Record]:
    """Yield a record for each correction table, of which RAWX has a row for each point."""
    for points in _grouped(rows, "itable").values():
        figures = (field or "0" for row in points for field in row.records()[1].fields)
        yield points[0].record("itable", *figures, "0", "0", "0")


def _multi_terminal_lines(rows: list[_TableRow]) -> Iterator[Record]:
    for converters in _grouped(rows, "name").values():
        yield converters[0].record("name", str(len(converters)), "0", "0")
        yield from (row.record("ib") for row in converters)


def _substations(tables: dict[str, list[_TableRow]]) -> Iterator[Record]:
    """Yield each substation with its nodes, switches and terminals, each closed by a 0."""
    blocks = [_grouped(tables[name], "isub") for name in ("subnode", "subswd", "subterm")]
    for substation in tables["sub"]:
        (head,) = substation.records()
        yield head
        for block in blocks:
            for row in block.pop(head.text(0), []):
                yield _terminal(row) if row.table == "subterm" else row.records()[0]
            yield Record(head.line, ["0"])
    for block in blocks:
        for number, (row, *_) in block.items():
            raise row.record("isub").fault(f"substation {number!r:.20} is not in the sub data")


def _terminal(row: _TableRow) -> Record:
    """Return a terminal's record, which in RAW names only the other buses that its type has."""
    others = {"B": "jbus", "2": "jbus", "3": "jbus kbus"}.get(row.record("type").text(0).upper())
    return row.record(f"ibus inode type {others or ''} eqid")
