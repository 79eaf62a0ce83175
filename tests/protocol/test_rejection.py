"""When agents leave a reading out: as bad, or as late."""

import math

import pytest

from edgebp import Branch, Bus, Grid, Reading
from edgebp.protocol.plan import Rules
from edgebp.protocol.wire.documents import dump_readings
from edgebp.protocol.wire.topics import Publication
from harness.simulated import WatchedFleet

PAIR = Grid("pair", 100.0, (Bus(1, reference=True), Bus(2)), (Branch(1, 2, 0.1),))
SPREAD = math.sqrt(1 + 1 / 2)  # of one meter against the mean of two others


def judged(fleet, *values):
    """The rows that are reported and those that are rejected, of these meters of one angle."""
    for row, value in enumerate(values, 1):
        fleet.give(Reading("angle", 2, value, 1.0, meter=str(row), row=row))
    fleet.after(1)
    result = fleet.audited()
    return (
        sorted(each["row"] for each in result["bad_data"]),
        sorted(each["row"] for each in result["readings"] if each["rejected"]),
    )


@pytest.mark.parametrize("mode", ["flag", "reject"])
@pytest.mark.parametrize(("options", "threshold"), [({}, 4), ({"threshold": 7}, 7)])
def test_agents_act_just_over_the_threshold_and_relent_just_under_it(options, threshold, mode):
    fleet = WatchedFleet(PAIR, rules=Rules(bad_data=mode, **options))
    under, over = 0.999 * threshold * SPREAD, 1.001 * threshold * SPREAD
    assert judged(fleet, 0, 0, under) == ([], [])
    assert judged(fleet, 0, 0, over) == ([3], [3] if mode == "reject" else [])
    assert judged(fleet, 0, 0, under) == ([], [])


@pytest.mark.parametrize(("moved", "expected"), [(0, [3]), (3.9, [3]), (4.1, [])])
def test_when_others_tie_a_rejected_meter_that_has_moved_gets_a_new_trial(moved, expected):
    """The three then all disagree, and any one of them may be the sound one."""
    fleet = WatchedFleet(PAIR, rules=Rules(bad_data="reject"))
    assert judged(fleet, 0, 0, 20)[1] == [3]
    assert judged(fleet, 0, -20, 20 - moved)[1] == expected


def held(fleet):
    fleet.after(0.4)
    return {each["meter"]: each["value"] for each in fleet.estimate("bus2")["readings"]}


def stamped(value, time, meter="a"):
    return Reading("angle", 2, value, 1.0, time=time, meter=meter)


@pytest.mark.parametrize(
    ("wait_s", "time", "taken"),
    [(4.9, 99, False), (5.1, 99, True), (0, 100, True), (0, 101, True), (0, None, True)],
)
def test_only_an_earlier_stamp_is_late_and_only_for_5_s(wait_s, time, taken):
    fleet = WatchedFleet(PAIR)
    fleet.give(stamped(1.0, 100))
    fleet.after(wait_s)
    fleet.give(stamped(2.0, time))
    assert held(fleet) == {"a": 2.0 if taken else 1.0}


def test_each_meter_has_its_own_clock():
    fleet = WatchedFleet(PAIR)
    fleet.give(stamped(1.0, 100, "a"), stamped(2.0, 50, "b"))
    assert held(fleet) == {"a": 1.0, "b": 2.0}


def test_a_repeat_does_not_make_a_reading_younger():
    fleet = WatchedFleet(PAIR)
    for _ in range(2):
        fleet.give(stamped(1.0, 100))
        fleet.after(4)
    assert fleet.estimate("bus2")["readings"][0]["age_s"] == pytest.approx(8, abs=1.5)


def test_a_retained_reading_is_not_taken_on_connecting():
    fleet = WatchedFleet(PAIR)
    fleet.kill("bus2")
    fleet.publish(Publication("edgebp/pair/reading/bus2", dump_readings([stamped(1.0, 1)]), True))
    fleet.start("bus2")
    fleet.after(1)
    assert held(fleet) == {}
