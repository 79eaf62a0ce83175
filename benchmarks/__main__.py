"""Measure edgebp beside its baselines, and check that the answers agree."""

import argparse
import asyncio
import compileall
import inspect
import os
import platform
import tempfile
from pathlib import Path

from benchmarks import (
    ac,
    diagnosis,
    large,
    latency,
    load,
    one_process,
    reach,
    scale,
    series,
    thin_link,
    throttled,
)
from edgebp import kernel
from edgebp.runtime.broker import LocalBroker
from harness.needs import ROOT

PARTS = {
    "latency": latency.measure,
    "scan": one_process.scans,
    "first": one_process.first_estimates,
    "series": series.measure,
    "load": load.measure,
    "live": load.under_live,
    "throttled": throttled.measure,
    "thin": thin_link.measure,
    "large": large.measure,
    "scale": scale.measure,
    "reach": reach.measure,
    "ac": ac.updates,
    "diagnosis": diagnosis.measure,
    "convergence": ac.convergence,
}


async def with_broker(measure, quick):
    broker = await LocalBroker.start("mosquitto")
    try:
        with tempfile.TemporaryDirectory() as folder:
            await measure(Path(folder), broker, quick)
    finally:
        await broker.stop()


parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
parser.add_argument("--quick", action="store_true", help="only to see that they work")
args = parser.parse_args()
compileall.compile_dir(ROOT / "edgebp", quiet=1)  # as installing does
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
print(f"kernel: {kernel.NAME}")
for part in map(PARTS.get, args.only):
    if inspect.iscoroutinefunction(part):
        asyncio.run(with_broker(part, args.quick))
    else:
        part(args.quick)
