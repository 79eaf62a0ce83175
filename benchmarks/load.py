"""What 14 agents cost when they are idle, and how they keep up when they are busy."""

import asyncio
import contextlib
import json
import math
import random
import time
from dataclasses import replace
from itertools import takewhile

import numpy as np
import psutil

from benchmarks.cases import Case
from benchmarks.latency import peer, ready
from benchmarks.table import row
from edgebp.emulation.scenario import Scenario
from edgebp.measurement.models import AC
from edgebp.protocol.wire import documents
from edgebp.protocol.wire.topics import Publication
from edgebp.transport import mqtt
from harness.commands import until
from harness.fleets import RealFleet
from harness.release import FIRST

RATE_HZ = 50


def cpu_s(processes):
    return np.array([sum(process.cpu_times()[:2]) for process in processes])


async def measure(folder, broker, quick):
    """Today's agents, and then the release's."""
    ours, released = [await loaded(folder / n, broker, quick, n == "old") for n in ("new", "old")]
    for (what, unit), figure in ours.items():
        row(what, figure, released[what, unit], unit, "the release")


async def loaded(folder, broker, quick, released):
    case, figures = Case("ieee14"), {}
    async with fleet_of(folder / "dc", broker, released) as (fleet, agents):
        await fleet.feed(case.readings(case.true))
        ready([bare := peer(fleet, "bare", broker.address.port)])
        shares, _ = await with_shares(agents, asyncio.sleep(1 if quick else 20))
        largest_mb = max(process.memory_info().rss for process in agents) / 1e6
        if not released:
            bare_mb = psutil.Process(bare.pid).memory_info().rss / 1e6
            row("An idle agent's memory, the largest", largest_mb, bare_mb, "MB", "bare")
        figures["An idle agent's share of a core, the busiest", "%"] = shares.max()

        fleet.stop_listening()
        shares, lags = await with_shares(agents, busy(fleet, case, 3 if quick else 60))
    figures |= {
        (f"{RATE_HZ} readings a second at each agent: median lag", "ms"): np.median(lags),
        ("  p99", "ms"): np.percentile(lags, 99),
        ("  median of the last 20 probes", "ms"): np.median(lags[-20:]),
        ("  share of a core, the mean agent", "%"): shares.mean(),
        ("  the busiest", "%"): shares.max(),
    }
    async with fleet_of(folder / "ac", broker, released, model="ac") as (fleet, agents):
        shares = await live(fleet, agents, 2 if quick else 60)
    return figures | {
        ("AC under `live`: share of a core, the mean agent", "%"): shares.mean(),
        ("  the busiest ", "%"): shares.max(),
    }


@contextlib.asynccontextmanager
async def fleet_of(folder, broker, released, **options):
    folder.mkdir(parents=True)
    async with RealFleet(folder, broker.address, **options) as fleet:
        await fleet.start(*fleet.names, release=FIRST if released else None)
        await until(lambda: len(fleet.listeners[0].online()) == len(fleet.names))
        yield fleet, [psutil.Process(child.pid) for child in fleet.children.values()]


async def with_shares(agents, work):
    """Each one's percentage of a core during that work, and its result."""
    before, began = cpu_s(agents), time.perf_counter()
    result = await work
    return 100 * (cpu_s(agents) - before) / (time.perf_counter() - began), result


async def live(fleet, agents, span_s):
    """The readings of the scenario `live`, of which the first seconds are not counted."""
    timeline = Scenario("live").timeline(fleet.grid, 0, AC, lambda: fleet.names)
    warm_s = span_s / 6
    instants = list(takewhile(lambda each: each.time_s < warm_s + span_s, timeline.events))
    client, began = fleet.listeners[0].client, time.perf_counter()
    await client.unsubscribe([fleet.plan.topic(channel, "+") for channel in ("status", "estimate")])

    async def play(since_s, until_s):
        for instant in (each for each in instants if since_s <= each.time_s < until_s):
            await asyncio.sleep(began + instant.time_s - time.perf_counter())
            for reading in instant.readings:
                topic = fleet.plan.topic("reading", fleet.owner(reading))
                client.send([Publication(topic, documents.dump_readings([reading]))])

    await play(0, warm_s)
    return (await with_shares(agents, play(warm_s, math.inf)))[0]


async def busy(fleet, case, span_s):
    """The lags of probes among the readings.

    Readings are true to within 1e-10 MW, which changes every message but shows in no estimate. A
    probe puts one meter 3 MW off, or right again. Its lag ends when every agent has shown that.
    """
    rng, true = random.Random(0), case.readings(case.true)
    angles, flows = case.reference(case.true), case.true[len(case.grid.buses) :]
    meters = [[r for r in true if r.bus == bus.number] for bus in case.grid.buses]
    lags, waiting, off, probed_at = [], set(fleet.names), None, 0.0

    def hear(topic, payload, retained):
        estimate = json.loads(payload)
        (bus,), branches = estimate["buses"], estimate["branches"]
        error = abs(bus["angle_deg"] - angles[bus["bus"] - 1])
        if bus["bus"] == 1:  # its angle is held
            error = abs(branches[0]["flow_mw"] - flows[0]) + abs(branches[1]["flow_mw"] - flows[1])
        if estimate["current"] and (error > 1e-8) == bool(off) and estimate["agent"] in waiting:
            waiting.remove(estimate["agent"])
            if not waiting and probed_at:
                lags.append(1000 * (time.perf_counter() - probed_at))

    async with mqtt.connect(fleet.listeners[0].address, on_message=hear, keepalive_s=600) as client:
        await client.subscribe(fleet.plan.topic("estimate", "+"))
        began = time.perf_counter()
        for number in range(span_s * RATE_HZ * 14):
            await asyncio.sleep(began + number / (RATE_HZ * 14) - time.perf_counter())
            reading = rng.choice(meters[number % 14])
            if not waiting and (reading is off if off else rng.random() < 0.05):
                off, probed_at = None if off else reading, time.perf_counter()
                waiting.update(fleet.names)
            value = reading.value + rng.uniform(-1e-10, 1e-10) + 3 * (reading is off)
            payload = documents.dump_readings([replace(reading, value=value, lifetime_s=60)])
            client.send([Publication(fleet.plan.topic("reading", fleet.owner(reading)), payload)])
        await until(lambda: not waiting)
    return lags
