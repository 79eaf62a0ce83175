"""The second pass along the tree, by which agents find the fleet's worst reading.

Each area reviews its own readings a moment after its belief changes, and the summaries add up over
the links as beliefs do. They are tagged with the state that they were found in. When every tag is
the same the audit is *settled*, and only the owner of the single worst reading acts.

Fast meters may never leave the fleet a settled moment. A reading is then rejected once it has led
all others by more than noise, for a whole second.

Before that its owner asks for the readings around it. If the meter is not plainly the cause, the
owner reports a tie, which tells every agent that nothing is to be rejected.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from edgebp.measurement.meters import Meter
from edgebp.protocol import older_agents
from edgebp.protocol.area.questions import Questions, alike
from edgebp.protocol.area.readings import MOST_METERS_AT_A_BUS
from edgebp.protocol.pacing import Pacer, earliest, may_speak
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.estimate import ChiSquare, EstimateDocument, ReadingRow, ReplayData
from edgebp.protocol.wire.messages import AuditMessage, Envelope, Provenance, Tally
from edgebp.quality.chance import corrected
from edgebp.quality.chi_square import chi_square_json
from edgebp.quality.judge import Judge, Ruling
from edgebp.quality.residuals import ResidualAnalysis, ResidualSummary, worst_first
from edgebp.quality.tuning import CLEAR_LEAD, FLEET_MISFIT_P
from edgebp.quality.verdict import not_converged
from edgebp.solver.gauss_newton.tuning import SHORT, TOLERANCE

DELAY_S = 0.03  # after a change, for it to reach everyone first
INTERVAL_S = 0.25
LINK_INTERVAL_S, LINK_BURST = 0.1, 4
AGE_RESOLUTION_S = 1.0
RETRY_S = 0.5
CLEAR_LEAD_S = 1.0
RECONSIDER_S = 5.0

Rows = tuple[ReadingRow, ...]


class _Refusal(NamedTuple):
    """A decision not to reject the area's worst reading."""

    score: float
    digest: int
    at: float


class _Tables(NamedTuple):
    """The rows of an area's readings, with their ages in one second."""

    meters: Sequence[Meter]
    rows: Rows
    bad: list[int]  # where the bad data stand among those, the worst first
    second: float = math.nan


