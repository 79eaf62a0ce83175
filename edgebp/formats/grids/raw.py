"""The layout of a PSS/E RAW file, checked and put in the one form that powerio reads rightly.

In RAW a section is known by its position. powerio goes by the comments after each closing 0, which
are optional, and without them returns the buses alone. It also takes a file that is cut short, or a
list of changes to another case, for a whole grid.
"""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

from edgebp.errors import InputError

REVISIONS = ("32", "33", "34", "35")

# In file order, each with a pattern for the names that exporters give it.
_SECTIONS = {
    "BUS": "BUS",
    "LOAD": "LOAD",
    "FIXED SHUNT": "FIXED",
    "GENERATOR": "GENERATOR",
    "BRANCH": "BRANCH|NON-TRANSFORMER",
    "SYSTEM SWITCHING DEVICE": "SYSTEM SWITCH",  # from revision 34
    "TRANSFORMER": "TRANSFORMER(?! IMP)",
    "AREA": "AREA",
    "TWO-TERMINAL DC": "TWO.TERMINAL",
    "VSC DC LINE": "VSC|VOLTAGE SOURCE",
    "IMPEDANCE CORRECTION": "(TRANSFORMER )?IMPEDANCE",
    "MULTI-TERMINAL DC": "MULTI.TERMINAL",
    "MULTI-SECTION LINE": "MULTI.SECTION",
    "ZONE": "ZONE",
    "INTER-AREA TRANSFER": "INTER.?AREA",
    "OWNER": "OWNER",
    "FACTS DEVICE": "FACTS",
    "SWITCHED SHUNT": "SWITCHED",
    "GNE": "GNE",
    "INDUCTION MACHINE": "INDUCTION",
    "SUBSTATION": "SUBSTATION",
}
_READ = (*list(_SECTIONS)[:7], "TWO-TERMINAL DC", "SWITCHED SHUNT")
_LEFT_OUT = {
    "VSC DC LINE": "VSC DC lines",
    "IMPEDANCE CORRECTION": "transformer impedance correction",
    "MULTI-TERMINAL DC": "multi-terminal DC lines",
    "FACTS DEVICE": "FACTS devices",
    "GNE": "GNE devices",
    "INDUCTION MACHINE": "induction machines",
}
_SYSTEM_WIDE = re.compile(r"\s*(GENERAL|GAUSS|NEWTON|ADJUST|TYSL|SOLVER|RATING)\b", re.IGNORECASE)
_FIELD = re.compile(r"""\s*('[^']*'|"[^"]*"|[^\s,/]*)\s*(,|/.*|)""")

Record = list[str]


class Raw(NamedTuple):
    text: str
    left_out: list[str]


def tidy_raw(text: str, *, source: str) -> Raw:
    """Raises InputError if the text is not one whole case, in a revision that can be read."""
    lines = [
        (number, line)
        for number, line in enumerate(text.lstrip().split("\n"), 1 + _leading_lines(text))
        if not line.lstrip().startswith("@!")
    ]
    header = _fields(lines[0][1]) if lines else []
    revision = _revision(header, source)
    names = [name for name in _SECTIONS if revision >= 34 or not name.startswith("SYSTEM")]
    sections = _split(lines[3:], names, source)  # two lines of title follow the header

    tidy = [",".join(header), "", ""]
    if revision >= 34:
        tidy.append("0 / END OF SYSTEM-WIDE DATA, BEGIN BUS DATA")
    for name, following in itertools.pairwise(names[: names.index("GNE") + 1]):
        if name in _READ:
            tidy += map(",".join, sections[name])
        tidy.append(f"0 / END OF {name} DATA, BEGIN {following} DATA")
    left_out = [what for name, what in _LEFT_OUT.items() if sections[name]]
    return Raw("\n".join([*tidy, "Q", ""]), left_out)


def _leading_lines(text: str) -> int:
    return text.count("\n", 0, len(text) - len(text.lstrip()))


def _fields(line: str) -> Record:
    """Commas or spaces part the fields, and a slash outside quotes starts a comment."""
    fields = []
    for value, separator in _FIELD.findall(line):
        if value or separator == ",":
            fields.append(value)
    return fields


def _revision(header: Record, source: str) -> int:
    if len(header) < 2 or header[0] not in ("0", "1", ""):
        raise InputError(f"{source}: not a PSS/E RAW file, which starts as `0, 100.0, 33`")
    if header[0] == "1":
        raise InputError(f"{source}: this holds changes to another case (IC is 1), not a whole one")
    revision = header[2].removesuffix(".0") if header[2:] else ""
    if revision not in REVISIONS:
        found = f"is of revision {revision:.20}" if revision else "states no revision"
        raise InputError(f"{source}: this RAW file {found}: save it as revision 32 to 35")
    return int(revision)


def _split(lines: list[tuple[int, str]], names: list[str], source: str) -> dict[str, list[Record]]:
    sections: dict[str, list[Record]] = {name: [] for name in names}
    at = 0
    for number, line in lines:
        record = _fields(line)
        name = names[at]
        if record in (["Q"], ["q"]) or name == "SUBSTATION":
            return sections
        if not record or (name == "BUS" and _SYSTEM_WIDE.match(line)):
            continue
        if record != ["0"]:
            if name == "BRANCH":
                if not any(record[4:5]):
                    raise InputError(f"{source}:{number}: this branch has no reactance")
                record[1] = record[1].removeprefix("-")  # the sign only marks the metered end
            sections[name].append(record)
        elif sections["BUS"]:  # before them, a 0 closes the system-wide data
            at = _next_section(line, names, at)
    # Many exporters write no Q, and stop after the last section that they know.
    if at <= names.index("TRANSFORMER"):
        raise InputError(
            f"{source}: the file is cut short: it ends in its {names[at].lower()} data"
        )
    return sections


def _next_section(closing: str, names: list[str], at: int) -> int:
    """The next in order, unless the comment names a later one: some exporters skip sections."""
    for index in range(at + 1, len(names)):
        if re.search(rf"BEGIN\s+({_SECTIONS[names[index]]})", closing, re.IGNORECASE):
            return index
    return at + 1
