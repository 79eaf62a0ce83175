"""Four AC agents under `live`, each held to a fifth of a core as a stand-in for a Raspberry Pi.

They have a resolution of 0.25, and are stopped for 40 ms of every 50. At every look in ten minutes,
ten a second, all four were `good` and current. The busiest took 5.5% of a core.
"""

import asyncio
import contextlib
import signal
import time
from collections import Counter

from benchmarks.load import AGEING, RESOLUTION, Live, fleet_of, with_shares
from benchmarks.table import row
from edgebp import load_grid
from edgebp.protocol.plan import divide

SHARE, PERIOD_S = 0.2, 0.05
LOOK_S = 0.1


async def throttle(agents):
    """Let the processes run for a share of each period, whether or not they have work then."""
    try:
        while True:
            for sent, share in (signal.SIGSTOP, 1 - SHARE), (signal.SIGCONT, SHARE):
                for process in agents:
                    process.send_signal(sent)
                await asyncio.sleep(share * PERIOD_S)
    finally:
        for process in agents:
            process.send_signal(signal.SIGCONT)


async def measure(folder, broker, quick):
    warm_s, span_s = (1, 1) if quick else (15, 600)
    options = {"model": "ac", "resolution": RESOLUTION, "areas": divide(load_grid("ieee14"), 4)}
    async with fleet_of(folder / "ac", broker, own=AGEING, **options) as (fleet, agents):
        (listener,), looks = fleet.listeners, Counter()

        async def look():
            while True:
                now = time.monotonic()
                verdict, reasons = listener.view.verdict(now)
                current = len(listener.view.estimates(now)) == len(agents)
                looks.update(["all", *["good"] * (verdict == "good" and current), *reasons])
                await asyncio.sleep(LOOK_S)

        scenario, tasks = Live(fleet, warm_s + span_s), [asyncio.create_task(throttle(agents))]
        try:
            await scenario.play(listener.client, warm_s)
            tasks.append(asyncio.create_task(look()))
            shares, _ = await with_shares(agents, scenario.play(listener.client, warm_s + span_s))
        finally:
            for task in tasks:
                task.cancel()
                with contextlib.suppress(asyncio.CancelledError):
                    await task
    total = looks.pop("all")
    row(
        "Looks at which all four are good and current", 100 * looks.pop("good", 0) / total, unit="%"
    )
    row("  share of a core, the busiest", shares.max(), unit="%")
    for reason, count in looks.most_common(5):
        print(f"  {count} of {total}: {reason}")
