"""MATPOWER's DC model, in MW and degrees: every quantity is linear in the bus angles."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgebp.grid.network import Grid
from edgebp.measurement.reading import Quantity


class LinearForm(NamedTuple):
    """A quantity equals `offset` plus the sum of each bus's coefficient times its angle."""

    coefficients: dict[int, float]
    offset: float

    def at(self, angles_deg: Mapping[int, float]) -> float:
        return self.offset + sum(c * angles_deg[bus] for bus, c in self.coefficients.items())


def row(grid: Grid, quantity: Quantity, closed: Callable[[int], bool]) -> LinearForm:
    kind, bus, branch = quantity
    if kind == "angle":
        return LinearForm({bus: 1.0}, 0.0)
    if kind == "flow":
        return _leaving(grid, bus, [branch] if closed(branch) else [], 0.0)
    branches = [index for index in grid.incident[bus] if closed(index)]
    return _leaving(grid, bus, branches, grid.bus(bus).shunt_mw)


def _leaving(grid: Grid, bus: int, branches: list[int], offset: float) -> LinearForm:
    coefficients: dict[int, float] = {}
    for index in branches:
        branch = grid.branches[index]
        mw_per_deg = math.radians(grid.base_mva) / (branch.reactance_pu * branch.tap)
        other = branch.far_end(bus)
        coefficients[bus] = coefficients.get(bus, 0.0) + mw_per_deg
        coefficients[other] = coefficients.get(other, 0.0) - mw_per_deg
        offset += mw_per_deg * (-branch.shift_deg if bus == branch.from_bus else branch.shift_deg)
    return LinearForm(coefficients, offset)


class Equations:
    """Some quantities as functions of some buses' angles."""

    def __init__(
        self,
        grid: Grid,
        closed: Callable[[int], bool],
        buses: Sequence[int],
        quantities: Sequence[Quantity],
    ) -> None:
        column = {bus: index for index, bus in enumerate(buses)}
        self._rows, offsets = np.zeros((len(quantities), len(buses))), []
        for index, quantity in enumerate(quantities):
            coefficients, offset = row(grid, quantity, closed)
            offsets.append(offset)
            for bus, coefficient in coefficients.items():
                self._rows[index, column[bus]] = coefficient
        self._offsets = np.array(offsets)

    def linearised(self, point: object) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """They are offsets + rows @ x, everywhere."""
        return self._rows, self._offsets
