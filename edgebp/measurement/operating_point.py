"""A power flow as perfect meters would read it."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from edgebp.grid.ac_flow import AcPowerFlow
from edgebp.grid.dc_flow import PowerFlow
from edgebp.grid.network import Grid
from edgebp.grid.state import GridState
from edgebp.measurement.equations import AcEquations, linear_form
from edgebp.measurement.kinds import KINDS, Kind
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
        self._ac_values: dict[str, dict[Quantity, float]] = {}  # by kind, as they are asked for

    def __getitem__(self, quantity: Quantity) -> float:
        """Raises KeyError for a kind that the model lacks."""
        if quantity.kind == "angle" and isinstance(self._flow, PowerFlow):
            return self.angles_deg[quantity.bus]
        if isinstance(self._flow, PowerFlow) and KINDS[quantity.kind].dc:
            return linear_form(self._state, quantity).at(self.angles_deg)
        if quantity.kind not in self._ac_values:
            self._ac_values[quantity.kind] = self._of_kind(KINDS[quantity.kind])
        return self._ac_values[quantity.kind][quantity]

    def _of_kind(self, kind: Kind) -> dict[Quantity, float]:
        if not (isinstance(self._flow, AcPowerFlow) and kind.ac):
            return {}
        quantities = [
            Quantity(kind.name, bus, index)
            for bus, indices in self.grid.incident.items()
            for index in (indices if kind.at_branch else [-1])
        ]
        equations = AcEquations(self._state, list(self.grid.position), quantities)
        point = self._flow.point.copy()
        point[[2 * self.grid.position[bus] + 1 for bus in self.dead]] = 0.0
        return dict(zip(quantities, equations.values(point).tolist(), strict=True))
