"""A scenario's switching: what the breakers do, and what the substations say of it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from edgebp.emulation.meters import Silence
from edgebp.emulation.timeline import Event
from edgebp.emulation.true_grid import Operation
from edgebp.grid.network import Grid
from edgebp.measurement.reading import Quantity, Reading


class Switching(NamedTuple):
    """A branch's trip or closing, at both ends together as by its protection, and its report."""

    at_s: float
    closed: bool
    moved: int | None  # the branch that really switches
    reported: int | None  # the branch that is reported to

    def operations(self, grid: Grid) -> list[Operation]:
        if self.moved is None:
            return []
        breakers = (Quantity("breaker", bus, self.moved) for bus in _ends(grid, self.moved))
        return [Operation(self.at_s, breaker, self.closed) for breaker in breakers]

    def describe(self, grid: Grid) -> str:
        verb = "closes" if self.closed else "trips"
        moved, reported = (
            "" if branch is None else "-".join(map(str, _ends(grid, branch)))
            for branch in (self.moved, self.reported)
        )
        if not moved:
            return f"a spurious report that branch {reported} {verb}"
        if self.moved == self.reported:
            return f"branch {moved} {verb}"
        report = f"reported as {reported}" if reported else "unreported"
        return f"branch {moved} {verb}, {report}"


def reports(
    grid: Grid, switchings: Sequence[Switching], silences: Sequence[Silence]
) -> list[Event]:
    """Return the breakers' reports in time order. A silent bus gives its last states on return."""
    due: defaultdict[float, dict[tuple[int, int], Reading]] = defaultdict(dict)
    notes: defaultdict[float, list[str]] = defaultdict(list)
    for each in sorted(switchings, key=lambda each: each.at_s):
        notes[each.at_s].append(each.describe(grid))
        if (branch := each.reported) is not None:
            for bus in _ends(grid, branch):
                due[_first_heard(bus, each.at_s, silences)][branch, bus] = Reading(
                    "breaker",
                    bus,
                    float(each.closed),
                    to_bus=grid.branches[branch].far_end(bus),
                    circuit=grid.circuits[branch],
                )
    return [
        Event(time_s, list(due[time_s].values()), note="; ".join(notes[time_s]))
        for time_s in sorted({*due, *notes} - {math.inf})
    ]


def _ends(grid: Grid, branch: int) -> tuple[int, int]:
    return grid.branches[branch].from_bus, grid.branches[branch].to_bus


def _first_heard(bus: int, time_s: float, silences: Sequence[Silence]) -> float:
    while ends := [each.until_s for each in silences if each.covers(bus, time_s)]:
        time_s = max(ends)
    return time_s
