"""Heartbeats in and out: who is there, who is not of this fleet, and who has this agent's name."""

from __future__ import annotations

import contextlib
import math

from edgebp.errors import ProtocolError
from edgebp.protocol import older_agents
from edgebp.protocol.membership import liveness
from edgebp.protocol.membership.failover import Failover
from edgebp.protocol.membership.peer import Account
from edgebp.protocol.plan import Plan, other_grid
from edgebp.protocol.problems import Problems
from edgebp.protocol.wire.status import Heartbeat, Will, read_heartbeat


class Heartbeats:
    def __init__(
        self, plan: Plan, area_id: int, problems: Problems, *, boot: int, now: float
    ) -> None:
        self.failover = Failover(plan.tree, area_id)
        self.boot = boot
        self.beat = 0
        self.connections = 0
        self.timeout_s = liveness.timeout_s(plan.rules.heartbeat_s)
        self._plan, self._area_id, self._problems, self._started = plan, area_id, problems, now
        self._last_contact = 0  # the beat in which anything last came from the broker
        self._unheard = 0  # beats on a connection since any peer's heartbeat
        self._answered = 0  # the last beat that it returned
        self._namesake: Heartbeat | None = None  # the last that was heard under this agent's name
        self._glimpsed = -1, 0  # the boot and connections last found retained under it
        self._yields_until = -math.inf

    def tick(self, *, listening: bool) -> None:
        self.beat += 1
        self._unheard += listening

    @property
    def deaf(self) -> bool:
        """Whether the agent has peers, and has heard none of them for SILENT_BEATS heartbeats."""
        return self._unheard > liveness.SILENT_BEATS and bool(self.failover.peers)

    def connected(self) -> None:
        self.connections += 1
        self._answered = self._last_contact = self.beat
        self.failover.reconnected()

    def contact(self) -> None:
        """Note that something has come from the broker."""
        self._last_contact = self.beat

    @property
    def lag(self) -> int:
        """The number of this agent's heartbeats yet to come back: how late all that it reads is."""
        return self.beat - self._answered

    @property
    def far_behind(self) -> bool:
        """Whether the lag is so long that messages may arrive regularly, and yet be too old."""
        return self.lag > liveness.SILENT_BEATS

    @property
    def deserted(self) -> bool:
        """Whether the broker has sent nothing at all for longer than a live one can."""
        return self.beat - self._last_contact > liveness.SILENT_BEATS + 1

    def standing_by(self, now: float) -> bool:
        """Whether this agent keeps quiet because an older one with its name is alive."""
        return now < self._yields_until

    def uptime_s(self, now: float) -> float:
        return float(now - self._started)

    def hear(self, name: str, status: Heartbeat | Will, now: float) -> bool:
        """Take a live status. Returns whether its agent may have missed messages."""
        area_id = self._plan.area_named.get(name)
        if area_id is None:
            return False
        if isinstance(status, Will):
            self.failover.gone(area_id, status)
            return False
        if area_id == self._area_id and status.boot != self.boot:
            return self._meet_namesake(name, status, now)
        if status.fingerprint != self._plan.fingerprint_hex:
            raise other_grid()
        if area_id != self._area_id:
            self._unheard = 0
            return self.failover.heard(area_id, status, self._account(area_id, status))
        if status.beat <= self.beat:
            self._answered = max(self._answered, status.beat)
            self.failover.echo(status.beat)
        return False

    def glimpse(self, payload: bytes, now: float) -> None:
        """Look for a second agent of this name in this agent's retained status. A broker with one
        connection for each identity hides it otherwise: it shows only in having connected again."""
        with contextlib.suppress(ProtocolError):
            status, (boot, connections) = read_heartbeat(payload), self._glimpsed
            if status.boot != self.boot:
                self._glimpsed = status.boot, status.connections
                if boot == status.boot and connections < status.connections:
                    name = self._plan.name[self._area_id]
                    problem = f"a second agent is running as {name}, and each pushes the other off"
                    self._problems.note("namesake", problem, now)

    def _account(self, area_id: int, status: Heartbeat) -> Account:
        me, area_named = self._plan.name[self._area_id], self._plan.area_named
        return Account(
            deaf=status.deaf or older_agents.is_deaf(self._plan, area_id, status),
            unheard=frozenset(area_named[name] for name in status.unheard if name in area_named),
            leaves_me_out=me in status.left_out,
            speaks_to_me=me in status.speaks_to,
        )

    def deaf_peers(self) -> list[tuple[str, str]]:
        """Return each peer that is shunned for not hearing another, with that other."""
        name = self._plan.name
        return [
            (name[area], name[peer.witness])
            for area, peer in self.failover.peers.items()
            if peer.shunned and peer.witness is not None and not peer.account.deaf
        ]

    def _meet_namesake(self, name: str, status: Heartbeat, now: float) -> bool:
        last, self._namesake = self._namesake, status
        if not (
            last and last.boot == status.boot and liveness.supersedes(status, last, live=False)
        ):
            return False
        younger = self.uptime_s(now) < status.uptime_s
        if younger:
            self._yields_until = now + self.timeout_s
            self._answered = self.beat  # it sends no heartbeats to be returned
        self._problems.note(
            "namesake",
            f"a second agent is running as {name} (process {status.pid}); "
            + ("this one, the younger, stands by" if younger else "that one will stand by"),
            now,
        )
        return not younger
