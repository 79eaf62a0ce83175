"""One running agent: its state machine, its connection, its sources and its state file."""

from __future__ import annotations

import asyncio
import json
import logging
import os
import time
from collections.abc import AsyncIterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from edgebp.errors import InputError
from edgebp.measurement.reading import Reading
from edgebp.protocol import memory
from edgebp.protocol.agent import Agent
from edgebp.protocol.changeover import Changeover
from edgebp.runtime.config import Config, load_config
from edgebp.runtime.earlier import check_filed, earlier_files
from edgebp.runtime.state import StateFile, plan_saved
from edgebp.runtime.systemd import report_to_systemd
from edgebp.runtime.uplink import Uplink
from edgebp.transport.mqtt import check_loop

if TYPE_CHECKING:
    from edgebp.runtime.outputs import AgentOutputs

log = logging.getLogger("edgebp")


class AgentService:
    """A running agent. `run` keeps it connected until `stop` is called or its task is cancelled."""

    def __init__(self, path: str | os.PathLike[str], *, broker: str | None = None):
        """Load the agent's TOML file at `path`. `broker` is an address in place of the file's."""
        newest = self._newest = load_config(path, broker, running=True)
        self._earlier = earlier_files(Path(path))
        self._stopping, self._called = asyncio.Event(), asyncio.Event()
        self._estimate, self._estimate_version, self._estimated = b"", 0, asyncio.Event()
        self._outputs: AgentOutputs | None = None
        if newest.outputs:
            from edgebp.runtime.outputs import AgentOutputs  # an agent without any does not pay

            self._outputs = AgentOutputs(newest.outputs, lambda: self._agent)
        previous = next(iter(self._earlier), None)
        last = newest.state and previous and plan_saved(newest.state, previous)
        self._assemble((last and self._config_of(last)) or newest)
        if self._state:
            self._state.restore()

    def _config_of(self, fingerprint: str) -> Config | None:
        """Return a plan's configuration, with the newest's brokers and state, or None if faulty."""
        newest, path = self._newest, self._earlier.get(fingerprint)
        if path is None or fingerprint == newest.plan.fingerprint_hex:
            return newest
        try:
            config = load_config(path)
            check_filed(config.plan, path)
        except InputError as error:
            log.warning("%s: cannot run plan %s: %s", newest.name, fingerprint, error)
            del self._earlier[fingerprint]
            return None
        kept = ["name", "brokers", "state", "state_folder"]
        if config.plan.prior.forecast == newest.plan.prior.forecast:
            kept.append("forecast")  # which is the file that the operator replaces
        return replace(config, **{key: getattr(newest, key) for key in kept})

    def _assemble(self, config: Config, *, agreed: bool = False) -> None:
        plan, newest = config.plan, self._newest.plan
        self._agent = Agent(
            plan,
            config.name,
            boot=int.from_bytes(os.urandom(4)),
            now=time.monotonic(),
            ageing=config.ageing,
            age_step_s=config.age_step_s,
            pid=os.getpid(),
            changeover=Changeover(plan, config.name, newest, self._earlier, agreed=agreed),
            forecast=config.forecast.forecast if config.forecast else None,
        )
        self._forecast = config.forecast
        self._uplink = Uplink(self._agent, config.brokers, self._published, self._called.set)
        self._state = config.state and StateFile(config.state, self._agent)
        self._feeds = None
        if config.sources:
            from edgebp.runtime.feeds import Feeds

            self._feeds = Feeds(config, self._agent, self._uplink.wake)

    def feed(self, reading: Reading) -> None:
        """Take a reading of one of the agent's own meters. Raises InputError if it is faulty."""
        self._agent.feed(reading, time.monotonic())
        self._uplink.wake()

    def _replay(self, pace: bytes) -> None:
        """Follow the timeline of the emulation that runs this agent, which gives a `Pace`."""
        from edgebp.runtime.replayed import Pace, Replayed

        self._forecast = None  # The emulation's truth would not follow another file.
        if forecast := self._agent.forecast:
            self._agent.take_forecast(Replayed(forecast, Pace(*json.loads(pace))))

    async def estimates(self) -> AsyncIterator[dict[str, Any]]:
        """Yield each estimate that the agent publishes from now on. A slow reader skips ahead."""
        seen = self._estimate_version
        while not self._stopping.is_set():
            if self._estimate_version == seen:
                self._estimated.clear()
                await self._estimated.wait()
            else:
                seen = self._estimate_version
                yield json.loads(self._estimate)

    def stop(self) -> None:
        self._stopping.set()
        self._called.set()
        self._estimated.set()

    async def run(self) -> None:
        newest = self._newest
        log.info(
            "%s of %s is starting, for %s", newest.name, newest.plan.grid.name, newest.brokers[0]
        )
        serving = None
        try:
            check_loop()  # The uplink would take this for a passing fault, and retry for ever.
            if self._outputs:  # Its clients stay connected through a change of plan.
                serving = asyncio.create_task(self._outputs.run())
            while following := await self._run_plan():
                old, (config, agreed) = self._agent, following
                self._assemble(config, agreed=agreed)
                log.info("%s: changing over to plan %s", config.name, config.plan.fingerprint_hex)
                if lost := memory.hand_over(old, self._agent, time.monotonic()):
                    log.warning("%s: left out %d entries: %s", config.name, len(lost), lost[0])
        finally:
            self.stop()
            if serving:
                serving.cancel()
                await asyncio.wait([serving])

    async def _run_plan(self) -> tuple[Config, bool] | None:
        """Run until stopped, or return the next plan's configuration and whether it was agreed."""
        agent = self._agent
        jobs = [self._uplink.run(), report_to_systemd(lambda: agent.heartbeats.beat)]
        jobs += [self._state.keep()] if self._state else []
        jobs += [self._feeds.run()] if self._feeds else []
        jobs += [self._forecast.follow(agent)] if self._forecast else []
        async with asyncio.TaskGroup() as group:
            tasks = list(map(group.create_task, jobs))
            following = await self._next_plan(agent.changeover)
            for task in tasks:
                task.cancel()
        return None if self._stopping.is_set() else following

    async def _next_plan(self, changeover: Changeover) -> tuple[Config, bool] | None:
        while not self._stopping.is_set():
            await self._called.wait()
            self._called.clear()
            if move := changeover.move:
                if config := await asyncio.to_thread(self._config_of, move.fingerprint):
                    return config, move.agreed
                changeover.give_up(move.fingerprint)
        return None

    def _published(self, estimate: bytes) -> None:
        self._estimate = estimate
        self._estimate_version += 1
        if self._outputs:
            self._outputs.take(estimate)
        self._estimated.set()
