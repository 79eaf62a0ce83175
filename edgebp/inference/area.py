"""The share of the estimate that one set of buses computes: a bus, a substation or a whole grid."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from edgebp import kernel
from edgebp.arrays import Floats
from edgebp.grid.network import Branch
from edgebp.grid.state import GridState
from edgebp.inference.cluster_rows import ClusterRows, plant
from edgebp.inference.clusters import CLUSTER_ANGLES
from edgebp.inference.estimate import Estimate
from edgebp.inference.gaussian import Gaussian
from edgebp.inference.increments import Increments
from edgebp.inference.linearisation import Linearisation
from edgebp.inference.overlay import Overlay
from edgebp.inference.propagation import Propagation
from edgebp.inference.readout import Readout
from edgebp.measurement.meters import Measurement, Meter, MeterKey, counting, measurements
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import Quantity, Reading

COMPILED_CLUSTER_ANGLES = 20  # with no cost to each call, small clusters are quicker

# One Gaussian for each layer. The first layer is the estimate. Where some pseudo-variances are
# finite, a second one repeats it with all of them at 1e60, to tell what the readings determine.
Layers = tuple[Gaussian, ...]


class Area:
    """`separators` gives, for each neighbouring area, the buses whose unknowns its link carries."""

    def __init__(
        self,
        prior: Prior,
        grid_state: GridState,
        buses: Sequence[int],
        separators: Mapping[int, Sequence[int]],
        *,
        cluster_angles: int | None = None,
    ) -> None:
        grid = prior.grid
        self.prior, self.grid_state = prior, grid_state
        self.layers = 2 if prior.finite else 1
        self.buses = sorted(buses, key=grid.position.__getitem__)
        self.branches = sorted(
            index for bus in buses for index in grid.incident[bus]
            if grid.branches[index].from_bus == bus
        )  # fmt: skip
        self.meters: dict[MeterKey, Meter] = {}
        self.meters_at: dict[int, dict[Meter, None]] = {bus: {} for bus in buses}
        self.readout = Readout(prior, self.buses, self.branches)
        # An agent's clusters are the same with either kernel, for a monitor to check its work.
        large = len(buses) * len(prior.model.state) > CLUSTER_ANGLES
        split = kernel.NAME == "c" and large and not separators
        size = cluster_angles or (COMPILED_CLUSTER_ANGLES if split else CLUSTER_ANGLES)
        forest = plant(prior, self.buses, list(separators.values()), size)
        self.clusters, shapes, links = forest
        drifting = (not prior.model.linear, False)[: self.layers]
        self._layers = [Propagation(shapes, links, each) for each in drifting]
        self._increments = None
        if not prior.model.linear:
            self._increments = Increments(self._layers[0], forest, len(prior.model.state))
        # The layers as other areas see them.
        self._outward = [self._increments or self._layers[0], *self._layers[1:]]
        self._links = {neighbour: link for link, neighbour in enumerate(separators)}
        self._cluster_of = {bus: each for each in self.clusters for bus in each.buses}
        self._linear: Linearisation | None = None
        self._to_rebuild = set(self.clusters)
        self._overlay: Overlay | None = None
        self._with_dead_meters: set[int] = set()  # buses with a meter on an open branch, as built
        self.reweighings = 0  # counts the changes to variances between readings
        self._altered: dict[int, Branch] = {}  # as its equations have them,
        self._shunt_changes: dict[int, complex] = {}  # and these

    # What changes the estimate.

    def put(self, quantity: Quantity, reading: Reading, taken_at: float) -> Meter:
        """Take a checked reading, in place of the same meter's last."""
        assert reading.std is not None
        meter = self.meters.get((quantity, reading.meter))
        if meter is None:
            meter = Meter(quantity, reading, taken_at, reading.std**2)
            self.meters[meter.key] = meter
            self.meters_at[quantity.bus][meter] = None
            self.rebuild(quantity.bus)
        else:
            # The digest goes by value and std, and would not show that it is merely fresh again.
            self.reweighings += (
                reading.value == meter.reading.value and meter.variance != reading.std**2
            )
            meter.reading, meter.taken_at, meter.variance = reading, taken_at, reading.std**2
            self._refresh(meter)
        meter.peak = max(meter.peak, abs(reading.value))
        meter.reports += 1
        meter.carried = self.carries(quantity)
        if quantity.bus in self._with_dead_meters:
            self._review_dead_meters(quantity.bus)
        return meter

    def carries(self, quantity: Quantity) -> bool:
        _, bus, branch = quantity
        return branch < 0 or self.prior.model.carries(self.grid_state, bus, branch)

    def counting(self, buses: Iterable[int]) -> Iterator[Meter]:
        """The meters there that are not set aside."""
        for bus in buses:
            yield from counting(self.prior.model, self.grid_state, self.meters_at[bus])

    def _review_dead_meters(self, bus: int) -> None:
        """A reading may have set one aside, or brought it back."""
        assert self._linear
        rows = self._linear.blocks[self._cluster_of[bus]].part.meters
        if set(self.counting([bus])) != {meter for meter in self.meters_at[bus] if meter in rows}:
            self.rebuild(bus)

    def reweigh(self, meter: Meter, now: float) -> None:
        """Bring an ageing meter's variance up to date."""
        if (variance := meter.variance_at(now)) != meter.variance:
            meter.variance = variance
            self.reweighings += 1
            self._refresh(meter)

    def remove(self, meter: Meter) -> None:
        del self.meters[meter.key], self.meters_at[meter.quantity.bus][meter]
        self.rebuild(meter.quantity.bus)

    def set_rejected(self, meter: Meter, rejected: bool) -> None:
        if meter.rejected != rejected:
            meter.rejected, meter.judged_value = rejected, meter.reading.value
            self.rebuild(meter.quantity.bus)

    def _refresh(self, meter: Meter) -> None:
        """The meter's value or variance has changed."""
        each = self._cluster_of[meter.quantity.bus]
        if self._linear and each not in self._to_rebuild:
            self._linear.refresh(each, meter)

    def overlay(self, overlay: Overlay | None) -> None:
        """Far quicker than `put` for each. None ends it, once each has been `put` after all."""
        self._overlay = overlay
        if overlay and self._linear and not self._to_rebuild:
            overlay.write(self._linear)

    def rebuild(self, bus: int) -> None:
        """What is measured at the bus has changed, should it be one of this area's."""
        if bus in self._cluster_of:
            self._to_rebuild.add(self._cluster_of[bus])

    def unfollowed(self) -> dict[int, Branch]:
        """The branches that have changed in the grid's state, as its equations still have them."""
        filed, live = self.prior.grid.branches, self.grid_state.branches
        either = sorted(self._altered.keys() | self.grid_state.altered)
        had = ((index, self._altered.get(index, filed[index])) for index in either)
        return {index: branch for index, branch in had if branch != live[index]}

    def unfollowed_shunts(self) -> dict[int, complex]:
        """The same for its buses' shunts, with how much each has changed."""
        had, live = self._shunt_changes, self.grid_state.shunt_changes
        own = sorted(bus for bus in had.keys() | live.keys() if bus in self.meters_at)
        changes = ((bus, live.get(bus, 0j) - had.get(bus, 0j)) for bus in own)
        return {bus: change for bus, change in changes if change}

    def follow_equipment(self) -> None:
        """A branch that has changed may also change which references are held."""
        grid, state = self.prior.grid, self.grid_state
        for bus in self.unfollowed_shunts():
            self.rebuild(bus)
        self._shunt_changes = dict(state.shunt_changes)
        if not (changed := self.unfollowed()):
            return
        for branch in changed.values():
            self.rebuild(branch.from_bus)
            self.rebuild(branch.to_bus)
        for bus in self.buses:
            if grid.bus(bus).reference:
                self.rebuild(bus)
        self._altered = {index: state.branches[index] for index in state.altered}

    def receive(self, neighbour: int, message: Layers) -> None:
        for layer, gaussian in zip(self._outward, message, strict=True):
            layer.receive(self._links[neighbour], *gaussian)

    # What follows from it.

    def message(self, neighbour: int) -> Layers:
        """Needs a message from each of the other neighbours."""
        self.linearisation()
        return tuple([Gaussian(*layer.message(self._links[neighbour])) for layer in self._outward])

    def estimate(self) -> Estimate:
        """Needs a message from every neighbour, as do the next three."""
        return self.readout.estimate(self.linearisation())

    def believed(self) -> Floats:
        """Return the point that an AC estimate is at: the unknowns of each cluster in turn."""
        return self.readout.unknowns(self.linearisation())

    def linearisation_error(self) -> float:
        """How far the equations, where they were linearised, are from the true ones at the belief:
        the most for any meter or flow, in standard deviations of its estimate."""
        linear = self.linearisation()
        errors = linear.errors(self.believed())
        squares = (errors * errors / (linear.layer.variances() + 1e-18))[linear.watched]
        return math.sqrt(squares[squares.argmax()])

    def unknowns(self, at: int, bus: int) -> list[float]:
        """What is believed at one of its buses of the unknowns of that bus, or of a neighbour.
        It is good enough for the size of a change."""
        each = self._cluster_of[at]
        self.linearisation()
        rows, _, mean = self._outward[0].belief(self.clusters.index(each))
        values = np.linalg.lstsq(rows, mean, rcond=None)[0].tolist()
        return [values[column] for column in self.prior.model.variables([each.scope.index(bus)])]

    def measurements(self, buses: Sequence[int]) -> Iterator[Measurement]:
        for bus in buses:
            yield from measurements(self.prior, self.grid_state, bus, self.meters_at[bus])

    def linearisation(self) -> Linearisation:
        """Of all that it has been given, with its layers up to date."""
        if self._to_rebuild:
            self._build()
        assert self._linear
        self._linear.offer()
        return self._linear

    def _build(self) -> None:
        """Write the equations of the clusters that have changed."""
        given, before = (self.prior, self.grid_state), self._linear
        parts = {
            each: before.blocks[each].part
            if before and each not in self._to_rebuild
            else ClusterRows(*given, each, self.meters_at, self.readout.places)
            for each in self.clusters
        }
        rebuilt = {bus for each in self._to_rebuild for bus in each.buses}
        self._with_dead_meters -= rebuilt
        self._with_dead_meters.update(
            bus for bus in rebuilt for m in self.meters_at[bus] if not self.carries(m.quantity)
        )
        self._linear = Linearisation(self._layers, self._increments, parts, before)
        self._to_rebuild.clear()
        self.overlay(self._overlay)
