"""The `[[outputs]]` tables of an agent's or a monitor's file."""

from __future__ import annotations

import re

from edgebp.formats.settings import Section
from edgebp.outputs import custom
from edgebp.outputs.iec104 import Iec104
from edgebp.outputs.modbus import Modbus
from edgebp.outputs.output import Output
from edgebp.outputs.point_list import read_points
from edgebp.sources.custom import read_type
from edgebp.sources.source import Site

TYPES: dict[str, type[Output]] = {"iec104": Iec104, "modbus": Modbus}

_ALL_ADDRESSES = "0.0.0.0", "::"


def read_outputs(file: Section, site: Site, *, needs_points: bool = True) -> tuple[Output, ...]:
    """Return a file's outputs. A site with no agent is a watcher's, which has the whole grid."""
    outputs: list[Output] = []
    for table in file.sections("outputs", None):
        if not (kind := _type(table)):
            continue
        name, points = _name(table, outputs), []
        if needs_points and "points" not in table:
            table.refuse("points", "missing: give a point list, or let `provision` write one")
        if (path := table.file("points")) and site.grid:
            with table.blaming("points"):
                points = read_points(path, site, kind.ADDRESSES, kind.WIDTH)
        output = kind(name, table, points)
        for other in outputs:
            if _clash(output, other):
                table.refuse("port", f"{other.table.title} listens on {other.where} too")
        outputs.append(output)
    return tuple(outputs)


def _type(table: Section) -> type[Output] | None:
    if (name := read_type(table, TYPES, custom.GROUP)) is None:
        return None
    kind = TYPES.get(name, custom.Custom)
    if kind.KEYS is not None:
        table.allow(("type", "name", "points", "allow_stand_in", *kind.KEYS))
    return kind


def _name(table: Section, others: list[Output]) -> str:
    name = table.text("name", table.text("type"))
    if not re.fullmatch(r"[\w.-]{1,64}", name, re.ASCII):  # It names a file in a bundle.
        table.refuse("name", "must be 1 to 64 letters, digits, '_', '.' and '-'")
    if any(other.name.lower() == name.lower() for other in others):
        table.refuse("name", f"another output is named {name!r}: give each a name of its own")
    return name


def _clash(one: Output, other: Output) -> bool:
    sound = all(each.table.sound("listen", "port") for each in (one, other))
    if not (sound and one.endpoint and other.endpoint and one.endpoint.port == other.endpoint.port):
        return False
    hosts = {one.endpoint.host, other.endpoint.host}
    same_version = len({":" in host for host in hosts}) == 1
    return len(hosts) == 1 or (same_version and not hosts.isdisjoint(_ALL_ADDRESSES))
