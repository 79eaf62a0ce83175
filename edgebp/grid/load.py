"""A grid by its built-in name, or from its file."""

from __future__ import annotations

import os
from pathlib import Path

from edgebp.errors import InputError
from edgebp.grid.build import build_grid
from edgebp.grid.matpower import parse_case
from edgebp.grid.model import Grid
from edgebp.grid.text import read_text

BUILT_IN = ("ieee14", "ieee30", "ieee57", "ieee118")
MAX_FILE_BYTES = 128 * 2**20  # MATPOWER's largest case, of 82,000 buses, takes 22 MB


def load_grid(source: str | os.PathLike[str]) -> Grid:
    """Load a built-in grid, or a MATPOWER case file. The file is read as data and never run.

    A built-in name wins over a file of the same name, which the string "./ieee14" still reaches.
    Raises InputError with a line for each fault; doubts are logged as warnings to "edgebp".
    """
    given = os.fspath(source)
    path = Path(given)
    if given in BUILT_IN:
        path = Path(__file__).with_name("builtin") / f"{given}.m"
    elif not os.path.lexists(given):
        shown = given if given.strip() and given.isprintable() else repr(given)
        raise InputError(f"{shown}: no such file or built-in grid ({', '.join(BUILT_IN)})")
    text = read_text(path, limit_bytes=MAX_FILE_BYTES)
    return build_grid(path.stem, parse_case(text, source=given))
