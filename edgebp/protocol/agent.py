"""One agent, as a state machine. It has no socket and no clock: tell it what has happened and
when, then ask it what to publish.

    agent.connected(now)
    agent.receive(topic, payload, now)    # for all that arrives on agent.subscriptions
    agent.feed(reading, now)              # for its own meters
    agent.poll(now, unix_time)            # after any of those, and at agent.deadline
    agent.announce(now, unix_time)        # after each poll, whose messages should not wait for this

`now` is in seconds on a monotonic clock. The wall clock only stamps documents, and says which
of a forecast's values to use.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import count
from typing import TYPE_CHECKING

from msgspec import UNSET

from edgebp import kernel
from edgebp.errors import Breakdown, InputError, ProtocolError
from edgebp.measurement.ageing import Ageing
from edgebp.measurement.forecast import Forecast
from edgebp.measurement.reading import Reading
from edgebp.protocol import report
from edgebp.protocol.announcer import Announcer
from edgebp.protocol.area.hosted import HostedArea
from edgebp.protocol.area.link import Heard
from edgebp.protocol.area.suspected_trips import to_presume_open
from edgebp.protocol.backlog import Backlog
from edgebp.protocol.changeover import Changeover
from edgebp.protocol.equipment import EquipmentStatus
from edgebp.protocol.membership.heartbeats import Heartbeats
from edgebp.protocol.membership.liveness import REPEAT_BEATS, timeout_s
from edgebp.protocol.pacing import Pacer
from edgebp.protocol.plan import Plan, Rules, a_model_error, other_grid
from edgebp.protocol.problems import Problems, log
from edgebp.protocol.wire import codec, documents
from edgebp.protocol.wire.breakers import BreakerDocument, read_breakers
from edgebp.protocol.wire.estimate import EstimateDocument
from edgebp.protocol.wire.messages import Envelope, Message
from edgebp.protocol.wire.status import Heartbeat, SourceStatus, Status, Will, read_heartbeat
from edgebp.protocol.wire.topics import Publication, Topic
from edgebp.protocol.wire.typed import Typed
from edgebp.quality.verdict import Cause, Reason, some

if TYPE_CHECKING:
    from edgebp.protocol.phase import Phase

AGE_STEP_S = 1.0
# An agent this far behind works on so many bytes a beat, and drops the rest until it has caught up.
SHED_BEATS, SHED_OVER_BYTES, PAYLOAD_COST_BYTES = 3, 256 * 1024, 500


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
        pid: int | None = None,
        changeover: Changeover | None = None,
        forecast: Forecast | None = None,
    ) -> None:
        self.plan, self.name, self.area_id = plan, name, plan.area_named[name]
        self._ageing, self._paced, self._pid = ageing or Ageing(), paced, pid
        self.problems = Problems(name)
        self.heartbeats = Heartbeats(plan, self.area_id, self.problems, boot=boot, now=now)
        self.changeover = changeover or Changeover(plan, name)
        self.equipment = EquipmentStatus(plan.grid)
        self.home = self._host(self.area_id)
        self.hosted = {self.area_id: self.home}  # its own area, and those that it stands in for
        self.phase: Phase | None = None
        self.subscriptions, self.subscriptions_version = frozenset[str](), 0
        self._resubscribe()
        self._sources: tuple[SourceStatus, ...] = ()
        self._heard: dict[str, Heartbeat] = {}  # the last from each agent
        self._switched = 0  # the equipment's revision that its areas follow
        self.online = self._speaking = False
        self._sequence = count()
        self._spoke: dict[int, int] = {}  # the beat of its last message to each area
        self._sent = self._received = self._bytes_this_beat = 0
        self._sent_bytes = self._received_bytes = 0
        self._age_step_s, self._next_ageing, self._next_beat = age_step_s, now, now
        self._backlog = Backlog(min(age_step_s, plan.rules.heartbeat_s))
        self._stalled_beat = -1  # the last beat before its last stall
        self._status, self._breakers = Pacer(0.0), Pacer(0.0)
        self._announcer = Announcer(plan, self.area_id, paced=paced)
        self.forecast: Forecast | None = None
        if forecast:
            self.take_forecast(forecast)

    # What happens to it.

    def connected(self, now: float) -> None:
        self.online = True
        self.heartbeats.connected()
        self._next_beat = now
        # However slow the heartbeat is, messages may have been missed since the last that came.
        self._mark_overdue(now, min(self.heartbeats.timeout_s, timeout_s(Rules.heartbeat_s)))
        self._repeat()

    def disconnected(self) -> None:
        self.online = self._speaking = False

    def feed(self, reading: Reading, now: float) -> None:
        """Take a reading of one of its own meters. Raises InputError if it is faulty."""
        self.home.feed(reading, now)
        self._follow_equipment(now)

    def dated(self, reading: Reading, now: float) -> Reading:
        """Return a reading that has just come from a socket, with any wait there in its age."""
        self._note_turn(now)
        answered = self.heartbeats.beat - self.heartbeats.lag
        queued = self.online and answered <= self._stalled_beat
        return self._backlog.aged(reading, now, queued=queued)

    def feed_phasor(self, reading: Reading, reference_bus: int, now: float) -> None:
        """Take an angle that was measured against the PMU at that bus. Raises InputError if no
        closed branches lead there, since the two then turn at their own frequencies."""
        if reading.bus not in self.plan.joined(reference_bus, self.home.provenance().switched):
            self.home.withdraw(reading)
            raise InputError(
                f"not used, as it is cut off from the reference PMU at bus {reference_bus}"
            )
        self.feed(reading, now)

    def take_forecast(self, forecast: Forecast) -> None:
        """Use this forecast from the next poll. Raises InputError if it is for another plan."""
        if other := sorted({*forecast.parts} ^ {*self.plan.prior.forecast}):
            (kind, bus, _), group = other[0]
            raise InputError(
                f"{forecast.source}: its buses and groups are not those of the running plan: it "
                f"{'adds' if other[0] in forecast.curves else 'lacks'} the {kind} at bus {bus}"
                + f" in group {group!r:.40}"
                * bool(group)
            )
        self.forecast = forecast

    def describe_sources(self, sources: Iterable[SourceStatus]) -> None:
        """Take the states of the agent's sources, to publish in its status."""
        self._sources = tuple(sources)

    def follow(self, phase: Phase) -> None:
        """Carry the reference PMU's angles, in or out."""
        self.phase = phase
        self._resubscribe()

    def receive(self, topic: str, payload: bytes, now: float, *, retained: bool = False) -> None:
        """Take a payload from the broker. What cannot be used is counted and dropped."""
        where = Topic.parse(topic)
        self.heartbeats.contact()
        self._received_bytes += len(payload)
        if retained and where and (where.channel, where.agent) == ("status", self.name):
            self.heartbeats.glimpse(payload, now)
        # A retained payload may be of any age, which matters to everything but a breaker's state.
        if where is None or not payload or (retained and where.channel != "breaker"):
            return
        self._bytes_this_beat += len(payload) + PAYLOAD_COST_BYTES
        try:
            if self._flooded(SHED_BEATS) and where.channel != "status":
                if where.to == self.name and where.agent in self.plan.area_named:
                    # It did arrive. To call its sender unheard would get this agent left out.
                    self.heartbeats.failover.spoken_to(self.plan.area_named[where.agent])
                raise ProtocolError("flood", "more is arriving than this agent can keep up with")
            if where.channel == "bp":
                self._take_message(codec.decode(payload), where.agent, now)
            elif where.channel == "reading":
                self._take_readings(payload, now)
            elif where.channel == "breaker":
                self._take_breakers(read_breakers(payload))
            elif where.channel == "phase" and self.phase:
                self.phase.receive(where.agent, payload, now)
            elif where.channel == "status":
                self._take_status(where.agent, payload, now)
        except ProtocolError as error:
            if error.reason == "grid" and self.changeover.under_way:
                return
            cause = self._cause(error, where.agent)
            self.problems.drop(error.reason, f"dropped a payload on {topic}: {cause}", now)
            if error.reason in ("grid", "version") and where.agent in self.plan.area_named:
                self.problems.note(
                    f"peer {where.agent}", f"{where.agent} is left out: {cause}", now
                )

    def _cause(self, error: ProtocolError, publisher: str) -> str:
        """Return why a payload is unusable. A fingerprint does not show how two plans differ, but
        heartbeats show whether their model errors do, and whether they have forecasts."""
        prior, status = self.plan.prior, self._heard.get(publisher)
        if error.reason != "grid" or status is None:
            return str(error)
        if bool(status.forecast) != bool(prior.forecast):
            words = ("a", "none") if status.forecast else ("no", "one")
            return "it has {} forecast, and this agent has {}".format(*words)
        if (theirs := status.model_error or 0.0) == (own := prior.model_error):
            return f"{error}{', or its forecast has other buses or groups' * bool(prior.forecast)}"
        hint = "" if theirs else " (earlier releases can have none)"
        return f"it has {a_model_error(theirs)}{hint}, and this agent has {a_model_error(own)}"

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
        failover, speaker = self.heartbeats.failover, self.plan.area_named[publisher]
        if target == self.area_id:
            failover.spoken_to(speaker)
        if self.heartbeats.far_behind:
            return
        if target not in self.hosted or source in self.hosted:
            return  # sent before the hosting changed
        if not failover.shunned(speaker) and (speaker == source or not failover.alive(source)):
            self.hosted[target].receive(message, speaker, now)
            self._follow_equipment(now)

    def _take_status(self, name: str, payload: bytes, now: float) -> None:
        status, was_deaf = read_heartbeat(payload), self.heartbeats.deaf
        if isinstance(status, Heartbeat) and name != self.name:
            self.changeover.hear(name, status)
            if name in self.plan.area_named:
                self._heard[name] = status
        if self.heartbeats.hear(name, status, now):
            self.problems.clear(f"peer {name}")
            self._repeat()
        self._status.pending |= was_deaf and not self.heartbeats.deaf

    def _take_readings(self, payload: bytes, now: float) -> None:
        for entry in documents.reading_entries(payload):
            try:
                self.feed(self.dated(documents.reading_from_json(entry), now), now)
            except InputError as error:
                self.problems.drop("reading", f"refused a reading: {error}", now)

    def _take_breakers(self, document: BreakerDocument) -> None:
        if document.fingerprint == self.plan.fingerprint_hex:
            self.equipment.hear_rows([*document.breakers, *document.positions])

    # What it does.

    @property
    def deadline(self) -> float:
        """When `poll` is next due, if nothing happens first."""
        deadline = min(self._next_ageing, self._next_beat)
        if self._speaking:
            deadline = min(deadline, self._announcer.pacer.due)
            for hosted in self.hosted.values():
                deadline = min(deadline, hosted.due)
        return deadline

    def poll(self, now: float, unix_time: float) -> list[Publication]:
        """Return what to publish, in order, once `subscriptions` have been brought into force."""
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
            self._send_messages(now, unix_time, out)
        except Breakdown as error:
            self._start_over(error, now)
        self._send_breakers(out)
        return self._counted(out)

    def announce(self, now: float, unix_time: float) -> list[Publication]:
        """Return the agent's estimate to publish, if that is due."""
        if not self._speaking:
            return []
        areas, announcer = [each for each in self.hosted.values() if each.complete], self._announcer
        if not self.home.complete:
            announcer.pacer.pending = False
            return []
        try:
            if not announcer.is_due(areas, now):
                return []
            more = [Reason(Cause.DEAF, (self.name,))] if self.heartbeats.deaf else []
            more += [Reason(Cause.DEAF_TO, pair) for pair in self.heartbeats.deaf_peers()[:1]]
            blank = self._blank_estimate(unix_time, brief=not announcer.in_full)
            estimate = report.report(self.plan, areas, blank, more, now)
            announcer.sent(areas, now)
        except Breakdown as error:
            self._start_over(error, now)
            return []
        return self._counted([self._retained("estimate", estimate)])

    def _counted(self, out: list[Publication]) -> list[Publication]:
        for publication in out:
            self._sent_bytes += len(publication.payload)
        return out

    def _start_over(self, error: Breakdown, now: float) -> None:
        """Forget all messages. Each was checked, but extreme ones can overflow when combined."""
        self.problems.drop("numbers", f"cannot compute with the messages held: {error}", now)
        for hosted in self.hosted.values():
            hosted.forget(now)

    def will(self) -> Publication:
        """Return the last will for the present connection, or else for the next."""
        connections = self.heartbeats.connections + (not self.online)
        return self._retained("status", Will(self.heartbeats.boot, connections))

    def farewell(self, now: float, unix_time: float) -> list[Publication]:
        """Return what to publish on leaving in good order."""
        if self.heartbeats.standing_by(now):
            return []
        blank = report.judged(self._blank_estimate(unix_time), [Reason(Cause.NOT_ESTIMATING)])
        return [self._retained("estimate", blank), self.will()]

    def _flooded(self, behind_beats: int) -> bool:
        return self.heartbeats.lag >= behind_beats and self._bytes_this_beat > SHED_OVER_BYTES

    def _note_turn(self, now: float) -> None:
        if self._backlog.turn(now):
            self._stalled_beat, self._next_beat = self.heartbeats.beat, now

    def _keep_time(self, now: float) -> None:
        self._note_turn(now)
        if now >= self._next_ageing:
            self.home.age(now)
            # On multiples of the step, so that agents that share a clock age together.
            self._next_ageing = (math.floor(now / self._age_step_s + 1e-6) + 1) * self._age_step_s
        if now >= self._next_beat:
            self._next_beat = now + self.plan.rules.heartbeat_s
            # Behind a flood its peers' heartbeats are only late, and that is not deafness.
            self.heartbeats.tick(listening=self.online and not self._flooded(2))
            self._status.pending, self._bytes_this_beat = True, 0
            self._mark_overdue(now)
            self._review_plan(now)
            if self.online and self.heartbeats.far_behind:
                self.problems.note("echo", "its heartbeats come back late, or not at all", now)
            self._note_deafness(now)
            self._note_forecast(now)
            if self.equipment.unknown:
                self.problems.note("equipment", self.equipment.unknown, now)
                self.equipment.unknown = None
            if self.heartbeats.beat % REPEAT_BEATS == 0:
                self._breakers.pending = True
                if not self.plan.rules.resolution:  # under which the sweeps repeat the rest
                    self._repeat()

    def _note_deafness(self, now: float) -> None:
        failover = self.heartbeats.failover
        if self.heartbeats.deaf:
            self.problems.note("deaf", "it hears no other agent", now)
        elif any(map(failover.shunned, failover.peers)) and (unheard := failover.unheard()):
            self.problems.note("deaf", f"it does not hear {some(self._names(unheard))}", now)
        for name, other in self.heartbeats.deaf_peers():
            self.problems.note(f"peer {name}", f"{name} is left out: it does not hear {other}", now)

    def _note_forecast(self, now: float) -> None:
        in_use = (hosted.readings.forecast for hosted in self.hosted.values())
        if lacking := next((each for each in in_use if each and each.run_out), None):
            self.problems.note("run out", lacking.complaint(), now)
        else:
            self.problems.clear("run out")

    def _review_plan(self, now: float) -> None:
        changeover, asked = self.changeover, self.changeover.asked
        estimating = self._speaking and self.home.complete
        changeover.tick(self.home.provenance().missing if estimating else None)
        if changeover.asked != asked:
            self._resubscribe()
        if changeover.problem:
            self.problems.note("plan", changeover.problem, now)
            changeover.problem = None
        elif changeover.quorum:
            self.problems.clear("plan")

    def _repeat(self) -> None:
        self._breakers.pending = True
        self._announcer.repeat()
        for hosted in self.hosted.values():
            hosted.repeat()

    def _mark_overdue(self, now: float, after_s: float | None = None) -> None:
        def is_overdue(heard: Heard) -> bool:
            silent = self.heartbeats.failover.silent(heard.publisher)
            late = now - heard.at > (after_s or self.heartbeats.timeout_s)
            return silent or late or self.heartbeats.far_behind

        for hosted in self.hosted.values():
            hosted.mark_overdue(is_overdue)

    def _review_hosting(self, now: float) -> None:
        failover = self.heartbeats.failover
        failover.review()
        self._mark_overdue(now)
        others = self.hosted.keys() - {self.area_id}
        if others != failover.hosted:
            for area_id in others - failover.hosted:
                del self.hosted[area_id]
            for area_id in sorted(failover.hosted - others):
                self.hosted[area_id] = self._host(area_id)
            names = ", ".join(self._names(failover.hosted))
            log.info("%s: standing in for %.300s", self.name, names or "nobody any more")
            self._status.pending = True
            self._repeat()
        self._resubscribe()

    def _host(self, area_id: int) -> HostedArea:
        options = {"standing_in": area_id != self.area_id, "paced": self._paced}
        return HostedArea(self.plan, area_id, self.equipment, self._ageing, **options)

    def _names(self, areas: Iterable[int]) -> tuple[str, ...]:
        return tuple(self.plan.name[area] for area in sorted(areas))

    def _resubscribe(self) -> None:
        topic, name = self.plan.topic, self.plan.name
        self.subscriptions_version += 1
        watched = self.area_id, *self.heartbeats.failover.peers
        self.subscriptions = frozenset(
            [topic("reading", self.name)]
            + [topic("status", name[area]) for area in watched]
            + [topic("status", other) for other in self.changeover.asked]
            + [topic("bp", "+", name[area]) for area in self.hosted]
            + [topic("breaker", name[area]) for area in self.hosted]
            + (self.phase.subscriptions if self.phase else [])
        )

    def _follow_equipment(self, now: float) -> None:
        if self._switched != self.equipment.revision:
            self._switched, self._breakers.pending = self.equipment.revision, True
            for hosted in self.hosted.values():
                hosted.follow_equipment(now)

    def _send_messages(self, now: float, unix_time: float, out: list[Publication]) -> None:
        # Between two areas of this agent a message is a function call, and may free others.
        areas = list(self.hosted.values())
        while areas:
            hosted = areas.pop()
            if self.forecast:
                hosted.expect(self.forecast, unix_time)
            hosted.catch_up(now, (self.heartbeats.beat, self._next_ageing))
            for belief in hosted.beliefs(self._envelope, now, self.hosted):
                if receiver := self._dispatch(belief, now, out):
                    areas.append(receiver)
        self.equipment.presume_open(to_presume_open(self.plan, self.home.provenance()))
        self._follow_equipment(now)
        for hosted in self.hosted.values():
            for message in hosted.follow_ups(self._envelope, now):
                self._dispatch(message, now, out)
        if self.plan.rules.bad_data == "reject":
            self.home.reject_bad_data(now)

    def _dispatch(self, message: Message, now: float, out: list[Publication]) -> HostedArea | None:
        _, source, target, _, _ = message.envelope
        if target in self.hosted:
            self.hosted[target].receive(message, self.area_id, now)
        if target not in self.hosted or self._tests_hearing(source, target):
            self._sent += 1
            self._spoke[target] = self.heartbeats.beat
            topic = self.plan.topic("bp", self.name, self.plan.name[target])
            out.append(Publication(topic, codec.encode(message)))
        return self.hosted.get(target)

    def _tests_hearing(self, source: int, target: int) -> bool:
        """Whether a shunned neighbour is due a copy, by which it can tell when it hears again."""
        return (
            source == self.area_id
            and self.heartbeats.failover.shunned(target)
            and self._spoke.get(target) != self.heartbeats.beat
        )

    def _envelope(self, source: int, target: int) -> Envelope:
        return Envelope(
            self.plan.fingerprint, source, target, self.heartbeats.boot, next(self._sequence)
        )

    def _send_breakers(self, out: list[Publication]) -> None:
        if self._breakers.pending:
            self._breakers.pending = False
            if any(rows := self.equipment.rows(self.plan.buses[self.area_id])):
                document = BreakerDocument(self.plan.fingerprint_hex, *rows)
                out.append(self._retained("breaker", document))

    def _heartbeat(self, now: float, unix_time: float) -> Publication:
        self._status.pending = False
        failover, beat = self.heartbeats.failover, self.heartbeats.beat
        basis = self.home.provenance()
        status = Status(
            fingerprint=self.plan.fingerprint_hex,
            boot=self.heartbeats.boot,
            beat=beat,
            connections=self.heartbeats.connections,
            uptime_s=round(self.heartbeats.uptime_s(now), 3),
            hosts=self._names(failover.hosted),
            deaf=self.heartbeats.deaf,
            speaks_to=self._names(
                to for to, at in self._spoke.items() if beat - at <= REPEAT_BEATS
            ),
            unheard=self._names(failover.unheard()),
            left_out=self._names(failover.left_out(basis.missing | basis.stale)),
            quorum=self.changeover.quorum,
            next_fingerprint=self.changeover.next,
            pid=self._pid,
            time=round(unix_time, 3),
            model=self.plan.prior.model.name,
            model_error=self.plan.prior.model_error or UNSET,
            forecast=bool(self.plan.prior.forecast) or UNSET,
            kernel=kernel.NAME,
            heartbeat_s=self.plan.rules.heartbeat_s,
            threshold=self.plan.rules.threshold,
            resolution=self.plan.rules.resolution or UNSET,
            readings=len(self.home.area.meters),
            sent=self._sent,
            received=self._received,
            sent_bytes=self._sent_bytes,
            received_bytes=self._received_bytes,
            dropped=dict(self.problems.dropped),
            problems=tuple(self.problems.recent(now)),
            sources=self._sources,
        )
        return self._retained("status", status)

    def _blank_estimate(self, unix_time: float, *, brief: bool = False) -> EstimateDocument:
        return EstimateDocument(
            agent=self.name,
            boot=self.heartbeats.boot,
            beat=self.heartbeats.beat,
            time=round(unix_time, 6),
            valid_for_s=self.heartbeats.timeout_s,
            brief=brief or UNSET,
        )

    def _retained(self, channel: str, document: Typed) -> Publication:
        return Publication(self.plan.topic(channel, self.name), document.encode(), True)
