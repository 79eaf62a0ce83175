"""The AC power flow by Newton's method, for pseudo-measurements and for scenarios' truth."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from edgebp.arrays import Floats
from edgebp.grid import ac
from edgebp.grid.dc_flow import PowerFlow, slack_buses
from edgebp.grid.network import Grid
from edgebp.grid.sparse import solve_sparse
from edgebp.grid.state import GridState

MOST_STEPS = 15
TOLERANCE = 1e-9  # of a step, in radians and p.u.


class AcPowerFlow:
    """A slack bus keeps the file's angle and voltage, and a regulated bus its voltage, whatever
    reactive power that takes. `injections` in MW + j Mvar replace the file's.

    Where there is no solution, `solved` is False, and this has DC angles and the file's voltages.
    """

    def __init__(self, grid: Grid, injections: Mapping[int, complex] | None = None) -> None:
        state = GridState(grid)
        given = {
            bus.number: complex(
                bus.generation_mw - bus.load_mw, bus.generation_mvar - bus.load_mvar
            )
            for bus in grid.buses
        } | dict(injections or {})
        slacks = slack_buses(grid)
        # An injection's equation goes with its bus's angle, and a reactive one with its voltage.
        self._unknowns, self._targets, equations = [], [], []
        for position, bus in enumerate(grid.buses):
            if bus.number not in slacks:
                power = given[bus.number]
                for k, part in enumerate((ac.active, ac.reactive)[: 2 - bus.regulated]):
                    self._unknowns.append(2 * position + k)
                    self._targets.append(power.imag if k else power.real)
                    equations.append(part(ac.injection)(state, bus.number, -1))
        self._equations = ac.System(grid.base_mva, list(grid.position), equations)

        filed = np.array([(bus.angle_deg, bus.voltage_pu or 1.0) for bus in grid.buses]).ravel()
        found = self._newton(filed)
        if found is None:
            linear = PowerFlow(grid, given)
            filed[::2] = [linear.angles_deg[bus] for bus in grid.position]
            found = self._newton(filed)
        self.solved = found is not None
        self.point = filed if found is None else found
        self.angles_deg = dict(zip(grid.position, self.point[::2].tolist(), strict=True))

    def _newton(self, start: Floats) -> Floats | None:
        point, unknowns = start.copy(), self._unknowns
        units = np.tile([math.degrees(1), 1.0], len(point) // 2)  # so that columns are alike
        solved = np.isin(np.arange(len(point)), unknowns)
        for _ in range(MOST_STEPS):
            values, (rows, columns, entries) = self._equations.at(point)
            kept = solved[columns]
            triples = rows[kept], columns[kept], (entries * units[columns])[kept]
            matrix: dict[int, dict[int, float]] = {each: defaultdict(float) for each in unknowns}
            for row, column, entry in zip(*(array.tolist() for array in triples), strict=True):
                matrix[unknowns[row]][column] += entry
            mismatch = dict(zip(unknowns, (self._targets - values).tolist(), strict=True))
            try:
                solution = solve_sparse(matrix, mismatch, longest=40)
            except np.linalg.LinAlgError:
                return None
            step = np.array([solution[each] for each in unknowns])
            point[unknowns] += step * units[unknowns]
            size = np.abs(step).max(initial=0.0)
            if not (size < 10 and (point[1::2] > 0).all()):
                return None
            if size < TOLERANCE:
                return point
        return None
