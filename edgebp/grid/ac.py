"""The AC model, in MW, Mvar, degrees and p.u.

Every power is a sum of terms of one form, one for each branch end or shunt in it:

    S = conj(own) Vₙ² + conj(mutual) Vₙ V_f exp(j(θₙ − θ_f))

where n is the near bus and f the far one. An active power is its real part, and a reactive power
the real part of −j times it. The current of a branch end is conj(S / Vₙ), turned by θₙ.

Each function of rows yields the terms that give one kind of quantity, at those buses or ends.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterator

import numpy as np

from edgebp.arrays import Indices
from edgebp.grid.equations import Current, Linear, Power, Term
from edgebp.grid.network import Branch
from edgebp.grid.state import GridState

Equation = Callable[[GridState, Indices, Indices], Iterator[Term]]
Admittances = Callable[[GridState, Indices, Indices], Iterator[Power]]  # own and mutual, in p.u.


def voltage(state: GridState, rows: Indices, buses: Indices) -> Iterator[Term]:
    yield Linear(rows, buses, unknown=1)


def active(admittances: Admittances, turn: complex = 1) -> Equation:
    def equation(state: GridState, rows: Indices, places: Indices) -> Iterator[Term]:
        for term in admittances(state, rows, places):
            factor = state.grid.base_mva * turn
            yield Power(*term[:3], factor * term.admittances.conj(), term.ends, factor)

    return equation


def reactive(admittances: Admittances) -> Equation:
    return active(admittances, -1j)


def current(state: GridState, rows: Indices, ends: Indices) -> Iterator[Term]:
    grid, (phasors,) = state.grid, flow(state, rows, ends)
    buses = (grid.buses[at] for at in phasors.near.tolist())
    yield Current(phasors, [(bus.amperes_per_mva or math.nan) * grid.base_mva for bus in buses])


def current_angle(state: GridState, rows: Indices, ends: Indices) -> Iterator[Term]:
    yield Current(next(flow(state, rows, ends)), [None] * len(rows))


def flow(state: GridState, rows: Indices, ends: Indices) -> Iterator[Power]:
    """Yield a term for each end that is live. One whose far end is open involves only its bus."""
    arrays, pairs = state.grid.arrays, state.at_ends(admittances_at, ends).reshape(-1, 2)
    near, live = arrays.near[ends], pairs.any(axis=1)
    far = np.where(pairs[:, 1], arrays.far[ends], near)
    yield Power(rows[live], near[live], far[live], pairs[live], ends[live])


def loss(state: GridState, rows: Indices, ends: Indices) -> Iterator[Power]:
    return flow(state, np.concatenate([rows, rows]), np.concatenate([ends, ends ^ 1]))


def injection(state: GridState, rows: Indices, buses: Indices) -> Iterator[Power]:
    which, ends = state.grid.arrays.ends_at(buses)
    yield Power(rows, buses, buses, np.outer(state.shunts(buses) / state.grid.base_mva, [1, 0]))
    yield from flow(state, rows[which], ends)


def carries(branch: Branch, bus: int) -> bool:
    """Whether anything can flow at that end."""
    return branch.in_service or bool(admittances_at(branch, bus)[0])


def is_charged(branch: Branch) -> bool:
    """Whether the branch is open at one end, and still draws a current at the other."""
    return branch.energised_from is not None and carries(branch, branch.energised_from)


def admittances_at(branch: Branch, bus: int) -> tuple[complex, complex]:
    """Return the own and mutual admittances of that end, in p.u. Both are 0 if it is open."""
    impedance, shunt = impedance_and_shunt(branch, bus)
    series, at_from = 1 / impedance, bus == branch.from_bus
    if branch.in_service:
        ratio = cmath.rect(branch.tap, math.radians(branch.shift_deg))
        own, mutual = series + shunt, -series / (ratio.conjugate() if at_from else ratio)
    elif branch.energised_from == bus:
        # No current leaves the open end, so its shunt is in series with the impedance.
        far_impedance, far_shunt = impedance_and_shunt(branch, branch.far_end(bus))
        own, mutual = shunt + series * far_shunt / (1 / far_impedance + far_shunt or 1e-300), 0j
    else:
        return 0j, 0j
    return own / branch.tap**2 if at_from else own, mutual


def impedance_and_shunt(branch: Branch, bus: int) -> tuple[complex, complex]:
    """Return the series impedance as that end sees it, and that end's shunt."""
    impedance, charging = complex(branch.resistance_pu, branch.reactance_pu), branch.charging_pu
    if bus == branch.from_bus:
        return impedance, branch.from_shunt_pu + 0.5j * charging
    return branch.reverse_impedance_pu or impedance, branch.to_shunt_pu + 0.5j * charging
