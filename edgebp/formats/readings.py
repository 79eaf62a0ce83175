"""Reads a CSV file of readings, and checks them against the grid and against each other."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from typing import NamedTuple

from edgebp.errors import InputError
from edgebp.formats.places import quantity_of
from edgebp.formats.tables.header import words
from edgebp.formats.tables.table import Columns, CsvRow, CsvTable
from edgebp.formats.tables.times import Times
from edgebp.grid.network import Grid
from edgebp.grid.state import GridState
from edgebp.measurement.kinds import KINDS, Role
from edgebp.measurement.models import AC
from edgebp.measurement.reading import (
    MAX_METER_NAME,
    Quantity,
    Reading,
    apply,
    checked,
    equipment_of,
    numbers,
)

VALUE_UNITS = tuple(dict.fromkeys(word for kind in KINDS.values() for word in kind.unit.spellings))
COLUMNS = Columns(
    required=("kind", "bus", "value", "std"),
    optional=("to_bus", "circuit", "meter", "time", "lifetime_s", "end_std"),
    aliases={
        "bus": ("from_bus",),
        "std": ("std_dev", "stdev", "sigma"),
        "circuit": ("ckt", "circuit_id"),
        "meter": ("meter_id", "meter_name"),
        "time": ("timestamp", "datetime", "date"),
    },
    units={
        "value": VALUE_UNITS,
        "std": VALUE_UNITS,
        "end_std": VALUE_UNITS,
        "time": ("seconds", "ISO 8601", "ISO8601", "s", "sec", "Unix", "epoch", "UTC", "GMT"),
    },
    labels=("meter",),
)
_BREAKER_STATES = {"closed": 1.0, "true": 1.0, "open": 0.0, "false": 0.0}
_DAY_NUMBERS = 36526, 54789  # a spreadsheet's, for the years 2000 to 2049


class _Site(NamedTuple):
    quantity: Quantity
    to_bus: int | None
    circuit: int | None


class _Entry(NamedTuple):
    line: int
    quantity: Quantity
    reading: Reading


def read_readings(path: str | os.PathLike[str], grid: Grid) -> list[Reading]:
    """The file's readings, each checked, or one InputError with a line for every faulty row.

    Timed readings come in time order, so that a meter's newer reading can replace its older one.
    Untimed ones come in file order with a meter each, so that none replaces another.
    """
    table = CsvTable(path, COLUMNS)
    times = table.times("time") if any(table.filled("time")) else None
    sites: dict[tuple[str | None, ...], _Site] = {}  # a long file names few sites, many times

    def entry(row: CsvRow) -> _Entry:
        cells = tuple(map(row.cells.get, ("kind", "bus", "to_bus", "circuit")))
        site = sites.get(cells) or sites.setdefault(cells, _site(row, grid))
        return _Entry(row.line, site.quantity, checked(_reading(row, site, times), grid))

    entries = table.parse(entry)
    if times is None:
        _check_states_agree(entries, table, grid)
    else:
        _check_times_are_not_days(entries, table)
    _check_flows_are_on_closed_branches(entries, table, grid)
    table.raise_faults()
    if times is None:
        return _with_distinct_meters(entries)
    return [entry.reading for entry in sorted(entries, key=_time)]


def _site(row: CsvRow, grid: Grid) -> _Site:
    quantity = quantity_of(row, grid)
    return _Site(quantity, *numbers(quantity, grid)[1:])


def _reading(row: CsvRow, site: _Site, times: Times | None) -> Reading:
    kind, bus, _ = site.quantity
    return Reading(
        kind,
        bus,
        _breaker_state(row) if kind == "breaker" else row.number("value"),
        row.optional_number("std"),
        to_bus=site.to_bus,
        circuit=site.circuit,
        meter=row.optional_text("meter"),
        time=None if times is None else _seconds(row, times),
        lifetime_s=_lifetime(row),
        end_std=row.optional_number("end_std"),
        row=row.ordinal,
    )


def _lifetime(row: CsvRow) -> float | None:
    forever = row.optional_text("lifetime_s").lower() in ("inf", "infinity")
    return math.inf if forever else row.optional_number("lifetime_s")


def _breaker_state(row: CsvRow) -> float:
    cell = row.text("value")
    if not cell.isalpha():
        return row.number("value")
    if cell.lower() not in _BREAKER_STATES:
        raise InputError(
            f"a breaker's value is 1, closed, true, 0, open or false, not {cell!r:.40}"
        )
    return _BREAKER_STATES[cell.lower()]


def _seconds(row: CsvRow, times: Times) -> float:
    if not (cell := row.optional_text("time")):
        raise InputError("time is missing: give it in every row or in none")
    try:
        return times.read(cell)
    except InputError as error:
        raise InputError(f"time {error}") from None


def _time(entry: _Entry) -> float:
    """Untimed readings are all of one instant."""
    return entry.reading.time or 0.0


def _check_times_are_not_days(entries: list[_Entry], table: CsvTable) -> None:
    """Read as seconds, a spreadsheet's unformatted dates would keep old readings from ageing."""
    title = table.header.titles[table.header.positions["time"]]
    if {"s", "sec", "seconds"}.intersection(words(title)):
        return
    low, high = _DAY_NUMBERS
    if all(low <= _time(e) < high for e in entries) and any(_time(e) % 1 for e in entries):
        table.fault(
            table.header.line,
            f"times such as {_time(entries[0]):.12g} may be a spreadsheet's day numbers: "
            "format them as dates, or title the column time_s if they are seconds",
        )


