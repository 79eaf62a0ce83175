"""A table's lines, from text or from a workbook. They can be gone through again and again."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from edgebp.errors import InputError
from edgebp.formats import text
from edgebp.formats.spool import Spool

MAX_LINE = 16 << 20
_BLOCK_BYTES = 1 << 16
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060]")


class Limits(NamedTuple):
    size_bytes: int = 256 << 20
    rows: int = 2_000_000


class Lines:
    def __init__(self, path: Path, pieces: Iterable[str], limits: Limits) -> None:
        self._spool, self.count, unfinished = Spool(), 0, 0
        for piece in pieces:
            self.count += piece.count("\n")
            unfinished = len(piece.rpartition("\n")[2]) + unfinished * ("\n" not in piece)
            if self.count > 1 + limits.rows:
                raise InputError(f"{path}: too long: the limit is {limits.rows:,} rows")
            if unfinished > MAX_LINE:
                raise InputError(f"{path}:{self.count + 1}: a line has at most {MAX_LINE >> 20} MB")
            self._spool.write((piece if piece.isascii() else _INVISIBLE.sub("", piece)).encode())

    def __iter__(self) -> Iterator[str]:
        rest = ""
        for piece in codecs.iterdecode(self._spool.blocks(_BLOCK_BYTES), "utf-8"):
            *whole, rest = (rest + piece).split("\n")
            yield from whole
        yield rest


def sheets(path: Path, limits: Limits) -> Iterator[tuple[str, Lines]]:
    """Yield the name and lines of each sheet that is not empty. A text file is one, unnamed."""
    data = text.blocks(path, limits.size_bytes)
    first = next(data, b"")
    data = chain([first], data)
    if not first.startswith(b"PK\x03\x04"):
        yield "", Lines(path, text.decoded(path, data), limits)
        return
    from edgebp.formats.tables import workbook

    for name, pieces in workbook.sheets(path, b"".join(data), limits.size_bytes):
        if (lines := Lines(path, pieces, limits)).count:
            yield name, lines