class Auditor:
    """One area's part in that pass. It says when the `judge` is next due to review the area."""

    def __init__(self, plan: Plan, area_id: int, judge: Judge, questions: Questions) -> None:
        self._rules, self._linear = plan.rules, plan.prior.model.linear and not plan.prior.errors
        self._judge, self._questions = judge, questions
        self._most_meters = MOST_METERS_AT_A_BUS * len(plan.grid.buses)
        self._refusal: _Refusal | None = None
        self._replay_data: ReplayData | None = None  # at the last review
        self._pacers = {other: Pacer(LINK_INTERVAL_S, LINK_BURST) for other in plan.tree[area_id]}
        self._heard: dict[int, AuditMessage] = {}
        self._speaking: dict[int, Pacer] = {}
        self._sent: dict[int, Tally] = {}
        self._own: Tally | None = None
        self._sum: Tally | None = None  # of the whole tree
        self._findings: object = None  # of the last review
        self._revision, self.review_at = 0, math.inf  # counts the reviews that found something new
        self._tabled: _Tables | None = None
        # Under a resolution, only the audit of a state that a sweep has left as it was is hurried.
        self.paused_at: int | None = None
        self._hurried: int | None = None  # the last such state whose audit has concluded
        self._leader: tuple[Meter | None, float] = None, 0.0  # and since when
        self.has_new_evidence = False  # for `ruling` to go on

    def belief_changed(self, now: float) -> None:
        soonest = max(now + DELAY_S, self._judge.reviewed_at + INTERVAL_S)
        self.review_at = min(self.review_at, soonest)

    def repeat(self, link: int) -> None:
        self._pacers[link].pending = True

    def receive(self, message: AuditMessage) -> None:
        source = message.envelope.source
        held = self._heard.get(source)
        if held and not message.envelope.follows(held.envelope):
            return
        self._heard[source] = message
        if not held or held.tally != message.tally:
            self._changed(but=source)

    @property
    def due(self) -> float:
        return earliest(self._speaking.values(), self.review_at)

    def reviewed(
        self, summary: ResidualSummary, basis: Provenance, data: ReplayData, now: float
    ) -> None:
        """Take the judge's new summary of the area's residuals, to pass it along the tree."""
        self.review_at, self._replay_data = math.inf, data
        if (findings := (basis.state, summary, data, self._bad_meters())) != self._findings:
            self._findings, self._revision, self._tabled = findings, self._revision + 1, None
        elif self._tabled:  # Meters may have said the same again, so only their ages are new.
            self._tabled = self._tabled._replace(second=math.nan)
            self._tables(now)
        self._reconsider(summary, basis, now)
        self._tell(Tally(basis.state, basis.rejected, summary))

    def _bad_meters(self) -> object:
        analysis = self._judge.analysis
        return analysis and ({*self._judge.flags.flagged}, analysis.jumped)

    def _reconsider(self, summary: ResidualSummary, basis: Provenance, now: float) -> None:
        refusal = self._refusal
        if refusal and not alike(refusal.score, summary.worst):
            self._refusal = None
        elif refusal and refusal.digest != basis.digest:
            if now < refusal.at + RECONSIDER_S:
                self.review_at = refusal.at + RECONSIDER_S
            else:
                self._refusal = None

    def _tell(self, own: Tally) -> None:
        tied = own.summary._replace(runner_up=own.summary.worst)  # so that nobody rejects
        self._own = own._replace(summary=tied) if self._refusal else own
        self._changed()

    def misfit(self, basis: Provenance) -> bool:
        """Whether the tree's summary shows a fault that no area's doubts will tell of."""
        if not self._sum:
            return False
        total, threshold = self._sum.summary, self._rules.threshold
        poor = total.chi_square > total.freedom and total.p_value() < FLEET_MISFIT_P
        # An area may put a normalized residual of up to this down to chance, and raise no doubt.
        spread = poor and total.worst <= corrected(threshold, self._most_meters)
        return spread or older_agents.may_hide_a_doubt(basis, total, threshold)

    def messages(self, envelope: Callable[[int], Envelope], now: float) -> Iterator[AuditMessage]:
        for other, pacer in self._speaking.items():
            if pacer.pending and pacer.due <= now:
                pacer.sent(now)
                self._sent[other] = self._total(but=other)
                yield AuditMessage(envelope(other), self._sent[other])

    def ruling(self, provenance: Provenance, now: float) -> Ruling | None:
        """Return the next ruling on one of the area's own meters, if one is due."""
        self.has_new_evidence = False
        ruling = self._proposal(provenance, now)
        if not (ruling and ruling.reject):
            if self._leader[0] is None or self._questions.ready:
                self._questions.drop()
            return ruling
        assert self._sum and self._own
        plain = self._questions.plainly_wrong(ruling.meter, self._sum.summary, now)
        if plain is False:
            self._refusal = _Refusal(self._own.summary.worst, provenance.digest, now)
            self._tell(self._own)
        return ruling if plain else None

    def _proposal(self, provenance: Provenance, now: float) -> Ruling | None:
        """Return the judge's proposal, once the tree's summary is current and bears it out."""
        judge, analysis, total = self._judge, self._judge.analysis, self._whole(provenance)
        if analysis is None or total is None or total.rejected != provenance.rejected:
            self._leader = None, now
            return None
        summary, settled = total.summary, total.state == provenance.state
        if summary.premature:
            return None
        ruling = None if judge.frozen else self._in_turn(analysis, summary, settled=settled)
        if not (ruling and ruling.reject):
            self._leader = None, now
            return ruling
        # Where readings never settle, it is enough to have led clearly for long.
        if self._leader[0] != ruling.meter or summary.worst - summary.runner_up < CLEAR_LEAD:
            self._leader = ruling.meter, now
        if not judge.persistent(ruling.meter, now):
            self.review_at = min(self.review_at, now + RETRY_S)
            return None
        return ruling if settled or now - self._leader[1] >= CLEAR_LEAD_S else None

    def _in_turn(
        self, own: ResidualAnalysis, total: ResidualSummary, *, settled: bool
    ) -> Ruling | None:
        """Return a proposal to take a meter back, or to reject the worst of the whole tree."""
        judge, ruling = self._judge, self._judge.proposal(own)
        if own.returning or (
            own.summary.worst == total.worst and total.single_out(judge.threshold)
        ):
            return ruling
        return judge.tie_breaker(own) if settled and total.tie(judge.threshold) else None

    @property
    def revision(self) -> object:
        """A value that changes whenever the report is worth publishing again."""
        return self._revision, self._concluded()

    @property
    def standing(self) -> object:
        """A value that changes with those parts of the report that no resolution may hold back."""
        failed = self._sum and self._sum.summary.failed
        return self._bad_meters(), failed, self._hurried

    def _concluded(self) -> int | None:
        """Return the state that every area has reviewed, unless someone has yet to act on it."""
        return self._sum.state if self._sum and not self._to_act(self._sum.summary) else None

    def _to_act(self, summary: ResidualSummary) -> bool:
        to_act = summary.returning or summary.single_out(self._rules.threshold)
        return to_act and self._rules.bad_data == "reject"

    def report(
        self, document: EstimateDocument, provenance: Provenance, now: float
    ) -> EstimateDocument:
        """Add the audit to an estimate. `audited` says that it is of that very one, and final."""
        total = self._whole(provenance)
        audited = total is not None and self._concluded() == provenance.state
        if not document.brief:
            readings, data = self._tables(now).rows, self._replay_data
            document = replace(document, audited=audited, readings=readings, working=data)
        if self._judge.flags.flagged or (self._judge.analysis and self._judge.analysis.jumped):
            _, rows, bad, _ = self._tables(now)
            document = replace(document, bad_data=tuple(rows[at] for at in bad))
        if total and not document.brief:
            test = chi_square_json(total.summary.chi_square, max(round(total.summary.freedom), 0))
            document = replace(document, chi_square=ChiSquare(**test))
        if not self._linear:
            step = total.summary.step if total else None
            converged = audited and (step or 0.0) <= TOLERANCE
            document = replace(document, converged=converged, step=step)
        failed = total and total.summary.failed and total.rejected == provenance.rejected
        if total and failed and not self._to_act(total.summary):
            error = not_converged(conflicts=total.summary.worst > self._rules.threshold)
            document = replace(document, converged=False, error=error)
        return document

    def _tables(self, now: float) -> _Tables:
        """Return the rows of the last review. Until the next finds more, only their ages change."""
        if not (analysis := self._judge.analysis):
            return _Tables((), (), [])
        if not self._tabled:
            residuals = analysis.residuals(self._judge.flags.flagged)
            rows = tuple(ReadingRow(**residual.to_json()) for residual in residuals)
            bad = [residuals.index(each) for each in worst_first(residuals)]
            self._tabled = _Tables(analysis.meters, rows, bad)
        meters, rows, bad, second = self._tabled
        if second != now // AGE_RESOLUTION_S:
            ages_s = (round(now - meter.taken_at, 1) for meter in meters)
            rows = tuple(replace(row, age_s=age_s) for row, age_s in zip(rows, ages_s, strict=True))
            self._tabled = _Tables(meters, rows, bad, now // AGE_RESOLUTION_S)
        return self._tabled

    def _whole(self, provenance: Provenance) -> Tally | None:
        return self._sum if provenance.sound else None

    def _total(self, but: int | None = None) -> Tally:
        assert self._own
        return Tally.total([self._own, *(m.tally for k, m in self._heard.items() if k != but)])

    def _changed(self, but: int | None = None) -> None:
        self.has_new_evidence = True
        if self._own and len(self._heard) == len(self._pacers):
            self._sum = self._total()
            if self.paused_at is not None and self._concluded() == self.paused_at:
                self._hurried = self.paused_at
        if self._own and len(self._speaking) < len(self._pacers):
            self._speaking = {k: self._pacers[k] for k in may_speak(self._pacers, self._heard)}
        for other, pacer in self._speaking.items():
            if other != but and not pacer.pending:
                pacer.pending = self._urgent(self._sent[other], self._total(but=other))

    def _urgent(self, old: Tally, new: Tally) -> bool:
        """Whether a tally has changed enough to be sent before the next repeat.

        Passing on each of N areas' summaries as it came would take N² messages.
        """
        swept = bool(self._rules.resolution)
        if new.state is not None and (not swept or new.state == self.paused_at):
            return new != old
        was, now = old.summary, new.summary
        if (old.rejected, was.returning, was.failed) != (new.rejected, now.returning, now.failed):
            return True
        suspect = max(was.worst, now.worst) > self._rules.threshold
        if (was.step > SHORT) != (now.step > SHORT) and (suspect or not swept):
            return True
        moved = max(abs(now.worst - was.worst), abs(now.runner_up - was.runner_up))
        return self._rules.bad_data == "reject" and suspect and moved > CLEAR_LEAD / 4
