"""The repeats of a fleet with a resolution, which sweep its tree inward and then outward.

If each link were repeated on its own clock, what has been held back would take as many periods to
cross the tree as that is wide. So the leaves begin, an area passes the sweep to its parent once all
its children have, and the root turns it round. Two messages on each link then leave every area
exact. The leaves time the next sweep from the end of this one, so no clocks need agree.

An area that has waited for longer than a period goes on by itself. That covers lost messages, dead
agents, and neighbours that have no resolution.

Fine Gauss-Newton steps are taken on the way in. While a sweep finds nothing new but those, the next
one follows at once, so that a pause in the readings soon ends at the minimum.
"""

from __future__ import annotations

import math
from collections.abc import Collection

from edgebp.protocol.area.steps import TICK_S
from edgebp.protocol.wire.messages import Found

# In periods.
REST = 7 / 8  # of a leaf, which leaves the remainder for the way in
PATIENCE = 1.2  # Twice this is within the timeout, so that one lost repeat does no harm.


class Sweep:
    """One area's part in the sweeps. The root has no `parent`."""

    def __init__(self, parent: int | None, links: Collection[int], period_s: float) -> None:
        self.parent, self.children = parent, [link for link in links if link != parent]
        self._period_s = period_s
        self.inward_at = -math.inf
        self.outward_at = math.inf if parent is None else -math.inf
        self.found = Found.READINGS  # by the last sweep, in the whole tree
        self._below: dict[int, Found] = {}  # by the children that have passed on this one
        self._above: Found | None = None
        self._ended_at = -math.inf
        self._readings: object = None  # what the area had at the last sweep

    @property
    def due(self) -> float:
        return min(self.inward_at, self.outward_at)

    def hear(self, source: int, found: Found, now: float) -> None:
        if source == self.parent:
            self._above, self.outward_at = found, now
            return
        self._below[source] = found
        # One that comes back just after the root has stopped waiting for it goes with the next.
        late = self.parent is None and now < self._ended_at + self._period_s / 2
        if len(self._below) == len(self.children) and (self.found is Found.STEPS or not late):
            self.inward_at = now

    def pass_inward(self, now: float, readings: object, *, stepped: bool) -> Found:
        """Return what to tell the parent. `readings` changes with the area's, and their weights."""
        found = max([Found.STEPS if stepped else Found.NOTHING, *self._below.values()])
        if readings != self._readings or len(self._below) < len(self.children):
            found = Found.READINGS
        self._readings, self._below = readings, {}
        self.inward_at = now + self._period_s * (1 if self.parent is None else PATIENCE)
        if self.parent is None:
            self._above, self.outward_at = found, now
        return found

    def pass_outward(self, now: float) -> Found:
        """Return what to tell the children."""
        self.outward_at = now + self._period_s * (PATIENCE if self._above else 1)
        self.found, self._above, self._ended_at = self._above or Found.READINGS, None, now
        if not self.children:
            rest_s = TICK_S if self.found is Found.STEPS else REST * self._period_s
            self.inward_at = min(self.inward_at, now + rest_s)
        return self.found
