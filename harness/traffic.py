"""What simulated agents send and take in, and what a resolution adds to their errors.

python -m harness.traffic [--model ac] [--resolution 0.25] [--model-error 5] [--grid GRID]

It plays `live`, and sets each published value against the exact estimate of the readings so far.
These are the 99th percentiles of the difference, in standard deviations:

                                         All, at 0.25  The worst value  All, no resolution
    IEEE 14, DC                          0.28          0.38             0.15
    IEEE 14, AC                          0.26          0.39             0.38
    The same, with a model error of 5%   0.25          0.39             0.36
    The example feeder on 6 agents, too  0.23          0.37             0.32
    IEEE 118, DC                         0.36          2.4              0.72

With no resolution a busy fleet is behind too, since it paces its messages and puts off small
Gauss-Newton steps. On IEEE 118, 92% of the values stay under 0.5. The worst one is as far off with
no resolution, for the same 1.5 s.
"""

import argparse
import time
from collections import Counter
from itertools import takewhile

import numpy as np

from edgebp import load_grid
from edgebp.emulation.network import SimulatedNetwork
from edgebp.emulation.scenario import Scenario
from edgebp.measurement.models import MODELS
from edgebp.measurement.prior import Prior
from edgebp.monitor.known_grid import key_of
from edgebp.protocol.plan import Plan, Rules, divide
from edgebp.protocol.wire import documents
from edgebp.protocol.wire.estimate import EstimateDocument, read_estimate
from edgebp.protocol.wire.topics import Publication, Topic
from edgebp.solver.gauss_newton.reweighting import iteration

LOOK_S = 0.137  # between looks at the estimates, which keeps step with no timer


class MeteredFleet(SimulatedNetwork):
    """A fleet that is sent its readings over the network, and whose traffic is counted."""

    def __init__(self, prior, agents=None, **rules):
        areas = divide(prior.grid, agents) if agents else {}
        super().__init__(Plan(prior, areas, Rules(**rules)))
        self.payloads, self.bytes, self.latest = Counter(), Counter(), {}
        self.listeners.append(self._count)
        for name in self.plan.area_named:
            self.start(name)

    def _count(self, publication):
        _, channel, name, _ = Topic.parse(publication.topic)
        self.payloads[channel] += 1
        self.bytes[channel] += len(publication.payload)
        if channel == "estimate":
            self.latest[name] = publication.payload

    def give(self, readings):
        for area in dict.fromkeys(self.plan.area_of[reading.bus] for reading in readings):
            own = [reading for reading in readings if self.plan.area_of[reading.bus] == area]
            topic = self.plan.topic("reading", self.plan.name[area])
            self.publish(Publication(topic, documents.dump_readings(own)))

    def play(self, instants, until_s):
        """Give the readings of those of the (time, readings) that lie ahead, up to that time."""
        for time_s, readings in instants:
            if self.now <= time_s < until_s:
                self.run(time_s)
                self.give(readings)
        self.run(until_s)

    def payload_bytes(self):
        """Return what each agent has published and taken in so far."""
        agents = (device.agent for device in self.devices.values())
        return {agent.name: agent._sent_bytes + agent._received_bytes for agent in agents}

    def estimates(self):
        return [read_estimate(payload) for _, payload in sorted(self.latest.items())]

    def values(self):
        """Return every published value and its standard deviation, by kind and place."""
        return {
            (kind.name, *key_of(row)): (row[keys.value], row[keys.std])
            for estimate in self.estimates()
            for kind, keys in self.plan.prior.model.estimated
            for row in (estimate.branches if kind.at_branch else estimate.buses)
        }


class Central(MeteredFleet):
    """One agent for the whole grid, which takes all its steps when asked for its estimate."""

    def __init__(self, prior):
        super().__init__(prior, 1)

    def estimates(self):
        (device,) = self.devices.values()
        if steps := iteration(area := device.agent.home.area):
            steps.converge()
        return [EstimateDocument(boot=0, beat=0, **area.estimate().to_json())]


def instants_of(scenario, prior, until_s):
    timeline = Scenario(scenario).timeline(
        prior.grid, 0, prior.model, dict, losses=bool(prior.model_error)
    )
    events = takewhile(lambda event: event.time_s < until_s, timeline.events)
    return [(event.time_s, event.readings) for event in events]


def added_errors(fleet, instants, until_s, look_s=LOOK_S):
    """Play on, and return how far each value is from the exact one at each look, in stds."""
    exact, found = Central(fleet.plan.prior), []
    for time_s in np.arange(fleet.now, until_s, look_s):
        exact.play(instants, time_s)
        fleet.play(instants, time_s)
        given, due = fleet.values(), exact.values()
        found.append([abs(given[key][0] - v) / max(std, 1e-6) for key, (v, std) in due.items()])
    return np.array(found)


def main():
    parser = argparse.ArgumentParser()
    defaults = {"grid": "ieee14", "scenario": "live", "model": "dc", "resolution": 0.25}
    defaults |= {"model-error": 0.0, "agents": 0, "seconds": 30.0, "heartbeat": 0.5}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    parser.add_argument("--zero-injection", action="store_true")
    given = parser.parse_args()
    grid, model, warm_s = load_grid(given.grid), MODELS[given.model], given.seconds / 2
    prior = Prior(grid, {}, given.zero_injection, model, model_error=given.model_error)
    instants = instants_of(given.scenario, prior, warm_s + 2 * given.seconds)
    for resolution in given.resolution, 0.0:
        rules = {"resolution": resolution, "heartbeat_s": given.heartbeat}
        (fleet := MeteredFleet(prior, given.agents, **rules)).play(instants, warm_s)
        fleet.payloads.clear()
        fleet.bytes.clear()
        began, each_s = time.process_time(), given.seconds * len(fleet.devices)
        fleet.play(instants, warm_s + given.seconds)
        print(f"resolution {resolution}: {1000 * (time.process_time() - began) / each_s:.2f} ms/s")
        for channel, size in sorted(fleet.bytes.items()):
            count = fleet.payloads[channel] / each_s
            print(f"  {channel:9} {count:6.2f} a second {size / each_s / 1000:8.3f} kB/s")
        errors = added_errors(fleet, instants, fleet.now + given.seconds)
        tail, worst = np.percentile(errors, 99), np.percentile(errors, 99, axis=0).max()
        print(f"  added: p99 {tail:.2f}, of the worst value {worst:.2f}, most {errors.max():.2f}")


if __name__ == "__main__":
    main()
