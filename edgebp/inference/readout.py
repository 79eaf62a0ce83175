"""An area's estimate, read off the fitted values of its rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.grid.ratings import Ratings
from edgebp.inference.estimate import Estimate, spans
from edgebp.inference.gaussian import check_finite
from edgebp.inference.linearisation import Linearisation
from edgebp.measurement.prior import OBSERVABLE_STD, Prior
from edgebp.measurement.reading import Quantity


class Readout:
    _rows: Indices  # that give the reported quantities,
    _open: Indices  # but for these: an open branch has no row, and its flow is exactly 0
    _ends: Indices  # that give the voltages at each branch's two ends
    _variances: tuple[object, object]  # behind the last standard deviations

    def __init__(self, prior: Prior, buses: Sequence[int], branches: Sequence[int]) -> None:
        self._grid, self._model, self._branches = prior.grid, prior.model, branches
        reported = prior.model.reported(prior.grid, buses, branches)
        self.places = dict(zip(reported, range(len(reported)), strict=True))
        self._head = prior.grid, buses, branches, spans(prior.model, len(buses), len(branches))
        self.ratings = Ratings(prior.grid, branches)
        self._linear: Linearisation | None = None

    def estimate(self, linear: Linearisation) -> Estimate:
        if linear is not self._linear:
            self._follow(linear)
        fitted, variances, strict = (
            linear.layer.fitted() + linear.offsets,
            linear.layer.variances(),
            linear.strict.variances(),
        )
        values = fitted.take(self._rows)
        check_finite(values)
        if variances is not self._variances[0] or strict is not self._variances[1]:
            stds, observable = (
                np.sqrt(variances[self._rows]),
                strict[self._rows] < OBSERVABLE_STD**2,
            )
            check_finite(stds)
            stds[self._open], observable[self._open] = 0.0, True
            stds.flags.writeable = observable.flags.writeable = False  # estimates share these
            self._variances, self._spread = (variances, strict), (stds, observable)
        if len(self._open):
            values[self._open] = 0.0
        ends_pu = None if self._model.linear else fitted[self._ends]
        return Estimate(*self._head, (values, *self._spread), True, None, ends_pu, self.ratings)

    def unknowns(self, linear: Linearisation) -> Floats:
        """Return what is believed of each cluster's unknowns in turn, in AC."""
        if linear is not self._linear:
            self._follow(linear)
        return linear.layer.fitted()[self._unknowns] + linear.offsets[self._unknowns]

    def _follow(self, linear: Linearisation) -> None:
        self._linear, (places, rows) = linear, linear.reported
        self._variances = None, None
        self._rows = np.full(len(self.places), -1)
        self._rows[places] = rows
        self._open = np.flatnonzero(self._rows < 0)
        if not self._model.linear:
            row_of, state = linear.row_of, self._model.state
            unknowns = (
                Quantity(k, bus) for each in linear.blocks for bus in each.scope for k in state
            )
            self._unknowns = np.array([row_of[each] for each in unknowns], dtype=np.intp)
            branches = [self._grid.branches[index] for index in self._branches]
            ends = [b.from_bus for b in branches], [b.to_bus for b in branches]
            voltages = [[row_of[Quantity("voltage", bus)] for bus in end] for end in ends]
            self._ends = np.array(voltages, dtype=np.intp)
