"""Splits a RAW file into its sections.

A section is known by its position. The comments after each closing 0 are optional, but some
exporters skip sections, and then only the comments tell.
"""

from __future__ import annotations

import re
from collections import defaultdict
from typing import NamedTuple

from edgebp.errors import InputError
from edgebp.formats.grids.raw.records import Record, Remarks, headings, split

REVISIONS = range(30, 36)

# In file order, each with a pattern for the names that exporters give it.
_SECTIONS = {
    "BUS": "BUS",
    "LOAD": "LOAD",
    "FIXED SHUNT": "FIXED",  # from revision 31
    "GENERATOR": "GENERATOR",
    "BRANCH": "BRANCH|NON-TRANSFORMER",
    "SYSTEM SWITCHING DEVICE": "SYSTEM SWITCH",  # from revision 34
    "TRANSFORMER": "TRANSFORMER(?! IMP)",
    "AREA": "AREA",
    "TWO-TERMINAL DC": "TWO.TERMINAL",
    "VSC DC LINE": "VSC|VOLTAGE SOURCE",
    "IMPEDANCE CORRECTION": "(TRANS[A-Z.]* )?IMP",
    "MULTI-TERMINAL DC": "MULTI.TERMINAL",
    "MULTI-SECTION LINE": "MULTI.SECTION",
    "ZONE": "ZONE",
    "INTER-AREA TRANSFER": "INTER.?AREA",
    "OWNER": "OWNER",
    "FACTS DEVICE": "FACTS",
    "SWITCHED SHUNT": "SWITCHED",  # after the VSC lines in revision 30
    "GNE": "GNE",
    "INDUCTION MACHINE": "INDUCTION",
    "SUBSTATION": "SUBSTATION",
}
_SYSTEM_WIDE = re.compile(r"\s*(GENERAL|GAUSS|NEWTON|ADJUST|TYSL|SOLVER|RATING)\b", re.IGNORECASE)
HEADER = headings("IC SBASE REV XFRRAT NXFRAT")


class RawFile(NamedTuple):
    header: Record
    revision: int  # that it is laid out as
    sections: dict[str, list[Record]]
    remarks: Remarks


def read_sections(text: str, source: str) -> RawFile:
    """Split RAW text into sections. Raise InputError unless it is a whole, readable case."""
    remarks = Remarks(source)
    first = 1 + text.count("\n", 0, len(text) - len(text.lstrip()))
    lines = [
        (number, line)
        for number, line in enumerate(text.lstrip().split("\n"), first)
        if not line.lstrip().startswith("@!")
    ] or [(1, "")]
    header = split(*lines[0], remarks).under(HEADER)
    revision = _revision(header, lines[0][1], source)
    if revision == 30 and re.search(r"^\s*0\s*/.*FIXED.*SHUNT", text, re.I | re.M):
        remarks.doubt("revision 30 has no fixed shunt data, so this is read as 31", header.line)
        revision = 31
    sections = _split(lines[3:], _order(revision), remarks)  # two lines of title follow the header
    return RawFile(header, revision, sections, remarks)


def check_whole_case(header: Record, source: str) -> None:
    if header.text("IC") == "1":
        raise InputError(f"{source}: this holds changes to another case (IC is 1), not a whole one")


def _revision(header: Record, line: str, source: str) -> int:
    if len(header.fields) < 2 or header.text("IC") not in ("0", "1", ""):
        raise InputError(f"{source}: not a PSS/E RAW file, which starts as `0, 100.0, 33`")
    check_whole_case(header, source)
    # Before revision 31, only PSS/E's own comment tells.
    comment = re.search(r"/.*?(?:PSS\S{0,4}?E\W?|RAW|REV\w*\W*)(\d\d)\b", line, re.IGNORECASE)
    revision = header.text("REV").removesuffix(".0") or (comment[1] if comment else "")
    if revision not in map(str, REVISIONS):
        found = f"is of revision {revision:.20}" if revision else "states no revision"
        raise InputError(
            f"{source}:{header.line}: this RAW file {found}: revisions {REVISIONS[0]} to "
            f"{REVISIONS[-1]} are read, and the third field of this line tells which it is"
        )
    return int(revision)


def _order(revision: int) -> list[str]:
    names = list(_SECTIONS)
    if revision < 34:
        names.remove("SYSTEM SWITCHING DEVICE")
    if revision < 31:
        names.remove("FIXED SHUNT")
        names.remove("SWITCHED SHUNT")
        names.insert(names.index("IMPEDANCE CORRECTION"), "SWITCHED SHUNT")
    return names


def _split(
    lines: list[tuple[int, str]], names: list[str], remarks: Remarks
) -> dict[str, list[Record]]:
    sections: dict[str, list[Record]] = defaultdict(list)
    at, closing = 0, ""
    for index, (number, line) in enumerate(lines):
        name = names[at]
        if name == "BUS" and _SYSTEM_WIDE.match(line):
            continue
        record = split(number, line, remarks)
        if not any(record.fields):
            continue
        if record.fields in (["Q"], ["q"]):
            if after := next((n for n, rest in lines[index + 1 :] if _has_data(rest)), None):
                remarks.doubt("what follows the closing Q is not read", after)
            return sections
        if name == "SUBSTATION" or not closes(record):
            sections[name].append(record)
        elif sections["BUS"]:  # before them, a 0 closes the system-wide data
            if sections[name] or line != closing or not _begins(line, name):  # or it is a repeat
                at = _next_section(line, names, at)
            closing = line
    # Many exporters write no Q, and stop after the last section that they know.
    if at <= names.index("TRANSFORMER"):
        raise InputError(
            f"{remarks.source}: the file is cut short: it ends in its {names[at].lower()} data"
        )
    to_come = "SUBSTATION" if "SYSTEM SWITCHING DEVICE" in names else "SWITCHED SHUNT"
    if at <= names.index(to_come) or sections[names[at]]:
        what = f"the file may be cut short, for it ends in its {names[at].lower()} data with no Q"
        remarks.doubt(what, next(n for n, line in reversed(lines) if line.strip()))
    return sections


def closes(record: Record) -> bool:
    """Whether a record is the 0 that ends a section."""
    first, *rest = record.fields
    return first == "0" and (not any(rest) or rest[0].upper() == "END")


def _has_data(line: str) -> bool:
    return bool(re.match(r"\s*[1-9]", line))


def _next_section(closing: str, names: list[str], at: int) -> int:
    """Return the index of the next section, or of a later one that the closing comment names."""
    for index in range(at + 1, len(names)):
        if _begins(closing, names[index]):
            return index
    return at + 1


def _begins(closing: str, name: str) -> bool:
    return bool(re.search(rf"BEGIN\s+({_SECTIONS[name]})", closing, re.IGNORECASE))
