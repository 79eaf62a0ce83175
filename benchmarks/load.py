"""What 14 agents cost when they are idle, and how they keep up when they are busy.

The part `live` plays that scenario on IEEE 14, where each meter reports every two seconds on
average. An agent's own readings come to 0.1 kB/s in DC, and 0.3 kB/s in AC. The busiest agent takes
this share of a core:

                                  No resolution  0.25
    DC                            4.6%           4.0%
    AC                            8.8%           7.0%
    AC, with a model error of 5%                 8.7%

In the last case the mean agent publishes 49 kB/s and takes 3.6%. With the resolution an AC agent
still wakes some 35 times a second, half of them for changes that matter.

The part `load` has DC agents idle, and then flooded with 50 ageing readings a second each:

                                         No resolution  0.25
    Share of a core, busiest idle agent  1.0%           1.3%
    Flooded: median lag                  59 ms          9.4 ms
    Its 99th percentile                  100 ms         26 ms
    Share of a core, mean agent          9.3%           6.3%

Lag is timed on probes of 3 MW among the readings. It lasts until all 14 agents show a probe, or
with a resolution until every value is within half a standard deviation of it. The other readings
have next to no noise, so a resolution holds them all back: noisy ones would gain less. Nothing
queues inside an agent. A busy one takes 80 turns a second, and sends only its newest state in each.
An idle one holds 1.24 times the memory of a bare process with aiomqtt and numpy.
"""

import asyncio
import contextlib
import functools
import json
import math
import random
import time
from dataclasses import replace

import numpy as np
import psutil

from benchmarks.cases import Case
from benchmarks.latency import peer, ready
from benchmarks.table import row
from edgebp.protocol.wire import documents
from edgebp.protocol.wire.topics import Publication
from edgebp.transport import mqtt
from harness.commands import until
from harness.fleets import RealFleet
from harness.release import SECOND
from harness.traffic import instants_of

RATE_HZ, RESOLUTION = 50, 0.25
AGEING = {"ageing": {}}  # as users have it


def cpu_s(processes):
    return np.array([sum(process.cpu_times()[:2]) for process in processes])


async def measure(folder, broker, quick):
    """Idle and flooded: the second release's agents, and today's without and with a resolution."""
    for resolution in [RESOLUTION] if quick else [0, RESOLUTION]:
        print(f"resolution {resolution}")
        given, where = (broker, quick, 2 * resolution), folder / str(resolution)
        released = await loaded(where / "old", *given, release=SECOND)
        ours = await loaded(where / "new", *given, resolution=resolution)
        for (what, unit), figure in ours.items():
            row(what, figure, released[what, unit], unit, str(SECOND))


async def loaded(folder, broker, quick, within, **options):
    case, figures = Case("ieee14"), {}
    async with fleet_of(folder, broker, **options) as (fleet, agents):
        await fleet.feed(case.readings(case.true))
        ready([bare := peer(fleet, "bare", broker.address.port)])
        shares, _ = await with_shares(agents, asyncio.sleep(1 if quick else 20))
        largest_mb = max(process.memory_info().rss for process in agents) / 1e6
        if "release" not in options:
            bare_mb = psutil.Process(bare.pid).memory_info().rss / 1e6
            row("An idle agent's memory, the largest", largest_mb, bare_mb, "MB", "bare")
        figures["An idle agent's share of a core, the busiest", "%"] = shares.max()

        fleet.stop_listening()
        shares, lags = await with_shares(agents, busy(fleet, case, 2 if quick else 40, within))
    return figures | {
        (f"{RATE_HZ} readings a second at each agent: median lag", "ms"): np.median(lags),
        ("  p99", "ms"): np.percentile(lags, 99),
        ("  share of a core, the mean agent", "%"): shares.mean(),
        ("  the busiest", "%"): shares.max(),
    }


async def under_live(folder, broker, quick):
    """The scenario `live`: the second release's agents, and then today's."""
    coarse, span_s = {"resolution": RESOLUTION}, 1 if quick else 40
    fleets = {"dc": [{}, coarse], "ac": [{}, coarse, coarse | {"model_error": 5}]}
    for model, ours in ({"ac": [coarse]} if quick else fleets).items():
        found = []
        for number, options in enumerate([{"release": SECOND}, *ours]):
            where = folder / f"{model}{number}"
            async with fleet_of(where, broker, own=AGEING, model=model, **options) as (
                fleet,
                agents,
            ):
                found.append(await live(fleet, agents, span_s))
        for options, (shares, kb_s) in zip(ours, found[1:], strict=True):
            print(f"{model} under `live`, {options or 'no options'}")
            row("  published each second, the mean agent", kb_s, found[0][1], "kB", str(SECOND))
            for what, of in ("share of a core, the mean agent", np.mean), ("the busiest", np.max):
                row(f"  {what}", of(shares), of(found[0][0]), "%", str(SECOND))


