"""The configuration in each bundle, and a copy of every file of the user's that it names."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from edgebp.errors import InputError
from edgebp.formats.grids.load import BUILT_IN
from edgebp.formats.settings import Section
from edgebp.provision.output import File, Files
from edgebp.transport.brokers import check_names_a_file

Settings = dict[str, Any]

CARRIED = ("ageing", "sources")  # from a substation into its agent's file

_PATH_KEYS: tuple[str, ...] = ("file", "password_file")
_TLS_KEYS = ("ca", "certificate", "key")
_SECRET_KEYS = ("key", "password_file")


def of_fleet(grid: str, settings: Mapping[str, Any]) -> tuple[Settings, Files]:
    """What every agent and monitor gets. The copies have fixed names, which cannot collide."""
    shared, files, path = {"grid": grid, **settings}, Files(), Path(grid)
    if grid in BUILT_IN:
        pass
    elif path.is_dir():
        shared["grid"] = "grid"
        profiles = (p for p in sorted(path.rglob("*")) if p.suffix.lower() in (".xml", ".zip"))
        files = {f"grid/{p.relative_to(path).as_posix()}": _copy(p) for p in profiles}
    else:
        suffix = path.suffix.lower()
        shared["grid"] = "grid" + (suffix if suffix in (".raw", ".xml", ".zip") else ".m")
        files[shared["grid"]] = _copy(path)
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
