"""The present state of a fleet as one document, in which every value says whether it is live."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from urllib.parse import unquote

from edgebp.monitor.dashboard.agent import NEVER, HeardAgent
from edgebp.monitor.dashboard.fleet import HeardFleet
from edgebp.monitor.dashboard.known_grid import Key, key_of
from edgebp.monitor.dashboard.payloads import Document, text

VERSION = 1
TRACKING_STEP = 0.01
OTHER_GRID_S = 30.0  # for which another fleet is mentioned after its last heartbeat

_PLACE = ("bus", "to_bus", "circuit")
_NOBODY = {"observable": False, "live": False, "age_s": None, "agent": None}
_NO_BUS = {"angle_deg": None, "std_deg": None} | _NOBODY
_NO_BRANCH = {"flow_mw": None, "std_mw": None} | _NOBODY


@dataclass
class Connection:
    url: str | None = None
    connected: bool = False
    problem: str | None = None


def state(fleet: HeardFleet, broker: Connection, now: float, unix_time: float) -> Document:
    return _Moment(fleet, broker, now).document(unix_time)


class _Moment:
    def __init__(self, fleet: HeardFleet, broker: Connection, now: float) -> None:
        self._fleet, self._broker, self._now = fleet, broker, now
        self._roster = sorted(fleet.review(now), key=lambda agent: _natural(agent.name))
        self._network = fleet.network
        self._members = list(filter(fleet.fits, self._roster))
        self._alive = [a for a in self._members if broker.connected and a.alive(now)]
        self._estimating = {a for a in self._alive if a.estimating(now)}
        # Where several give one value the last wins: the live, then the complete, then the recent.
        self._givers = sorted(
            (agent for agent in self._members if agent.estimate),
            key=lambda a: (
                self._live(a),
                self._live(a) and -len(a.estimate["missing"]),
                a.estimate_at,
            ),
        )
        self._strangers: set[Key] = set()  # in estimates, but not in the grid

    def document(self, unix_time: float) -> Document:
        name, network = self._fleet.name, self._network
        buses = self._table("buses", network.buses, _NO_BUS)
        branches = self._table("branches", network.branches, _NO_BRANCH)
        self._mark_breakers(branches)
        agents = self._agents()
        suspects = self._readings("bad_data")
        suspects.sort(key=lambda entry: (not entry["live"], -(entry["normalized_residual"] or 0)))
        tests = [a.estimate["chi_square"] for a in self._givers if self._live(a)]
        return {
            "version": VERSION,
            "time": round(unix_time, 3),
            "grid": None if name is None else text(unquote(name)),
            "model": next(
                (a.status["model"] for a in self._members if a.status.get("model")), "dc"
            ),
            "fingerprint": self._fleet.fingerprint,
            "broker": dict(vars(self._broker)),
            "notices": list(self._notices(agents)),
            "unusable_payloads": self._fleet.unusable,
            "chi_square": min(filter(None, tests), key=lambda test: test["p"], default=None),
            "convergence": self._convergence(),
            "agents": agents,
            "buses": list(buses.values()),
            "branches": list(branches.values()),
            "bad_data": suspects,
            "readings": self._readings("readings"),
        }

    def _live(self, agent: HeardAgent) -> bool:
        return agent in self._estimating and agent.estimate["current"]

    def _age_s(self, at: float) -> float | None:
        return None if at == NEVER else round(self._now - at, 1)

    def _origin(self, agent: HeardAgent) -> Document:
        age_s = self._age_s(agent.estimate_at)
        return {"live": self._live(agent), "age_s": age_s, "agent": agent.name}

    def _table(self, table: str, keys: Iterable[Key], nothing: Document) -> dict[Key, Document]:
        given: dict[Key, Document] = {}
        for agent in self._givers:
            origin = self._origin(agent)
            entries = {key_of(entry): entry | origin for entry in agent.estimate[table]}
            given |= entries
            if agent in self._estimating:
                self._strangers |= entries.keys() - keys
        return {k: given.get(k) or dict(zip(_PLACE, k, strict=False)) | nothing for k in keys}

    def _mark_breakers(self, branches: dict[Key, Document]) -> None:
        ends: dict[Key | None, dict[int, bool]] = {}
        for agent in self._members:
            if agent.breakers and self._fleet.fingerprint in (None, agent.breakers["fingerprint"]):
                for entry in agent.breakers["breakers"]:
                    branch = self._network.find(key_of(entry))
                    ends.setdefault(branch, {})[entry["bus"]] = entry["closed"]
        grid = self._network.grid
        for position, (key, entry) in enumerate(branches.items()):
            entry["open_at"] = [bus for bus, closed in ends.get(key, {}).items() if not closed]
            if key in ends:
                entry["closed"] = not entry["open_at"]
            elif entry["std_mw"] is not None:  # only an open branch is known to carry exactly 0
                entry["closed"] = not entry["flow_mw"] == entry["std_mw"] == 0
            else:
                entry["closed"] = grid.branches[position].in_service if grid else None

    def _readings(self, table: str) -> list[Document]:
        readings = []
        for agent in self._givers:
            origin = self._origin(agent)
            for entry in agent.estimate[table]:
                ages = entry["age_s"], origin["age_s"]
                age_s = None if None in ages else round(sum(ages), 1)
                readings.append(entry | origin | {"age_s": age_s})
        return readings

    def _convergence(self) -> Document | None:
        given = [a.estimate for a in self._estimating if "converged" in a.estimate]
        if not given:
            return None
        pending = [estimate.get("step") for estimate in given if not estimate["converged"]]
        small = all(step is not None and step < TRACKING_STEP for step in pending)
        return {
            "state": "converged" if not pending else "tracking" if small else "not converged",
            "step": max((e["step"] for e in given if e.get("step") is not None), default=None),
        }

    def _areas(self) -> dict[str, list[int]]:
        plan = self._fleet.plan
        if plan and self._fleet.as_planned:
            return {plan.name[area]: list(buses) for area, buses in plan.buses.items()}
        # A stand-in reports the buses of those that it hosts as well, so the smaller claim holds.
        claims = sorted(self._members, key=lambda agent: -len(agent.buses))
        owners = {bus: agent.name for agent in claims for bus in agent.buses}
        areas: dict[str, list[int]] = {}
        for bus, name in sorted(owners.items()):
            if (bus,) in self._network.buses:
                areas.setdefault(name, []).append(bus)
        return areas

    def _agents(self) -> list[Document]:
        areas = self._areas()
        hosts = {name: agent.name for agent in self._alive for name in agent.status["hosts"]}
        entries = []
        for agent in self._roster:
            status, alive = agent.status, self._broker.connected and agent.alive(self._now)
            if alive:
                health = "online" if self._fleet.fits(agent) else "left out"
            else:
                health = "silent" if self._broker.connected else "unknown"
            entries.append(
                {
                    "name": agent.name,
                    "state": health,
                    "age_s": self._age_s(agent.status_at),
                    "current": self._live(agent),
                    "hosted_by": None if health == "online" else hosts.get(agent.name),
                    "buses": areas.get(agent.name, []),
                    "messages_per_s": agent.messages_per_s() if alive else None,
                    **{k: status.get(k) for k in ("readings", "sent", "received", "dropped")},
                    **{k: status[k] if alive else [] for k in ("hosts", "sources", "problems")},
                }
            )
        return entries

    def _notices(self, agents: list[Document]) -> Iterator[str]:
        fleet, broker = self._fleet, self._broker
        if not broker.connected:
            yield f"No connection to the broker: {broker.problem or 'connecting'}."
            return
        if late := [agent.name for agent in self._members if agent.held_up(self._now)]:
            yield f"Messages are reaching this monitor too late to count as live: {_some(late)}."
        elif not self._alive:
            yield (
                "No agent is running." if fleet.name is None else "No agent of this grid is heard."
            )
        others = [name for name, at in fleet.other_grids.items() if self._now - at < OTHER_GRID_S]
        if others and (fleet.guessed or not self._alive):
            names = _some(text(unquote(name)) or "" for name in others)
            yield f"This broker also carries {names}. Choose a grid with --grid."
        if fleet.plan and not fleet.as_planned:
            yield (
                f"The fleet's plan ({fleet.fingerprint}) is not the one configured here "
                f"({fleet.plan.fingerprint:08x}): its grid, areas or rules differ."
            )
        if odd := [agent["name"] for agent in agents if agent["state"] == "left out"]:
            yield f"Left out for having another grid, areas or rules: {_some(odd)}."
        if self._strangers:
            places = _some("-".join(map(str, key[:2])) for key in sorted(self._strangers))
            yield (
                f"The fleet has buses or branches that this grid lacks, and they are not shown: "
                f"{places}. Give the fleet's own grid file."
            )
        elif unclaimed := self._unclaimed(agents):
            yield (
                f"This grid has buses that no agent reports: {_some(map(str, unclaimed))}. "
                "Is it the fleet's own grid file?"
            )
        errors = (
            f"{a.name}: {a.estimate['error']}" for a in self._estimating if a.estimate["error"]
        )
        if error := min(errors, default=None):
            yield error

    def _unclaimed(self, agents: list[Document]) -> list[int]:
        """Known only while the whole fleet is live."""
        if not agents or not all(agent["current"] for agent in agents):
            return []
        claimed = {bus for agent in agents for bus in agent["buses"]}
        return [bus for (bus,) in self._network.buses if bus not in claimed]


def _some(names: Iterable[str], most: int = 5) -> str:
    listed = list(names)
    return ", ".join(listed[:most]) + (f" and {len(listed) - most} more" if listed[most:] else "")


def _natural(name: str) -> list[str]:
    """bus2 comes before bus10."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split("([0-9]+)", name)]
