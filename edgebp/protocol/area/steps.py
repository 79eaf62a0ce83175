"""When an area takes its Gauss-Newton steps. No agent waits for another.

A reading reaches everyone at once through the equations as they stand, which is right to second
order. Each step then sends full messages across the tree. So fine steps wait until the readings
pause, and while they keep coming only coarse ones are taken, and those that matter. Under a
resolution, a step that would move nothing by as much waits for the next sweep.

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
    """One area's steps. Under a `resolution`, they are not looked into after every change: only
    in a sweep, before the estimate is published, and after another step."""

    def __init__(self, area: Area, newton: Iteration, resolution: float) -> None:
        self._area, self.newton, self._resolution = area, newton, resolution
        self.due = math.inf
        self._version, self._error = (-1, -1), 0.0  # as last worked out
        self.mattered = self._stepping = False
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
        if self._stepping or not self._resolution:
            self.due = min(self.due, _tick_after(now))

    def hurry(self, now: float) -> bool:
        """Have a step taken at once if it would move the estimate by the resolution, and is the
        first of its run. Returns whether it is."""
        if first := bool(not self._stepping and self._next_error()):
            self.due = now
        return first

    def still_matter(self) -> bool:
        """Whether the steps still to come would move the estimate by more than its uncertainty."""
        self.mattered = self._next_error() > 1
        return self.mattered

    def _next_error(self) -> float:
        """Return by how many standard deviations the steps to come would move the estimate."""
        newton = self.newton
        if newton.failed:
            return 0.0
        if self._letting_go:
            return math.inf
        if (version := self._area.version()) != self._version:
            error = newton.error()
            far = error > (self._resolution or 1) and newton.pending() > TOLERANCE
            self._version, self._error = version, error if far else 0.0
        return self._error

    def step(self, now: float, complete: bool, *, swept: bool = False) -> bool:
        """Take a step if one is due and the belief is `complete`. Returns whether it has."""
        stepped = self._step(now, complete, swept)
        self._stepping = stepped and not swept
        return stepped

    def _step(self, now: float, complete: bool, swept: bool) -> bool:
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
        if self._resolution:
            can_wait = not swept and newton.pending() > TOLERANCE
        else:
            can_wait = now < self._read_at + QUIET_S and TOLERANCE < newton.pending() < COARSE
        if can_wait:
            if self._ac and self._ac.redirect():
                return True
            if not self._next_error():
                self.due = self.due if self._resolution else _tick_after(self._read_at + QUIET_S)
                return False
        self._failed_at = now  # should this be the step that fails
        return newton.advance()


def _tick_after(time_s: float) -> float:
    """Return the next tick. Agents that share a clock step together, with fewer messages."""
    return math.ceil(time_s / TICK_S + 0.25) * TICK_S
