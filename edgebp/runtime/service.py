"""Runs the agent's state machine against a real clock and a real broker."""

from __future__ import annotations

import asyncio
import contextlib
import json
import logging
import os
import random
import time
from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import replace
from itertools import cycle
from typing import Any

import aiomqtt

from edgebp.errors import EdgebpError
from edgebp.grid.reading import Reading
from edgebp.protocol.agent import Agent
from edgebp.protocol.topics import Publication
from edgebp.runtime import mqtt
from edgebp.runtime.config import Config, load_config

log = logging.getLogger("edgebp")

FIRST_RETRY_S, LONGEST_RETRY_S = 0.05, 1.0
PATIENCE_S = 3.0  # the least that a broker may take over a step before it counts as lost


class AgentService:
    """One agent. `run` keeps it connected until `stop` is called or its task is cancelled."""

    def __init__(self, config: Config | str | os.PathLike[str], *, broker: str | None = None):
        """`config` is the agent's TOML file, and `broker` an address in place of the file's."""
        config = config if isinstance(config, Config) else load_config(config)
        if broker:
            config = replace(config, brokers=(mqtt.Address.parse(broker),))
        self._config = config
        self._agent = Agent(
            config.plan,
            config.name,
            boot=int.from_bytes(os.urandom(4)),
            now=time.monotonic(),
            ageing=config.ageing,
            age_step_s=config.age_step_s,
        )
        self._agent.about["pid"] = os.getpid()
        self._patience_s = max(PATIENCE_S, 2 * self._agent.roster.timeout_s)
        self._woken = asyncio.Event()
        self._stopping = False
        self._estimate_topic = config.plan.topic("estimate", config.name)
        self._estimate, self._estimated = b"", asyncio.Event()

    def feed(self, reading: Reading) -> None:
        """Take a reading of one of the agent's own meters. Raises InputError if it is faulty."""
        self._agent.feed(reading, time.monotonic())
        self._woken.set()

    async def estimates(self) -> AsyncIterator[dict[str, Any]]:
        """Each estimate that it publishes from now on. A slow reader skips to the newest."""
        seen = self._estimate
        while not self._stopping:
            if self._estimate is seen:
                await self._estimated.wait()
            else:
                seen = self._estimate
                yield json.loads(seen)

    def stop(self) -> None:
        self._stopping = True
        self._woken.set()
        self._estimated.set()

    async def run(self) -> None:
        config, retry_s = self._config, FIRST_RETRY_S
        log.info(
            "%s of %s is starting, for %s", config.name, config.plan.grid.name, config.brokers[0]
        )
        for address in cycle(self._config.brokers):
            began = time.monotonic()
            try:
                await self._session(address)
            except EdgebpError as error:
                if not self._stopping:
                    self._agent.faults.note("broker", f"{error}; retrying", time.monotonic())
            was_online = self._agent.online
            self._agent.disconnected()
            if was_online and time.monotonic() - began > LONGEST_RETRY_S:
                retry_s = FIRST_RETRY_S
            # Jitter, so that a fleet does not return to a restarted broker all at once.
            until = time.monotonic() + retry_s * random.uniform(0.5, 1) / len(self._config.brokers)
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)
            while not self._stopping and time.monotonic() < until:
                self._agent.poll(time.monotonic(), time.time())
                await self._sleep(min(until, self._agent.deadline))
            if self._stopping:
                return

    async def _session(self, address: mqtt.Address) -> None:
        agent = self._agent
        will = agent.will()
        async with mqtt.connect(
            address,
            # With the boot in it, a second agent of this name cannot push the first off.
            identifier=f"edgebp-{agent.name}-{agent.roster.boot:08x}",
            will=aiomqtt.Will(will.topic, will.payload, retain=True),
            keepalive_s=round(self._patience_s),
            timeout_s=max(PATIENCE_S, agent.roster.timeout_s),
            on_message=self._receive,
        ) as client:
            lost = asyncio.create_task(mqtt.until_lost(client))
            lost.add_done_callback(lambda _: self._woken.set())
            try:
                await self._converse(client, lost.done)
                if lost.done():
                    await lost
            finally:
                if not lost.done() and (self._stopping or _cancelled()):
                    with contextlib.suppress(aiomqtt.MqttError):
                        await _publish(client, agent.farewell(time.monotonic(), time.time()))
                lost.cancel()
                await asyncio.gather(lost, return_exceptions=True)

    async def _converse(self, client: aiomqtt.Client, lost: Callable[[], bool]) -> None:
        agent = self._agent
        subscribed = await _subscribe(client, frozenset(), agent.subscriptions)
        agent.connected(time.monotonic())
        agent.faults.clear("broker")
        while not (self._stopping or lost()):
            if _cancelled():  # on Python 3.11 a publish can swallow the CancelledError
                raise asyncio.CancelledError
            self._woken.clear()
            publications = agent.poll(time.monotonic(), time.time())
            if subscribed is not agent.subscriptions:
                subscribed = await _subscribe(client, subscribed, agent.subscriptions)
            await _publish(client, publications)
            for topic, payload, _ in publications:
                if topic == self._estimate_topic:
                    self._estimated.set()
                    self._estimate, self._estimated = payload, asyncio.Event()
            await self._sleep(agent.deadline)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self._agent.receive(topic, payload, time.monotonic(), retained=retained)
        self._woken.set()

    async def _sleep(self, deadline: float) -> None:
        """Until the deadline, or until something happens."""
        timer = asyncio.get_running_loop().call_later(deadline - time.monotonic(), self._woken.set)
        try:
            await self._woken.wait()
        finally:
            timer.cancel()
            self._woken.clear()


def _cancelled() -> bool:
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0


async def _subscribe(
    client: aiomqtt.Client, old: frozenset[str], new: frozenset[str]
) -> frozenset[str]:
    if new - old:
        await client.subscribe([(topic, 0) for topic in sorted(new - old)])
    # One at a time: the embedded broker acknowledges each topic of a list separately.
    for topic in sorted(old - new):
        await client.unsubscribe(topic)
    return new


async def _publish(client: aiomqtt.Client, publications: Iterable[Publication]) -> None:
    for topic, payload, retain in publications:
        await client.publish(topic, payload, retain=retain)
