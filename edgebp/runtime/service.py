"""One running agent: its state machine, its connection, its sources and its state file."""

from __future__ import annotations

import asyncio
import json
import logging
import os
import time
from collections.abc import AsyncIterator
from typing import Any

from edgebp.measurement.reading import Reading
from edgebp.protocol.agent import Agent
from edgebp.runtime.config import load_config
from edgebp.runtime.state import StateFile
from edgebp.runtime.systemd import report_to_systemd
from edgebp.runtime.uplink import Uplink

log = logging.getLogger("edgebp")


class AgentService:
    """One agent. `run` keeps it connected until `stop` is called or its task is cancelled."""

    def __init__(self, path: str | os.PathLike[str], *, broker: str | None = None):
        """`path` is the agent's TOML file, and `broker` an address in place of the file's."""
        config = self._config = load_config(path, broker)
        self._agent = Agent(
            config.plan,
            config.name,
            boot=int.from_bytes(os.urandom(4)),
            now=time.monotonic(),
            ageing=config.ageing,
            age_step_s=config.age_step_s,
            pid=os.getpid(),
        )
        self._uplink = Uplink(self._agent, config.brokers, self._published)
        self._state = config.state and StateFile(config.state, self._agent)
        if self._state:
            self._state.restore()
        self._feeds = None
        if config.sources:
            from edgebp.runtime.feeds import Feeds

            self._feeds = Feeds(config, self._agent, self._uplink.wake)
        self._stopping = asyncio.Event()
        self._estimate, self._estimated = b"", asyncio.Event()

    def feed(self, reading: Reading) -> None:
        """Take a reading of one of the agent's own meters. Raises InputError if it is faulty."""
        self._agent.feed(reading, time.monotonic())
        self._uplink.wake()

    async def estimates(self) -> AsyncIterator[dict[str, Any]]:
        """Each estimate that it publishes from now on. A slow reader skips to the newest."""
        seen = self._estimate
        while not self._stopping.is_set():
            if self._estimate is seen:
                self._estimated.clear()
                await self._estimated.wait()
            else:
                seen = self._estimate
                yield json.loads(seen)

    def stop(self) -> None:
        self._stopping.set()
        self._estimated.set()

    async def run(self) -> None:
        config = self._config
        log.info(
            "%s of %s is starting, for %s", config.name, config.plan.grid.name, config.brokers[0]
        )
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(self._uplink.run())]
                tasks.append(
                    group.create_task(report_to_systemd(lambda: self._agent.heartbeats.beat))
                )
                if self._state:
                    tasks.append(group.create_task(self._state.keep()))
                if self._feeds:
                    tasks.append(group.create_task(self._feeds.run()))
                await self._stopping.wait()
                for task in tasks:
                    task.cancel()
        finally:
            self.stop()

    def _published(self, estimate: bytes) -> None:
        self._estimate = estimate
        self._estimated.set()
