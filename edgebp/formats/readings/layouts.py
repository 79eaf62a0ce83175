"""The three layouts of a readings file: rows that place their meters, rows of tags, and a column
for each tag. Each gives its cells to `Values`."""

from __future__ import annotations

import logging
import re
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from itertools import islice
from pathlib import Path

from edgebp.errors import InputError
from edgebp.formats.readings import units
from edgebp.formats.readings.clock import Clock
from edgebp.formats.readings.columns import QUALITY, WIDE
from edgebp.formats.readings.log import ReadingLog
from edgebp.formats.readings.places import quantity_of
from edgebp.formats.readings.points import ListedPoint, PointList, lifetime
from edgebp.formats.readings.quality import Screen
from edgebp.formats.readings.units import StatedStd
from edgebp.formats.readings.values import Conversion, Values
from edgebp.formats.tables import header as headers
from edgebp.formats.tables.header import Columns, Header, NoHeader, words
from edgebp.formats.tables.table import CsvRow, CsvTable, is_absent, listed
from edgebp.grid.network import Grid
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.reading import Quantity

log = logging.getLogger("edgebp")

MOST_NAMED_TAGS = 1000
_BRACKETED = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")
_OF_QUALITY = re.compile(r"(.*?)[\s._:/(\[-]*(quality|qual|status)[)\]]?", re.IGNORECASE)

_TagColumn = tuple[ListedPoint, str]  # with its unit


class Layout:
    """A reader of one layout of a readings file, whose `take` is called with each data row."""

    def __init__(self, table: CsvTable, grid: Grid, screen: Screen) -> None:
        self.table, self.grid, self.screen = table, grid, screen
        self._read_preamble()
        self.clock = Clock(table)
        self.log = ReadingLog(grid, timed=self.clock.timed, source=str(table.path))
        self.values = Values(self.log, screen)

    def _read_preamble(self) -> None:
        """Read and skip any rows between the header and the data."""
        raise NotImplementedError

    def take(self, row: CsvRow) -> None:
        raise NotImplementedError

    def report(self) -> None:
        """Warn of the columns and tags that were not used."""
        self.table.warn_of_unused()


class _Rows(Layout):
    """A layout of a readings file that has one value in each row."""

    def __init__(self, table: CsvTable, grid: Grid, screen: Screen) -> None:
        super().__init__(table, grid, screen)
        self._choose_columns()
        self._qualities = [name for name in QUALITY if name in table.header.positions]
        self._read_accuracy = lru_cache(maxsize=1 << 14)(self._accuracy_in)
        self._titled = table.header.units["value"]

    def _read_preamble(self) -> None:
        """Read a row of units below the header, which is known by having no kind or tag."""
        table, first = self.table, next(self.table.rows(quietly=True), None)
        if not first or not (stated := tuple(words(first.cells["value"]))):
            return
        placing = first.cells.get("kind", first.cells.get("tag", ""))
        if all(map(units.is_unit, stated)) and not any(map(str.isalnum, placing)):
            table.start = first.line
            for name in ("value", "std", "end_std"):
                cell = first.cells.get(name, "")
                table.header.units[name] = (*table.header.units.get(name, ()), *words(cell))

    def _choose_columns(self) -> None:
        """Find the quality column, and ignore a `status` or `unit` that means something else."""
        positions = self.table.header.positions
        for at, title in self.table.unused().items():
            if re.search(r"(?<!e)qual", title, re.IGNORECASE):
                positions.setdefault("quality", at)
        sample = list(islice(self.table.rows(quietly=True), 1000))

        def cells(name: str) -> list[str]:
            return [cell for row in sample if (cell := row.optional_text(name))]

        if cells("status") and not any(map(self.screen.knows, cells("status"))):
            del positions["status"]
        if cells("unit") and all(any(map(str.isdigit, cell)) for cell in cells("unit")):
            del positions["unit"]  # generating units

    def _number(self, row: CsvRow, quantity: Quantity) -> tuple[float | str | None, str]:
        """Return a row's value, or None if it is left out, and its unit if the row states one."""
        for name in self._qualities:
            if not self.screen.passes(name, row.cells[name], row.line):
                return None, ""
        cell, suffix = units.split(row.cells["value"])
        unit = row.optional_text("unit") if "unit" in row.cells else ""
        if suffix and unit and units.spelt(unit) != suffix:
            raise InputError(f"value is {row.cells['value']!r:.40}, but its unit is {unit!r:.40}")
        return self.values.number(row, cell, quantity), unit or suffix

    def _accuracy(self, row: CsvRow, column: str, conversion: Conversion) -> StatedStd | None:
        if not (cell := row.cells.get(column)):
            return None
        return self._read_accuracy(column, cell, conversion.quantity, conversion.size)

    def _accuracy_in(
        self, column: str, cell: str, quantity: Quantity, size: float
    ) -> StatedStd | None:
        if is_absent(cell):
            return None
        titled, place = self.table.header.units[column], (quantity, self.grid)
        if KINDS[quantity.kind].is_state:
            cell, titled = units.split(cell)[0], ()
        return StatedStd.read(column, cell, self.table.numbers, place, size, titled)


