"""An agent for every bus, on the simulated network: what each does once the fleet has settled.

The agents are DC. Two figures in a cell are the mean and the largest:

    For each agent                IEEE 118  PEGASE 1354  PEGASE 9241
    Subscriptions                 6.0, 11   6.0, 16      6.0, 29
    Payloads a second, when idle  7.0, 17   7.0, 27      7.0, 53
    kB published a second then    3.2, 9.1  3.2, 24      5.5, 400
    Work a second then            0.9 ms    1.3 ms       2.6 ms
    Angles in a separator         4.5, 10   3.9, 27      6.9, 114
    Links across the tree         21        30           99

Counts depend on an agent's neighbours alone. Bytes and work depend on its separators too, which are
large only on the trunk of a heavily meshed grid. Each agent holds the whole grid file. On IEEE 118,
one reading with new noise causes 705 messages and estimates in the whole fleet, or 10 at a
resolution of 0.25.

The agents that a broker can carry are worked out, and have not been run. Mosquitto uses one core,
and took a tenth of it for 3,500 payloads a second. Half a core is then 17,500 a second:

    Each agent                                              Payloads a second  Agents to a broker
    No resolution, over 100 readings a second in the fleet  200                90
    At 0.25, in AC under `live`, as on IEEE 118             56                 310
    The same in DC                                          30                 580
    Idle                                                    7                  2,500
    On a thin link, with one-minute meters, as on IEEE 14   0.4                40,000

Under `live` an agent of IEEE 118 publishes 1.6 times as often as one of IEEE 14, by
`harness.traffic`. Larger grids are taken to add no more, as they do not for one reading. A broker
with a monitor also takes in every agent's estimates.
"""

import random
import time
from dataclasses import replace

import numpy as np

from benchmarks.cases import Case
from benchmarks.table import row
from edgebp.emulation.network import SimulatedNetwork
from edgebp.measurement.ageing import NO_AGEING
from edgebp.measurement.prior import Prior
from edgebp.monitor.view import FleetView
from edgebp.protocol.plan import Plan, Rules
from edgebp.solver.trees.spanning import longest_path


def measure(quick):
    for name in ("ieee14",) if quick else ("ieee118", "pegase1354", "pegase9241"):
        one_fleet(Case(name))
    names, count = (("ieee14",), 2) if quick else (("ieee118", "pegase1354"), 60)
    for resolution in 0.0, 0.25:
        print(f"resolution {resolution}: payloads for one reading, in the whole fleet")
        means = [payloads_for_a_reading(Case(name), resolution, count) for name in names]
        row(f"  {names[-1]}", means[-1], means[0], against=names[0])


def payloads_for_a_reading(case, resolution, count):
    """The mean number of messages and estimates that follow when a meter reads with new noise.

    Heartbeats are so slow that no repeat falls among the readings.
    """
    plan = Plan(Prior(case.grid), rules=Rules(heartbeat_s=60, resolution=resolution))
    network, rng = SimulatedNetwork(plan, ageing=NO_AGEING, age_step_s=3600), random.Random(0)
    for name in plan.area_named:
        network.start(name)
    for reading in case.readings(case.values()):
        network.feed(plan.name[reading.bus], reading)
    network.run(2)
    counts, sent = [], []
    network.listeners.append(sent.append)
    for _ in range(count if resolution else min(count, 5)):
        for device in network.devices.values():  # so that nothing is held back from before
            device.agent._repeat()
            network._wake(device, network.now)
        network.run(network.now + 0.4)
        sent.clear()
        reading = rng.choice(case.readings(case.values()))
        network.feed(plan.name[reading.bus], reading)
        network.run(network.now + 0.4)
        counts.append(len(sent))
    return np.mean(counts)


def one_fleet(case):
    plan, values = Plan(Prior(case.grid)), case.values()
    network, readings = SimulatedNetwork(plan, ageing=NO_AGEING), case.readings(values)
    for name in plan.area_named:
        network.start(name)
    for reading in readings:
        network.feed(plan.name[reading.bus], reading)
    devices = list(network.devices.values())
    network.run(1.75)

    def cost(seconds):
        """Each agent's payloads and bytes, and the mean agent's processor time in ms."""
        before, began = np.array([device.sent for device in devices]), time.process_time()
        network.run(network.now + seconds)
        spent_ms = 1000 * (time.process_time() - began) / len(devices)
        return *(np.array([device.sent for device in devices]) - before).T, spent_ms

    payloads, size, work_ms = cost(1)
    index = random.Random(0).randrange(len(values))
    values[index] += 1
    network.feed(
        plan.name[readings[index].bus], replace(readings[index], value=values[index].item())
    )
    view = FleetView(plan)
    network.listeners.append(lambda sent: view.receive(*sent[:2], network.now))
    busy_payloads, _, _ = cost(1)
    case.check([bus["angle_deg"] for bus in view.result(network.now)["buses"]], values)

    subscriptions = np.array([len(device.subscribed) for device in devices])
    separators = [len(angles) for links in plan.tree.values() for angles in links.values()]
    print(f"{case.name}: {len(longest_path(plan.tree, readings[0].bus)) - 1} links across")
    for what, figures, unit in (
        ("angles in a separator", np.array(separators), ""),
        ("subscriptions", subscriptions, ""),
        ("payloads a second", payloads, ""),
        ("published each second", size / 1000, "kB"),
        ("more payloads for a new value", busy_payloads - payloads, ""),
    ):
        row(
            f"  {what}: median {np.median(figures):.3g}, most {figures.max():.4g}, mean",
            figures.mean(),
            unit=unit,
        )
    row("  work each second, mean", work_ms, unit="ms")
