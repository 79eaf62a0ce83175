"""All of an area's measurements as arrays, cluster after cluster, so that a new value, a whole scan
or a Gauss-Newton step rebuilds nothing."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple, cast

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.grid import ac
from edgebp.inference.cluster_rows import Cluster, ClusterRows
from edgebp.inference.currents import Row
from edgebp.inference.increments import Increments
from edgebp.inference.propagation import Propagation
from edgebp.measurement.equations import AcEquations, DcEquations
from edgebp.measurement.meters import Meter
from edgebp.measurement.prior import PSEUDO_VARIANCE
from edgebp.measurement.reading import Quantity

# No AC equation is held more tightly than this share of its slopes, some 50 times their rounding.
# Zero injections at every bus of an idle bay depend on each other, and if they were held exactly,
# the rounding of their slopes would pass for knowledge of the bay's voltage.
LEAST_STD = 1e-14

# What the layers have yet to be given. Each includes those before it.
_NOTHING, _MEANS, _PRECISIONS, _ROWS = range(4)


class Block(NamedTuple):
    """Where one cluster stands in the arrays."""

    part: ClusterRows
    rows: slice
    columns: slice  # of a point, which has each cluster's own copy of its unknowns
    cells: slice  # of the matrices

    @property
    def corner(self) -> Indices:
        return np.array([self.rows.start, self.columns.start])


class Linearisation:
    """It is good until what is measured changes. The next takes over from it, `before`, the values
    and variances of the clusters that have not changed, and every cluster's point.

    The first layer is the estimate. Any second is `strict`: the same with every pseudo-variance at
    1e60, which is what observability is judged by. In AC the first layer is over `increments`.
    A row's estimate is always its fitted value plus its offset.
    """

    point: Floats

    def __init__(
        self,
        layers: Sequence[Propagation],
        increments: Increments | None,
        parts: Mapping[Cluster, ClusterRows],
        before: Linearisation | None,
    ) -> None:
        self.layer, self.strict = layers[0], layers[-1]
        self._heights = np.array([part.height for part in parts.values()], dtype=np.intp)
        sizes = [(part.height, len(part.start)) for part in parts.values()]
        spans = (_spans(each) for each in (*zip(*sizes, strict=True), [h * w for h, w in sizes]))
        self.blocks = dict(zip(parts, map(Block, parts.values(), *spans), strict=True))
        self.ammeters = [(b, b.part.currents) for b in self.blocks.values() if b.part.currents]
        self.values = np.array([value for part in parts.values() for value in part.values])
        self.variances = np.array([each for part in parts.values() for each in part.variances])
        for cluster, old in before.blocks.items() if before else ():
            if before and (new := self.blocks[cluster]).part is old.part:
                self.values[new.rows] = before.values[old.rows]
                self.variances[new.rows] = before.variances[old.rows]
        self.start = np.array([value for part in parts.values() for value in part.start])
        self.least_variances = np.zeros(len(self.values))
        self._stale = _ROWS
        if increments:
            self._increments = increments
            self._begin_ac()
            self.linearise(before.point if before else self.start)
        else:
            self.point = self.start
            forms = [cast(DcEquations, part.equations).linearised(None) for part in parts.values()]
            self._matrix = np.concatenate([rows for rows, _ in forms], axis=None)
            self.offsets = np.concatenate([offsets for _, offsets in forms])
        if self.strict is not self.layer:
            self._begin_strict()

    def _begin_ac(self) -> None:
        blocks = self.blocks.values()
        tables = [(b, cast(AcEquations, b.part.equations).table) for b in blocks]
        self.table = ac.TermTable(
            len(self.values),
            np.concatenate([t.places + b.corner[[0, 1, 1]] for b, t in tables]),
            np.concatenate([table.admittances for _, table in tables]),
            np.concatenate([t.direct + b.corner for b, t in tables]),
        )
        starts = [
            b.cells.start - b.columns.start + len(b.part.start) * np.arange(b.part.height)
            for b in blocks
        ]
        self._layout = np.concatenate(starts), next(reversed(blocks)).cells.stop
        mutual = np.hypot(*self.table.admittances[:, 2:].T)
        slopes = np.bincount(self.table.places[:, 0], mutual, len(self.values))
        self.least_variances = np.square(LEAST_STD * slopes)

    def _begin_strict(self) -> None:
        """Its rows are always at the historical values, which all clusters share. Rows that depend
        on each other would seem not to if their points differed, however slightly."""
        matrix = self._tangents(self.start)[2] if len(self.start) else self._matrix
        self._pseudo = [b.rows.start + row for b in self.blocks.values() for row in b.part.pseudo]
        self._braces: list[int] = []
        for block, currents in self.ammeters:
            self._pseudo += (block.rows.start + row for row in currents.ambiguous())
            self._braces += (block.rows.start + row for row in currents.braces.values())
            for row in currents.plain_rows(self.start[block.columns]):
                np.add.at(_rows(matrix, block)[row.at], list(row.columns), row.slopes)
        self.strict.set_rows(self._heights, matrix)
        self.strict.set_means(np.zeros(len(self.values)))

    # Where things are.

    @cached_property
    def meters(self) -> dict[Meter, int]:
        """The row of each one that is not set aside."""
        blocks = self.blocks.values()
        return {m: b.rows.start + row for b in blocks for m, row in b.part.meters.items()}

    @cached_property
    def metered(self) -> Indices:
        return np.fromiter(self.meters.values(), np.intp)

    @cached_property
    def reported(self) -> tuple[Indices, Indices]:
        """Places in the area's report, and the rows that give them."""
        pairs = [
            (p, b.rows.start + row) for b in self.blocks.values() for p, row in b.part.reported
        ]
        places, rows = np.array(pairs, dtype=np.intp).reshape(-1, 2).T.copy()
        return places, rows

    @cached_property
    def watched(self) -> Indices:
        """The rows of its meters and of what it reports, but for quantities that are held. Those
        have no standard deviation to measure an error by, and it shows in their branches' flows."""
        held = [b.rows.start + row for b in self.blocks.values() for row in b.part.held]
        return np.setdiff1d(np.concatenate([self.metered, self.reported[1]]), held)

    @cached_property
    def row_of(self) -> dict[Quantity, int]:
        blocks = self.blocks.values()
        return {q: b.rows.start + row for b in blocks for q, row in b.part.row_of.items()}

    # What changes it.

    def refresh(self, cluster: Cluster, meter: Meter) -> None:
        """Take a meter's new value or variance."""
        block = self.blocks[cluster]
        if (row := block.part.meters.get(meter)) is None:
            return
        self.values[row := row + block.rows.start] = meter.reading.value
        self._stale = max(self._stale, _MEANS)
        if not meter.rejected and self.variances[row] != meter.variance:
            self.variances[row], self._stale = meter.variance, max(self._stale, _PRECISIONS)
        if (currents := block.part.currents) and meter in currents:
            self._write(block, currents.rows(self.point[block.columns], beside=meter))

    def overwrite(self, rows: Indices, values: Floats, variances: Floats | None) -> None:
        """The same for many meters, of which none reads a current."""
        self.values[rows] = values
        self._stale = max(self._stale, _MEANS if variances is None else _PRECISIONS)
        if variances is not None:
            self.variances[rows] = np.where(self.variances[rows] < np.inf, variances, np.inf)

    def linearise(self, point: Floats) -> None:
        self._increments.centre_on(point)
        self.point, self._moved, self._stale = point, point - self._increments.origin, _ROWS
        _, self.offsets, self._matrix = self._tangents(point)
        for block, currents in self.ammeters:
            self._write(block, currents.rows(point[block.columns]))

    def _tangents(self, point: Floats) -> tuple[Floats, ...]:
        arrays = ac.tangents(self.table, *self._layout, point, self._moved)
        return tuple(array.copy() for array in arrays) if self.ammeters else arrays

    def _write(self, block: Block, written: Iterable[Row]) -> None:
        rows, self._stale = _rows(self._matrix, block), _ROWS
        for at, columns, value, slopes, precision in written:
            rows[at] = 0.0
            for column, slope in zip(columns, slopes, strict=True):
                rows[at, column] += slope
            self.offsets[block.rows.start + at] = value - rows[at] @ self._moved[block.columns]
            if precision is not None:
                self.variances[block.rows.start + at] = 1 / precision if precision else np.inf

    def offer(self) -> None:
        """Give the layers what has changed."""
        stale, self._stale = self._stale, _NOTHING
        if stale >= _ROWS:
            self.layer.set_rows(self._heights, self._matrix)
        if stale >= _PRECISIONS:
            self.layer.set_precisions(1.0 / np.maximum(self.variances, self.least_variances))
            if self.strict is not self.layer:
                precisions = 1.0 / self.variances
                precisions[self._pseudo], precisions[self._braces] = 1.0 / PSEUDO_VARIANCE, 0.0
                self.strict.set_precisions(precisions)
        if stale >= _MEANS:
            self.layer.set_means(self.values - self.offsets)

    # In AC.

    def errors(self, point: Floats) -> Floats:
        """How far the fitted values, which are at that point, are from the true equations'."""
        values = self._tangents(point)[0]
        for block, currents in self.ammeters:
            for row in currents.rows(point[block.columns]):
                values[block.rows.start + row.at] = row.value
        return values - self.offsets - self.layer.fitted()


def _spans(sizes: Iterable[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(accumulate(sizes, initial=0))]


def _rows(matrix: Floats, block: Block) -> Floats:
    return matrix[block.cells].reshape(block.part.height, -1)
