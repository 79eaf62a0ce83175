"""MATPOWER's DC model, in MW and degrees: every power is linear in the bus angles.

Each function yields the terms that give one kind of quantity in those rows, at those buses or ends.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from edgebp.arrays import Indices
from edgebp.grid.equations import Constant, Linear, Term
from edgebp.grid.network import Branch
from edgebp.grid.state import GridState


def angle(state: GridState, rows: Indices, buses: Indices) -> Iterator[Term]:
    yield Linear(rows, buses)


def flow(state: GridState, rows: Indices, ends: Indices) -> Iterator[Term]:
    reactances_pu, shifts_deg = state.at_ends(_figures, ends).reshape(-1, 2).T
    arrays, slopes = state.grid.arrays, math.radians(state.grid.base_mva) / reactances_pu
    yield Linear(rows, arrays.near[ends], slopes)
    yield Linear(rows, arrays.far[ends], -slopes)
    yield Constant(rows, slopes * shifts_deg)


def injection(state: GridState, rows: Indices, buses: Indices) -> Iterator[Term]:
    which, ends = state.grid.arrays.ends_at(buses)
    yield Constant(rows, state.shunts(buses).real)
    yield from flow(state, rows[which], ends)


def carries(branch: Branch, bus: int) -> bool:
    """Whether anything can flow at that end. The DC model knows no charging."""
    return branch.in_service


def _figures(branch: Branch, bus: int) -> tuple[float, float]:
    """Return the branch's reactance, and the phase shift that drives power into that end."""
    reactance_pu = branch.reactance_pu * branch.tap if branch.in_service else math.inf
    return float(reactance_pu), -branch.shift_deg if bus == branch.from_bus else branch.shift_deg
