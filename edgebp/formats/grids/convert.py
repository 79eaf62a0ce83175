"""Keeps the bus numbers of an earlier grid file when a revised model replaces it."""

from __future__ import annotations

import logging
from pathlib import Path

from edgebp.errors import InputError
from edgebp.formats.grids import native
from edgebp.formats.grids.load import MAX_FILE_BYTES
from edgebp.formats.grids.native import GridFile
from edgebp.formats.text import read_text
from edgebp.grid import numbering
from edgebp.grid.build import warn_of

log = logging.getLogger("edgebp")


def read_earlier(path: Path) -> GridFile:
    text = read_text(path, limit_bytes=MAX_FILE_BYTES)
    document = native.parse_json(text, str(path)) if text.lstrip().startswith("{") else None
    if not (document and native.is_grid_file(document)):
        raise InputError(f"{path}: this is not a grid file that edgebp wrote")
    return native.read_grid_file(document, str(path))


def succeed(earlier: GridFile, new: GridFile, source: str) -> GridFile:
    """Return `new` under the bus numbers of `earlier`, which warnings call `source`."""
    if not numbering.shares_a_bus(new.grid, earlier.grid):
        log.warning("%s: none of its buses remains, so none of its numbers is kept", source)
        return new
    kept = numbering.keep_numbers(new.grid, earlier.grid, earlier.next_bus)
    warn_of(f"against {source}", numbering.changes(new.grid, kept, earlier.grid))
    return GridFile(kept, max(earlier.next_bus, GridFile.of(kept).next_bus))
