"""How a fleet moves to its next plan together, with nobody in charge.

A device holds its newest plan and a few earlier ones, and runs whichever the fleet does. While that
is not its newest, its status names the newest. An agent moves on once every live agent of both
plans has named it. Its neighbours need not have heard them all, and simply follow.

Nobody follows an agent that has no `quorum`: more than half of the fleet in its estimate, now or
when it moved. So a device that returns, or a region that was cut off, never moves the rest.
"""

from __future__ import annotations

from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

from edgebp.protocol.membership.liveness import SILENT_BEATS
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.status import Heartbeat

GRACE_BEATS = 4 * SILENT_BEATS  # for which a quorum outlasts a move, while the rest follow
MOST_ASKED = 32  # agents listened to at once: all listening to all would swamp a broker


class Move(NamedTuple):
    fingerprint: str
    agreed: bool = False  # whether a quorum has agreed to it


class Changeover:
    def __init__(
        self,
        plan: Plan,
        name: str,
        newest: Plan | None = None,
        earlier: Collection[str] = (),
        *,
        agreed: bool = False,
    ) -> None:
        """Start on `plan`. `earlier` has the fingerprints of the device's other plans."""
        newest = newest or plan
        self._plan, self._earlier = plan, set(earlier)
        self.next = None if newest.fingerprint == plan.fingerprint else newest.fingerprint_hex
        self._size = next(len(part) for part in plan.parts if plan.area_named[name] in part)
        staying = (other for other in plan.area_named if other in newest.area_named)
        self._lacking = {other: None for other in staying if self.next and other != name}
        self._grace, self._majority = GRACE_BEATS * agreed, False
        self._unopposed = 0  # beats for which no live agent has lacked the next plan
        self.asked: tuple[str, ...] = ()  # the agents whose statuses it needs
        self.move: Move | None = None
        self.problem: str | None = None  # why it cannot follow the fleet

    @property
    def quorum(self) -> bool:
        return self._majority or self._grace > 0

    @property
    def under_way(self) -> bool:
        """Whether the fleet is changing plans, so that a peer with another is at no fault."""
        return self._grace > 0 or self.move is not None

    def hear(self, name: str, heartbeat: Heartbeat) -> None:
        theirs = heartbeat.fingerprint
        if self.next in (theirs, heartbeat.next_fingerprint):
            self._lacking.pop(name, None)
        if theirs == self._plan.fingerprint_hex or heartbeat.quorum is False:
            return
        if theirs == self.next and heartbeat.quorum:
            self.move = Move(theirs, agreed=True)
        elif theirs in self._earlier and not self.quorum:  # commit fb43608 gives no `quorum`
            self.move = self.move or Move(theirs)
        elif heartbeat.quorum and not self.quorum:
            self.problem = f"the fleet runs plan {theirs:.8}, which this device lacks: update it"

    def tick(self, missing: Collection[int] | None) -> None:
        """Count a heartbeat. `missing` has the areas absent from the estimate, if there is one."""
        self._grace = max(self._grace - 1, 0)
        self._majority = missing is not None and 2 * len(missing) < self._size
        live = (n for n in self._lacking if self._plan.area_named[n] not in (missing or ()))
        self.asked = tuple(islice(live, MOST_ASKED))
        self._unopposed = 0 if missing is None or self.asked else self._unopposed + 1
        # One that has only just gone missing may be back at once, and would be left behind.
        if self.next and self._unopposed > (SILENT_BEATS if self._lacking else 0):
            self.move = self.move or Move(self.next, agreed=self._majority)

    def give_up(self, fingerprint: str) -> None:
        """Stop moving to an earlier plan that has turned out to be unusable, and forget it."""
        self._earlier.discard(fingerprint)
        self.move = None
