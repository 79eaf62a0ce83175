"""What agents publish when nothing has changed, how they count it, and what is expected of them."""

import random
from dataclasses import replace

import pytest

from edgebp import Reading, load_grid
from edgebp.emulation.network import Conditions
from edgebp.measurement.ageing import NO_AGEING, Ageing
from edgebp.measurement.forecast import DAY_S
from edgebp.measurement.models import MODELS
from edgebp.measurement.prior import Prior
from edgebp.protocol import traffic
from edgebp.protocol.plan import Rules
from edgebp.quality.residuals import ResidualAnalysis
from edgebp.solver.estimate import Estimate
from harness.moving import FEEDER, MovingGrid, sigmas
from harness.simulated import WatchedFleet
from harness.traffic import MeteredFleet, instants_of

pytestmark = pytest.mark.filterwarnings("ignore")  # PYPOWER's


def scanned(world):
    return [r for bus in world.grid.position for r in world.scan(world.normal, None, bus)]


@pytest.mark.slow(model=["ac"])
@pytest.mark.parametrize("model", ["dc", "ac"])
@pytest.mark.parametrize("ageing", [NO_AGEING, Ageing()], ids=["timeless", "ageing"])
@pytest.mark.parametrize("resolution", [0, 0.25])
def test_a_reading_that_changes_nothing_costs_no_payload_and_no_table(
    model, ageing, resolution, monkeypatch
):
    world = MovingGrid(14, 0, model)
    readings = [replace(each, held=True) for each in scanned(world)] + [world.breaker(3, 1, None)]
    options = {"rules": Rules(resolution=resolution), "model": MODELS[model], "ageing": ageing}
    fed, unfed = (WatchedFleet(world.grid, 3, **options) for _ in range(2))

    def play(fleet, times, given):
        before = sum(device.sent[0] for device in fleet.devices.values())
        for _ in range(times):
            fleet.give(*given)
            fleet.run(fleet.now + 0.31)
        return sum(device.sent[0] for device in fleet.devices.values()) - before

    for fleet in fed, unfed:
        play(fleet, 14, readings)
    at_rest = play(unfed, 3, [])  # which ends before any meter is late
    monkeypatch.setattr(Estimate, "to_json", None)
    monkeypatch.setattr(ResidualAnalysis, "residuals", None)
    assert play(fed, 3, readings) == at_rest
    assert max(row["age_s"] for row in fed.after(0)["readings"]) < 1


def test_the_same_value_from_a_meter_that_had_faded_is_a_change():
    fleet = WatchedFleet(load_grid("ieee14"), 2, ageing=Ageing())
    fleet.give(reading := Reading("angle", 14, -17.0, 0.1))
    assert fleet.after(5.3)["buses"][13]["std_deg"] > 0.2
    fleet.give(reading)
    assert fleet.after(0.05)["buses"][13]["std_deg"] == pytest.approx(0.1)


def test_an_agents_status_counts_the_payload_in_and_out():
    fleet, heard = WatchedFleet(load_grid("ieee14"), 2), []
    fleet.listeners.append(heard.append)
    fleet.after(2.25)
    name, other = fleet.devices
    last = max(at for at, each in enumerate(heard) if each.topic.endswith(f"status/{name}"))

    def total(*topics):
        return sum(len(each.payload) for each in heard[:last] if each.topic.endswith(topics))

    status = fleet.status(name)
    assert status["sent_bytes"] == total(f"status/{name}", f"estimate/{name}", f"{name}/{other}")
    taken = total(f"status/{name}", f"status/{other}", f"{other}/{name}")
    assert status["received_bytes"] == pytest.approx(taken, rel=0.2)  # Some are on their way.


