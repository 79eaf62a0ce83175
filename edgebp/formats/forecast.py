"""Forecast files, which docs/reference/forecasts.md describes.

A row with a bus and a value is one point of that bus's curve. A row with a bus and a shape gives it
that shape, scaled to its yearly energy. A row with a shape and no bus is one point of that shape.
"""

from __future__ import annotations

import logging
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from functools import cache
from pathlib import Path
from typing import NamedTuple
from weakref import WeakSet

import numpy as np

from edgebp.arrays import Floats
from edgebp.errors import InputError
from edgebp.formats.readings import clock, units
from edgebp.formats.readings.columns import PLACED
from edgebp.formats.readings.places import place
from edgebp.formats.tables.table import CsvRow, CsvTable, listed
from edgebp.formats.tables.times import Times
from edgebp.formats.tables.zones import zone_named
from edgebp.grid.network import Grid
from edgebp.measurement import shapes
from edgebp.measurement.forecast import DAY_S, KINDS, WEEK_S, Curve, Forecast, Part, groups
from edgebp.measurement.kinds import MAX_VALUE
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import MAX_METER_NAME, Quantity
from edgebp.quality.verdict import buses

log = logging.getLogger("edgebp")

MOST_GROUPS = 50  # Each adds two unknowns to the messages between areas that share it.
PERCENT_FLOOR = 0.1  # A std in percent is of at least this share of the curve's largest value.
IN_KILOWATTS = 50.0  # times the grid file's loads, from which a forecast looks as if it were

_SIGNS = {"load": -1.0, "generation": 1.0}
_MWH = {"wh": 1e-6, "kwh": 1e-3, "mwh": 1.0, "gwh": 1e3}
_DAYS = "mon", "tue", "wed", "thu", "fri", "sat", "sun"
_DAY = "(" + "|".join(_DAYS) + ")[a-z]*"
_REPEATING = re.compile(rf"(?:{_DAY}(?: ?- ?{_DAY})?,? )?(\d\d?:\d\d.*)", re.IGNORECASE)

COLUMNS = replace(
    PLACED,
    required=("bus",),
    optional=(
        *("time", "date", "kind", "value", "std", "unit", "group"),
        *("shape", "energy", "power_factor"),
    ),
    aliases={**PLACED.aliases, "energy": ("yearly_energy", "annual_energy")},
    units={**PLACED.units, "energy": ("MWh", "kWh", "Wh", "GWh", "a", "per", "year")},
    labels=("unit", "group", "shape", "kind"),
    hint="",
)


def read_forecast(
    source: str | os.PathLike[str], grid: Grid, timezone: str | tzinfo | None = None
) -> Forecast:
    """Read a forecast file, or give the grid file's loads the built-in shape of that name.

    Times without a zone are in `timezone`, or else in UTC. Raises one InputError for all faults.
    """
    zone, curves = zone_named(timezone) or UTC, defaultdict[Part, list[Curve]](list)
    if is_a_shape(source):
        found = list(shapes.from_grid(grid, str(source), zone))
        empty = f"{grid.name} has no loads to give that shape: write a forecast file"
    else:
        found, empty = _File(source, grid, zone).curves(), "no row gives a bus a forecast"
    for part, curve in found:
        curves[part].append(curve)
    if not curves:
        raise InputError(f"{source}: {empty}")
    if (count := len({parts[0].group for parts in groups(grid, curves)})) > MOST_GROUPS:
        raise InputError(f"{source}: {count} groups of several buses: the limit is {MOST_GROUPS}")
    return Forecast(curves, str(source))


def as_forecast(
    given: str | os.PathLike[str] | Forecast | None, grid: Grid, timezone: str | tzinfo | None
) -> Forecast | None:
    """Return the forecast that an argument gives, which is read unless it has been already."""
    zone = zone_named(timezone)
    if given is None or isinstance(given, Forecast):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"forecast is a file or a shape's name, not a {type(given).__name__}")
    return read_forecast(given, grid, zone)


_warned = WeakSet[Forecast]()


def warn_of_gaps(forecast: Forecast, prior: Prior) -> None:
    """Log, once for each forecast, what leaves the grid undetermined or looks like a slip."""
    if forecast in _warned:
        return
    _warned.add(forecast)
    active, reactive = (
        {part.quantity.bus for part in forecast.parts if part.quantity.kind == kind}
        for kind in KINDS
    )
    if not prior.model.linear and (lacking := sorted(active - reactive)):
        text = "%s: no q_injection for %s: voltages and loadings need that, or a meter of it"
        log.warning(text, forecast.source, buses(lacking))
    if not prior.zero_injection and (idle := list(filter(prior.is_passive, prior.grid.position))):
        text = "nothing is attached to %s: --zero-injection lets forecasts determine more"
        log.warning(text, buses(idle))
    ratios = [
        sum(curve.values.mean() for curve in curves) / bus.load_mw
        for ((kind, number, _), _), curves in forecast.curves.items()
        if kind == "injection" and (bus := prior.grid.bus(number)).load_mw > 0
        if not (bus.has_generator or bus.has_other_equipment)
    ]
    if ratios and min(ratios) > 0:
        log.warning("%s: every load's forecast is positive, which is generation", forecast.source)
    if ratios and (ratio := np.median(np.abs(ratios))) > IN_KILOWATTS:
        text = (
            "%s: the loads are %.0f times the grid file's: if they are not in MW, give their unit"
        )
        log.warning(text, forecast.source, ratio)


