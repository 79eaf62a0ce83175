"""The estimate that an agent publishes: what it believes, and how far that can be relied on."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from edgebp.protocol.area.hosted import HostedArea
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire import documents
from edgebp.protocol.wire.messages import Provenance


def report(plan: Plan, posts: Sequence[HostedArea], now: float, stamp: dict[str, Any]) -> bytes:
    """As JSON. `posts` are complete, and the first is the agent's own."""
    sources = [post.provenance() for post in posts]
    own, oldest = sources[0]
    every = Provenance.total([provenance for provenance, _ in sources])
    document = stamp | {
        "current": all(provenance.sound and provenance == own for provenance, _ in sources),
        "digest": f"{own.digest:016x}",
        "missing": [plan.name[area] for area in sorted(every.missing)],
        "stale": [plan.name[area] for area in sorted(every.stale)],
        "oldest_reading_s": round(now - oldest, 3) if oldest < math.inf else None,
        "buses": [],
        "branches": [],
    }
    for post in posts:
        referee = post.rounds and post.rounds.referee
        estimate = referee.estimate() if referee else post.area.estimate()
        tables = estimate.to_json()
        document["buses"] += tables["buses"]
        document["branches"] += tables["branches"]
    for rounds in (post.rounds for post in posts if post.rounds):
        assert rounds.referee
        document["loopy"] = {"state": rounds.verdict, "rounds": rounds.loopy.rounds}
        if rounds.verdict in ("diverged", "stalled"):
            document["error"] = rounds.referee.complaint(rounds.verdict)
        if rounds.verdict != "converged":
            return documents.dump(document | nothing())
    return documents.joined(documents.dump(document), posts[0].auditor.report(own, now))


def revision(post: HostedArea) -> object:
    """Changes whenever the post's part of the report does."""
    return post.revision, post.auditor.revision, post.rounds and post.rounds.verdict


def nothing() -> dict[str, Any]:
    """What replaces the retained estimate of an agent that has none to give."""
    return {"current": False, "buses": [], "branches": [], "bad_data": [], "readings": []}