class PlacedRows(_Rows):
    def __init__(self, table: CsvTable, grid: Grid, screen: Screen) -> None:
        super().__init__(table, grid, screen)
        # A long file names few places, many times.
        self._places: dict[tuple[str | None, ...], Quantity] = {}
        self._conversions: dict[tuple[Quantity, str, str], Conversion] = {}

    def take(self, row: CsvRow) -> None:
        cells = row.cells
        place = cells["kind"], cells["bus"], cells.get("to_bus"), cells.get("circuit")
        if not (quantity := self._places.get(place)):
            quantity = self._places[place] = quantity_of(row, self.grid)
        number, unit = self._number(row, quantity)
        if number is None:
            return
        key = quantity, row.optional_text("meter"), unit
        if not (conversion := self._conversions.get(key)):
            size = units.size(quantity, self.grid, unit, self._titled)
            conversion = self._conversions[key] = Conversion(quantity, key[1], size)
        accuracy = self._accuracy(row, "std", conversion)
        end = self._accuracy(row, "end_std", conversion)
        time_s = self.clock.read(row)
        self.values.take(row, time_s, conversion, number, accuracy, lifetime(row), end)


def _require_std(point: ListedPoint, accuracy: StatedStd | None) -> StatedStd | None:
    if accuracy is None and not KINDS[point.quantity.kind].is_state:
        raise InputError(f"{point.tag} has no std: give it one in {point.source}")
    return accuracy


class TaggedRows(_Rows):
    def __init__(self, table: CsvTable, grid: Grid, screen: Screen, points: PointList) -> None:
        super().__init__(table, grid, screen)
        self._points, self._find = points, lru_cache(maxsize=1 << 16)(points.find)
        self._strangers: Counter[str] = Counter()
        if len(self._titled) > 1:
            raise InputError(f"{table.path}:{table.header.line}: the values' title has two units")

    def take(self, row: CsvRow) -> None:
        tag = row.text("tag")
        if not (point := self._find(tag)):
            known = tag in self._strangers or len(self._strangers) < MOST_NAMED_TAGS
            self._strangers[tag if known else "..."] += 1
            return
        self._points.seen.add(point.tag)
        number, unit = self._number(row, point.quantity)
        if number is not None:
            conversion = self._points.conversion(point, unit or "".join(self._titled))
            own = self._accuracy(row, "std", conversion)
            accuracy = _require_std(point, own or conversion.accuracy)
            time_s = self.clock.read(row)
            self.values.take(row, time_s, conversion, number, accuracy, conversion.lifetime_s)

    def report(self) -> None:
        path, listing = self.table.path, self._points.path
        if self._strangers and not self._points.seen:
            raise InputError(f"{path}: {listing} has none of its tags: {listed(self._strangers)}")
        super().report()
        if count := self._strangers.total():
            strangers = listed(self._strangers)
            log.warning(
                "%s: left out %d rows of tags not in %s: %s", path, count, listing, strangers
            )
        self._points.warn_of_unseen(path)