@pytest.mark.slow(model=["ac"])
@pytest.mark.parametrize(
    ("model", "percent", "agents"), [("dc", 0, 14), ("ac", 0, 14), ("ac", 5, 4)]
)
@pytest.mark.parametrize("resolution", [0, 0.25])
def test_the_traffic_is_within_a_third_of_what_is_expected(model, percent, agents, resolution):
    prior = Prior(load_grid("ieee14"), model=MODELS[model], model_error=percent)
    latest = {
        (r.kind, r.bus, r.to_bus): replace(r, lifetime_s=float("inf"))
        for _, readings in instants_of("live", prior, 12)
        for r in readings
    }
    fleet = MeteredFleet(prior, agents, resolution=resolution)
    fleet.run(0.1)
    fleet.give(list(latest.values()))
    fleet.run(6)
    before = fleet.payload_bytes()
    fleet.run(13)
    for name, expected in traffic.expected(fleet.plan).items():
        mb_a_day = (fleet.payload_bytes()[name] - before[name]) / 7 * DAY_S / 1e6
        assert mb_a_day == pytest.approx(expected.idle_mb_a_day, rel=1 / 3), name


def test_a_change_costs_within_a_third_of_what_is_expected():
    world = MovingGrid(14, 0)
    fleet = MeteredFleet(Prior(world.grid), heartbeat_s=60)
    fleet.run(0.1)
    readings = [replace(r, lifetime_s=float("inf")) for r in scanned(world)]
    fleet.give(readings := [r for r in readings if r.bus < (r.to_bus or 99)])
    fleet.run(5)
    before = sum(fleet.payload_bytes().values())
    for reading in random.Random(0).sample(readings, 20):
        fleet.give([replace(reading, value=reading.value + 0.1, std=1.01 * reading.std)])
        fleet.run(fleet.now + 0.025)
    found_kb = (sum(fleet.payload_bytes().values()) - before) / 20 / 1000
    expected_kb = sum(each.change_kb for each in traffic.expected(fleet.plan).values())
    assert found_kb == pytest.approx(expected_kb, rel=1 / 3)


def test_with_slow_heartbeats_an_agent_that_reconnects_is_not_current_until_it_hears_again():
    fleet = WatchedFleet(load_grid("ieee14"), 2, rules=Rules(heartbeat_s=30))
    fleet.after(10)
    name, device = next(iter(fleet.devices.items()))
    fleet.conditions = Conditions(delay_s=(0.1, 0.1))
    device.agent.disconnected()
    fleet._reconnect(device)
    fleet.after(0.15)
    assert name not in fleet.estimates()
    fleet.after(0.2)
    assert name in fleet.estimates()


@pytest.mark.slow
@pytest.mark.parametrize("outage_s", [30, 110])
def test_with_slow_heartbeats_an_agent_that_was_cut_off_still_learns_of_a_trip(outage_s):
    """Its outage is too short to make it overdue, and its meters report every three minutes."""
    world = MovingGrid(FEEDER, 0)
    world.slow = dict.fromkeys(world.grid.position, 180.0)
    rules, worst = Rules(heartbeat_s=30, resolution=0.5), []
    fleet = WatchedFleet(world.grid, 4, rules=rules, ageing=Ageing())
    for _ in range(4):
        fleet.after(180)
        fleet.give(*scanned(world))
    line = world.ends.index((17, 18, 1))
    after, upstream = world.truth([line]), fleet.plan.name[fleet.plan.area_of[5]]
    fleet.after(1)
    fleet.cut_off = [upstream]
    fleet.give(world.breaker(line, 0, None))
    for second in range(170):
        if second == outage_s:
            fleet.mend_bridge()
            fleet.devices[upstream].agent.disconnected()
            fleet._reconnect(fleet.devices[upstream])
        fleet.after(1)
        for name, estimate in fleet.view.latest(fleet.now).items():
            told = second >= outage_s or name == fleet.plan.name[fleet.plan.area_of[17]]
            if told and estimate.verdict == "good":
                worst += (max(sigmas(row, after)) for row in estimate.branches)
    assert max(worst, default=0) < 6
    fleet.give(*(r for bus in world.grid.position for r in world.scan(after, None, bus)))
    assert fleet.after(70)["verdict"] == "good"
