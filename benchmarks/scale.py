"""An agent for every bus, on the simulated network: what each does once the fleet has settled."""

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
from edgebp.protocol.plan import Plan
from edgebp.solver.trees.spanning import longest_path


def measure(quick):
    for name in ("ieee14",) if quick else ("ieee118", "pegase1354", "pegase9241"):
        one_fleet(Case(name))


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