def is_a_shape(source: str | os.PathLike[str]) -> bool:
    """Whether a forecast's source names a built-in shape of load. A `Path` is always a file."""
    return isinstance(source, str) and source in shapes.LOADS


class _When(NamedTuple):
    """A row's times, which count within a period if they repeat."""

    times_s: tuple[float, ...]
    period_s: float
    zone: tzinfo | None = None  # of times of day


@dataclass
class _Points:
    """The rows of one curve. Each has a line, a value, a std, and a std as a share of the value."""

    first: _When
    rows: dict[float, tuple[int, float, float, float]] = field(default_factory=dict)

    def add(self, when: _When, row: tuple[int, float, float, float]) -> None:
        if when[1:] != self.first[1:]:
            line = next(iter(self.rows.values()))[0]
            raise InputError(f"line {line} has another kind of time: give one of them a group")
        free = [time_s for time_s in when.times_s if time_s not in self.rows]
        # A date has two times in the hour that autumn repeats.
        wanted = when.times_s if when.period_s < math.inf else free[:1] or when.times_s
        for time_s in wanted:
            if self.rows.setdefault(time_s, row) is not row:
                line = self.rows[time_s][0]
                raise InputError(f"line {line} has this time already: rows add up only by group")

    def curve(self) -> Curve:
        times_s = sorted(self.rows)
        _, values, stds, shares = np.array([self.rows[time_s] for time_s in times_s]).T.copy()
        arrays = np.array(times_s), values, stds + shares * _floored(values)
        _, period_s, zone = self.first
        if period_s == math.inf:
            return Curve(*arrays)
        return Curve.repeating(*arrays, period_s, zone or UTC)


def _floored(values: Floats) -> Floats:
    return np.asarray(np.maximum(np.abs(values), PERCENT_FLOOR * np.abs(values).max()))


