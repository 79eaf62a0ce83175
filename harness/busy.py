"""A SimBench MV grid's own profiles on four real agents and `watch`, beside four busy processes.

python -m harness.busy [--steps 192]

On two days of `1-MV-rural--2-sw`, all 192 steps converge. The agents are within 1e-7 p.u. of one
process, and `watch` names none.
"""

import argparse
import asyncio
import json
import random
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from edgebp import Estimator, save_grid
from edgebp.protocol.plan import divide
from edgebp.runtime.broker import LocalBroker
from harness.commands import background, until
from harness.distribution import distribution
from harness.fleets import RealFleet
from harness.watching import state_when, watch

GRID = "1-MV-rural--2-sw"


class Outcome(NamedTuple):
    errors: set  # that any agent's estimate had at any time
    named: set  # the agents that `watch` has called faulty
    checks: dict  # whether each passes its check at the end
    worst_pu: float  # the most that any step's voltages differ from one process's


def scans(steps):
    noise = random.Random(1)
    for moment in distribution(GRID).follow_profiles(steps):
        yield moment.readings("stations", random.Random(0), noise)


async def play(folder, address, steps):
    """Give the fleet each scan once it has converged on the last."""
    grid, path, log = distribution(GRID).grid, folder / "grid.json", folder / "events.jsonl"
    save_grid(grid, path)
    script = list(scans(steps))
    options = {"model": "ac", "zero_injection": True}
    alone, errors, worst_pu = Estimator(grid, **options), set(), 0.0
    async with RealFleet(folder, address, areas=divide(grid, 4), grid=path, **options) as fleet:

        def converged():
            errors.update(fleet.listeners[0].view.errors(time.monotonic()))
            return (
                fleet.settled() and (result := fleet.listeners[0].result())["converged"] and result
            )

        await fleet.start(*fleet.names)
        _, url = fleet.enter_context(watch("--broker", address, "--grid", path, "--log", log))
        for _ in range(4):
            fleet.enter_context(background(sys.executable, "-c", "while True: pass"))
        for readings in script:
            await fleet.send(readings)
            found = [bus["voltage_pu"] for bus in (await until(converged))["buses"]]
            for reading in readings:
                alone.feed(reading)
            worst_pu = max(worst_pu, abs(alone.estimate().voltages_pu - found).max())
        checks = _checks(await asyncio.to_thread(state_when, url, _all_checked))
    named = {event.get("agent") for event in map(json.loads, log.read_text().splitlines())
             if event.get("cause") == "agent"}  # fmt: skip
    return Outcome(errors, named, checks, worst_pu)


def _checks(state):
    return {each["name"]: each["passes_check"] for each in state["agents"]}


def _all_checked(state):
    return state["agents"] and None not in _checks(state).values()


async def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--steps", type=int, default=192)
    steps, broker = parser.parse_args().steps, await LocalBroker.start("auto")
    try:
        with tempfile.TemporaryDirectory() as folder:
            print(outcome := await play(Path(folder), broker.address, steps))
    finally:
        await broker.stop()
    return bool(outcome.errors or outcome.named or not all(outcome.checks.values()))


if __name__ == "__main__":
    sys.exit(asyncio.run(main()))
