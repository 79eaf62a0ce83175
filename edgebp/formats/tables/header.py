"""Finds a table's header, its delimiter, and where each wanted column stands."""

from __future__ import annotations

import csv
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from edgebp.errors import InputError

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 100
_MAX_HEADER_LENGTH = 100_000

# These tell `value_kw`, which is the value in some unit, from `value_raw`, which is another column.
UNITS = re.compile(
    r"[kmg]?(w|wh|va|var|v)|(kilo|mega|giga)?watts?|pu|%|pct|percent|deg|degrees?|°|m?rad|radians?"
    r"|[mμun]?s|(milli|micro|nano)?sec(ond)?s?|min(ute)?s?|h|hours?|days?|utc|gmt|local|ces?t"
)
_FILLERS = {"in", "or", "and"}


@dataclass(frozen=True)
class Columns:
    """The columns that a table is read for. Names are in lower case, as in `to_bus`."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)
    units: Mapping[str, Sequence[str]] = field(default_factory=dict)  # all that a title may name
    labels: Collection[str] = ()  # the columns of free text, which says nothing about notation

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.required, *self.optional)


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    titles: list[str]
    positions: dict[str, int]  # of the wanted columns that the file has


def find_header(path: Path, lines: Sequence[str], columns: Columns) -> Header:
    """The first line that names every required column, whichever delimiter that takes."""
    best: tuple[int, list[str], list[str]] | None = None
    for line, text in _candidates(lines):
        for delimiter in _delimiters(lines[0]):
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
            titles = [cell.strip() for cell in cells]
            claims = {name: _claims(name, titles, columns) for name in columns.names}
            missing = [name for name in columns.required if not claims[name]]
            if not missing:
                return Header(line, delimiter, titles, _settle(f"{path}:{line}", titles, claims))
            if len(missing) < len(best[2] if best else columns.required):
                best = line, titles, missing
    wanted = ", ".join(columns.required)
    if best:
        line, titles, missing = best
        raise InputError(
            f"{path}:{line}: the header lacks {', '.join(missing)} "
            f"(it needs {wanted}, and has {', '.join(filter(None, titles))!r:.200})"
        )
    if not any(map(str.strip, lines)):
        raise InputError(f"{path}: the file is empty: it needs a header with {wanted}")
    raise InputError(
        f"{path}: no header: the first row must name the columns {wanted}, "
        "separated by commas, semicolons or tabs"
    )


def words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+|[%°]", text.casefold().replace("p.u", "pu"))


def _candidates(lines: Sequence[str]) -> Iterator[tuple[int, str]]:
    """Lines that may be the header. Comments come last: numpy writes its header as one."""
    for commented in (False, True):
        numbered = (
            (line, text)
            for line, text in enumerate(lines, 1)
            if text.strip() and text.lstrip().startswith("#") == commented
        )
        for line, text in islice(numbered, MAX_TITLE_LINES + 1):
            yield line, text[:_MAX_HEADER_LENGTH]


def _delimiters(first_line: str) -> str:
    declared = re.match(r'"?sep ?=([^\w"])', first_line, re.IGNORECASE)
    return declared[1] + DELIMITERS if declared else DELIMITERS


@dataclass(frozen=True, order=True)
class _Claim:
    """A title's claim to be a wanted column. The least is the strongest."""

    rank: tuple[bool, bool, bool]
    position: int
    wrong_unit: str


def _claims(name: str, titles: list[str], columns: Columns) -> list[_Claim]:
    spellings = ["".join(words(text)) for text in (name, *columns.aliases.get(name, ()))]
    units = columns.units.get(name, ())
    allowed = _FILLERS.union(*map(words, units))
    claims = []
    for position, title in enumerate(titles):
        outside, *bracketed = re.split(r"[(\[]", title, maxsplit=1)
        stem, note = words(outside), words("".join(bracketed))
        while units and stem and (stem[-1] in allowed or UNITS.fullmatch(stem[-1])):
            note.append(stem.pop())
        if (spelling := "".join(stem)) in spellings:
            wrong = bool(units) and not allowed.issuperset(note)
            rank = wrong, spelling != spellings[0], bool(note)
            advice = f"give {name} in {' or '.join(units[:2])}" if wrong else ""
            claims.append(_Claim(rank, position, advice))
    return sorted(claims)


def _settle(place: str, titles: list[str], claims: dict[str, list[_Claim]]) -> dict[str, int]:
    positions, faults = {}, []
    for name, rivals in claims.items():
        if not rivals:
            continue
        first = rivals[0]
        positions[name] = first.position
        title = titles[first.position]
        if first.wrong_unit:
            faults.append(f"column {title!r:.60} names another unit: {first.wrong_unit}")
        elif len(rivals) > 1 and rivals[1].rank == first.rank:
            other = titles[rivals[1].position]
            faults.append(f"columns {title!r:.60} and {other!r:.60} both give {name}: keep one")
    if faults:
        raise InputError("\n".join(f"{place}: {fault}" for fault in faults))
    return positions
