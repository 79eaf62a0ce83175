"""How long 14 real agents take to be exact again after each fault.

They run at default settings on two bridged Mosquittos, and are timed until every live one has
published the exact estimate of the surviving readings. The medians have been 0.1 s after a kill,
2.0 s after a freeze, 3.1 s after four at once, 0.6 s after a thaw, 0.5 s after a restart, 1.7 s
after the broker's return, 3.3 s after a bridge is cut (at worst 3.4 s) and 0.6 s after it is mended
(at worst 0.9 s).
"""

import argparse
import asyncio
import random
import statistics
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from edgebp import load_grid
from edgebp.runtime.broker import LocalBroker
from harness.cases import scada
from harness.commands import until
from harness.fleets import RealFleet, bridged


async def measure(fleet, hub, cable, rounds):
    times, far = defaultdict(list), fleet.names[5:]

    async def timed(what, action=None, **expected):
        began = time.monotonic()
        if action:
            await action
        times[what].append(time.monotonic() - began + await fleet.settles(**expected))
        await asyncio.sleep(random.uniform(0, 1))  # so that faults fall anywhere in a heartbeat

    for name in fleet.names[: 5 * rounds]:
        await timed("agent killed", fleet.kill(name), without=[name])
        broker = str(fleet.listeners[name in far].address)
        await timed("agent restarted, loading included", fleet.start(name, broker=broker))
    for _ in range(rounds):
        for what, group in (
            ("agent", ["bus1"]),
            ("four neighbours", ["bus4", "bus5", "bus7", "bus9"]),
        ):
            for name in group:
                fleet.freeze(name)
            await timed(f"{what} frozen", without=group)
            for name in group:
                fleet.freeze(name, False)
            await timed(f"{what} thawed")
        cable.cut = True
        await timed("bridge cut", without=far)
        await asyncio.sleep(12)  # until the bridge has given up on its connection
        cable.cut = False
        await timed("bridge mended")
        await hub.kill()
        await until(lambda: not fleet.listeners[0].online())
        await asyncio.sleep(4)  # until the back-off is at its longest
        await hub.restart()
        await timed("broker back")
    return times


async def main(rounds):
    hub = await LocalBroker.start("mosquitto")
    with tempfile.TemporaryDirectory() as folder:
        async with (
            bridged(Path(folder), hub.address) as (edge, _, cable),
            RealFleet(Path(folder), hub.address, edge) as fleet,
        ):
            fleet.push_async_callback(hub.stop)
            await fleet.start(*fleet.names[:5])
            await fleet.start(*fleet.names[5:], broker=str(edge))
            await fleet.feed(scada(load_grid("ieee14"), rng=random.Random(0)))
            times = await measure(fleet, hub, cable, rounds)
    for what, seconds in times.items():
        print(f"{what:36} median {statistics.median(seconds):.2f} s, worst {max(seconds):.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    asyncio.run(main(parser.parse_args().rounds))
