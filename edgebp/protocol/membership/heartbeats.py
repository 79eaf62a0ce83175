"""Heartbeats in and out: who is there, who is not of this fleet, and who has this agent's name."""

from __future__ import annotations

import contextlib
import math
from typing import Any

from edgebp.errors import ProtocolError
from edgebp.protocol.membership.failover import SILENT_BEATS, Failover, Heartbeat
from edgebp.protocol.plan import Plan
from edgebp.protocol.problems import Problems
from edgebp.protocol.wire import codec, documents


class Heartbeats:
    def __init__(self, plan: Plan, area: int, faults: Problems, *, boot: int, now: float) -> None:
        self.failover = Failover(plan.tree, area)
        self.boot = boot
        self.beat = 0
        self.connections = 0
        self.last_contact = 0  # the beat in which anything last came from the broker
        self._answered = 0  # the last beat that it returned
        self._namesake = -1, 0  # the boot and beat last heard under this agent's name
        self._glimpsed = -1, 0  # and the boot and connections last found retained
        self.timeout_s = SILENT_BEATS * plan.rules.heartbeat_s
        self._plan, self._area, self._faults, self._started = plan, area, faults, now
        self._yields_until = -math.inf

    def connected(self) -> None:
        self.connections += 1
        self._answered = self.last_contact = self.beat
        self.failover.reconnected()

    @property
    def lag(self) -> int:
        """The heartbeats that have yet to come back: how far behind all that it reads is."""
        return self.beat - self._answered

    @property
    def deserted(self) -> bool:
        """Whether the broker has sent nothing at all for longer than a live one can."""
        return self.beat - self.last_contact > SILENT_BEATS + 1

    def standing_by(self, now: float) -> bool:
        """Of two agents with one name, the younger keeps quiet for as long as the elder lives."""
        return now < self._yields_until

    def status(self, now: float) -> dict[str, Any]:
        """The fields of a heartbeat that other agents read."""
        return {
            "state": "online",
            "version": codec.VERSION,
            "fingerprint": f"{self._plan.fingerprint:08x}",
            "boot": self.boot,
            "beat": self.beat,
            "connections": self.connections,
            "uptime_s": round(float(now - self._started), 3),
            "hosts": [self._plan.name[area] for area in sorted(self.failover.hosted)],
        }

    def hear(self, name: str, payload: bytes, now: float) -> bool:
        """Take a live status. Returns whether its agent may have missed messages."""
        status = documents.load_object(payload, state=str)
        area = self._plan.area_named.get(name)
        if area is None:
            return False
        if status["state"] != "online":
            self.failover.gone(area, status.get("boot"), status.get("connections"))
            return False
        documents.require(status, version=int)
        if status["version"] != codec.VERSION:
            raise ProtocolError("version", f"it speaks wire version {status['version']}")
        documents.require(status, fingerprint=str, boot=int, beat=int, uptime_s=float)
        if area == self._area and status["boot"] != self.boot:
            return self._meet_namesake(name, status, now)
        if status["fingerprint"] != f"{self._plan.fingerprint:08x}":
            raise other_grid()
        if area != self._area:
            keys = "boot", "beat", "connections", "hosts"
            return self.failover.heard(area, Heartbeat(*(status.get(key, 0) for key in keys)))
        if status["beat"] <= self.beat:
            self._answered = max(self._answered, status["beat"])
            self.failover.echo(status["beat"])
        return False

    def glimpse(self, payload: bytes, now: float) -> None:
        """Take this agent's own retained status. Where the broker allows one connection for each
        identity, a namesake is never heard live: it shows in having connected again."""
        with contextlib.suppress(ProtocolError):
            status = documents.load_object(payload, boot=int, connections=int)
            boot, connections = self._glimpsed
            if status["boot"] != self.boot:
                self._glimpsed = status["boot"], status["connections"]
                if boot == status["boot"] and connections < status["connections"]:
                    name = self._plan.name[self._area]
                    problem = f"a second agent is running as {name}, and each pushes the other off"
                    self._faults.note("namesake", problem, now)

    def _meet_namesake(self, name: str, status: dict[str, Any], now: float) -> bool:
        # A bridge replays retained statuses as if they were live, but a replay never advances.
        (boot, beat), self._namesake = self._namesake, (status["boot"], status["beat"])
        if boot != status["boot"] or beat >= status["beat"]:
            return False
        younger = now - self._started < status["uptime_s"]
        if younger:
            self._yields_until = now + self.timeout_s
            self._answered = self.beat  # it sends no heartbeats to be returned
        self._faults.note(
            "namesake",
            f"a second agent is running as {name} (process {status.get('pid')}); "
            + ("this one, the younger, stands by" if younger else "that one will stand by"),
            now,
        )
        return not younger


def other_grid() -> ProtocolError:
    return ProtocolError("grid", "its grid file, history, areas or rules differ from this agent's")
