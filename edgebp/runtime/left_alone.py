"""The marker file that keeps an agent away from a station which another master has taken.

Only the file's existence counts, so a damaged one still protects the control centre. An operator
deletes it to let the agent connect again.
"""

from __future__ import annotations

import asyncio
import json
import os
import re
from datetime import UTC, datetime
from pathlib import Path

from edgebp.formats.text import write_atomically

VERSION = 1
CHECK_S = 0.5


class LeftAlone:
    """The marker that says that one agent must leave one station alone."""

    def __init__(self, folder: Path, agent: str, station: str) -> None:
        self._station = station
        name = re.sub(r"[^\w.]+", "-", station.lower()).strip("-")
        self._path = folder.absolute() / f"{agent}.{name}.left-alone"
        self._unsaved = ""  # why the file could not be written

    @property
    def reason(self) -> str:
        """Why the station is left alone and how to end that, or "" if it is not."""
        if self._unsaved:
            remedy = f"the agent restarts ({self._unsaved})"
        elif os.path.lexists(self._path):
            remedy = f"you delete {self._path}"
        else:
            return ""
        return f"another master has taken {self._station}, so it is left alone until {remedy}"

    async def begin(self) -> None:
        since = datetime.now(UTC).isoformat(timespec="seconds")
        document = {"version": VERSION, "station": self._station, "since": since}
        try:
            await asyncio.to_thread(write_atomically, self._path, json.dumps(document).encode())
        except OSError as error:
            self._unsaved = f"cannot save {self._path}: {error.strerror}"

    async def cleared(self) -> None:
        while self.reason:
            await asyncio.sleep(CHECK_S)
