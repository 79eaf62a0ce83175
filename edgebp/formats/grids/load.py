"""A grid by its built-in name, or from its file."""

from __future__ import annotations

import os
from pathlib import Path

from edgebp.errors import InputError
from edgebp.formats.grids.exchange import read_cgmes, read_raw
from edgebp.formats.grids.matpower import parse_case
from edgebp.formats.text import read_text
from edgebp.grid.build import build_grid
from edgebp.grid.network import Grid

BUILT_IN = ("ieee14", "ieee30", "ieee57", "ieee118")
MAX_FILE_BYTES = 128 * 2**20  # MATPOWER's largest case, of 82,000 buses, takes 22 MB


def load_grid(source: str | os.PathLike[str]) -> Grid:
    """Load a built-in grid, a MATPOWER case, PSS/E RAW (.raw) or CGMES (folder, .zip or .xml).

    A file is read as data and never run. RAW and CGMES need the `powerio` extra.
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
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises where this answers no)
        return build_grid(path.resolve().name, read_cgmes(path, source=given))
    suffix = path.suffix.lower()
    if suffix in (".zip", ".xml"):
        return build_grid(path.stem, read_cgmes(path, source=given))
    read = read_raw if suffix == ".raw" else parse_case
    return build_grid(path.stem, read(read_text(path, limit_bytes=MAX_FILE_BYTES), source=given))
