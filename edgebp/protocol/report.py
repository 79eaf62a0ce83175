"""The estimate that an agent publishes: what it believes, and how far that can be relied on."""

from __future__ import annotations

from collections.abc import Sequence

from msgspec.structs import replace

from edgebp.protocol.area.hosted import HostedArea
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
        if rounds.progress != "converged":
            return document
    buses: list[BusRow] = []
    branches: list[BranchRow] = []
    for hosted in areas:
        referee = hosted.rounds and hosted.rounds.referee
        tables = (referee.estimate() if referee else hosted.area.estimate()).to_json()
        buses += tables["buses"]
        branches += tables["branches"]
    current = all(basis.sound and basis == bases[0] for basis in bases)
    document = replace(document, current=current, buses=tuple(buses), branches=tuple(branches))
    return areas[0].auditor.report(document, bases[0], now)


def revision(hosted: HostedArea) -> object:
    """Changes whenever the area's part of the report does."""
    return hosted.revision, hosted.auditor.revision, hosted.rounds and hosted.rounds.progress
