"""Gauss-Newton without a centre: each cluster linearises its own measurements at its own belief.

Belief propagation solves the linearised problem exactly. Once no cluster's belief lies away from
the point at which it linearised, they all share one point, and it is the least-squares estimate.

A gross error can lead anywhere, and the equations repeat every 360 degrees. So a search that goes
astray is given up, and the area returns to its historical values, where residuals still show which
reading is to blame.

Rounding can keep steps above the tolerance, where voltages are known far less well than the drops
across switches. So the search also ends once its steps are tiny and have stopped shrinking.
"""

from __future__ import annotations

import math

import numpy as np

from edgebp.inference.area import Area
from edgebp.inference.strides import Stride, Strides
from edgebp.inference.tightening import Tightening

# A step is the largest change in a voltage (p.u.) or in the angle across a branch (radians).
TOLERANCE = 1e-8
STALLED, PROGRESS = 10, 0.25  # so many steps in a row, of which none has shrunk to that share
MOST_ROUNDING = 1e-6  # over ten times what has been seen on feeders with switches
NEAR = 0.01  # so short that it hardly changes a residual
LONGEST_STEP = 0.3
ASTRAY = 2.0  # from the historical values
MOST_STEPS, MOST_FAR_STEPS = 200, 60
BELOW_ZERO_PU = -0.1  # more than noise explains at a dead bus


def not_converged(*, conflicts: bool) -> str:
    """Describe a failed search. It blames gross errors only if some readings are in conflict."""
    return "the AC estimate has not converged" + ": look for gross errors" * conflicts


class Newton:
    """Needs a message from every neighbour."""

    def __init__(self, area: Area, most_steps: int = MOST_STEPS) -> None:
        self._area, self._most_steps = area, most_steps
        self._strides = Strides(area)
        self._steps = 0  # since it converged, or the readings changed
        self._far_steps = 0  # since it was near, whatever the readings have done
        self._goal = math.inf  # the length to which a step must shrink to count as progress
        self._stalled = 0  # steps since one did
        self._news = False  # whether the next step is the first with these readings
        self._patience = 0  # steps before it may start from history again, unless it converges
        self._tightening = Tightening(area)
        self._may_release = False  # not under the readings that called for tightening
        self._alone = len(area.buses) == len(area.prior.grid.buses)
        self._since_tightened = math.inf  # in steps, if there are others who may have yet to
        self.failed = False

    def begin(self) -> None:
        """The readings have changed."""
        self._steps, self.failed = 0, False
        self._news = self._may_release = True
        self._start_afresh()

    def pending(self) -> float:
        """Return the step from where the area has linearised to what it believes, or 0 if that
        is only rounding."""
        longest = self._strides.next().longest
        return 0.0 if self._stalled >= STALLED and longest <= MOST_ROUNDING else longest

    def advance(self) -> bool:
        """Returns whether it has linearised anew. If not, it has converged or failed."""
        if self.failed:
            return False
        stride, pending = self._strides.next(), self.pending()
        news, self._news = self._news, False
        if self._may_release and pending <= NEAR and self._tightening.outgrown:
            self._tightening.release()
            return True
        if pending <= TOLERANCE:
            if self._area.believed()[1::2].min() < BELOW_ZERO_PU:
                self._give_up(astray=True)  # it rests against the lowest voltage, not at a minimum
                return True
            self._steps = self._far_steps = self._patience = 0
            self._strides.forget()
            if stride.longest <= TOLERANCE:  # Otherwise it stays stalled, and so converged.
                self._start_afresh()
            self._tightening.tell()
            return False
        self._steps += 1
        self._since_tightened += 1
        self._stalled += 1
        if pending <= self._goal:
            self._goal, self._stalled = PROGRESS * pending, 0
        self._far_steps = self._far_steps + 1 if pending > NEAR else 0
        # After a jump in the readings, the last estimate may be the worse place to start. But a
        # long step that the search itself has led to would come again, even as readings change.
        jumped = news and self._far_steps == 1 and pending > LONGEST_STEP and not self._patience
        self._patience = max(self._patience - 1, 0)
        if jumped and self._return_to_history():
            self._patience = MOST_FAR_STEPS
            return True
        astray = self._take(stride)
        if astray or self._out_of_steps() or self._far_steps > MOST_FAR_STEPS:
            self._give_up(astray=astray)
        return True

    def _out_of_steps(self) -> bool:
        """Return whether the search has run too long. Its limit depends on whether a cap is left
        to try, which takes a pass over the whole grid to find out, so short searches do not ask."""
        if self._steps <= min(MOST_STEPS, self._most_steps):
            return False
        return self._steps > (MOST_STEPS if self._tightening.next_cap else self._most_steps)

    def converge(self) -> None:
        """For an area with no links."""
        self._tightening.release()
        self._patience = 0
        self.begin()
        while self.advance():
            pass

    def _give_up(self, *, astray: bool) -> None:
        """For good, unless there are firmer pseudo-measurements to try, here or in other areas.

        Those that do not go astray with it can be slow to find that they need them. A search that
        ends near a minimum stays there, where its residuals mean more than at the history.
        """
        near = not (astray or self._far_steps)
        self._steps = self._far_steps = 0
        self._may_release = False
        if self._tightening.tighten():
            self._since_tightened = math.inf if self._alone else 0
        else:
            steps_per_cap = MOST_FAR_STEPS if astray else MOST_STEPS
            self.failed = self._since_tightened >= len(self._tightening.caps) * steps_per_cap
        if not (self.failed and near):
            self._return_to_history()

    def _take(self, stride: Stride) -> bool:
        """Returns whether that has led astray."""
        linear, moving = self._area.linearisation(), stride.lengths > TOLERANCE / 10
        point = linear.point + self._strides.take(stride, moving, LONGEST_STEP)
        for block, currents in linear.ammeters:
            currents.review_braces(point[block.columns], linear.layer.variances()[block.rows])
        linear.linearise(point)
        return bool(np.abs(self._strides.step(point - linear.start)).max() > ASTRAY)

    def _return_to_history(self) -> bool:
        linear = self._area.linearisation()
        if away := not np.array_equal(linear.point, linear.start):
            linear.linearise(linear.start)
        self._start_afresh()
        return away

    def _start_afresh(self) -> None:
        self._strides.forget()
        self._goal, self._stalled = math.inf, 0
