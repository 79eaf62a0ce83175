"""The DC and AC power flows, which give pseudo-measurements their values and scenarios their truth.

Each island's slack bus keeps the file's angle and voltage, and injects the balance. A regulated bus
keeps its voltage, whatever reactive power that takes. `injections`, in MW + j Mvar, replace the
file's.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from edgebp.arrays import Flags, Floats
from edgebp.errors import InputError
from edgebp.grid import ac, dc
from edgebp.grid.equations import Equations
from edgebp.grid.network import Grid
from edgebp.grid.solved import injection_of
from edgebp.grid.sparse import factorised
from edgebp.grid.state import GridState

MOST_STEPS = 15
TOLERANCE = 1e-9  # of a step, in radians and p.u.


def dc_flow(grid: Grid, injections: Mapping[int, complex] | None = None) -> Floats:
    """Return each bus's angle."""
    buses, free = np.arange(len(grid.buses)), _not_slack(grid)
    equations = Equations(len(buses), dc.injection(GridState(grid), buses, buses), lambda _, b: b)
    angles = np.where(free, 0.0, [bus.angle_deg for bus in grid.buses])
    values, jacobian = equations.table.at(angles)
    try:
        return angles + factorised(*jacobian, free)(_powers(grid, injections).real - values)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{grid.name} has no DC power flow: negative reactances cancel positive ones"
        ) from None


def ac_flow(grid: Grid, injections: Mapping[int, complex] | None = None) -> tuple[Floats, bool]:
    """Return a row of angle and voltage for each bus, and whether Newton's method has found them.

    If it has not, they are the DC angles and the file's voltages.
    """
    state, buses = GridState(grid), np.arange(len(grid.buses))
    # An injection's row goes with its bus's angle, and a reactive one's with its voltage.
    by_angle, by_voltage = np.arange(2 * len(buses)).reshape(-1, 2).T
    terms = [
        *ac.active(ac.injection)(state, by_angle, buses),
        *ac.reactive(ac.injection)(state, by_voltage, buses),
    ]
    equations = Equations(2 * len(buses), terms, lambda _, bus: by_angle[bus])
    free = (_not_slack(grid)[:, None] & [(True, not bus.regulated) for bus in grid.buses]).ravel()
    targets = _powers(grid, injections).view(float)
    filed = np.array([(bus.angle_deg, bus.voltage_pu or 1.0) for bus in grid.buses], dtype=float)
    if (found := _newton(equations, targets, filed, free)) is None:
        filed[:, 0] = dc_flow(grid, injections)
        found = _newton(equations, targets, filed, free)
    return filed if found is None else found, found is not None


def _newton(equations: Equations, targets: Floats, start: Floats, free: Flags) -> Floats | None:
    point = start.copy()
    units = np.tile([math.degrees(1), 1.0], len(point))  # so that the columns are alike
    for _ in range(MOST_STEPS):
        values, (rows, columns, entries) = equations.table.at(point.ravel())
        try:
            step = factorised(rows, columns, entries * units[columns], free, 40)(targets - values)
        except np.linalg.LinAlgError:
            return None
        point += (step * units).reshape(point.shape)
        if not ((size := np.abs(step).max()) < 10 and (point[:, 1] > 0).all()):
            return None
        if size < TOLERANCE:
            return point
    return None


def _powers(grid: Grid, injections: Mapping[int, complex] | None) -> NDArray[np.complex128]:
    filed = {bus.number: injection_of(bus) for bus in grid.buses}
    return np.array(list((filed | dict(injections or {})).values()), dtype=complex)


def _not_slack(grid: Grid) -> Flags:
    """Flag every bus but each island's first reference bus, or failing that its first bus."""
    free = np.ones(len(grid.buses), dtype=bool)
    for island in grid.filed_islands:
        reference = grid.first_reference(island)
        free[grid.position[island[0] if reference is None else reference]] = False
    return free
