"""Whether a message or an estimate has moved enough to be sent before its next repeat.

All that a message does beyond its link, it does through the belief about the separator. So that
belief is formed twice, with the message that was last sent and with the one that is due. If the two
are a Mahalanobis distance d apart, no value beyond the link differs by more than d of its standard
deviations, be it an angle, a flow or an injection.
"""

from __future__ import annotations

import contextlib

import numpy as np

from edgebp.arrays import Floats
from edgebp.errors import Breakdown
from edgebp.solver.area import Layers
from edgebp.solver.linearisation import Linearisation
from edgebp.solver.messages.gaussian import Gaussian
from edgebp.solver.messages.propagation import Propagation

ROUNDING = 1e-9  # A smaller move is none, even in a value that is known exactly.


class MessageGate:
    """Holds back the messages on a link that carries `width` unknowns. It is given only those of
    their layers that hold values."""

    def __init__(self, share: float, width: int, *, drifting: bool) -> None:
        self._share = share
        shape = ((width, None, (), ()),), ((0, tuple(range(width))),) * 2
        self._old, self._new = Propagation(*shape, drifting), Propagation(*shape, drifting)
        self._heights, self._all = np.array([width]), np.arange(width)[None]
        self._zeros = np.zeros(width)
        self._new.set_rows(0 * self._heights, np.zeros(0))
        self._new.set_precisions(np.zeros(0))
        self._new.set_means(np.zeros(0))
        self._sent: Layers = ()
        self._notes: object = None
        self.holding = False  # whether a change has been held back since the last message

    def open(self) -> None:
        """Let the next message through, however little has changed."""
        self._sent = ()

    def sent(self, values: Layers, notes: object) -> None:
        self._sent, self._notes, self.holding = values, notes, False

    def holds(self, due: Layers, back: Layers, notes: object) -> bool:
        """Whether the message that is `due` can wait, given the one that comes `back`."""
        self.holding = False
        if self._sent and notes == self._notes:
            with contextlib.suppress(Breakdown):  # Then the neighbour needs the new one.
                self.holding = not any(map(self._moves, self._sent, due, back))
        return self.holding

    def _moves(self, sent: Gaussian, due: Gaussian, back: Gaussian) -> bool:
        old, new = self._old, self._new
        new.receive(0, *due)
        new.receive(1, *back)
        rows, precision, mean = new.belief(0)
        if len(rows) != len(self._zeros):
            return True
        old.set_rows(self._heights, rows.ravel())  # With no weight, they only read the belief off.
        old.set_precisions(self._zeros)
        old.set_means(self._zeros)
        old.receive(0, *sent)
        old.receive(1, *back)
        move = old.fitted() - mean
        move[np.abs(move) < ROUNDING] = 0.0
        if not move.dot(precision).dot(move) <= self._share**2:
            return True
        # The eigenvalues of this product are the ratios of the old variances to the new.
        ratios = precision.dot(old.covariances(self._all).reshape(precision.shape))
        ratios.flat[:: len(rows) + 1] -= 1.0
        return not abs(np.vdot(ratios, ratios.T)) <= (2 * self._share) ** 2


class EstimateGate:
    """Holds back an area's estimate."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._rows = -1  # the version of those that were last published

    def sent(self, linear: Linearisation) -> None:
        self._rows, self._sent = linear.rows.version, _reported(linear)
        self._allowed = self._share * self._sent[1] + ROUNDING

    def holds(self, linear: Linearisation) -> bool:
        """Whether no value and no standard deviation has moved by the share of the latter."""
        if linear.rows.version != self._rows:
            return False
        return bool((np.abs(_reported(linear) - self._sent) <= self._allowed).all())


def _reported(linear: Linearisation) -> Floats:
    layer = linear.layer
    both = np.array([layer.fitted() + linear.offsets, np.sqrt(layer.variances())])
    return both.take(linear.rows.reported, axis=1)
