"""Seeded storms of every fault at once. For many more: pytest THIS_FILE --schedules 100000."""

import contextlib
import random
from dataclasses import replace
from itertools import product

from edgebp import Reading
from edgebp.formats.grids.load import load_grid
from edgebp.protocol.plan import Rules
from harness import oracle
from harness.cases import random_breaker, random_grid, random_readings
from harness.simulated import WatchedFleet
from harness.storms import Storm

IEEE14 = load_grid("ieee14")
RECOVERY_S = 5.0  # on a network that loses nothing
PATIENCE_S = 120.0  # on one that goes on losing


class StillStorm(Storm):
    def __init__(self, seed, rules):
        rng = random.Random(seed)
        self.grid = IEEE14 if rng.random() < 0.1 else random_grid(rng, 9)
        agents = rng.randint(1, len(self.grid.buses)) if rng.random() < 0.2 else None
        super().__init__(rng, WatchedFleet(self.grid, agents, seed=seed, rules=rules, start=False))
        self.pool, self.latest = random_readings(rng, self.grid), {}
        self.begin()
        for reading in self.pool:
            self.give(reading)

    def give(self, reading):
        if self.fleet.owner(reading) in self.running():
            self.fleet.give(reading)
            self.latest[replace(reading, value=0)] = reading

    def disturb(self):
        rng = self.rng
        name, fault = rng.choice(self.names), rng.choice("kkkssffbbcrrwwjg")
        if fault == "r" and self.pool:
            self.give(replace(rng.choice(self.pool), value=rng.uniform(-30, 30)))
        elif fault == "w" and self.grid.branches:
            self.give(random_breaker(rng, self.grid))
        else:
            self.strike(fault, name)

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
        result["branches"] = [  # as the oracle has an open branch
            row | {"std_mw": 0.0} if row.get("presumed_open") else row for row in result["branches"]
        ]
        presumed = [self.presumed(row) for row in result["branches"] if row.get("presumed_open")]
        *others, last = (readings + presumed for readings in self.possible_readings())
        for readings in others:
            with contextlib.suppress(AssertionError):
                return oracle.assert_agrees(result, oracle.solve(self.grid, readings), buses)
        return oracle.assert_agrees(result, oracle.solve(self.grid, last), buses)

    def presumed(self, row):
        """A branch may be presumed open only if a meter reads 0 and an end cannot be heard."""
        ends, circuit, running = (row["bus"], row["to_bus"]), row["circuit"], self.running()
        zeros = [
            r
            for r in self.latest.values()
            if r.kind == "flow" and ({r.bus, r.to_bus}, r.circuit) == (set(ends), circuit)
            if self.fleet.owner(r) in running and abs(r.value) <= 6 * r.std
        ]
        assert zeros and self.fleet.owner(replace(zeros[0], bus=zeros[0].to_bus)) not in running
        assert not row["observable"]
        return Reading("breaker", ends[0], 0, to_bus=ends[1], circuit=circuit)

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
    """Every third fleet has a resolution."""
    storm = StillStorm(schedule, Rules(resolution=0.25 * (schedule % 3 == 2)))
    fleet = storm.fleet
    for _ in range(storm.rng.randint(2, 9)):
        fleet.run(fleet.now + storm.rng.choice([0, 0.01, 0.3, 3]) * storm.rng.random())
        storm.disturb()
    storm.calm()
    fleet.run(fleet.now + RECOVERY_S)
    deadline = fleet.now + PATIENCE_S * bool(fleet.conditions.loss)
    while fleet.now < deadline:
        with contextlib.suppress(AssertionError):
            return storm.check()
        fleet.run(fleet.now + 0.5)
    return storm.check()
