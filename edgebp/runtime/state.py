"""An agent's state file. Whatever happens to it, the agent goes on estimating."""

from __future__ import annotations

import asyncio
import contextlib
import hashlib
import logging
import time
from itertools import count
from pathlib import Path
from typing import Any

from edgebp.errors import ProtocolError
from edgebp.formats.text import write_atomically
from edgebp.protocol import memory
from edgebp.protocol.agent import Agent
from edgebp.protocol.pacing import Pacer
from edgebp.protocol.wire import documents
from edgebp.runtime.clock import Moment

log = logging.getLogger("edgebp")

VERSION = 1
MAX_BYTES = 64 * 2**20
# Seldom, for an SD card's sake. A breaker or an event matters more than a reading, which fades.
CHECK_S, READINGS_INTERVAL_S, BREAKERS_INTERVAL_S, BURST = 1.0, 30.0, 10.0, 4
UNSAVED = (-1, -1)  # in place of the revisions of readings and breakers


class StateFile:
    def __init__(self, path: Path, agent: Agent) -> None:
        self._path, self._agent = path, agent
        self._owner = {"grid": agent.plan.grid.name, "agent": agent.name}
        self._pacers = Pacer(READINGS_INTERVAL_S, BURST), Pacer(BREAKERS_INTERVAL_S, BURST)
        # An agent with no meters must also know, at its next start, which plan it ran.
        self._saved = UNSAVED
        self._writing: asyncio.Future[None] | None = None

    def restore(self) -> None:
        try:
            with self._path.open("rb") as file:
                saved = self._parse(file.read(MAX_BYTES + 1))
        except FileNotFoundError:
            return
        except (OSError, ProtocolError) as error:
            self._set_aside(getattr(error, "strerror", None) or str(error))
            return
        downtime_s = Moment.now().since(Moment(*saved["moment"]))
        if downtime_s is None and saved["readings"]:
            log.warning("%s: the time since it was saved is unknown: readings expire", self._path)
        complaints = memory.recall(self._agent, saved, downtime_s, time.monotonic())
        if complaints:
            log.warning("%s: left out %d entries: %s", self._path, len(complaints), complaints[0])
        if saved.get("plan") == self._agent.plan.fingerprint_hex:
            self._saved = self._revisions()

    async def keep(self) -> None:
        """Save the agent's state as it changes, and once more on being cancelled."""
        try:
            while True:
                await asyncio.sleep(CHECK_S)
                if self.due(time.monotonic()):
                    await self._save()
        finally:
            if self._revisions() != self._saved:
                await self._save()

    def due(self, now: float) -> bool:
        """Whether to save now. A yes counts against the limit on the rate of saving."""
        revisions = self._revisions()
        for pacer, revision, saved in zip(self._pacers, revisions, self._saved, strict=True):
            pacer.pending = revision != saved
            if pacer.due <= now:
                pacer.sent(now)
                return True
        return False

    def _revisions(self) -> tuple[int, int]:
        readings = self._agent.home.readings
        return readings.taken, self._agent.equipment.revision + readings.events.widenings

    async def _save(self) -> None:
        if self._writing:  # a thread cannot be cancelled
            await asyncio.wait([self._writing])
        agent, revisions = self._agent, self._revisions()
        if agent.heartbeats.standing_by(time.monotonic()):  # the file is its namesake's
            return
        state = self._owner | {"moment": Moment.now(), "plan": agent.plan.fingerprint_hex}
        state |= memory.remember(agent, time.monotonic())
        document = {"version": VERSION, "sha256": _checksum(state), "state": state}
        self._writing = asyncio.get_running_loop().run_in_executor(
            None, write_atomically, self._path, documents.dump(document)
        )
        try:
            await asyncio.shield(self._writing)
        except OSError as error:
            problem = f"cannot save {self._path}: {error.strerror}"
            agent.problems.note("state", problem, time.monotonic())
        else:
            self._saved = revisions
            agent.problems.clear("state", f"has saved {self._path}")

    def _parse(self, payload: bytes) -> dict[str, Any]:
        document = documents.load_object(payload, MAX_BYTES, version=int)
        if document["version"] != VERSION:
            raise ProtocolError("version", f"it is of version {document['version']}")
        documents.require(document, sha256=str, state=dict)
        state: dict[str, Any] = document["state"]
        with contextlib.suppress(ValueError):  # NaN has no checksum
            if _checksum(state) == document["sha256"]:
                if self._owner.items() <= state.items():
                    return state
                raise ProtocolError("grid", f"it is that of {state['agent']} of {state['grid']}")
        raise ProtocolError("malformed", "its checksum is wrong")

    def _set_aside(self, cause: str) -> None:
        names = (self._path.with_name(f"{self._path.name}.damaged-{n}") for n in count(1))
        try:
            kept = f"kept as {self._path.rename(next(n for n in names if not n.exists())).name}"
        except OSError as error:
            kept = f"cannot move it: {error.strerror}"
        problem = f"starting afresh, as {self._path} is unusable ({cause}); {kept}"
        self._agent.problems.note("old state", problem, time.monotonic())


def plan_saved(path: Path, unsaid: str) -> str | None:
    """Return the fingerprint of the plan under which a state file was saved, or None if it cannot
    be read. A file of commit fb43608 names none, and gives `unsaid`."""
    try:
        with path.open("rb") as file:
            state = documents.load_object(file.read(MAX_BYTES + 1), MAX_BYTES, state=dict)["state"]
    except (OSError, ProtocolError):
        return None
    return str(state.get("plan", unsaid))


def _checksum(state: dict[str, Any]) -> str:
    return hashlib.sha256(documents.dump(state)).hexdigest()
