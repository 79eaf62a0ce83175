"""Quantities as whole numbers, so that many fit in one array.

A quantity's *place* is the position of its bus, or the number of its branch end (see
grid/arrays.py). Its code holds its place and its kind's number.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from edgebp.arrays import Indices
from edgebp.grid.network import Grid
from edgebp.measurement.kinds import KINDS, Kind
from edgebp.measurement.reading import Quantity

NUMBERS = 128  # that kinds may have, of which the last two are for rows that no meter reads
CURVATURE = NUMBERS - 2
PARAMETER = NUMBERS - 1  # whose place is its index in the prior


def place_of(grid: Grid, quantity: Quantity) -> int:
    _, bus, branch = quantity
    return grid.position[bus] if branch < 0 else 2 * branch + (grid.branches[branch].to_bus == bus)


def code_of(grid: Grid, quantity: Quantity) -> int:
    return NUMBERS * place_of(grid, quantity) + KINDS[quantity.kind].number


def codes_at(places: Indices, kinds: Sequence[str]) -> Indices:
    """Return a row for each place, with the codes of those kinds there."""
    return NUMBERS * places[:, None] + np.array([KINDS[k].number for k in kinds], dtype=np.intp)


def by_kind(codes: Indices) -> Iterator[tuple[Kind, Indices, Indices]]:
    """Yield each kind that is among the codes, with their indices and their places."""
    places, numbers = np.divmod(codes, NUMBERS)
    counts = np.bincount(numbers, minlength=NUMBERS)
    for kind in KINDS.values():
        if counts[kind.number]:
            (indices,) = (numbers == kind.number).nonzero()
            yield kind, indices, places[indices]
