"""Matches the branches of a revised grid to those of the grid before it."""

from __future__ import annotations

from collections.abc import Callable, Hashable

from edgebp.grid.network import Branch, Grid

# In order of trust. A file need not name its branches, and their figures may be what has changed.
_MARKS: tuple[Callable[[Branch], Hashable], ...] = (
    lambda branch: branch.id,
    lambda branch: branch.name,
    lambda branch: branch.label,
    lambda branch: (branch.resistance_pu, branch.reactance_pu),
)


def successor(old: Grid, new: Grid, bus: int, to_bus: int, circuit: int) -> int | None:
    """Return an old circuit's number in the new grid, or None if it is gone or ambiguous."""
    before, after = _circuits(old, bus, to_bus), _circuits(new, bus, to_bus)
    branch = before[circuit - 1]
    others = [each for number, each in enumerate(before, 1) if number != circuit]
    for mark in (mark for mark in _MARKS if mark(branch) is not None):
        was, now = (
            [number for number, each in enumerate(circuits, 1) if mark(each) == mark(branch)]
            for circuits in (before, after)
        )
        if len(now) >= len(was):  # a twin that has been added is taken to come last
            number = now[was.index(circuit)]
            break
    else:
        if len(before) != len(after):
            return None
        number = circuit
    found = after[number - 1]
    for mark in (mark for mark in _MARKS if mark(found) is not None):
        if mark(found) == mark(branch):
            break
        if mark(found) in map(mark, others):  # it is another's
            return None
    return number


def _circuits(grid: Grid, bus: int, to_bus: int) -> list[Branch]:
    return [grid.branches[index] for index in grid.between.get((bus, to_bus), ())]
