"""The `[[sources]]` tables of an agent's file, checked against its grid and its own buses."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from edgebp.formats.settings import Section
from edgebp.measurement.reading import equipment_of, locate
from edgebp.protocol.area.readings import MOST_METERS_AT_A_BUS
from edgebp.sources import custom
from edgebp.sources.c37118 import C37118
from edgebp.sources.c37118.channels import GROUPS
from edgebp.sources.dnp3 import Dnp3
from edgebp.sources.iec104 import Iec104
from edgebp.sources.modbus import Modbus
from edgebp.sources.mqtt import Mqtt
from edgebp.sources.point import POINT_KEYS, Point, read_point
from edgebp.sources.point_list import listed_meters
from edgebp.sources.replay import Replay
from edgebp.sources.source import Site, Source

TYPES: dict[str, type[Source]] = {
    "modbus": Modbus,
    "c37118": C37118,
    "iec104": Iec104,
    "dnp3": Dnp3,
    "mqtt": Mqtt,
    "csv": Replay,
}


@dataclass(frozen=True)
class PhaseReference:
    """The reference for an agent's PMU angles: its bus, and the agent that publishes it."""

    bus: int
    publisher: str
    point: Point | None  # the reference PMU, if this agent is the publisher


def read_sources(
    file: Section, site: Site, phase_from: str | None
) -> tuple[tuple[Source, ...], PhaseReference | None]:
    """Return an agent's sources, and the reference for their PMU angles if they have any.
    `phase_from` is empty for the agent of the reference bus, and None if a fault hides it."""
    names: set[str] = set()
    sources: list[Source] = []
    points: list[Point] = []
    vague: set[Point] = set()  # those that may be meant as PMU angles, for all that can be told
    listed = True  # whether every meter that the user meant is among the points
    tables = [
        (table, _type(table), _name(table, number, names))
        for number, table in enumerate(file.sections("sources", None), 1)
    ]
    for table, kind, name in tables:
        keys = None if not kind or kind.METER_KEYS is None else POINT_KEYS + kind.METER_KEYS
        meters = list(table.sections("meters", keys))
        if has_point_list(table) and kind and site.grid:
            path = table.file("points")
            sharers = [n for t, _, n in tables if has_point_list(t) and t.file("points") == path]
            sharers += site.list_readers.get(path, ())
            meters += listed_meters(table, kind, site.grid, name, dict.fromkeys(sharers))
        held = table.flag("held", False)
        own = [read_point(meter, site.grid, name, held=held) for meter in meters]
        if kind:
            if kind.NEEDS_METERS and not (own or has_point_list(table)) and table.sound("points"):
                cause = "missing: give a [[sources.meters]] table for each, or a list in `points`"
                table.refuse("meters", cause)
            sources.append(kind(name, table, own, site))
            own = sources[-1].points
        points += own
        vague |= {p for p in own if not (kind and p.section.sound("kind", "bus", *GROUPS))}
        listed &= table.sound("meters", "points")
    _share_lines(sources)

    angles = [point for source in sources for point in source.angles if point.placed]
    bus = _reference_bus(site, angles)
    reference, voltages = None, [point for point in angles if point.template.kind == "angle"]
    if angles and bus is not None and site.plan and phase_from is not None:
        publisher = phase_from or site.plan.name[site.plan.area_of[bus]]
        at_bus = (p for p in voltages if p.template.bus == bus and publisher == site.agent)
        reference = PhaseReference(bus, publisher, next(at_bus, None))
        if publisher == site.agent and not reference.point and listed and not vague:
            file.refuse(
                "sources",
                f"{publisher} publishes the reference PMU's angle, so it needs a c37118 angle "
                f"meter at bus {bus} (or name the agent that has one in phase_from)",
            )
    # The reference PMU may be at another agent's bus, and so may whatever could be meant as it.
    maybe = vague if reference else vague.union(voltages)
    exempt = {p for p in maybe if p.template.bus == bus} | {reference and reference.point}
    _check_places([point for point in points if point not in exempt], site)
    return tuple(sources), reference


def has_point_list(table: Section) -> bool:
    """Whether `points` names a point list. A user's own source may mean something else by it."""
    given = table.table.get("points")
    is_a_file = isinstance(given, str) and given.lower().endswith((".csv", ".xlsx"))
    return is_a_file or (given is not None and str(table.table.get("type")) in TYPES)


def _share_lines(sources: list[Source]) -> None:
    firsts: dict[object, Source] = {}
    for source in sources:
        if source.line and source.table.sound("host", "port", "serial"):
            first = firsts.setdefault((source.type, source.line), source)
            if first is not source:
                first.share(source)


def _type(table: Section) -> type[Source] | None:
    if (name := custom.read_type(table, TYPES)) is None:
        return None
    kind = TYPES.get(name, custom.Custom)
    if kind.KEYS is not None:
        table.allow(("type", "name", "held", *kind.KEYS, "meters", "points"))
    return kind


def _name(table: Section, number: int, taken: set[str]) -> str:
    """Return the source's name, or a unique one if that is faulty, so that no meters clash."""
    kind = table.text("type") or f"source {number}"
    name = table.text("name", f"{kind}{number}" if kind in taken else kind)
    if not (name.strip() and len(name) <= 64 and name.isprintable()):
        table.refuse("name", "must be 1 to 64 printable characters, with only plain spaces")
    if name in taken:
        table.refuse("name", f"another source is named {name!r}")
    name = name if table.sound("name") else f"source {number}"
    taken.add(name)
    return name


def _check_places(points: list[Point], site: Site) -> None:
    grid, model, plan, agent, _ = site
    seen: dict[object, Point] = {}
    wholes: dict[object, Point] = {}  # the first part of each sum
    crowd: Counter[object] = Counter()
    for point in points:
        reading, table = point.template, point.section
        if model and reading.kind:
            with table.blaming("kind"):
                model.check(reading.kind)
        if plan and agent and table.sound("bus", "to_bus"):  # A wrong bus shows in to_bus first.
            owner = plan.name[plan.area_of[int(reading.bus)]]
            if owner != agent:
                table.refuse("bus", f"bus {reading.bus} belongs to {owner}, not to {agent}")
        if not (grid and point.placed and table.sound("bus", "meter")):
            continue
        quantity = equipment_of(locate(reading, grid), grid)
        if point.sum:
            first = wholes.setdefault((reading.kind, point.sum), point)
            if locate(first.template, grid) != quantity:
                table.refuse("sum", f"{first.section.title} has this sum at another place")
            if first is not point:
                continue
        key = quantity, "" if point.is_state else point.sum or reading.meter
        if (first := seen.setdefault(key, point)) is not point:
            remedy = "keep one" if point.is_state else "give each its own name in `meter`"
            table.refuse("meter", f"{first.section.title} reads {point} too: {remedy}")
        elif not point.is_state:
            crowd[reading.bus] += 1
            if crowd[reading.bus] == MOST_METERS_AT_A_BUS + 1:
                table.refuse("bus", f"a bus has at most {MOST_METERS_AT_A_BUS} meters")


def _reference_bus(site: Site, angles: list[Point]) -> int | None:
    if not (grid := site.grid):
        return None
    bus = grid.first_reference(grid.position)
    if angles and bus is None:
        angles[0].section.refuse("kind", f"{grid.name} has no reference bus for PMU angles")
    elif angles:
        (joined,) = (set(part) for part in grid.islands(lambda _: True) if bus in part)
        for point in angles:
            if point.template.bus not in joined:
                point.section.refuse("bus", f"no branches join it to the reference bus, {bus}")
    return bus