def _check_states_agree(entries: list[_Entry], table: CsvTable, grid: Grid) -> None:
    firsts: dict[Quantity, _Entry] = {}
    for entry in entries:
        line, quantity, reading = entry
        if not KINDS[quantity.kind].is_state:
            continue
        first = firsts.setdefault(equipment_of(quantity, grid), entry)
        if first.reading.value != reading.value:
            toward = "" if reading.to_bus is None else f" toward {reading.to_bus}"
            table.fault(
                line,
                f"the {reading.kind} at bus {reading.bus}{toward} is {_state(reading)} here but "
                f"{_state(first.reading)} on line {first.line}: keep one row, or add a time column",
            )


def _state(reading: Reading) -> str:
    if reading.kind == "breaker":
        return "closed" if reading.value else "open"
    return f"at {reading.value:g}"


def _check_flows_are_on_closed_branches(entries: list[_Entry], table: CsvTable, grid: Grid) -> None:
    grid_state = GridState(grid)
    opened_on: dict[int, dict[int, int]] = {}  # for each branch, the line that opened each end
    # A breaker counts from its own instant, wherever its row stands among that instant's rows.
    for line, quantity, reading in sorted(
        entries, key=lambda entry: (_time(entry), not KINDS[entry.quantity.kind].is_state)
    ):
        kind, bus, branch = quantity
        if kind == "breaker":
            apply(grid_state, quantity, int(reading.value))
            ends = opened_on.setdefault(branch, {})
            if reading.value:
                ends.pop(bus, None)
            else:
                ends.setdefault(bus, line)
        elif KINDS[kind].at_branch and kind != "tap" and not AC.carries(grid_state, bus, branch):
            meter = "current" if KINDS[kind].role is Role.MEASURED else "flow"
            lines = opened_on.get(branch, {}).values()
            cause = f"line {min(lines)} opens it" if lines else "out of service in the grid file"
            table.fault(
                line,
                f"a {meter} meter on an open branch: circuit {reading.circuit} "
                f"between buses {bus} and {reading.to_bus} ({cause})",
            )


def _with_distinct_meters(entries: list[_Entry]) -> list[Reading]:
    """Rename each meter that repeats an earlier row's, avoiding every name in the file."""
    taken = {entry.reading.meter for entry in entries}
    seen: set[tuple[Quantity, str]] = set()
    readings = []
    for _, quantity, reading in entries:
        if (quantity, reading.meter) in seen:
            reading = replace(reading, meter=_fresh_name(reading, taken))
        seen.add((quantity, reading.meter))
        readings.append(reading)
    return readings


def _fresh_name(reading: Reading, taken: set[str]) -> str:
    """Names made here end in their own row, so they can clash only with the file's."""
    attempt = 0
    while True:
        suffix = f"#{reading.row}.{attempt}" if attempt else f"#{reading.row}"
        name = reading.meter[: MAX_METER_NAME - len(suffix)] + suffix
        if name not in taken:
            return name
        attempt += 1
