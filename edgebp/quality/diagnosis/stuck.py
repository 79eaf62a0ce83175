"""Names stuck meters. They are known by their past, and need no conflict to be found."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby

from edgebp.grid.network import Grid
from edgebp.measurement.meters import MeterKey
from edgebp.quality.diagnosis import explanations
from edgebp.quality.diagnosis.explanations import Explanation


def with_stuck(
    grid: Grid, stuck: Mapping[MeterKey, float], found: Sequence[Explanation]
) -> list[Explanation]:
    """Return the stuck meters as a fault for each bus, and after them the faults `found`."""
    first = [replace(each, fault=n) for n, each in enumerate(_by_bus(grid, stuck), 1)]
    return first + [replace(each, fault=each.fault + len(first)) for each in found]


def _by_bus(grid: Grid, stuck: Mapping[MeterKey, float]) -> Iterator[Explanation]:
    for bus, group in groupby(sorted(stuck, key=lambda key: key[0].bus), lambda key: key[0].bus):
        first, *others = group
        if others:
            yield explanations.stuck_substation(grid, bus, 1 + len(others))
        else:
            yield explanations.stuck_meter(grid, first, stuck[first])
