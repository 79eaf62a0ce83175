"""The terms of an area's least-squares sum, one row each, listed for all of its buses at once.

A bus's rows are what is held there (a reference angle, zero injections), its forecasts, its meters,
and then pseudo-measurements. Those stand in for whichever of its unknowns, its injections and the
flows of its closed branches have no meter. Every estimate is read off as the fitted value of a row,
so a cluster also has rows of weight 0, for the other values that are wanted.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from edgebp.arrays import Flags, Floats, Indices
from edgebp.grid import ac
from edgebp.grid.state import GridState
from edgebp.measurement.codes import CURVATURE, NUMBERS, PARAMETER, code_of, codes_at
from edgebp.measurement.meters import Meter, MeterTable
from edgebp.measurement.model_error import ModelError
from edgebp.measurement.prior import HELD_VARIANCE, UNKNOWN_STD, Prior
from edgebp.measurement.reading import Quantity
from edgebp.solver.forecast_rows import ForecastRows
from edgebp.solver.gauss_newton.currents import CurrentRows
from edgebp.solver.trees.junction import JunctionTree
from edgebp.solver.unknowns import owner_of

# What a row is for. A cluster has the first five roles bus by bus, and then each of the others.
REFERENCE, ZERO, FORECAST, METER, PSEUDO, OUTSIDER, WANTED, CURVED = range(8)
_VARIANCES = np.array([HELD_VARIANCE, HELD_VARIANCE, 0.0, 0.0, 0.0, math.inf, math.inf, math.inf])
# A branch's far end sees only two combinations of its errors. Of the others its messages would hold
# rounding, and further on the rounding of that, until it underflowed. So it knows them faintly too.
FAINT = 1e16  # times their variances


class RowTemplate:
    """The rows that an area may have whatever its meters are, from which its `Rows` are chosen.

    It lists rows as the columns of an array: each one's role, bus's position, code and cluster.
    """

    def __init__(
        self, prior: Prior, tree: JunctionTree, buses: Sequence[int], branches: Sequence[int]
    ) -> None:
        grid, model, position = prior.grid, prior.model, prior.grid.position
        self._grid, self._model, self.branches, self.layout = grid, model, branches, tree.layout
        self.references = [bus for bus in buses if grid.buses[position[bus]].reference]
        self._with_parameters = {key for each in prior.parameters for key in each.slopes}
        cluster_of = {bus: at for at, held in enumerate(tree.buses) for bus in held}
        self._own = np.array([position[bus] for bus in buses])
        self._clusters = np.array([cluster_of[bus] for bus in buses])
        own, ends = self._own, 2 * np.array(branches, dtype=np.intp)
        passive = np.array([position[bus] for bus in buses if prior.injects_nothing(bus)], np.intp)
        owned = [at for at, each in enumerate(prior.parameters) if each.bus in cluster_of]
        self.parameters = NUMBERS * np.array(owned, dtype=np.intp) + PARAMETER
        owners = [position[prior.parameters[at].bus] for at in owned]

        at_branches = [
            self._listed(PSEUDO, grid.arrays.near[ends], codes_at(ends, model.flows)),
            self._listed(WANTED, grid.arrays.near[ends], codes_at(ends, model.derived)),
        ]
        at_buses = [
            self._listed(ZERO, passive, codes_at(passive, model.injections)),
            self._listed(PSEUDO, own, codes_at(own, model.state + model.injections)),
            self._listed(PSEUDO, owners, self.parameters[:, None]),
            *([] if model.linear else [self._outsiders(prior, cluster_of)]),
            *([self._far_errors(prior.errors)] if prior.errors and not model.linear else []),
        ]
        self._usual = np.hstack(at_buses + at_branches)
        # For each of those rows, the index in `branches` of the one that must be closed, or -1.
        needs = [np.full(rows.shape[1], -1) for rows in at_buses]
        needs += [np.arange(len(ends)).repeat(len(kinds)) for kinds in (model.flows, model.derived)]
        self._needs = np.concatenate(needs)

        reported = (codes_at(ends if k.at_branch else own, [k.name]) for k, _ in model.estimated)
        self.reported = np.concatenate([*reported], axis=None)
        both_ends = grid.arrays.near[np.concatenate([ends, ends + 1])]
        self.end_voltages = codes_at(both_ends, ["voltage"]).reshape(2, -1)

    def _outsiders(self, prior: Prior, own: Container[int]) -> Indices:
        """Return a row for each of other areas' unknowns, in the first cluster that has it."""
        layout = self.layout
        firsts = sorted(np.unique(layout.codes, return_index=True)[1].tolist())
        columns = [at for at in firsts if owner_of(prior, layout.variables[at]) not in own]
        roles = np.full(len(columns), OUTSIDER)
        return np.array([roles, 0 * roles, layout.codes[columns], layout.scopes[columns]])

    def _far_errors(self, errors: ModelError) -> Indices:
        """Return a row for each error of a branch that ends in the area, at that end."""
        far = self._grid.arrays.near[2 * errors.branches + 1]
        indices = np.flatnonzero(np.isin(far, self._own))
        return self._listed(OUTSIDER, far[indices], (NUMBERS * indices + PARAMETER)[:, None])

    def choose(self, state: GridState, table: MeterTable, meters: Sequence[Meter]) -> Indices:
        """Return the rows in order, with one more entry for each: a meter's index in `meters`."""
        lines = np.array([meter.line for meter in meters], dtype=np.intp)
        closed = [state.branches[index].in_service for index in self.branches]
        codes, (roles, _, usual, _) = table.codes[lines], self._usual
        metered = (roles == PSEUDO) & (_last_among(codes[~table.rejected[lines]], usual) >= 0)
        parts = [
            self._listed(METER, table.buses[lines], codes[:, None]),
            self._usual[:, np.array([*closed, True])[self._needs] & ~metered],
        ]
        if unusual := list(self._unusual(state, table, meters, closed)):
            roles, buses, codes = np.array(unusual).T
            parts.append(self._listed(roles, buses, codes[:, None]))
        roles, buses, _, clusters = rows = np.hstack(parts)
        order = np.lexsort((roles, buses, np.maximum(roles, PSEUDO), clusters))
        return np.vstack([rows[:, order], order])

    def _unusual(
        self, state: GridState, table: MeterTable, meters: Sequence[Meter], closed: list[bool]
    ) -> Iterator[tuple[int, int, int]]:
        """Yield the role, the bus and the code of the few rows that have rules of their own."""
        grid, model = self._grid, self._model

        def row(role: int, quantity: Quantity) -> tuple[int, int, int]:
            return role, grid.position[quantity.bus], code_of(grid, quantity)

        for bus in filter(state.holds, self.references):
            yield row(REFERENCE, Quantity("angle", bus))
        for quantity in dict.fromkeys(part.quantity for part in table.expected):
            if model.measures(quantity.kind):
                yield row(FORECAST, quantity)
        # The row of a meter that has a parameter of its own no longer gives its quantity.
        for meter in meters if self._with_parameters else ():
            if meter.key in self._with_parameters:
                yield row(WANTED, meter.quantity)
        if model.linear:
            return
        for index in (index for index, on in zip(self.branches, closed, strict=True) if not on):
            if ac.is_charged(branch := state.branches[index]):
                kinds = model.flows * model.carries(branch, branch.from_bus) + model.derived
                yield from (row(WANTED, Quantity(k, branch.from_bus, index)) for k in kinds)
        for meter in meters:
            if meter.quantity.kind == "current" and table.carries(meter.quantity):
                yield CURVED, grid.position[meter.quantity.bus], CURVATURE

    def _listed(self, roles: int | Indices, buses: ArrayLike, codes: Indices) -> Indices:
        """Return a row for each code. `codes` has a line for each of the buses."""
        rows = np.empty((4, codes.size), dtype=np.intp)
        rows[0], rows[1], rows[2] = roles, np.repeat(buses, codes.shape[1]), codes.ravel()
        rows[3] = self._clusters[self._own.searchsorted(rows[1])]
        return rows


