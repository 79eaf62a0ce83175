"""What 14 agents cost when they are idle, and how they keep up when they are busy."""

import asyncio
import json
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

RATE_HZ = 50


def cpu_s(processes):
    return np.array([sum(process.cpu_times()[:2]) for process in processes])


async def measure(folder, broker, quick):
    case = Case("ieee14")
    async with RealFleet(folder, broker.address) as fleet:
        bare = peer(fleet, "bare", broker.address.port)
        await fleet.start(*fleet.names)
        await fleet.feed(case.readings(case.true))
        ready([bare])
        agents = [psutil.Process(child.pid) for child in fleet.children.values()]
        before, span_s = cpu_s(agents), 1 if quick else 20
        await asyncio.sleep(span_s)
        share = 100 * (cpu_s(agents) - before).max() / span_s
        memory = [
            process.memory_info().rss / 1e6 for process in (psutil.Process(bare.pid), *agents)
        ]
        row("An idle agent, the largest", max(memory[1:]), memory[0], "MB", "bare", at_most=1.25)
        row("  of a core, the busiest", share, 1, "%", "the limit", at_most=1)

        fleet.stop_listening()
        before, span_s = cpu_s(agents), 4 if quick else 60
        lags = await busy(fleet, case, span_s)
        shares = 100 * (cpu_s(agents) - before) / span_s
    medians = [np.median(part) for part in np.array_split(lags, min(len(lags), 6))]
    row(f"{RATE_HZ} readings a second at each agent: median lag", np.median(lags), unit="ms")
    row("  p99", np.percentile(lags, 99), 100, "ms", "the limit", at_most=1)
    row("  in the last sixth", medians[-1], medians[0], "ms", "the first sixth")
    row("  of a core, the mean agent", shares.mean(), unit="%")
    row("  of a core, the busiest", shares.max(), unit="%")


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
