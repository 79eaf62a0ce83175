"""Drives the judge of a hosted area, and exchanges its doubts with the neighbours.

Nothing here waits for the fleet to agree, so there is a verdict however fast readings come.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from edgebp.protocol import older_agents
from edgebp.protocol.area.news import NewsRelay
from edgebp.protocol.area.readings import OwnReadings
from edgebp.protocol.membership.liveness import timeout_s
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.messages import News, Provenance
from edgebp.quality.judge import Judge
from edgebp.quality.residuals import ResidualSummary
from edgebp.quality.verdict import Doubt


class AreaQuality:
    """The doubts that arise in one area, and those that reach it.

    `on_news` is told of each link on which there is something new to say.
    """

    def __init__(
        self,
        plan: Plan,
        area_id: int,
        readings: OwnReadings,
        judge: Judge,
        on_news: Callable[[int], object],
    ) -> None:
        self._readings, self._events = readings, readings.events
        self._judge, self._on_news = judge, on_news
        self.relay = NewsRelay(plan, area_id, self._events)
        self._wait_s = timeout_s(plan.rules.heartbeat_s)  # the longest for an event to be answered
        self._heard = 0  # counts the changes to the doubts of other areas
        self._followed: object = None  # what its doubts were last worked out from,
        self._reviewed: object = None  # and what it last reviewed without delay

    def hear(self, source: int, news: News, now: float) -> None:
        self._heard += self.relay.hear(source, news, now)

    def away(self, link: int, until: float = math.inf, *, returned: bool = False) -> None:
        """Take note that the agent beyond a link may miss events until that time."""
        self.relay.away(link, until, returned=returned)
        self._heard += 1

    def follow_events(self, now: float, tick: object) -> bool:
        """Bring events and doubts up to date. Returns whether they may have changed."""
        if self._key(tick) == self._followed:
            return False
        self._events.pair_jumps(self.relay.jumps_elsewhere(), now)
        self._pass_on(now)
        self._followed = self._key(tick)
        return True

    def urgent(self, basis: Provenance, now: float, *, eventful: bool) -> bool:
        """Whether to review before any message, so that no surprising value outruns its doubt.

        A reading that is as its meter's past suggests can wait for the next audit.
        """
        key = self._readings.surprises, basis.rejected, basis.balance, basis.missing, basis.switched
        before, self._reviewed, judge = self._reviewed, key, self._judge
        return key != before or (
            eventful and judge.frozen != judge.is_frozen(now, self.doubts(basis, now))
        )

    def review(self, basis: Provenance, now: float) -> ResidualSummary:
        """Have the judge review the area, and pass on any change in its doubts."""
        before = self._judge.doubts(now)
        analysis = self._judge.review(now, self.doubts(basis, now))
        if self._judge.doubts(now) != before:
            self._pass_on(now)
        return analysis.summary

    def doubts(self, basis: Provenance, now: float) -> list[Doubt]:
        """Return the doubts, its own and other areas', that concern the area's buses."""
        if self.relay.quiet:
            return []
        wait_s = max(self._wait_s, older_agents.least_wait_s(basis))
        return self.relay.doubts(self.relay.in_flight(now, wait_s))

    def _pass_on(self, now: float) -> None:
        own = [*self._judge.doubts(now), *self.relay.missed(now, self._wait_s)]
        for link in self.relay.pass_on(own, now):
            self._on_news(link)

    def _key(self, tick: object) -> object:
        """Return what doubts follow from. That includes the time, as meters fall overdue."""
        return self._events.revision, self._heard, self._judge.search_failed, tick