class _File:
    def __init__(self, path: str | os.PathLike[str], grid: Grid, zone: tzinfo) -> None:
        if not Path(path).exists() and not Path(path).suffix:
            raise InputError(f"{path}: no such file, nor one of the shapes {listed(shapes.LOADS)}")
        self._table = table = CsvTable(path, COLUMNS)
        self._grid, self._zone, self._when = grid, zone, cache(self._read_time)
        self._times = Times(table.numbers, lambda: map(clock.cell, table.rows(quietly=True)), zone)
        self._of_parts: dict[Part, _Points] = {}
        self._of_shapes: dict[str, _Points] = {}
        self._stations: list[CsvRow] = []

    def curves(self) -> list[tuple[Part, Curve]]:
        table = self._table
        table.each(self._take)
        dated = [t for p in self._of_parts.values() if p.first.period_s == math.inf for t in p.rows]
        low, high = clock.DAY_NUMBERS
        if any(time % 1 for time in dated) and low <= min(dated) <= max(dated) < high:
            what = "its times may be a spreadsheet's day numbers: format them as dates"
            table.fault(table.header.line, what)
        found = [(part, points.curve()) for part, points in self._of_parts.items()]
        for row in self._stations:  # A shape may be defined below the rows that use it.
            try:
                found += self._station(row)
            except InputError as error:
                table.fault(row.line, str(error))
        table.raise_faults()
        table.warn_of_unused()
        return found

    def _take(self, row: CsvRow) -> None:
        name = row.optional_text("shape").lower()
        if name and row.optional_text("bus"):
            self._stations.append(row)
            return
        _refuse(row, ("energy", "power_factor"), "goes with a bus and a shape")
        when, kind = self._when(clock.cell(row)), row.text("kind").lower()
        if name:
            _refuse(row, ("group",), "belongs to the rows that give a bus this shape")
            if kind not in _SIGNS:
                raise InputError(f"a shape's kind is load or generation, not {kind!r:.40}")
            if when.period_s == math.inf:
                raise InputError("a shape repeats: give its times like 07:30 or Mon 07:30")
            value, *stds = self._figures(row, Quantity("injection", 0))
            if value < 0:
                raise InputError(f"value is {value:g}: a shape's values cannot be negative")
            points, value = self._of_shapes.setdefault(name, _Points(when)), _SIGNS[kind] * value
        elif kind in KINDS:
            part = Part(Quantity(kind, self._grid.find_bus(place(row, "bus"))), _group(row))
            value, *stds = self._figures(row, part.quantity)
            points = self._of_parts.setdefault(part, _Points(when))
        else:
            raise InputError(f"a forecast's kind is injection or q_injection, not {kind!r:.40}")
        points.add(when, (row.line, value, stds[0], stds[1]))

    def _figures(self, row: CsvRow, quantity: Quantity) -> tuple[float, float, float]:
        """Return a row's value, its std, and its std as a share. One of the last two is 0."""
        titled, grid = self._table.header.units, self._grid
        value, unit = self._number(row, "value")
        unit = unit or row.optional_text("unit")
        size = units.size(quantity, grid, unit, titled.get("value", ()))
        std, unit = self._number(row, "std")
        if std < 0:
            raise InputError(f"std is {std:g}: it cannot be negative")
        if self._in_percent(unit):
            return value * size, 0.0, std / 100
        own = unit or any(map(units.is_unit, titled["std"]))
        std_size = units.size(quantity, grid, unit, titled["std"]) if own else size
        return value * size, std * std_size, 0.0

    def _in_percent(self, unit: str) -> bool:
        return bool({*([unit] if unit else self._table.header.units["std"])} & {*units.PERCENT})

    def _number(self, row: CsvRow, column: str) -> tuple[float, str]:
        digits, unit = units.split(cell := row.text(column))
        number = self._table.numbers.read(digits, column)
        if number is None or not abs(number) <= MAX_VALUE:
            raise InputError(f"{column} is {cell!r:.40}: it must be a number within ±{MAX_VALUE:g}")
        return number, unit

    def _read_time(self, cell: str) -> _When:
        if not cell:
            return _When((0.0,), DAY_S)
        try:
            if not (match := _REPEATING.fullmatch(" ".join(cell.split()))):
                return _When(self._times.read_both(cell), math.inf)
            seconds, zone = self._times.of_day(match[3])
        except InputError as error:
            raise InputError(f"time {error}") from None
        if not match[1]:
            return _When((seconds,), DAY_S, zone or self._zone)
        first, last = (_DAYS.index(day.lower()) for day in (match[1], match[2] or match[1]))
        days = ((first + later) % 7 for later in range((last - first) % 7 + 1))
        return _When(tuple(day * DAY_S + seconds for day in days), WEEK_S, zone or self._zone)

    def _station(self, row: CsvRow) -> Iterator[tuple[Part, Curve]]:
        _refuse(row, ("time", "date", "value", "unit"), "does not go with a bus and a shape")
        if row.optional_text("kind").lower() not in ("", "injection"):
            raise InputError("a shape gives both P and Q: leave kind empty")
        name, bus = row.text("shape").lower(), self._grid.find_bus(place(row, "bus"))
        if self._grid.bus(bus).reference:
            raise InputError(f"bus {bus} is a reference, whose injection includes the supply")
        curve = self._shape(name, self._energy_mwh(row))
        if row.optional_text("std"):
            percent, unit = self._number(row, "std")
            if not (self._in_percent(unit) and percent > 0):
                raise InputError("beside a shape, std is a positive percentage, such as 30%")
            curve = replace(curve, stds=percent / 100 * _floored(curve.values))
        factor = row.optional_number("power_factor")
        if factor is None:
            factor = shapes.POWER_FACTOR if curve.mean() < 0 else 1.0
        if not 0.1 <= abs(factor) <= 1:
            raise InputError(f"power_factor is {factor:g}: it must be from 0.1 to 1, or -0.1 to -1")
        tangent = math.sqrt(1 - factor**2) / factor
        return shapes.with_reactive(bus, _group(row) or name, curve, tangent)

    def _shape(self, name: str, energy_mwh: float) -> Curve:
        if name in self._of_shapes:
            curve = self._of_shapes[name].curve()
            if not curve.values.any() or curve.values.min() < 0 < curve.values.max():
                raise InputError(f"shape {name!r:.40} must be all load or all generation, not 0")
            return shapes.with_energy(curve, energy_mwh)
        if name not in shapes.BUILT_IN:
            known = listed([*self._of_shapes, *shapes.BUILT_IN], 20)
            raise InputError(f"unknown shape {name!r:.40} (the shapes are {known})")
        return shapes.built_in(name, self._zone, energy_mwh)

    def _energy_mwh(self, row: CsvRow) -> float:
        cell = row.text("energy")
        match = re.fullmatch(r"(.*?)\s*([kmg]?wh)?", cell, re.IGNORECASE | re.DOTALL)
        assert match
        titled = [unit for unit in self._table.header.units["energy"] if unit in _MWH]
        if not (unit := (match[2] or "".join(titled[:1])).lower()):
            raise InputError("energy has no unit: title its column energy_mwh or energy_kwh")
        energy = self._table.numbers.read(match[1], "energy")
        if energy is None or not 0 <= energy <= MAX_VALUE:
            raise InputError(f"energy is {cell!r:.40}: it must be a number, and not negative")
        return energy * _MWH[unit]


def _group(row: CsvRow) -> str:
    if len(group := row.optional_text("group").casefold()) > MAX_METER_NAME:
        raise InputError(f"a group's name has at most {MAX_METER_NAME} characters")
    return group


def _refuse(row: CsvRow, columns: tuple[str, ...], why: str) -> None:
    for column in filter(row.optional_text, columns):
        raise InputError(f"{column} {why}: leave it empty here")
