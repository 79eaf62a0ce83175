"""The whole grid as one area: the agents' engine, with no network."""

from __future__ import annotations

from edgebp.grid.breakers import Topology
from edgebp.grid.model import Grid
from edgebp.grid.prior import Prior
from edgebp.grid.reading import Reading, checked, locate
from edgebp.inference.area import Area
from edgebp.inference.estimate import Estimate


class Estimator:
    """Takes readings one at a time, and gives the least-squares estimate of them at any moment."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._topology = Topology(grid)
        self._area = Area(Prior(grid), self._topology, list(grid.position), {})

    def feed(self, reading: Reading) -> None:
        """Take a reading in place of the same meter's last. Raises InputError if it is faulty."""
        reading = checked(reading, self.grid)
        quantity = locate(reading, self.grid)
        if reading.kind != "breaker":
            self._area.put(quantity, reading, 0.0)
        elif self._topology.report(quantity.branch, quantity.bus, bool(reading.value)):
            self._area.switched(quantity.branch)

    def estimate(self) -> Estimate:
        return self._area.estimate()
