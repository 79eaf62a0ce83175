"""The slopes of some quantities, as sparse rows, at the point where observability is judged."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.grid.state import GridState
from edgebp.inference.currents import CurrentRows
from edgebp.measurement.equations import AcEquations, linear_form
from edgebp.measurement.meters import Meter
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import Quantity

LEAST_SCALE = 1e-3  # so that a row of rounding noise is not scaled up into a measurement

_Slopes = tuple[Indices, Indices, Floats]  # rows, columns, and entries that add up


class Jacobian:
    """A row for each quantity, and a column for each unknown of each bus in turn, in radians and
    p.u. The column of a reference angle is empty, since that cannot move.

    A current is among the quantities only as that of one of the `meters`, which come first.
    """

    def __init__(
        self, prior: Prior, state: GridState, meters: Sequence[Meter], others: Iterable[Quantity]
    ) -> None:
        grid, width = prior.grid, len(prior.model.state)
        self.grid, self.per_bus, self.unknowns = grid, width, width * len(grid.buses)
        self.quantities = [*(meter.quantity for meter in meters), *others]
        self.held = [width * at for bus, at in grid.position.items() if state.holds(bus)]
        self.ambiguous: list[int] = []  # the rows of current magnitudes with no angle beside them
        rows, columns, entries = self._dc(state) if width == 1 else self._ac(prior, state, meters)
        entries = np.where(columns % width, entries, entries * math.degrees(1))

        count = len(self.quantities)
        self.scales = np.full(count, LEAST_SCALE)  # each row's largest term
        np.maximum.at(self.scales, rows, np.abs(entries))
        entries[np.isin(columns, self.held)] = 0.0
        # Every row has an entry at its own bus, if only a zero, which `times` relies on.
        own = [width * grid.position[quantity.bus] for quantity in self.quantities]
        places = np.r_[rows, np.arange(count)] * self.unknowns + np.r_[columns, own]
        places, inverse = np.unique(places, return_inverse=True)
        self._entries = np.zeros(len(places))
        np.add.at(self._entries, inverse[: len(entries)], entries)
        self._columns: Indices = places % self.unknowns
        self._starts = np.searchsorted(places, np.arange(count + 1) * self.unknowns)

    def _dc(self, state: GridState) -> _Slopes:
        terms = [
            (row, self.grid.position[bus], slope)
            for row, quantity in enumerate(self.quantities)
            for bus, slope in linear_form(state, quantity).coefficients.items()
        ]
        return _split(terms)

    def _ac(self, prior: Prior, state: GridState, meters: Sequence[Meter]) -> _Slopes:
        buses = list(self.grid.position)
        point = np.array(prior.state(buses))
        equations = AcEquations(state, buses, self.quantities)
        numbered = {meter: row for row, meter in enumerate(meters)}
        currents = CurrentRows(numbered, equations.currents, len(self.quantities))
        self.ambiguous = currents.ambiguous()
        terms = [
            (row.at, column, slope)
            for row in currents.plain_rows(point)
            for column, slope in zip(row.columns, row.slopes, strict=True)
        ]
        both = zip(equations.at(point)[1], _split(terms), strict=True)
        rows, columns, entries = (np.concatenate(pair) for pair in both)
        return rows, columns, entries

    def row(self, row: int) -> tuple[Indices, Floats]:
        span = slice(self._starts[row], self._starts[row + 1])
        return self._columns[span], self._entries[span]

    def transposed(self, rows: Sequence[int] | Indices) -> Floats:
        """Those rows, as the columns of a dense matrix."""
        dense = np.zeros((self.unknowns, len(rows)))
        for at, row in enumerate(rows):
            columns, entries = self.row(row)
            dense[columns, at] = entries
        return dense

    def times(self, move: Floats) -> Floats:
        """How far every quantity moves, when the unknowns move by that."""
        return np.add.reduceat(self._entries * move[self._columns], self._starts[:-1])


def _split(terms: Sequence[tuple[int, int, float]]) -> _Slopes:
    rows, columns, entries = np.array(terms, dtype=float).reshape(-1, 3).T
    return rows.astype(np.intp), columns.astype(np.intp), entries
