"""A cluster's own measurements as arrays, kept so that a new value rebuilds nothing."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from edgebp.arrays import Flags, Floats
from edgebp.grid.state import GridState
from edgebp.inference.currents import CurrentRows, Row
from edgebp.inference.gaussian import Gaussian
from edgebp.measurement.equations import AcEquations
from edgebp.measurement.meters import Measurement, Meter
from edgebp.measurement.prior import PSEUDO_VARIANCE, Prior

Array = TypeVar("Array", Floats, Flags)


class Linearisation:
    """Linearised at `point`, or if that is None at the historical values."""

    def __init__(
        self,
        prior: Prior,
        state: GridState,
        buses: Sequence[int],
        measurements: Sequence[Measurement],
        point: Floats | None,
    ) -> None:
        quantities = [measurement.quantity for measurement in measurements]
        self.equations = prior.model.equations(state, buses, quantities)
        self.row_of = {quantity: index for index, quantity in enumerate(quantities)}
        self.meters = {m.meter: index for index, m in enumerate(measurements) if m.meter}
        self.currents: CurrentRows | None = None
        if isinstance(self.equations, AcEquations) and self.equations.currents:
            self.currents = CurrentRows(self.meters, self.equations.currents, len(measurements))
        self._braces = len(self.currents.braces) if self.currents else 0
        self._values = self._padded(np.array([each.value for each in measurements]))
        self._precision = self._padded(1.0 / np.array([each.variance for each in measurements]))
        self._pseudo = self._padded(np.array([each.pseudo for each in measurements], dtype=bool))
        self._pseudo[self.currents.ambiguous() if self.currents else []] = True
        self._strict: tuple[Floats, Gaussian] | None = None
        self.start = np.array([] if prior.model.linear else prior.state(buses))
        self.linearise(self.start if point is None else point)

    def linearise(self, point: Floats) -> None:
        self.point = point
        rows, self.offsets = map(self._padded, self.equations.linearised(point))
        if self.currents:
            self._write(self.currents.rows(point), rows)
        self.own = Gaussian(rows, self._precision, self._values - self.offsets)

    def refresh(self, meter: Meter) -> None:
        """Take the new value or variance of a meter that already has a row."""
        index, rows = self.meters[meter], self.own.rows
        if not meter.rejected:
            self._weigh(index, 1.0 / meter.variance)
        self._values[index] = meter.reading.value
        if self.currents and meter in self.currents:
            self._write(self.currents.rows(self.point, beside=meter), written := rows.copy())
            rows = rows if np.array_equal(rows, written) else written
        self.own = Gaussian(rows, self._precision, self._values - self.offsets)

    def errors(self, point: Floats, fitted: Floats) -> Floats:
        """How far its rows' fitted values, which are at that point, are from the true ones."""
        assert isinstance(self.equations, AcEquations)
        values = self._padded(self.equations.at(point)[0])
        for row in self.currents.rows(point) if self.currents else ():
            values[row.at] = row.value
        return values - self.offsets - fitted

    @property
    def strict(self) -> Gaussian:
        """The same with every pseudo-variance at 1e60, which is what observability is judged by."""
        if self._strict is None or self._strict[0] is not self._precision:
            precision = np.where(self._pseudo, 1.0 / PSEUDO_VARIANCE, self._precision)
            precision[len(precision) - self._braces :] = 0.0
            if self._strict and np.array_equal(precision, self._strict[1].precision):
                gaussian = self._strict[1]
            else:
                gaussian = Gaussian(self._first_rows, precision, 0.0 * precision)
            self._strict = self._precision, gaussian
        return self._strict[1]

    @cached_property
    def _first_rows(self) -> Floats:
        """Always at the historical values, which all clusters share. Rows that depend on each
        other would seem not to if they were taken at points that differ, however slightly."""
        rows: Floats = self._padded(self.equations.linearised(self.start)[0])
        for row in self.currents.plain_rows(self.start) if self.currents else ():
            np.add.at(rows[row.at], list(row.columns), row.slopes)
        return rows

    def _write(self, written: Iterable[Row], rows: Floats) -> None:
        for at, columns, value, slopes, precision in written:
            rows[at] = 0.0
            for column, slope in zip(columns, slopes, strict=True):
                rows[at, column] += slope
            self.offsets[at] = value - rows[at] @ self.point
            if precision is not None:
                self._weigh(at, precision)

    def _weigh(self, row: int, precision: float) -> None:
        if self._precision[row] != precision:
            self._precision = self._precision.copy()
            self._precision[row] = precision

    def _padded(self, array: Array) -> Array:
        """With a row of zeros for each brace."""
        if not self._braces:
            return array
        padding = np.zeros((self._braces, *array.shape[1:]), array.dtype)
        return cast(Array, np.concatenate([array, padding]))
