"""Files of historical values, which pseudo-measurements read in place of the grid's power flow."""

from __future__ import annotations

import csv
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from edgebp.errors import InputError
from edgebp.formats.readings import units
from edgebp.formats.readings.columns import PLACED
from edgebp.formats.readings.places import quantity_of
from edgebp.formats.readings.units import StatedStd
from edgebp.formats.results import WORKED_OUT
from edgebp.formats.tables.table import CsvRow, CsvTable
from edgebp.grid.network import Grid
from edgebp.measurement.kinds import KINDS, Role
from edgebp.measurement.prior import PSEUDO_VARIANCE, Pseudo
from edgebp.measurement.reading import MAX_STD, Quantity, Reading, checked, numbers

COLUMNS = replace(
    PLACED,
    required=("kind", "bus", "value"),
    optional=("to_bus", "circuit", "std", "unit"),
    hint="",
)


def read_history(path: str | os.PathLike[str], grid: Grid) -> dict[Quantity, Pseudo]:
    """Read pseudo-measurements, laid out like readings: each quantity once, `std` optional."""
    history: dict[Quantity, Pseudo] = {}
    lines: dict[Quantity, int] = {}

    def add(row: CsvRow) -> None:
        if is_an_estimate and row.text("kind") in WORKED_OUT:
            return
        quantity = quantity_of(row, grid)
        titled = table.header.units
        size = units.size(quantity, grid, row.optional_text("unit"), titled["value"])
        value, std = row.number("value") * size, None
        if cell := row.optional_text("std"):
            place = quantity, grid
            std = StatedStd.read("std", cell, table.numbers, place, size, titled["std"]).of(value)
        kind = KINDS[quantity.kind]
        if kind.role in (Role.STATE, Role.MEASURED):
            hint = ": its state is in the grid file" * kind.is_state
            raise InputError(f"a {kind.name} has no historical value{hint}")
        bus, to_bus, circuit = numbers(quantity, grid)
        own_std = MAX_STD if std is None else std
        checked(Reading(kind.name, bus, value, own_std, to_bus=to_bus, circuit=circuit), grid)
        either_end = quantity._replace(bus=0) if kind.at_branch else quantity
        if lines.setdefault(either_end, row.line) != row.line:
            raise InputError(f"line {lines[either_end]} gives this {quantity.kind} already")
        history[quantity] = Pseudo(value, min(std**2, PSEUDO_VARIANCE)) if std else Pseudo(value)

    table = CsvTable(path, COLUMNS)
    is_an_estimate = "observable" in table.header.titles  # as `estimate -o` writes one
    table.parse(add)
    return history


def write_history(path: Path, grid: Grid, history: Mapping[Quantity, Pseudo]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["kind", "bus", "to_bus", "circuit", "value", "std"])
        for quantity, (value, variance) in history.items():
            std = variance**0.5 if variance < PSEUDO_VARIANCE else ""
            writer.writerow([quantity.kind, *numbers(quantity, grid), value, std])
