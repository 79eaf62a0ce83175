"""One agent, as a state machine. It has no socket and no clock: tell it what has happened and
when, then ask it what to publish.

    agent.connected(now)
    agent.receive(topic, payload, now)    # for all that arrives on agent.subscriptions
    agent.feed(reading, now)              # for its own meters
    agent.poll(now, unix_time)            # after any of those, and at agent.deadline
    agent.announce(now, unix_time)        # after each poll, whose messages should not wait for this

`now` is in seconds on a monotonic clock. The wall clock is only ever used to stamp documents.
"""

from __future__ import annotations

import math
from itertools import count
from typing import TYPE_CHECKING, Any

from edgebp.errors import InputError, ProtocolError
from edgebp.measurement.ageing import Ageing
from edgebp.measurement.reading import Reading
from edgebp.protocol import report
from edgebp.protocol.area.hosted import Heard, HostedArea
from edgebp.protocol.area.readings import Intake
from edgebp.protocol.membership.failover import SILENT_BEATS
from edgebp.protocol.membership.heartbeats import Heartbeats, other_grid
from edgebp.protocol.pacing import Pacer
from edgebp.protocol.plan import Plan
from edgebp.protocol.problems import Problems, log
from edgebp.protocol.switching import Switchboard
from edgebp.protocol.wire import codec, documents
from edgebp.protocol.wire.messages import Envelope, Message
from edgebp.protocol.wire.topics import Publication, Topic

if TYPE_CHECKING:
    from edgebp.protocol.phase import Phase

AGE_STEP_S = 1.0
REPEAT_BEATS = 2  # all state is sent again this often, which is all the recovery that loss needs
# An agent this far behind works on so many bytes a beat, and drops the rest until it has caught up.
SHED_BEATS, SHED_OVER_BYTES, PAYLOAD_COST_BYTES = 3, 256 * 1024, 500
ESTIMATE_INTERVAL_S = 0.025
ESTIMATE_INTERVAL_PER_BUS_S = 0.003


