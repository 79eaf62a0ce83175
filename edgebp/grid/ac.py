"""The AC model, in MW, Mvar, degrees and p.u.

Every power is a sum of terms of one form, one for each branch end or shunt in it:

    S = conj(own) Vₙ² + conj(mutual) Vₙ V_f exp(j(θₙ − θ_f))

where n is the near bus and f the far one. An active power is its real part, and a reactive power
the real part of −j times it. The current of a branch end is conj(S / Vₙ), turned by θₙ.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.grid.network import Branch
from edgebp.grid.state import GridState
from edgebp.kernel import twinned

_RADIANS = math.radians(1)

Term = tuple[int, int, complex, complex]  # the near bus, the far one, own and mutual
Terms = Callable[[GridState, int, int], Iterable[Term]]  # given a bus, and a branch or -1


class Power(NamedTuple):
    """The real part of `turn` times the sum of these terms."""

    terms: Iterable[Term]
    turn: complex


class Unknown(NamedTuple):
    bus: int
    offset: int  # 0 for its angle, and 1 for its voltage


class Current(NamedTuple):
    """Of the current that enters a branch. `System` leaves its row empty."""

    terms: Sequence[Term]  # one, or at an open end none
    amperes: float | None  # of 1 p.u. for its magnitude, or None for its angle


Equation = Power | Unknown | Current


def angle(state: GridState, bus: int, branch: int = -1) -> Unknown:
    return Unknown(bus, 0)


def voltage(state: GridState, bus: int, branch: int = -1) -> Unknown:
    return Unknown(bus, 1)


def active(terms: Terms) -> Callable[[GridState, int, int], Power]:
    return lambda state, bus, branch: Power(terms(state, bus, branch), 1)


def reactive(terms: Terms) -> Callable[[GridState, int, int], Power]:
    return lambda state, bus, branch: Power(terms(state, bus, branch), -1j)


def current(state: GridState, bus: int, branch: int) -> Current:
    amperes_per_mva = state.grid.bus(bus).amperes_per_mva or math.nan
    return Current(flow(state, bus, branch), amperes_per_mva * state.grid.base_mva)


def current_angle(state: GridState, bus: int, branch: int) -> Current:
    return Current(flow(state, bus, branch), None)


def flow(state: GridState, bus: int, branch: int) -> list[Term]:
    return terms_at(state.branches[branch], bus)


def loss(state: GridState, bus: int, branch: int) -> list[Term]:
    return flow(state, bus, branch) + flow(state, state.branches[branch].far_end(bus), branch)


def injection(state: GridState, bus: int, branch: int = -1) -> Iterator[Term]:
    grid = state.grid
    yield bus, bus, state.shunt(bus) / grid.base_mva, 0j
    for index in grid.incident[bus]:
        yield from flow(state, bus, index)


class TermTable(NamedTuple):
    """Some equations as arrays. A bus's column is its angle's, and its voltage's is next."""

    height: int
    places: Indices  # of each term: its row, and its near and far columns
    admittances: Floats  # and the real and imaginary parts of conj(own) and conj(mutual), in MW
    direct: Indices  # of each equation that is just an unknown: its row and its column

    def at(self, point: Floats) -> tuple[Floats, tuple[Indices, Indices, Floats]]:
        """Return the equations' values, and the rows, columns and entries that add up to their
        Jacobian."""
        (rows, near, far), (direct_rows, direct_columns) = self.places.T, self.direct.T
        here, there = point[near + 1], point[far + 1]
        own, mutual = self.admittances[:, 0], self.admittances.view(complex)[:, 1]
        # Across a switch the two terms cancel to six digits or more. So they are written in the
        # differences of the voltages and of the angles, which are exact.
        turn = mutual * np.expm1(1j * _RADIANS * (point[near] - point[far]))
        drawn = (own + mutual.real) * here + mutual.real * (there - here) + turn.real * there
        turned, values = mutual + turn, np.zeros(self.height)
        np.add.at(values, rows, here * drawn)
        values[direct_rows] = point[direct_columns]
        by_angle = _RADIANS * here * there * turned.imag
        slopes = -by_angle, by_angle, own * here + drawn, turned.real * here
        return values, (
            np.concatenate([rows, rows, rows, rows, direct_rows]),
            np.concatenate([near, far, near + 1, far + 1, direct_columns]),
            np.concatenate([*slopes, np.ones(len(direct_rows))]),
        )


