"""Readings that wait in the socket of a frozen agent are not taken for fresh."""

import pytest

from edgebp import Branch, Bus, Grid, Reading
from edgebp.emulation.network import Conditions
from edgebp.measurement.ageing import Ageing
from edgebp.protocol.backlog import Backlog
from edgebp.protocol.wire.documents import dump_readings
from edgebp.protocol.wire.topics import Publication
from harness.simulated import WatchedFleet

PAIR = Grid("pair", 100.0, (Bus(1, reference=True), Bus(2)), (Branch(1, 2, 0.1),))
# What a sender stamps, by the time on the agent's clock. It freezes from 8 to 38 s.
CLOCKS = {
    "in step": lambda now: now,
    "years ahead": lambda now: now + 1.8e9,
    "years behind": lambda now: now - 1e9,
    "none": lambda now: None,
    "a fast replay": lambda now: 60 * now,
    "a slow replay": lambda now: now / 2,
    "set forward": lambda now: now + 3600 * (now > 10),
    "set back": lambda now: now - 3600 * (now > 10),
}


def send(fleet, value, time=None, **fields):
    reading = Reading("angle", 2, value, 0.1, time=time, **fields)
    fleet.publish(Publication(fleet.plan.topic("reading", "bus2"), dump_readings([reading])))


def frozen(clock):
    fleet = WatchedFleet(PAIR, 2, ageing=Ageing())
    for second in range(1, 8):
        fleet.run(second)
        send(fleet, 1.0, clock(second))
    fleet.run(8)
    fleet.freeze("bus2")
    return fleet


def held(fleet):
    """The value and the age of each of the agent's readings."""
    meters = fleet.devices["bus2"].agent.home.area.meters
    return [(meter.value, pytest.approx(fleet.now - meter.taken_at, abs=0.6)) for meter in meters]


@pytest.mark.parametrize("name", CLOCKS)
def test_a_reading_is_as_old_as_its_stamp_shows_or_else_as_the_stall(name):
    fleet = frozen(clock := CLOCKS[name])
    fleet.run(18)
    send(fleet, 1.1, clock(18))
    fleet.run(38)
    fleet.thaw("bus2")
    keeps_pace = name in ("in step", "years ahead", "years behind")
    assert held(fleet) == [(1.1, 20 if keeps_pace else 30)]
    fleet.run(44)  # by when a clock that was set back is believed again
    send(fleet, 1.2, clock(44))
    fleet.run(44.1)
    assert held(fleet) == [(1.2, 0)]


def test_the_wait_adds_to_the_senders_age_and_can_expire_a_reading():
    fleet = frozen(CLOCKS["none"])
    send(fleet, 1.1, age_s=5.0)
    send(fleet, 1.2, meter="brief", lifetime_s=20.0)
    send(fleet, 1.3, meter="faulty", age_s=-1.0)
    fleet.run(38)
    fleet.thaw("bus2")
    assert held(fleet) == [(1.1, 35)]


def test_the_estimate_after_a_thaw_is_as_vague_as_if_the_agent_had_run():
    stds = []
    for freezes in (True, False):
        fleet = frozen(CLOCKS["years ahead"])
        if not freezes:
            fleet.thaw("bus2")
        send(fleet, 1.1, 8 + 1.8e9)
        fleet.run(38)
        if freezes:
            fleet.thaw("bus2")
        stds.append(fleet.after(3)["buses"][1]["std_deg"])
    assert stds[0] == pytest.approx(stds[1], rel=0.01)
    assert stds[0] > 0.5


def test_a_slow_broker_prolongs_the_backlog_until_a_heartbeat_is_back():
    fleet = frozen(CLOCKS["none"])
    fleet.run(38)
    fleet.conditions = Conditions(delay_s=(2.0, 2.0))
    send(fleet, 1.1)
    fleet.thaw("bus2")
    fleet.run(40)
    assert held(fleet) == [(1.1, 30)]
    fleet.run(41)
    send(fleet, 1.2)
    fleet.run(43)
    assert held(fleet) == [(1.2, 0)]


def test_an_agent_whose_every_turn_is_slow_counts_only_its_last_two_stalls():
    backlog, reading = Backlog(0.5), Reading("angle", 2, 1.0, 0.1)
    for now in range(0, 101, 2):
        backlog.turn(now)
    assert backlog.aged(reading, 100, queued=True).age_s == 4
    assert backlog.aged(reading, 110, queued=True).age_s == 0
