"""A power flow as perfect meters would read it."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from edgebp.arrays import Floats
from edgebp.grid.equations import Equations
from edgebp.grid.network import Grid
from edgebp.grid.power_flow import ac_flow, dc_flow
from edgebp.grid.state import GridState
from edgebp.measurement.codes import place_of
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.models import Model
from edgebp.measurement.reading import Quantity


class OperatingPoint:
    """The value of every quantity in a power flow. Only in AC can `solved` be False.

    `injections`, in MW + j Mvar, replace the file's. The `dead` buses have no voltage, and in
    `grid` they have no closed branch and no shunt.
    """

    def __init__(
        self,
        grid: Grid,
        model: Model,
        injections: Mapping[int, complex] | None = None,
        dead: Collection[int] = (),
    ) -> None:
        self.grid, self._model, self.dead = grid, model, dead
        self._unknowns, self.solved = (
            (dc_flow(grid, injections)[:, None], True)
            if model.linear
            else ac_flow(grid, injections)
        )
        self._unknowns[[grid.position[bus] for bus in dead], 1:] = 0.0
        self.angles_deg = dict(zip(grid.position, self._unknowns[:, 0].tolist(), strict=True))
        self._values: dict[str, Floats] = {}

    def __getitem__(self, quantity: Quantity) -> float:
        return self.of_kind(quantity.kind).item(place_of(self.grid, quantity))

    def of_kind(self, name: str) -> Floats:
        """Return that kind's value at every place. Raises KeyError if the model lacks the kind."""
        if name not in self._values:
            if (equation := self._model.equation(KINDS[name])) is None:
                raise KeyError(name)
            grid, width = self.grid, self._unknowns.shape[1]
            places = np.arange(len(grid.arrays.near if KINDS[name].at_branch else grid.buses))
            terms = equation(GridState(grid), places, places)
            equations = Equations(len(places), terms, lambda _, buses: width * buses)
            self._values[name] = equations.values(self._unknowns.ravel())
        return self._values[name]
