"""When an area takes its Gauss-Newton steps. No agent waits for another.

A reading reaches everyone at once through the equations as they stand, which is right to second
order. Each step then sends full messages across the tree. So fine steps wait until the readings
pause, and while they keep coming only coarse ones are taken.
"""

from __future__ import annotations

import math

from edgebp.inference.area import Area
from edgebp.inference.newton import TOLERANCE, Newton

TICK_S = 0.04  # long enough for the last steps to cross a small tree
QUIET_S = 0.15
COARSE = 2e-3


class Stepper:
    def __init__(self, area: Area) -> None:
        self.newton = Newton(area)
        self.due = math.inf
        self._readings: object = None
        self._read_at = -math.inf

    def belief_changed(self, readings: object, now: float) -> None:
        """`readings` tells whether it was they that changed it."""
        if readings != self._readings:
            self._readings, self._read_at = readings, now
            self.newton.begin()
        self.due = min(self.due, _tick_after(now))

    def step(self, now: float) -> bool:
        """Returns whether it has linearised anew."""
        self.due, pending = math.inf, self.newton.pending()
        if pending <= TOLERANCE or self.newton.exhausted:
            return False
        if pending < COARSE and now < self._read_at + QUIET_S:
            self.due = _tick_after(self._read_at + QUIET_S)
            return False
        self.newton.advance()
        return True


def _tick_after(time_s: float) -> float:
    """Agents that share a clock step together, which takes fewer messages."""
    return math.ceil(time_s / TICK_S + 0.25) * TICK_S
