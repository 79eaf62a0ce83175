"""An area's junction tree: its clusters, and the unknowns that each shares with the next."""

from __future__ import annotations

from collections.abc import Sequence

from edgebp.measurement.prior import Prior
from edgebp.solver.messages.propagation import ClusterShape, LinkShape
from edgebp.solver.trees.clusters import cluster
from edgebp.solver.unknowns import Layout, scope_of


class JunctionTree:
    """An area split into a tree of clusters of about `size` unknowns, with a link per separator."""

    def __init__(
        self, prior: Prior, buses: Sequence[int], separators: Sequence[Sequence[int]], size: int
    ) -> None:
        scopes = [*(scope_of(prior, bus) for bus in buses), *separators]
        cliques = cluster(scopes, size // len(prior.model.state))
        self.layout = layout = Layout(prior, *(sorted(each.variables) for each in cliques))
        self.buses: list[list[int]] = []  # whose measurements each cluster holds
        shapes: list[ClusterShape] = []
        links: dict[int, LinkShape] = {}
        parents = {child: at for at, each in enumerate(cliques) for child in each.children}
        for at, each in enumerate(cliques):
            self.buses.append([buses[member] for member in each.members if member < len(buses)])
            for member in each.members[len(self.buses[at]) :]:
                links[member] = at, layout.among(at, set(scopes[member]))
            if (parent := parents.get(each)) is None:
                shapes.append((layout.widths[at], None, (), ()))
            else:
                shared = each.variables & cliques[parent].variables
                ends = layout.among(at, shared), layout.among(parent, shared)
                shapes.append((layout.widths[at], parent, *ends))
        self.clusters, self.links = tuple(shapes), tuple(links[link] for link in sorted(links))
