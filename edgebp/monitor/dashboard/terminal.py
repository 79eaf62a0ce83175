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


async def show(board: Dashboard, brokers: Sequence[Address], stream: TextIO) -> None:
    """Watch the fleet and keep the screen up to date, until cancelled."""
    began = time.monotonic()
    async with board.watching(brokers):
        await asyncio.sleep(FIRST_WORDS_S)
        with screen(stream) as draw:
            while True:
                state = board.state
                draw(
                    _snapshot(state, time.monotonic() - began), len(state["agents"]), _notes(state)
                )
                await asyncio.sleep(REFRESH_S)


def _snapshot(state: Document, time_s: float) -> Snapshot:
    """A table has no way to make a value look old, so it shows none."""
    buses = [
        entry
        if entry["live"]
        else dict.fromkeys(entry) | {"bus": entry["bus"], "observable": False}
        for entry in state["buses"]
    ]
    online = [agent["name"] for agent in state["agents"] if agent["state"] == "online"]
    return Snapshot(time_s, state | {"buses": buses}, None, online)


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
        f"branch {entry['bus']}-{entry['to_bus']} is open"
        for entry in state["branches"]
        if entry["open_at"]
    ]
    suspects = [
        f"suspect reading: {text.place(entry | {'circuit': entry['circuit'] or 1})}"
        for entry in state["bad_data"]
        if entry["live"]
    ]
    notes = list(state["notices"])
    if state["convergence"] and state["convergence"]["state"] == "not converged":
        notes.append("the estimate has not converged")
    for lines in silent, sources, opened, suspects:
        notes += lines[:MOST_NOTES]
        if lines[MOST_NOTES:]:
            notes[-1] += f" (and {len(lines) - MOST_NOTES} more)"
    return notes
