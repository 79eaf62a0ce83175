"""The second pass along the tree, by which agents find the fleet's worst reading.

Each area examines its own readings a moment after its belief changes, and the findings add up over
the links as beliefs do. They are tagged with the state that they were found in. When every tag is
the same the audit is *settled*, and only the owner of the single worst reading acts.

Fast meters may never leave the fleet a settled moment. A reading is then rejected once it has led
all others by more than noise, for a whole second.

Before that its owner holds an inquiry. If the meter is not plainly the cause, the owner reports a
tie, which tells every agent that nothing is to be rejected.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from msgspec.structs import replace

from edgebp.inference.area import Area
from edgebp.inference.audit import (
    Findings,
    chi_square_json,
    chi_square_tail,
    worst_first,
)
from edgebp.inference.doubts import EVERYWHERE, Cause, Doubt
from edgebp.inference.events import Events
from edgebp.inference.examination import Examination
from edgebp.inference.flags import MISFIT_P, BadDataFlags
from edgebp.inference.newton import NEAR, TOLERANCE, Newton, not_converged
from edgebp.inference.plausibility import Plausibility
from edgebp.inference.rejection import Ruling, next_ruling
from edgebp.measurement.meters import Meter
from edgebp.protocol.area.inquiry import CLEAR_LEAD, Inquiry, alike
from edgebp.protocol.pacing import Pacer, earliest, may_speak
from edgebp.protocol.plan import Rules
from edgebp.protocol.wire.estimate import ChiSquare, EstimateDocument, ReadingRow, Working
from edgebp.protocol.wire.messages import AuditMessage, Envelope, Provenance, Tally

DELAY_S = 0.03  # after a change, for it to reach everyone first
INTERVAL_S = 0.25
LINK_INTERVAL_S, LINK_BURST = 0.1, 4
AGE_RESOLUTION_S = 1.0
PATIENCE_S = 5.0  # in which other areas' meters report again, and may bear a lone one out
RETRY_S = 0.5
CLEAR_LEAD_S = 1.0
RECONSIDER_S = 5.0

Rows = tuple[ReadingRow, ...]


class _Refusal(NamedTuple):
    """To reject its worst reading."""

    score: float
    digest: int
    at: float


class Auditor:
    def __init__(
        self,
        area: Area,
        neighbours: Iterable[int],
        rules: Rules,
        newton: Newton | None,
        inquiry: Inquiry,
        working: Callable[[], Working],
    ) -> None:
        self._area, self._rules, self._newton, self._inquiry = area, rules, newton, inquiry
        self._refusal: _Refusal | None = None
        self._show_working = working
        self._working: Working | None = None  # at the last examination
        self._pacers = {other: Pacer(LINK_INTERVAL_S, LINK_BURST) for other in neighbours}
        self._heard: dict[int, AuditMessage] = {}
        self._speaking: dict[int, Pacer] = {}
        self._sent: dict[int, Tally] = {}
        self._examined: Examination | None = None
        self._own: Tally | None = None
        self._sum: Tally | None = None  # of the whole tree
        self._tabled: tuple[object, tuple[Rows, Rows]] = None, ((), ())
        self._flags = BadDataFlags(rules.threshold)
        self._plausibility = Plausibility(area)
        self._absurd: list[Doubt] = []
        self.frozen = False  # at the last examination
        self._examined_at, self._examinations = -math.inf, 0
        self._examine_at = math.inf
        self._leader: tuple[Meter | None, float] = None, 0.0  # and since when
        self.news = False  # whether `ruling` has anything new to go on

    def belief_changed(self, now: float) -> None:
        soonest = max(now + DELAY_S, self._examined_at + INTERVAL_S)
        self._examine_at = min(self._examine_at, soonest)

    def repeat(self) -> None:
        for pacer in self._pacers.values():
            pacer.pending = True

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
        return earliest(self._speaking.values(), self._examine_at)

    def examine(self, now: float, basis: Provenance | None, *, frozen: bool) -> None:
        """There is no provenance while the belief is incomplete. While `frozen`, a change of the
        grid is being taken in, so no flag is raised and no ruling is made."""
        self._examine_at = math.inf
        if basis:
            self._examined_at, self.frozen = now, frozen
            self._examinations += 1
            self._examined = Examination(self._area, self._rules.threshold, self._newton)
            self._working = self._show_working()
            self._flags.update(self._examined, now, frozen=frozen)
            findings = self._examined.findings
            if findings.step <= NEAR or findings.failed:
                self._absurd = self._plausibility.doubts(
                    self._area.estimate(), conflicts=bool(self._examined.conflicts)
                )
            self._reconsider(findings, basis, now)
            self._tell(Tally(basis.state, basis.rejected, findings))

    def _reconsider(self, findings: Findings, basis: Provenance, now: float) -> None:
        refusal = self._refusal
        if refusal and not alike(refusal.score, findings.worst):
            self._refusal = None
        elif refusal and refusal.digest != basis.digest:
            if now < refusal.at + RECONSIDER_S:
                self._examine_at = refusal.at + RECONSIDER_S
            else:
                self._refusal = None

    def _tell(self, own: Tally) -> None:
        tied = own.findings._replace(runner_up=own.findings.worst)
        self._own = own._replace(findings=tied) if self._refusal else own
        self._changed()

    def examination_due(self, now: float) -> bool:
        return now >= self._examine_at

    def doubts(self) -> list[Doubt]:
        """From its own readings and steps, for whoever they concern."""
        failed = self._newton and self._newton.failed
        given_up = [Doubt(Cause.NOT_CONVERGED, self._area.buses[0], EVERYWHERE)] if failed else []
        return given_up + self._absurd + self._flags.doubts

    def doubts_of_the_whole(self, *, unaided: bool) -> list[Doubt]:
        """From the findings of the tree: a misfit that no one area shows. Or if some agents pass
        on no doubts, so that it is `unaided`, whatever they may have found."""
        if not self._sum:
            return []
        findings, bus = self._sum.findings, self._area.buses[0]
        located = findings.worst > self._rules.threshold
        misfit = (
            not located
            and chi_square_tail(findings.chi_square, round(findings.freedom)) < MISFIT_P**2
        )
        return [Doubt(Cause.MISFIT, bus, 0)] * (
            misfit or (unaided and (located or findings.failed))
        )

    def messages(self, envelope: Callable[[int], Envelope], now: float) -> Iterator[AuditMessage]:
        for other, pacer in self._speaking.items():
            if pacer.pending and pacer.due <= now:
                pacer.sent(now)
                self._sent[other] = self._total(but=other)
                yield AuditMessage(envelope(other), self._sent[other])

    def ruling(self, provenance: Provenance, events: Events, now: float) -> Ruling | None:
        """The next on one of the area's own meters."""
        self.news = False
        ruling = self._proposal(provenance, events, now)
        if not (ruling and ruling.rejected):
            if self._leader[0] is None or self._inquiry.ready:
                self._inquiry.drop()
            return ruling
        assert self._sum and self._own
        plain = self._inquiry.plainly_wrong(ruling.meter, self._sum.findings, now)
        if plain is False:
            self._refusal = _Refusal(self._own.findings.worst, provenance.digest, now)
            self._tell(self._own)
        return ruling if plain else None

    def _proposal(self, provenance: Provenance, events: Events, now: float) -> Ruling | None:
        examined, total = self._examined, self._whole(provenance)
        if examined is None or total is None or total.rejected != provenance.rejected:
            self._leader = None, now
            return None
        findings, settled = total.findings, total.state == provenance.state
        if findings.step > NEAR and not findings.failed:
            return None  # the residuals are not yet those of the estimate
        ruling = (
            None
            if self.frozen
            else next_ruling(examined, findings, self._rules.threshold, settled=settled)
        )
        if not (ruling and ruling.rejected):
            self._leader = None, now
            return ruling
        if self._leader[0] is not ruling.meter or findings.worst - findings.runner_up < CLEAR_LEAD:
            self._leader = ruling.meter, now
        if not self._flags.ripe(ruling.meter, events, now, PATIENCE_S):
            self._examine_at = min(self._examine_at, now + RETRY_S)
            return None
        return ruling if settled or now - self._leader[1] >= CLEAR_LEAD_S else None

    @property
    def revision(self) -> object:
        """Changes whenever the report is worth publishing again."""
        return self._examinations, self._concluded()

    def _concluded(self) -> int | None:
        """The state that every area has examined, unless someone has yet to act on it."""
        return self._sum.state if self._sum and not self._to_act(self._sum.findings) else None

    def _to_act(self, findings: Findings) -> bool:
        to_act = findings.returning or findings.single_out(self._rules.threshold)
        return to_act and self._rules.bad_data == "reject"

    def report(
        self, document: EstimateDocument, provenance: Provenance, now: float
    ) -> EstimateDocument:
        """The estimate with its audit. `audited` says that this is of that very one, and final."""
        total = self._whole(provenance)
        audited = total is not None and self._concluded() == provenance.state
        readings, bad_data = self._tables(now)
        document = replace(
            document, audited=audited, readings=readings, bad_data=bad_data, working=self._working
        )
        if total:
            test = chi_square_json(total.findings.chi_square, max(round(total.findings.freedom), 0))
            document = replace(document, chi_square=ChiSquare(**test))
        if self._newton:
            step = total.findings.step if total else None
            document = replace(
                document, converged=audited and (step or 0.0) <= TOLERANCE, step=step
            )
        failed = total and total.findings.failed and total.rejected == provenance.rejected
        if total and failed and not self._to_act(total.findings):
            error = not_converged(conflicts=total.findings.worst > self._rules.threshold)
            document = replace(document, converged=False, error=error)
        return document

    def _tables(self, now: float) -> tuple[Rows, Rows]:
        """The readings, and the bad ones."""
        examined, key = self._examined, (self._examinations, now // AGE_RESOLUTION_S)
        if examined and key != self._tabled[0]:
            residuals = examined.residuals(self._flags.flagged)
            rows = {
                id(residual): ReadingRow(**residual.to_json(), age_s=round(now - meter.taken_at, 1))
                for residual, meter in zip(residuals, examined.meters, strict=True)
            }
            bad_data = worst_first(residuals)
            self._tabled = key, (tuple(rows.values()), tuple(rows[id(r)] for r in bad_data))
        return self._tabled[1]

    def _whole(self, provenance: Provenance) -> Tally | None:
        return self._sum if provenance.sound else None

    def _total(self, but: int | None = None) -> Tally:
        assert self._own
        return Tally.total([self._own, *(m.tally for k, m in self._heard.items() if k != but)])

    def _changed(self, but: int | None = None) -> None:
        self.news = True
        if self._own and len(self._heard) == len(self._pacers):
            self._sum = self._total()
        if self._own and len(self._speaking) < len(self._pacers):
            self._speaking = {k: self._pacers[k] for k in may_speak(self._pacers, self._heard)}
        for other, pacer in self._speaking.items():
            if other != but and not pacer.pending:
                pacer.pending = self._urgent(self._sent[other], self._total(but=other))

    def _urgent(self, old: Tally, new: Tally) -> bool:
        """Else it waits for the next repeat. Passing on each of N areas' findings as it came
        would take N² messages."""
        if new.state is not None:
            return new != old
        was, now = old.findings, new.findings
        if (old.rejected, was.returning) != (new.rejected, now.returning):
            return True
        if (was.step > NEAR, was.failed) != (now.step > NEAR, now.failed):
            return True
        moved = max(abs(now.worst - was.worst), abs(now.runner_up - was.runner_up))
        suspect = max(was.worst, now.worst) > self._rules.threshold
        return self._rules.bad_data == "reject" and suspect and moved > CLEAR_LEAD / 4
