"""An output's point list: reading and checking one, making a whole one, and writing it."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from edgebp.errors import InputError
from edgebp.formats.readings import units
from edgebp.formats.readings.columns import POINTS
from edgebp.formats.readings.places import place
from edgebp.formats.tables.header import Columns
from edgebp.formats.tables.table import CsvRow, CsvTable
from edgebp.grid.ratings import Ratings
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.reading import Quantity, Reading, locate
from edgebp.outputs.point import COLUMNS, VERDICT, Point
from edgebp.outputs.snapshot import Place
from edgebp.sources.source import Site

MOST_POINTS = 200_000
HEADING = "address", "kind", "bus", "to_bus", "circuit", "what", "unit", "sign", "deadband", "name"

_COLUMNS = Columns(
    required=HEADING[:2],
    optional=HEADING[2:],
    aliases={"address": ("ioa", "register"), "name": ("tag",)}
    | {name: POINTS.aliases[name] for name in ("bus", "circuit", "unit")},
    labels=("what", "unit", "name"),
)
_RATED = "loading", "overload"
_SIGNED = "flow", "q_flow", "injection", "q_injection"


def read_points(path: Path, site: Site, addresses: range, width: int) -> list[Point]:
    """Return a list's points in order of address. Each takes `width` of the `addresses`."""
    table, lines = CsvTable(path, _COLUMNS), dict[int, int]()

    def convert(row: CsvRow) -> Point:
        first, last = (address := row.integer("address")), addresses[-width]
        if not addresses[0] <= address <= last:
            raise InputError(f"address is {address}: it must be from {addresses[0]} to {last}")
        if taken := [lines[each] for each in range(first, first + width) if each in lines]:
            span = f": each point takes {width} addresses" * (width > 1)
            raise InputError(f"address {address} clashes with the point of line {taken[0]}{span}")
        lines.update(dict.fromkeys(range(first, first + width), row.line))
        return _point(row, address, site)

    if any(row.ordinal > MOST_POINTS for row in table.rows(quietly=True)):
        raise InputError(f"{path}: a list has at most {MOST_POINTS:,} points")
    if not (points := table.parse(convert)):
        raise InputError(f"{path}: it lists no point")
    table.warn_of_unused()
    return sorted(points, key=lambda point: point.address)


def _point(row: CsvRow, address: int, site: Site) -> Point:
    kind, name = row.text("kind").lower(), row.optional_text("name")
    what = row.optional_text("what").lower() or "value"
    if kind != VERDICT and kind not in COLUMNS:
        raise InputError(f"unknown kind {kind!r:.40} (the kinds are {', '.join(COLUMNS)}, verdict)")
    analog = kind != VERDICT and not COLUMNS[kind].alarm
    if what not in ("value", "std")[: 1 + analog]:
        raise InputError(f"what is {what!r:.40}: for kind {kind}, give value{' or std' * analog}")
    for column in ["unit", "deadband"] * (not analog) + [*HEADING[2:5]] * (kind == VERDICT):
        if row.optional_text(column):
            raise InputError(f"{column} does not apply to kind {kind}: leave it empty")
    sign = row.integer("sign") if row.optional_text("sign") else 1
    if sign != 1 and not (sign == -1 and kind in _SIGNED):
        raise InputError(f"sign is {sign}: it must be 1, or -1 for a flow or an injection")
    if kind == VERDICT:
        return Point(address, kind, name=name)
    if (deadband := row.optional_number("deadband")) is not None and deadband < 0:
        raise InputError(f"deadband is {deadband:g}: it must not be negative")
    quantity, unit = _located(row, kind, site), row.optional_text("unit")
    if fault := _fault(kind, quantity, site):
        raise InputError(fault)
    where, size = _place(quantity, site), _size(kind, quantity, unit, site)
    far_end = where[0] != quantity.bus
    return Point(address, kind, where, far_end, what, unit, size, sign, deadband, name)


