"""The configuration in each bundle, and a copy of every file of the user's that it names."""

from __future__ import annotations

import contextlib
import logging
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from edgebp.errors import InputError
from edgebp.formats.forecast import read_forecast, warn_of_gaps
from edgebp.formats.grids.convert import succeed
from edgebp.formats.grids.load import BUILT_IN, load
from edgebp.formats.grids.native import GridFile, dump
from edgebp.formats.history import read_history
from edgebp.formats.settings import Section, SettingsFile
from edgebp.grid.network import Grid
from edgebp.measurement.model_error import warn_of_slips
from edgebp.measurement.models import MODELS
from edgebp.measurement.prior import Prior
from edgebp.provision.order import MONITORS_FILE, Order, tables_in
from edgebp.provision.output import File, Files
from edgebp.runtime.config import VERSION
from edgebp.runtime.forecast import lapse
from edgebp.sources.catalog import TYPES, has_point_list
from edgebp.sources.source import DEDICATE, Source
from edgebp.transport.brokers import check_names_a_file

log = logging.getLogger("edgebp")

Settings = dict[str, Any]

CARRIED = ("ageing", "sources")  # from a substation into its agent's file

FORECAST = "forecast.csv"

_PATH_KEYS: tuple[str, ...] = ("file", "password_file")
_TLS_KEYS = ("ca", "certificate", "key")
_SECRET_KEYS = ("key", "password_file")


def fleet_grid(source: str, folder: Path, model_error: float) -> tuple[Grid, Files]:
    """Load the grid, and return it with the file that devices get: edgebp's own, so that they need
    no importer, or a copy of a MATPOWER case, which an earlier release can read too.

    A built-in grid needs no file. Imported buses keep their numbers from the last provisioning in
    `folder`, unless the file is from `edgebp convert`, which has fixed them already.
    What only a model error uses is left out without one, for earlier releases refuse it.
    """
    file, kind = load(source)
    warn_of_slips(file.grid, model_error)
    if source in BUILT_IN:
        return file.grid, {}
    if kind == "matpower":
        return file.grid, {"grid.m": _copy(Path(source))}
    if kind == "imported" and (earlier := _last_grid(folder)):
        file = succeed(_read_last(earlier), file, str(earlier))
    file = file if model_error else file.as_version_1()
    return file.grid, {"grid.json": File(dump(file).encode())}


def _last_grid(folder: Path) -> Path | None:
    """Return the fleet's present grid file: from commit fb43608, perhaps a copy of a model."""
    path = folder / MONITORS_FILE
    if not path.is_file():
        return None
    with SettingsFile(path, None, version=VERSION) as file:
        source = file.grid()
    return Path(source) if source and source not in BUILT_IN else None


def _read_last(path: Path) -> GridFile:
    try:
        with quiet():
            return load(path).file
    except InputError as error:
        advice = "to go on without its bus numbers, provision a file from `edgebp convert`"
        raise InputError(f"{error}\n{path}: this is the fleet's grid so far: {advice}") from None


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Hide warnings during the block, to load a grid whose warnings have been given already."""
    before = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(before)


def check_tables(settings: Mapping[str, Any], grid: Grid) -> None:
    """Read the history and the forecast, so that a fault or a warning names the user's own file."""
    if "history" in settings:
        read_history(settings["history"], grid)
    if "forecast" in settings:
        forecast = read_forecast(settings["forecast"], grid, settings.get("timezone"))
        held, model = settings.get("zero_injection", False), MODELS[settings.get("model", "dc")]
        warn_of_gaps(forecast, Prior(grid, {}, held, model, forecast=forecast.parts))
        if why := lapse(forecast, time.time()):
            log.warning("%s %s: agents use only the values for the present", forecast.source, why)


def of_fleet(order: Order, grid_files: Files) -> tuple[Settings, Files]:
    """Return what every agent and monitor gets. The files have fixed names, so none collide."""
    shared, files = {"grid": next(iter(grid_files), order.grid), **order.settings}, dict(grid_files)
    for key in tables_in(order.settings):
        shared[key] = f"{key}.csv"
        files[shared[key]] = _copy(Path(order.settings[key]))
    if FORECAST in files and files[FORECAST].content.startswith(b"PK\x03\x04"):
        raise InputError(f"{order.settings['forecast']}: devices open no workbook: save it as CSV")
    return shared, files


def of_substation(substation: Section, read: Sequence[Source]) -> tuple[Settings, Files]:
    """Return a substation's tables and files for its agent, with the files' paths rewritten. A
    point list becomes tables of meters, so that no device needs to open a workbook."""
    settings = {key: substation.table[key] for key in CARRIED if key in substation}
    files, sources = Files(), []
    for number, source in enumerate(substation.sections("sources", None), 1):
        sources.append(dict(source.table))
        for each in read if has_point_list(source) else ():
            if each.table.table is source.table:
                del sources[-1]["points"]
                sources[-1]["meters"] = [point.section.table for point in each.points]
        files |= carry_files(source, sources[-1], f"source-{number}")
    return settings | ({"sources": sources} if sources else {}), files


def carry_files(table: Section, carried: Settings, stem: str) -> Files:
    """Return a copy of each file that a source or an output names, and rename it in `carried`."""
    files = Files()
    for key in _PATH_KEYS + _TLS_KEYS * (table.table.get("type") == "mqtt"):
        if key in _SECRET_KEYS:
            check_names_a_file(table, key)
        if path := table.file(key):
            name = carried[key] = f"{stem}-{key}{path.suffix}"
            with table.blaming(key):
                files[name] = _copy(path)._replace(secret=key in _SECRET_KEYS)
    return files


def warn_of_shared_stations(carried: Mapping[str, tuple[Settings, Files]]) -> None:
    """Log the sources that may harm a control centre, in one line for each protocol."""
    for name, kind in TYPES.items():
        shared = [
            f"{source.get('host')} ({agent})"
            for agent, (settings, _) in carried.items()
            for source in settings.get("sources", ())
            if kind.HARM and source.get("type") == name and not source.get("dedicated")
        ]
        if shared:
            more = f" and {len(shared) - 5} more" * (len(shared) > 5)
            stations = ", ".join(shared[:5]) + more
            text = "%s at %s: if a control centre uses the station too, %s. %s"
            log.warning(text, name, stations, kind.HARM, DEDICATE)


def files_named(settings: Settings) -> Iterator[tuple[str, bool]]:
    """Yield each file that a configuration names, credentials apart, and whether it is secret."""
    shared = "grid", *tables_in(settings)
    yield from ((str(settings[key]), False) for key in shared if key in settings)
    for source in settings.get("sources", ()):
        keys = (key for key in _PATH_KEYS + _TLS_KEYS if key in source)
        yield from ((str(source[key]), key in _SECRET_KEYS) for key in keys)


def _copy(path: Path) -> File:
    try:
        if not path.is_file():
            raise InputError(f"{path}: no such file")
        return File(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {str(error.strerror).lower()}") from None
