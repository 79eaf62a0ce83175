"""The AC power flow by Newton's method, for pseudo-measurements and for scenarios' truth."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from edgebp.grid.dc_flow import PowerFlow, slack_buses, solve_sparse
from edgebp.grid.network import Grid
from edgebp.grid.state import GridState
from edgebp.measurement.ac import STATE_KINDS, Equations, Floats
from edgebp.measurement.reading import Quantity

MOST_STEPS = 15
TOLERANCE = 1e-9  # of a step, in radians and p.u.


class AcPowerFlow:
    """A slack bus keeps the file's angle and voltage, and a regulated bus its voltage, whatever
    reactive power that takes. `injections` in MW + j Mvar replace the file's.

    Where there is no solution, `solved` is False, and this has DC angles and the file's voltages.
    """

    def __init__(self, grid: Grid, injections: Mapping[int, complex] | None = None) -> None:
        self.grid, self._closed = grid, GridState(grid).closed
        given = {
            bus.number: complex(
                bus.generation_mw - bus.load_mw, bus.generation_mvar - bus.load_mvar
            )
            for bus in grid.buses
        } | dict(injections or {})
        slacks = slack_buses(grid)
        # An injection's equation goes with its bus's angle, and a reactive one with its voltage.
        self._unknowns, self._targets, quantities = [], [], []
        for position, bus in enumerate(grid.buses):
            if bus.number not in slacks:
                power = given[bus.number]
                for k, kind in enumerate(("injection", "q_injection")[: 2 - bus.regulated]):
                    self._unknowns.append(2 * position + k)
                    self._targets.append(power.imag if k else power.real)
                    quantities.append(Quantity(kind, bus.number))
        self._equations = Equations(grid, self._closed, list(grid.position), quantities)

        filed = np.array([(bus.angle_deg, bus.voltage_pu or 1.0) for bus in grid.buses]).ravel()
        found = self._newton(filed)
        if found is None:
            linear = PowerFlow(grid, given)
            filed[::2] = [linear.angles_deg[bus] for bus in grid.position]
            found = self._newton(filed)
        self.solved = found is not None
        self._point = filed if found is None else found
        self.angles_deg = dict(zip(grid.position, self._point[::2].tolist(), strict=True))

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

    def __getitem__(self, quantity: Quantity) -> float:
        return self._values[quantity]

    @cached_property
    def _values(self) -> dict[Quantity, float]:
        grid = self.grid
        kinds = *STATE_KINDS, "injection", "q_injection"
        quantities = [Quantity(kind, bus) for bus in grid.position for kind in kinds]
        quantities += [
            Quantity(kind, bus, index)
            for index, branch in enumerate(grid.branches)
            for bus in (branch.from_bus, branch.to_bus)
            for kind in ("flow", "q_flow", "loss", "q_loss")
        ]
        values, _ = Equations(grid, self._closed, list(grid.position), quantities).at(self._point)
        return dict(zip(quantities, values.tolist(), strict=True))
