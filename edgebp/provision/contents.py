"""The configuration in each bundle, and a copy of every file of the user's that it names."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from edgebp.errors import InputError
from edgebp.formats.grids.convert import read_earlier, succeed
from edgebp.formats.grids.load import BUILT_IN, load
from edgebp.formats.grids.native import dump
from edgebp.formats.settings import Section
from edgebp.grid.network import Grid
from edgebp.provision.devices import MONITOR
from edgebp.provision.output import File, Files
from edgebp.transport.brokers import check_names_a_file

Settings = dict[str, Any]

CARRIED = ("ageing", "sources")  # from a substation into its agent's file

_PATH_KEYS: tuple[str, ...] = ("file", "password_file")
_TLS_KEYS = ("ca", "certificate", "key")
_SECRET_KEYS = ("key", "password_file")


class FleetGrid(NamedTuple):
    grid: Grid
    name: str  # in each configuration
    files: Files


def fleet_grid(source: str, folder: Path) -> FleetGrid:
    """Devices get edgebp's own file, and so need no importer. Nor do they for a MATPOWER case,
    which is copied, so that those with an older release can still read their bundles.

    Imported buses keep the numbers that they have in the folder. A file from `edgebp convert` has
    had its numbers chosen.
    """
    file, kind = load(source)
    if source in BUILT_IN:
        return FleetGrid(file.grid, source, {})
    if kind == "matpower":
        return FleetGrid(file.grid, "grid.m", {"grid.m": _copy(Path(source))})
    earlier = folder / MONITOR.folder / "grid.json"
    if kind == "imported" and earlier.is_file():
        file = succeed(read_earlier(earlier), file, str(earlier))
    return FleetGrid(file.grid, "grid.json", {"grid.json": File(dump(file).encode())})


def of_fleet(grid: FleetGrid, settings: Mapping[str, Any]) -> tuple[Settings, Files]:
    """What every agent and monitor gets. The copies have fixed names, which cannot collide."""
    shared, files = {"grid": grid.name, **settings}, dict(grid.files)
    if "history" in settings:
        shared["history"] = "history.csv"
        files["history.csv"] = _copy(Path(settings["history"]))
    return shared, files


def of_substation(substation: Section) -> tuple[Settings, Files]:
    """Its tables as the user wrote them, but for the paths of its sources' files."""
    settings = {key: substation.table[key] for key in CARRIED if key in substation}
    files, sources = Files(), []
    for number, source in enumerate(substation.sections("sources", None), 1):
        sources.append(dict(source.table))
        for key in _PATH_KEYS + _TLS_KEYS * (source.table.get("type") == "mqtt"):
            if key in _SECRET_KEYS:
                check_names_a_file(source, key)
            if path := source.file(key):
                name = sources[-1][key] = f"source-{number}-{key}{path.suffix}"
                with source.blaming(key):
                    files[name] = _copy(path)._replace(secret=key in _SECRET_KEYS)
    return settings | ({"sources": sources} if sources else {}), files


def _copy(path: Path) -> File:
    try:
        if not path.is_file():
            raise InputError(f"{path}: no such file")
        return File(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {str(error.strerror).lower()}") from None
