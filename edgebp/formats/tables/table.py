"""Reads a CSV table as people really save it, and reports all of its faulty rows at once.

    table = Table(path, Columns(required=("bus", "value"), optional=("std",)))
    values = table.parse(lambda row: (row.integer("bus"), row.number("value")))
    table.raise_faults()

Whatever can be read only one way is read. Whatever can be read two ways is a fault.
"""

from __future__ import annotations

import csv
import heapq
import math
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TypeVar

from edgebp.errors import InputError
from edgebp.formats.tables.cells import Numbers
from edgebp.formats.tables.header import UNITS, Columns, find_header, words
from edgebp.formats.tables.times import Times
from edgebp.formats.text import read_text

__all__ = ["Columns", "CsvRow", "CsvTable"]

T = TypeVar("T")

MAX_BYTES = 256 << 20
MAX_ROWS = 2_000_000
MAX_FAULTS_SHOWN = 100

_ABSENT = {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "nil", r"\n"}
_ABSENT |= {"-", "--", "\u2013", "\u2014"}
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060]")
_COMMENT = re.compile(r'\s*"?#(?!N/A\b|[A-Z/0]+[!?])')  # #N/A and #REF! are cells


@dataclass(slots=True)
class CsvRow:
    """One data row. A cell that cannot be read raises InputError, which `Table.parse` collects."""

    table: CsvTable
    line: int  # in the file, as an editor counts
    ordinal: int  # among the data rows, from 1
    cells: dict[str, str]

    def text(self, name: str) -> str:
        if cell := self.cells.get(name):
            return cell
        raise InputError(f"{name} is missing")

    def optional_text(self, name: str) -> str:
        """The cell, or "" if the file lacks the column, or the cell is empty or says so, as NA."""
        cell = self.cells.get(name, "")
        return "" if cell.lower() in _ABSENT else cell

    def number(self, name: str) -> float:
        cell = self.text(name)
        try:
            number = self.table.numbers.read(cell)
        except InputError as error:
            raise InputError(f"{name} {error}") from None
        if number is None or not math.isfinite(number):
            raise InputError(f"{name} is {cell!r:.40}: it must be a finite number")
        return number

    def optional_number(self, name: str) -> float | None:
        return self.number(name) if self.optional_text(name) else None

    def integer(self, name: str) -> int:
        cell = self.text(name)
        if cell.isdecimal() and len(cell) < 20:  # exact, where a float may round
            return int(cell)
        number = self.number(name)
        if not number.is_integer() or abs(number) > 2**53:
            raise InputError(f"{name} is {cell!r:.40}: it must be a whole number")
        return int(number)

    def optional_integer(self, name: str) -> int | None:
        return self.integer(name) if self.optional_text(name) else None


