"""Single faults on the simulated network, where the time to heal is exact."""

import json
import random

import pytest

from edgebp import Reading, load_grid
from edgebp.emulation.network import Conditions
from edgebp.protocol.wire.topics import Publication
from harness import oracle
from harness.cases import scada
from harness.simulated import WatchedFleet

IEEE14 = load_grid("ieee14")
BREAKER = Reading("breaker", 4, 0, to_bus=2)
READINGS = scada(IEEE14, rng=random.Random(0))


def settled():
    fleet = WatchedFleet(IEEE14)
    fleet.give(*READINGS, BREAKER)
    fleet.after(1.3)
    return fleet


def exact_without(*buses):
    return oracle.solve(IEEE14, [*(r for r in READINGS if r.bus not in buses), BREAKER])


@pytest.mark.parametrize(
    "dead", [*([bus] for bus in range(1, 15)), [2, 4], [4, 5, 7, 9], list(range(1, 14))]
)
def test_a_power_cut_heals_within_5_s_and_the_dead_agents_breaker_stays_open(dead):
    fleet = settled()
    for bus in dead:
        fleet.kill(f"bus{bus}", will=False)
    oracle.assert_agrees(fleet.after(5), exact_without(*dead))
    for name in fleet.devices:
        assert fleet.estimate(name)["missing"] == [f"bus{bus}" for bus in dead]
    for bus in dead:
        fleet.start(f"bus{bus}")
    oracle.assert_agrees(fleet.after(1), exact_without())


def test_an_agent_cut_off_from_its_broker_stands_in_for_nobody():
    fleet = settled()
    fleet.kill_broker()
    fleet.give(newer := Reading("angle", 8, -14.0, 0.01))
    fleet.after(30)
    assert not any(device.agent.heartbeats.failover.hosted for device in fleet.devices.values())
    fleet.start_broker()
    oracle.assert_agrees(fleet.after(2), oracle.solve(IEEE14, [*READINGS, BREAKER, newer]))


def test_an_estimate_says_how_old_it_is_and_when_a_message_behind_it_is_overdue():
    fleet, published = settled(), []
    fleet.listeners.append(published.append)
    fleet.conditions = Conditions(delay_s=(0.01, 0.01))
    fleet.kill("bus9", will=False)
    fleet.after(5)
    far = [json.loads(p.payload) for p in published if p.topic.endswith("estimate/bus1")]
    assert [e["stale"] for e in far if not e["current"]][:1] == [["bus9"]]
    assert far[-1]["current"]
    assert far[-1]["oldest_reading_s"] == pytest.approx(far[-1]["time"], abs=0.06)


def test_replayed_documents_revive_no_dead_agent_and_unseat_no_live_one():
    fleet, old = settled(), {}
    fleet.listeners.append(lambda sent: old.setdefault(sent.topic, sent))
    fleet.after(1)
    fleet.kill("bus9", will=False)
    fleet.start("bus3")
    fleet.after(5)
    for channel in ("status/bus9", "estimate/bus9", "status/bus3"):
        fleet.publish(Publication(*old[f"edgebp/ieee14/{channel}"]))
    fleet.after(0.1)
    assert "bus9" not in fleet.view.estimates(fleet.now)
    oracle.assert_agrees(fleet.after(0.5), exact_without(9))
    assert not fleet.status("bus3")["problems"]


def test_a_listener_takes_a_stand_ins_estimate_once_the_agent_that_it_replaces_is_silent():
    fleet = settled()
    hear = fleet.listeners.pop()
    fleet.listeners.append(lambda sent: b"offline" in sent.payload or hear(sent))
    fleet.kill("bus1")  # the agents get its will, and this listener does not
    result = fleet.after(2.5)
    oracle.assert_agrees(result, exact_without(1))
    assert not any(reading["bus"] == 1 for reading in result["readings"])
