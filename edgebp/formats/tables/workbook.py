"""An .xlsx workbook's sheets as CSV text, with a line for each of their rows."""

from __future__ import annotations

import contextlib
import io
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, time
from pathlib import Path
from typing import Any

from edgebp.errors import EdgebpError, InputError

XML_PER_TEXT = 8  # how much longer a sheet may be, unpacked, than a text file


def sheets(path: Path, data: bytes, limit_bytes: int) -> Iterator[tuple[str, Iterator[str]]]:
    with _blaming(path), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError(f"{path}: this is a zip archive, but no .xlsx workbook: unpack it")
        if sum(member.file_size for member in archive.infolist()) > XML_PER_TEXT * limit_bytes:
            most_mb = XML_PER_TEXT * limit_bytes >> 20
            raise InputError(f"{path}: too large: the limit is {most_mb} MB, unpacked")
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f'{path}: an .xlsx workbook needs openpyxl: pip install ".[xlsx]" in a clone, '
            "or save it as CSV"
        ) from None
    with _blaming(path), warnings.catch_warnings(action="ignore"):  # of styles, and the like
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        yield sheet.title, _lines(path, sheet)


def _lines(path: Path, sheet: Any) -> Iterator[str]:
    sheet.reset_dimensions()  # some programs state too small a size
    empty = 0
    with _blaming(path), warnings.catch_warnings(action="ignore"):
        for row in sheet.iter_rows():
            if line := ",".join(map(_text, row)).rstrip(","):
                yield "\n" * empty + line + "\n"
            empty = 0 if line else empty + 1


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, date | time):
        return value.isoformat()
    if type(value) not in (int, float):
        return '"{}"'.format(" ".join(str(value).split()).replace('"', '""'))
    if cell.number_format.endswith("%"):
        return f"{100 * value:.14e}%"
    # Text such as 1.234 could be a thousand.
    return f"{value!r}0" if repr(value)[-4:-3] == "." else repr(value)


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (EdgebpError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets every kind through
        raise InputError(f"{path}: a damaged .xlsx workbook ({error!s:.80})") from None
