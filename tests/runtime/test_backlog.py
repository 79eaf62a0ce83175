"""A real agent is stopped with SIGSTOP, while readings queue in its sockets."""

import asyncio
import time

import pytest

from edgebp import Reading
from edgebp.protocol.wire.documents import dump_readings
from edgebp.protocol.wire.topics import Publication
from harness.commands import until
from harness.devices import meter
from harness.fleets import RealFleet

FROZEN_S = 2.5


@pytest.mark.slow
async def test_readings_from_the_broker_and_from_a_source_keep_their_wait(mosquitto, tmp_path):
    flow = Reading("flow", 4, 0.0, 1.0, to_bus=5)
    source = {"type": "mqtt", "broker": str(mosquitto.address), "meters": [meter(flow, topic="p")]}
    async with RealFleet(tmp_path, mosquitto.address, areas={"all": [*range(1, 15)]}) as fleet:
        await fleet.start("all", sources=[source], ageing={"lifetime_s": 600})
        (listener,) = fleet.listeners

        def send(value):
            timed = Reading("injection", 3, value, 1.0, time=value)
            payload = dump_readings([timed, Reading("injection", 2, value, 1.0)])
            topic = fleet.plan.topic("reading", "all")
            listener.client.send([Publication(topic, payload), Publication("p", b"%d" % value)])

        def ages_s(value):
            rows = listener.estimates().get("all", {}).get("readings", [])
            ages = [row["age_s"] for row in rows if row["value"] == value]
            return ages if len(ages) == 3 else None

        await until(listener.online)
        await until(lambda: send(1) or ages_s(1))
        fleet.freeze("all")
        await asyncio.sleep(0.2)  # for the signal to take effect
        send(2)
        sent_at = time.monotonic()
        await asyncio.sleep(FROZEN_S)
        fleet.freeze("all", False)
        await until(lambda: ages_s(2))
        assert min(ages_s(2)) >= FROZEN_S
        assert max(ages_s(2)) < time.monotonic() - sent_at + 5
        await until(lambda: send(3) or max(ages_s(3) or [FROZEN_S]) < 1)