class CsvTable:
    """A file's rows, and the faults found in them so far. A faulty header raises at once."""

    def __init__(self, path: str | os.PathLike[str], columns: Columns) -> None:
        self.path = Path(path)
        self.columns = columns
        text = read_text(self.path, limit_bytes=MAX_BYTES)
        if text.count("\n") > 1 + MAX_ROWS:
            raise InputError(f"{self.path}: too long: the limit is {MAX_ROWS:,} rows")
        self._lines = (text if text.isascii() else _INVISIBLE.sub("", text)).split("\n")
        self._faults: dict[int, str] = {}
        self.header = find_header(self.path, self._lines, columns)
        numeric = [name for name in columns.names if name not in columns.labels]
        self.numbers = Numbers(self.header.delimiter, lambda: self._with_marks(numeric))

    def parse(self, convert: Callable[[CsvRow], T]) -> list[T]:
        """Convert every row. One that raises InputError is left out, and noted as a fault."""
        results = []
        for row in self._rows():
            try:
                results.append(convert(row))
            except InputError as error:
                self.fault(row.line, str(error))
        return results

    def filled(self, name: str) -> Iterator[str]:
        """The column's cells that hold something."""
        if name in self.header.positions:
            yield from filter(None, (row.optional_text(name) for row in self._rows()))

    def times(self, name: str) -> Times:
        """A reader for the cells of a column of times."""
        return Times(self.numbers, lambda: self.filled(name))

    def fault(self, line: int, message: str) -> None:
        self._faults.setdefault(line, message)

    def raise_faults(self) -> None:
        """Raise one InputError with a line for each faulty row, if there is any."""
        shown = heapq.nsmallest(MAX_FAULTS_SHOWN, self._faults)
        report = [f"{self.path}:{line}: {self._faults[line]}" for line in shown]
        if more := len(self._faults) - len(shown):
            report.append(f"{self.path}: and {more:,} more faulty row{'s' * (more > 1)}")
        if report:
            raise InputError("\n".join(report))

    def _with_marks(self, names: list[str]) -> Iterator[str]:
        """The cells of these columns that may show how the file marks decimals."""
        for row in self._rows():
            for name, cell in row.cells.items():
                if ("." in cell or "," in cell) and name in names:
                    yield cell

    def _rows(self) -> Iterator[CsvRow]:
        """The data rows, split afresh on each call so that a long file is not held twice."""
        titles, positions = self.header.titles, self.header.positions.items()
        named = max(position for position, title in enumerate(titles, 1) if title)
        unit = next((i for i, t in enumerate(titles) if t.lower() in ("unit", "units")), None)
        ordinal = 0
        for line, cells in self._records():
            if not any(cells) or cells == titles:  # files joined end to end repeat the header
                continue
            ordinal += 1
            cells += [""] * (named - len(cells))
            if len(cells) > named and self._overflows(cells, named):
                self.fault(
                    line,
                    f"{len(cells)} cells under a header of {named}: "
                    f"put quotes around any cell that holds {self.header.delimiter!r}",
                )
            elif unit is not None and self._is_wrong_unit(cells[unit]):
                self.fault(line, f"the unit is {cells[unit]!r:.40}, which is not converted")
            else:
                yield CsvRow(self, line, ordinal, {name: cells[at] for name, at in positions})

    def _overflows(self, cells: list[str], named: int) -> bool:
        """Whether the cells past the last title show a shifted row, not a note in the margin."""
        for position, cell in enumerate(cells[named:], named):
            if cell.startswith("#"):
                break
            if cell and (position >= len(self.header.titles) or cell[0].isdigit()):
                return True
        return False

    def _is_wrong_unit(self, cell: str) -> bool:
        unit, wanted = "".join(words(cell)), self.columns.units.values()
        if not wanted or not UNITS.fullmatch(unit):
            return False
        return all(unit != name.casefold() for names in wanted for name in names)

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """The cells of each record below the header, with the line that it starts on."""
        delimiter = self.header.delimiter
        lines = islice(enumerate(self._lines, 1), self.header.line, None)
        for line, text in lines:
            if "#" in text and _COMMENT.match(text) and not text.startswith(delimiter):
                if self._may_be_data(text):
                    self.fault(line, "a comment or a row? Put a space after '#', or remove it")
                continue
            if '"' not in text:
                yield line, [cell.strip() for cell in text.split(delimiter)]
                continue
            # A quoted cell may run over several lines, which the reader then takes from `lines`.
            source = (f"{part}\n" for _, part in chain([(line, text)], lines))
            reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
            try:
                cells = next(reader)
            except csv.Error:
                cells = None
            if cells is None or (reader.line_num > 1 and any(map(self._holds_rows, cells))):
                self.fault(line, "a quote opens here and is not closed")
            else:
                yield line, [cell.strip() for cell in cells]

    def _holds_rows(self, cell: str) -> bool:
        """Whether a cell's later lines are rows that a stray quote has swallowed."""
        needed = max(1, len(self.columns.required) - 1)
        return any(part.count(self.header.delimiter) >= needed for part in cell.split("\n")[1:])

    def _may_be_data(self, comment: str) -> bool:
        """Whether this could as well be a row whose first cell is a name like #2."""
        header = self.header
        first = next((name for name, at in header.positions.items() if at == 0), None)
        return (
            (first is None or first in self.columns.labels)
            and re.match(r'\s*"?#\d', comment) is not None
            and comment.count(header.delimiter) >= len(header.titles) - 1
        )