class System:
    """Some equations as functions of a point: the angle and the voltage of each bus in turn."""

    def __init__(
        self, base_mva: float, buses: Sequence[int], equations: Sequence[Equation]
    ) -> None:
        column = {bus: 2 * index for index, bus in enumerate(buses)}
        places, admittances, direct = [], [], []
        for row, equation in enumerate(equations):
            if isinstance(equation, Unknown):
                direct.append((row, column[equation.bus] + equation.offset))
            elif isinstance(equation, Power):
                part = base_mva * equation.turn
                for near, far, own, mutual in equation.terms:
                    places.append((row, column[near], column[far]))
                    admittances.append((part * own.conjugate(), part * mutual.conjugate()))
        self.table = TermTable(
            len(equations),
            np.array(places, dtype=np.intp).reshape(-1, 3),
            np.array(admittances, dtype=complex).reshape(-1, 2).view(float),
            np.array(direct, dtype=np.intp).reshape(-1, 2),
        )
        self.at = self.table.at

    def linearised(self, point: Floats) -> tuple[Floats, Floats]:
        """Near the point, they are offsets + rows @ x."""
        values, (rows, columns, entries) = self.at(point)
        jacobian = np.zeros((len(values), len(point)))
        np.add.at(jacobian, (rows, columns), entries)
        return jacobian, values - jacobian @ point


@twinned
def tangents(
    table: TermTable, starts: Indices, cells: int, point: Floats, moved: Floats, /
) -> tuple[Floats, Floats, Floats]:
    """Return the equations' values at the point, and the offsets and rows of their tangents.

    The tangents' unknowns are counted from an origin, from which the point has `moved`.
    The rows are laid out over one array of `cells`: a row's entry in column j is at its start + j.
    """
    values, (rows, columns, entries) = table.at(point)
    offsets = values - np.bincount(rows, entries * moved[columns], table.height)
    return values, offsets, np.bincount(starts[rows] + columns, entries, cells).astype(float)


def terms_at(branch: Branch, bus: int) -> list[Term]:
    """Of the power that enters the branch there. An open end has none."""
    if branch.in_service:
        return [_end(branch, bus)]
    if branch.energised_from != bus:
        return []
    # No current leaves the open end, so the series impedance and that end's shunt are in series.
    (series, shunt), (far_series, far_shunt) = (
        _admittances(branch, end) for end in (bus, branch.far_end(bus))
    )
    own = shunt + series * far_shunt / (far_series + far_shunt or 1e-300)
    return [(bus, bus, own / branch.tap**2 if bus == branch.from_bus else own, 0j)] if own else []


def is_charged(branch: Branch) -> bool:
    """Whether it is open at one end, and still draws a current at the other."""
    return branch.energised_from is not None and bool(terms_at(branch, branch.energised_from))


def _end(branch: Branch, bus: int) -> Term:
    series, shunt = _admittances(branch, bus)
    ratio = cmath.rect(branch.tap, math.radians(branch.shift_deg))
    if bus == branch.from_bus:
        return bus, branch.to_bus, (series + shunt) / branch.tap**2, -series / ratio.conjugate()
    return bus, branch.from_bus, series + shunt, -series / ratio


def _admittances(branch: Branch, bus: int) -> tuple[complex, complex]:
    """The series one as that end sees it, and that end's shunt."""
    impedance, charging = complex(branch.resistance_pu, branch.reactance_pu), branch.charging_pu
    if bus == branch.from_bus:
        return 1 / impedance, branch.from_shunt_pu + 0.5j * charging
    return 1 / (branch.reverse_impedance_pu or impedance), branch.to_shunt_pu + 0.5j * charging
