"""What a fleet has lost, which no verdict shows: an estimate of nothing can be `good`."""

from __future__ import annotations

from collections.abc import Iterator

from edgebp.monitor.changes.coverage import Coverage, places
from edgebp.monitor.changes.look import Look, MeterId, fields_of, meter_of, sentence
from edgebp.monitor.changes.meters import Meters
from edgebp.monitor.text import first_few
from edgebp.protocol.wire.documents import Document

KINDS = "broker", "fleet", "readings", "meters", "coverage", "agents", "sources", "rejected"
TOTAL = KINDS[:3]  # with any of these, there is no estimate of the grid as it is now
MOST_LISTED = 1000


def summary(look: Look, meters: Meters, coverage: Coverage) -> Document:
    """Return the state's fields on what is lost, and mark the buses and branches that it is at."""
    state = look.state
    online = any(agent["state"] == "online" for agent in state["agents"])
    stopped, silent = meters.stopped() if online else ([], [])
    lost = [key for key in coverage.lost() if key in look.rows] if online else []
    for key in lost:
        look.rows[key]["coverage_lost"] = True
    for key in {key[1:2] for key in stopped} & look.rows.keys():
        look.rows[key]["meters_stopped"] = "all" if key[0] in silent else "some"
    found = dict(_of_the_fleet(look))
    if stopped and len(stopped) == len(meters.known):
        found["readings"] = "every meter has stopped"
    elif stopped:
        found["meters"] = _stopped(look, stopped, silent, len(meters.known))
    if lost:
        found["coverage"] = f"coverage is lost at {places(lost, look)}"
    return {
        "outages": [
            {"outage": kind, "total": kind in TOTAL, "text": sentence(found[kind])}
            for kind in KINDS
            if kind in found
        ],
        "meters": {
            "known": len(meters.known),
            "stopped": len(stopped),
            "first_stopped": list(map(fields_of, stopped[:MOST_LISTED])),
        },
    }


def _of_the_fleet(look: Look) -> Iterator[tuple[str, str]]:
    state = look.state
    agents = state["agents"]
    online = [agent for agent in agents if agent["state"] == "online"]
    if not state["broker"]["connected"]:
        yield "broker", "this monitor has no connection to the broker"
    elif state["listening"]:
        return
    elif not online:
        yield "fleet", "no agent of the fleet is heard"
    else:
        if not any(agent["readings"] != 0 for agent in online):
            yield "readings", "no agent has any reading"
        if away := [a["name"] for a in agents if a["state"] in ("silent", "left out")]:
            yield "agents", f"the estimate lacks the readings of {first_few(away)}"
        failed = [
            f"{source['name']!r} of {agent['name']}"
            for agent in online
            for source in agent["sources"]
            if source["state"] == "failed"
        ]
        if failed:
            count = f"{len(failed)} sources have" if failed[1:] else "a source has"
            yield "sources", f"{count} failed: {first_few(failed, 3)}"
        if rejected := [row for row in state["bad_data"] if row["rejected"] and row["live"]]:
            one = f"{look.meter(meter_of(rejected[0]))} is"
            yield "rejected", f"{f'{len(rejected)} meters are' if rejected[1:] else one} rejected"


def _stopped(look: Look, stopped: list[MeterId], silent: list[int], known: int) -> str:
    if not stopped[1:]:
        return f"{look.meter(stopped[0])} has stopped"
    buses = sorted({key[1] for key in stopped})
    if buses == silent:
        return f"all meters at {look.buses(buses)} have stopped"
    return f"{len(stopped):,} of {known:,} meters have stopped, at {look.buses(buses)}"
