"""An area's rows as linear equations about some point, in the layers that solve them.

The first layer gives the estimate. Where some pseudo-measurements have finite variances there is a
second, the `strict` one, in which all of them are at 1e60. That tells what the readings determine.

Forecasts count in the first layer and not in the strict one, and bring one more like each. The
`tested` layer is the first without them, so that meters are tested against each other alone. The
`determined` one is the strict one with them. With no forecasts those are the same two layers.

A new value, a whole scan or a Gauss-Newton step changes only arrays here, and lists no rows anew.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from edgebp.arrays import Flags, Floats, Indices
from edgebp.grid.equations import tangents
from edgebp.measurement.codes import PARAMETER
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.meters import Meter, MeterTable
from edgebp.measurement.prior import PSEUDO_VARIANCE, Prior
from edgebp.solver.gauss_newton.currents import Row
from edgebp.solver.gauss_newton.dead_buses import FADED, DeadBuses, without_voltage
from edgebp.solver.gauss_newton.increments import Increments
from edgebp.solver.gauss_newton.tuning import DEAD
from edgebp.solver.messages.propagation import ClusterShape, Propagation
from edgebp.solver.rows import CURVED, Rows
from edgebp.solver.trees.junction import JunctionTree

# No AC equation is held more tightly than this share of its slopes, some 50 times their rounding.
# Zero injections at every bus of an idle bay depend on each other, and if they were held exactly,
# the rounding of their slopes would pass for knowledge of the bay's voltage.
LEAST_STD = 1e-14


class Given(NamedTuple):
    """The rows and the weights that a layer has been given."""

    clusters: tuple[ClusterShape, ...]
    drifting: bool
    heights: Indices
    matrix: Floats
    precisions: Floats

    def remade(self) -> Propagation:
        """Return a layer with no links that has the same variances."""
        layer = Propagation(self.clusters, (), self.drifting)
        layer.set_rows(self.heights, self.matrix)
        layer.set_precisions(self.precisions)
        layer.set_means(np.zeros(len(self.precisions)))
        return layer


class Linearisation:
    """The layers of one area. A row's estimate is its fitted value in `layer` plus its offset."""

    rows: Rows
    offsets: Floats
    variances: Floats  # of the rows, as the layers last got them

    def __init__(
        self, prior: Prior, tree: JunctionTree, table: MeterTable, branches: list[int]
    ) -> None:
        self._table, self._tree, self.layout, linear = table, tree, tree.layout, prior.model.linear
        self.layer = Propagation(tree.clusters, tree.links, not linear)
        self._two_layers = two = prior.layers > 1
        self.strict = Propagation(tree.clusters, tree.links, False) if two else self.layer
        self.tested, self.determined = self.layer, self.strict
        if prior.forecast:
            self.tested = Propagation(tree.clusters, tree.links, not linear)
            self.determined = Propagation(tree.clusters, tree.links, False)
        self._fitting = [*dict.fromkeys([self.layer, self.tested])]
        # An estimate's standard deviations come from the first, and their basis from the others.
        self.reporting = [self.layer, self.strict, self.determined][: 2 + bool(prior.forecast)]
        self._matrices: dict[Propagation, Floats] = {}
        self.precisions: dict[Propagation, Floats] = {}  # as each layer last got them
        self._increments = [] if linear else [Increments(each, tree) for each in self._fitting]
        # The layers as other areas see them.
        seen: list[Increments | Propagation] = [*(self._increments or self._fitting)]
        self.outward = [seen[0], self.strict, seen[-1], self.determined][: prior.layers]
        self.point = self._moved = np.zeros(self.layout.width)
        if not linear:
            self.point = self.layout.start
            self._voltages = self.layout.kinds == KINDS["voltage"].number
        self.dead: DeadBuses | None = None
        self.widened: Mapping[Meter, float] = {}  # ammeters that fit both ways, and their variances
        # The flows on the area's branches, from which their errors are expected in DC.
        self._uncertain, filed = bool(prior.errors), prior.errors.flows_mw if prior.errors else None
        self.flows: Floats = np.zeros(len(branches)) if filed is None else filed[branches]
        self.version = 0  # rises with each new set of rows, and with each new point
        self._offered = [-1, -1, -1]  # the versions of the matrix, the variances and the values

    def take_rows(self, rows: Rows) -> None:
        """Follow a change in what is measured, at the same point."""
        self.rows, table, widths = rows, rows.equations.table, np.array(self.layout.widths)
        cells = widths[rows.clusters].cumsum()
        self._cells = cells - widths.cumsum()[rows.clusters], int(cells[-1])
        mutual = np.hypot(*table.admittances[:, 2:].T)
        self.least_variances = self._of_rounding = np.square(
            LEAST_STD * np.bincount(table.places[:, 0], mutual, len(cells))
        )
        self._widen(self.widened)
        self._curvatures: dict[int, float] = {}  # the variances of the curvature rows
        if self._uncertain:
            rows.assume(self.flows)
        self.linearise(self.point)
        if self._two_layers:
            self._begin_strict()

    def _begin_strict(self) -> None:
        """Give the strict layer its rows, which are always at the start that all clusters share.

        Rows that depend on each other would seem not to if their points differed, however slightly.
        """
        rows, self._pseudo = self.rows, self.rows.pseudo.copy()
        matrix = self._tangents(self.layout.start)[2] if self._increments else self._matrix
        if rows.currents:
            self._pseudo[rows.currents.ambiguous()] = True
            for row in rows.currents.plain_rows(self.layout.start):
                np.add.at(matrix, self._cells[0][row.at] + row.columns, row.slopes)
        self._give_rows(self.strict, matrix)
        self.strict.set_means(np.zeros(len(rows.codes)))
        if self.determined is not self.strict:
            self._give_rows(self.determined, self._without_parameters(matrix))
            self.determined.set_means(np.zeros(len(rows.codes)))

    def _without_parameters(self, matrix: Floats) -> Floats:
        """Return the matrix with each parameter that has a finite std in its own rows alone.

        Those are known well enough to leave nothing undetermined. But along a long feeder,
        their many small slopes would be mixed into real entries, which then pass for rounding.
        """
        rows, layout = self.rows, self.layout
        at = np.arange(len(rows.codes)).repeat(np.array(layout.widths)[rows.clusters])
        columns = np.arange(len(matrix)) - self._cells[0][at]
        mixed = (layout.kinds[columns] == PARAMETER) & (rows.codes[at] != layout.codes[columns])
        mixed &= ~np.isin(layout.codes, rows.codes[rows.pseudo])[columns]
        return np.where(mixed, 0.0, matrix)

    def _give_rows(self, layer: Propagation, matrix: Floats) -> None:
        layer.set_rows(self.rows.heights, matrix)
        self._matrices[layer] = matrix

    def given(self) -> list[Given]:
        """Return what the `reporting` layers could be made anew from, or nothing if they cannot be:
        other areas' messages are not kept, and the rows of currents are rewritten in place."""
        if self._tree.links or self.rows.currents:
            return []
        found = {}
        for layer in self.reporting:
            arrays = self.rows.heights, self._matrices[layer], self.precisions[layer]
            drifting = bool(self._increments) and layer is self.layer
            found[layer] = Given(self._tree.clusters, drifting, *arrays)
        return [found[layer] for layer in self.reporting]

    def weights_version(self) -> tuple[int, int]:
        """Return what changes whenever the variances of the `reporting` layers may have."""
        firm = self.strict.weights_version() + self.determined.weights_version()
        return self.rows.version, self.layer.weights_version() + firm

    def form(self, link: int) -> int:
        """Return a number that rises whenever a layer's message has other rows or weights."""
        layers = dict.fromkeys([*self._fitting, self.strict, self.determined])
        return sum(layer.form(link) for layer in layers)

    def linearise(self, point: Floats) -> None:
        if self._increments:
            for each in self._increments:
                each.centre_on(point)
            self.point, self._moved = point, point - self._increments[0].origin
            live = point[self._voltages].all()
            self.dead = None if live else DeadBuses(self.rows, self._voltages & (point == 0))
        _, self.offsets, self._matrix = self._tangents(point, self.dead_columns)
        self._write(self._current_rows())

    @property
    def dead_columns(self) -> Flags | None:
        return self.dead.columns if self.dead else None

    def _current_rows(self) -> Iterable[Row]:
        currents = self.rows.currents
        return currents.rows(self.point, self.dead_columns) if currents else ()

    def redirect(self, widened: Mapping[Meter, float], turns: Mapping[Meter, float]) -> None:
        """Give some ammeters those least variances, and turn the rows of others by those angles."""
        self._widen(widened)
        if self.rows.currents:
            self.rows.currents.turn(self.point, turns)
        self._write(self._current_rows())

    def _widen(self, widened: Mapping[Meter, float]) -> None:
        rows = self.rows
        self.widened = {m: v for m, v in widened.items() if m in rows.row_of and not m.rejected}
        if rows.currents:
            rows.currents.widened, self.least_variances = self.widened, self._of_rounding.copy()
            for meter, variance in self.widened.items():
                self.least_variances[rows.row_of[meter]] = variance

    def copy_of_layer(self) -> tuple[Propagation, Floats, Floats]:
        """Return a copy of the AC layer to experiment on, with the precisions and the means that
        it has been given. The next call uses the same layer again."""
        assert self._increments
        precisions = 1.0 / np.maximum(self.variances, self.least_variances)
        means = self._table.values.take(self.rows.lines) + self._given_means
        self._spare.set_rows(self.rows.heights, self._matrix)
        self._spare.set_precisions(precisions)
        self._spare.set_means(means)
        self._increments[0].repeat_to(self._spare)
        return self._spare, precisions, means

    @cached_property
    def _spare(self) -> Propagation:
        return Propagation(self._tree.clusters, self._tree.links, True)

    def assume(self, flows_mw: Floats) -> None:
        """Expect of the branches' errors, in DC, what those flows imply."""
        self.flows = flows_mw
        self.rows.assume(flows_mw)
        self._write(())

    def believed_flows(self) -> Floats:
        rows = self.rows.flows
        return np.where(rows < 0, 0.0, self.layer.fitted()[rows] + self.offsets[rows])

    def _tangents(self, point: Floats, dead: Flags | None = None) -> tuple[Floats, ...]:
        table = self.rows.equations.table_at(point)
        table = table if dead is None else without_voltage(table, dead)
        arrays = tangents(table, *self._cells, point, self._moved)
        return tuple(array.copy() for array in arrays) if self.rows.currents else arrays

    def _write(self, currents: Iterable[Row]) -> None:
        """Complete the matrix with the rows of currents, which depend on what their meters read."""
        for at, columns, value, slopes, precision in currents:
            cells = self._cells[0][at] + columns
            self._matrix[cells] = 0.0
            np.add.at(self._matrix, cells, slopes)
            self.offsets[at] = value - np.dot(slopes, self._moved[list(columns)])
            if precision is not None:
                self._curvatures[at] = 1 / precision if precision else np.inf
        self._given_means = self.rows.given - self.offsets
        if self.dead:
            self._given_means[self.dead.pseudo_powers] = -self.offsets[self.dead.pseudo_powers]
        self.version += 1

    def update_layers(self) -> None:
        """Give the layers whatever has changed, in the table of meters or in the tangents."""
        table, rows, offered = self._table, self.rows, self._offered
        if offered == (versions := [self.version, table.weights_version, table.values_version]):
            return
        if rows.currents and rows.currents.outdated():
            self._write(self._current_rows())
            versions[0] = self.version
        self._offered = versions
        for layer in self._fitting if offered[0] != versions[0] else ():
            self._give_rows(layer, self._matrix)
        if offered[:2] != versions[:2] or rows.forecast:
            self._offer_precisions()
        means = table.values.take(rows.lines) + self._given_means
        for layer in self._fitting:
            layer.set_means(means)

    def _offer_precisions(self) -> None:
        self.variances = self.rows.variances()
        if self._curvatures:
            self.variances[list(self._curvatures)] = list(self._curvatures.values())
        if self.dead:
            self.variances[self.dead.pseudo_voltages] *= FADED
            self.variances[self.dead.forecasts] = np.inf
        precisions = 1.0 / np.maximum(self.variances, self.least_variances)
        self._offer(precisions, self.layer, self.tested)
        if self._two_layers:
            precisions = 1.0 / self.variances
            precisions[self._pseudo] = 1.0 / PSEUDO_VARIANCE
            if self._curvatures:
                precisions[self.rows.roles == CURVED] = 0.0
            self._offer(precisions, self.determined, self.strict)

    def _offer(self, precisions: Floats, layer: Propagation, without: Propagation) -> None:
        """Give the precisions to a layer, and to its like `without` forecasts."""
        layer.set_precisions(precisions)
        self.precisions[layer] = precisions
        if without is not layer:
            self.precisions[without] = precisions = precisions.copy()
            precisions[self.rows.forecasts] = 0.0
            without.set_precisions(precisions)

    def believed(self) -> Floats:
        """Return the point that an AC estimate is at."""
        rows = self.rows.unknowns
        return self.layer.fitted().take(rows) + self.offsets.take(rows)

    def error(self) -> float:
        """Return how far the linear equations are from the true ones at the belief.

        That is the most for any meter or flow, in standard deviations of its estimate.
        """
        point = self.believed()
        dead = self.dead.columns & (point < DEAD) if self.dead else None
        values = self._tangents(point, dead)[0]
        for row in self.rows.currents.rows(point, dead) if self.rows.currents else ():
            values[row.at] = row.value
        errors = values - self.offsets - self.layer.fitted()
        squares = (errors * errors / (self.layer.variances() + 1e-18)).take(self.rows.watched)
        return math.sqrt(squares[squares.argmax()])
