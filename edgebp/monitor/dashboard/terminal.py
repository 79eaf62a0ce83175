"""The state as the live table of an emulation, for use over ssh."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Sequence
from typing import TextIO

from edgebp.monitor import text
from edgebp.monitor.dashboard.live import REFRESH_S, Dashboard
from edgebp.monitor.progress import screen
from edgebp.monitor.snapshot import Snapshot
from edgebp.protocol.wire.documents import Document
from edgebp.transport.mqtt import Address

MOST_NOTES = 4  # of each kind
FIRST_WORDS_S = 1.5  # within which a running fleet has repeated everything

_AGELESS = "bus", "to_bus", "circuit", "name", "taps", "shunts"


async def show(board: Dashboard, brokers: Sequence[Address], stream: TextIO) -> None:
    """Watch the fleet and keep the screen up to date, until cancelled."""
    began = time.monotonic()
    async with board.watching(brokers):
        await asyncio.sleep(FIRST_WORDS_S)
        with screen(stream) as draw:
            while True:
                state = board.state
                faults = board.log.memory.faults.standing[:MOST_NOTES]
                notes = [*(fault.text for fault in faults), *_notes(state)]
                snapshot = _snapshot(state, time.monotonic() - began)
                draw(snapshot, len(state["agents"]), notes, board.wording)
                await asyncio.sleep(REFRESH_S)


def _snapshot(state: Document, time_s: float) -> Snapshot:
    """Return the state as a snapshot without its old values, which a table cannot show as old."""
    tables = {table: list(map(_if_live, state[table])) for table in ("buses", "branches")}
    online = [agent["name"] for agent in state["agents"] if agent["state"] == "online"]
    return Snapshot(time_s, state | tables, None, online)


def _if_live(entry: Document) -> Document:
    if entry["live"]:
        return entry
    kept = {key: entry[key] for key in _AGELESS if key in entry}
    return dict.fromkeys(entry) | kept | {"observable": False}


def _notes(state: Document) -> list[str]:
    silent = [
        f"{a['name']} is silent" + (f", hosted by {a['hosted_by']}" if a["hosted_by"] else "")
        for a in state["agents"]
        if a["state"] == "silent"
    ]
    sources = [
        f"{agent['name']}: source {source['name']} is {source['state']}"
        for agent in state["agents"]
        for source in agent["sources"]
        if source["state"] != "ok"
    ]
    opened = [
        _opened(entry)
        for entry in state["branches"]
        if entry["open_at"] or entry["energised_from"] is not None
    ]
    names = {bus["bus"]: bus["name"] for bus in state["buses"]}
    suspects = [
        f"{'rejected' if entry['rejected'] else 'suspect'} reading: "
        f"{text.place(entry | {'circuit': entry['circuit'] or 1})}"
        + (f", at {name!r}" if (name := names.get(entry["bus"])) else "")
        for entry in text.beyond_chance(state)
        if entry["live"]
    ]
    told = "readings", "meters", "coverage"  # The other outages have notes of their own.
    notes = [*state["notices"], *(o["text"] for o in state["outages"] if o["outage"] in told)]
    if state["cannot_diagnose"] and (suspects or state["verdict"] == "suspect"):
        notes.append(f"no diagnosis, as {state['cannot_diagnose']}")
    if state["convergence"] and state["convergence"]["state"] == "not converged":
        notes.append("the estimate has not converged")
    for lines in silent, sources, opened, suspects:
        notes += lines[:MOST_NOTES]
        if lines[MOST_NOTES:]:
            notes[-1] += f" (and {len(lines) - MOST_NOTES} more)"
    return notes


def _opened(branch: Document) -> str:
    if (end := branch["energised_from"]) is None:
        return f"{text.called(branch)} is open"
    far = branch["to_bus"] if end == branch["bus"] else branch["bus"]
    return f"{text.called(branch)} is open at bus {far}, and energised from bus {end}"
