"""One area's post in the tree: what it has heard on each link, and what it has yet to say."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from operator import is_not

from edgebp.arrays import Floats
from edgebp.errors import ProtocolError
from edgebp.inference.area import Area, Layers
from edgebp.inference.gaussian import Gaussian
from edgebp.protocol.area.auditor import Auditor
from edgebp.protocol.area.rounds import Rounds
from edgebp.protocol.area.steps import NewtonSteps
from edgebp.protocol.pacing import Pacer, earliest, may_speak
from edgebp.protocol.plan import Plan
from edgebp.protocol.switching import Switchboard
from edgebp.protocol.wire import digest
from edgebp.protocol.wire.messages import (
    AuditMessage,
    BeliefMessage,
    BreakerState,
    Envelope,
    LoopyMessage,
    Message,
    Provenance,
)

LINK_INTERVAL_S = 0.008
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


class HostedArea:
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
        self._switched = set(switchboard.topology.altered)
        self._topology_digest = 0
        self.rounds = Rounds(plan, area, self.area) if plan.rules.method == "loopy" else None
        self.stepper = None if plan.prior.model.linear else NewtonSteps(self.area)
        self.auditor = Auditor(
            self.area, self.links, plan.rules, self.stepper.newton if self.stepper else None
        )
        self._count_heard()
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

    def reweighed(self, now: float) -> None:
        """The same readings now count differently."""
        tag = digest.of_text(f"aged {self.id} {self.revision}", now) >> 32
        self.own = self.own._replace(aged=tag)
        self.changed()

    def follow_breakers(self) -> None:
        topology = self._switchboard.topology
        for branch in self._switched ^ topology.altered:
            self.area.switched(branch)
        self._switched = set(topology.altered)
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
        self._count_heard()

    def _count_heard(self) -> None:
        heard = [other for other, link in self.links.items() if link.heard]
        self.complete = len(heard) == len(self.links)
        self._speaking = {other: self.links[other].pacer for other in may_speak(self.links, heard)}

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
        shapes: Sequence[tuple[Floats, ...]] | None = message.shapes
        if shapes is None:
            if not held or (held.envelope.boot, held.form) != (message.envelope.boot, message.form):
                return  # the message that it builds on was lost; the next repeat mends that
            shapes = held.layers
        self._check(message, shapes, len(link.separator) * len(self._plan.prior.model.state))
        if message.breakers:
            self._switchboard.hear(message.breakers)

        olds = held.layers if held else repeat(None)
        layers = tuple(map(_gaussian, shapes, message.means, olds))
        oldest = math.inf if message.oldest_s is None else now - message.oldest_s
        link.heard = Heard(
            publisher, message.envelope, message.form, layers, message.provenance, oldest, now
        )
        if not held:
            self._count_heard()
        news = not held or any(map(is_not, layers, held.layers))
        if news:
            self.area.receive(source, layers)
        if news or link.overdue or (held and held.provenance != message.provenance):
            link.overdue = False
            self.changed(but=source)

    def _check(
        self, message: BeliefMessage, shapes: Sequence[tuple[Floats, ...]], width: int
    ) -> None:
        expected = [(len(mean), width) for mean in message.means]
        if [shape[0].shape for shape in shapes] != expected or len(expected) != self.area.layers:
            raise ProtocolError("shape", f"it does not fit the link's {width} unknowns")
        provenance = message.provenance
        named = provenance.missing | provenance.stale
        if named and not self._plan.name.keys() >= named:
            raise ProtocolError("shape", "it names an area that does not exist")

    @property
    def due(self) -> float:
        """When it next has something to say."""
        if self._followed != self.revision or (self.rounds and self.rounds.due):
            return -math.inf
        due = min(self.auditor.due, self.stepper.due if self.stepper else math.inf)
        return earliest(self._speaking.values(), due)

    def beliefs(self, seal: Seal, now: float, local: Container[int]) -> Iterator[BeliefMessage]:
        """Those that are due. Links to the `local` areas cost nothing, and are not paced."""
        for target, pacer in self._speaking.items():
            if pacer.pending and (target in local or pacer.due <= now):
                yield self._belief(seal(self.id, target), now)
                if target not in local:
                    pacer.sent(now)

    def sequels(self, seal: Seal, now: float) -> Iterator[Message]:
        """The messages that build on the area's estimate."""
        if self._followed != self.revision:
            self._followed = self.revision
            self.auditor.belief_changed(now)
            if self.stepper and self.complete:
                basis = self.provenance()[0]
                self.stepper.belief_changed(basis.digest, basis.rejected, now)
            if self.rounds and self.complete:
                self.rounds.aim_at(self.area.estimate())
        if self.stepper and self.stepper.due <= now:
            self.stepper.due = math.inf
            if self.complete and self.stepper.step(now):
                self.reweighed(now)
                return  # its new messages come first
        if self.auditor.due <= now:
            self.auditor.examine(now, self.provenance()[0] if self.complete else None)
            yield from self.auditor.messages(partial(seal, self.id), now)
        if self.rounds:
            yield from self.rounds.messages(partial(seal, self.id))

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


def _gaussian(shape: tuple[Floats, ...], mean: Floats, old: Gaussian | None) -> Gaussian:
    """With the old arrays wherever the new equal them, since the caches go by identity."""
    if old is None:
        return Gaussian(shape[0], shape[1], mean)
    rows, precision = _kept(old.rows, shape[0]), _kept(old.precision, shape[1])
    if rows is old.rows and precision is old.precision and _kept(old.mean, mean) is old.mean:
        return old
    return Gaussian(rows, precision, mean)


def _kept(old: Floats, new: Floats) -> Floats:
    return old if old is new or old.tobytes() == new.tobytes() else new
