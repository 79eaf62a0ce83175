"""Which agents and documents are live. Agents and monitors all go by these rules.

They differ only in their clocks: an agent counts its own heartbeats as the broker returns them,
and a monitor counts seconds. A retained document may be of any age, and is never a sign of life.
"""

from __future__ import annotations

from edgebp.protocol.wire.estimate import EstimateDocument
from edgebp.protocol.wire.status import Heartbeat, Will

REPEAT_BEATS = 2  # all state is sent again this often, which is all the recovery that loss needs
SILENT_BEATS = 5  # after which an agent is silent, a message overdue and an estimate dead


def timeout_s(heartbeat_s: float) -> float:
    return SILENT_BEATS * heartbeat_s


def supersedes(
    new: Heartbeat | EstimateDocument,
    last: Heartbeat | EstimateDocument | None,
    *,
    live: bool = True,
) -> bool:
    """Whether `new` replaces `last`. A bridge replays retained documents as if they were live, but
    a replay never advances: so only a later beat revives an agent that is not `live`."""
    return last is None or new.boot != last.boot or new.beat >= last.beat + (not live)


def ends(will: Will, last: Heartbeat | None) -> bool:
    """Whether the will is of the same run and connection as the `last` heartbeat."""
    return last is not None and (will.boot, will.connections) == (last.boot, last.connections)
