"""Amperes and loading, from powers and voltages. Each is None where the grid file is silent."""

from __future__ import annotations

from typing import NamedTuple

from edgebp.grid.network import Branch, Grid

DEAD_PU = 0.05  # under which a power over a voltage is only noise over noise


class End(NamedTuple):
    mva: float
    voltage_pu: float = 1.0


def amperes(grid: Grid, bus: int, end: End) -> float | None:
    per_mva = grid.bus(bus).amperes_per_mva
    return per_mva and per_mva * end.mva / max(abs(end.voltage_pu), DEAD_PU)


def loading_percent(grid: Grid, branch: Branch, near: End, far: End) -> float | None:
    """Of the rating that it comes closest to, at either end."""
    shares = [max(near.mva, far.mva) / branch.rating_mva] if branch.rating_mva else []
    ends = (branch.from_bus, near, branch.from_rating_a), (branch.to_bus, far, branch.to_rating_a)
    for bus, end, rating_a in ends:
        if rating_a and (current_a := amperes(grid, bus, end)) is not None:
            shares.append(current_a / rating_a)
    return 100 * max(shares) if shares else None
