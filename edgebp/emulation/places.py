"""How a scenario file names places on the grid: buses, and the ends of branches."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from edgebp.formats.settings import Section
from edgebp.grid.network import Grid
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.reading import Reading

END = "[bus, to_bus] or [bus, to_bus, circuit]"


def is_end(parts: list[Any]) -> bool:
    """Whether a list names a branch's end: two buses and perhaps a circuit, by number or name."""
    return len(parts) in (2, 3) and all(type(part) in (int, str) for part in parts)


def branch(section: Section, key: str, grid: Grid | None) -> int | None:
    """Return the index of the branch that a key names, or None if it is absent or faulty."""
    parts = section.items(key, "bus numbers or names", int, str)
    if key in section and not is_end(parts):
        section.refuse(key, f"a branch is {END}, not {parts!r:.60}")
    if grid and key in section and section.sound(key):
        with section.blaming(key):
            return grid.find_branch(*parts)
    return None


def listed(section: Section, kind: str, grid: Grid | None) -> list[Reading]:
    """Return the places that a table's `at` lists, each as a reading with no value."""
    if not KINDS[kind].at_branch:
        return [Reading(kind, bus, 0.0) for bus in section.buses("at", grid)]
    places = []
    for end in section.items("at", END, list):
        if not is_end(end):
            section.refuse("at", f"a flow is at {END}, not {end!r:.60}")
        elif grid:
            with section.blaming("at"):
                bus, to_bus = map(grid.find_bus, end[:2])
                circuit = grid.circuits[grid.find_branch(*end)]
                places.append(Reading(kind, bus, 0.0, to_bus=to_bus, circuit=circuit))
    return places


def everywhere(
    kind: str, grid: Grid, closing: Collection[int] = (), *, both_ends: bool = False
) -> list[Reading]:
    """Return every place for a meter of that kind. Open branches count only if in `closing`."""
    if not KINDS[kind].at_branch:
        return [Reading(kind, bus, 0.0) for bus in grid.position]
    return [
        Reading(kind, bus, 0.0, to_bus=each.far_end(bus), circuit=grid.circuits[index])
        for index, each in enumerate(grid.branches)
        if each.in_service or index in closing
        for bus in (each.from_bus, each.to_bus)[: 1 + both_ends]
    ]