class TagColumns(Layout):
    def __init__(self, table: CsvTable, grid: Grid, screen: Screen, points: PointList) -> None:
        self._points = points
        self._columns = _tag_columns(table.header.titles, points)
        firsts: dict[str, int] = {}
        for at, (point, _) in self._columns.items():
            if firsts.setdefault(point.tag, at) != at:
                raise InputError(f"{table.path}:{table.header.line}: two columns give {point.tag}")
        self._points.seen.update(firsts)
        self._quality_of = self._quality_columns(table, firsts)
        table.claimed |= {*self._columns, *self._quality_of.values()}
        table.numeric += self._columns
        super().__init__(table, grid, screen)

    def _quality_columns(self, table: CsvTable, tagged: dict[str, int]) -> dict[int, int]:
        """Return the column of quality for each tag's column. Its title names the tag; or else it
        is for the column before it, or if it is the only one, for the whole row."""
        named, bare = {}, []
        for at, title in table.unused().items():
            if at in self._columns or not (match := _OF_QUALITY.fullmatch(title)):
                continue
            if not match[1]:
                bare.append(at)
            elif (point := self._points.find(match[1])) and point.tag in tagged:
                named[tagged[point.tag]] = at
        if len(bare) == 1:
            return dict.fromkeys(self._columns, bare[0]) | named
        return {at - 1: at for at in bare if at - 1 in self._columns} | named

    def _read_preamble(self) -> None:
        """Read rows of units or descriptions, which have no digit in the column of time."""
        table = self.table
        when = table.header.positions.get("time", table.header.positions.get("date", 0))
        for row in islice(table.rows(quietly=True), 5):
            cells = {at: row.record[at] for at in self._columns}
            if any(map(str.isdigit, row.record[when])) or any(map(_is_number, cells.values())):
                return
            table.start = row.line
            if any(map(units.is_unit, cells.values())):
                for at, cell in cells.items():
                    point, titled = self._columns[at]
                    if titled and not is_absent(cell) and units.spelt(titled) != units.spelt(cell):
                        table.fault(row.line, f"{point.tag} is in {cell!r:.40}, and in {titled!r}")
                    unit = titled or ("" if is_absent(cell) else cell)
                    self._columns[at] = point, unit

    def take(self, row: CsvRow) -> None:
        time_s, record, values = self.clock.read(row), row.record, self.values
        for at, (point, unit) in self._columns.items():
            quality = self._quality_of.get(at)
            if quality is not None and not self.screen.passes("quality", record[quality], row.line):
                continue
            try:
                cell, suffix = units.split(record[at])
                number = values.number(row, cell, point.quantity)
                if number is not None:
                    conversion = self._points.conversion(point, suffix or unit)
                    accuracy = conversion.accuracy or _require_std(point, None)
                    values.take(row, time_s, conversion, number, accuracy, conversion.lifetime_s)
            except InputError as error:
                named = str(error).startswith(point.tag)
                raise InputError(str(error) if named else f"{point.tag}: {error}") from None

    def report(self) -> None:
        super().report()
        self._points.warn_of_unseen(self.table.path)


def find_tagged_header(
    points: PointList, path: Path, lines: Iterable[str], columns: Columns
) -> Header:
    """Return the header of a file with a tag column, or else the line with the most tags."""
    try:
        return headers.find_header(path, lines, columns)
    except NoHeader as error:
        complaint = error
    best: tuple[Header, dict[int, _TagColumn]] | None = None
    for header in headers.candidates(lines):
        tagged = _tag_columns(header.titles, points)
        others = (title for at, title in enumerate(header.titles) if at not in tagged)
        if len(tagged) > len(best[1] if best else ()) and not any(map(_is_number, others)):
            best = header, tagged
    if best is None:
        raise complaint
    return headers.settled(path, best[0], WIDE, best[1])


def _tag_columns(titles: Iterable[str], points: PointList) -> dict[int, _TagColumn]:
    """Return the columns, by position, whose title is a tag, perhaps with a unit in brackets."""
    columns = {}
    for at, title in enumerate(titles):
        match = _BRACKETED.fullmatch(title[:300])
        if point := points.find(title):
            columns[at] = point, ""
        elif match and not _OF_QUALITY.fullmatch(match[2]) and (point := points.find(match[1])):
            columns[at] = point, match[2].strip()
    return columns


def _is_number(cell: str) -> bool:
    """Whether a cell looks like a number or a date."""
    return re.fullmatch(r"[+-]?[\d.,:/ TZe+-]*\d[Z.]?", cell) is not None
