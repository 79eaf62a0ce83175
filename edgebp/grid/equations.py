"""Many equations as one table of terms, which gives their values and their Jacobian at any point.

Each term adds to one row, and refers to buses by their positions in the grid. Whoever makes the
table says in which columns those buses' unknowns stand: the angle first, and any voltage next.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgebp.arrays import Floats, Indices
from edgebp.grid.phasors import BranchCurrent
from edgebp.kernel import twinned

_RADIANS = math.radians(1)

Complexes = NDArray[np.complex128]
ColumnOf = Callable[[Indices, Indices], Indices]  # gives the first columns, for rows and buses


class Constant(NamedTuple):
    rows: Indices
    values: Floats


class Linear(NamedTuple):
    """Slopes times one unknown of each bus: its first, or with `unknown` = 1 its voltage."""

    rows: Indices
    buses: Indices
    slopes: Floats | float = 1.0
    unknown: int = 0


class Power(NamedTuple):
    """The real part of own Vₙ² + mutual Vₙ V_f exp(j(θₙ − θ_f)), with n near and f far."""

    rows: Indices
    near: Indices
    far: Indices
    admittances: Complexes  # a pair for each term: own and mutual, in MW
    ends: Indices | None = None  # of branches, or None for shunts
    factor: complex = 1  # that took the conjugates of the admittances in p.u. to MW


class Current(NamedTuple):
    """The magnitudes of currents, or their angles. Each is the only term of its row."""

    phasors: Power  # with the admittances that give a current from the two voltages, in p.u.
    amperes: Sequence[float | None]  # in 1 p.u. of each magnitude, or None for an angle


Term = Constant | Linear | Power | Current


class TermTable(NamedTuple):
    """Every term but the currents, by rows and columns."""

    constants: Floats  # one for each row
    places: Indices  # of each term of power: its row, and the columns of its near and far angles
    admittances: Floats  # of the same: the real and imaginary parts of own and of mutual
    cells: Indices  # of each linear term: its row and its column
    slopes: Floats

    def linear_part(self, point: Floats) -> Floats:
        """Return each row's constant plus its linear terms, which in DC is all that it has."""
        products = self.slopes * point[self.cells[:, 1]]
        return self.constants + np.bincount(self.cells[:, 0], products, len(self.constants))

    def at(self, point: Floats) -> tuple[Floats, tuple[Indices, Indices, Floats]]:
        """Return the equations' values, and the rows, columns and entries that add up to their
        Jacobian."""
        rows, near, far = self.places.T
        here, there = point[near + 1], point[far + 1]
        own, mutual = self.admittances[:, 0], self.admittances.view(complex)[:, 1]
        (per_volt, turned), values = drawn(own, mutual, point, near, far), self.linear_part(point)
        values += np.bincount(rows, here * per_volt, len(values))
        by_angle = _RADIANS * here * there * turned.imag
        slopes = -by_angle, by_angle, own * here + per_volt, turned.real * here
        return values, (
            np.concatenate([rows, rows, rows, rows, self.cells[:, 0]]),
            np.concatenate([near, far, near + 1, far + 1, self.cells[:, 1]]),
            np.concatenate([*slopes, self.slopes]),
        )


def drawn(
    own: Floats, mutual: Complexes, point: Floats, near: Indices, far: Indices
) -> tuple[Floats, Complexes]:
    """Return terms of power over their near voltages, and `mutual` turned by the angles across."""
    here, there = point[near + 1], point[far + 1]
    # Across a switch the two terms cancel to six digits or more. So they are written in the
    # differences of the voltages and of the angles, which are exact.
    turn = mutual * np.expm1(1j * _RADIANS * (point[near] - point[far]))
    level = (own + mutual.real) * here + mutual.real * (there - here)
    return level + turn.real * there, mutual + turn


class Equations:
    """The sums of some terms, as `height` functions of a point."""

    def __init__(self, height: int, terms: Iterable[Term], column_of: ColumnOf) -> None:
        constants, powers, linear = np.zeros(height), list[Power](), list[Linear]()
        self.currents: dict[int, BranchCurrent] = {}  # by row
        for term in terms:
            if isinstance(term, Constant):
                constants += np.bincount(*term, height)
            elif isinstance(term, Linear):
                linear.append(term)
            elif isinstance(term, Power):
                powers.append(term)
            else:
                (rows, *ends, pairs, _, _), amperes = term
                columns = (column_of(rows, buses).tolist() for buses in ends)
                currents = map(BranchCurrent, *columns, pairs.tolist(), amperes)
                self.currents.update(zip(rows.tolist(), currents, strict=True))
        self.table = TermTable(constants, *_powers(powers, column_of), *_linear(linear, column_of))

    def table_at(self, point: Floats) -> TermTable:
        """Return the table that gives the equations' values and slopes at that point."""
        return self.table

    def values(self, point: Floats) -> Floats:
        values, listed = self.table_at(point).at(point)[0], point.tolist()
        for row, current in self.currents.items():
            values[row] = current.reads(listed)
        return values

    def linearised(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the values at the point, and the Jacobian there as a dense matrix."""
        height, width = len(self.table.constants), len(point)
        values, _, cells = tangents(
            self.table_at(point), width * np.arange(height), height * width, *[point] * 2
        )
        jacobian = cells.reshape(height, width)
        if self.currents:
            values, jacobian, listed = values.copy(), jacobian.copy(), point.tolist()
            for row, current in self.currents.items():
                values[row] = current.reads(listed)
                np.add.at(jacobian[row], list(current.columns), current.slopes(listed))
        return values, jacobian


def _powers(terms: Sequence[Power], column_of: ColumnOf) -> tuple[Indices, Floats]:
    if not terms:
        return np.zeros((0, 3), dtype=np.intp), np.zeros((0, 4))
    rows, near, far, pairs = map(np.concatenate, [*zip(*terms, strict=True)][:4])
    return np.array([rows, column_of(rows, near), column_of(rows, far)]).T.copy(), pairs.view(float)


def _linear(terms: Sequence[Linear], column_of: ColumnOf) -> tuple[Indices, Floats]:
    cells = np.empty((sum(len(term.rows) for term in terms), 2), dtype=np.intp)
    buses, slopes, stop = np.empty_like(cells[:, 0]), np.empty(len(cells)), 0
    for term in terms:
        span = slice(stop, stop := stop + len(term.rows))
        cells[span, 0], buses[span], slopes[span], cells[span, 1] = term
    cells[:, 1] += column_of(cells[:, 0], buses)
    return cells, slopes


@twinned
def tangents(
    table: TermTable, starts: Indices, cells: int, point: Floats, moved: Floats, /
) -> tuple[Floats, Floats, Floats]:
    """Return the equations' values at the point, and the offsets and rows of their tangents.

    The tangents' unknowns are counted from an origin, from which the point has `moved`.
    The rows are laid out over one array of `cells`: a row's entry in column j is at its start + j.
    """
    values, (rows, columns, entries) = table.at(point)
    offsets = values - np.bincount(rows, entries * moved[columns], len(values))
    return values, offsets, np.bincount(starts[rows] + columns, entries, cells).astype(float)
