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
        Reading(kind, bus, 0.0, to_bus=branch.far_end(bus), circuit=grid.circuits[index])
        for index, branch in enumerate(grid.branches)
        if branch.in_service or index in closing
        for bus in (branch.from_bus, branch.to_bus)[: 1 + both_ends]
    ]
