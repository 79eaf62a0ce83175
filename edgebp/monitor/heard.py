"""The last status, estimate and breakers heard from one agent, and whether they are still live."""

from __future__ import annotations

import math
import re
from collections import deque
from typing import NamedTuple

from msgspec.structs import replace

from edgebp.protocol.area.auditor import AGE_RESOLUTION_S
from edgebp.protocol.membership import liveness
from edgebp.protocol.plan import HEARTBEATS_S, Rules
from edgebp.protocol.wire.breakers import BreakerDocument
from edgebp.protocol.wire.estimate import LEFT_OUT_OF_BRIEF, EstimateDocument
from edgebp.protocol.wire.status import Status, Will

NEVER = -math.inf  # when a retained payload was heard, since it may be of any age
RATE_BEATS = 10
DRIFT = 0.005  # by which an agent's clock may run slower than this one, and not seem late


class Full(NamedTuple):
    """An agent's last estimate that was not brief."""

    estimate: EstimateDocument
    sent_at: float  # when it would have come, had it not been held up
    arrived_at: float


class HeardAgent:
    def __init__(self, name: str) -> None:
        self.name = name
        self.status: Status | None = None  # its last heartbeat
        self.estimate: EstimateDocument | None = None  # if brief, with the last full one's readings
        self.full: Full | None = None
        self.breakers: BreakerDocument | None = None
        self.status_at = self.estimate_at = NEVER
        self.listed_at = NEVER  # when the ages of its estimate's readings were right
        self.offline = False
        self._late_s = 0.0  # how long its last heartbeat was held up on its way here
        self._started_at = math.inf  # on this clock, going by its promptest heartbeat
        # Those that are in every one of its estimates, whoever it has stood in for.
        self.buses = {int(name[3:])} if re.fullmatch("bus[0-9]{1,15}", name) else set()
        self._counts: deque[tuple[float, int]] = deque(maxlen=RATE_BEATS)

    def take_status(self, status: Status | Will, at: float) -> None:
        last = self.status
        if isinstance(status, Will):
            self.offline |= not last or liveness.ends(status, last)
            return
        if (at == NEVER and last) or not liveness.supersedes(status, last, live=self.alive(at)):
            return
        if not last or last.boot != status.boot:
            self._counts.clear()
        if not last or (last.boot, last.connections) != (status.boot, status.connections):
            self._started_at = math.inf
        self._late_s = 0.0
        if at != NEVER:
            # Behind a backlog, messages arrive regularly and yet are old.
            started_at = at - status.uptime_s * (1 + DRIFT)
            self._started_at = min(self._started_at, started_at)
            self._late_s = started_at - self._started_at
            self._counts.append((status.uptime_s, status.sent or 0))
        self.status, self.status_at, self.offline = status, at - self._late_s, False

    def take_estimate(self, estimate: EstimateDocument, at: float) -> None:
        last = self.estimate
        if (at == NEVER and last) or not liveness.supersedes(estimate, last):
            return
        if not estimate.brief:
            # An agent repeats a list with the same ages for up to a second.
            repeated = last is not None and last.readings == estimate.readings
            sent_at = at - self._late_s
            self.listed_at = (
                max(self.listed_at, sent_at - AGE_RESOLUTION_S) if repeated else sent_at
            )
            self.full = Full(estimate, sent_at, at)
        elif last and last.boot == estimate.boot:
            estimate = replace(estimate, **{key: getattr(last, key) for key in LEFT_OUT_OF_BRIEF})
        else:
            self.full = None
        self.estimate, self.estimate_at = estimate, at - self._late_s
        if buses := {row["bus"] for row in estimate.buses}:
            same_run = not last or last.boot == estimate.boot
            self.buses = (self.buses & buses if same_run else None) or buses

    @property
    def fingerprint(self) -> str | None:
        return self.status.fingerprint if self.status else None

    @property
    def heartbeat_s(self) -> float:
        heartbeat_s = (self.status and self.status.heartbeat_s) or Rules.heartbeat_s
        return min(heartbeat_s, max(HEARTBEATS_S))

    @property
    def timeout_s(self) -> float:
        return liveness.timeout_s(self.heartbeat_s)

    def held_up(self, now: float) -> bool:
        """Whether the agent's heartbeats do arrive, but too late to count."""
        arriving = not self.offline and now - self.status_at - self._late_s <= self.timeout_s
        return arriving and self._late_s > self.timeout_s

    def alive(self, now: float) -> bool:
        return not self.offline and now - self.status_at <= self.timeout_s

    def latest(self, now: float) -> EstimateDocument | None:
        """Return the agent's estimate, if that is of its present run and still repeated."""
        status, estimate = self.status, self.estimate
        of_this_run = status and estimate and status.boot == estimate.boot
        repeated = self.alive(now) and now - self.estimate_at <= self.timeout_s
        return estimate if of_this_run and repeated else None

    def messages_per_s(self) -> float | None:
        """Return the agent's rate of sending over its last few heartbeats, by its own clock."""
        if not self._counts:
            return None
        (began_s, before), (ended_s, after) = self._counts[0], self._counts[-1]
        span_s = ended_s - began_s
        return round((after - before) / span_s, 1) if span_s > 0.01 else None
