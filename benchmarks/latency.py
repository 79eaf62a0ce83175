"""One new value, from its publication until a listener has every agent's new estimate.

The fleets share one Mosquitto and take turns, so that all meet the same conditions.

Each gets 200 readings at random meters, and the agents have no resolution. The paper's method gets
5, and runs to 1e-4 degrees. Its messages for one value come to 770,000 bytes, and the tree's to
970. Relays that use aiomqtt as its manual does, and not as an agent does, have a median of 9.0 ms.

A central estimator is sooner on so small a grid. It makes two trips through the broker, where the
agents make up to seven and share two cores. Their time goes to waking, MQTT and the protocol's
bookkeeping, and hardly any to arithmetic.
"""

import asyncio
import json
import random
import sys
import time
from collections import Counter
from dataclasses import replace

import numpy as np

from benchmarks.cases import Case
from benchmarks.table import row
from edgebp.protocol.wire import documents
from edgebp.protocol.wire.topics import Publication
from edgebp.transport import mqtt
from harness.commands import background, line_matching, until
from harness.fleets import RealFleet

PAPER_MS = 25
PAUSE_S = 0.08


def peer(stack, *arguments):
    command = sys.executable, "-m", "benchmarks.peers", *arguments
    return stack.enter_context(background(*command, stderr=None))


def ready(processes):
    for process in processes:
        line_matching(process.stdout, "ready")


class Stopwatch:
    """It only looks for some bytes in each payload, so as to take little of the processors."""

    def __init__(self):
        self.client, self._waiting, self.bytes, self.sizes = None, 0, Counter(), {}

    def hear(self, topic, payload, retained):
        if "/bp/" in topic:
            self.bytes[payload[2]] += len(payload)  # by kind of message
            if payload[2] == 0:
                self.sizes[topic] = min(len(payload), self.sizes.get(topic, len(payload)))
        elif self._waiting and topic not in self.heard and all(m in payload for m in self._marks):
            self.heard[topic] = payload
            if len(self.heard) == self._waiting:
                self._done.set_result(time.perf_counter())

    async def time_ms(self, topic, payload, answers, *marks):
        await asyncio.sleep(PAUSE_S * random.uniform(1, 1.5))
        self._done, self._marks = asyncio.get_running_loop().create_future(), marks
        self.heard, self._waiting, began = {}, answers, time.perf_counter()
        self.client.send([Publication(topic, payload)])
        return 1000 * (await asyncio.wait_for(self._done, 120) - began)


class Trials:
    """Gives a fleet new values, and checks each answer against SciPy's."""

    def __init__(self, fleet, watch, tolerance_deg):
        self.fleet, self._watch, self._tolerance_deg = fleet, watch, tolerance_deg
        self.case, self._random = Case("ieee14"), random.Random(0)
        self.values = self.case.values()
        self.readings = self.case.readings(self.values)

    async def next_ms(self):
        fleet, index = self.fleet, self._random.randrange(len(self.values))
        self.values[index] = value = self.case.values()[index].item()
        self.last = reading = replace(self.readings[index], value=value, row=index)
        fleet.fed.record(reading, 0)
        digest = fleet.fed.digest(fleet.plan.buses, (), 0).encode()
        topic = fleet.plan.topic("reading", fleet.owner(reading))
        payload = documents.dump_readings([reading])
        taken = await self._watch.time_ms(topic, payload, 14, digest, b'"current":true')
        buses = [json.loads(each)["buses"][0] for each in self._watch.heard.values()]
        angles = [bus["angle_deg"] for bus in sorted(buses, key=lambda bus: bus["bus"])]
        self.case.check(angles, self.values, self._tolerance_deg)
        return taken

    async def bytes_each(self, count, kind):
        """Of the messages of that kind. The median leaves out the repeats of each second."""
        watch, topic = self._watch, self.fleet.plan.topic("bp", "#")
        await watch.client.subscribe(topic)
        totals = []
        for _ in range(count):
            await asyncio.sleep(0.3)
            watch.bytes.clear()
            await self.next_ms()
            totals.append(watch.bytes[kind])
        await watch.client.unsubscribe(topic)
        return np.median(totals)


async def measure(folder, broker, quick):
    watch, url = Stopwatch(), str(broker.address)
    async with (
        mqtt.connect(broker.address, on_message=watch.hear, keepalive_s=600) as watch.client,
        RealFleet(folder, broker.address) as fleet,
    ):
        tree = Trials(fleet, watch, 1e-6)
        await fleet.start(*fleet.names)
        await fleet.feed(tree.readings)
        fleet.stop_listening()
        await watch.client.subscribe("edgebp/+/estimate/+")
        tree_bytes = await tree.bytes_each(3 if quick else 15, 0)
        times = await beside_relays(fleet, tree, watch, url, 3 if quick else 200)
    await beside_loopy(folder, broker, np.median(times), tree_bytes, 1 if quick else 5)


async def beside_relays(fleet, tree, watch, url, count):
    processes = [peer(fleet, "central", url)]
    for name in fleet.names:
        sent = {t.split("/")[4]: n for t, n in watch.sizes.items() if t.split("/")[3] == name}
        sent["estimate"] = len(watch.heard[fleet.plan.topic("estimate", name)])
        processes += [
            peer(fleet, "relay", url, g, name, json.dumps(sent)) for g in ("lean", "plain")
        ]
    ready(processes)
    central, trials = Case("ieee14"), []
    values = central.values()
    for number in range(count):
        trial, token = [await tree.next_ms()], f"{number:016x}"
        for grid in ("lean", "plain"):
            topic = f"edgebp/{grid}/reading/{fleet.owner(tree.last)}"
            trial.append(await watch.time_ms(topic, token.encode().ljust(100), 14, token.encode()))
        payload = documents.dump(documents.reading_to_json(replace(tree.last, meter=token)))
        trial.append(await watch.time_ms("edgebp/central/reading/all", payload, 1, token.encode()))
        values[tree.last.row] = tree.last.value
        central.check(json.loads(*watch.heard.values())["angles"], values)
        trials.append(trial)
    (ours, lean, plain, scipy), tails = np.percentile(trials, [50, 99], axis=0)
    row("One new value at all 14 agents, median", ours, lean, "ms", "relays")
    row("", ours, plain, "ms", "relays on plain aiomqtt")
    row("", ours, scipy, "ms", "central SciPy")
    row("", ours, PAPER_MS, "ms", "the paper")
    row("  p99", tails[0], tails[1], "ms", "relays")
    row("", tails[0], tails[3], "ms", "central SciPy")
    return np.array(trials)[:, 0]


async def beside_loopy(folder, broker, tree_ms, tree_bytes, count):
    watch = Stopwatch()
    async with (
        mqtt.connect(broker.address, on_message=watch.hear, keepalive_s=600) as watch.client,
        RealFleet(folder, broker.address, method="loopy") as fleet,
    ):
        loopy = Trials(fleet, watch, 1.001e-4)
        ready([peer(fleet, "loopy", fleet.configure(name, state=False)) for name in fleet.names])
        await fleet.send(loopy.readings)
        await until(fleet.settled)
        fleet.stop_listening()
        await watch.client.subscribe("edgebp/+/estimate/+")
        loopy_ms = np.median([await loopy.next_ms() for _ in range(count)])
        loopy_bytes = await loopy.bytes_each(count, 1)
    row("  to 1e-4 degrees", tree_ms, loopy_ms, "ms", "loopy")
    row("  bytes of messages", tree_bytes, loopy_bytes, "B", "loopy")
