"""Keeps an agent's state machine on a real clock, and connected to one of its brokers."""

from __future__ import annotations

import asyncio
import math
import random
import time
from collections.abc import Callable, Sequence
from itertools import cycle

import aiomqtt

from edgebp.errors import EdgebpError
from edgebp.protocol.agent import Agent
from edgebp.transport import mqtt

FIRST_RETRY_S, LONGEST_RETRY_S = 0.05, 1.0
PATIENCE_S = 3.0  # the least that a broker may take over a step before it counts as lost


class Uplink:
    """The agent is polled from plain callbacks. With no await between a message in and the
    messages out, nothing queues here, and a flood cannot hold a heartbeat back."""

    def __init__(
        self,
        agent: Agent,
        brokers: Sequence[mqtt.Address],
        on_estimate: Callable[[bytes], object],
    ) -> None:
        self._agent, self._brokers, self._on_estimate = agent, brokers, on_estimate
        self._client: mqtt.Client | None = None
        self._subscribed = frozenset[str]()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._soon: asyncio.Handle | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._failure: asyncio.Future[Exception]

    def wake(self) -> None:
        """Something has happened to the agent."""
        if self._loop and not self._soon:
            self._soon = self._loop.call_soon(self._poll)

    async def run(self) -> None:
        """Until cancelled."""
        self._loop = asyncio.get_running_loop()
        self._failure = self._loop.create_future()
        self.wake()
        retry_s = FIRST_RETRY_S
        try:
            for address in cycle(self._brokers):
                began, connections = time.monotonic(), self._agent.roster.connections
                try:
                    await self._session(address)
                except EdgebpError as error:
                    self._agent.faults.note("broker", f"{error}; retrying", time.monotonic())
                lasted = time.monotonic() - began > LONGEST_RETRY_S
                if lasted and self._agent.roster.connections > connections:
                    retry_s = FIRST_RETRY_S
                # Jitter, so that a fleet does not return to a restarted broker all at once.
                pause_s = retry_s * random.uniform(0.5, 1) / len(self._brokers)
                await asyncio.wait([self._failure], timeout=pause_s)
                if self._failure.done():
                    raise self._failure.result()
                retry_s = min(2 * retry_s, LONGEST_RETRY_S)
        finally:
            self._loop = None
            for handle in filter(None, (self._soon, self._timer)):
                handle.cancel()
            self._soon, self._timer, self._timer_at = None, None, math.inf

    async def _session(self, address: mqtt.Address) -> None:
        agent = self._agent
        will, patience_s = agent.will(), max(PATIENCE_S, agent.roster.timeout_s)
        async with mqtt.connect(
            address,
            # With the boot in it, a second agent of this name cannot push the first off.
            identifier=f"edgebp-{agent.name}-{agent.roster.boot:08x}",
            will=aiomqtt.Will(will.topic, will.payload, retain=True),
            keepalive_s=round(2 * patience_s),
            timeout_s=patience_s,
            on_message=self._receive,
        ) as client:
            self._client, self._subscribed = client, frozenset()
            agent.connected(time.monotonic())
            agent.faults.clear("broker")
            self.wake()
            lost = asyncio.ensure_future(mqtt.until_lost(client))
            try:
                while not (lost.done() or self._failure.done()):
                    await asyncio.wait([lost], timeout=agent.plan.rules.heartbeat_s)
                    if agent.roster.deserted:  # MQTT's keepalive would take far longer to tell
                        raise aiomqtt.MqttError("it does not return this agent's heartbeats")
                if lost.done():
                    await lost
            except asyncio.CancelledError:
                client.send(agent.farewell(time.monotonic(), time.time()))
                raise
            finally:
                self._client = None
                agent.disconnected()
                lost.cancel()
                await asyncio.gather(lost, return_exceptions=True)

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self._agent.receive(topic, payload, time.monotonic(), retained=retained)
        self.wake()

    def _ring(self) -> None:
        self._timer_at = math.inf
        if not self._soon:
            self._poll()

    def _poll(self) -> None:
        assert self._loop
        agent = self._agent
        try:
            if self._client:
                self._client.drain()  # so that a busy agent answers many messages at once
            self._soon = None
            publications = agent.poll(time.monotonic(), time.time())
            if self._client:
                if self._subscribed is not agent.subscriptions:
                    self._client.resubscribe(self._subscribed, agent.subscriptions)
                    self._subscribed = agent.subscriptions
                self._client.send(publications)
                if estimates := agent.announce(time.monotonic(), time.time()):
                    self._client.send(estimates)
                    self._on_estimate(estimates[0].payload)
        except Exception as error:  # a fault of ours, which must end the agent and not be lost
            if not self._failure.done():
                self._failure.set_result(error)
            return
        if (deadline := agent.deadline) < self._timer_at:
            if self._timer:
                self._timer.cancel()
            self._timer_at = deadline
            self._timer = self._loop.call_later(max(deadline - time.monotonic(), 0), self._ring)
