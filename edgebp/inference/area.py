"""The share of the estimate that one set of buses computes: a bus, a substation or a whole grid."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from edgebp.arrays import Floats, Indices
from edgebp.grid.network import Branch
from edgebp.grid.ratings import Ratings
from edgebp.grid.state import GridState
from edgebp.inference.clusters import CLUSTER_ANGLES, cluster
from edgebp.inference.estimate import Estimate, spans
from edgebp.inference.gaussian import Gaussian, check_finite
from edgebp.inference.linearisation import Linearisation
from edgebp.inference.propagation import Edge, Node, link
from edgebp.measurement.meters import Measurement, Meter, MeterKey, counting, measurements
from edgebp.measurement.prior import OBSERVABLE_STD, Prior
from edgebp.measurement.reading import Quantity, Reading

# One Gaussian for each layer. The first layer is the estimate. Where some pseudo-variances are
# finite, a second one repeats it with all of them at 1e60, to tell what the readings determine.
Layers = tuple[Gaussian, ...]


@dataclass(eq=False)
class Cluster:
    """One cluster of an area."""

    buses: list[int]
    scope: list[int]  # the buses whose unknowns it involves
    nodes: list[Node]  # one for each layer
    point: Floats | None = None  # where it was last linearised
    linear: Linearisation = field(init=False)
    rows: Indices = field(init=False)  # those of the sheet that are reported,
    places: Indices = field(init=False)  # and where in the area's report each belongs
    states: Indices = field(init=False)  # the rows of its unknowns, if the model is not linear
    far_rows: Indices = field(init=False)  # and of the voltages at its branches' to ends,
    far_places: Indices = field(init=False)  # with those branches' places among the area's
    spread: tuple[object, object] = None, None  # the variances that were last reported


class Area:
    """`separators` gives, for each neighbouring area, the buses whose unknowns its link carries."""

    _stds: Floats  # as last reported
    _observable: NDArray[np.bool_]

    def __init__(
        self,
        prior: Prior,
        grid_state: GridState,
        buses: Sequence[int],
        separators: Mapping[int, Sequence[int]],
        *,
        cluster_angles: int = CLUSTER_ANGLES,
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
        reported = prior.model.reported(grid, self.buses, self.branches)
        self.reported = {quantity: place for place, quantity in enumerate(reported)}
        self._spans = spans(prior.model, len(self.buses), len(self.branches))
        self._ratings = Ratings(grid, self.branches)
        place = {bus: at for at, bus in enumerate(self.buses)}
        self._from_ends = np.array(
            [place[grid.branches[i].from_bus] for i in self.branches], np.intp
        )
        self._links: dict[int, list[tuple[Edge, Edge]]] = {}
        self.clusters = self._plant(separators, cluster_angles)
        self._cluster_of = {bus: each for each in self.clusters for bus in each.buses}
        self._to_rebuild = set(self.clusters)
        self._with_dead_meters: set[int] = set()  # buses with a meter on an open branch, as built
        self.reweighings = 0  # counts the changes to variances between readings
        self._altered: dict[int, Branch] = {}  # as its equations have them,
        self._shunt_changes: dict[int, complex] = {}  # and these
        self._forget_spread()

    def _plant(self, separators: Mapping[int, Sequence[int]], size: int) -> list[Cluster]:
        neighbours, model = list(separators), self.prior.model
        scopes = [[bus, *self.prior.grid.neighbours[bus]] for bus in self.buses]
        forest = cluster([*scopes, *separators.values()], size // len(model.state))
        layers = (not model.linear, False)[: self.layers]  # whether each is linearised anew
        clusters = {
            each: Cluster(
                [self.buses[member] for member in sorted(each.members) if member < len(scopes)],
                sorted(each.angles),
                [Node(model.variables(each.angles), drifts) for drifts in layers],
            )
            for each in forest
        }
        for each, near in clusters.items():
            for child in each.children:
                for node, below in zip(near.nodes, clusters[child].nodes, strict=True):
                    link(node, below, model.variables(sorted(each.angles & child.angles)))
            for other in (neighbours[m - len(scopes)] for m in each.members if m >= len(scopes)):
                shared = model.variables(separators[other])
                self._links[other] = [link(node, None, shared) for node in near.nodes]
        return list(clusters.values())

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
        rows = self._cluster_of[bus].linear.meters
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
        if each not in self._to_rebuild and meter in each.linear.meters:
            each.linear.refresh(meter)
            self._offer(each)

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
        self._forget_spread()

    def linearise(self, each: Cluster, point: Floats) -> None:
        each.point = point
        if each not in self._to_rebuild:
            each.linear.linearise(point)
            self._offer(each)

    def receive(self, neighbour: int, message: Layers) -> None:
        for (_, entering), gaussian in zip(self._links[neighbour], message, strict=True):
            entering.receive(gaussian)

    # What follows from it.

    def message(self, neighbour: int) -> Layers:
        """Needs a message from each of the other neighbours."""
        self.build()
        return tuple(leaving.message() for leaving, _ in self._links[neighbour])

    def estimate(self) -> Estimate:
        """Needs a message from every neighbour."""
        self.build()
        values, stds, observable = np.zeros(len(self.reported)), self._stds, self._observable
        far_pu = None if self.prior.model.linear else np.zeros(len(self.branches))
        for each in self.clusters:
            if each.buses:
                belief, strict = each.nodes[0].belief(), each.nodes[-1].belief()
                if far_pu is not None:
                    far_pu[each.far_places] = belief.fitted[each.far_rows]
                values[each.places] = (belief.fitted + each.linear.offsets)[each.rows]
                if belief.variances is not each.spread[0] or strict.variances is not each.spread[1]:
                    each.spread = belief.variances, strict.variances
                    if stds is self._stds:  # earlier estimates hold these
                        stds, observable = stds.copy(), observable.copy()
                    stds[each.places] = np.sqrt(belief.variances[each.rows])
                    observable[each.places] = strict.variances[each.rows] < OBSERVABLE_STD**2
        check_finite(values, stds)
        if stds is not self._stds:
            stds.flags.writeable = observable.flags.writeable = False
            self._stds, self._observable = stds, observable
        ends_pu = None
        if far_pu is not None:
            ends_pu = np.array([values[self._spans["voltage"]][self._from_ends], far_pu])
        places, arrays = (self.buses, self.branches, self._spans), (values, stds, observable)
        return Estimate(
            self.prior.grid, *places, arrays, _ends_pu=ends_pu, _kept_ratings=self._ratings
        )

    def beliefs(self) -> Iterator[tuple[Cluster, Floats]]:
        """What each cluster that measures anything believes of its unknowns."""
        self.build()
        for each in self.clusters:
            if each.buses:
                yield each, each.nodes[0].belief().fitted[each.states]

    def linearisation_error(self) -> float:
        """How far the equations, where they were linearised, are from the true ones at the belief:
        the most for any meter or flow, in standard deviations of its estimate."""
        worst = 0.0
        for each, believed in self.beliefs():
            linear, belief = each.linear, each.nodes[0].belief()
            rows = [*linear.meters.values(), *each.rows]
            errors = linear.errors(believed, belief.fitted)[rows]
            worst = max(
                worst, float(np.max(np.abs(errors) / np.sqrt(belief.variances[rows] + 1e-18)))
            )
        return worst

    def unknowns(self, at: int, bus: int) -> list[float]:
        """What is believed at one of its buses of the unknowns of that bus, or of a neighbour."""
        self.build()
        node = self._cluster_of[at].nodes[0]
        values = dict(zip(node.angles, node.belief().unknowns().tolist(), strict=True))
        return [values[variable] for variable in self.prior.model.variables([bus])]

    def measurements(self, buses: Sequence[int]) -> Iterator[Measurement]:
        for bus in buses:
            yield from measurements(self.prior, self.grid_state, bus, self.meters_at[bus])

    def linearisations(self) -> Iterator[tuple[Linearisation, list[Node]]]:
        """Each cluster's own measurements, with its node in each layer."""
        self.build()
        return ((each.linear, each.nodes) for each in self.clusters)

    def _forget_spread(self) -> None:
        """An open branch has no row: its flow is exactly 0."""
        self._stds = np.zeros(len(self.reported))
        self._observable = np.ones(len(self.reported), dtype=bool)
        for each in self.clusters:
            each.spread = None, None

    def build(self) -> None:
        """Write the equations of the clusters that have changed. Whatever needs them does so."""
        while self._to_rebuild:
            each = self._to_rebuild.pop()
            listed = list(self.measurements(each.buses))
            self._with_dead_meters.difference_update(each.buses)
            self._with_dead_meters.update(
                b for b in each.buses for m in self.meters_at[b] if not self.carries(m.quantity)
            )
            wanted = [] if self.prior.model.linear or not listed else self._read_off(each)
            measured = {measurement.quantity for measurement in listed}
            # A row of weight 0 says nothing, but has a fitted value like any other.
            listed += [Measurement(q, 0.0, math.inf) for q in wanted if q not in measured]
            each.linear = Linearisation(self.prior, self.grid_state, each.scope, listed, each.point)
            states = wanted[: len(each.nodes[0].angles)]
            each.states = np.array([each.linear.row_of[q] for q in states], dtype=np.intp)
            own = set(each.buses)
            reported = [q for q in each.linear.row_of if q in self.reported and q.bus in own]
            each.rows = np.array([each.linear.row_of[q] for q in reported], dtype=np.intp)
            each.places = np.array([self.reported[q] for q in reported], dtype=np.intp)
            if wanted:
                self._find_far_voltages(each)
            self._offer(each)

    def _read_off(self, each: Cluster) -> list[Quantity]:
        """Its unknowns, in order, and then the quantities of its branches that carry anything."""
        model, state = self.prior.model, self.grid_state
        wanted = [Quantity(kind, bus) for bus in each.scope for kind in model.state]
        for index in self._starting(each):
            branch = state.branches[index]
            kinds = model.flows if model.carries(state, branch.from_bus, index) else ()
            if kinds or model.carries(state, branch.to_bus, index):
                wanted += (Quantity(k, branch.from_bus, index) for k in kinds + model.derived)
        return wanted

    def _find_far_voltages(self, each: Cluster) -> None:
        branches, starting = self.prior.grid.branches, self._starting(each)
        rows = [each.linear.row_of[Quantity("voltage", branches[i].to_bus)] for i in starting]
        each.far_rows = np.array(rows, dtype=np.intp)
        each.far_places = np.array([bisect_left(self.branches, i) for i in starting], dtype=np.intp)

    def _starting(self, each: Cluster) -> list[int]:
        """The branches whose from ends are its own."""
        grid = self.prior.grid
        return [i for b in each.buses for i in grid.incident[b] if grid.branches[i].from_bus == b]

    def _offer(self, each: Cluster) -> None:
        each.nodes[0].set(each.linear.own)
        for node in each.nodes[1:]:
            if node.own is not each.linear.strict:
                node.set(each.linear.strict)
