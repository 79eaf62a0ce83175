"""The iteration of a DC model with errors, whose pseudo-measurements depend on the flows.

The equations stay linear. Each area sets what it expects of its own branches' errors and losses
from the flows that it believes, solves again, and repeats that as `Newton` repeats its steps. Every
step leaves a sound estimate, so it cannot fail.
"""

from __future__ import annotations

import numpy as np

from edgebp.arrays import Floats
from edgebp.solver.area import Area
from edgebp.solver.gauss_newton import tuning
from edgebp.solver.gauss_newton.newton import Newton


class Reweighting:
    """The iteration of one area, which needs a message from every neighbour."""

    failed = False

    def __init__(self, area: Area, most_steps: int = tuning.MOST_STEPS) -> None:
        self._area, self._most_steps = area, most_steps
        self._version, self._change = (-1, -1), 0.0
        self.begin()

    def begin(self) -> None:
        """Start counting steps anew, since the readings have changed."""
        self._steps = 0
        self._last: Floats | float = 0.0  # how far each flow was to move
        self._shares: Floats | float = 1.0  # and how much of that was taken

    def error(self) -> float:
        """Return how much the next step matters, which is over 1 if the estimate would change."""
        if (version := self._area.version()) != self._version:
            linear = self._area.linearisation()
            old, new = map(linear.rows.expected, (linear.flows, linear.believed_flows()))
            changes = np.abs(np.subtract(new, old)) / np.minimum(old[1], new[1])
            self._version, self._change = version, float(changes.max(initial=0.0))
        return self._change / tuning.REWEIGHING_MATTERS

    def pending(self) -> float:
        """Return the length of the next step, or 0 if it has stopped trying."""
        return 0.0 if self._steps >= self._most_steps else self.error() * tuning.LENGTH_THAT_MATTERS

    def advance(self) -> bool:
        """Take a step, and return whether there was one."""
        if self.pending() <= tuning.TOLERANCE:
            return False
        linear = self._area.linearisation()
        move = linear.believed_flows() - linear.flows
        # A flow that swings back most of the way takes half as much of its step as it did.
        swings = move * self._last < -np.square(self._last) / 2
        self._shares = np.minimum(np.where(swings, 0.5, 1.25) * self._shares, 1.0)
        self._steps, self._last = self._steps + 1, move
        linear.assume(linear.flows + self._shares * move)
        return True

    def converge(self) -> None:
        """Run the whole iteration, in an area with no links."""
        self.begin()
        while self.advance():
            pass


Iteration = Newton | Reweighting


def iteration(
    area: Area, most_steps: int = tuning.MOST_STEPS, *, turning: bool = True
) -> Iteration | None:
    """Return what repeats an area's solve until it converges, or None if one solve is enough."""
    if not area.prior.model.linear:
        return Newton(area, most_steps, turning=turning)
    return Reweighting(area, most_steps) if area.prior.model_error else None
