"""Memory of 14 real agents over a long run, with live readings and an agent frozen now and then.

In ten minutes of 20 readings a second, with an agent frozen each minute, none has grown by more
than 0.2 MB in the second half.
"""

import argparse
import asyncio
import random
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import psutil

from edgebp import load_grid
from edgebp.protocol.wire import documents
from edgebp.protocol.wire.topics import Publication
from edgebp.runtime.broker import LocalBroker
from harness.cases import scada
from harness.fleets import RealFleet

STAGES = 10
MOST_GROWTH_MB = 1.0  # of any one agent, over the second half


async def main(minutes):
    rng, readings = random.Random(0), scada(load_grid("ieee14"))
    broker, history = await LocalBroker.start(), []
    with tempfile.TemporaryDirectory() as folder:
        async with RealFleet(Path(folder), broker.address) as fleet:
            fleet.push_async_callback(broker.stop)
            await fleet.start(*fleet.names)
            await fleet.feed(readings)
            agents = [psutil.Process(child.pid) for child in fleet.children.values()]
            for stage in range(1, STAGES + 1):
                began, frozen = time.monotonic(), rng.choice(fleet.names)
                while (elapsed_s := time.monotonic() - began) < 60 * minutes / STAGES:
                    fleet.freeze(frozen, elapsed_s < 4)
                    true = rng.choice(readings)
                    noisy = replace(true, value=rng.gauss(true.value, 1), lifetime_s=60)
                    topic = fleet.plan.topic("reading", fleet.owner(noisy))
                    fleet.listeners[0].client.send(
                        [Publication(topic, documents.dump_readings([noisy]))]
                    )
                    await asyncio.sleep(0.05)
                fleet.freeze(frozen, False)
                history.append([agent.memory_info().rss / 1e6 for agent in agents])
                low, high = min(history[-1]), max(history[-1])
                print(
                    f"{stage * minutes / STAGES:5.1f} min  {low:.1f} to {high:.1f} MB", flush=True
                )
    growth = max(b - a for a, b in zip(history[STAGES // 2 - 1], history[-1], strict=True))
    print(f"the most that an agent grew in the second half: {growth:.2f} MB")
    return growth > MOST_GROWTH_MB


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    raise SystemExit(asyncio.run(main(parser.parse_args().minutes)))
