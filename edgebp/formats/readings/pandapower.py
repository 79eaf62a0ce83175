"""Readings from a pandapower network's measurement table.

pandapower counts the power of a bus as a load, and gives currents in kA. A branch's power leaves
the bus at its `side`, as it does here.
"""

from __future__ import annotations

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from edgebp.errors import InputError, raise_faults
from edgebp.formats.grids.load import MAX_FILE_BYTES
from edgebp.formats.grids.native import parse_json
from edgebp.formats.grids.pandapower.checks import ENDS
from edgebp.formats.grids.pandapower.document import rows_of
from edgebp.formats.text import read_text
from edgebp.grid.network import Grid
from edgebp.measurement.reading import Reading, checked

log = logging.getLogger("edgebp")

Row = dict[str, Any]
Tables = Callable[[str], dict[Any, Row]]  # a table's rows, by index

_AT_BUS = {"v": "voltage", "va": "angle", "p": "injection", "q": "q_injection"}
_AT_BRANCH = {"p": "flow", "q": "q_flow", "i": "current", "ia": "current_angle"}
_INJECTS = {"load": -1, "storage": -1, "motor": -1, "sgen": 1, "gen": 1, "ext_grid": 1}
_ALSO_INJECT = (
    "ward",
    "xward",
    "dcline",
    "asymmetric_load",
    "asymmetric_sgen",
    "svc",
    "ssc",
    "vsc",
)


def readings_from_pandapower(net: Any, grid: Grid) -> list[Reading]:
    """Return the readings in `net.measurement`, for the grid that `from_pandapower` makes."""
    if not hasattr(net, "measurement"):
        raise InputError(f"this takes a pandapower network, not {type(net).__name__}")
    return _readings(
        lambda name: net[name].to_dict("index") if name in net else {}, grid, grid.name
    )


def read_measurements(path: Path, grid: Grid) -> list[Reading]:
    document = parse_json(read_text(path, limit_bytes=MAX_FILE_BYTES), str(path))
    return _readings(lambda name: rows_of(document, name, str(path)), grid, str(path))


def _readings(tables: Tables, grid: Grid, source: str) -> list[Reading]:
    if not (measurements := tables("measurement")):
        raise InputError(f"{source}: it has no table of pandapower measurements, or an empty one")
    places, faults = _Places(tables, grid), []
    readings: list[Reading] = []
    of_units: list[tuple[str, int, Reading]] = []
    left_out = Counter[str]()
    for number, (index, row) in enumerate(measurements.items(), 1):
        try:
            table, element = str(row.get("element_type")), _whole(row, "element")
            name = row.get("name") if isinstance(row.get("name"), str) else None
            reading = Reading("", 0, _number(row, "value"), _number(row, "std_dev"), row=number)
            reading = replace(reading, meter=f"{name or 'measurement'} #{index}")
            if math.isnan(reading.value):
                left_out["with no value"] += 1
            elif table == "bus" or table in ENDS:
                readings.append(checked(places.placed(reading, row, table, element), grid))
            elif table in _INJECTS and row.get("measurement_type") in ("p", "q"):
                of_units.append((table, element, checked(places.at_unit(reading, row), grid)))
            else:
                left_out[f"of a {table:.40}"] += 1
        except InputError as error:
            faults.append(f"measurement {index}: {error}")
    raise_faults(source, faults)
    readings += places.summed(of_units, left_out)
    if left_out:
        counts = ", ".join(f"{count} {why}" for why, count in left_out.items())
        log.warning("%s: measurements left out: %s", source, counts)
    return readings


class _Places:
    def __init__(self, tables: Tables, grid: Grid) -> None:
        self._grid, self._tables = grid, {n: tables(n) for n in (*ENDS, *_INJECTS, *_ALSO_INJECT)}
        self._branches = {branch.id: index for index, branch in enumerate(grid.branches)}

    def placed(self, reading: Reading, row: Row, table: str, element: int) -> Reading:
        kinds, given = _AT_BUS if table == "bus" else _AT_BRANCH, row.get("measurement_type")
        if not (kind := kinds.get(str(given))):
            raise InputError(f"of a {table}, measurement_type is one of {', '.join(kinds)}")
        if table == "bus":
            sign = -1 if given in ("p", "q") else 1
            return replace(reading, kind=kind, bus=element, value=sign * reading.value)
        ends, side = self._element(table, element), row.get("side")
        sides = {column.removesuffix("_bus"): ends.get(column) for column in ENDS[table]}
        side = next((name for name, bus in sides.items() if side in (name, bus)), None)
        if side is None:
            raise InputError(f"side is {row.get('side')!r:.40}: give {', '.join(sides)} or its bus")
        index = self._branches.get(f"{table} {element}" + f" {side}" * (table == "trafo3w"))
        if index is None:
            raise InputError(f"{self._grid.name} has no {table} {element}: use this network's grid")
        bus, size = _whole(sides, side), 1000 if kind == "current" else 1
        to_bus, circuit = self._grid.branches[index].far_end(bus), self._grid.circuits[index]
        reading = replace(reading, value=size * reading.value, std=size * (reading.std or 0.0))
        return replace(reading, kind=kind, bus=bus, to_bus=to_bus, circuit=circuit)

    def at_unit(self, reading: Reading, row: Row) -> Reading:
        """Return the measurement of a load or generator as its share of its bus's injection."""
        table, kind = row["element_type"], _AT_BUS[row["measurement_type"]]
        bus = _whole(self._element(table, _whole(row, "element")), "bus")
        return replace(reading, kind=kind, bus=bus, value=_INJECTS[table] * reading.value)

    def summed(
        self, shares: list[tuple[str, int, Reading]], left_out: Counter[str]
    ) -> Iterator[Reading]:
        """Yield the summed injection of each bus whose units are each measured exactly once."""
        units, measured = defaultdict[Any, list[Any]](list), defaultdict[Any, list[Any]](list)
        for table in (*_INJECTS, *_ALSO_INJECT):
            for index, row in self._tables[table].items():
                for column in ENDS.get(table, ("bus",)) if row.get("in_service") else ():
                    units[row.get(column)].append((table, index))
        for table, element, reading in shares:
            measured[reading.kind, reading.bus].append(((table, element), reading))
        for (_, bus), pairs in measured.items():
            running = [(unit, reading) for unit, reading in pairs if unit in units[bus]]
            if not running or sorted(unit for unit, _ in running) != sorted(units[bus]):
                why = "of units whose bus's other units are not each measured once"
                left_out[why] += len(pairs)
                continue
            parts = [reading for _, reading in running]
            std = math.hypot(*(part.std or 0.0 for part in parts))
            yield replace(parts[0], value=sum(part.value for part in parts), std=std)

    def _element(self, table: str, element: int) -> Row:
        if element not in self._tables[table]:
            raise InputError(f"{table} {element} is not in the {table} table")
        return self._tables[table][element]


def _number(row: Row, column: str) -> float:
    value = row.get(column)
    if value is not None and not isinstance(value, Real):
        raise InputError(f"{column} is {value!r:.40}: it must be a number")
    return math.nan if value is None else float(value)


def _whole(row: Row, column: str) -> int:
    if not (number := _number(row, column)).is_integer():
        raise InputError(f"{column} is {number:g}: it must be a whole number")
    return int(number)
