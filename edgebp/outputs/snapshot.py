"""The estimate at one moment, as outputs see it, whether it is an agent's or a whole fleet's."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from enum import IntFlag
from time import monotonic
from typing import Any

from edgebp.protocol.wire.estimate import read_estimate
from edgebp.quality.verdict import Verdict

Row = Mapping[str, Any]
Place = tuple[int, int | None, int | None]  # a bus, or a branch's from bus, to bus and circuit


class Status(IntFlag):
    """What is to be said against a value. These are also the bits of Modbus's status register."""

    NOT_LIVE = 1
    SETTLING = 2
    SUSPECT = 4
    NO_BASIS = 8
    STAND_IN = 16  # its own agent is silent, so equipment there may have switched unheard
    FORECAST = 32


GOOD = Status(0)
OF_VERDICT: dict[Verdict, Status] = {
    "good": GOOD,
    "settling": Status.SETTLING,
    "suspect": Status.SUSPECT,
}


class Snapshot:
    """The rows of an estimate, each with its status, and the verdict if anyone gives one."""

    def __init__(self, verdict: Verdict | None, rows: Iterable[tuple[Row, Status]] = ()) -> None:
        self.verdict = verdict
        self.rows: dict[Place, tuple[Row, Status]] = {
            (row["bus"], row.get("to_bus"), row.get("circuit")): (row, status)
            for row, status in rows
        }


NOTHING = Snapshot(None)


class Latest:
    """The latest estimate, which becomes a snapshot only if an output asks for it in time."""

    def __init__(self, live: Callable[[], bool] = lambda: True) -> None:
        self._live, self._expires_at = live, -math.inf
        self._make: Callable[[], Snapshot] = lambda: NOTHING
        self._snapshot: Snapshot | None = None

    def offer(self, make: Callable[[], Snapshot], valid_for_s: float) -> None:
        self._make, self._expires_at, self._snapshot = make, monotonic() + valid_for_s, None

    def snapshot(self) -> Snapshot:
        """Return the same object for as long as the estimate is the same."""
        if monotonic() > self._expires_at or not self._live():
            return NOTHING
        self._snapshot = self._snapshot or self._make()
        return self._snapshot


def of_agent(payload: bytes) -> Snapshot:
    """Return the snapshot of the document that an agent has published on its `estimate` topic."""
    estimate = read_estimate(payload)
    assert estimate.verdict
    status = OF_VERDICT[estimate.verdict] | (GOOD if estimate.current else Status.NOT_LIVE)
    return Snapshot(estimate.verdict, ((row, status) for row in estimate.buses + estimate.branches))


def of_fleet(state: Row) -> Snapshot:
    """Return the snapshot of a watcher's state.

    A value is settling if its own agent is, so that one switching does not blank a large grid.
    While the watcher's verdict is `suspect`, so is every value.
    """
    overall = state["verdict"]
    verdicts = {agent["name"]: agent["verdict"] for agent in state["agents"]}

    def status(row: Row) -> Status:
        if not row["live"]:
            return Status.NOT_LIVE
        verdict = overall if overall == "suspect" else verdicts.get(row["agent"]) or overall
        return OF_VERDICT[verdict] | Status.STAND_IN if row["stand_in"] else OF_VERDICT[verdict]

    heard = any(agent["state"] == "online" for agent in state["agents"])
    rows = ((row, status(row)) for row in state["buses"] + state["branches"])
    return Snapshot(overall if heard else None, rows)
