"""How far an event reaches, among agents on the simulated network.

With 200 agents on PEGASE 1354:

    Event                                          Hear of it  Leave `good`
    A load steps by 30 MW, at three buses in turn  200         200
    The branch with the median flow trips, 138 MW  196         11
    A branch that carries 470 MW trips             200         70

A load step also makes the reference's injection jump. The cause of such a jump may be far away, so
distant agents are `settling` too until it is explained.
"""

import json
import random

import numpy as np

from benchmarks.cases import Case
from edgebp import Reading
from edgebp.emulation.network import SimulatedNetwork
from edgebp.measurement.prior import Prior
from edgebp.protocol.plan import Plan, divide

AGENTS, SCAN_S, STEP_MW, FIRST_SCANS = 200, 3.0, 30.0, 3


def measure(quick):
    fleet = Fleet(Case("ieee14"), 4) if quick else Fleet(Case("pegase1354"), AGENTS)
    grid, rng = fleet.case.grid, random.Random(0)
    for bus in rng.sample([bus for bus in grid.buses if bus.load_mw > 0], 1 if quick else 3):
        fleet.step(bus.number)
    flows = np.abs(fleet.case.true[len(grid.buses) :])
    looped = [i for i in np.argsort(flows).tolist() if len(grid.islands(i.__ne__)) == 1]
    for share in (0.5,) if quick else (0.5, 0.9, 1.0):
        fleet.trip(looped[round(share * (len(looped) - 1))])


class Fleet:
    """All substations scan together, without noise. Each event is undone before the next."""

    def __init__(self, case, agents):
        self.case, self._unsettled = case, set()
        self._network = network = SimulatedNetwork(
            Plan(Prior(case.grid), divide(case.grid, agents))
        )
        for name in network.plan.area_named:
            network.start(name)
        network.listeners.append(self._listen)
        for _ in range(FIRST_SCANS):
            self._scan(case.true)

    def step(self, bus):
        change = self.case.shifted({bus: -STEP_MW})
        self._play(f"{STEP_MW:g} MW more load at bus {bus}", change, [], [])

    def trip(self, index):
        grid = self.case.grid
        branch, row = grid.branches[index], len(grid.buses) + index
        transfer = self.case.shifted({branch.from_bus: 1, branch.to_bus: -1})
        flow_mw = self.case.true[row]
        change = transfer * flow_mw / (1 - transfer[row])
        change[: len(grid.buses)], change[row] = 0, -flow_mw
        place = {"to_bus": branch.to_bus, "circuit": grid.circuits[index]}
        reports = ([Reading("breaker", branch.from_bus, closed, **place)] for closed in (0, 1))
        self._play(f"a trip of {abs(flow_mw):.0f} MW", change, *reports)

    def _play(self, what, change, before, after):
        self._unsettled.clear()
        self._scan(self.case.true + change, before)
        agents = [device.agent for device in self._network.devices.values()]
        now = self._network.now
        told = sum(
            any(now - event.at < 2 * SCAN_S for event in a.home.readings.events.known.values())
            for a in agents
        )
        self._scan(self.case.true + change)
        print(
            f"{self.case.name}, {what}: {np.count_nonzero(np.abs(change) > 5)} readings move 5 MW; "
            f"of {len(agents)} agents, {told} hear of it and {len(self._unsettled)} are not good",
            flush=True,
        )
        self._scan(self.case.true, after)
        while True:
            self._unsettled.clear()
            self._scan(self.case.true)
            if not self._unsettled:
                break

    def _scan(self, values, reports=()):
        network = self._network
        for readings in (reports, self.case.readings(values)):
            for reading in readings:
                network.feed(network.plan.name[network.plan.area_of[reading.bus]], reading)
            network.run(network.now + SCAN_S / 2)

    def _listen(self, sent):
        if "/estimate/" in sent.topic and json.loads(sent.payload)["verdict"] != "good":
            self._unsettled.add(sent.topic)