def _located(row: CsvRow, kind: str, site: Site) -> Quantity:
    assert site.grid
    meter = KINDS[COLUMNS[kind].meter]
    to_bus, circuit = (place(row, c) if row.optional_text(c) else None for c in HEADING[3:5])
    if meter.at_branch and to_bus is None:
        raise InputError(f"kind {kind} needs to_bus")
    if not meter.at_branch and (to_bus, circuit) != (None, None):
        raise InputError(f"kind {kind} belongs to one bus: leave to_bus and circuit empty")
    reading = Reading(meter.name, place(row, "bus"), 0.0, to_bus=to_bus, circuit=circuit)
    return locate(reading, site.grid)


def _place(quantity: Quantity, site: Site) -> Place:
    assert site.grid
    if not KINDS[quantity.kind].at_branch:
        return quantity.bus, None, None
    branch = site.grid.branches[quantity.branch]
    return branch.from_bus, branch.to_bus, site.grid.circuits[quantity.branch]


def _fault(kind: str, quantity: Quantity, site: Site) -> str:
    """Return why that point could never have a value at this site, or "" if it can."""
    grid, model, plan, agent, _ = site
    assert grid
    bus, to_bus, _circuit = _place(quantity, site)
    if model and not model.has(KINDS[kind if kind in KINDS else quantity.kind]):
        return f'the DC model has no {kind}: set model = "ac"'
    if kind in _RATED and math.isnan(Ratings(grid, [quantity.branch]).least_mva[0]):
        return f"branch {bus}-{to_bus} has no rating in the grid file"
    if kind == "current" and not grid.bus(quantity.bus).base_kv:
        return f"a current needs a base voltage, and the grid file has none for bus {quantity.bus}"
    hides_losses = plan and plan.prior.model.linear and plan.prior.model_error
    if hides_losses and kind == "flow" and bus != quantity.bus:
        return f"with a model error, DC gives this flow only where its branch starts, at bus {bus}"
    if plan and agent and (owner := plan.name[plan.area_of[bus]]) != agent:
        what = f"bus {bus}" if to_bus is None else f"branch {bus}-{to_bus} starts at bus {bus}, and"
        return f"{what} belongs to {owner}, not to {agent}: take it from there, or from `watch`"
    return ""


def _size(kind: str, quantity: Quantity, unit: str, site: Site) -> float:
    assert site.grid
    if kind != "loading":
        return units.size(quantity, site.grid, unit)
    if unit and units.spelt(unit) not in units.PERCENT:
        raise InputError(f"unit is {unit!r:.40}, but a loading is in percent")
    return 1.0


def every_point(site: Site) -> Iterator[Point]:
    """Yield the verdict, and each value, std and alarm that a site has, but losses. Their addresses
    are all 0. A branch's values are those at the bus where it starts."""
    grid = site.grid
    assert grid
    yield Point(0, VERDICT)
    own = set(site.buses or grid.position)
    places = [(bus.number, -1, bus.name) for bus in grid.buses if bus.number in own]
    places += [(b.from_bus, at, b.name) for at, b in enumerate(grid.branches) if b.from_bus in own]
    for bus, branch, name in places:
        for kind, column in COLUMNS.items():
            meter, quantity = KINDS[column.meter], Quantity(column.meter, bus, branch)
            wanted = meter.at_branch == (branch >= 0) and not kind.endswith("loss")
            if wanted and not _fault(kind, quantity, site):
                unit = "" if column.alarm else "%" if kind == "loading" else meter.unit.spellings[0]
                for what in ("value", "std")[: 1 + (not column.alarm)]:
                    yield Point(0, kind, _place(quantity, site), False, what, unit, name=name or "")


def cells(point: Point) -> list[str]:
    """Return a point's row. Its name is one line of text, which no spreadsheet takes for more."""
    name = " ".join(point.name.split())
    name = "'" * name.startswith(("=", "+", "-", "@")) + name
    sign = None if point.sign == 1 else point.sign
    row = point.address, point.kind, *point.ends, point.what, point.unit, sign, point.deadband, name
    return ["" if cell is None else str(cell) for cell in row]


def dump(rows: Iterable[Sequence[str]]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([HEADING, *rows])
    return text.getvalue().encode()
