"""The lines of a RAW file as records, whose fields go by the names in PSS/E's manual."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from edgebp.errors import raise_by_line

_FIELD = re.compile(r"""\s*('[^']*'|"[^"]*"|[^\s,/]*)\s*(,|/.*|)""")
# A quote that no comma follows is then an apostrophe.
_LOOSE_FIELD = re.compile(r"""\s*('.*?'(?=\s*(?:[,/]|$))|"[^"]*"|[^\s,/]*)\s*(,|/.*|)""")
_SPACED_FIELD = re.compile(r"""\s*('.*?'(?=\s|/|$)|"[^"]*"|[^\s,/]*)\s*(,|/.*|)""")
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,30}(\.[0-9]*)?")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eEdD][+-]?[0-9]+)?")


class BadRecord(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line, self.cause = line, cause


class Remarks:
    """The faults found in a file, which refuse it, and the doubts, which are only warned of."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.doubts: dict[str, list[str]] = defaultdict(list)
        self._faults: list[BadRecord] = []

    def doubt(self, what: str, line: int) -> None:
        if f"line {line}" not in self.doubts[what][-1:]:
            self.doubts[what].append(f"line {line}")

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note a faulty record that ends the block, so that reading goes on after the block."""
        try:
            yield
        except BadRecord as fault:
            self._faults.append(fault)

    def raise_faults(self) -> None:
        raise_by_line(self.source, [(fault.line, fault.cause) for fault in self._faults])


class Record:
    __slots__ = ("columns", "fields", "line", "place")

    def __init__(self, line: int, fields: list[str], place: str = "") -> None:
        self.line, self.fields = line, fields
        self.place = place  # what a fault starts with, where the line alone may not tell
        self.columns: dict[str, int] = {}

    def under(self, columns: dict[str, int]) -> Record:
        self.columns = columns
        return self

    def given(self, field: str | int) -> str:
        """Return a field as written, or "" if it is omitted or this revision lacks it."""
        at = self.columns.get(field, len(self.fields)) if isinstance(field, str) else field
        return self.fields[at] if at < len(self.fields) else ""

    def text(self, field: str | int, default: str = "") -> str:
        text = self.given(field)
        if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
            text = text[1:-1].replace("''", "'")
        return text.strip() or default

    def number(self, field: str | int, default: float | None = 0.0) -> float:
        """Return a field's number. If `default` is None, an empty field is a fault."""
        if _PLAIN_NUMBER.fullmatch(text := self.given(field)):
            return float(text)
        if not (text := self.text(field)):
            if default is None:
                raise self.fault(f"{_shown(field)} is missing")
            return default
        if _NUMBER.fullmatch(text) and math.isfinite(
            value := float(text.lower().replace("d", "e"))
        ):
            return value
        raise self.fault(f"{_shown(field)} is {text!r:.40}, where a number is needed")

    def whole(self, field: str | int, default: int | None = 0, among: range | None = None) -> int:
        value = self.number(field, default)
        if value != int(value) or abs(value) >= 2**53 or (among and int(value) not in among):
            needed = f" from {among[0]} to {among[-1]}" if among else ""
            cause = f"is {self.text(field):.40}, where a whole number{needed} is needed"
            raise self.fault(f"{_shown(field)} {cause}")
        return int(value)

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real), self.number(imaginary))

    def fault(self, cause: str) -> BadRecord:
        return BadRecord(self.line, self.place + cause)


def _shown(field: str | int) -> str:
    return field if isinstance(field, str) else f"field {field + 1}"


def headings(names: str) -> dict[str, int]:
    return {name: at for at, name in enumerate(names.split())}


def split(number: int, line: str, remarks: Remarks) -> Record:
    """Split a line into fields at commas or spaces. A slash outside quotes starts a comment."""
    fields, regular = _fields(line, _FIELD)
    if not regular:
        fields, _ = _fields(line, _LOOSE_FIELD if re.search(r"'\s*,", line) else _SPACED_FIELD)
        remarks.doubt("a quote within a name is read as an apostrophe", number)
    return Record(number, fields)


def _fields(line: str, pattern: re.Pattern[str]) -> tuple[list[str], bool]:
    """Return a line's fields, and whether each of its quotes stands where it should."""
    fields, regular = [], True
    for match in pattern.finditer(line):
        value, separator = match.groups()
        if value or separator == ",":
            fields.append(value)
        if "'" in value and not value.startswith('"'):
            runs_on = not separator and match.end(1) == match.end() < len(line)
            regular &= value[0] == value[-1] == "'" and len(value) > 1 and not runs_on
    return fields, regular
