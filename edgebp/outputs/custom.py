"""A user's own output: a coroutine, found by its entry point."""

from __future__ import annotations

import asyncio
import inspect
import math
from collections.abc import AsyncIterator
from typing import Any

from edgebp.errors import EdgebpError
from edgebp.formats.settings import Section
from edgebp.outputs.output import BATCH, LOOK_S, Complain, Output
from edgebp.outputs.point import Point
from edgebp.outputs.snapshot import Latest, Snapshot
from edgebp.sources.custom import Options, installed

GROUP = "edgebp.outputs"


class Custom(Output):
    KEYS = None
    ADDRESSES = range(2**32)

    def _configure(self, table: Section) -> None:
        self._entry = installed(GROUP)[self.type]
        self._options = Options(table, but=("type", "points"))
        self.where = self._entry.value

    async def prepare(self) -> None:
        self._write = await asyncio.to_thread(self._entry.load)
        if not inspect.iscoroutinefunction(self._write):
            raise EdgebpError(f"{self.where} must be an `async def` that does not yield")

    async def run(self, latest: Latest, complain: Complain) -> None:
        await self._write(self._options.copy(), self._estimates(latest))
        raise EdgebpError(f"{self.where} has returned")

    async def _estimates(self, latest: Latest) -> AsyncIterator[list[dict[str, Any]]]:
        seen = None
        while True:
            if (snapshot := latest.snapshot()) is not seen:
                seen, entries = snapshot, list[dict[str, Any]]()
                for start in range(0, len(self.points), BATCH):
                    entries += (self._entry_of(p, seen) for p in self.points[start : start + BATCH])
                    await asyncio.sleep(0)
                yield entries
            await asyncio.sleep(LOOK_S)

    def _entry_of(self, point: Point, snapshot: Snapshot) -> dict[str, Any]:
        value, _, status = point.sample(snapshot)
        return {
            "address": point.address,
            "kind": point.kind,
            **dict(zip(("bus", "to_bus", "circuit"), point.ends, strict=True)),
            "what": point.what,
            "name": point.name,
            "value": math.nan if status & self.barring else float(value),
            "status": [str(flag.name).lower() for flag in status],
        }
