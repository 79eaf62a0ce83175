"""Tap changers. pandapower is given a copy of each transformer at each of its positions."""

from __future__ import annotations

import copy
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from edgebp.errors import raise_faults
from edgebp.formats.grids.pandapower import library
from edgebp.formats.grids.pandapower.library import Element, Net, called, cell
from edgebp.formats.grids.pandapower.omissions import Omissions
from edgebp.formats.grids.pandapower.sections import PiSection, pi_sections
from edgebp.grid.equipment import TAPPED, TapChanger

MAX_POSITIONS = 1000  # of one changer

_WINDINGS = {"trafo": 1, "trafo3w": 3}

Changers = dict[tuple[str, int], list[TapChanger]]  # by table, and place among its π sections


class _Travel(NamedTuple):
    row: int  # of its transformer, in its table
    unit: Element
    prefix: str  # of its columns: tap, or tap2
    positions: range
    position: float


def check_tables(net: Net, source: str) -> None:
    """Raise InputError for a tap position missing from its table, where pandapower would use 1."""
    faults = (
        f"{called(table, unit)}: trafo_characteristic_table has no row for its tap_pos"
        for table in _WINDINGS
        for unit in net[table].itertuples()
        if cell(unit, "tap_dependency_table") and cell(unit, "tap_pos") not in _steps(net, unit)
    )
    raise_faults(source, faults)


def separate_tables(net: Net) -> None:
    """Give each transformer a characteristic table of its own. Those that share one would otherwise
    all get the figures of the last one's position."""
    import pandas

    parts: list[Net] = []
    for table in _WINDINGS:
        for unit in list(net[table].itertuples()):
            if cell(unit, "tap_dependency_table"):
                parts.append(_rows(net, unit).assign(id_characteristic=len(parts)))
                net[table].loc[unit.Index, "id_characteristic_table"] = len(parts) - 1
    if parts:
        net["trafo_characteristic_table"] = pandas.concat(parts, ignore_index=True)


def read_changers(whole: Net, source: str, omissions: Omissions) -> Changers:
    """Return the tap changers of every transformer. Their end shunts include the charging."""
    travels = {table: list(_travels(whole, table, omissions)) for table in _WINDINGS}
    changers: Changers = defaultdict(list)
    if not any(travels.values()):
        return changers
    copies = _at_every_position(whole, travels)
    library.solve(copies, source)
    for table, windings in _WINDINGS.items():
        filed, found, first = pi_sections(whole, table), pi_sections(copies, table), 0
        for travel in travels[table]:
            moved = 0
            for winding in range(windings):
                place = winding * len(whole[table]) + travel.row
                start = winding * len(copies[table]) + first
                sections = found[start : start + len(travel.positions)]
                bus = _reader(table, travel, winding, changers[table, place])
                if changer := _changer(bus, travel, filed[place], sections):
                    changers[table, place].append(changer)
                    moved += 1
            first += len(travel.positions)
            if moved > 1:
                what = "a tap changes the impedance of several windings, and each needs its reading"
                omissions.doubts[what].append(called(table, travel.unit))
            elif not moved:
                _note_if_ignored(table, travel.unit, travel.prefix, omissions)
    return changers


def _rows(net: Net, unit: Element) -> Net:
    table = net.trafo_characteristic_table
    return table[table.id_characteristic == unit.id_characteristic_table]


def _steps(net: Net, unit: Element) -> set[float]:
    if "trafo_characteristic_table" not in net or cell(unit, "id_characteristic_table") is None:
        return set()
    return set(_rows(net, unit).step)


def _travels(net: Net, table: str, omissions: Omissions) -> Iterator[_Travel]:
    for row, unit in enumerate(net[table].itertuples()):
        for prefix in ("tap", "tap2")[: 1 + (table == "trafo")]:
            if (position := cell(unit, f"{prefix}_pos")) is None:
                position = cell(unit, f"{prefix}_neutral")
            limits = [cell(unit, f"{prefix}_{limit}") for limit in ("min", "max")]
            if prefix == "tap" and cell(unit, "tap_dependency_table"):
                positions = _without_gaps(_steps(net, unit), int(position))
            elif position is None or None in limits:
                if cell(unit, f"{prefix}_changer_type") is None:
                    _note_if_ignored(table, unit, prefix, omissions)
                continue
            elif max(map(abs, (*limits, position))) > MAX_POSITIONS:
                omissions.add("tap changers with too many positions", called(table, unit))
                continue
            else:
                lowest, highest = min(*limits, position), max(*limits, position)
                positions = range(math.floor(lowest), math.ceil(highest) + 1)
            if len(positions) > 1:
                yield _Travel(row, unit, prefix, positions, position)


def _without_gaps(steps: set[float], position: int) -> range:
    lowest = highest = position
    while lowest - 1 in steps:
        lowest -= 1
    while highest + 1 in steps:
        highest += 1
    return range(lowest, highest + 1)


def _note_if_ignored(table: str, unit: Element, prefix: str, omissions: Omissions) -> None:
    position, neutral, *steps = (
        cell(unit, f"{prefix}_{column}")
        for column in ("pos", "neutral", "step_percent", "step_degree")
    )
    if position is not None and position != (neutral or 0) and any(steps):
        omissions.add("tap positions that pandapower ignores too", called(table, unit))


def _at_every_position(whole: Net, travels: dict[str, list[_Travel]]) -> Net:
    copies = copy.deepcopy(whole)
    for table, listed in travels.items():
        each = [(travel, position) for travel in listed for position in travel.positions]
        units = whole[table].iloc[[travel.row for travel, _ in each]].reset_index(drop=True)
        for prefix in {travel.prefix for travel in listed}:
            units[f"{prefix}_pos"] = [
                float(position) if travel.prefix == prefix else filed
                for (travel, position), filed in zip(each, units[f"{prefix}_pos"], strict=True)
            ]
        copies[table] = units
    separate_tables(copies)
    return copies


def _reader(table: str, travel: _Travel, winding: int, others: list[TapChanger]) -> int:
    """Return the bus that reads a tap: that on its own side, unless another changer has it."""
    unit = travel.unit
    if table == "trafo3w":
        return int((unit.hv_bus, unit.mv_bus, unit.lv_bus)[winding])
    ends = [unit.hv_bus, unit.lv_bus][:: -1 if cell(unit, f"{travel.prefix}_side") == "lv" else 1]
    return int(ends[any(other.bus == ends[0] for other in others)])


def _changer(
    bus: int, travel: _Travel, filed: PiSection, sections: list[PiSection]
) -> TapChanger | None:
    columns = {name: tuple(getattr(each, name) for each in sections) for name in TAPPED}
    moving = {
        name: column
        for name, column in columns.items()
        if any(not abs(each - column[0]) <= 1e-12 * abs(getattr(filed, name)) for each in column)
    }
    if not moving:
        return None
    position = int(travel.position) if travel.position == int(travel.position) else None
    return TapChanger(bus=bus, lowest=travel.positions[0], position=position, **moving)
