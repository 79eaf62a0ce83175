"""The estimate that an agent publishes: what it believes, and how far that can be relied on."""

from __future__ import annotations

from collections.abc import Sequence

from msgspec.structs import replace

from edgebp.inference.doubts import OVERDUE, Judgement, some
from edgebp.measurement.reading import MAX_STD
from edgebp.protocol.area.hosted import HostedArea
from edgebp.protocol.area.unheard import maybe_tripped, to_presume_open
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.estimate import BranchRow, BusRow, EstimateDocument, LoopyProgress
from edgebp.protocol.wire.messages import Provenance


def report(
    plan: Plan, areas: Sequence[HostedArea], blank: EstimateDocument, now: float
) -> EstimateDocument:
    """`areas` are complete, and the first is the agent's own."""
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
            document = replace(
                document, verdict="suspect", reasons=("The loopy method has failed.",)
            )
        if rounds.progress != "converged":
            return document
    buses: list[BusRow] = []
    branches: list[BranchRow] = []
    for hosted in areas:
        referee = hosted.rounds and hosted.rounds.referee
        tables = (referee.estimate() if referee else hosted.area.estimate()).to_json()
        for row in (tables["buses"] + tables["branches"]) * hosted.standing_in:
            row["stand_in"] = True
        for index, row in zip(hosted.area.branches, tables["branches"], strict=True):
            if hosted.area.grid_state[index].presumed_open:
                _give_up(plan, row)
            if (closed_end := hosted.area.grid_state.branches[index].energised_from) is not None:
                row["energised_from"] = closed_end
        buses += tables["buses"]
        branches += tables["branches"]
    current = all(basis.sound and basis == bases[0] for basis in bases) and all(
        (index in every.switched) == plan.grid.branches[index].in_service
        for index in to_presume_open(plan, every)
    )
    document = replace(document, current=current, buses=tuple(buses), branches=tuple(branches))
    verdict, reasons = _judge(plan, areas, every, current, now)
    document = replace(document, verdict=verdict, reasons=reasons)
    return areas[0].auditor.report(document, bases[0], now)


def _judge(
    plan: Plan, areas: Sequence[HostedArea], basis: Provenance, current: bool, now: float
) -> Judgement:
    doubts = [d for hosted in areas for d in hosted.assessment.doubts(hosted.provenance(), now)]
    if current and not (doubts or basis.older):
        return Judgement()
    judgements = [Judgement.of(doubts)]
    if basis.stale:
        names = some(plan.name[area] for area in sorted(basis.stale))
        judgements.append(Judgement("settling", (OVERDUE.format(names),)))
    elif not current:
        judgements.append(Judgement("settling", ("News is still crossing the fleet.",)))
    if basis.older and (doubtful := maybe_tripped(plan, basis)):
        branches = (plan.grid.branches[index] for index in doubtful)
        names = some(f"{branch.from_bus}-{branch.to_bus}" for branch in branches)
        reason = f"Nothing flows on {names}, which may have tripped at an end that cannot be heard."
        judgements.append(Judgement("suspect", (reason,)))
    if basis.older and basis.balance and _knows_of_a_moved_tap(areas[0]):
        judgements.append(Judgement("suspect", ("A tap has moved, and not all can follow it.",)))
    for area in sorted(basis.older):
        judgements.append(Judgement("good", (older_release(plan.name[area]),)))
    return Judgement.worst(judgements)


def _knows_of_a_moved_tap(hosted: HostedArea) -> bool:
    state = hosted.area.grid_state
    return any(map(state.tapped, state.altered))


def older_release(name: str) -> str:
    return f"{name} runs an older release, which passes no events on."


def deaf(name: str) -> str:
    return f"{name} hears no other agent, and estimates from its own readings alone."


def deaf_to(name: str, other: str) -> str:
    return f"{name} does not hear {other}, and is left out."


def _give_up(plan: Plan, row: BranchRow) -> None:
    """A branch that is only presumed open is not known to carry exactly nothing."""
    row["presumed_open"] = True
    for kind, keys in plan.prior.model.estimated:
        if kind.at_branch:
            row |= {keys.std: MAX_STD, keys.observable: False}
    row |= dict.fromkeys(row.keys() & {"current_a", "to_current_a", "loading_percent"})


def revision(hosted: HostedArea, now: float) -> object:
    """Changes whenever the area's part of the report does."""
    progress = hosted.rounds and hosted.rounds.progress
    return (
        hosted.revision,
        hosted.auditor.revision,
        progress,
        hosted.assessment.circulating(hosted.provenance(), now),
    )
