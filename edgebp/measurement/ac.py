"""MATPOWER's AC model, in MW, Mvar, degrees and p.u.

Every power is a sum of terms of one form, one for each branch end or shunt in it:

    S = conj(own) Vₙ² + conj(mutual) Vₙ V_f exp(j(θₙ − θ_f))

where n is the near bus and f the far one. An active power is its real part, and a reactive power
the real part of −j times it.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from edgebp.grid.network import Branch, Grid
from edgebp.measurement.reading import Quantity

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

STATE_KINDS = ("angle", "voltage")
_RADIANS = math.radians(1)


class Equations:
    """Some quantities as functions of a point: the angle and the voltage of each bus in turn."""

    def __init__(
        self,
        grid: Grid,
        closed: Callable[[int], bool],
        buses: Sequence[int],
        quantities: Sequence[Quantity],
    ) -> None:
        column = {bus: 2 * index for index, bus in enumerate(buses)}
        places, admittances, direct = [], [], []
        for row, quantity in enumerate(quantities):
            if quantity.kind in STATE_KINDS:
                direct.append((row, column[quantity.bus] + STATE_KINDS.index(quantity.kind)))
                continue
            part = grid.base_mva * (-1j if quantity.kind.startswith("q_") else 1)
            for near, far, own, mutual in _terms(grid, closed, quantity):
                places.append((row, column[near], column[far]))
                admittances.append((part * own.conjugate(), part * mutual.conjugate()))
        self._shape = len(quantities), 2 * len(buses)
        self._rows, self.near, self.far = np.array(places, dtype=np.intp).reshape(-1, 3).T
        self._own, self._mutual = np.array(admittances, dtype=complex).reshape(-1, 2).T
        self._direct = np.array(direct, dtype=np.intp).reshape(-1, 2).T

    def at(self, point: Floats) -> tuple[Floats, tuple[Indices, Indices, Floats]]:
        """Their values, and the rows, columns and entries that add up to their Jacobian."""
        near, far, (direct_rows, direct_columns) = self.near, self.far, self._direct
        here, there = point[near + 1], point[far + 1]
        own = self._own.real * here
        turned = self._mutual * np.exp(1j * _RADIANS * (point[near] - point[far]))
        values = np.zeros(self._shape[0])
        np.add.at(values, self._rows, here * (own + turned.real * there))
        values[direct_rows] = point[direct_columns]
        by_angle = _RADIANS * here * there * turned.imag
        slopes = -by_angle, by_angle, 2 * own + turned.real * there, turned.real * here
        return values, (
            np.concatenate([np.tile(self._rows, 4), direct_rows]),
            np.concatenate([near, far, near + 1, far + 1, direct_columns]),
            np.concatenate([*slopes, np.ones(len(direct_rows))]),
        )

    def linearised(self, point: Floats) -> tuple[Floats, Floats]:
        """Near the point, they are offsets + rows @ x."""
        values, (rows, columns, entries) = self.at(point)
        jacobian = np.zeros(self._shape)
        np.add.at(jacobian, (rows, columns), entries)
        return jacobian, values - jacobian @ point


def _terms(
    grid: Grid, closed: Callable[[int], bool], quantity: Quantity
) -> Iterator[tuple[int, int, complex, complex]]:
    kind, bus, index = quantity
    if index < 0:
        shunt = grid.bus(bus)
        yield bus, bus, complex(shunt.shunt_mw, shunt.shunt_mvar) / grid.base_mva, 0j
    for each in filter(closed, grid.incident[bus] if index < 0 else [index]):
        branch = grid.branches[each]
        yield _end(branch, bus)
        if kind.endswith("loss"):
            yield _end(branch, branch.far_end(bus))


def _end(branch: Branch, bus: int) -> tuple[int, int, complex, complex]:
    """A π section behind an ideal transformer, which is at the from end."""
    series = 1 / complex(branch.resistance_pu, branch.reactance_pu)
    own = series + 0.5j * branch.charging_pu
    ratio = cmath.rect(branch.tap, math.radians(branch.shift_deg))
    if bus == branch.from_bus:
        return bus, branch.to_bus, own / branch.tap**2, -series / ratio.conjugate()
    return bus, branch.from_bus, own, -series / ratio
