"""Values that count in place of many meters' readings, at no cost for each."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.inference.linearisation import Linearisation
from edgebp.measurement.meters import Meter


class Overlay:
    _rows: Indices
    _counted: Indices | slice  # the meters that have those rows: the rest are set aside

    def __init__(self, meters: Sequence[Meter], values: Floats) -> None:
        self._meters, self.values = meters, values
        self.variances: Floats | None = None  # None leaves each meter its own
        self._linear: Linearisation | None = None

    def write(self, linear: Linearisation) -> None:
        if linear is not self._linear:
            rows = np.array([linear.meters.get(each, -1) for each in self._meters], dtype=np.intp)
            self._counted = slice(None) if (rows >= 0).all() else np.flatnonzero(rows >= 0)
            self._linear, self._rows = linear, rows[self._counted]
        variances = None if self.variances is None else self.variances[self._counted]
        linear.overwrite(self._rows, self.values[self._counted], variances)
