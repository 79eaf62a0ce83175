"""Seeded storms of every fault at once. For many more: pytest THIS_FILE --schedules 100000."""

import contextlib
import random
from dataclasses import replace
from itertools import product

from edgebp.emulation.network import Conditions
from edgebp.formats.grids.load import load_grid
from edgebp.protocol.wire.topics import Publication
from harness import oracle
from harness.cases import random_breaker, random_grid, random_readings
from harness.simulated import WatchedFleet

IEEE14 = load_grid("ieee14")
RECOVERY_S = 5.0  # on a network that loses nothing
PATIENCE_S = 120.0  # on one that goes on losing


class Storm:
    def __init__(self, seed):
        rng = self.rng = random.Random(seed)
        self.grid = IEEE14 if rng.random() < 0.1 else random_grid(rng, 9)
        agents = rng.randint(1, len(self.grid.buses)) if rng.random() < 0.2 else None
        fleet = self.fleet = WatchedFleet(self.grid, agents, seed=seed, start=False)
        fleet.conditions = Conditions(
            delay_s=(0, rng.choice([0.001, 0.02, 0.1])),
            loss=rng.choice([0, 0, 0.05, 0.2]),
            duplication=rng.choice([0, 0.2]),
        )
        self.names, self.pool = list(fleet.plan.area_named), random_readings(rng, self.grid)
        self.latest, self.broker_up = {}, rng.random() < 0.8
        if not self.broker_up:
            fleet.kill_broker()
        for name in rng.sample(self.names, len(self.names)):
            if rng.random() < 0.9:
                fleet.start(name)
                fleet.run(fleet.now + rng.uniform(0, 0.1))
        for reading in self.pool:
            self.give(reading)

    def running(self):
        return [name for name, device in self.fleet.devices.items() if device.backlog is None]

    def give(self, reading):
        if self.fleet.owner(reading) in self.running():
            self.fleet.give(reading)
            self.latest[replace(reading, value=0)] = reading

    def strike(self):
        rng, fleet = self.rng, self.fleet
        name = rng.choice(self.names)
        device = fleet.devices.get(name)
        match rng.choice("kkkssffbbcrrwwjg"):
            case "k":
                neighbours = fleet.plan.tree[fleet.plan.area_named[name]]
                for each in [name, *(fleet.plan.name[a] for a in neighbours if rng.random() < 0.3)]:
                    fleet.kill(each, will=rng.random() < 0.5)
            case "s":
                fleet.start(rng.choice([n for n in self.names if n not in fleet.devices] or [name]))
            case "f" if device:
                fleet.freeze(name) if device.backlog is None else fleet.thaw(name)
            case "b":
                self.broker_up = not self.broker_up or rng.random() < 0.5
                fleet.start_broker() if self.broker_up else fleet.kill_broker()
            case "c" if fleet.cut_off:
                fleet.mend_bridge()
            case "c":
                fleet.cut_off = [each for each in self.names if rng.random() < 0.5]
            case "r" if self.pool:
                self.give(replace(rng.choice(self.pool), value=rng.uniform(-30, 30)))
            case "w" if self.grid.branches:
                self.give(random_breaker(rng, self.grid))
            case "j" if device:
                device.clock_offset_s = rng.uniform(-1e9, 1e9)
            case "g":
                channel = rng.choice(["bp/bus1", "reading", "status", "breaker"])
                fleet.publish(Publication(f"edgebp/{self.grid.name}/{channel}/{name}", b"\x93?"))

    def calm(self):
        if not self.broker_up:
            self.fleet.start_broker()
        if self.fleet.cut_off:
            self.fleet.mend_bridge()

    def check(self):
        """Each tree that has a survivor is at the exact estimate of the surviving readings."""
        fleet, plan, running = self.fleet, self.fleet.plan, self.running()
        result, estimates = fleet.view.result(fleet.now), fleet.estimates()
        buses = set()
        for part in plan.parts:
            names = [plan.name[area] for area in sorted(part)]
            for name in set(names) & set(running):
                assert name in estimates, f"{name} has no current estimate"
                assert estimates[name]["missing"] == [n for n in names if n not in running]
                buses.update(bus for area in part for bus in plan.buses[area])
        shown = sorted(bus["bus"] for name in running for bus in estimates[name]["buses"])
        assert shown == sorted(buses), "each bus has one host"
        *others, last = self.possible_readings()
        for readings in others:
            with contextlib.suppress(AssertionError):
                return oracle.assert_agrees(result, oracle.solve(self.grid, readings), buses)
        return oracle.assert_agrees(result, oracle.solve(self.grid, last), buses)

    def possible_readings(self):
        """A dead agent's breaker may have died with it: before its news left, or with all who
        heard. Any that it ever reported is then as good as its last report."""
        running, kept, doubtful = self.running(), [], []
        for reading in self.latest.values():
            if self.fleet.owner(reading) in running:
                kept.append(reading)
            elif reading.kind == "breaker":
                doubtful.append([[reading], [], [replace(reading, value=1 - reading.value)]])
        return [sum(choice, kept) for choice in product(*doubtful)]


def test_the_survivors_end_at_the_exact_estimate(schedule):
    storm = Storm(schedule)
    fleet = storm.fleet
    for _ in range(storm.rng.randint(2, 9)):
        fleet.run(fleet.now + storm.rng.choice([0, 0.01, 0.3, 3]) * storm.rng.random())
        storm.strike()
    storm.calm()
    fleet.run(fleet.now + RECOVERY_S)
    deadline = fleet.now + PATIENCE_S * bool(fleet.conditions.loss)
    while fleet.now < deadline:
        with contextlib.suppress(AssertionError):
            return storm.check()
        fleet.run(fleet.now + 0.5)
    return storm.check()
