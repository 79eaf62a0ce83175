"""The terms of an area's least-squares sum, one row each, listed for all of its buses at once.

A bus's rows are what is held there (a reference angle, zero injections), then its meters, and then
pseudo-measurements. Those stand in for whichever of its unknowns, its injections and the flows of
its closed branches have no meter. Every estimate is read off as the fitted value of a row, so a
cluster also has rows of weight 0, for the other values that are wanted.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from edgebp.arrays import Flags, Floats, Indices
from edgebp.grid import dc
from edgebp.grid.state import GridState
from edgebp.measurement.codes import CURVATURE, NUMBERS, PARAMETER, codes_at
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.meters import Meter, MeterTable
from edgebp.measurement.prior import HELD_VARIANCE, Prior
from edgebp.solver.gauss_newton.currents import CurrentRows
from edgebp.solver.trees.junction import JunctionTree
from edgebp.solver.unknowns import owner_of

# What a row is for. A cluster has the first three roles bus by bus, and then each of the others.
REFERENCE, ZERO, METER, PSEUDO, OUTSIDER, WANTED, CURVED = range(7)
_VARIANCES = np.array([HELD_VARIANCE, HELD_VARIANCE, 0.0, 0.0, math.inf, math.inf, math.inf])

Part = tuple[int, Indices, Indices]  # a role, and the bus's position and the code of each row


class RowTemplate:
    """The rows that an area may have whatever its meters are, from which `Rows` are chosen."""

    def __init__(
        self, prior: Prior, tree: JunctionTree, buses: Sequence[int], branches: Sequence[int]
    ) -> None:
        grid, model, self.layout = prior.grid, prior.model, tree.layout
        self._grid, self._model = grid, model
        self.references = [bus for bus in buses if grid.bus(bus).reference]
        self._own, self._ends = self._positions(buses), 2 * np.array(branches, dtype=np.intp)
        cluster_of = {bus: at for at, held in enumerate(tree.buses) for bus in held}
        self._clusters = np.array([cluster_of[bus] for bus in buses], dtype=np.intp)
        self._passive = self._positions([*filter(prior.injects_nothing, buses)])
        owned = [
            (at, each.bus) for at, each in enumerate(prior.parameters) if each.bus in cluster_of
        ]
        self.parameters = np.array([NUMBERS * at + PARAMETER for at, _ in owned], dtype=np.intp)
        self._owners = self._positions([bus for _, bus in owned])
        self._offset = {k for p in prior.parameters for k in p.slopes if isinstance(k[0], tuple)}
        # In AC it needs a belief of other areas' unknowns too: the first column of each.
        firsts = [] if model.linear else np.unique(self.layout.codes, return_index=True)[1].tolist()
        foreign = (c for c in firsts if owner_of(prior, self.layout.variables[c]) not in cluster_of)
        self._outsiders = np.array(sorted(foreign), dtype=np.intp)
        self.reported = np.concatenate(
            [
                codes_at(self._ends if kind.at_branch else self._own, [kind.name])
                for kind, _ in model.estimated
            ],
            axis=None,
        )
        self.end_voltages = codes_at(
            grid.arrays.near[np.concatenate([self._ends, self._ends + 1])], ["voltage"]
        ).reshape(2, -1)

    def choose(self, state: GridState, table: MeterTable, meters: Sequence[Meter]) -> Indices:
        """Return the role, the cluster, the bus, the code and the index in `meters` of each row."""
        parts = [*self._parts(state, table, meters)]
        roles = np.repeat([role for role, _, _ in parts], [len(codes) for _, _, codes in parts])
        buses, codes = (np.concatenate([part[at] for part in parts]) for at in (1, 2))
        clusters = self._clusters[self._own.searchsorted(buses)]
        clusters[roles == OUTSIDER] = self.layout.scopes[self._outsiders]
        sections = clusters * len(_VARIANCES) + np.maximum(roles, PSEUDO)
        order = ((sections * len(self._grid.buses) + buses) * len(_VARIANCES) + roles).argsort(
            kind="stable"
        )
        return np.array([roles[order], clusters[order], buses[order], codes[order], order])

    def _parts(
        self, state: GridState, table: MeterTable, meters: Sequence[Meter]
    ) -> Iterator[Part]:
        """Yield the rows role by role, with the meters first."""
        model, ends = self._model, self._ends
        lines = np.array([meter.line for meter in meters], dtype=np.intp)
        buses, codes = table.buses[lines], table.codes[lines]
        yield METER, buses, codes
        yield self._at(
            REFERENCE, self._positions([*filter(state.holds, self.references)]), ["angle"]
        )
        yield self._at(ZERO, self._passive, model.injections)
        closed, metered = (
            state.at_ends(dc.carries, ends).astype(bool),
            codes[~table.rejected[lines]],
        )
        yield _without(self._at(PSEUDO, self._own, model.state + model.injections), metered)
        yield _without(self._at(PSEUDO, ends[closed], model.flows, at_ends=True), metered)
        yield PSEUDO, self._owners, self.parameters
        if (
            self._offset
        ):  # The row of a meter that has a parameter of its own is not its quantity's.
            own = [meter.key in self._offset for meter in meters]
            yield WANTED, buses[own], codes[own]
        if model.linear:
            return
        yield (
            OUTSIDER,
            np.full(len(self._outsiders), self._own[0]),
            self.layout.codes[self._outsiders],
        )
        near, far = (state.at_ends(model.carries, each).astype(bool) for each in (ends, ends + 1))
        # A closed branch's flows have their rows already.
        yield _without(self._at(WANTED, ends[near & ~closed], model.flows, at_ends=True), codes)
        yield self._at(WANTED, ends[near | far], model.derived, at_ends=True)
        ammeters = np.flatnonzero(codes % NUMBERS == KINDS["current"].number)
        live = [at for at in ammeters.tolist() if table.carries(meters[at].quantity)]
        yield CURVED, buses[live], codes[live] // NUMBERS * NUMBERS + CURVATURE

    def _at(
        self, role: int, places: Indices, kinds: Sequence[str], *, at_ends: bool = False
    ) -> Part:
        buses = self._grid.arrays.near[places] if at_ends else places
        return role, buses.repeat(len(kinds)), codes_at(places, kinds).ravel()

    def _positions(self, buses: Sequence[int]) -> Indices:
        return np.array([self._grid.position[bus] for bus in buses], dtype=np.intp)


def _without(part: Part, taken: Indices) -> Part:
    role, buses, codes = part
    kept = _last_among(taken, codes) < 0
    return role, buses[kept], codes[kept]


def _last_among(codes: Indices, wanted: Indices) -> Indices:
    """Return the last index in `codes` of each code that is wanted, or -1."""
    order = np.append(codes.argsort(kind="stable"), -1)
    found = order[codes[order[:-1]].searchsorted(wanted, side="right") - 1]
    return np.where(np.append(codes, -1)[found] == wanted, found, -1)


class Rows:
    """An area's rows, cluster after cluster, as they stand at one `version` of its meters."""

    def __init__(
        self, prior: Prior, state: GridState, template: RowTemplate, table: MeterTable
    ) -> None:
        self.version, self._template, self._table = table.rows_version, template, table
        meters, self.layout = table.counting(), template.layout
        chosen = template.choose(state, table, meters)
        self.roles, self.clusters, self.buses, self.codes, order = chosen
        self.heights = np.bincount(self.clusters, minlength=len(self.layout.widths))
        self.metered = np.flatnonzero(self.roles == METER)
        self.meters = [meters[at] for at in order[self.metered].tolist()]  # of those rows
        self.lines = np.zeros(len(order), dtype=np.intp)  # in the table, or else its line of zeros
        self.lines[self.metered] = [meter.line for meter in self.meters]

        # The table's values and variances are added to these. A rejected meter has no weight.
        self.given = np.zeros(len(order))
        self._variances = np.where(table.rejected[self.lines], math.inf, _VARIANCES[self.roles])
        for row in np.flatnonzero(self.roles == REFERENCE).tolist():
            self.given[row] = prior.grid.buses[self.codes[row] // NUMBERS].angle_deg
        pseudo = self.roles == PSEUDO
        self.given[pseudo], self._variances[pseudo] = prior.pseudo_measurements(self.codes[pseudo])
        self.pseudo: Flags = pseudo & (self.codes % NUMBERS != PARAMETER)

        names = {row: meter.name for meter, row in self.row_of.items()} if prior.parameters else {}
        self.equations = self.layout.equations(state, self.codes, self.clusters, names)
        self.currents: CurrentRows | None = None
        if self.equations.currents:
            curved = np.flatnonzero(self.roles == CURVED).tolist()
            self.currents = CurrentRows(self.row_of, self.equations.currents, curved)

    def variances(self) -> Floats:
        return self._variances + self._table.variances.take(self.lines)

    def find(self, codes: Indices) -> Indices:
        """Return the row that gives the estimate of each of those quantities, or -1."""
        return _last_among(self.codes, codes)

    @cached_property
    def row_of(self) -> dict[Meter, int]:
        return dict(zip(self.meters, self.metered.tolist(), strict=True))

    @cached_property
    def reported(self) -> Indices:
        """The row of each value that an estimate lists. An open branch's have none."""
        return self.find(self._template.reported)

    @cached_property
    def unreported(self) -> Indices:
        return np.flatnonzero(self.reported < 0)

    @cached_property
    def end_voltages(self) -> Indices:
        """The rows of the voltages at each branch's from end, and at its to end."""
        return self.find(self._template.end_voltages)

    @cached_property
    def unknowns(self) -> Indices:
        """The row of each column of a point, in AC."""
        return self.find(self.layout.codes)

    @cached_property
    def watched(self) -> Indices:
        """The rows of meters and of reported values, but for quantities that are held. Those have
        no standard deviation to measure an error by, and it shows in their branches' flows."""
        rows = np.union1d(self.metered, self.reported[self.reported >= 0])
        held = self.codes[self.variances() == HELD_VARIANCE]
        return np.asarray(rows[_last_among(held, self.codes[rows]) < 0])
