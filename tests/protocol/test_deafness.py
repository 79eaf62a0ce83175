"""Agents that are heard, but do not hear some of their peers."""

import random
from dataclasses import replace

import pytest

from edgebp import load_grid
from edgebp.emulation.network import Conditions
from edgebp.measurement.models import AC
from edgebp.protocol.wire.topics import Topic
from harness import oracle
from harness.cases import scada
from harness.feeders import Feeder
from harness.simulated import WatchedFleet
from tests.solver.test_feeders import assert_is_the_minimum

IEEE14 = load_grid("ieee14")
READINGS = scada(IEEE14)
EVERYTHING, MESSAGES, HEARTBEATS = {"status", "bp"}, {"bp"}, {"status"}
LINKS = [
    (a, b) for a, others in WatchedFleet(IEEE14, start=False).plan.tree.items() for b in others
]


def deaf_to(name, other):
    return f"{name} does not hear {other}, and is left out."


class Fleet(WatchedFleet):
    """A fleet in which some pairs of (listener, speaker) lose some channels."""

    def __init__(self, grid=IEEE14, readings=READINGS, **options):
        super().__init__(grid, **options)
        self.readings, self.pairs, self.channels = readings, set(), EVERYTHING
        self.give(*readings)

    def _deliver(self, device, publication, retained):
        where = Topic.parse(publication.topic)
        if where.channel not in self.channels or (device.agent.name, where.agent) not in self.pairs:
            super()._deliver(device, publication, retained)

    def deafen(self, pairs, channels=EVERYTHING):
        self.pairs, self.channels = {(f"bus{a}", f"bus{b}") for a, b in pairs}, channels

    def stays_exact(self, buses):
        """These agents are `good`, with the estimate of their own readings and no others."""
        exact = oracle.solve(IEEE14, [r for r in self.readings if r.bus in buses])
        for _ in range(4):
            result, estimates = self.after(0.7), self.estimates()
            assert {estimates[f"bus{bus}"]["verdict"] for bus in buses} == {"good"}
            oracle.assert_agrees(result, exact, buses)
        return result

    def heals(self):
        self.deafen([])
        self.after(3)
        assert self.stays_exact(self.without())["reasons"] == []

    def without(self, *buses):
        return {*self.plan.tree} - {*buses}


@pytest.mark.parametrize(
    ("deaf", "unheard"),
    [pytest.param(*link, marks=[pytest.mark.slow] * bool(at % 9)) for at, link in enumerate(LINKS)],
)
def test_an_agent_that_does_not_hear_a_neighbour_is_left_out_until_it_does(deaf, unheard):
    fleet = Fleet()
    fleet.after(2)
    fleet.deafen([(deaf, unheard)])
    fleet.after(9)
    result = fleet.stays_exact(fleet.without(deaf))
    assert deaf_to(f"bus{deaf}", f"bus{unheard}") in result["reasons"]
    assert result["verdict"] == "good"
    assert f"it does not hear bus{unheard}" in fleet.status(f"bus{deaf}")["problems"]
    problem = f"bus{deaf} is left out: it does not hear bus{unheard}"
    assert problem in fleet.status(f"bus{unheard}")["problems"]
    fleet.heals()


@pytest.mark.slow
@pytest.mark.parametrize("from_the_start", [False, True])
@pytest.mark.parametrize(
    "channels", [EVERYTHING, MESSAGES, HEARTBEATS], ids=["all", "bp", "status"]
)
@pytest.mark.parametrize(("deaf", "unheard"), LINKS[::5])
def test_so_is_one_that_lacks_one_channel_or_never_heard(deaf, unheard, channels, from_the_start):
    fleet = Fleet()
    fleet.after(0 if from_the_start else 2)
    fleet.deafen([(deaf, unheard)], channels)
    fleet.after(9)
    assert (
        deaf_to(f"bus{deaf}", f"bus{unheard}") in fleet.stays_exact(fleet.without(deaf))["reasons"]
    )
    fleet.heals()


def test_two_that_do_not_hear_each_other_are_both_left_out():
    fleet = Fleet()
    fleet.after(2)
    fleet.deafen([(4, 5), (5, 4)])
    fleet.after(9)
    fleet.stays_exact(fleet.without(4, 5))
    fleet.heals()


@pytest.mark.parametrize("deaf_side", ["east", "west"])
def test_a_link_that_works_one_way_splits_the_fleet_as_a_dead_one_does(deaf_side):
    fleet = Fleet()
    east = {6, 9, 10, 11, 12, 13, 14}
    sides = [east, fleet.without(*east)][:: 1 if deaf_side == "east" else -1]
    fleet.after(2)
    fleet.deafen([(listener, speaker) for listener in sides[0] for speaker in sides[1]])
    fleet.after(9)
    for side in sides:
        assert any("does not hear" in reason for reason in fleet.stays_exact(side)["reasons"])
    fleet.heals()


def test_a_deaf_agent_is_taken_back_once_the_one_that_it_does_not_hear_is_dead():
    fleet = Fleet()
    fleet.deafen([(4, 5)])
    fleet.after(9)
    fleet.kill("bus5", will=False)
    fleet.after(6)
    assert fleet.stays_exact(fleet.without(5))["reasons"] == []


@pytest.mark.parametrize("delay_s", [0.01, 0.3])
def test_deaths_and_restarts_on_slow_links_get_nobody_else_left_out(delay_s, caplog):
    fleet, chance = Fleet(), random.Random(1)
    fleet.conditions = Conditions((delay_s / 2, delay_s))
    fleet.after(4)
    for name in chance.sample(sorted(fleet.devices), 4):
        fleet.kill(name, will=chance.random() < 0.5)
        fleet.after(chance.uniform(1, 5))
        fleet.start(name)
        fleet.after(4)
    assert "does not hear" not in caplog.text
    fleet.heals()


@pytest.mark.seeds(1, 4)
def test_the_rest_of_a_feeder_with_wrong_impedances_are_good_in_ac(seed):
    feeder = Feeder(seed)
    readings, chance = feeder.readings(), random.Random(seed)
    branches = (
        replace(each, reactance_pu=each.reactance_pu * chance.uniform(1, 1.05))
        for each in feeder.grid.branches
    )
    feeder.grid = replace(feeder.grid, branches=tuple(branches))
    fleet = Fleet(feeder.grid, readings, agents=6, model=AC, zero_injection=True)
    assert fleet.after(4)["verdict"] == "good"
    deaf = max(fleet.plan.tree, key=lambda area: (len(fleet.plan.tree[area]), area))
    name, unheard = fleet.plan.name[deaf], fleet.plan.name[max(fleet.plan.tree[deaf])]
    fleet.pairs = {(name, unheard)}
    assert deaf_to(name, unheard) in fleet.after(10)["reasons"]
    rest = [estimate for other, estimate in fleet.estimates().items() if other != name]
    assert [(each["verdict"], each["missing"]) for each in rest] == [("good", [name])] * 5
    fleet.pairs = set()
    assert_is_the_minimum(feeder, readings, fleet.after(4), zero_injection=True)
