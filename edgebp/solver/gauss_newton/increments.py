"""The AC layer's unknowns, counted from a point near the estimate.

Rounding in a row is multiplied by the unknowns. A switch has slopes of 1e8 MW per p.u., and a long
feeder adds up thousands of rows, so with voltages near 1 and angles near 150 degrees that error
would keep Gauss-Newton from settling. Moves from a nearby point vanish as the search converges, and
their rounding with them.

Each area has an origin of its own, so messages between areas are over the unknowns themselves.
"""

from __future__ import annotations

import numpy as np

from edgebp.arrays import Floats
from edgebp.solver.messages.propagation import Arrays, Propagation
from edgebp.solver.trees.junction import JunctionTree


class Increments:
    """Translates between a layer over increments and messages over the unknowns themselves."""

    def __init__(self, layer: Propagation, tree: JunctionTree) -> None:
        self._layer, self._columns = layer, tree.layout.spans
        self._links = [self._columns[at].start + np.array(own, np.intp) for at, own in tree.links]
        _, first, copies = np.unique(tree.layout.codes, return_index=True, return_inverse=True)
        self._first_copy = first[copies]
        self._heard: dict[int, Arrays] = {}
        self.origin: Floats = np.zeros(tree.layout.width)

    def centre_on(self, point: Floats) -> None:
        """Move the origin to the point, as the first cluster that has each unknown has it."""
        self.origin = point[self._first_copy]
        for link, message in self._heard.items():
            self.receive(link, *message)

    def receive(self, link: int, rows: Floats, precision: Floats, mean: Floats, /) -> bool:
        self._heard[link] = rows, precision, mean
        return self._give(self._layer, link)

    def repeat_to(self, other: Propagation) -> None:
        """Give another layer over the same increments every message that has come."""
        for link in self._heard:
            self._give(other, link)

    def _give(self, layer: Propagation, link: int) -> bool:
        rows, precision, mean = self._heard[link]
        return layer.receive(link, rows, precision, mean - rows.dot(self.origin[self._links[link]]))

    def message(self, link: int) -> Arrays:
        return self._absolute(self._layer.message(link), self.origin[self._links[link]])

    def belief(self, cluster: int) -> Arrays:
        return self._absolute(self._layer.belief(cluster), self.origin[self._columns[cluster]])

    @staticmethod
    def _absolute(gaussian: Arrays, origin: Floats) -> Arrays:
        rows, precision, mean = gaussian
        return rows, precision, mean + rows.dot(origin)
