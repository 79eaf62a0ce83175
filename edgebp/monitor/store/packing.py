"""A state as compressed parts. A long table is split, so that a chart can read one row quickly."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from edgebp.protocol.wire.documents import Document

# A part's number is its table's place here, counted from 1, times SPAN, plus its own place in that
# table. Part 0 holds all other fields.
TABLES = "buses", "branches", "readings", "true_buses", "true_branches"
ROWS, SPAN = 64, 2**16
PARTS = 2**20  # more than any part's number

_ROWS = msgspec.msgpack.Decoder(list[msgspec.Raw])


def packed(value: object) -> bytes:
    return zlib.compress(msgspec.msgpack.encode(value), 3)


def unpacked(data: bytes) -> Any:
    return msgspec.msgpack.decode(zlib.decompress(data))


def split(state: Document) -> Iterator[tuple[int, bytes]]:
    """Yield the number and the data of each part of a state."""
    yield 0, packed({key: value for key, value in state.items() if key not in TABLES})
    for table in TABLES:
        rows = state.get(table, ())
        for start in range(0, len(rows), ROWS):
            yield part_of(table, start), packed(rows[start : start + ROWS])


def joined(parts: Iterable[tuple[int, bytes]]) -> Document:
    """Return the state that has these parts, which must be in order."""
    state: Document = {table: [] for table in TABLES}
    for number, data in parts:
        if number:
            state[TABLES[number // SPAN - 1]] += unpacked(data)
        else:
            state |= unpacked(data)
    return state


def part_of(table: str, position: int) -> int:
    """Return the number of the part that holds a table's row."""
    return (1 + TABLES.index(table)) * SPAN + position // ROWS


def row_in(data: bytes, position: int) -> Document:
    """Return one row of a table from the part that holds it, and decode no other."""
    row: Document = msgspec.msgpack.decode(_ROWS.decode(zlib.decompress(data))[position % ROWS])
    return row
