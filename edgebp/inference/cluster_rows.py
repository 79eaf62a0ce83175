"""An area's clusters, and the rows of measurements that each holds."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from edgebp.grid.state import GridState
from edgebp.inference.clusters import cluster
from edgebp.inference.currents import CurrentRows
from edgebp.inference.propagation import ClusterShape, Columns, LinkShape
from edgebp.measurement.equations import AcEquations
from edgebp.measurement.meters import Measurement, Meter, measurements
from edgebp.measurement.prior import HELD_VARIANCE, Prior
from edgebp.measurement.reading import Quantity


@dataclass(frozen=True, eq=False, slots=True)
class Cluster:
    buses: list[int]  # whose measurements it holds
    scope: list[int]  # the buses whose unknowns it involves, in rising order
    outsiders: list[int]  # those of them in other areas, which no earlier cluster involves


class Forest(NamedTuple):
    clusters: list[Cluster]
    shapes: tuple[ClusterShape, ...]
    links: tuple[LinkShape, ...]


def plant(
    prior: Prior, buses: Sequence[int], separators: Sequence[Sequence[int]], unknowns: int
) -> Forest:
    """Clusters of about so many unknowns, for an area with links that carry those separators."""
    stride, neighbours = len(prior.model.state), prior.grid.neighbours
    cliques = cluster(
        [*([bus, *neighbours[bus]] for bus in buses), *separators], unknowns // stride
    )

    def columns(scope: list[int], shared: Collection[int]) -> Columns:
        return tuple(prior.model.variables([at for at, bus in enumerate(scope) if bus in shared]))

    clusters: list[Cluster] = []
    shapes: list[ClusterShape] = []
    links: dict[int, LinkShape] = {}
    parents = {child: at for at, each in enumerate(cliques) for child in each.children}
    seen = set(buses)
    for at, each in enumerate(cliques):
        scope, members = sorted(each.angles), each.members
        own = [buses[member] for member in members if member < len(buses)]
        clusters.append(Cluster(own, scope, sorted(each.angles - seen)))
        seen |= each.angles
        for link in (member - len(buses) for member in members[len(own) :]):
            links[link] = at, columns(scope, set(separators[link]))
        if (parent := parents.get(each)) is None:
            shapes.append((stride * len(scope), None, (), ()))
        else:
            shared = each.angles & cliques[parent].angles
            ends = columns(scope, shared), columns(clusters[parent].scope, shared)
            shapes.append((stride * len(scope), parent, *ends))
    return Forest(clusters, tuple(shapes), tuple(links[link] for link in sorted(links)))


class ClusterRows:
    """A cluster's measurements as they stand now. Its ammeters' braces come after them."""

    def __init__(
        self,
        prior: Prior,
        state: GridState,
        cluster: Cluster,
        meters_at: Mapping[int, Collection[Meter]],
        reported: Mapping[Quantity, int],
    ) -> None:
        listed = [
            m for bus in cluster.buses for m in measurements(prior, state, bus, meters_at[bus])
        ]
        self.held: list[int] = []  # in AC, the rows of the quantities that are held
        if not prior.model.linear:
            held = {each.quantity for each in listed if each.variance == HELD_VARIANCE}
            self.held = [row for row, each in enumerate(listed) if each.quantity in held]
            measured = {each.quantity for each in listed}
            # A row of weight 0 says nothing, but has a fitted value like any other.
            wanted = (q for q in _read_off(prior, state, cluster) if q not in measured)
            listed += (Measurement(quantity, 0.0, math.inf) for quantity in wanted)
        quantities = [each.quantity for each in listed]
        self.equations = prior.model.equations(state, cluster.scope, quantities)
        self.row_of = dict(zip(quantities, range(len(listed)), strict=True))
        self.meters = {each.meter: row for row, each in enumerate(listed) if each.meter}
        self.reported = [(reported[q], row) for q, row in self.row_of.items() if q in reported]
        self.currents: CurrentRows | None = None
        if isinstance(self.equations, AcEquations) and self.equations.currents:
            self.currents = CurrentRows(self.meters, self.equations.currents, len(listed))
        braces = len(self.currents.braces) if self.currents else 0
        self.height = len(listed) + braces
        self.values = [each.value for each in listed] + [0.0] * braces
        self.variances = [each.variance for each in listed] + [math.inf] * braces
        self.pseudo = [row for row, each in enumerate(listed) if each.pseudo]
        self.start = [] if prior.model.linear else prior.state(cluster.scope)


def _read_off(prior: Prior, state: GridState, cluster: Cluster) -> list[Quantity]:
    """The outsiders' unknowns, and the quantities of its branches that carry anything."""
    model, grid = prior.model, prior.grid
    wanted = [Quantity(kind, bus) for bus in cluster.outsiders for kind in model.state]
    ends = [(bus, index) for bus in cluster.buses for index in grid.incident[bus]]
    for bus, index in ends:
        branch = state.branches[index]
        if branch.from_bus == bus:
            kinds = model.flows if model.carries(state, bus, index) else ()
            if kinds or model.carries(state, branch.to_bus, index):
                wanted += (Quantity(kind, bus, index) for kind in kinds + model.derived)
    return wanted
