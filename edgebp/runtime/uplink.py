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
from edgebp.protocol.pacing import Pacer
from edgebp.transport import mqtt

FIRST_RETRY_S, LONGEST_RETRY_S = 0.05, 1.0
# Waking costs more than a message does. So a busy agent rests between turns, and takes many.
TURN_S, TURN_BURST = 0.0125, 12
PATIENCE_S = 3.0  # the least that a broker may take over a step before it counts as lost


class Uplink:
    """The driver of an agent, which polls it from plain callbacks. With no await between a message
    in and the messages out, nothing queues, and a flood cannot hold a heartbeat back."""

    def __init__(
        self,
        agent: Agent,
        brokers: Sequence[mqtt.Address],
        on_estimate: Callable[[bytes], object],
        on_move: Callable[[], object],  # the agent should run another plan
    ) -> None:
        self._agent, self._brokers, self._on_estimate = agent, brokers, on_estimate
        self._on_move = on_move
        self._client: mqtt.Client | None = None
        self._subscribed, self._subscribed_version = frozenset[str](), 0
        self._loop: asyncio.AbstractEventLoop | None = None
        # Loopy's rounds go as fast as they can.
        self._turns = Pacer(TURN_S * (agent.plan.rules.method == "tree"), TURN_BURST)
        self._woken = self._resting = False
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = math.inf
        self._failure: asyncio.Future[Exception]

    def wake(self) -> None:
        """Have the agent polled soon, because something has happened to it."""
        self._woken = True
        if not self._resting:
            self._ring_at(0.0)

    async def run(self) -> None:
        """Keep the agent connected to one of its brokers in turn, until cancelled."""
        self._loop = asyncio.get_running_loop()
        self._failure = self._loop.create_future()
        self.wake()
        retry_s = FIRST_RETRY_S
        try:
            for address in cycle(self._brokers):
                began, connections = time.monotonic(), self._agent.heartbeats.connections
                try:
                    await self._session(address)
                except EdgebpError as error:
                    self._agent.problems.note("broker", f"{error}; retrying", time.monotonic())
                lasted = time.monotonic() - began > LONGEST_RETRY_S
                if lasted and self._agent.heartbeats.connections > connections:
                    retry_s = FIRST_RETRY_S
                # Jitter, so that a fleet does not return to a restarted broker all at once.
                pause_s = retry_s * random.uniform(0.5, 1) / len(self._brokers)
                await asyncio.wait([self._failure], timeout=pause_s)
                if self._failure.done():
                    raise self._failure.result()
                retry_s = min(2 * retry_s, LONGEST_RETRY_S)
        finally:
            self._loop = None
            if self._timer:
                self._timer.cancel()

    async def _session(self, address: mqtt.Address) -> None:
        agent = self._agent
        will, patience_s = agent.will(), max(PATIENCE_S, agent.heartbeats.timeout_s)
        async with mqtt.connect(
            address,
            # With the boot in it, a second agent of this name cannot push the first off.
            identifier=f"edgebp-{agent.name}-{agent.heartbeats.boot:08x}",
            will=aiomqtt.Will(will.topic, will.payload, retain=True),
            keepalive_s=round(2 * patience_s),
            timeout_s=patience_s,
            on_message=self._receive,
        ) as client:
            self._client, self._subscribed, self._subscribed_version = client, frozenset(), 0
            agent.connected(time.monotonic())
            agent.problems.clear("broker", f"has reached the broker at {address}")
            self.wake()
            lost = asyncio.ensure_future(mqtt.until_lost(client))
            try:
                while not (lost.done() or self._failure.done()):
                    await asyncio.wait([lost], timeout=agent.plan.rules.heartbeat_s)
                    if agent.heartbeats.deserted:  # MQTT's keepalive would take far longer to tell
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

    def _ring(self) -> None:
        self._timer_at = math.inf
        self._turn()

    def _turn(self) -> None:
        """Pass all that has arrived to the agent, and publish its answers at once."""
        began = time.monotonic()
        try:
            arrived = self._client.drain() if self._client else 0
            self._publish()
        except Exception as error:  # a fault of ours, which must end the agent and not be lost
            if not self._failure.done():
                self._failure.set_result(error)
            return
        now = time.monotonic()
        if arrived or self._woken:
            # Where turns are slow, as on a crowded computer, it rests for longer.
            self._turns.sent(now, min(max((now - began) / TURN_S, 1), 2 * TURN_BURST))
        self._turns.pending, self._woken = True, False
        self._resting = arrived is not None and self._turns.due > now
        if self._client:
            self._client.when_readable(None if self._resting else self._turn)
        self._ring_at(
            now if arrived is None else self._turns.due if self._resting else self._agent.deadline
        )

    def _publish(self) -> None:
        agent, client = self._agent, self._client
        publications = agent.poll(time.monotonic(), time.time())
        if agent.changeover.move:
            self._on_move()
        if client:
            if self._subscribed_version != agent.subscriptions_version:
                client.resubscribe(self._subscribed, agent.subscriptions)
                self._subscribed = agent.subscriptions
                self._subscribed_version = agent.subscriptions_version
            client.send(publications)
            if estimates := agent.announce(time.monotonic(), time.time()):
                client.send(estimates)
                self._on_estimate(estimates[0].payload)

    def _ring_at(self, when: float) -> None:
        if self._loop and when < self._timer_at:
            if self._timer:
                self._timer.cancel()
            self._timer_at = when
            self._timer = self._loop.call_later(max(when - time.monotonic(), 0), self._ring)
