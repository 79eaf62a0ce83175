"""One area's post in the tree: what it has heard on each link, and what it has yet to say."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from edgebp.errors import ProtocolError
from edgebp.inference.area import Area, Layers
from edgebp.inference.gaussian import Floats, Gaussian
from edgebp.protocol import digest
from edgebp.protocol.auditor import Auditor
from edgebp.protocol.messages import (
    AuditMessage,
    BeliefMessage,
    BreakerState,
    Envelope,
    LoopyMessage,
    Message,
    Provenance,
)
from edgebp.protocol.pacing import Pacer
from edgebp.protocol.plan import Plan
from edgebp.protocol.rounds import Rounds
from edgebp.protocol.switching import Switchboard

LINK_INTERVAL_S = 0.01
LINK_BURST = 8

Seal = Callable[[int, int], Envelope]  # makes the envelope for a link's next message


@dataclass(slots=True)
class Heard:
    """The latest belief message on a link."""

    publisher: str
    envelope: Envelope
    form: int
    layers: Layers
    provenance: Provenance
    oldest: float  # when the oldest reading behind it was taken, on this agent's clock
    at: float


@dataclass(slots=True)
class Link:
    separator: frozenset[int]
    pacer: Pacer
    heard: Heard | None = None
    overdue: bool = False
    sent: Layers = ()
    form: int = 0
    in_full: bool = True  # the next message must stand on its own
    breakers: tuple[BreakerState, ...] = ()


class Post:
    """A link is silent until all the others have been heard, so no message is ever partial."""

    def __init__(
        self, plan: Plan, area: int, switchboard: Switchboard, *, standing_in: bool, paced: bool
    ) -> None:
        self.id = area
        self.area = Area(plan.prior, switchboard.topology, plan.buses[area], plan.tree[area])
        self.links = {
            other: Link(frozenset(angles), Pacer(LINK_INTERVAL_S * paced, LINK_BURST))
            for other, angles in plan.tree[area].items()
        }
        self.own = Provenance(missing=frozenset([area] if standing_in else ()))
        self.oldest = math.inf
        self.revision = 0  # counts the changes to its estimate
        self._plan, self._switchboard = plan, switchboard
        self._switched = set(switchboard.topology.switched)
        self._topology_digest = 0
        self.rounds = Rounds(plan, area, self.area) if plan.rules.method == "loopy" else None
        self.auditor = Auditor(self.area, self.links, plan.rules)
        self._followed = -1  # the revision that the auditor and the rounds know of
        self.follow_breakers()

    def changed(self, *, digest_by: int = 0, but: int | None = None) -> None:
        """The area's measurements have changed, or the message from the neighbour `but` has."""
        if digest_by:
            self.own = self.own._replace(digest=(self.own.digest + digest_by) % digest.MODULUS)
        self.revision += 1
        for other, link in self.links.items():
            if other != but:
                link.pacer.pending = True

    def follow_breakers(self) -> None:
        topology = self._switchboard.topology
        for branch in self._switched ^ topology.switched:
            self.area.switched(branch)
        self._switched = set(topology.switched)
        for link in self.links.values():
            link.breakers = self._switchboard.across(link.separator)
        share, balance = digest.of_topology(topology, self.area.buses)
        self.own = self.own._replace(balance=balance)
        self.changed(digest_by=share - self._topology_digest)
        self._topology_digest = share

    def repeat(self) -> None:
        """Send everything again in full, for whoever may have missed it."""
        for link in self.links.values():
            link.in_full = link.pacer.pending = True
        self.auditor.repeat()
        if self.rounds:
            self.rounds.repeat()

    def mark_overdue(self, is_overdue: Callable[[Heard], bool]) -> None:
        for other, link in self.links.items():
            if link.heard and not link.overdue and is_overdue(link.heard):
                link.overdue = True
                self.changed(but=other)

    def forget(self, now: float) -> None:
        """Drop what has been heard. The neighbours' next repeats bring it back."""
        for link in self.links.values():
            link.heard = None
            link.pacer.sent(now)

    def receive(self, message: Message, publisher: str, now: float) -> None:
        source = message.envelope.source
        if isinstance(message, BeliefMessage) and source in self.links:
            self._receive_belief(message, publisher, now)
        elif isinstance(message, AuditMessage) and source in self.links:
            self.auditor.receive(message)
        elif isinstance(message, LoopyMessage) and self.rounds:
            self.rounds.receive(message)
        else:
            raise ProtocolError("link", f"area {source} has no such link to area {self.id}")

    def _receive_belief(self, message: BeliefMessage, publisher: str, now: float) -> None:
        source = message.envelope.source
        link = self.links[source]
        held = link.heard
        if held and not message.envelope.follows(held.envelope):
            return
        shapes = message.shapes
        if shapes is None:
            if not held or (held.envelope.boot, held.form) != (message.envelope.boot, message.form):
                return  # the message that it builds on was lost; the next repeat mends that
            shapes = tuple(gaussian[:2] for gaussian in held.layers)
        self._check(message, shapes, len(link.separator))
        self._switchboard.hear(message.breakers)

        layers = tuple(
            Gaussian(*shape, mean) for shape, mean in zip(shapes, message.means, strict=True)
        )
        if held:
            layers = tuple(map(_keep_unchanged, held.layers, layers))
        oldest = math.inf if message.oldest_s is None else now - message.oldest_s
        link.heard = Heard(
            publisher, message.envelope, message.form, layers, message.provenance, oldest, now
        )
        news = not held or any(new is not old for new, old in zip(layers, held.layers, strict=True))
        if news:
            self.area.receive(source, layers)
        if news or link.overdue or (held and held.provenance != message.provenance):
            link.overdue = False
            self.changed(but=source)

    def _check(
        self, message: BeliefMessage, shapes: tuple[tuple[Floats, Floats], ...], width: int
    ) -> None:
        expected = [(len(mean), width) for mean in message.means]
        if [rows.shape for rows, _ in shapes] != expected or len(expected) != self.area.layers:
            raise ProtocolError("shape", f"it does not fit the link's {width} angles")
        provenance = message.provenance
        if not self._plan.name.keys() >= provenance.missing | provenance.stale:
            raise ProtocolError("shape", "it names an area that does not exist")

    @property
    def complete(self) -> bool:
        return all(link.heard for link in self.links.values())

    @property
    def due(self) -> float:
        """When it next has something to say."""
        if self._followed != self.revision or (self.rounds and self.rounds.due):
            return -math.inf
        return min([self.auditor.due, *(link.pacer.due for _, link in self._speaking())])

    def beliefs(self, seal: Seal, now: float, local: Container[int]) -> Iterator[BeliefMessage]:
        """Those that are due. Links to the `local` areas cost nothing, and are not paced."""
        for target, link in self._speaking():
            if link.pacer.pending if target in local else link.pacer.due <= now:
                yield self._belief(seal(self.id, target), now)
                if target not in local:
                    link.pacer.sent(now)

    def sequels(self, seal: Seal, now: float) -> Iterator[Message]:
        """The messages that build on the area's estimate."""
        if self._followed != self.revision:
            self._followed = self.revision
            self.auditor.belief_changed(now)
            if self.rounds and self.complete:
                self.rounds.aim_at(self.area.estimate())
        self.auditor.examine(now, (lambda: self.provenance()[0]) if self.complete else None)
        yield from self.auditor.messages(partial(seal, self.id), now)
        if self.rounds:
            yield from self.rounds.messages(partial(seal, self.id))

    def _speaking(self) -> Iterator[tuple[int, Link]]:
        """The links for which a message can be computed."""
        unheard = [other for other, link in self.links.items() if not link.heard]
        return (item for item in self.links.items() if unheard in ([], [item[0]]))

    def provenance(self, but: int | None = None) -> tuple[Provenance, float]:
        """Of the message to `but`, or else of the estimate; and its oldest reading's time."""
        shares, oldest = [self.own], self.oldest
        for other, link in self.links.items():
            if other != but and link.heard:
                shares.append(link.heard.provenance)
                oldest = min(oldest, link.heard.oldest)
                if link.overdue:
                    shares.append(Provenance(stale=frozenset([other])))
        return Provenance.total(shares), oldest

    def _belief(self, envelope: Envelope, now: float) -> BeliefMessage:
        link = self.links[envelope.target]
        layers = self.area.message(envelope.target)
        if not link.sent or any(
            new.rows is not old.rows or new.precision is not old.precision
            for new, old in zip(layers, link.sent, strict=True)
        ):
            link.form, link.in_full = envelope.sequence, True
        shapes = tuple(gaussian[:2] for gaussian in layers) if link.in_full else None
        link.sent, link.in_full = layers, False
        link.pacer.pending = False
        provenance, oldest = self.provenance(but=envelope.target)
        means = tuple(gaussian.mean for gaussian in layers)
        age = now - oldest if oldest < math.inf else None
        return BeliefMessage(envelope, link.form, means, shapes, provenance, age, link.breakers)


def _keep_unchanged(old: Gaussian, new: Gaussian) -> Gaussian:
    """The old arrays wherever the new equal them, since the caches go by identity."""
    kept = [a if a is b or np.array_equal(a, b) else b for a, b in zip(old, new, strict=True)]
    return old if all(a is b for a, b in zip(old, kept, strict=True)) else Gaussian(*kept)
