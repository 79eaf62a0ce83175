"""One agent's last word, and whether it can still be believed."""

from __future__ import annotations

import math
import re
from collections import deque

from edgebp.monitor.dashboard.payloads import Document
from edgebp.protocol.membership.failover import SILENT_BEATS
from edgebp.protocol.plan import Rules

NEVER = -math.inf  # when a retained payload was heard, since it may be of any age
RATE_BEATS = 10
DRIFT = 0.005  # by which an agent's clock may run slower than this one, and not seem late


class HeardAgent:
    def __init__(self, name: str) -> None:
        self.name = name
        self.status: Document = {}  # its last heartbeat, or its will if that is all there is
        self.estimate: Document = {}
        self.breakers: Document = {}
        self.status_at = self.estimate_at = NEVER
        self.offline = False
        self.late_s = 0.0  # how long its last heartbeat was held up on its way here
        self._started_at = math.inf  # on this clock, going by its promptest heartbeat
        # Those that are in every one of its estimates, whoever it has stood in for.
        self.buses = {int(name[3:])} if re.fullmatch("bus[0-9]{1,15}", name) else set()
        self._counts: deque[tuple[float, int]] = deque(maxlen=RATE_BEATS)

    def take_status(self, status: Document, at: float) -> None:
        last = self.status
        same_run = last.get("boot") == status["boot"]
        if status["state"] != "online":
            if not last or (same_run and last["connections"] == status["connections"]):
                self.status, self.offline = last or status, True
            return
        if at == NEVER and last:
            return
        # A bridge replays retained documents as if they were live.
        if same_run and status["beat"] < (last["beat"] or 0) + (not self.alive(at)):
            return
        if not same_run:
            self._counts.clear()
        if status["uptime_s"] is not None and status["sent"] is not None and at != NEVER:
            self._counts.append((status["uptime_s"], status["sent"]))
        if not same_run or last["connections"] != status["connections"]:
            self._started_at = math.inf
        self.late_s = self._lateness_s(status["uptime_s"], at)
        self.status, self.status_at, self.offline = status, at - self.late_s, False

    def _lateness_s(self, uptime_s: float | None, at: float) -> float:
        """Behind a backlog, messages arrive regularly and yet are old."""
        if uptime_s is None or at == NEVER:
            return 0.0
        self._started_at = min(self._started_at, at - uptime_s * (1 + DRIFT))
        return at - uptime_s * (1 + DRIFT) - self._started_at

    def take_estimate(self, estimate: Document, at: float) -> None:
        last = self.estimate
        same_run = last.get("boot") == estimate["boot"]
        if (at == NEVER and last) or (same_run and estimate["beat"] < last["beat"]):
            return
        self.estimate, self.estimate_at = estimate, at - self.late_s
        if buses := {entry["bus"] for entry in estimate["buses"]}:
            self.buses = (self.buses & buses if same_run or not last else None) or buses

    @property
    def fingerprint(self) -> str | None:
        return self.status.get("fingerprint")

    @property
    def timeout_s(self) -> float:
        heartbeat_s: float = self.status.get("heartbeat_s") or Rules.heartbeat_s
        return SILENT_BEATS * min(heartbeat_s, 60)

    def held_up(self, now: float) -> bool:
        """Whether its heartbeats do arrive, but too late to count."""
        arriving = not self.offline and now - self.status_at - self.late_s <= self.timeout_s
        return arriving and self.late_s > self.timeout_s

    def alive(self, now: float) -> bool:
        return not self.offline and now - self.status_at <= self.timeout_s

    def estimating(self, now: float) -> bool:
        """Whether its estimate is of this run, and is still being repeated."""
        return (
            self.alive(now)
            and self.estimate.get("boot") == self.status["boot"]
            and now - self.estimate_at <= self.timeout_s
        )

    def messages_per_s(self) -> float | None:
        """Sent over its last few heartbeats, by its own clock."""
        if not self._counts:
            return None
        (began_s, before), (ended_s, after) = self._counts[0], self._counts[-1]
        return (
            round((after - before) / (ended_s - began_s), 1) if ended_s - began_s > 0.01 else None
        )
