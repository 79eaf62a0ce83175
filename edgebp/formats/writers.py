"""Rows of results as CSV, TSV, a workbook or JSON, whichever the file's name says."""

from __future__ import annotations

import contextlib
import csv
import importlib.util
import io
import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO

from edgebp.errors import InputError
from edgebp.formats.outputs import blaming, check_name, check_writable, replacing

log = logging.getLogger("edgebp")

JSON_LINES = (".jsonl", ".ndjson")
SUFFIXES = (".csv", ".tsv", ".xlsx", ".json", *JSON_LINES)
SHEET_ROWS = 1_048_576  # Excel opens no more

Rows = Iterable[Sequence[Any]]


class Writer:
    """A file that takes a table, a batch of rows at a time."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path, self._file, self._started = path, file, False

    def write_rows(self, heading: Sequence[str], rows: Rows) -> None:
        """Add rows, in which None is an empty cell. Each batch must have the same heading."""
        raise NotImplementedError

    def text(self, name: str) -> str:
        """Return the cell for a user's text, which no spreadsheet may take for a formula."""
        return name

    def time(self, label: str) -> Any:
        """Return the cell for a time, whose label is a number of seconds or an ISO date."""
        return label

    def finish(self) -> None:
        """Write whatever ends the file, such as a closing bracket."""

    def _send(self, data: bytes) -> None:
        with blaming(self._path):
            self._file.write(data)
            self._file.flush()  # an endless run may end by a kill
        self._started = True


class CsvWriter(Writer):
    def write_rows(self, heading: Sequence[str], rows: Rows) -> None:
        dialect = "excel-tab" if self._path.suffix.lower() == ".tsv" else "excel"
        writer = csv.writer(lines := io.StringIO(), dialect)
        if not self._started:
            writer.writerow(heading)
        writer.writerows(rows)
        self._send(lines.getvalue().encode())

    def text(self, name: str) -> str:
        return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


class JsonWriter(Writer):
    """A writer of one JSON object a line. With `several`, a .json file has them in a list."""

    def __init__(self, path: Path, file: BinaryIO, *, several: bool) -> None:
        super().__init__(path, file)
        self._listed = several and path.suffix.lower() not in JSON_LINES

    def write_rows(self, heading: Sequence[str], rows: Rows) -> None:
        self.write_objects(json.dumps(dict(zip(heading, row, strict=True))) for row in rows)

    def write_objects(self, encoded: Iterable[str]) -> None:
        if not self._listed:
            self._send("".join(f"{each}\n" for each in encoded).encode())
        elif lines := ",\n".join(encoded):
            self._send(f"{',' if self._started else '['}\n{lines}".encode())

    def finish(self) -> None:
        if self._listed and self._started:
            self._send(b"\n]\n")


class WorkbookWriter(Writer):
    """A writer of .xlsx, which adds a sheet when one is full. No batch is split that fits one."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        from openpyxl import Workbook
        from openpyxl.cell import WriteOnlyCell

        super().__init__(path, file)
        self._book, self._new_cell = Workbook(write_only=True), WriteOnlyCell
        self._sheet: Any = None
        self._room = 0

    def write_rows(self, heading: Sequence[str], rows: Rows) -> None:
        if self._room < len(batch := list(rows)) < SHEET_ROWS:
            self._room = 0
        with blaming(self._path):
            for row in batch:
                if not self._room:
                    self._add_sheet(heading)
                self._sheet.append([self._cell(value) for value in row])
                self._room -= 1

    def time(self, label: str) -> Any:
        if ":" not in label:
            return float(label)
        moment = datetime.fromisoformat(label)
        return label if moment.tzinfo else moment  # Excel's dates have no zone

    def finish(self) -> None:
        if self._sheet:
            with blaming(self._path):
                self._book.save(packed := io.BytesIO())
            self._send(packed.getvalue())

    def _add_sheet(self, heading: Sequence[str]) -> None:
        number = len(self._book.worksheets) + 1
        if number == 2:
            what = "%s: a sheet holds %s rows, so the rest go on further sheets. CSV has no limit"
            log.warning(what, self._path, f"{SHEET_ROWS:,}")
        self._sheet = self._book.create_sheet(f"results {number}" if number > 1 else "results")
        self._sheet.freeze_panes = "A2"
        if heading[0] == "time":
            self._sheet.column_dimensions["A"].width = 20  # a date in less shows as ####
        self._sheet.append(heading)
        self._room = SHEET_ROWS - 1

    def _cell(self, value: Any) -> Any:
        if not (isinstance(value, str) and value.startswith(("=", "#"))):
            return None if value == "" else value
        cell = self._new_cell(self._sheet, value)
        cell.data_type = "s"  # openpyxl would make it a formula, or an error such as #N/A
        return cell


def check_output(path: Path) -> None:
    """Raise InputError if results could not be written to that path. Call it before the work."""
    check_name(path, SUFFIXES)
    if path.suffix.lower() == ".xlsx" and not importlib.util.find_spec("openpyxl"):
        raise InputError(
            f'{path}: an .xlsx workbook needs openpyxl: pip install ".[xlsx]" in a clone, '
            "or end the name in .csv"
        )
    check_writable(path)


@contextlib.contextmanager
def writing(path: Path, *, several: bool = True) -> Iterator[Writer]:
    """Yield the writer that the name asks for, or CSV's if it asks for none.

    Without `several`, a .json file holds one object instead of a list.
    """
    check_output(path)
    with replacing(path) as target, contextlib.ExitStack() as stack:
        with blaming(path):
            file = target.open("wb")
        stack.callback(blaming(path)(file.close))  # The block's own failures are not the file's.
        writer: Writer
        if (suffix := path.suffix.lower()) == ".xlsx":
            writer = WorkbookWriter(path, file)
        elif suffix in (".json", *JSON_LINES):
            writer = JsonWriter(path, file, several=several)
        else:
            writer = CsvWriter(path, file)
        try:
            yield writer
        except BaseException:
            with contextlib.suppress(Exception):  # the first fault is the one to tell
                writer.finish()
            raise
        writer.finish()
