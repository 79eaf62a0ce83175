"""Gauss-Newton without a centre: each cluster linearises its own measurements at its own belief.

Belief propagation solves the linearised problem exactly. Once no cluster's belief lies away from
the point at which it linearised, they all share one point, and it is the least-squares estimate.

A gross error can lead anywhere, and the equations repeat every 360 degrees. So a search that goes
astray is given up, and the area returns to its start, which is at the pseudo-measurements. There
residuals still show which reading is to blame.

Ammeters can leave several minima. Where the steps end, `Directions` compares those.

Rounding can keep steps above the tolerance, where voltages are known far less well than the drops
across switches. So the search also ends once its steps are tiny and have stopped shrinking.
"""

from __future__ import annotations

import math

import numpy as np

from edgebp.solver.area import Area
from edgebp.solver.gauss_newton import tuning
from edgebp.solver.gauss_newton.directions import Directions
from edgebp.solver.gauss_newton.regularisation import Regularisation
from edgebp.solver.gauss_newton.step_length import Step, StepLength
from edgebp.solver.gauss_newton.switches import joined


class Newton:
    """The search of one area, which needs a message from every neighbour.

    Unless it is `turning`, it stays in the nearest minimum, and widens no ammeter.
    """

    def __init__(
        self, area: Area, most_steps: int = tuning.MOST_STEPS, *, turning: bool = True
    ) -> None:
        self._area, self._most_steps = area, most_steps
        self._lengths = StepLength(area)
        self._steps = 0  # since it converged, or the readings changed
        self._long_steps = 0  # since one was short, whatever the readings have done
        self._goal = math.inf  # the length to which a step must shrink to count as progress
        self._stalled = 0  # steps since one did
        self._news = False  # whether the next step is the first with these readings
        self._patience = 0  # steps before it may go back to the start again, unless it converges
        self._regularisation = Regularisation(area)
        self._may_release = False  # not under the readings that called for it
        self._alone = len(area.buses) == len(area.prior.grid.buses)
        self._since_regularised = math.inf  # in steps, if there are others who may have yet to
        self.directions = Directions(area, alone=self._alone, turning=turning)
        self.failed = False

    def begin(self) -> None:
        """Start counting steps anew, since the readings have changed."""
        self._steps, self.failed = 0, False
        self._news = self._may_release = True
        self.directions.begin()
        self._start_afresh()

    def pending(self) -> float:
        """Return the step from where the area has linearised to what it believes, or 0 if that
        is only rounding. A revision of the currents' directions counts as a step too."""
        if (length := self._length()) <= tuning.TOLERANCE and self.directions.due():
            return tuning.LENGTH_THAT_MATTERS
        return length

    def _length(self) -> float:
        longest = self._lengths.next().longest
        return (
            0.0 if self._stalled >= tuning.STALLED and longest <= tuning.MOST_ROUNDING else longest
        )

    def error(self) -> float:
        """Return how much the next step matters, which is over 1 if the estimate would change."""
        error = self._area.linearisation().error()
        revision = error <= 1 and self.directions.due()
        return math.inf if revision and revision.urgent else error

    def redirect(self) -> bool:
        """Revise the directions of the currents if that is due, and return whether it was."""
        if revised := self.directions.revise():
            self._start_afresh()
        return revised

    def advance(self) -> bool:
        """Take a step, and return whether there was one. If not, it has converged or failed."""
        if self.failed:
            return False
        step, pending = self._lengths.next(), self._length()
        news, self._news = self._news, False
        if self._may_release and pending <= tuning.SHORT and self._regularisation.outgrown:
            self._regularisation.release()
            return True
        if pending <= tuning.TOLERANCE:
            if (
                self._area.linearisation().believed()[self._lengths.voltages].min()
                < tuning.BELOW_ZERO
            ):
                self._give_up(astray=True)  # it rests at a voltage of 0, not at a minimum
                return True
            self._steps = self._long_steps = self._patience = 0
            if self.redirect():
                return True
            self._lengths.forget()
            if step.longest <= tuning.TOLERANCE:  # Otherwise it stays stalled, and so converged.
                self._start_afresh()
            self._regularisation.tell()
            return False
        self._steps += 1
        self._since_regularised += 1
        self._stalled += 1
        if pending <= self._goal:
            self._goal, self._stalled = tuning.PROGRESS * pending, 0
        self._long_steps = self._long_steps + 1 if pending > tuning.SHORT else 0
        # After a jump in the readings, the last estimate may be the worse place to start. But a
        # long step that the search itself has led to would come again, even as readings change.
        jumped = (
            news and self._long_steps == 1 and pending > tuning.LONGEST_STEP and not self._patience
        )
        self._patience = max(self._patience - 1, 0)
        if jumped and self._return_to_start():
            self._patience = tuning.MOST_LONG_STEPS
            return True
        astray = self._take(step)
        if astray or self._out_of_steps() or self._long_steps > tuning.MOST_LONG_STEPS:
            self._give_up(astray=astray)
        return True

    def _out_of_steps(self) -> bool:
        """Return whether the search has run too long. Its limit depends on whether a cap is left
        to try, which takes a pass over the whole grid to find out, so short searches do not ask."""
        if self._steps <= min(tuning.MOST_STEPS, self._most_steps):
            return False
        return self._steps > (
            tuning.MOST_STEPS if self._regularisation.next_cap else self._most_steps
        )

    def converge(self) -> None:
        """Run the whole search, in an area with no links."""
        self._regularisation.release()
        self._patience = 0
        self.begin()
        while self.advance():
            pass

    def _give_up(self, *, astray: bool) -> None:
        """End the search, unless there are firmer pseudo-measurements to try here or elsewhere.

        Areas that do not go astray with it can be slow to find that they need them. A search that
        ends near a minimum stays there, where its residuals mean more than at the start.
        """
        near = not (astray or self._long_steps)
        self._steps = self._long_steps = 0
        self._may_release = False
        if self._regularisation.strengthen():
            self._since_regularised = math.inf if self._alone else 0
        else:
            steps_per_cap = tuning.MOST_STEPS if near else tuning.MOST_LONG_STEPS
            self.failed = self._since_regularised >= len(self._regularisation.caps) * steps_per_cap
        if not (self.failed and near):
            self._return_to_start()

    def _take(self, step: Step) -> bool:
        """Linearise where the step leads, and return whether that is astray."""
        linear = self._area.linearisation()
        point = self._lengths.take(step, linear.point)
        if linear.rows.currents:
            linear.rows.currents.review_curvatures(point, linear.layer.variances())
        linear.linearise(point)
        return bool(
            np.abs(self._lengths.changes(point - linear.layout.start)).max() > tuning.ASTRAY
        )

    def _return_to_start(self) -> bool:
        linear = self._area.linearisation()
        start = joined(linear.layout.start, linear.rows.equations.table)
        if away := not np.array_equal(linear.point, start):
            linear.linearise(start)
        self._start_afresh()
        return away

    def _start_afresh(self) -> None:
        self._lengths.forget()
        self._goal, self._stalled = math.inf, 0
