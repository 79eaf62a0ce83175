"""Some quantities of any kinds, as one function of some buses' unknowns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from edgebp.arrays import Floats
from edgebp.grid import ac, dc
from edgebp.grid.state import GridState
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.phasors import BranchCurrent
from edgebp.measurement.reading import Quantity


def linear_form(state: GridState, quantity: Quantity) -> dc.LinearForm:
    equation = KINDS[quantity.kind].dc
    assert equation, f"{quantity.kind} has no DC equation"
    return equation(state, quantity.bus, quantity.branch)


class DcEquations:
    def __init__(
        self, state: GridState, buses: Sequence[int], quantities: Sequence[Quantity]
    ) -> None:
        column = {bus: index for index, bus in enumerate(buses)}
        self._rows, offsets = np.zeros((len(quantities), len(buses))), []
        for index, quantity in enumerate(quantities):
            coefficients, offset = linear_form(state, quantity)
            offsets.append(offset)
            for bus, coefficient in coefficients.items():
                self._rows[index, column[bus]] = coefficient
        self._offsets = np.array(offsets)

    def linearised(self, point: object) -> tuple[Floats, Floats]:
        """They are offsets + rows @ x, everywhere."""
        return self._rows, self._offsets


class AcEquations(ac.System):
    def __init__(
        self, state: GridState, buses: Sequence[int], quantities: Sequence[Quantity]
    ) -> None:
        equations = []
        for kind, bus, branch in quantities:
            equation = KINDS[kind].ac
            assert equation, f"{kind} has no AC equation"
            equations.append(equation(state, bus, branch))
        super().__init__(state.grid.base_mva, buses, equations)
        column = {bus: 2 * index for index, bus in enumerate(buses)}
        self.currents = {  # by row
            row: BranchCurrent(equation, column)
            for row, equation in enumerate(equations)
            if isinstance(equation, ac.Current) and equation.terms
        }

    def values(self, point: Floats) -> Floats:
        values, listed = self.at(point)[0], point.tolist()
        for row, current in self.currents.items():
            values[row] = current.reads(listed)
        return values
