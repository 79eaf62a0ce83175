"""A fleet as a listener sees it. Emulations, tables, the dashboard and tests all go by this.

It needs no plan, and it keeps the words of the dead, so that they can be shown as old.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from itertools import zip_longest
from typing import Literal, NamedTuple

from edgebp.errors import ProtocolError
from edgebp.formats.grids.load import BUILT_IN, load_grid
from edgebp.grid.network import Grid
from edgebp.monitor.heard import NEVER, Full, HeardAgent
from edgebp.monitor.known_grid import Key, KnownGrid, key_of
from edgebp.monitor.merged import merged
from edgebp.protocol import older_agents
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.breakers import read_breakers
from edgebp.protocol.wire.documents import Document
from edgebp.protocol.wire.estimate import EstimateDocument, read_estimate
from edgebp.protocol.wire.status import Status, read_status
from edgebp.protocol.wire.topics import Topic, level
from edgebp.protocol.wire.typed import printable
from edgebp.quality.verdict import VERDICTS, Cause, Reason, Verdict, sentences, verdict_of
from edgebp.quality.verdict import merged as merged_reasons

MOST_AGENTS = 20_000
MOST_OTHER_GRIDS = 20
MOST_REASONS = 8


class Given(NamedTuple):
    """A row of an estimate, and the agent that published it."""

    row: Document
    agent: HeardAgent


class FleetView:
    """All that a listener has heard from one fleet. `known` is a plan, a grid, a grid's name or
    nothing. `earlier` finds a plan by fingerprint, for a fleet that has yet to change over."""

    def __init__(
        self,
        known: Plan | Grid | str | None = None,
        earlier: Callable[[str], Plan | None] = lambda fingerprint: None,
    ) -> None:
        self.plan = self.newest = known if isinstance(known, Plan) else None
        self._earlier = earlier
        self.name: str | None = None  # as in topics
        self.guessed = known is None
        self.grid: Grid | None = None
        self.known = KnownGrid(None)
        self.known_version = 0  # counts the times that `known` has been replaced
        self.agents = {
            name: HeardAgent(name) for name in (self.plan.area_named if self.plan else ())
        }
        self.fingerprint: str | None = None  # the fleet's, as far as is known
        self.other_grids: dict[str, float] = {}  # and when each last had a heartbeat
        self.unusable = 0
        if known is not None:
            self._follow(known.grid if isinstance(known, Plan) else known)

    # What it hears.

    def subscriptions(self) -> frozenset[str]:
        channels = ("status", "estimate", "breaker") if self.name is not None else ()
        own = [f"edgebp/{self.name}/{channel}/+" for channel in channels]
        return frozenset(own if self.plan else [*own, "edgebp/+/status/+"])

    def receive(self, topic: str, payload: bytes, now: float, *, retained: bool = False) -> None:
        where, at = Topic.parse(topic), NEVER if retained else now
        if where is None or where.channel not in ("status", "estimate", "breaker"):
            return
        try:
            if where.grid != self.name:
                self._overhear(where, payload, at)
            if where.grid == self.name and (agent := self._agent(where.agent)):
                if where.channel == "breaker":
                    agent.breakers = read_breakers(payload) if payload else None
                elif payload and where.channel == "status":
                    agent.take_status(read_status(payload), at)
                elif payload:
                    agent.take_estimate(read_estimate(payload), at)
        except ProtocolError:
            self.unusable += 1

    def _follow(self, grid: Grid | str) -> None:
        if isinstance(grid, Grid):
            self.name, self.grid = level(grid.name), grid
        else:
            self.name, self.grid = grid, load_grid(grid) if grid in BUILT_IN else None
        self._start_known_grid()
        self.other_grids.pop(self.name, None)

    def _start_known_grid(self) -> None:
        self.known = KnownGrid(self.grid)
        self.known_version += 1

    def _overhear(self, where: Topic, payload: bytes, at: float) -> None:
        if where.channel != "status" or not payload or printable(where.grid) != where.grid:
            return
        at = at if isinstance(read_status(payload), Status) else NEVER
        if self.name is None and at != NEVER:
            self._follow(where.grid)
        elif where.grid in self.other_grids or len(self.other_grids) < MOST_OTHER_GRIDS:
            self.other_grids[where.grid] = max(at, self.other_grids.get(where.grid, NEVER))

    def _agent(self, level: str) -> HeardAgent | None:
        name = printable(level)
        if name and name not in self.agents and len(self.agents) < MOST_AGENTS:
            self.agents[name] = HeardAgent(name)
        return self.agents.get(name)

    # Who is of the fleet.

    def review(self, now: float) -> list[HeardAgent]:
        """Add the agents' buses and branches to `known`, and return the agents of the present
        fleet, since a broker may retain the documents of earlier ones."""
        online = self.online(now)
        named = {name for name, agent in self.agents.items() if agent.alive(now)}
        for name, status in online.items():
            estimate = self.agents[name].estimate
            named.update(map(printable, status.hosts + (estimate.missing if estimate else ())))
        for name in named - self.agents.keys():
            self._agent(name)
        if self.plan and self.as_planned:
            named.update(self.plan.area_named)
        shown = [
            agent
            for agent in self.agents.values()
            if agent.name in named
            or ((agent.status or agent.offline) and self.fingerprint in (None, agent.fingerprint))
        ]
        for agent in filter(self.fits, shown):
            if agent.status and agent.estimate and agent.status.boot == agent.estimate.boot:
                self.known.learn(agent.estimate)
        return shown

    def fits(self, agent: HeardAgent) -> bool:
        """Whether the agent may have the fleet's plan. Its peers leave it out otherwise."""
        return self.fingerprint is None or agent.fingerprint in (None, self.fingerprint)

    @property
    def as_planned(self) -> bool:
        return self.plan is not None and self.fingerprint in (None, self.plan.fingerprint_hex)

    def areas(self) -> dict[str, list[int]]:
        if self.plan and self.as_planned:
            return {self.plan.name[area]: list(own) for area, own in self.plan.buses.items()}
        # A stand-in reports the buses of those that it hosts as well, so the smaller claim holds.
        members = (agent for agent in self.agents.values() if agent.status or not agent.offline)
        claims = sorted(filter(self.fits, members), key=lambda agent: -len(agent.buses))
        owners = {bus: agent.name for agent in claims for bus in agent.buses}
        areas: dict[str, list[int]] = {}
        for bus, name in sorted(owners.items()):
            if (bus,) in self.known.buses:
                areas.setdefault(name, []).append(bus)
        return areas

    # What is live.

    def online(self, now: float) -> dict[str, Status]:
        """Return the status of each live agent with the fleet's fingerprint. That is one with a
        quorum, or else the plan's if anyone has it, or else the majority's."""
        alive = {n: a.status for n, a in self.agents.items() if a.status and a.alive(now)}
        votes = Counter(status.fingerprint for status in alive.values())
        upheld = {status.fingerprint for status in alive.values() if status.quorum is not False}
        planned = self.newest and self.newest.fingerprint_hex
        chosen = max(
            votes,
            key=lambda f: (f in upheld, f == planned, votes[f], f == self.fingerprint),
            default=None,
        )
        if chosen is not None and chosen != self.fingerprint:
            if self.newest:
                self.plan = (chosen != planned and self._earlier(chosen)) or self.newest
                self.grid = self.plan.grid
            self.fingerprint = chosen
            self._start_known_grid()
        return {name: status for name, status in alive.items() if status.fingerprint == chosen}

    def changeover(self, now: float) -> tuple[str, list[str]] | None:
        """Return the fingerprint of a plan being handed out, and the live agents that lack it."""
        online, newest = self.online(now), self.newest
        named = Counter(filter(None, (status.next_fingerprint for status in online.values())))
        if online and newest and self.plan and self.plan.fingerprint != newest.fingerprint:
            coming = newest.fingerprint_hex
            online = {name: each for name, each in online.items() if name in newest.area_named}
        elif named:
            coming = named.most_common(1)[0][0]
        else:
            return None
        return coming, [name for name, each in online.items() if each.next_fingerprint != coming]

    def latest(self, now: float) -> dict[str, EstimateDocument]:
        """Return the estimates that the online agents are still repeating, by name."""
        found = ((name, self.agents[name].latest(now)) for name in self.online(now))
        return {name: estimate for name, estimate in found if estimate}

    def full(self, now: float) -> dict[str, Full]:
        """Return the last full estimate of each agent that is still repeating one, by name."""
        return {name: full for name in self.latest(now) if (full := self.agents[name].full)}

    def estimates(self, now: float) -> dict[str, EstimateDocument]:
        """Return the live estimates: those still repeated, which their agents call current."""
        return {name: estimate for name, estimate in self.latest(now).items() if estimate.current}

    def errors(self, now: float) -> list[str]:
        """Return a line for each online agent that has given up on an estimate, with the cause."""
        return [f"{name}: {e.error}" for name, e in self.latest(now).items() if e.error]

    def rows(self, table: Literal["buses", "branches"], now: float) -> dict[Key, Given]:
        """Return the best row for each bus or branch, of which a partition may give several. First
        comes that of the bus's own running agent, even if not current, as a stand-in may have
        missed news; then a live one; then the one that misses the fewest agents; then the
        latest."""
        latest, areas = self.latest(now), self.areas()
        best: dict[Key, tuple[tuple[bool, bool, int, float], Given]] = {}
        for name, agent in self.agents.items():
            if not (agent.estimate and self.fits(agent)):
                continue
            is_live, own = name in latest and latest[name].current, set(areas.get(name, ()))
            complete = -len(agent.estimate.missing) * is_live
            for row in getattr(agent.estimate, table):
                rank = name in latest and row["bus"] in own, is_live, complete, agent.estimate_at
                if (key := key_of(row)) not in best or rank > best[key][0]:
                    marked = row if row["bus"] in own or not own else row | {"stand_in": True}
                    best[key] = rank, Given(marked, agent)
        return {key: given for key, (_, given) in best.items()}

    def verdict(self, now: float) -> tuple[Verdict, list[str]]:
        """Return the gravest of the agents' verdicts, and all their reasons as sentences."""
        latest, reasons, verdicts = self.latest(now), list[Reason](), list[Verdict]()
        quoted: dict[str, Verdict] = {}  # from agents that give no cause, or an unknown one
        for name, estimate in latest.items():
            verdicts.append(estimate.verdict or older_agents.verdict_for(estimate))
            if not estimate.verdict:
                reasons.append(Reason(Cause.OLDER_RELEASE, (name,)))
            for sentence, row in zip_longest(estimate.reasons, estimate.causes or ()):
                if row and (cause := Cause.__members__.get(row.cause.upper())) is not None:
                    reasons.append(Reason(cause, row.places))
                elif sentence:
                    quoted.setdefault(sentence, verdicts[-1])
        given = {row["bus"] for each in latest.values() for row in each.buses}
        if not latest:
            reasons.append(Reason(Cause.NO_ESTIMATE))
        elif lacking := tuple(bus for (bus,) in self.known.buses if bus not in given):
            reasons.append(Reason(Cause.NO_ESTIMATE_OF, lacking))
        reasons = merged_reasons(reasons)
        said = quoted | dict(
            zip(sentences(reasons), (r.cause.verdict for r in reasons), strict=True)
        )
        gravest = sorted(said, key=lambda sentence: -VERDICTS.index(said[sentence]))
        return verdict_of(reasons, *verdicts), gravest[:MOST_REASONS]

    def result(self, now: float) -> Document:
        """Return the live estimates as one for the plan's grid, as `--json` prints it."""
        assert self.plan
        live = self.estimates(now)
        rows = self.rows("buses", now) | self.rows("branches", now)
        tables = merged(self.plan, live, {k: row for k, (row, a) in rows.items() if a.name in live})
        verdict, reasons = self.verdict(now)
        return {"verdict": verdict, "reasons": reasons} | tables
