"""Loads a grid by its built-in name, or from a file of any supported format."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Literal, NamedTuple

from edgebp.errors import InputError
from edgebp.formats.grids import native
from edgebp.formats.grids.matpower import parse_case
from edgebp.formats.text import read_text
from edgebp.grid.build import Case, build_grid
from edgebp.grid.network import Grid

BUILT_IN = ("ieee14", "ieee30", "ieee57", "ieee118")
MAX_FILE_BYTES = 128 * 2**20  # MATPOWER's largest case, of 82,000 buses, takes 22 MB

FORMATS = (
    "edgebp's own and pandapower's (.json), MATPOWER (.m), PSS/E RAW (.raw, .rawx), "
    "CGMES (a folder, .zip or .xml), XIIDM (.xiidm) and UCTE (.uct)"
)
_POWSYBL = {".xiidm": "XIIDM", ".iidm": "XIIDM", ".uct": "UCTE", ".ucte": "UCTE"}
_MATPOWER = re.compile(r"^[ \t]*(function\b|(\w+\.)?baseMVA[ \t]*=)|\bmpc\.\w+[ \t]*=", re.M)


def load_grid(source: str | os.PathLike[str], *, couplers: bool = False) -> Grid:
    """Load a built-in grid, or a file of any format in docs/reference/grids.md.

    A file is read as data and never run. With `couplers`, the closed bus couplers of a node-breaker
    model are branches that can open, and each busbar section is a bus.
    A built-in name wins over a file of the same name, which the string "./ieee14" still reaches.
    Raises InputError with a line for each fault; doubts are logged as warnings to "edgebp".
    """
    return load(source, couplers=couplers).file.grid


class Loaded(NamedTuple):
    file: native.GridFile
    kind: Literal["own", "matpower", "imported"]


def load(source: str | os.PathLike[str], *, couplers: bool = False) -> Loaded:
    given = os.fspath(source)
    path = Path(given)
    if given in BUILT_IN:
        path = Path(__file__).with_name("builtin") / f"{given}.m"
    elif not os.path.lexists(given):
        shown = given if given.strip() and given.isprintable() else repr(given)
        raise InputError(f"{shown}: no such file or built-in grid ({', '.join(BUILT_IN)})")
    if grid := _exchanged(path, given, couplers):
        return Loaded(native.GridFile.of(grid), "imported")
    text = read_text(path, limit_bytes=MAX_FILE_BYTES)
    named_json = path.suffix.lower() == ".json" and not _MATPOWER.search(text)
    if named_json or text.lstrip().startswith("{"):
        return _from_json(text, path, given, couplers)
    if path.suffix.lower() != ".m" and not _MATPOWER.search(text):
        raise InputError(f"{given}: unknown grid format. The formats are {FORMATS}")
    grid = build_grid(path.stem, parse_case(text, source=given))
    return Loaded(native.GridFile.of(grid), "matpower")


def _exchanged(path: Path, source: str, couplers: bool) -> Grid | None:
    """Load an exchange format, known by its suffix, or return None. Importers load on demand."""
    folder = os.path.isdir(path)  # noqa: PTH112 (Path.is_dir raises where this answers no)
    suffix = "" if folder else path.suffix.lower()
    if suffix in (".raw", ".rawx"):
        case = _psse_case(read_text(path, limit_bytes=MAX_FILE_BYTES), source, couplers)
    elif suffix in _POWSYBL or (suffix == ".xml" and _is_xiidm(path)):
        from edgebp.formats.grids.powsybl.iidm import read_iidm

        case = read_iidm(path, _POWSYBL.get(suffix, "XIIDM"), source=source, couplers=couplers)
    elif folder or suffix in (".zip", ".xml"):
        from edgebp.formats.grids.cgmes.network import read_cgmes

        case = read_cgmes(path, source=source, couplers=couplers)
    else:
        return None
    return build_grid(path.resolve().name if folder else path.stem, case)


def _psse_case(text: str, source: str, couplers: bool) -> Case:
    from edgebp.formats.grids.raw.network import read_raw

    return read_raw(text, source=source, couplers=couplers)


def _is_xiidm(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return b"/schema/iidm/" in file.read(4096)
    except OSError:
        return False


def _from_json(text: str, path: Path, source: str, couplers: bool) -> Loaded:
    document = native.parse_json(text, source)
    if native.is_grid_file(document):
        return Loaded(native.read_grid_file(document, source), "own")
    network = document.get("network") if isinstance(document, dict) else None
    if isinstance(network, dict) and "caseid" in network:  # RAWX, under another suffix
        case = _psse_case(text, source, couplers)
        return Loaded(native.GridFile.of(build_grid(path.stem, case)), "imported")
    from edgebp.formats.grids import pandapower

    if grid := pandapower.read_json(document, name=path.stem, source=source):
        return Loaded(native.GridFile.of(grid), "imported")
    raise InputError(f"{source}: unknown grid format. The formats are {FORMATS}")
