"""The sum-product rule on a tree, computed on demand.

The message from a node to a neighbour is the product of the node's own Gaussian and the messages
from its other neighbours, with every angle outside their separator integrated out. On a tree that
is exact, with no rounds and no damping. A change only marks the messages that lead away from it as
outdated; each is computed again when something asks for it.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.inference.belief import Belief
from edgebp.inference.gaussian import Gaussian, Product
from edgebp.measurement.prior import PSEUDO_VARIANCE


class Node:
    """A Gaussian over some angles, in ascending order of bus number, and its place in the tree."""

    def __init__(self, angles: Iterable[int], drifting: bool) -> None:
        self.angles, self.drifting = sorted(angles), drifting
        self.own = Gaussian(np.zeros((0, len(self.angles))), np.zeros(0), np.zeros(0))
        self.inward: list[Edge] = []
        self.outward: list[Edge] = []
        self._belief: Belief | None = None
        self._outdated = True

    def set(self, own: Gaussian) -> None:
        self.own = own
        self._outdated = True
        _outdate(self.outward)

    def belief(self) -> Belief:
        if self._belief is None:
            self._belief = Belief(
                self.columns(self.angles, self.inward), len(self.angles), self.drifting
            )
        if self._outdated:
            self._belief.update([self.own, *[edge.message() for edge in self.inward]])
            self._outdated = False
        return self._belief

    def belief_without(self, row: int) -> Belief:
        """As if that one of its own rows said next to nothing."""
        precision = self.own.precision.copy()
        precision[row] = 1.0 / PSEUDO_VARIANCE
        belief = Belief(self.columns(self.angles, self.inward), len(self.angles), False)
        belief.update([self.own._replace(precision=precision), *[e.message() for e in self.inward]])
        return belief

    def columns(self, order: Sequence[int], inputs: Iterable[Edge]) -> list[Indices]:
        """Where the node's angles, and then each input's, stand in `order`."""
        column = {angle: index for index, angle in enumerate(order)}
        scopes = [self.angles, *(edge.separator for edge in inputs)]
        return [np.array([column[angle] for angle in scope], dtype=np.intp) for scope in scopes]


class Edge:
    """One direction of a link. An end that is None lies in another area."""

    def __init__(self, source: Node | None, target: Node | None, separator: Sequence[int]) -> None:
        self.source, self.target, self.separator = source, target, separator
        self.inputs: list[Edge] = []  # the messages that this one is made from
        self.outputs: list[Edge] = []  # and those made from it
        self.value: Gaussian | None = None
        self._product: Product | None = None

    def receive(self, message: Gaussian) -> None:
        """Take the message that another area sent over this edge."""
        _outdate([self])
        self.value = message

    def message(self) -> Gaussian:
        if self.value is None:
            for edge in reversed(list(self._outdated_upstream())):
                edge._compute()
        assert self.value is not None
        return self.value

    def gain(self) -> Floats:
        """The matrix that takes the means of its source and its inputs to its own."""
        self.message()
        assert self._product is not None
        return self._product.gain

    def _outdated_upstream(self) -> Iterator[Edge]:
        # A loop rather than recursion: a long feeder makes a deep tree.
        stack = [self]
        while stack:
            edge = stack.pop()
            yield edge
            stack += [other for other in edge.inputs if other.value is None]

    def _compute(self) -> None:
        node = self.source
        assert node is not None, "a message from another area has not arrived"
        if self._product is None:
            dropped = sorted(set(node.angles) - set(self.separator))
            columns = node.columns([*dropped, *self.separator], self.inputs)
            self._product = Product(columns, len(node.angles), len(dropped), node.drifting)
        self.value = self._product([node.own, *[edge.message() for edge in self.inputs]])


def link(near: Node, far: Node | None, separator: Sequence[int]) -> tuple[Edge, Edge]:
    """Join two nodes. Returns the edge that leaves `near` and the one that enters it."""
    there, back = Edge(near, far, separator), Edge(far, near, separator)
    for node, leaving, entering in ((near, there, back), (far, back, there)):
        if node is not None:
            for other in node.inward:
                leaving.inputs.append(other)
                other.outputs.append(leaving)
            for other in node.outward:
                other.inputs.append(entering)
                entering.outputs.append(other)
            node.outward.append(leaving)
            node.inward.append(entering)
    return there, back


def _outdate(edges: Iterable[Edge]) -> None:
    stack = list(edges)
    while stack:
        edge = stack.pop()
        if edge.value is not None:  # else all that follows from it is outdated already
            edge.value = None
            if edge.target is not None:
                edge.target._outdated = True
            stack += edge.outputs
