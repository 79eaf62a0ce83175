"""The present state of a fleet as one document, in which every value says whether it is live."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal
from urllib.parse import unquote

from edgebp.formats.results import estimated_taps
from edgebp.measurement.kinds import KINDS
from edgebp.monitor.check.checker import CheckResult
from edgebp.monitor.dashboard import alarms
from edgebp.monitor.dashboard.equipment import mark_breakers, mark_positions
from edgebp.monitor.heard import NEVER, HeardAgent
from edgebp.monitor.known_grid import Key
from edgebp.monitor.text import first_few
from edgebp.monitor.view import FleetView
from edgebp.monitor.wording import Wording
from edgebp.protocol.plan import Rules, a_model_error
from edgebp.protocol.wire.documents import Document
from edgebp.protocol.wire.estimate import observable
from edgebp.protocol.wire.typed import printable
from edgebp.quality.limits import LIKELY, Limits
from edgebp.quality.verdict import Verdict, some
from edgebp.solver.gauss_newton.tuning import SHORT

VERSION = 1
MOST_CAUSES = 3  # other model errors that get a notice
REJOINING_S = 2.5  # that an agent may take to come back to a broker that has restarted
OTHER_GRID_S = 30.0  # for which another fleet is mentioned after its last heartbeat

RATINGS = "rating_mva", "from_rating_a", "to_rating_a"

_PLACE = ("bus", "to_bus", "circuit")
_NOBODY = {"live": False, "age_s": None, "agent": None}
_NO_BUS = {"angle_deg": None, "std_deg": None}
_NO_BRANCH = {"flow_mw": None, "std_mw": None}


@dataclass
class Connection:
    url: str | None = None
    connected: bool = False
    problem: str | None = None
    since: float = NEVER  # from when the watcher has listened without a break
    waiting: bool = False  # to hear each agent, for the first time since then

    def begin(self, now: float) -> None:
        self.connected, self.problem, self.since, self.waiting = True, None, now, True


class FleetState:
    def __init__(self, view: FleetView, broker: Connection, found: CheckResult, now: float) -> None:
        self._view, self._broker, self._now = view, broker, now
        self._shown = sorted(view.review(now), key=lambda agent: _natural(agent.name))
        self._members = list(filter(view.fits, self._shown))
        self._online = view.online(now) if broker.connected else {}
        self._latest = view.latest(now) if broker.connected else {}
        self._live = view.estimates(now) if broker.connected else {}
        self._found = found if self._online else CheckResult()
        self._listened_s = now - broker.since - REJOINING_S
        # A healthy agent speaks within a heartbeat, so the log waits no longer than that for one.
        unheard = [agent for agent in self._members if agent.name not in self._latest]
        waits_s = [0.0 if agent.offline else agent.heartbeat_s for agent in unheard]
        waits_s += [Rules.heartbeat_s] * (not self._online)
        broker.waiting = broker.waiting and any(self._listened_s < each for each in waits_s)
        self._listening = broker.connected and broker.waiting
        self._strangers: set[Key] = set()  # in estimates, but not in the grid

    def listed_s(self) -> dict[int, float]:
        """Return how old each bus's last list of readings is, if its own agent has an estimate."""
        areas, agents = self._view.areas(), self._view.agents
        return {
            bus: self._now - agents[name].listed_at
            for name, estimate in self._latest.items()
            if estimate.buses and agents[name].full and agents[name].listed_at != NEVER
            for bus in areas.get(name, ())
        }

    def document(self, unix_time: float, wording: Wording) -> Document:
        """Return `/state.json`'s document, with the limits and units of `wording`."""
        view = self._view
        buses = self._table("buses", view.known.buses, _NO_BUS)
        branches = self._table("branches", view.known.branches, _NO_BRANCH)
        self._mark_equipment(buses, branches)
        tables = {"buses": list(buses.values()), "branches": list(branches.values())}
        wording.learn(tables)
        wording.limits.apply(view.grid, tables)
        self._mark_voltages(buses, wording.limits)
        overloads = self._mark_overloads(branches)
        agents, changeover = self._agents(), self._changeover()
        readings, suspects = self._readings()
        suspects.sort(key=lambda entry: (not entry["live"], -(entry["normalized_residual"] or 0)))
        tests = [e.chi_square.to_json() for e in self._live.values() if e.chi_square]
        verdict, reasons = self._verdict()
        statuses = [*self._online.values(), *(a.status for a in self._members if a.status)]
        models = (agent.status.model for agent in self._members if agent.status)
        return {
            "version": VERSION,
            "time": round(unix_time, 3),
            "grid": view.name and printable(unquote(view.name)),
            "model": printable(next(filter(None, models), "dc")),
            "model_error": next((status.model_error or 0.0 for status in statuses), 0.0),
            "kinds": {
                name: {"label": kind.label, "unit": kind.unit.symbol, "digits": kind.unit.digits}
                for name, kind in KINDS.items()
            },
            "fingerprint": view.fingerprint and printable(view.fingerprint),
            "changeover": changeover,
            "broker": {key: getattr(self._broker, key) for key in ("url", "connected", "problem")},
            "ended": None,
            "listening": self._listening,
            "notices": list(map(printable, self._notices(agents, changeover))),
            "unusable_payloads": view.unusable,
            "verdict": verdict,
            "reasons": list(map(printable, reasons)),
            "diagnosis": [_safe(each.to_json()) for each in self._found.diagnosis],
            "cannot_diagnose": self._found.problem,
            "cannot_check": list(map(printable, self._found.remote)),
            "chi_square": min(tests, key=lambda test: test["p"], default=None),
            "convergence": self._convergence(),
            "overloads": overloads,
            "agents": agents,
            **alarms.summary(tables, wording),
            **tables,
            "bad_data": suspects,
            "readings": readings,
        }

    def _changeover(self) -> Document | None:
        if not (self._online and (found := self._view.changeover(self._now))):
            return None
        return {"fingerprint": printable(found[0]), "waiting_for": sorted(found[1], key=_natural)}

    def _verdict(self) -> tuple[Verdict, list[str]]:
        if not self._broker.connected:
            return "settling", ["This monitor has no connection to the broker."]
        verdict, reasons = self._view.verdict(self._now)
        if faulty := [each.agent for each in self._found.diagnosis if each.agent]:
            reason = f"The work of {some(faulty)} fails this monitor's check."
            return "suspect", [reason, *reasons]
        return verdict, reasons

    def _age_s(self, at: float) -> float | None:
        return None if at == NEVER else round(self._now - at, 1)

    def _origin(self, agent: HeardAgent) -> Document:
        age_s = self._age_s(agent.estimate_at)
        return {"live": agent.name in self._live, "age_s": age_s, "agent": agent.name}

    def _table(
        self, table: Literal["buses", "branches"], keys: Iterable[Key], nothing: Document
    ) -> dict[Key, Document]:
        given = self._view.rows(table, self._now)
        origins = {agent: self._origin(agent) for agent in self._members}
        self._strangers |= {k for k in given.keys() - keys if given[k].agent.name in self._latest}
        known, entries = self._view.known, {}
        for key in keys:
            row, agent = given.get(key, ({}, None))
            origin = origins.get(agent, _NOBODY) if agent else _NOBODY
            entry = dict(zip(_PLACE, key, strict=False)) | nothing | {"stand_in": False}
            entry |= origin if origin is _NOBODY else row | origin
            known.note(key, entry)
            entry["name"] = known.names.get(key)
            entries[key] = entry | {"observable": observable(entry, next(iter(nothing)))}
        return entries

    def _mark_equipment(self, buses: dict[Key, Document], branches: dict[Key, Document]) -> None:
        view = self._view
        given = (agent.breakers for agent in self._members if agent.breakers)
        reports = [each for each in given if view.fingerprint in (None, each.fingerprint)]
        mark_breakers(view.known, reports, branches)
        mark_positions(view.known, reports, buses, branches)
        for key, entry in branches.items():
            tapped = entry["taps"] or estimated_taps(entry)
            entry["transformer"] = key in view.known.transformers or bool(tapped)
            if filed := view.known.filed_branch(key):
                entry |= {name: value for name in RATINGS if (value := getattr(filed, name))}

    def _mark_voltages(self, buses: dict[Key, Document], limits: Limits) -> None:
        """Mark the live voltages that are likely outside their limits."""
        for bus in (entry for entry in buses.values() if "voltage_pu" in entry):
            chances = {side: bus[f"{side}_voltage_probability"] or 0.0 for side in ("low", "high")}
            past = (side for side, chance in chances.items() if bus["live"] and chance >= LIKELY)
            bus["voltage_limits_pu"] = [*limits.of_bus(self._view.grid, bus["bus"])]
            bus["voltage_limit"] = next(past, None)

    def _mark_overloads(self, branches: dict[Key, Document]) -> Document | None:
        """Mark the live loadings that are likely over their limit. An unknown one is not low."""
        rated, filed = self._view.known.rated, self._view.grid is not None
        for key, entry in branches.items():
            chance = entry["overload_probability"] if key in rated and entry["live"] else None
            # An agent of commit fb43608 does not tell whether its branches have ratings.
            entry["rated"] = key in rated or (
                False if filed or "loading_percent" in entry else None
            )
            entry["overloaded"] = None if chance is None else chance >= LIKELY
        found = Counter(e["overloaded"] for e in branches.values() if e["rated"] is not False)
        counts = {"rated": found.total(), "over": found[True], "unknown": found[None]}
        return counts if rated else None

    def _readings(self) -> tuple[list[Document], list[Document]]:
        """Return the rows of all the agents' readings, and those of the bad data among them."""
        readings: list[Document] = []
        suspects: list[Document] = []
        for agent in self._members:
            if not agent.estimate:
                continue
            origin = self._origin(agent)
            listed_s = None if agent.listed_at == NEVER else self._now - agent.listed_at
            ages_s = {row.key: row.age_s for row in agent.estimate.readings}
            for rows, table in (
                (agent.estimate.readings, readings),
                (agent.estimate.bad_data, suspects),
            ):
                for row in rows:
                    age_s = ages_s.get(row.key)
                    age_s = (
                        None if age_s is None or listed_s is None else round(age_s + listed_s, 2)
                    )
                    table.append(entry := _safe(row.to_json()) | origin | {"age_s": age_s})
                    del entry["row"]
        return readings, suspects

    def _convergence(self) -> Document | None:
        given = [e for e in self._latest.values() if isinstance(e.converged, bool)]
        if not given:
            return None
        pending = [estimate.step for estimate in given if not estimate.converged]
        small = all(isinstance(step, float) and step < SHORT for step in pending)
        return {
            "state": "converged" if not pending else "tracking" if small else "not converged",
            "step": max((e.step for e in given if isinstance(e.step, float)), default=None),
        }

    def _agents(self) -> list[Document]:
        areas = self._view.areas()
        hosts = {other: name for name, status in self._online.items() for other in status.hosts}
        entries = []
        for agent in self._shown:
            name, status = agent.name, agent.status
            running = status if self._broker.connected and agent.alive(self._now) else None
            if running:
                health = "online" if name in self._online else "left out"
            else:
                awaited = self._listened_s < (0.0 if agent.offline else agent.timeout_s)
                health = "silent" if self._broker.connected and not awaited else "unknown"
            entries.append(
                {
                    "name": name,
                    "state": health,
                    "age_s": self._age_s(agent.status_at),
                    "current": name in self._live,
                    "verdict": self._latest[name].verdict if name in self._latest else None,
                    "passes_check": (self._found.agents or {}).get(name),
                    "hosted_by": None if health == "online" else hosts.get(name),
                    "buses": areas.get(name, []),
                    "messages_per_s": agent.messages_per_s() if running else None,
                    "readings": status and status.readings,
                    "sent": status and status.sent,
                    "received": status and status.received,
                    "sent_bytes": status and status.sent_bytes,
                    "received_bytes": status and status.received_bytes,
                    "dropped": status and sum(status.dropped.values()),
                    "hosts": list(map(printable, running.hosts)) if running else [],
                    "sources": [_safe(s.to_json()) for s in running.sources] if running else [],
                    "problems": list(map(printable, running.problems)) if running else [],
                }
            )
        return entries

    def _notices(self, agents: list[Document], coming: Document | None) -> Iterator[str]:
        view, broker = self._view, self._broker
        if not broker.connected:
            yield f"No connection to the broker: {broker.problem or 'connecting'}."
            return
        if late := [agent.name for agent in self._members if agent.held_up(self._now)]:
            names = first_few(late)
            yield f"Messages are reaching this monitor too late to count as live: {names}."
        elif not (self._online or self._listening):
            yield "No agent is running." if view.name is None else "No agent of this grid is heard."
        others = [name for name, at in view.other_grids.items() if self._now - at < OTHER_GRID_S]
        if others and (view.guessed or not self._online):
            names = first_few(map(unquote, others))
            yield f"This broker also carries {names}. Choose a grid with --grid."
        percent = next((status.model_error or 0.0 for status in self._online.values()), 0.0)
        if view.plan and not view.as_planned:
            same = not self._online or percent == view.plan.prior.model_error
            cause = (
                "its grid, areas or rules differ" if same else f"it has {a_model_error(percent)}"
            )
            yield (
                f"The fleet's plan ({view.fingerprint}) is not the one configured here "
                f"({view.plan.fingerprint_hex}): {cause}."
            )
        if coming:
            waiting = coming["waiting_for"]
            yield f"Changing over to plan {coming['fingerprint']}." + (
                f" Still to be updated: {first_few(waiting, 20)}." * bool(waiting)
            )
        yield from self._left_out(agents, percent)
        if self._strangers:
            places = first_few("-".join(map(str, key[:2])) for key in sorted(self._strangers))
            yield (
                f"The fleet has buses or branches that this grid lacks, and they are not shown: "
                f"{places}. Give the fleet's own grid file."
            )
        elif unclaimed := self._unclaimed(agents):
            yield (
                f"This grid has buses that no agent reports: {first_few(map(str, unclaimed))}. "
                "Is it the fleet's own grid file?"
            )
        if remote := self._found.remote:
            names = first_few(remote)
            yield f"On other brokers, so their work cannot be checked from here: {names}."
        if error := min(view.errors(self._now), default=None):
            yield error

    def _left_out(self, agents: list[Document], percent: float) -> Iterator[str]:
        """Yield a notice for each cause that keeps agents out of a fleet with that model error."""
        by_percent: dict[float, list[str]] = {}
        for name in (agent["name"] for agent in agents if agent["state"] == "left out"):
            status = self._view.agents[name].status
            by_percent.setdefault((status and status.model_error) or 0.0, []).append(name)
        if odd := by_percent.pop(percent, None):
            yield f"Left out for having another grid, areas or rules: {first_few(odd)}."
        for theirs, names in sorted(by_percent.items())[:MOST_CAUSES]:
            yield (
                f"Left out for having {a_model_error(theirs)}, where the fleet has "
                f"{a_model_error(percent)}: {first_few(names)}."
                + " An earlier release can have none, and must be upgraded."
                * (not theirs)
            )

    def _unclaimed(self, agents: list[Document]) -> list[int]:
        """Return the buses that no agent reports, which is known only while all agents are live."""
        if not agents or not all(agent["current"] for agent in agents):
            return []
        claimed = {bus for agent in agents for bus in agent["buses"]}
        return [bus for (bus,) in self._view.known.buses if bus not in claimed]


def _safe(entry: Document) -> Document:
    """Return the entry with its text made printable, even on a terminal."""
    return {key: printable(value) if type(value) is str else value for key, value in entry.items()}


def _natural(name: str) -> list[str]:
    """Return a sort key by which bus2 comes before bus10."""
    return [part.zfill(20) if part.isdecimal() else part for part in re.split("([0-9]+)", name)]