class Agent:
    def __init__(
        self,
        plan: Plan,
        name: str,
        *,
        boot: int,
        now: float,
        ageing: Ageing | None = None,
        age_step_s: float = AGE_STEP_S,
        paced: bool = True,  # False lifts the limits on rates, for simulated time
    ) -> None:
        self._paced = paced
        self.plan, self.name, self.area = plan, name, plan.area_named[name]
        self.faults = Problems(name)
        self.heartbeats = Heartbeats(plan, self.area, self.faults, boot=boot, now=now)
        self.switchboard = Switchboard(plan.grid)
        self.own = HostedArea(plan, self.area, self.switchboard, standing_in=False, paced=paced)
        self.posts = {self.area: self.own}
        self.intake = Intake(plan, self.own, self.switchboard, ageing or Ageing())
        self.phase: Phase | None = None
        self.subscriptions = self._subscriptions()
        self.about: dict[str, Any] = {}  # more for the status, from whoever runs the agent
        self.online = self._speaking = False
        self._sequence = count()
        self._sent = self._received = self._bytes_this_beat = 0
        self._age_step_s, self._next_ageing, self._next_beat = age_step_s, now, now
        self._status, self._breakers = Pacer(0.0), Pacer(0.0)
        size = len(plan.buses[self.area])
        interval_s = max(ESTIMATE_INTERVAL_S, ESTIMATE_INTERVAL_PER_BUS_S * size)
        self._estimate = Pacer(min(interval_s, plan.rules.heartbeat_s) * paced, 4)
        self._reported: object = None

    # What happens to it.

    def connected(self, now: float) -> None:
        self.online = True
        self.heartbeats.connected()
        self._next_beat = now
        self._repeat()

    def disconnected(self) -> None:
        self.online = self._speaking = False

    def feed(self, reading: Reading, now: float) -> None:
        """Take a reading of one of its own meters. Raises InputError if it is faulty."""
        self.intake.take(reading, now)

    def follow(self, phase: Phase) -> None:
        """Carry the reference PMU's angles, in or out."""
        self.phase = phase
        self.subscriptions = self._subscriptions()

    def receive(self, topic: str, payload: bytes, now: float, *, retained: bool = False) -> None:
        """Never raises: what cannot be used is counted and dropped."""
        where, self.heartbeats.last_contact = Topic.parse(topic), self.heartbeats.beat
        if retained and where and (where.channel, where.agent) == ("status", self.name):
            self.heartbeats.glimpse(payload, now)
        # A retained payload may be of any age, which matters to everything but a breaker's state.
        if where is None or not payload or (retained and where.channel != "breaker"):
            return
        self._bytes_this_beat += len(payload) + PAYLOAD_COST_BYTES
        flooded = self.heartbeats.lag >= SHED_BEATS and self._bytes_this_beat > SHED_OVER_BYTES
        try:
            if flooded and where.channel != "status":
                raise ProtocolError("flood", "more is arriving than this agent can keep up with")
            if where.channel == "bp":
                self._take_message(codec.decode(payload), where.agent, now)
            elif where.channel == "reading":
                self._take_readings(payload, now)
            elif where.channel == "breaker":
                self._take_breakers(documents.load_object(payload, fingerprint=str, breakers=list))
            elif where.channel == "phase" and self.phase:
                self.phase.receive(where.agent, payload, now)
            elif where.channel == "status" and self.heartbeats.hear(where.agent, payload, now):
                self._repeat()
        except ProtocolError as error:
            self.faults.drop(error.reason, f"dropped a payload on {topic}: {error}", now)
            if error.reason in ("grid", "version") and where.agent in self.plan.area_named:
                self.faults.note(f"peer {where.agent}", f"{where.agent} is left out: {error}", now)

    def _take_message(self, message: Message, publisher: str, now: float) -> None:
        fingerprint, source, target, _, _ = message.envelope
        if fingerprint != self.plan.fingerprint:
            raise other_grid()
        if (
            source not in self.plan.adjacent.get(target, ())
            or publisher not in self.plan.area_named
        ):
            raise ProtocolError("link", f"{publisher} has no link from {source} to {target}")
        self._received += 1
        if self._far_behind:
            return
        if target not in self.posts or source in self.posts:
            return  # sent before the hosting changed
        if publisher == self.plan.name[source] or not self.heartbeats.failover.alive(source):
            self.posts[target].receive(message, publisher, now)

    def _take_readings(self, payload: bytes, now: float) -> None:
        for entry in documents.reading_entries(payload):
            try:
                self.feed(documents.reading_from_json(entry), now)
            except InputError as error:
                self.faults.drop("reading", f"refused a reading: {error}", now)

    def _take_breakers(self, document: dict[str, Any]) -> None:
        if document["fingerprint"] == f"{self.plan.fingerprint:08x}":
            self.switchboard.hear_json(document["breakers"])

    # What it does.

    @property
    def deadline(self) -> float:
        """When `poll` is next due, if nothing happens first."""
        deadline = min(self._next_ageing, self._next_beat)
        if self._speaking:
            deadline = min(deadline, self._estimate.due)
            for post in self.posts.values():
                deadline = min(deadline, post.due)
        return deadline

    def poll(self, now: float, unix_time: float) -> list[Publication]:
        """Bring `subscriptions` into force first, then publish these in order."""
        self._keep_time(now)
        self._speaking = self.online and not self.heartbeats.standing_by(now)
        if not self._speaking:
            return []
        if self.heartbeats.failover.changed:
            self._review_hosting(now)
        out = self.phase.publications() if self.phase else []
        if self._status.pending:
            out.append(self._heartbeat(now, unix_time))
        try:
            self._send_messages(now, out)
        except ValueError as error:
            self._start_over(error, now)
        self._send_breakers(out)
        return out

    def announce(self, now: float, unix_time: float) -> list[Publication]:
        """Its estimate, if that is due."""
        if not self._speaking:
            return []
        if not self._estimate.pending:
            self._estimate.pending = self._revisions() != self._reported
        if self._estimate.due > now:
            return []
        self._estimate.pending, self._reported = False, self._revisions()
        if not self.own.complete:
            return []
        self._estimate.sent(now)
        posts = [post for post in self.posts.values() if post.complete]
        try:
            payload = report.report(self.plan, posts, now, self._stamp(unix_time))
        except ValueError as error:
            self._start_over(error, now)
            return []
        return [Publication(self.plan.topic("estimate", self.name), payload, True)]

    def _revisions(self) -> object:
        return list(map(report.revision, self.posts.values()))

    def _start_over(self, error: ValueError, now: float) -> None:
        """Each message was checked, but extreme ones can still overflow when combined."""
        self.faults.drop("numbers", f"cannot compute with the messages held: {error}", now)
        for post in self.posts.values():
            post.forget(now)

    def will(self) -> Publication:
        """For the present connection, or else for the next."""
        connections = self.heartbeats.connections + (not self.online)
        status = {"state": "offline", "boot": self.heartbeats.boot, "connections": connections}
        return self._document("status", status)

    def farewell(self, now: float, unix_time: float) -> list[Publication]:
        """What to publish on leaving in good order."""
        if self.heartbeats.standing_by(now):
            return []
        withdrawn = self._stamp(unix_time) | report.nothing()
        return [self._document("estimate", withdrawn), self.will()]

    def _keep_time(self, now: float) -> None:
        if now >= self._next_ageing:
            self.intake.age(now)
            # On multiples of the step, so that agents that share a clock age together.
            self._next_ageing = (math.floor(now / self._age_step_s + 1e-6) + 1) * self._age_step_s
        if now >= self._next_beat:
            self._next_beat = now + self.plan.rules.heartbeat_s
            self.heartbeats.beat += 1
            self._status.pending, self._bytes_this_beat = True, 0
            self._mark_overdue(now)
            if self.online and self._far_behind:
                self.faults.note("echo", "its heartbeats come back late, or not at all", now)
            if self.heartbeats.beat % REPEAT_BEATS == 0:
                self._repeat()

    def _repeat(self) -> None:
        self._estimate.pending = self._breakers.pending = True
        for post in self.posts.values():
            post.repeat()

    def _mark_overdue(self, now: float) -> None:
        def is_overdue(heard: Heard) -> bool:
            silent = self.heartbeats.failover.silent(self.plan.area_named[heard.publisher])
            return silent or now - heard.at > self.heartbeats.timeout_s or self._far_behind

        for post in self.posts.values():
            post.mark_overdue(is_overdue)

    @property
    def _far_behind(self) -> bool:
        """Messages may then arrive regularly, and yet be old."""
        return self.heartbeats.lag > SILENT_BEATS

    def _review_hosting(self, now: float) -> None:
        watch = self.heartbeats.failover
        watch.review()
        self._mark_overdue(now)
        hosted = self.posts.keys() - {self.area}
        if hosted != watch.hosted:
            for area in hosted - watch.hosted:
                del self.posts[area]
            for area in sorted(watch.hosted - hosted):
                self.posts[area] = HostedArea(
                    self.plan, area, self.switchboard, standing_in=True, paced=self._paced
                )
            names = ", ".join(self.plan.name[area] for area in sorted(watch.hosted))
            log.info("%s: standing in for %.300s", self.name, names or "nobody any more")
            self._status.pending = True
            self._repeat()
        self.subscriptions = self._subscriptions()

    def _subscriptions(self) -> frozenset[str]:
        topic, name = self.plan.topic, self.plan.name
        return frozenset(
            [topic("reading", self.name)]
            + [topic("status", name[area]) for area in (self.area, *self.heartbeats.failover.peers)]
            + [topic("bp", "+", name[area]) for area in self.posts]
            + [topic("breaker", name[area]) for area in self.posts]
            + (self.phase.subscriptions if self.phase else [])
        )

    def _send_messages(self, now: float, out: list[Publication]) -> None:
        if self.switchboard.changed:
            self.switchboard.changed, self._breakers.pending = False, True
            for post in self.posts.values():
                post.follow_breakers()
        # Between two posts of this agent a message is a function call, and may free others.
        posts = list(self.posts.values())
        while posts:
            for belief in posts.pop().beliefs(self._envelope, now, self.posts):
                if receiver := self._dispatch(belief, now, out):
                    posts.append(receiver)
        for post in self.posts.values():
            for message in post.sequels(self._envelope, now):
                self._dispatch(message, now, out)
        if self.plan.rules.bad_data == "reject" and self.own.auditor.news:
            for meter, rejected in self.own.auditor.verdicts(self.own.provenance()[0], now):
                self.intake.set_rejected(meter, rejected)

    def _dispatch(self, message: Message, now: float, out: list[Publication]) -> HostedArea | None:
        target = message.envelope.target
        if target in self.posts:
            self.posts[target].receive(message, self.name, now)
        else:
            self._sent += 1
            topic = self.plan.topic("bp", self.name, self.plan.name[target])
            out.append(Publication(topic, codec.encode(message)))
        return self.posts.get(target)

    def _envelope(self, source: int, target: int) -> Envelope:
        return Envelope(
            self.plan.fingerprint, source, target, self.heartbeats.boot, next(self._sequence)
        )

    def _send_breakers(self, out: list[Publication]) -> None:
        if self._breakers.pending:
            self._breakers.pending = False
            states = self.switchboard.to_json(self.plan.buses[self.area])
            if states:
                document = {"fingerprint": f"{self.plan.fingerprint:08x}", "breakers": states}
                out.append(self._document("breaker", document))

    def _heartbeat(self, now: float, unix_time: float) -> Publication:
        self._status.pending = False
        counters = {
            "time": round(unix_time, 3),
            "model": self.plan.prior.model.name,
            "heartbeat_s": self.plan.rules.heartbeat_s,
            "readings": len(self.own.area.meters),
            "sent": self._sent,
            "received": self._received,
            "dropped": self.faults.dropped,
            "problems": self.faults.problems(now),
        }
        return self._document("status", self.heartbeats.status(now) | self.about | counters)

    def _stamp(self, unix_time: float) -> dict[str, Any]:
        return {
            "agent": self.name,
            "boot": self.heartbeats.boot,
            "beat": self.heartbeats.beat,
            "time": round(unix_time, 6),
            "valid_for_s": self.heartbeats.timeout_s,
        }

    def _document(self, channel: str, document: dict[str, Any]) -> Publication:
        return Publication(self.plan.topic(channel, self.name), documents.dump(document), True)
