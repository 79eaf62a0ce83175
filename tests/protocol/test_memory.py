"""What ageing knows outlasts a restart and a change-over, and an agent that was away catches up."""

import json
from dataclasses import replace

import pytest

from edgebp import Branch, Bus, Grid, Reading
from edgebp.measurement.ageing import Ageing
from edgebp.protocol import memory
from edgebp.protocol.agent import Agent
from harness.simulated import WatchedFleet

LAST, STD, LOAD_MW = 16, 0.5, 12.0
GRID = Grid(
    "feeder",
    100.0,
    [Bus(bus, reference=bus == 1) for bus in range(1, LAST + 1)],
    [Branch(bus, bus + 1, 0.01) for bus in range(1, LAST)],
)
TRIP = Reading("breaker", 15, 0, to_bus=16)


def flow(bus, mw, **more):
    return Reading("flow", bus, mw, STD, to_bus=bus + 1, **more)


class Feeder(WatchedFleet):
    """The head's meter reports every 15 minutes, and those at the far end each second."""

    def __init__(self):
        super().__init__(GRID, 4, ageing=Ageing())
        self.head = self.plan.name[self.plan.area_of[1]]
        self.give(*(flow(1, 17.2, age_s=900.0 * n, lifetime_s=1e5) for n in range(20, -1, -1)))
        assert self.scan(LOAD_MW, 5)["verdict"] == "good"

    def scan(self, mw, seconds):
        for _ in range(seconds):
            self.give(flow(14, mw), flow(15, mw))
            result = self.after(1)
        return result


def head_std(result):
    return result["branches"][0]["std_mw"]


def tripped():
    fleet = Feeder()
    fleet.give(TRIP)
    assert head_std(fleet.scan(0.0, 2)) == pytest.approx(LOAD_MW, rel=0.02)
    return fleet


def restarted(fleet, alter=lambda saved: saved):
    fleet.kill(fleet.head)
    saved, saved_at = fleet.saved[fleet.head]
    fleet.saved[fleet.head] = alter(json.loads(json.dumps(saved))), saved_at
    fleet.start(fleet.head)


def test_a_widened_reading_is_as_wide_after_a_restart_and_no_wider():
    fleet = tripped()
    restarted(fleet)  # Its neighbour tells it of the trip again.
    assert head_std(fleet.scan(0.0, 3)) == pytest.approx(LOAD_MW, rel=0.02)


def test_it_is_as_wide_when_the_whole_fleet_has_restarted():
    fleet = tripped()
    for name in list(fleet.devices):
        fleet.kill(name)
    for name, (saved, _) in fleet.saved.items():
        if name != fleet.head:
            del saved["events"]
        fleet.start(name)
    assert head_std(fleet.scan(0.0, 3)) == pytest.approx(LOAD_MW, rel=0.02)


def test_it_is_as_wide_on_a_plan_whose_branches_have_other_places():
    old = tripped()
    new = WatchedFleet(replace(GRID, branches=GRID.branches[::-1]), 4, ageing=Ageing())
    new.run(old.now)
    for name, device in old.devices.items():
        assert memory.hand_over(device.agent, new.devices[name].agent, old.now) == []
    (row,) = (row for row in new.after(2)["branches"] if row["bus"] == 1)
    assert row["std_mw"] == pytest.approx(LOAD_MW, rel=0.02)


def test_a_restarted_agent_still_knows_its_meters_period():
    fleet = Feeder()
    restarted(fleet)
    # A meter of unknown period would have faded tenfold by then.
    assert head_std(fleet.scan(LOAD_MW, 60)) < 1.1 * STD


@pytest.mark.parametrize("away", ["dead", "frozen", "cut off"])
def test_an_agent_that_was_away_during_a_trip_hears_of_it_on_its_return(away):
    fleet = Feeder()
    if away == "dead":
        fleet.kill(fleet.head)
    elif away == "frozen":
        fleet.freeze(fleet.head)
    else:
        fleet.cut_off = [fleet.head]
    fleet.give(TRIP)
    fleet.scan(0.0, 20)  # which is longer than news is passed on for
    if away == "dead":
        fleet.start(fleet.head)
    elif away == "frozen":
        fleet.thaw(fleet.head)
    else:
        fleet.mend_bridge()
    assert head_std(fleet.scan(0.0, 5)) >= 0.98 * LOAD_MW


def test_a_jump_is_still_unconfirmed_after_a_restart():
    fleet = Feeder()
    fleet.give(flow(1, 40.0, lifetime_s=1e5))
    restarted(fleet)
    result = fleet.scan(LOAD_MW, 2)
    assert [(row["bus"], row["unconfirmed"]) for row in result["bad_data"]] == [(1, True)]
    assert head_std(result) >= 22.8


def test_what_an_earlier_release_saved_has_no_ageing_and_counts_as_it_did():
    def as_released(saved):
        readings = [{k: v for k, v in each.items() if k != "ageing"} for each in saved["readings"]]
        return {"readings": readings, "breakers": saved["breakers"]}

    fleet = Feeder()
    restarted(fleet, as_released)
    assert fleet.scan(LOAD_MW, 2)["branches"][0]["flow_mw"] == pytest.approx(17.2)


@pytest.mark.parametrize(
    ("key", "fault", "complaint"),
    [
        ("readings", {"ageing": {"drift": 7}}, "drift"),
        ("events", {"bus": 99}, "99"),
        ("events", {"sign": "trip"}, "sign"),
    ],
)
def test_a_faulty_entry_is_named_and_the_rest_are_restored(key, fault, complaint):
    fleet = tripped()
    saved = memory.remember(fleet.devices[fleet.head].agent, fleet.now)
    saved[key].insert(0, saved[key][0] | fault)
    agent = Agent(fleet.plan, fleet.head, boot=1, now=fleet.now, ageing=Ageing())
    (said,) = memory.recall(agent, saved, 0.0, fleet.now)
    assert complaint in said
    assert len(memory.remember(agent, fleet.now)[key]) == len(saved[key]) - 1
