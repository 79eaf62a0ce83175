"""When an area takes its Gauss-Newton steps. No agent waits for another.

A reading reaches everyone at once through the equations as they stand, which is right to second
order. Each step then sends full messages across the tree. So fine steps wait until the readings
pause, and while they keep coming only coarse ones are taken, and those that matter.
"""

from __future__ import annotations

import math

from edgebp.solver.area import Area
from edgebp.solver.gauss_newton.reweighting import Iteration
from edgebp.solver.gauss_newton.tuning import COARSE, TOLERANCE

TICK_S = 0.04  # long enough for the last steps to cross a small tree
QUIET_S = 0.15
RETRY_S = 3.0  # after a failure, in which the audit can find the reading to blame


class NewtonSteps:
    def __init__(self, area: Area, newton: Iteration) -> None:
        self._area, self.newton = area, newton
        self.due = math.inf
        self._version, self._matter = (-1, -1), False  # as last worked out
        self._digest = self._rejected = 0
        self._read_at = self._failed_at = -math.inf

    def belief_changed(self, digest: int, rejected: int, now: float) -> None:
        if digest != self._digest or rejected != self._rejected:
            if rejected != self._rejected or not self.newton.failed:
                self.newton.begin()
            self._digest, self._rejected, self._read_at = digest, rejected, now
        self.due = min(self.due, _tick_after(now))

    def still_matter(self) -> bool:
        """Whether the steps still to come would move the estimate by more than its uncertainty."""
        newton = self.newton
        if newton.failed:
            return False
        if (version := self._area.version()) != self._version:
            far = newton.error() > 1 and newton.pending() > TOLERANCE
            self._version, self._matter = version, far
        return self._matter

    def step(self, now: float, complete: bool) -> bool:
        """Take a step if one is due and the belief is `complete`. Returns whether it has."""
        self.due, newton = math.inf, self.newton
        if not complete:
            return False
        if newton.failed:
            if self._read_at <= self._failed_at:
                return False  # the same readings would fail again
            if now < self._failed_at + RETRY_S:
                self.due = _tick_after(self._failed_at + RETRY_S)
                return False
            newton.begin()
            return True
        busy = now < self._read_at + QUIET_S
        if busy and TOLERANCE < newton.pending() < COARSE and not self.still_matter():
            self.due = _tick_after(self._read_at + QUIET_S)
            return False
        self._failed_at = now  # should this be the step that fails
        return newton.advance()


def _tick_after(time_s: float) -> float:
    """Return the next tick. Agents that share a clock step together, with fewer messages."""
    return math.ceil(time_s / TICK_S + 0.25) * TICK_S
