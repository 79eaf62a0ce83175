"""Events and doubts on their way between areas. They ride on belief messages.

The tree may lead far around between two buses that are neighbours. So news crosses a link if it
concerns any bus on the far side, and stops where it concerns none.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache

from edgebp.errors import ProtocolError
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.messages import MOST_DOUBTS, EventNote, News
from edgebp.quality.events import Event, Events
from edgebp.quality.tuning import NEWS_S
from edgebp.quality.verdict import EVERYWHERE, Cause, Doubt


class NewsRelay:
    """Passes an event on for a while after it has come, and again to a neighbour that was away."""

    def __init__(self, plan: Plan, area_id: int, events: Events) -> None:
        self._plan, self._area_id, self._events = plan, area_id, events
        self._own: list[Doubt] = []
        self._heard: dict[int, tuple[Doubt, ...]] = {}  # by link
        self._came_from: dict[tuple[int, int], int] = {}  # the link of each event that was heard
        self._felt: dict[tuple[int, int], frozenset[int]] = {}  # the sides where each may matter
        self._away_until: dict[int, float] = {}  # by link
        self._passing: dict[int, tuple[tuple[Event, ...], tuple[Doubt, ...]]] = {}
        self._concerned = lru_cache(maxsize=256)(self._sides_concerned)

    def check(self, news: News) -> None:
        if not (news.events or news.doubts):
            return
        known = all(event.origin.is_in(self._plan.grid) for event in news.events)
        if not (known and self._plan.area_of.keys() >= {doubt.bus for doubt in news.doubts}):
            raise ProtocolError("shape", "its news names a bus or a branch that does not exist")

    def hear(self, source: int, news: News, now: float) -> bool:
        """Take a neighbour's news, and return whether the doubts of that side have changed."""
        for origin, size_mw, age_s, serial in news.events:
            if self._events.add(event := Event(origin, size_mw, now - age_s, serial), now):
                self._came_from[event.key] = source
                if age_s >= NEWS_S:  # This side has been away, so all beyond have missed it too.
                    self._away_until |= dict.fromkeys(self._plan.tree[self._area_id], now)
        changed = self._heard.get(source, ()) != news.doubts
        self._heard[source] = news.doubts
        return changed

    def away(self, link: int, now: float) -> bool:
        """Tell a link of all known events for a while. Returns whether it was not being told."""
        told, self._away_until[link] = self._is_away(link, now), now
        return not told

    def _is_away(self, link: int, now: float) -> bool:
        return now - self._away_until.get(link, -math.inf) < NEWS_S

    def jumps_elsewhere(self) -> list[Doubt]:
        return [d for doubts in self._heard.values() for d in doubts if d.cause is Cause.JUMP]

    def pass_on(self, own: list[Doubt], now: float) -> list[int]:
        """Take the area's own doubts. Returns the links on which there is something new to say."""
        self._own, known, links = own, self._events.known, []
        self._came_from = {key: link for key, link in self._came_from.items() if key in known}
        self._felt = {key: sides for key, sides in self._felt.items() if key in known}
        news = [key for key, (since, _) in self._events.young.items() if now - since < NEWS_S]
        for link in self._plan.tree[self._area_id]:
            # One that has been away may also have forgotten what it told of.
            away = self._is_away(link, now)
            keys = known if away else (k for k in news if self._came_from.get(k) != link)
            events = tuple(known[k] for k in keys if k in known and link in self._sides(known[k]))
            doubts = _bounded(self._concerning(link))
            sent_events, sent_doubts = self._passing.get(link, ((), ()))
            if doubts != sent_doubts or not set(events) <= set(sent_events):
                links.append(link)
            self._passing[link] = events, doubts
        return links

    def for_link(self, link: int, now: float) -> News:
        events, doubts = self._passing.get(link, ((), ()))
        if not events:
            return News((), doubts)
        notes = (EventNote(e.origin, e.size_mw, max(now - e.at, 0.0), e.serial) for e in events)
        return News(tuple(notes), doubts)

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

    def _sides(self, event: Event) -> frozenset[int]:
        if event.key not in self._felt:
            felt = self._events.footprint(event.origin).felt(event.size_mw)
            self._felt[event.key] = self._toward(felt)
        return self._felt[event.key]

    def _toward(self, buses: Iterable[int]) -> frozenset[int]:
        areas, toward = {self._plan.area_of[bus] for bus in buses}, self._plan.toward(self._area_id)
        return frozenset(toward[area] for area in areas if area in toward)


def _bounded(doubts: Iterable[Doubt]) -> tuple[Doubt, ...]:
    """Return the doubts for a message. Too many are cut to the gravest, which concern all."""
    listed = sorted(set(doubts))
    if len(listed) > MOST_DOUBTS:
        return tuple(doubt._replace(hops=EVERYWHERE) for doubt in listed[:MOST_DOUBTS])
    return tuple(listed)
