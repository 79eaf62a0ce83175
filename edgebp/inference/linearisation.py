"""A cluster's own measurements as arrays, kept so that a new value rebuilds nothing."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from edgebp.arrays import Floats
from edgebp.grid.state import GridState
from edgebp.inference.gaussian import Gaussian
from edgebp.measurement.meters import Measurement, Meter
from edgebp.measurement.prior import PSEUDO_VARIANCE, Prior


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
        self._values = np.array([measurement.value for measurement in measurements])
        self._precision = 1.0 / np.array([measurement.variance for measurement in measurements])
        self._pseudo = np.array([measurement.pseudo for measurement in measurements], dtype=bool)
        self._strict: tuple[Floats, Gaussian] | None = None
        self.start = np.array([] if prior.model.linear else prior.state(buses))
        self.linearise(self.start if point is None else point)

    def linearise(self, point: Floats) -> None:
        self.point = point
        rows, self.offsets = self.equations.linearised(point)
        self.own = Gaussian(rows, self._precision, self._values - self.offsets)

    def refresh(self, meter: Meter) -> None:
        """Take the new value or variance of a meter that already has a row."""
        index = self.meters[meter]
        if not meter.rejected and self._precision[index] != 1.0 / meter.variance:
            self._precision = self._precision.copy()
            self._precision[index] = 1.0 / meter.variance
        self._values[index] = meter.reading.value
        self.own = Gaussian(self.own.rows, self._precision, self._values - self.offsets)

    @property
    def strict(self) -> Gaussian:
        """The same with every pseudo-variance at 1e60, which is what observability is judged by."""
        if self._strict is None or self._strict[0] is not self._precision:
            precision = np.where(self._pseudo, 1.0 / PSEUDO_VARIANCE, self._precision)
            self._strict = self._precision, Gaussian(self._first_rows, precision, 0.0 * precision)
        return self._strict[1]

    @cached_property
    def _first_rows(self) -> Floats:
        """Always at the historical values, which all clusters share. Rows that depend on each
        other would seem not to if they were taken at points that differ, however slightly."""
        return self.equations.linearised(self.start)[0]
