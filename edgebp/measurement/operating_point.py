"""A power flow as perfect meters would read it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import cached_property

from edgebp.grid.ac_flow import AcPowerFlow
from edgebp.grid.dc_flow import PowerFlow
from edgebp.grid.network import Grid
from edgebp.grid.state import GridState
from edgebp.measurement.equations import AcEquations, linear_form
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.models import Model
from edgebp.measurement.reading import Quantity


class OperatingPoint:
    """`injections`, in MW + j Mvar, replace the file's. Only in AC can `solved` be False.

    The `dead` buses have no voltage. In `grid` they have no closed branch and no shunt.
    """

    def __init__(
        self,
        grid: Grid,
        model: Model,
        injections: Mapping[int, complex] | None = None,
        dead: Collection[int] = (),
    ) -> None:
        self.grid, self._state, self.dead = grid, GridState(grid), dead
        self._flow = (PowerFlow if model.linear else AcPowerFlow)(grid, injections)
        self.solved, self.angles_deg = self._flow.solved, self._flow.angles_deg

    def __getitem__(self, quantity: Quantity) -> float:
        """Raises KeyError for a kind that the model lacks."""
        if isinstance(self._flow, PowerFlow) and KINDS[quantity.kind].dc:
            return linear_form(self._state, quantity).at(self.angles_deg)
        return self._ac_values[quantity]

    @cached_property
    def _ac_values(self) -> dict[Quantity, float]:
        if not isinstance(self._flow, AcPowerFlow):
            return {}
        buses = [(bus, -1) for bus in self.grid.position]
        ends = [(bus, index) for bus, indices in self.grid.incident.items() for index in indices]
        quantities = [
            Quantity(name, *place)
            for name, kind in KINDS.items()
            if kind.ac
            for place in (ends if kind.at_branch else buses)
        ]
        equations = AcEquations(self._state, list(self.grid.position), quantities)
        point = self._flow.point.copy()
        point[[2 * self.grid.position[bus] + 1 for bus in self.dead]] = 0.0
        return dict(zip(quantities, equations.at(point)[0].tolist(), strict=True))
