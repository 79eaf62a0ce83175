"""The `[[sources]]` tables of an agent's file, checked against its grid and its own buses."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from edgebp.formats.settings import Section
from edgebp.measurement.reading import locate
from edgebp.protocol.area.readings import MOST_METERS_AT_A_BUS
from edgebp.protocol.plan import Plan
from edgebp.sources import custom
from edgebp.sources.c37118 import C37118
from edgebp.sources.iec104 import Iec104
from edgebp.sources.modbus import Modbus
from edgebp.sources.mqtt import Mqtt
from edgebp.sources.point import POINT_KEYS, Point, read_point
from edgebp.sources.replay import Replay
from edgebp.sources.source import Site, Source

TYPES: dict[str, type[Source]] = {
    "modbus": Modbus,
    "c37118": C37118,
    "iec104": Iec104,
    "mqtt": Mqtt,
    "csv": Replay,
}


@dataclass(frozen=True)
class PhaseReference:
    """What an agent's PMU angles are taken against."""

    bus: int
    publisher: str
    point: Point | None  # the reference PMU, if this agent is the publisher


def read_sources(
    file: Section, plan: Plan, agent: str
) -> tuple[tuple[Source, ...], PhaseReference | None]:
    site = Site(plan.grid, plan.buses[plan.area_named[agent]])
    sources: dict[str, Source] = {}
    for number, table in enumerate(file.sections("sources", None), 1):
        table.require("type")
        kind = table.text("type")
        name = table.text("name", f"{kind}{number}" if kind in sources else kind)
        source = _source(table, name, site)
        if sources.setdefault(name, source) is not source:
            raise table.fault("name", f"another source is named {name!r}")
    angles = [point for source in sources.values() for point in source.angles]
    reference = _phase_reference(file, plan, agent, angles)
    points = [point for source in sources.values() for point in source.points]
    _check_places([p for p in points if not reference or p is not reference.point], plan, agent)
    return tuple(sources.values()), reference


def _source(table: Section, name: str, site: Site) -> Source:
    if table.text("type") not in TYPES:
        table.text("type", among=[*TYPES, *custom.installed()])
    kind = TYPES.get(table.text("type"), custom.Custom)
    if not (name.strip() and len(name) <= 64 and name.isprintable()):
        raise table.fault("name", "must be 1 to 64 printable characters, with only plain spaces")
    if "password" in table:
        raise table.fault("password", "keep it in a file of its own, and give password_file")
    if kind.KEYS is not None:
        table = Section(table.path, table.name, table.table, ("type", "name", *kind.KEYS, "meters"))
    keys = None if kind.METER_KEYS is None else POINT_KEYS + kind.METER_KEYS
    points = [read_point(meter, site.grid, name) for meter in table.sections("meters", keys)]
    if kind.NEEDS_METERS and not points:
        raise table.fault("meters", "missing: give a [[sources.meters]] table for each")
    return kind(name, table, points, site)


def _check_places(points: list[Point], plan: Plan, agent: str) -> None:
    seen: dict[object, Point] = {}
    crowd: Counter[int] = Counter()
    for point in points:
        reading, table = point.template, point.section
        with table.blaming("kind"):
            plan.prior.model.check(reading.kind)
        if (owner := plan.name[plan.area_of[reading.bus]]) != agent:
            raise table.fault("bus", f"bus {reading.bus} belongs to {owner}, not to {agent}")
        key = locate(reading, plan.grid), "" if point.is_breaker else reading.meter
        if (first := seen.setdefault(key, point)) is not point:
            remedy = "keep one" if point.is_breaker else "give each its own name in `meter`"
            other = first.section.name.rstrip(".")
            raise table.fault("meter", f"{other} reads {point} too: {remedy}")
        crowd[reading.bus] += not point.is_breaker
        if crowd[reading.bus] > MOST_METERS_AT_A_BUS:
            raise table.fault("bus", f"a bus has at most {MOST_METERS_AT_A_BUS} meters")


def _phase_reference(
    file: Section, plan: Plan, agent: str, angles: list[Point]
) -> PhaseReference | None:
    if not angles:
        return None
    grid = plan.grid
    bus = grid.first_reference(grid.position)
    if bus is None:
        raise angles[0].section.fault("kind", f"{grid.name} has no reference bus for PMU angles")
    (joined,) = (set(part) for part in grid.islands(lambda _: True) if bus in part)
    for point in angles:
        if point.template.bus not in joined:
            raise point.section.fault("bus", f"no branches join it to the reference bus, {bus}")
    publisher = file.text("phase_from", plan.name[plan.area_of[bus]])
    if publisher != agent:
        return PhaseReference(bus, publisher, None)
    for point in angles:
        if point.template.bus == bus:
            return PhaseReference(bus, publisher, point)
    raise file.fault(
        "sources",
        f"{agent} publishes the reference PMU's angle, so it needs a c37118 angle meter at bus "
        f"{bus} (or name the agent that has one in phase_from)",
    )
