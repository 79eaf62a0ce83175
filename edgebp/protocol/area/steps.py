"""When an area takes its Gauss-Newton steps. No agent waits for another.

A reading reaches everyone at once through the equations as they stand, which is right to second
order. Each step then sends full messages across the tree. So fine steps wait until the readings
pause, or under a resolution for a sweep. Until then only coarse ones are taken, and those that
matter.

Ammeters of several areas can hold each other in the wrong direction. So when a conflict arises, all
the areas that hear of it let go of such ammeters for a moment, and then decide afresh.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from edgebp.quality.verdict import Cause, Doubt
from edgebp.solver.area import Area
from edgebp.solver.gauss_newton.newton import Newton
from edgebp.solver.gauss_newton.reweighting import Iteration
from edgebp.solver.gauss_newton.tuning import COARSE, TOLERANCE

TICK_S = 0.04  # long enough for the last steps to cross a small tree
QUIET_S = 0.15
RETRY_S = 3.0  # after a failure, in which the audit can find the reading to blame
LET_GO_S = 0.5  # long enough for every area to have heard of the conflict, and to let go too
CALM_S = 1.0  # A conflict is a new one after so long without any.
LONGEST_WAIT_S = 32.0  # While one lasts, new readings are tried after waits that double up to this.
CONFLICTS = Cause.CONFLICT, Cause.MISFIT, Cause.FIGURE


class NewtonSteps:
    """One area's steps. If it is `swept`, it takes a fine one only when it is told to."""

    def __init__(self, area: Area, newton: Iteration, *, swept: bool) -> None:
        self._area, self.newton, self._swept = area, newton, swept
        self.due = math.inf
        self._version, self._matter = (-1, -1), False  # as last worked out
        self._digest = self._rejected = 0
        self._read_at = self._failed_at = -math.inf
        self._ac = newton if isinstance(newton, Newton) else None
        self._conflict_at = self._let_go_at = -math.inf
        self._letting_go, self._wait_s = False, CALM_S

    @property
    def leaning(self) -> bool:
        """Whether some of the area's ammeters lean on other areas', so that doubts matter here."""
        return bool(self._ac and self._ac.directions.leaning)

    def hear(self, doubts: Iterable[Doubt], now: float) -> None:
        """Let go of the ammeters that lean, if the doubts show a new conflict."""
        if not (self._ac and any(doubt.cause in CONFLICTS for doubt in doubts)):
            return
        if now - max(self._conflict_at, self._let_go_at + LET_GO_S) > CALM_S:
            self._wait_s = CALM_S
        self._conflict_at = now
        if self._read_at > self._let_go_at and now - self._let_go_at > self._wait_s:
            self._wait_s = min(2 * self._wait_s, LONGEST_WAIT_S)
            self._ac.directions.let_go()
            self._letting_go, self._let_go_at = True, now
            self.due = min(self.due, _tick_after(now))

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
        if self._letting_go:
            return True
        if (version := self._area.version()) != self._version:
            far = newton.error() > 1 and newton.pending() > TOLERANCE
            self._version, self._matter = version, far
        return self._matter

    def step(self, now: float, complete: bool, *, fine: bool = False) -> bool:
        """Take a step if one is due and the belief is `complete`. Returns whether it has."""
        self.due, newton = math.inf, self.newton
        if self._ac and self._letting_go:
            if now < self._let_go_at + LET_GO_S:
                self.due = _tick_after(self._let_go_at + LET_GO_S)
            else:
                self._letting_go, self._version = False, (-1, -1)
                self._ac.directions.take_hold()
        if not complete:
            return False
        if newton.failed:
            if self._read_at <= self._failed_at:
                return False  # the same readings would fail again
            if now < self._failed_at + RETRY_S:
                self.due = min(self.due, _tick_after(self._failed_at + RETRY_S))
                return False
            newton.begin()
            return True
        busy = not fine if self._swept else now < self._read_at + QUIET_S
        if busy and TOLERANCE < newton.pending() < COARSE:
            if self._ac and self._ac.redirect():
                return True
            if not self.still_matter():
                self.due = self.due if self._swept else _tick_after(self._read_at + QUIET_S)
                return False
        self._failed_at = now  # should this be the step that fails
        return newton.advance()


def _tick_after(time_s: float) -> float:
    """Return the next tick. Agents that share a clock step together, with fewer messages."""
    return math.ceil(time_s / TICK_S + 0.25) * TICK_S
