"""The estimate that an agent publishes: what it believes, and how far that can be relied on."""

from __future__ import annotations

from collections.abc import Sequence

from msgspec.structs import replace

from edgebp.measurement.reading import MAX_STD, numbers
from edgebp.protocol import older_agents
from edgebp.protocol.area.hosted import HostedArea
from edgebp.protocol.area.suspected_trips import maybe_tripped, to_presume_open
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.estimate import (
    BranchRow,
    BusRow,
    CauseRow,
    EstimateDocument,
    LoopyProgress,
    ReadingRow,
)
from edgebp.protocol.wire.messages import Provenance
from edgebp.quality.verdict import Cause, Reason, merged, sentences, verdict_of
from edgebp.solver.estimate import BRANCH_KEYS, CURRENT_KEYS


def report(
    plan: Plan, areas: Sequence[HostedArea], blank: EstimateDocument, more: list[Reason], now: float
) -> EstimateDocument:
    """Fill in the estimate of some complete areas, the agent's own first, with `more` reasons."""
    bases = [hosted.provenance() for hosted in areas]
    every, oldest_s = Provenance.total(bases), areas[0].oldest_s(now)
    document = replace(
        blank,
        digest=f"{bases[0].digest:016x}",
        missing=tuple(plan.name[area] for area in sorted(every.missing)),
        stale=tuple(plan.name[area] for area in sorted(every.stale)),
        oldest_reading_s=None if oldest_s is None else round(oldest_s, 3),
    )
    for rounds in (hosted.rounds for hosted in areas if hosted.rounds):
        assert rounds.referee
        document = replace(document, loopy=LoopyProgress(rounds.progress, rounds.loopy.rounds))
        if rounds.progress in ("diverged", "stalled"):
            document = replace(document, error=rounds.referee.complaint(rounds.progress))
            return judged(document, [Reason(Cause.LOOPY_FAILED), *more])
        if rounds.progress != "converged":
            return judged(document, [Reason(Cause.NOT_ESTIMATING), *more])
    buses: list[BusRow] = []
    branches: list[BranchRow] = []
    for hosted in areas:
        if hosted.rounds or hosted.tabled[0] != hosted.revision:
            hosted.tabled = hosted.revision, *_tables(plan, hosted)
        buses += hosted.tabled[1]
        branches += hosted.tabled[2]
    current = all(basis.sound and basis == bases[0] for basis in bases) and all(
        (index in every.switched) == plan.grid.branches[index].in_service
        for index in to_presume_open(plan, every)
    )
    document = replace(document, current=current, buses=tuple(buses), branches=tuple(branches))
    if stuck := areas[0].readings.intake.stuck.values:
        rows = (
            ReadingRow(quantity.kind, *numbers(quantity, plan.grid), name or None, value=value)
            for (quantity, name), value in stuck.items()
        )
        document = replace(document, stuck=tuple(rows))
        more = [*more, Reason(Cause.STUCK, tuple(quantity.bus for quantity, _ in stuck))]
    document = judged(document, [*_reasons(plan, areas, every, current, now), *more])
    document = areas[0].auditor.report(document, bases[0], now)
    if not (working := document.working):
        return document
    # So that a monitor can check a stand-in, and an agent whose fleet never settles.
    stood_in = tuple(row for hosted in areas[1:] for row in hosted.forecast_rows())
    in_use = bool(plan.rules.resolution) and working.share == areas[0].own_share().tag
    working = replace(working, forecast=working.forecast + stood_in, in_use=in_use)
    return replace(document, working=working)


def _tables(plan: Plan, hosted: HostedArea) -> tuple[list[BusRow], list[BranchRow]]:
    referee, state = hosted.rounds and hosted.rounds.referee, hosted.area.grid_state
    tables = (referee.estimate() if referee else hosted.area.estimate()).to_json()
    for row in tables["buses"] + tables["branches"] if hosted.standing_in else ():
        row["stand_in"] = True
    for index, row in zip(hosted.area.branches, tables["branches"], strict=True):
        if state[index].presumed_open:
            _give_up(plan, row)
        if (closed_end := state.branches[index].energised_from) is not None:
            row["energised_from"] = closed_end
    return tables["buses"], tables["branches"]


def _reasons(
    plan: Plan, areas: Sequence[HostedArea], basis: Provenance, current: bool, now: float
) -> list[Reason]:
    reasons = [reason for hosted in areas for reason in hosted.reasons(now)]
    if basis.stale:
        reasons.append(Reason(Cause.OVERDUE, tuple(plan.name[area] for area in basis.stale)))
    elif not current:
        reasons.append(Reason(Cause.CROSSING))
    state = areas[0].area.grid_state
    return [*reasons, *older_agents.reasons(plan, basis, state, maybe_tripped(plan, basis))]


def judged(document: EstimateDocument, given: Sequence[Reason]) -> EstimateDocument:
    """Return the document with those reasons, and the verdict that follows from them."""
    if not given:
        return replace(document, verdict="good")
    reasons = merged(given)
    causes = tuple(CauseRow(cause.name.lower(), places) for cause, places in reasons)
    document = replace(document, verdict=verdict_of(reasons), causes=causes)
    return replace(document, reasons=tuple(sentences(reasons)))


def _give_up(plan: Plan, row: BranchRow) -> None:
    """Mark a branch's values as unknown: one that is only presumed open may carry something."""
    row["presumed_open"] = True
    for kind, keys in plan.prior.model.estimated:
        if kind.at_branch:
            row |= {keys.std: MAX_STD, keys.observable: False}
    row |= {key: "none" for key in row if key.endswith("basis")}
    row |= dict.fromkeys(row.keys() & {*BRANCH_KEYS, *CURRENT_KEYS})
