"""A whole area's estimate as a function of some meters' values, with all else held.

While rows and variances stay the same, each message and each belief is one fixed matrix times the
means that go into it. Laid out over one array, a whole scan is then a short list of such products.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.inference.area import Area
from edgebp.inference.estimate import Estimate
from edgebp.inference.propagation import Edge, Node
from edgebp.measurement.meters import Meter


class Schedule:
    """For an area with no links. It is good until anything but those values changes."""

    def __init__(self, area: Area, meters: Sequence[Meter]) -> None:
        self._estimate = area.estimate()
        self._slots: dict[Node | Edge, Indices] = {}
        self._size = 0
        self._steps: list[tuple[Floats, Indices, slice]] = []
        wires: dict[Meter, tuple[int, float]] = {}
        for each in area.clusters:
            slots = self._reserve(each.nodes[0], len(each.linear.offsets))
            wires |= {
                m: (slots[row], each.linear.offsets[row]) for m, row in each.linear.meters.items()
            }
        # Parents come first: so inward from the leaves, and then outward again.
        nodes = [each.nodes[0] for each in area.clusters]
        for node in [*reversed(nodes), *nodes]:
            for edge in node.outward:
                if edge not in self._slots and all(e in self._slots for e in edge.inputs):
                    self._add(edge, edge.gain(), node, edge.inputs)
        self._offsets = np.zeros(len(area.reported))
        self._outputs = np.full(len(area.reported), -1)  # the last slot stays 0, for open branches
        fitted: dict[Meter, int] = {}
        for each in area.clusters:
            node = each.nodes[0]
            if each.buses:
                rows = np.union1d(each.rows, list(each.linear.meters.values())).astype(np.intp)
                slots = self._add(None, node.belief().gain(rows), node, node.inward)
                slot_of = dict(zip(rows.tolist(), slots.tolist(), strict=True))
                self._outputs[each.places] = [slot_of[row] for row in each.rows.tolist()]
                self._offsets[each.places] = each.linear.offsets[each.rows]
                fitted |= {meter: slot_of[row] for meter, row in each.linear.meters.items()}
        self._fitted = np.array([fitted.get(meter, self._size) for meter in meters], dtype=np.intp)

        self._values = np.zeros(self._size + 2)
        for node in nodes:
            self._values[self._slots[node]] = node.own.mean
        unused = self._size, 0.0  # where the value of a meter on an open branch goes
        self._inputs = np.array([wires.get(meter, unused)[0] for meter in meters], dtype=np.intp)
        self._input_offsets = np.array([wires.get(meter, unused)[1] for meter in meters])

    def _reserve(self, owner: Node | Edge | None, length: int) -> Indices:
        slots = np.arange(self._size, self._size + length)
        self._size += length
        if owner:
            self._slots[owner] = slots
        return slots

    def _add(self, owner: Edge | None, gain: Floats, node: Node, inputs: Sequence[Edge]) -> Indices:
        sources = np.concatenate([self._slots[node], *(self._slots[edge] for edge in inputs)])
        self._steps.append((gain, sources, slice(self._size, self._size + len(gain))))
        return self._reserve(owner, len(gain))

    def __call__(self, readings: Floats) -> Estimate:
        values = self._values
        values[self._inputs] = readings - self._input_offsets
        for gain, sources, target in self._steps:
            values[target] = gain.dot(values[sources])
        return self._estimate._with_values(values[self._outputs] + self._offsets)

    def residuals(self) -> Floats:
        """Of the last call, for each meter."""
        return self._values[self._inputs] - self._values[self._fitted]