@contextlib.asynccontextmanager
async def fleet_of(folder, broker, release=None, own=None, **options):
    folder.mkdir(parents=True)
    async with RealFleet(folder, broker.address, **options) as fleet:
        await fleet.start(*fleet.names, release=release, **(own or {}))
        await until(lambda: len(fleet.listeners[0].online()) == len(fleet.names))
        yield fleet, [psutil.Process(child.pid) for child in fleet.children.values()]


async def with_shares(agents, work):
    """Each one's percentage of a core during that work, and its result."""
    before, began = cpu_s(agents), time.perf_counter()
    result = await work
    return 100 * (cpu_s(agents) - before) / (time.perf_counter() - began), result


class Live:
    """Publishes the readings of the scenario `live` at their times, from when it is made."""

    def __init__(self, fleet, span_s):
        self._fleet, self._instants = fleet, instants_of("live", fleet.plan.prior, span_s)[::-1]
        self._began = time.perf_counter()

    async def play(self, client, until_s):
        while self._instants and self._instants[-1][0] < until_s:
            time_s, readings = self._instants.pop()
            await asyncio.sleep(self._began + time_s - time.perf_counter())
            for reading in readings:
                topic = self._fleet.plan.topic("reading", self._fleet.owner(reading))
                client.send([Publication(topic, documents.dump_readings([reading]))])


async def live(fleet, agents, span_s):
    """Each agent's share of a core with nobody listening, and then the mean kB published a second.
    The first seconds are not counted."""
    warm_s, sizes = span_s / 4, []
    fleet.stop_listening()

    def hear(topic, payload, retained):
        sizes.append(0 if retained or "/reading/" in topic else len(payload))

    async with mqtt.connect(fleet.listeners[0].address, on_message=hear, keepalive_s=600) as client:
        scenario = Live(fleet, warm_s + 1.5 * span_s)
        await scenario.play(client, warm_s)
        shares, _ = await with_shares(agents, scenario.play(client, warm_s + span_s))
        await client.subscribe("edgebp/#")
        began = time.perf_counter()
        await scenario.play(client, math.inf)
        return shares, sum(sizes) / 1000 / len(agents) / (time.perf_counter() - began)


async def busy(fleet, case, span_s, within):
    """The lags of probes among the readings.

    Readings are true to within 1e-10 MW, which changes every message but shows in no estimate. A
    probe puts one meter 3 MW off, or right again. Its lag ends when every agent has shown that, or
    else has its angle and its flows `within` so many standard deviations of the new estimate.
    """
    rng, true = random.Random(0), case.readings(case.true)
    meters = [[r for r in true if r.bus == bus.number] for bus in case.grid.buses]
    order = {(b.from_bus, b.to_bus): at for at, b in enumerate(case.grid.branches)}

    @functools.cache
    def exact(off):
        angles = case.reference(case.true + [3 * (reading is off) for reading in true])
        return angles, case.flows(angles)

    def shows(estimate):
        angles, flows = exact(off if within else None)
        (bus,), branches = estimate["buses"], estimate["branches"]
        errors = [(abs(bus["angle_deg"] - angles[bus["bus"] - 1]), bus["std_deg"])]
        errors += [
            (abs(row["flow_mw"] - flows[order[row["bus"], row["to_bus"]]]), row["std_mw"])
            for row in branches
        ]
        near = all(error <= within * std + 1e-8 for error, std in errors)
        return estimate["current"] and (near if within else near != bool(off))

    lags, waiting, latest, off, probed_at = [], set(fleet.names), {}, None, 0.0

    def hear(topic, payload, retained):
        estimate = json.loads(payload)
        latest[name := estimate["agent"]] = estimate
        if name in waiting and shows(estimate):
            waiting.remove(name)
            if not waiting and probed_at:
                lags.append(1000 * (time.perf_counter() - probed_at))

    for reading in None, *true:
        exact(reading)
    async with mqtt.connect(fleet.listeners[0].address, on_message=hear, keepalive_s=600) as client:
        await client.subscribe(fleet.plan.topic("estimate", "+"))
        began = time.perf_counter()
        for number in range(span_s * RATE_HZ * 14):
            await asyncio.sleep(began + number / (RATE_HZ * 14) - time.perf_counter())
            reading = rng.choice(meters[number % 14])
            if not waiting and (reading is off if off else rng.random() < 0.05):
                off, probed_at = None if off else reading, time.perf_counter()
                waiting.update(name for name in fleet.names if not shows(latest[name]))
            value = reading.value + rng.uniform(-1e-10, 1e-10) + 3 * (reading is off)
            payload = documents.dump_readings([replace(reading, value=value, lifetime_s=60)])
            client.send([Publication(fleet.plan.topic("reading", fleet.owner(reading)), payload)])
        await until(lambda: not waiting)
    return lags
