"""MATPOWER's DC model, in MW and degrees: every power is linear in the bus angles."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from edgebp.grid.network import Branch
from edgebp.grid.state import GridState


class LinearForm(NamedTuple):
    """A quantity equals `offset` plus the sum of each bus's coefficient times its angle."""

    coefficients: dict[int, float]
    offset: float

    def at(self, angles_deg: Mapping[int, float]) -> float:
        return self.offset + sum(c * angles_deg[bus] for bus, c in self.coefficients.items())


def angle(state: GridState, bus: int, branch: int = -1) -> LinearForm:
    return LinearForm({bus: 1.0}, 0.0)


def flow(state: GridState, bus: int, branch: int) -> LinearForm:
    return _leaving(state, bus, [branch], 0.0)


def injection(state: GridState, bus: int, branch: int = -1) -> LinearForm:
    return _leaving(state, bus, state.grid.incident[bus], state.shunt(bus).real)


def mw_per_deg(branch: Branch, base_mva: float) -> float:
    return math.radians(base_mva) / (branch.reactance_pu * branch.tap)


def _leaving(state: GridState, bus: int, branches: Iterable[int], offset: float) -> LinearForm:
    coefficients: dict[int, float] = {}
    for index in branches:
        if not (branch := state.branches[index]).in_service:
            continue
        slope, other = mw_per_deg(branch, state.grid.base_mva), branch.far_end(bus)
        coefficients[bus] = coefficients.get(bus, 0.0) + slope
        coefficients[other] = coefficients.get(other, 0.0) - slope
        offset += slope * (-branch.shift_deg if bus == branch.from_bus else branch.shift_deg)
    return LinearForm(coefficients, offset)
