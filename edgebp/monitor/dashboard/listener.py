"""The connection to the broker. It publishes nothing, and reconnects for as long as it runs."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Sequence
from itertools import cycle
from typing import Protocol

from edgebp.errors import EdgebpError, InputError
from edgebp.monitor.dashboard.state import Connection
from edgebp.transport import mqtt

RETRY_S = 0.5
KEEPALIVE_S = 10


class Subscriber(Protocol):
    def subscriptions(self) -> frozenset[str]:
        """They change only on hearing a status."""

    def receive(self, topic: str, payload: bytes, now: float, *, retained: bool) -> None: ...


async def listen(
    brokers: Sequence[mqtt.Address], fleet: Subscriber, connection: Connection
) -> None:
    task = asyncio.current_task()
    assert task
    for attempt, address in enumerate(cycle(brokers)):
        if task.cancelling():  # the client can swallow a cancellation
            return
        connection.url = str(address)
        try:
            await _stay(address, fleet, connection)
        except EdgebpError as error:
            if isinstance(error, InputError) and not attempt:
                raise  # unusable credentials. Later on, they are probably being renewed
            connection.problem = str(error)
        connection.connected = False
        await asyncio.sleep(RETRY_S)


async def _stay(address: mqtt.Address, fleet: Subscriber, connection: Connection) -> None:
    topics = fleet.subscriptions()

    def hear(topic: str, payload: bytes, retained: bool) -> None:
        nonlocal topics
        fleet.receive(topic, payload, time.monotonic(), retained=retained)
        if "/status/" in topic and (wanted := fleet.subscriptions()) != topics:
            client.resubscribe(topics, wanted)
            topics = wanted

    async with mqtt.connect(address, on_message=hear, keepalive_s=KEEPALIVE_S) as client:
        await client.listen(sorted(topics), any_will_do=True)
        connection.connected, connection.problem = True, None
        client.when_readable(client.drain)  # One message a turn falls behind in a busy loop.
        await mqtt.until_lost(client)
