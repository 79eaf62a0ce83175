"""A cluster's own measurements as arrays, kept so that a new value rebuilds nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from edgebp.grid import dc
from edgebp.grid.meters import Measurement, Meter
from edgebp.grid.model import Grid
from edgebp.grid.prior import PSEUDO_VARIANCE
from edgebp.inference.gaussian import Gaussian


class Sheet:
    def __init__(
        self,
        grid: Grid,
        closed: Callable[[int], bool],
        angles: Sequence[int],
        measurements: Sequence[Measurement],
    ) -> None:
        column = {angle: index for index, angle in enumerate(angles)}
        rows = np.zeros((len(measurements), len(angles)))
        offsets = []
        for index, measurement in enumerate(measurements):
            coefficients, offset = dc.row(grid, measurement.quantity, closed)
            offsets.append(offset)
            for bus, coefficient in coefficients.items():
                rows[index, column[bus]] = coefficient
        self.offsets = np.array(offsets)
        self.own = Gaussian(
            rows,
            1.0 / np.array([measurement.variance for measurement in measurements]),
            np.array([measurement.value for measurement in measurements]) - self.offsets,
        )
        self.row_of = {m.quantity: index for index, m in enumerate(measurements)}
        self.meters = {m.meter: index for index, m in enumerate(measurements) if m.meter}
        self._pseudo = np.array([measurement.pseudo for measurement in measurements], dtype=bool)
        self._strict: tuple[Gaussian, Gaussian] | None = None

    def refresh(self, meter: Meter) -> None:
        """Take the new value or variance of a meter that already has a row."""
        index = self.meters[meter]
        rows, precision, mean = self.own
        if not meter.rejected and precision[index] != 1.0 / meter.variance:
            precision = precision.copy()
            precision[index] = 1.0 / meter.variance
        mean = mean.copy()
        mean[index] = meter.reading.value - self.offsets[index]
        self.own = Gaussian(rows, precision, mean)

    @property
    def strict(self) -> Gaussian:
        """The same with every pseudo-variance at 1e60, which is what observability is judged by."""
        if self._strict is None or self._strict[0].precision is not self.own.precision:
            precision = np.where(self._pseudo, 1.0 / PSEUDO_VARIANCE, self.own.precision)
            self._strict = self.own, Gaussian(self.own.rows, precision, 0.0 * precision)
        return self._strict[1]
