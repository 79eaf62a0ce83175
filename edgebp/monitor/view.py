"""A fleet as a listener sees it: the agents' own statuses and estimates, and nothing else."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from itertools import islice
from typing import Any

from edgebp.errors import ProtocolError
from edgebp.inference.audit import chi_square_json
from edgebp.inference.estimate import unknown
from edgebp.protocol.membership.failover import SILENT_BEATS
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire import codec, documents
from edgebp.protocol.wire.topics import Topic

Document = dict[str, Any]

TABLES = ("buses", "branches", "bad_data", "readings")


@dataclass(frozen=True)
class _Received:
    document: Document
    at: float


class FleetView:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._timeout_s = SILENT_BEATS * plan.rules.heartbeat_s
        self._statuses: dict[str, _Received] = {}
        self._estimates: dict[str, _Received] = {}

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        """Take a live publication. A retained one may be of any age, so it has no place here."""
        where = Topic.parse(topic)
        if where is None or where.agent not in self.plan.area_named:
            return
        with contextlib.suppress(ProtocolError):  # the agents count and report those
            if where.channel == "status":
                self._take_status(where.agent, payload, now)
            elif where.channel == "estimate":
                self._take_estimate(where.agent, payload, now)

    def _take_status(self, name: str, payload: bytes, now: float) -> None:
        status = documents.load_object(payload, state=str, boot=int, connections=int)
        last = self._statuses[name].document if name in self._statuses else {}
        same_run = last.get("boot") == status["boot"]
        if status["state"] == "online":
            documents.require(status, beat=int)
            if not same_run or status["beat"] >= last["beat"] + (last["state"] != "online"):
                self._statuses[name] = _Received(status, now)
        elif same_run and last["connections"] == status["connections"]:
            self._statuses[name] = _Received(status | {"beat": last["beat"]}, now)

    def _take_estimate(self, name: str, payload: bytes, now: float) -> None:
        estimate = documents.load_object(payload, codec.MAX_BYTES, boot=int, beat=int, current=bool)
        documents.require(estimate, **dict.fromkeys(TABLES, list))
        last = self._estimates[name].document if name in self._estimates else {}
        # A bridge replays retained documents as if they were live.
        if last.get("boot") != estimate["boot"] or estimate["beat"] >= last["beat"]:
            self._estimates[name] = _Received(estimate, now)

    def online(self, now: float) -> dict[str, Document]:
        """The status of each agent that is alive."""
        return {
            name: heard.document
            for name, heard in self._statuses.items()
            if heard.document["state"] == "online" and now - heard.at <= self._timeout_s
        }

    def estimates(self, now: float) -> dict[str, Document]:
        """Those that are current, and whose agents are alive."""
        online = self.online(now)
        return {
            name: heard.document
            for name, heard in self._estimates.items()
            if name in online
            and heard.document["boot"] == online[name]["boot"]
            and heard.document["current"]
            and now - heard.at <= self._timeout_s
        }

    def errors(self, now: float) -> list[str]:
        """Why live agents have given up on an estimate."""
        return [
            f"{name}: {self._estimates[name].document['error']}"
            for name in self.online(now).keys() & self._estimates.keys()
            if "error" in self._estimates[name].document
        ]

    def result(self, now: float) -> Document:
        """The estimates joined into one for the grid. What no agent gives now is null."""
        model, current = self.plan.prior.model, self.estimates(now)
        estimates = self._standing(current)
        blank = unknown(self.plan.grid, model)
        buses = {entry["bus"]: entry for entry in blank["buses"]}
        branches = {(e["bus"], e["to_bus"], e["circuit"]): e for e in blank["branches"]}
        for estimate in estimates:
            buses |= {entry["bus"]: entry for entry in estimate["buses"]}
            branches |= {(e["bus"], e["to_bus"], e["circuit"]): e for e in estimate["branches"]}
        bad_data = [entry for estimate in estimates for entry in estimate["bad_data"]]
        readings = [entry for estimate in estimates for entry in estimate["readings"]]
        converged = bool(estimates) and all(each.get("converged") for each in estimates)
        return {
            "buses": list(buses.values()),
            "branches": list(branches.values()),
            "bad_data": sorted(bad_data, key=lambda entry: -entry["normalized_residual"]),
            "chi_square": self._chi_square(current),
            "readings": sorted(readings, key=lambda entry: (entry["row"] or 0, entry["bus"])),
        } | ({} if model.linear else {"converged": converged})

    def _standing(self, current: dict[str, Document]) -> list[Document]:
        """The current estimates, oldest first. An agent that has just gone quiet may still count as
        alive here, but once a stand-in has spoken for it, its own estimate is out of date."""
        standing: list[Document] = []
        given: set[int] = set()
        for name in sorted(current, key=lambda name: -self._estimates[name].at):
            if self.plan.area_named[name] not in given:
                standing.append(current[name])
                given.update(entry["bus"] for entry in current[name]["buses"])
        return standing[::-1]

    def _chi_square(self, estimates: dict[str, Document]) -> Document | None:
        """Each agent gives that of its whole tree."""
        tests: list[Document] = []
        for part in self.plan.parts:
            given = (estimates.get(self.plan.name[area], {}).get("chi_square") for area in part)
            tests += islice(filter(None, given), 1)
        if not tests:
            return None
        return chi_square_json(
            *(sum(t[key] for t in tests) for key in ("value", "degrees_of_freedom"))
        )
