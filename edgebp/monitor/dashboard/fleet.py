"""Everything that has been heard of one fleet.

Unlike `FleetView`, this needs no plan, and keeps the words of the dead to show them as old.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from edgebp.errors import ProtocolError
from edgebp.formats.grids.load import BUILT_IN, load_grid
from edgebp.grid.network import Grid
from edgebp.monitor.dashboard import payloads
from edgebp.monitor.dashboard.agent import NEVER, HeardAgent
from edgebp.monitor.dashboard.known_grid import KnownGrid
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.topics import Topic, level

MOST_AGENTS = 20_000
MOST_OTHER_GRIDS = 20
MOST_UNREAD_BYTES = 64 * 2**20


class HeardFleet:
    """`known` is as much as the user can tell: a plan, a grid, a grid's name, or nothing."""

    def __init__(self, known: Plan | Grid | str | None = None) -> None:
        self.plan = known if isinstance(known, Plan) else None
        self.name: str | None = None  # as in topics
        self.guessed = known is None
        self.grid: Grid | None = None
        self.network = KnownGrid(None)
        self.agents = {
            name: HeardAgent(name) for name in (self.plan.area_named if self.plan else ())
        }
        self.fingerprint: str | None = None  # the fleet's, as far as is known
        self.other_grids: dict[str, float] = {}  # and when each last had a heartbeat
        self.unusable = 0
        self._unread: dict[str, tuple[bytes, float]] = {}
        self._unread_bytes = 0
        if known is not None:
            self._follow(known.grid if isinstance(known, Plan) else known)

    def _follow(self, grid: Grid | str) -> None:
        if isinstance(grid, Grid):
            self.name, self.grid = level(grid.name), grid
        else:
            self.name, self.grid = grid, load_grid(grid) if grid in BUILT_IN else None
        self.network = KnownGrid(self.grid)
        self.other_grids.pop(self.name, None)

    def subscriptions(self) -> frozenset[str]:
        channels = ("status", "estimate", "breaker") if self.name is not None else ()
        own = [f"edgebp/{self.name}/{channel}/+" for channel in channels]
        return frozenset(own if self.plan else [*own, "edgebp/+/status/+"])

    def receive(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        where, at = Topic.parse(topic), NEVER if retained else now
        if where is None:
            return
        try:
            if where.grid != self.name:
                self._overhear(where, payload, at)
            if where.grid == self.name and (agent := self._agent(where.agent)):
                self._take(agent, where.channel, payload, at)
        except ProtocolError:
            self.unusable += 1

    def _overhear(self, where: Topic, payload: bytes, at: float) -> None:
        if where.channel != "status" or not payload or payloads.text(where.grid) != where.grid:
            return
        at = at if payloads.status(payload)["state"] == "online" else NEVER
        if self.name is None and at != NEVER:
            self._follow(where.grid)
        elif where.grid in self.other_grids or len(self.other_grids) < MOST_OTHER_GRIDS:
            self.other_grids[where.grid] = max(at, self.other_grids.get(where.grid, NEVER))

    def _agent(self, level: str) -> HeardAgent | None:
        name = payloads.text(level)
        if name and name not in self.agents and len(self.agents) < MOST_AGENTS:
            self.agents[name] = HeardAgent(name)
        return self.agents.get(name or "")

    def _take(self, agent: HeardAgent, channel: str, payload: bytes, at: float) -> None:
        if channel == "breaker":
            agent.breakers = payloads.breakers(payload) if payload else {}
        elif channel == "status" and payload:
            agent.take_status(payloads.status(payload), at)
        elif channel == "estimate" and payload and not (at == NEVER and agent.name in self._unread):
            # Estimates may come 40 times a second. Only the newest is worth parsing.
            self._unread[agent.name] = payload, at
            self._unread_bytes += len(payload)
            if self._unread_bytes > MOST_UNREAD_BYTES:
                self._read_estimates()

    def _read_estimates(self) -> None:
        unread, self._unread, self._unread_bytes = self._unread, {}, 0
        for name, (payload, at) in unread.items():
            try:
                self.agents[name].take_estimate(payloads.estimate(payload), at)
            except ProtocolError:
                self.unusable += 1

    def review(self, now: float) -> list[HeardAgent]:
        """Catch up with what has been received. Returns the agents that are worth showing."""
        self._read_estimates()
        self._settle_fingerprint(now)
        roster = list(filter(self._belongs(now), list(self.agents.values())))
        for agent in roster:
            if self.fits(agent) and agent.estimate.get("boot", -1) == agent.status.get("boot"):
                self.network.learn(agent.estimate)
        return roster

    def fits(self, agent: HeardAgent) -> bool:
        """The others leave out an agent with another plan, and so must whoever watches them."""
        return self.fingerprint is None or agent.fingerprint in (None, self.fingerprint)

    @property
    def as_planned(self) -> bool:
        return self.plan is not None and self.fingerprint in (None, f"{self.plan.fingerprint:08x}")

    def _settle_fingerprint(self, now: float) -> None:
        """The plan's if anyone has it, and else the majority's."""
        votes = Counter(agent.fingerprint for agent in self.agents.values() if agent.alive(now))
        planned = self.plan and f"{self.plan.fingerprint:08x}"
        chosen = max(
            votes, key=lambda f: (f == planned, votes[f], f == self.fingerprint), default=None
        )
        if chosen not in (None, self.fingerprint):
            self.fingerprint, self.network = chosen, KnownGrid(self.grid)

    def _belongs(self, now: float) -> Callable[[HeardAgent], bool]:
        """A broker may retain the words of earlier fleets, whose agents are not this one's."""
        alive = [agent for agent in self.agents.values() if agent.alive(now)]
        named = {agent.name for agent in alive}
        for agent in filter(self.fits, alive):
            named.update(agent.status["hosts"], agent.estimate.get("missing", ()))
        for name in named - self.agents.keys():
            self._agent(name)
        if self.plan and self.as_planned:
            named.update(self.plan.area_named)
        return lambda agent: (
            agent.name in named
            or (bool(agent.status) and self.fingerprint in (None, agent.fingerprint))
        )
