"""Whether a message or an estimate has moved enough to be sent before its next repeat.

All that a message does beyond its link, it does through the belief about the separator. So that
belief is formed twice, with the message that was last sent and with the one that is due. If the two
are a Mahalanobis distance d apart, no value beyond the link differs by more than d of its standard
deviations, be it an angle, a flow or an injection.
"""

from __future__ import annotations

import math

import numpy as np

from edgebp.arrays import Floats
from edgebp.solver.linearisation import Linearisation
from edgebp.solver.messages.propagation import Arrays, Propagation

ROUNDING = 1e-9  # A smaller move is none, even in a value that is known exactly.


class MessageChange:
    """Measures what a new message would change beyond a link that carries `width` unknowns."""

    def __init__(self, width: int, drifting: bool) -> None:
        shape = ((width, None, (), ()),), ((0, tuple(range(width))),) * 2
        self._old, self._new = Propagation(*shape, drifting), Propagation(*shape, drifting)
        self._heights, self._all = np.array([width]), np.arange(width)[None]
        self._rows: Floats | None = None  # in which the two beliefs are compared
        self._new.set_rows(0 * self._heights, np.zeros(0))
        self._new.set_precisions(np.zeros(0))
        self._new.set_means(np.zeros(0))

    def exceeds(self, share: float, sent: Arrays, due: Arrays, back: Arrays) -> bool:
        """Whether a value or its standard deviation could move by that share of the latter.
        `back` is the message that comes the other way."""
        old, new = self._old, self._new
        new.receive(0, *due)
        new.receive(1, *back)
        rows, precision, mean = new.belief(0)
        if len(rows) != self._heights[0]:
            return True
        if rows is not self._rows:
            self._rows, nothing = rows, np.zeros(len(rows))
            old.set_rows(self._heights, rows.ravel())
            old.set_precisions(nothing)
            old.set_means(nothing)
        old.receive(0, *sent)
        old.receive(1, *back)
        move = old.fitted() - mean
        move[np.abs(move) < ROUNDING] = 0.0
        if not move.dot(precision).dot(move) <= share**2:
            return True
        # The eigenvalues of this product are the ratios of the old variances to the new.
        ratios = precision.dot(old.covariances(self._all).reshape(precision.shape))
        ratios.flat[:: len(rows) + 1] -= 1.0
        return not math.sqrt(abs(np.vdot(ratios, ratios.T))) <= 2 * share


class EstimateChange:
    """Measures how far an area's estimate has moved since it was last published."""

    def __init__(self) -> None:
        self._rows = -1  # the version of those that the arrays follow

    def published(self, linear: Linearisation) -> None:
        self._rows, (self._values, self._stds) = linear.rows.version, _reported(linear)

    def exceeds(self, share: float, linear: Linearisation) -> bool:
        """Whether a value or its standard deviation has moved by that share of the latter."""
        if linear.rows.version != self._rows:
            return True
        values, stds = _reported(linear)
        moves = np.maximum(np.abs(values - self._values), np.abs(stds - self._stds))
        return bool((moves > share * np.minimum(stds, self._stds) + ROUNDING).any())


def _reported(linear: Linearisation) -> tuple[Floats, Floats]:
    layer, rows = linear.layer, linear.rows.reported
    return (layer.fitted() + linear.offsets).take(rows), np.sqrt(layer.variances().take(rows))
