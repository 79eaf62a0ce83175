"""How far a hosted area's estimate can be believed, from what it finds itself and what it hears.

Nothing here waits for the fleet to agree, so there is a verdict however fast readings come.
"""

from __future__ import annotations

from collections.abc import Callable

from edgebp.inference.doubts import Cause, Doubt
from edgebp.measurement.drift import UNKNOWN_PERIOD_S
from edgebp.protocol.area.auditor import Auditor
from edgebp.protocol.area.news import NewsRelay
from edgebp.protocol.area.readings import OwnReadings
from edgebp.protocol.area.steps import NewtonSteps
from edgebp.protocol.membership.liveness import timeout_s
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.messages import News, Provenance


class Assessment:
    """`on_news` is told of each link on which there is something new to say."""

    def __init__(
        self,
        plan: Plan,
        area_id: int,
        readings: OwnReadings,
        auditor: Auditor,
        steps: NewtonSteps | None,
        on_news: Callable[[int], object],
    ) -> None:
        self._area_id, self._readings, self._events = area_id, readings, readings.events
        self._auditor, self._steps, self._on_news = auditor, steps, on_news
        self.relay = NewsRelay(plan, area_id, self._events)
        self._guard_s = timeout_s(plan.rules.heartbeat_s)  # for the others to answer an event
        self._heard = 0  # counts the changes to the doubts of other areas
        self._reviewed: object = None  # what its doubts were last worked out from,
        self._examined: object = None  # and what it last examined without delay

    def hear(self, source: int, news: News, now: float) -> None:
        self._heard += self.relay.hear(source, news, now)

    def review(self, now: float, beat: int) -> bool:
        """Bring events and doubts up to date. Returns whether they may have changed."""
        if self._key(beat) == self._reviewed:
            return False
        self._events.pair_jumps(self.relay.jumps_elsewhere(), now)
        self._pass_on(now)
        self._reviewed = self._key(beat)
        return True

    def examine_if_urgent(self, basis: Provenance, now: float, *, reviewed: bool) -> None:
        """Before any message, so that no neighbour gets a surprising value ahead of the doubt
        about it. A reading that is as its meter's past suggests can wait for the next audit."""
        key = self._readings.surprises, basis.rejected, basis.balance, basis.missing, basis.switched
        if key != self._examined or (reviewed and self._auditor.frozen != self._frozen(basis, now)):
            self._examined = key
            self.examine(basis, now)

    def examine(self, basis: Provenance | None, now: float) -> None:
        before = self._auditor.doubts()
        self._auditor.examine(now, basis, frozen=bool(basis and self._frozen(basis, now)))
        if self._auditor.doubts() != before:
            self._pass_on(now)

    def doubts(self, basis: Provenance, now: float) -> list[Doubt]:
        """All that concern the area's own buses."""
        doubts = self.circulating(basis, now)
        if not any(doubt.cause.verdict == "settling" for doubt in doubts):
            doubts += self._auditor.doubts_of_the_whole(unaided=bool(basis.older))
        if self._steps and self._steps.matter():
            doubts.append(Doubt(Cause.STEPPING, self._area_id, 0))
        return doubts

    def circulating(self, basis: Provenance, now: float) -> list[Doubt]:
        """Those of them that pass between areas."""
        if self.relay.quiet:
            return []
        # An older agent's readings are not widened, so they are given a scan to be replaced.
        guard_s = max(self._guard_s, UNKNOWN_PERIOD_S) if basis.older else self._guard_s
        return self.relay.doubts(self._events.in_flight(now, guard_s))

    def _frozen(self, basis: Provenance, now: float) -> bool:
        causes = {doubt.cause for doubt in self.circulating(basis, now)}
        return bool(causes & {Cause.EVENT, Cause.JUMP}) or self._events.waiting(now)

    def _pass_on(self, now: float) -> None:
        for link in self.relay.review(self._auditor.doubts() + self._events.doubts(now)):
            self._on_news(link)

    def _key(self, beat: int) -> object:
        """With the beat, since meters fall overdue as time passes."""
        return self._events.revision, self._heard, self._steps and self._steps.newton.failed, beat
