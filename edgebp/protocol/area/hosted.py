"""An area at its place in the tree. Its parts each keep their own state, and this tells each
what the others have done."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Iterator
from functools import partial

from edgebp.errors import ProtocolError
from edgebp.measurement.ageing import Ageing
from edgebp.measurement.forecast import Forecast
from edgebp.measurement.reading import Reading
from edgebp.protocol import older_agents
from edgebp.protocol.area.auditor import Auditor
from edgebp.protocol.area.link import Heard, Link
from edgebp.protocol.area.quality import AreaQuality
from edgebp.protocol.area.questions import Questions
from edgebp.protocol.area.readings import OwnReadings
from edgebp.protocol.area.resolution import EstimateGate
from edgebp.protocol.area.rounds import Rounds
from edgebp.protocol.area.steps import NewtonSteps
from edgebp.protocol.area.suspected_trips import idle_branches
from edgebp.protocol.area.sweep import Sweep
from edgebp.protocol.equipment import EquipmentStatus
from edgebp.protocol.membership.liveness import REPEAT_BEATS
from edgebp.protocol.pacing import earliest, may_speak
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire import digest
from edgebp.protocol.wire.estimate import BranchRow, BusRow, ReplayData
from edgebp.protocol.wire.messages import (
    Answer,
    AuditMessage,
    BeliefMessage,
    Envelope,
    Found,
    LoopyMessage,
    Message,
    News,
    Provenance,
    Question,
)
from edgebp.quality.judge import Judge
from edgebp.quality.tuning import PATIENCE_S
from edgebp.quality.verdict import Cause, Reason
from edgebp.solver.area import Area
from edgebp.solver.gauss_newton.reweighting import iteration
from edgebp.solver.gauss_newton.tuning import MOST_STEPS_OF_AN_AGENT

Seal = Callable[[int, int], Envelope]  # makes the envelope for a link's next message


class HostedArea:
    """An agent's own area, or with `standing_in` that of a silent one, which has no readings."""

    def __init__(
        self,
        plan: Plan,
        area_id: int,
        equipment: EquipmentStatus,
        ageing: Ageing,
        *,
        standing_in: bool,
        paced: bool,
    ) -> None:
        self.area_id, self.standing_in = area_id, standing_in
        self._plan, self._equipment = plan, equipment
        separators = plan.tree[area_id]
        self.area = Area(plan.prior, equipment.grid_state, plan.buses[area_id], separators)
        self.readings = OwnReadings(plan, self.area, ageing, equipment.read)
        self._links = {
            other: Link(plan, other, each, paced=paced) for other, each in separators.items()
        }
        self.rounds = Rounds(plan, area_id, self.area) if plan.rules.method == "loopy" else None
        newton = iteration(self.area, MOST_STEPS_OF_AN_AGENT)
        share = plan.rules.resolution
        self._steps = NewtonSteps(self.area, newton, share) if newton else None
        period_s = REPEAT_BEATS * plan.rules.heartbeat_s
        self._sweep = Sweep(plan.parents.get(area_id), separators, period_s) if share else None
        self.sweeps = 0  # counts those that have ended here
        self.estimate_gate = EstimateGate(share)
        judge = Judge(self.area, self.readings.events, newton, plan.rules.threshold, PATIENCE_S)
        self._questions = Questions(plan, area_id, self.area, equipment, judge, self._answers)
        self.auditor = Auditor(plan, area_id, judge, self._questions)
        self.quality = AreaQuality(plan, area_id, self.readings, judge, self._hurry)
        self._basis: Provenance | None = None  # of its estimate, until that changes
        self._share: Provenance | None = None  # and the area's own part in that
        self._idle = frozenset[int]()
        self._idle_key: object = None  # what those were last found from
        self.revision = 0  # counts the changes to its estimate
        self._followed = -1  # the revision that the auditor, the steps and the rounds know of
        self._aged = self._reweighings = 0
        self.tabled: tuple[object, list[BusRow], list[BranchRow]] = None, [], []  # by `report`
        self._count_heard()
        self._take_positions()

    # What changes its estimate.

    def feed(self, reading: Reading, now: float) -> None:
        if self.readings.take(reading, now):
            self._changed()
        else:  # That a meter has said the same again may still settle a doubt.
            self.auditor.belief_changed(now)

    def age(self, now: float) -> None:
        if self.readings.age(now):
            self._reweighed(now)

    def expect(self, forecast: Forecast, unix_time: float) -> None:
        if self.readings.expect(forecast, forecast.in_use(unix_time), self.provenance().switched):
            self._changed()

    def withdraw(self, reading: Reading) -> None:
        if self.readings.withdraw(reading):
            self._changed()

    def follow_equipment(self, now: float) -> None:
        self.readings.events.switching(now, believed=self.complete)
        self._take_positions()

    def _take_positions(self) -> None:
        self.area.follow_equipment()
        across, state = self._equipment.across, self.area.grid_state
        self._positions = {other: across(link.separator) for other, link in self._links.items()}
        own = state.altered.intersection(self.area.branches)
        self._switched = frozenset(filter(state.switched, own))
        prior = self._plan.prior
        self._state_digest, self._balance = digest.of_grid_state(state, self.area.buses, prior)
        self._changed()

    def receive(self, message: Message, publisher: int, now: float) -> None:
        source = message.envelope.source
        if isinstance(message, BeliefMessage) and source in self._links:
            self._receive_belief(message, publisher, now)
        elif isinstance(message, AuditMessage) and source in self._links:
            self.auditor.receive(message)
        elif isinstance(message, Question | Answer) and source in self._links:
            self._questions.receive(message)
        elif isinstance(message, LoopyMessage) and self.rounds:
            self.rounds.receive(message)
        else:
            raise ProtocolError("link", f"area {source} has no such link to area {self.area_id}")

    def mark_overdue(self, is_overdue: Callable[[Heard], bool]) -> None:
        for other, link in self._links.items():
            if link.heard and not link.overdue and is_overdue(link.heard):
                link.overdue = True
                self.quality.away(other)
                self._changed(but=other)

    def forget(self, now: float) -> None:
        """Mark every link as unheard, until its neighbour repeats its message."""
        for other, link in self._links.items():
            link.forget(now)
            self.quality.away(other)
        self._basis = None
        self._count_heard()

    def reject_bad_data(self, now: float) -> None:
        due = self.auditor.has_new_evidence or self._questions.ready
        ruling = due and self.auditor.ruling(self.provenance(), now)
        if ruling and self.readings.obey(ruling):
            self._changed()

    def _answers(self, link: int) -> bool:
        heard = self._links[link].heard
        return not (heard and older_agents.sent(heard.message))

    def _receive_belief(self, message: BeliefMessage, publisher: int, now: float) -> None:
        source = message.envelope.source
        link = self._links[source]
        held, shares = link.heard, link.provenance()
        if (layers := link.read(message)) is None:
            return
        self._check(message)
        if message.positions:
            self._equipment.hear(message.positions)
        returned = link.overdue or not held or held.message.envelope.boot != message.envelope.boot
        if returned or publisher != source:
            self.quality.away(source, now, returned=returned)
        link.hear(Heard(publisher, message, layers, now))
        if not held:
            self._count_heard()
        if self.area.receive(source, layers) or link.provenance() != shares:
            self._changed(but=source)
        if self._sweep and len(message.means) == len(layers) > 1:
            for other in self._links.keys() - {source}:
                self._links[other].redetermine()
        if message.sweep and self._sweep:
            self._sweep.hear(source, message.sweep, now)
        if message.provenance.switched != (held and held.message.provenance.switched):
            heard = (each.heard.message.provenance for each in self._links.values() if each.heard)
            self.readings.events.switched_elsewhere = Provenance.total([*heard]).switched
        self.quality.hear(source, message.news or News(), now)

    def _check(self, message: BeliefMessage) -> None:
        if message.news:
            self.quality.relay.check(message.news)
        basis = message.provenance
        if not (basis.missing or basis.stale or basis.older or basis.switched or basis.idle):
            return
        if not self._plan.name.keys() >= basis.missing | basis.stale | basis.older:
            raise ProtocolError("shape", "it names an area that does not exist")
        if max(basis.switched | basis.idle, default=-1) >= len(self._plan.grid.branches):
            raise ProtocolError("shape", "it names a branch that does not exist")

    def _changed(self, but: int | None = None) -> None:
        """Follow a change in the area's measurements, or in the message from `but`."""
        self.revision += 1
        self._basis, self._share = None, None if but is None else self._share
        for other, link in self._links.items():
            if other != but:
                link.pacer.pending = True

    def _reweighed(self, now: float) -> None:
        """Follow a change in how much the same readings count."""
        self._aged = digest.of_text(f"aged {self.area_id} {self.revision}", now) >> 32
        self._reweighings = self.area.meters.reweighings
        self._changed()

    def _count_heard(self) -> None:
        heard = [other for other, link in self._links.items() if link.heard]
        self.complete = len(heard) == len(self._links)
        self._speaking = {k: self._links[k].pacer for k in may_speak(self._links, heard)}

    def catch_up(self, now: float, tick: object) -> None:
        """Update idle branches and events before sending, and judge any surprise at once. `tick`
        changes with each heartbeat and each step of ageing."""
        self._find_idle(tick)
        eventful = self.quality.follow_events(now, tick)
        if self._reweighings != self.area.meters.reweighings:
            self._reweighed(now)
        if self.complete and self.quality.urgent(self.provenance(), now, eventful=eventful):
            self._review_quality(now)
        if self._steps and self._steps.leaning:
            self._steps.hear(self.quality.doubts(self.provenance(), now), now)
        if self._sweep and self._sweep.due <= now:
            self._pass_sweep(self._sweep, now)

    def _pass_sweep(self, sweep: Sweep, now: float) -> None:
        """Step before the sweep goes inward, and review the readings before it goes outward."""
        if sweep.inward_at <= now:
            self._follow_belief(now)
            readings = self.own_share()[:3], self.area.meters.reweighings, self.complete
            if stepped := bool(self._steps and self._steps.step(now, self.complete, swept=True)):
                self._reweighed(now)
            found = sweep.pass_inward(now, readings, stepped=stepped)
            self._repeat_on([] if sweep.parent is None else [sweep.parent], found)
        if sweep.outward_at <= now:
            self._repeat_on(sweep.children, sweep.pass_outward(now))
            paused, self.sweeps = sweep.found is Found.NOTHING, self.sweeps + 1
            self.auditor.paused_at = self.provenance().state if paused else None
            self._follow_belief(now)
            if self.complete and self.auditor.review_at < math.inf:
                self._review_quality(now)

    def _review_quality(self, now: float) -> None:
        summary = self.quality.review(self.provenance(), now)
        self.auditor.reviewed(summary, self.provenance(), self._replay_data(), now)

    def reasons(self, now: float) -> list[Reason]:
        """Return why the estimate of the area's own buses may not be `good`."""
        reasons = self._doubted(now)
        if self._steps and self._steps.still_matter():
            linear = self._plan.prior.model.linear
            reasons.append(Reason(Cause.REWEIGHING if linear else Cause.STEPPING))
        return reasons

    def _doubted(self, now: float) -> list[Reason]:
        reasons = [doubt.reason for doubt in self.quality.doubts(self.provenance(), now)]
        settling = any(each.cause.verdict == "settling" for each in reasons)
        if not settling and self.auditor.misfit(self.provenance()):
            reasons.append(Reason(Cause.MISFIT))
        return reasons

    def _hurry(self, link: int) -> None:
        self._links[link].hurry()

    def _find_idle(self, tick: object) -> None:
        """Look for idle branches: at once after a surprising reading, and otherwise each tick."""
        key = self.readings.surprises, self.readings.rejected_digest, self._equipment.revision, tick
        if key != self._idle_key:
            self._idle_key, before = key, self._idle
            self._idle = idle_branches(self.area, before)
            if self._idle != before:
                self._changed()

    # What it says.

    @property
    def due(self) -> float:
        """The time at which the area next has something to send."""
        if self._followed != self.revision or (self.rounds and self.rounds.due):
            return -math.inf
        step = self._steps.due if self._steps else math.inf
        sweep = self._sweep.due if self._sweep else math.inf
        due = min(self.auditor.due, self._questions.due, step, sweep)
        return earliest(self._speaking.values(), due)

    def repeat(self) -> None:
        """Send everything again in full, for whoever may have missed it."""
        self._repeat_on(self._links)
        if self.rounds:
            self.rounds.repeat()

    def _repeat_on(self, links: Iterable[int], sweep: Found | None = None) -> None:
        for other in links:
            self.auditor.repeat(other)
            self._links[other].repeat(sweep)

    def beliefs(self, seal: Seal, now: float, local: Container[int]) -> Iterator[BeliefMessage]:
        """Yield the belief messages that are due. Links to the `local` areas are not paced."""
        for target, pacer in self._speaking.items():
            if not (pacer.pending and (target in local or pacer.due <= now)):
                continue
            link, behind = self._links[target], self.provenance(but=target)
            notes = behind.standing, (positions := self._positions[target])
            if target in local or not link.holds_back(self.area, notes):
                envelope, oldest_s = seal(self.area_id, target), self.oldest_s(now, but=target)
                form, means, shapes, sweep = link.say(envelope, self.area, notes)
                more = positions, self.quality.relay.for_link(target, now), sweep
                yield BeliefMessage(envelope, form, means, shapes, behind, oldest_s, *more)
                if target not in local:
                    pacer.sent(now)

    def follow_ups(self, seal: Seal, now: float) -> Iterator[Message]:
        """Take any Gauss-Newton step and routine review that is due, and yield their messages."""
        if self._questions.due <= now:
            yield from self._questions.messages(partial(seal, self.area_id), now)
        self._follow_belief(now)
        if self._steps and self._steps.due <= now and self._steps.step(now, self.complete):
            self._reweighed(now)
            return  # its new messages come first
        if self.auditor.due <= now:
            if self.auditor.review_at <= now and self.complete:
                self._review_quality(now)
            elif self.auditor.review_at <= now:
                self.auditor.review_at = math.inf
            yield from self.auditor.messages(partial(seal, self.area_id), now)
        if self.rounds:
            yield from self.rounds.messages(partial(seal, self.area_id))

    def _follow_belief(self, now: float) -> None:
        if self._followed != self.revision:
            self._followed = self.revision
            self.auditor.belief_changed(now)
            if self._steps and self.complete:
                basis = self.provenance()
                self._steps.belief_changed(basis.digest, basis.rejected, now)
            if self.rounds and self.complete:
                self.rounds.aim_at(self.area.estimate())

    def report_revision(self, now: float) -> object:
        """Return a value that changes whenever the area's part of the published estimate does."""
        progress = self.rounds and self.rounds.progress
        doubts = self.quality.doubts(self.provenance(), now)
        stuck = [*self.readings.intake.stuck.values]
        return self.revision, self.auditor.revision, self.sweeps, progress, doubts, stuck

    def steps_first(self, now: float) -> bool:
        """Whether the area has a step to take at once, which its estimate should wait for."""
        return bool(self._steps and self._steps.hurry(now))

    def standing(self, now: float) -> object:
        """Return a value that changes with all of that which no resolution may hold back."""
        # Steps begin to matter only as the estimate moves, and then it is published in any case.
        stepping = self._steps and self._steps.mattered and self._steps.still_matter()
        basis, stuck = self.provenance().standing, [*self.readings.intake.stuck.values]
        audit, equipment = self.auditor.standing, self._equipment.revision
        return self._doubted(now), stepping, basis, stuck, audit, equipment

    def provenance(self, but: int | None = None) -> Provenance:
        """Return what lies behind the message to `but`, or else behind the estimate."""
        if but is not None:
            return self._provenance(but)
        self._basis = self._basis or self._provenance(None)
        return self._basis

    def _provenance(self, but: int | None) -> Provenance:
        shares = [self.own_share()]
        for other, link in self._links.items():
            if other != but:
                shares += link.provenance()
        return Provenance.total(shares)

    def own_share(self) -> Provenance:
        self._share = self._share or Provenance(
            (self.readings.digest + self._state_digest) % digest.MODULUS,
            self._balance,
            self.readings.rejected_digest % digest.MODULUS,
            self._aged,
            missing=frozenset([self.area_id] * self.standing_in),
            switched=self._switched,
            idle=self._idle,
        )
        return self._share

    def forecast_rows(self) -> tuple[tuple[str, int, str, float, float], ...]:
        """Return the forecasts in use, as `ReplayData` lists them."""
        return tuple(
            (quantity.kind, quantity.bus, group, value, std)
            for (quantity, group), (value, std) in self.area.meters.expected.items()
        )

    def _replay_data(self) -> ReplayData:
        area, tag, forecast = self.area, self.own_share().tag, self.forecast_rows()
        if area.prior.model.linear:
            flows = area.linearisation().flows.tolist() if area.prior.errors else ()
            return ReplayData(tag, flows=tuple(flows), forecast=forecast)
        point = tuple(area.linearisation().point.tolist())
        cap = area.prior.cap if area.prior.cap < math.inf else None
        return ReplayData(tag, point, cap, forecast=forecast)

    def oldest_s(self, now: float, but: int | None = None) -> float | None:
        """Return the age of the oldest reading behind the message to `but`, or the estimate."""
        links = (link for other, link in self._links.items() if other != but)
        oldest = min([self.readings.oldest, *(link.heard.oldest for link in links if link.heard)])
        return now - oldest if oldest < math.inf else None
