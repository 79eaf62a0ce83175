"""A point list, which says what meter each of a historian's tags is."""

from __future__ import annotations

import logging
import math
import os
from dataclasses import dataclass
from pathlib import Path

from edgebp.errors import InputError
from edgebp.formats.readings import units
from edgebp.formats.readings.columns import POINTS
from edgebp.formats.readings.places import quantity_of
from edgebp.formats.readings.units import StatedStd
from edgebp.formats.readings.values import Conversion, is_held
from edgebp.formats.tables.table import CsvRow, CsvTable, listed
from edgebp.grid.names import Names
from edgebp.grid.network import Grid
from edgebp.measurement.kinds import KINDS, Role
from edgebp.measurement.reading import MAX_METER_NAME, Quantity, check_std

log = logging.getLogger("edgebp")


@dataclass(frozen=True)
class ListedPoint:
    """One tag of a point list. Its value, in `unit`, is `scale` times the cell, plus `offset`."""

    tag: str
    quantity: Quantity
    source: str  # the file and the line that it comes from
    unit: str = ""
    scale: float = 1.0  # with the sign
    offset: float = 0.0
    std: str = ""  # in `unit`, or in percent
    lifetime_s: float = math.nan
    held: bool = False


class PointList:
    """The points of a list, and how one file of readings uses them."""

    def __init__(self, path: str | os.PathLike[str], grid: Grid) -> None:
        self._table, self._grid = CsvTable(path, POINTS), grid
        self._lines: dict[str, int] = {}
        self._conversions: dict[tuple[str, str], Conversion] = {}
        self.seen: set[str] = set()  # the tags that the file has
        self.path, self.points = self._table.path, self._table.parse(self._point)
        if not self.points:
            raise InputError(f"{self.path}: it lists no tags")
        self._table.warn_of_unused()
        self._names = Names((at, [point.tag]) for at, point in enumerate(self.points))

    def find(self, tag: str) -> ListedPoint | None:
        found = self._names.find(tag)
        return self.points[found[0]] if len(found) == 1 else None

    def conversion(self, point: ListedPoint, unit: str) -> Conversion:
        if not (conversion := self._conversions.get((point.tag, unit))):
            size = self._size(point, unit)
            accuracy = accuracy_of(point, self._table, self._grid, size)
            fields = point.scale, point.offset, accuracy, point.lifetime_s, point.held
            conversion = Conversion(point.quantity, point.tag, size, *fields)
            self._conversions[point.tag, unit] = conversion
        return conversion

    def warn_of_unseen(self, path: Path) -> None:
        if absent := [point.tag for point in self.points if point.tag not in self.seen]:
            log.warning("%s: tags of %s that it lacks: %s", path, self.path, listed(absent))

    def _size(self, point: ListedPoint, stated: str) -> float:
        """Return the factor from a point's unit to its kind's, checked against a `stated` unit."""
        place = point.quantity, self._grid
        if not stated or (not point.unit and _is_trim(point.scale)):
            return units.size(*place, stated or point.unit)
        own, exported = units.size(*place, point.unit), units.size(*place, stated)
        if not (own == exported or _is_trim(own * point.scale / exported)):
            theirs = repr(point.unit) if point.unit else f"a scale of {abs(point.scale):g}"
            raise InputError(
                f"{point.tag} is in {stated!r} here, but has {theirs} in {point.source}"
            )
        return own

    def _point(self, row: CsvRow) -> ListedPoint:
        if self._lines.setdefault(tag := row.text("tag"), row.line) != row.line:
            raise InputError(f"line {self._lines[tag]} has the tag {tag!r:.80} already")
        return listed_point(row, self._grid)


def _is_trim(scale: float) -> bool:
    """Whether a scale is so near 1 that it corrects a meter's gain, and converts no unit."""
    return 0.8 < abs(scale) < 1.25


def listed_point(row: CsvRow, grid: Grid) -> ListedPoint:
    tag, quantity = row.cells.get("tag", ""), quantity_of(row, grid)
    if len(tag) > MAX_METER_NAME:
        raise InputError(f"a tag has at most {MAX_METER_NAME} characters")
    scale, offset = row.optional_number("scale"), row.optional_number("offset") or 0.0
    if scale == 0:
        raise InputError("scale is 0")
    scale = _sign(row, quantity) * (scale or 1.0)
    offset += quantity.kind == "breaker" and scale < 0  # so that 1 is open, and 0 closed
    source, unit = f"{row.table.path}:{row.line}", row.optional_text("unit")
    more = row.optional_text("std"), lifetime(row), is_held(row)
    point = ListedPoint(tag, quantity, source, unit, scale, offset, *more)
    if accuracy := accuracy_of(point, row.table, grid, units.size(quantity, grid, unit)):
        check_std("std", accuracy.least)
    return point


def accuracy_of(point: ListedPoint, table: CsvTable, grid: Grid, size: float) -> StatedStd | None:
    if not point.std or KINDS[point.quantity.kind].is_state:
        return None
    place, titled = (point.quantity, grid), table.header.units["std"]
    return StatedStd.read("std", point.std, table.numbers, place, size, titled)


def _sign(row: CsvRow, quantity: Quantity) -> float:
    cell = row.cells.get("sign", "")
    sign = float(f"{cell}1") if cell in ("+", "-") else row.optional_number("sign")
    if sign not in (None, 1, -1):
        raise InputError(f"sign is {cell!r:.40}: it must be 1 or -1")
    if sign == -1 and KINDS[quantity.kind].role is Role.MEASURED:
        raise InputError(
            "a reversed CT reads the same magnitude, and an angle with an offset of 180"
        )
    return sign or 1.0


def lifetime(row: CsvRow) -> float:
    """Return a row's `lifetime_s`, or NaN if it gives none."""
    if not (cell := row.optional_text("lifetime_s")):
        return math.nan
    seconds = math.inf if cell.lower() in ("inf", "infinity") else row.number("lifetime_s")
    if seconds <= 0:
        raise InputError(f"lifetime_s is {seconds:g}: it must be positive, or inf")
    return seconds
