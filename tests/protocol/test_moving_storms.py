"""Storms of faults while loads move and lines trip. For more: pytest THIS_FILE --storms 1000.

Every second storm is on a feeder. Some substations report only each minute, and the fleet may
change over to another plan.

Every estimate that any agent publishes is checked against PYPOWER. No estimator can know of a
change before a reading of it arrives, so an estimate must say which it holds. It does: here the low
bytes of each reading's hash count the changes that the reading plainly shows.
"""

import json
import math
import random
from dataclasses import replace

import numpy as np
import pytest

from edgebp.measurement.ageing import Ageing
from edgebp.measurement.models import MODELS
from edgebp.protocol.plan import Plan, Rules, divide
from edgebp.protocol.wire import digest
from harness.moving import FEEDER, MovingGrid, sigmas
from harness.simulated import WatchedFleet
from harness.storms import FAULTS, Storm

pytestmark = pytest.mark.filterwarnings("ignore")  # PYPOWER's
BEGUN_S, FIRST_S, LAST_S, END_S = 1.5, 9, 21, 30
PATIENCE_S = 120  # for a good estimate, on a network that goes on losing messages
MOST_CHANGES = 3
SLOW_S = 60.0


class MovingStorm(Storm):
    def __init__(self, seed, resolution=0.0):
        rng = random.Random(seed)
        model = "ac" if seed % 16 in (7, 14) else "dc"
        self.world = MovingGrid(FEEDER if seed % 2 else 14, seed, model)
        buses = list(self.world.grid.position)
        slow = rng.sample(buses, rng.choice([0, 2, len(buses) // 2]))
        self.world.slow = dict.fromkeys(slow, SLOW_S)
        rules = Rules(bad_data=rng.choice(["flag", "reject"]), resolution=resolution)
        options = {"rules": rules, "model": MODELS[model]}
        self.agents = rng.choice([14, 14, 7, 4] if model == "dc" else [4])
        fleet = WatchedFleet(
            self.world.grid, self.agents, seed=seed, start=False, ageing=Ageing(), **options
        )
        super().__init__(rng, fleet)
        self.swing = (
            0 if slow else rng.choice([0, 0.1])
        )  # which slow meters have had no time to learn
        self.phases = self.world.rng.uniform(0, math.tau, len(buses))
        self.steps_mw, self.opened = np.zeros(len(buses)), []
        self.changes = []  # for each, the meters that show it plainly, and the branch that tripped
        self.checked = 0  # good estimates that held a reading of every change
        self.solve()
        fleet.listeners.append(self.check)

    def solve(self):
        swing = 1 + self.swing * np.sin(self.phases + self.fleet.now * math.pi / 60)
        self.truth = self.world.truth(self.opened, self.world.loads * swing + self.steps_mw)

    def change(self):
        world, before, line = self.world, self.truth, self.world.line()
        whole = len(world.grid.islands(lambda i: i not in (line, *self.opened))) == 1
        live = np.isin(list(world.grid.position), self.live())
        if self.rng.random() < 0.5 and (whole or world.radial) and line not in self.opened and line:
            self.opened.append(line)
        else:
            line = None
            self.steps_mw[self.rng.choice(np.flatnonzero((world.loads > 5) & live))] += 30
        self.solve()
        self.changes.append((world.moved(before, self.truth), line))

    def live(self):
        return self.world.grid.islands(lambda line: line not in self.opened)[0]

    def change_over(self):
        """Each agent moves to a plan with another threshold, within a second."""
        fleet, old = self.fleet, self.fleet.plan
        rules = replace(old.rules, threshold=old.rules.threshold + 0.1)
        fleet.plan = Plan(old.prior, divide(old.grid, self.agents), rules)
        for name in list(fleet.devices):
            fleet.start(name)
            fleet.run(fleet.now + self.rng.uniform(0, 1 / self.agents))

    def revive(self):
        for name in self.names:
            if name not in self.fleet.devices:
                self.fleet.start(name)
            elif name not in self.running():
                self.fleet.thaw(name)

    def scan(self, bus, age_s):
        readings = self.world.scan(self.truth, None, bus)
        self.give([replace(reading, row=self.marks(reading), age_s=age_s) for reading in readings])

    def give(self, readings):
        self.fleet.give(*(r for r in readings if self.fleet.owner(r) in self.running()))

    def marks(self, reading):
        key = reading.kind, reading.bus, reading.to_bus, reading.circuit
        return sum(256**k for k, (moved, _) in enumerate(self.changes) if key in moved)

    def count_in_digests(self, monkeypatch):
        of_reading, of_grid_state = digest.of_reading, digest.of_grid_state

        def marked_state(state, buses, model):
            share, balance = of_grid_state(state, buses, model)
            lines = (line for line in state.altered if state.branches[line].from_bus in buses)
            marks = (256**k for line in lines for k, c in enumerate(self.changes) if c[1] == line)
            return share >> 32 << 32 | sum(marks), balance

        monkeypatch.setattr(digest, "of_grid_state", marked_state)
        monkeypatch.setattr(
            digest, "of_reading", lambda place, r: of_reading(place, r) >> 32 << 32 | (r.row or 0)
        )

    def check(self, publication):
        if "/estimate/" not in publication.topic:
            return
        estimate = json.loads(publication.payload)
        counts = bytes.fromhex(estimate["digest"])[::-1][: len(self.changes)]
        if estimate["verdict"] != "good" or not all(counts):
            return
        self.checked += 1
        absent = {b for name in estimate["missing"] for b in self.buses_of(name)}
        # Nobody can tell the state of a branch if neither of its ends is heard.
        rows = [r for r in estimate["branches"] if not {r["bus"], r["to_bus"]} <= absent]
        errors = {(row["bus"], row["to_bus"]): max(sigmas(row, self.truth)) for row in rows}
        live = self.live()
        for row in (row for row in estimate["buses"] if row["bus"] in live):
            error = abs(row["angle_deg"] - self.truth["angle", row["bus"], None, None])
            errors[row["bus"]] = error / max(row["std_deg"], 1e-6)
        wrong = {place: round(error) for place, error in errors.items() if error > 6}
        assert not wrong, f"{estimate['agent']} at {self.fleet.now:.3f} s"

    def buses_of(self, name):
        return self.fleet.plan.buses[self.fleet.plan.area_named[name]]

    def play(self):
        rng = self.rng
        # A slow substation's earlier scans come at the start, with their ages.
        scans = self.world.scans(PATIENCE_S)
        agenda = [
            (max(time, BEGUN_S), self.scan, bus, max(BEGUN_S - time, 0)) for time, bus in scans
        ]
        agenda += [(second, self.solve) for second in range(PATIENCE_S) if self.swing]
        for _ in range(rng.randint(1, MOST_CHANGES)):
            agenda.append((rng.uniform(FIRST_S, LAST_S), self.change))
        for _ in range(rng.randint(2, 7)):
            fault = rng.choice(FAULTS), rng.choice(self.names)
            agenda.append((rng.uniform(FIRST_S - 4, LAST_S), self.strike, *fault))
        agenda += [(rng.uniform(FIRST_S, LAST_S), self.change_over)] * (rng.random() < 0.4)
        agenda += [(LAST_S, self.calm), (END_S - 5, self.revive)]
        self.begin()
        for time, action, *arguments in sorted(agenda, key=lambda item: item[0]):
            if time > END_S and self.checked:
                break
            self.fleet.run(max(time, self.fleet.now))
            action(*arguments)
            # However slow its meters are, an agent that is back asks for its breakers at once.
            if action != self.scan:
                self.give([self.world.breaker(line, 0, None) for line in self.opened])


def test_no_agent_says_good_while_it_is_far_wrong(storm, monkeypatch, resolution=0.0):
    played = MovingStorm(storm, resolution)
    played.count_in_digests(monkeypatch)
    played.play()
    assert played.checked


@pytest.mark.seeds(0, 16)
def test_nor_does_one_with_a_resolution(seed, monkeypatch):
    test_no_agent_says_good_while_it_is_far_wrong(seed, monkeypatch, 0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(116, id="a step after a trip and a step is no usual one"),
        pytest.param(188, id="the first message on a link has the events"),
        pytest.param(190, id="an agent returns with readings from before an event"),
    ],
)
def test_storms_that_are_rare(seed, monkeypatch):
    test_no_agent_says_good_while_it_is_far_wrong(seed, monkeypatch)
