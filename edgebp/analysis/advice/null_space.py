"""The Jacobian's null space: moves of the state that no meter sees, one for each missing meter.

It starts as every unknown's own move. A row that sees some of the moves takes one away, and is
eliminated from the rest. Rows go in the order of how plainly they see a move, as in complete
pivoting, so that rounding stays far below the weakest true hold and the count can be trusted.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable

import numpy as np

from edgebp.analysis.advice.jacobian import Jacobian
from edgebp.arrays import Floats
from edgebp.solver.messages.gaussian import CANCELLED

NOISE = 1e-15  # dropped from a move, whose largest entry is about 1, to keep it sparse
GRADE = 4.0  # rows whose holds are within this factor go in their given order


class NullSpace:
    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian = jacobian
        self._moves = np.eye(jacobian.unknowns)  # a column each; one that is taken is zero
        self._moves[jacobian.held, jacobian.held] = 0.0
        self.dimension = jacobian.unknowns - len(jacobian.held)

    def hold(self, row: int) -> float:
        """Return how much of the null space a row sees: about 1 at most, and 0 if observable."""
        return _largest(self._seen(row)) if self.dimension else 0.0

    def joint_hold(self, first: int, second: int) -> float:
        """Return the lesser of the first row's `hold`, and the second's after the first."""
        one, other = self._seen(first), self._seen(second)
        if not one[pivot := np.abs(one).argmax()]:
            return 0.0
        return min(_largest(one), _largest(other - other[pivot] / one[pivot] * one))

    def take(self, row: int) -> None:
        seen, moves = self._seen(row), self._moves
        pivot = int(np.abs(seen).argmax())
        moved, changed = np.flatnonzero(moves[:, pivot]), np.flatnonzero(np.abs(seen) > NOISE)
        places = np.ix_(moved, changed)
        block = moves[places] - np.outer(moves[moved, pivot], seen[changed] / seen[pivot])
        block[np.abs(block) < NOISE] = 0.0
        moves[places] = block
        self.dimension -= 1

    def take_independent(self, rows: Iterable[int], least: float = CANCELLED) -> list[int]:
        """Eliminate and return the rows whose `hold` is over `least` when their turn comes."""
        queue, taken = [(0, order, row) for order, row in enumerate(rows)], []
        while queue and self.dimension:
            grade, order, row = heapq.heappop(queue)
            if (hold := self.hold(row)) <= least:
                continue
            if (now := int(-math.log(hold, GRADE))) > grade:
                heapq.heappush(queue, (now, order, row))
            else:
                self.take(row)
                taken.append(row)
        return taken

    def _seen(self, row: int) -> Floats:
        columns, entries = self._jacobian.row_of_unknowns(row)
        return np.asarray((entries / self._jacobian.scales[row]) @ self._moves[columns])


def _largest(seen: Floats) -> float:
    return float(np.abs(seen).max())
