"""Events and doubts on their way between areas. They ride on belief messages.

The tree may lead far around between two buses that are neighbours. So news crosses a link if it
concerns any bus on the far side, and stops where it concerns none.

An event comes back *answered* once every area beyond a link has widened its readings. Until then
the messages on that link may still hold readings from before it at their full weight.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache

from edgebp.errors import ProtocolError
from edgebp.protocol.membership.liveness import timeout_s
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.messages import MOST_DOUBTS, EventNote, News
from edgebp.quality.events import Event, Events
from edgebp.quality.tuning import NEWS_S
from edgebp.quality.verdict import EVERYWHERE, Cause, Doubt

Key = tuple[int, int]
Passing = tuple[dict[Event, bool], tuple[Doubt, ...]]  # the events, by whether each is answered


class NewsRelay:
    """Passes an event on for a while after it has come, and again to a neighbour that was away."""

    def __init__(self, plan: Plan, area_id: int, events: Events) -> None:
        self._plan, self._area_id, self._events = plan, area_id, events
        # An outage that is too short to make a link overdue must not outlast the news, and nor
        # must the wait for an answer after it.
        self._news_s = max(NEWS_S, 2.5 * timeout_s(plan.rules.heartbeat_s))
        events.young_s = max(events.young_s, self._news_s)
        self._own: list[Doubt] = []
        self._heard: dict[int, tuple[Doubt, ...]] = {}  # by link
        self._sides: dict[Key, set[int]] = {}  # where each event may matter, or has come from
        self._answered: dict[int, set[Key]] = {}  # by link
        self._away_until = dict.fromkeys(plan.tree[area_id], math.inf)  # by link
        self._returned_at: dict[int, float] = {}  # by link
        self._passing: dict[int, Passing] = {}
        self._concerned = lru_cache(maxsize=256)(self._sides_concerned)

    def check(self, news: News) -> None:
        if not (news.events or news.doubts):
            return
        known = all(event.origin.is_in(self._plan.grid) for event in news.events)
        if not (known and self._plan.area_of.keys() >= {doubt.bus for doubt in news.doubts}):
            raise ProtocolError("shape", "its news names a bus or a branch that does not exist")

    def hear(self, source: int, news: News, now: float) -> bool:
        """Take a neighbour's news. Returns whether its doubts or its answers have changed."""
        answered = set()
        for origin, size_mw, age_s, serial, usual, stamp, is_answered in news.events:
            event = Event(origin, size_mw, now - age_s, serial, usual, stamp)
            if self._events.add(event, now) and age_s >= NEWS_S:
                # This side has been away, so all beyond it have missed the event too.
                self._away_until = {link: max(t, now) for link, t in self._away_until.items()}
            if event.key in self._events.known:
                self._sides_of(event).add(source)
            if is_answered:
                answered.add(event.key)
        changed = (self._heard.get(source, ()), self._answered.get(source, set()))
        self._heard[source], self._answered[source] = news.doubts, answered
        return changed != (news.doubts, answered)

    def away(self, link: int, until: float, *, returned: bool) -> None:
        """Tell a link of all known events, until a while after that time. If an agent has then
        `returned` beyond it, that one's readings are in doubt until it answers."""
        self._away_until[link] = until
        if returned:
            self._returned_at[link] = until

    def _is_away(self, link: int, now: float) -> bool:
        return now - self._away_until[link] < self._news_s

    def missed(self, now: float, longest_s: float) -> list[Doubt]:
        """Return a doubt for all if a neighbour that has returned has yet to answer an event."""
        links = {link for link, at in self._returned_at.items() if now - at < longest_s}
        for event in reversed(self._events.known.values()) if links else ():
            if links & self._unanswered(event):
                return [Doubt(Cause.EVENT, event.origin.bus, EVERYWHERE)]
        return []

    def jumps_elsewhere(self) -> list[Doubt]:
        return [d for doubts in self._heard.values() for d in doubts if d.cause is Cause.JUMP]

    def pass_on(self, own: list[Doubt], now: float) -> list[int]:
        """Take the area's own doubts. Returns the links on which there is something new to say."""
        self._own, known, links = own, self._events.known, []
        self._sides = {key: sides for key, sides in self._sides.items() if key in known}
        young = self._events.young.items()
        news = [key for key, each in young if now - each.since < self._news_s]
        for link in self._plan.tree[self._area_id]:
            events = {
                event: self._unanswered(event) <= {link}
                for event in map(known.get, known if self._is_away(link, now) else news)
                if event and link in self._sides_of(event)
            }
            doubts = _bounded(self._concerning(link))
            sent_events, sent_doubts = self._passing.get(link, ({}, ()))
            if doubts != sent_doubts or not events.items() <= sent_events.items():
                links.append(link)
            self._passing[link] = events, doubts
        return links

    def for_link(self, link: int, now: float) -> News:
        events, doubts = self._passing.get(link, ({}, ()))
        if not events:
            return News((), doubts)
        notes = (
            EventNote(e.origin, e.size_mw, max(now - e.at, 0.0), e.serial, e.usual, e.stamp, answer)
            for e, answer in events.items()
        )
        return News(tuple(notes), doubts)

    def in_flight(self, now: float, longest_s: float) -> Iterator[Doubt]:
        """Yield a doubt for each event that is unanswered. Earlier releases never answer."""
        for key, (since, doubt) in self._events.young.items():
            event = self._events.known.get(key)
            if now - since < longest_s and (event is None or self._unanswered(event)):
                yield doubt

    @property
    def quiet(self) -> bool:
        """Whether it knows of no recent event and no doubt."""
        return not (self._own or self._events.young or any(self._heard.values()))

    def doubts(self, more: Iterable[Doubt]) -> list[Doubt]:
        """Return the doubts that concern the area itself, of all that it knows and of some more."""
        more = [d for d in more if self._area_id in self._concerned(d.bus, d.hops)]
        return [*self._concerning(self._area_id), *more]

    def _concerning(self, side: int) -> Iterator[Doubt]:
        for link, doubts in [(None, self._own), *self._heard.items()]:
            if link != side:
                for doubt in doubts:
                    own = link is None and side == self._area_id
                    if own or side in self._concerned(doubt.bus, doubt.hops):
                        yield doubt

    def _sides_concerned(self, bus: int, hops: int) -> frozenset[int]:
        """Return the links to buses within so many branches, and the area's id if it has one."""
        if hops >= EVERYWHERE:
            return frozenset([self._area_id, *self._plan.tree[self._area_id]])
        return self._toward(self._plan.prior.reach.around(bus, hops))

    def _sides_of(self, event: Event) -> set[int]:
        if event.key not in self._sides:
            felt = self._events.footprint(event.origin).felt(event.size_mw)
            self._sides[event.key] = {*self._toward(felt)} - {self._area_id}
        return self._sides[event.key]

    def _unanswered(self, event: Event) -> set[int]:
        links = self._sides_of(event)
        return {link for link in links if event.key not in self._answered.get(link, ())}

    def _toward(self, buses: Iterable[int]) -> frozenset[int]:
        areas, toward = {self._plan.area_of[bus] for bus in buses}, self._plan.toward(self._area_id)
        return frozenset(toward[area] for area in areas if area in toward)


def _bounded(doubts: Iterable[Doubt]) -> tuple[Doubt, ...]:
    """Return the doubts for a message. Too many are cut to the gravest, which concern all."""
    listed = sorted(set(doubts))
    if len(listed) > MOST_DOUBTS:
        return tuple(doubt._replace(hops=EVERYWHERE) for doubt in listed[:MOST_DOUBTS])
    return tuple(listed)
