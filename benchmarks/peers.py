"""The processes that agents are set beside: python -m benchmarks.peers KIND ARGUMENTS..."""

import asyncio
import json
import sys

import aiomqtt
import numpy as np


async def bare(port):
    """aiomqtt and numpy, connected and waiting."""
    async with aiomqtt.Client("127.0.0.1", int(port)) as client:
        print(np.zeros(1), "ready", flush=True)
        await anext(client.messages)


async def relay(url, grid, name, sizes):
    """Passes a payload along the tree and publishes one like an estimate, with no mathematics.

    As grid "lean" it sends as an agent does. As "plain" it uses aiomqtt as its manual does.
    """
    from edgebp.protocol.wire.topics import Publication
    from edgebp.transport import mqtt

    sizes = json.loads(sizes)
    estimate_size = sizes.pop("estimate")

    def replies(topic, payload):
        token, sender = payload[:16], topic.split("/")[3]
        return [
            Publication(f"edgebp/{grid}/bp/{name}/{other}", token.ljust(size))
            for other, size in sizes.items()
            if other != sender
        ] + [Publication(f"edgebp/{grid}/estimate/{name}", token.ljust(estimate_size), True)]

    def at_once(topic, payload, retained):
        loop.call_soon(client.send, replies(topic, payload))

    loop, hear = asyncio.get_running_loop(), at_once if grid == "lean" else None
    async with mqtt.connect(mqtt.Address.parse(url), on_message=hear, keepalive_s=600) as client:
        await client.subscribe(f"edgebp/{grid}/reading/{name}")
        await client.subscribe(f"edgebp/{grid}/bp/+/{name}")
        print("ready", flush=True)
        async for message in client.messages:
            for topic, payload, retain in replies(message.topic.value, message.payload):
                await client.publish(topic, payload, retain=retain)


async def central(url):
    """One SciPy estimator, which takes a meter's new value and publishes every angle."""
    from benchmarks.cases import Case
    from edgebp.protocol.wire.topics import Publication
    from edgebp.transport import mqtt

    case = Case("ieee14")
    values = case.values()

    def estimate(topic, payload, retained):
        reading = json.loads(payload)
        values[reading["row"]] = reading["value"]
        result = json.dumps({"digest": reading["meter"], "angles": case.central(values).tolist()})
        loop.call_soon(client.send, [Publication("edgebp/central/estimate/all", result.encode())])

    loop = asyncio.get_running_loop()
    async with mqtt.connect(
        mqtt.Address.parse(url), on_message=estimate, keepalive_s=600
    ) as client:
        await client.subscribe("edgebp/central/reading/+")
        print("ready", flush=True)
        await mqtt.until_lost(client)


async def loopy(config):
    """An agent whose rounds stop at 1e-4 degrees, where they would go on to 1e-7."""
    from edgebp import AgentService
    from edgebp.solver import loopy

    loopy.TOLERANCE_DEG = 1e-4
    service = AgentService(config)
    print("ready", flush=True)
    await service.run()


if __name__ == "__main__":
    asyncio.run(globals()[sys.argv[1]](*sys.argv[2:]))
