"""When an agent publishes its estimate, and whether in full."""

from __future__ import annotations

from collections.abc import Sequence

from edgebp.protocol.area.hosted import HostedArea
from edgebp.protocol.pacing import Pacer
from edgebp.protocol.plan import Plan

INTERVAL_S, INTERVAL_PER_BUS_S, BURST = 0.025, 0.003, 4


class Announcer:
    """Without a resolution, every change is published in full. With one, so is each sweep and each
    change in what the estimate says of itself. Values that have moved enough go in a brief one."""

    def __init__(self, plan: Plan, area_id: int, *, paced: bool) -> None:
        interval_s = max(INTERVAL_S, INTERVAL_PER_BUS_S * len(plan.buses[area_id]))
        self.pacer = Pacer(min(interval_s, plan.rules.heartbeat_s) * paced, BURST)
        self._resolution = plan.rules.resolution
        self.in_full = True  # of the next one
        self._seen: object = None  # the areas' revisions, when it last looked
        self._standing: object = None  # of the last one
        self._waited = False  # for a Gauss-Newton step, since then

    def repeat(self) -> None:
        self.in_full = self.pacer.pending = True

    def is_due(self, areas: Sequence[HostedArea], now: float) -> bool:
        """Whether to publish the estimate of these complete areas now. The agent's own is first."""
        pacer = self.pacer
        if pacer.pending and pacer.due > now:
            return False
        before, self._seen = self._seen, [hosted.report_revision(now) for hosted in areas]
        if not self._resolution:
            pacer.pending |= before != self._seen
        elif before != self._seen:
            standing = areas[0].sweeps, [hosted.standing(now) for hosted in areas]
            if standing != self._standing:
                self._standing = standing
                self.repeat()
            pacer.pending = pacer.pending or not all(
                hosted.estimate_gate.holds(hosted.area.linearisation()) for hosted in areas
            )
        if pacer.due > now:
            return False
        # One step usually does, so that a healthy fleet need not be `settling` for a moment.
        may_wait = self._resolution and not self._waited
        self._waited = bool(may_wait and any([hosted.steps_first(now) for hosted in areas]))  # noqa: C419
        return not self._waited

    def sent(self, areas: Sequence[HostedArea], now: float) -> None:
        self.pacer.sent(now)
        self.in_full = not self._resolution
        for hosted in areas if self._resolution else ():
            hosted.estimate_gate.sent(hosted.area.linearisation())