def _last_among(codes: Indices, wanted: Indices) -> Indices:
    """Return the last index in `codes` of each code that is wanted, or -1."""
    if not len(codes):
        return np.full(wanted.shape, -1)
    order = codes.argsort(kind="stable")
    found = order[codes.searchsorted(wanted, "right", order) - 1]
    return np.where(codes[found] == wanted, found, -1)


class Rows:
    """An area's rows, cluster after cluster, as they stand at one `version` of its meters."""

    def __init__(
        self, prior: Prior, state: GridState, template: RowTemplate, table: MeterTable
    ) -> None:
        self.version, self._template, self._table = table.rows_version, template, table
        meters, self.layout = table.counting(), template.layout
        chosen = template.choose(state, table, meters)
        self.roles, self.buses, self.codes, self.clusters, order = chosen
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
        unknown = self._variances >= UNKNOWN_STD**2
        self.pseudo: Flags = pseudo & ((self.codes % NUMBERS != PARAMETER) | unknown)
        self.parameters = np.flatnonzero(pseudo & ~self.pseudo)  # what is known of each
        self._state, self._errors = state, prior.errors
        if prior.errors:
            faint = np.flatnonzero(self.roles == OUTSIDER)
            faint = faint[self.layout.errors_among(self.codes[faint])[0]]
            self._variances[faint] = FAINT * prior.pseudo_measurements(self.codes[faint])[1]

        self.forecasts = np.flatnonzero(self.roles == FORECAST)
        self.forecast: ForecastRows | None = None
        if len(self.forecasts):
            used = self.metered[~table.rejected[self.lines[self.metered]]]
            beside = _last_among(self.codes[used], self.codes[self.forecasts])
            lines = np.r_[self.lines[used], 0][beside]
            self.forecast = ForecastRows(prior, table, self.forecasts, self.codes, lines)
            self.given[self.forecasts] = self.forecast.values

        names = {row: meter.name for meter, row in self.row_of.items()} if prior.parameters else {}
        shared = [self.forecast.shared] if self.forecast else []
        self.equations = self.layout.equations(state, self.codes, self.clusters, names, shared)
        self.currents: CurrentRows | None = None
        if self.equations.currents:
            curved = np.flatnonzero(self.roles == CURVED).tolist()
            self.currents = CurrentRows(self.row_of, self.equations.currents, curved)

    def expected(self, flows_mw: Floats) -> tuple[Floats, Floats]:
        """Return the values and the standard deviations that the area's errors are expected to
        have, if its branches have those flows."""
        assert self._errors
        _, errors, branches = self._of_errors
        return self._errors.expected(errors, self._state, flows_mw[branches])

    def assume(self, flows_mw: Floats) -> None:
        """Write what is expected of the area's errors at those flows."""
        rows, (values, stds) = self._of_errors[0], self.expected(flows_mw)
        self.given[rows], self._variances[rows] = values, stds**2

    @cached_property
    def _of_errors(self) -> tuple[Indices, Indices, Indices]:
        """The row of each of the area's errors, its index, and its branch's place in the area."""
        assert self._errors
        found, errors = self.layout.errors_among(self.codes[self.parameters])
        branches = np.searchsorted(self._template.branches, self._errors.branches[errors])
        return self.parameters[found], errors, branches

    @cached_property
    def flows(self) -> Indices:
        """The row of each of the area's branches' flows, or -1 for one that is open."""
        ends = 2 * np.array(self._template.branches, dtype=np.intp)
        return self.find(codes_at(ends, ["flow"]).ravel())

    def variances(self) -> Floats:
        variances = self._variances + self._table.variances.take(self.lines)
        if self.forecast:
            variances[self.forecasts] = self.forecast.variances()
        return variances

    @cached_property
    def groups(self) -> Indices:
        """The rows that hold the unknowns of the groups of forecasts that the area owns."""
        listed = self.layout.prior.parameters
        shared = [bool(listed[code // NUMBERS].parts) for code in self.codes[self.parameters]]
        return np.compress(shared, self.parameters)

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
