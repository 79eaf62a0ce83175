"""The AC layer's unknowns, counted from a point near the estimate.

Rounding in a row is multiplied by the unknowns. A switch has slopes of 1e8 MW per p.u., and a long
feeder adds up thousands of rows, so with voltages near 1 and angles near 150 degrees that error
would keep Gauss-Newton from settling. Moves from a nearby point vanish as the search converges, and
their rounding with them.

Each area has an origin of its own, so messages between areas are over the unknowns themselves.
"""

from __future__ import annotations

from itertools import accumulate

import numpy as np

from edgebp.arrays import Floats
from edgebp.inference.cluster_rows import Forest
from edgebp.inference.propagation import Arrays, Propagation


class Increments:
    """Translates between a layer over increments and messages over the unknowns themselves.

    Points and the origin have each cluster's copy of its unknowns in turn, `stride` to a bus.
    """

    def __init__(self, layer: Propagation, forest: Forest, stride: int) -> None:
        self._layer = layer
        starts = list(accumulate((width for width, *_ in forest.shapes), initial=0))
        self._columns = list(map(slice, starts, starts[1:]))
        self._links = [starts[at] + np.array(columns, np.intp) for at, columns in forest.links]
        buses = [bus for each in forest.clusters for bus in each.scope]
        _, first, copies = np.unique(buses, return_index=True, return_inverse=True)
        self._first_copy = (stride * first[copies, None] + np.arange(stride)).ravel()
        self._heard: dict[int, Arrays] = {}
        self.origin: Floats = np.zeros(starts[-1])

    def centre_on(self, point: Floats) -> None:
        """Move the origin to the point, as the first cluster that has each unknown has it."""
        self.origin = point[self._first_copy]
        for link, message in self._heard.items():
            self.receive(link, *message)

    def receive(self, link: int, rows: Floats, precision: Floats, mean: Floats, /) -> None:
        self._heard[link] = rows, precision, mean
        self._layer.receive(link, rows, precision, mean - rows.dot(self.origin[self._links[link]]))

    def message(self, link: int) -> Arrays:
        return self._absolute(self._layer.message(link), self.origin[self._links[link]])

    def belief(self, cluster: int) -> Arrays:
        return self._absolute(self._layer.belief(cluster), self.origin[self._columns[cluster]])

    @staticmethod
    def _absolute(gaussian: Arrays, origin: Floats) -> Arrays:
        rows, precision, mean = gaussian
        return rows, precision, mean + rows.dot(origin)
