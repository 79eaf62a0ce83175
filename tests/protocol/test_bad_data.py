import random
from dataclasses import replace

import numpy as np
import pytest

from edgebp import Reading, load_grid
from edgebp.emulation.network import Conditions
from edgebp.measurement.ageing import Ageing
from edgebp.protocol.plan import Rules
from harness import oracle
from harness.cases import random_breaker, random_grid, random_readings, scada
from harness.simulated import WatchedFleet
from harness.textbook import Textbook

IEEE14 = load_grid("ieee14")
REJECT = Rules(bad_data="reject")


def rejected(result):
    return [entry["row"] for entry in result["readings"] if entry["rejected"]]


@pytest.mark.slow(name=["ieee118"])
@pytest.mark.parametrize("mode", ["flag", "reject"])
@pytest.mark.parametrize(("name", "agents"), [("ieee14", 14), ("ieee118", 4)])
def test_a_20_sigma_error_in_each_meter_heads_the_list_and_is_rejected(name, agents, mode):
    grid = load_grid(name)
    textbook = Textbook(grid, random.Random(3))
    fleet = WatchedFleet(grid, agents, rules=Rules(heartbeat_s=60, bad_data=mode))
    fleet.give(*textbook.readings)
    held_back = 0  # where a stuck substation would give the same readings
    for good, bad, residuals, without in textbook.identifiable_errors():
        fleet.give(bad)
        result = fleet.audited()
        assert result["bad_data"][0]["row"] == bad.row
        if mode == "flag":
            found = [entry["normalized_residual"] for entry in result["readings"]]
            np.testing.assert_allclose(found, residuals, rtol=1e-6, atol=1e-6)
            assert not result["chi_square"]["passed"] or name == "ieee118"
        elif not rejected(result):
            assert result["verdict"] == "suspect"
            assert {each["cause"] for each in fleet.diagnosis()[1:]} == {"substation"}
            held_back += 1
            fleet.give(good)
            assert not fleet.audited()["bad_data"]
        else:
            assert rejected(result) == [bad.row]
            angles = [entry["angle_deg"] for entry in result["buses"]]
            np.testing.assert_allclose(angles, without, rtol=0, atol=1e-6)
        fleet.give(good)
    assert not fleet.audited()["bad_data"]
    assert held_back <= {"ieee14": 0, "ieee118": 0.03 * len(textbook.readings)}[name]


def test_several_bad_meters_go_one_at_a_time_and_the_whole_then_passes():
    readings = scada(IEEE14, rng=random.Random(0))
    for index, error in ((2, 30), (25, -18), (47, 50)):
        readings[index] = replace(readings[index], value=readings[index].value + error)
    fleet = WatchedFleet(IEEE14, rules=REJECT)
    fleet.conditions = Conditions(delay_s=(0, 0.05), duplication=0.1)
    fleet.give(*readings)
    result = fleet.after(5)
    assert [entry["row"] for entry in result["bad_data"]] == [48, 3, 26]
    exact = oracle.solve(IEEE14, [r for r in readings if r.row not in (3, 26, 48)])
    oracle.assert_agrees(result, exact)
    assert result["chi_square"]["value"] == pytest.approx(exact.chi_square)
    assert result["chi_square"]["degrees_of_freedom"] == len(readings) - 3 - 13


def test_two_agents_whose_ageing_readings_tie_reject_neither():
    fleet = WatchedFleet(IEEE14, rules=REJECT, ageing=Ageing())
    fleet.conditions = Conditions(delay_s=(0, 0.2))
    fleet.give(Reading("flow", 7, 90.0, 1.0, to_bus=8), Reading("injection", 8, 0.0, 1.0))
    fleet.after(2)
    for _ in range(20):
        assert [entry["rejected"] for entry in fleet.after(0.5)["bad_data"]] == [False, False]


def test_a_bad_meter_is_rejected_and_taken_back_though_readings_never_pause():
    rng, fleet, exact = random.Random(0), WatchedFleet(IEEE14, 4, rules=REJECT), scada(IEEE14)
    for error, expected in ((30, [20]), (0, [])):
        for _ in range(150):
            for reading in [exact[19], *rng.sample(exact, 4)]:
                noise = rng.uniform(-1, 1) + error * (reading.row == 20)
                fleet.give(replace(reading, value=reading.value + noise))
            result = fleet.after(0.02)
        assert rejected(result) == expected


@pytest.mark.seeds(8, 40)
def test_breakers_switch_a_running_fleet(seed):
    rng = random.Random(seed)
    while not (grid := random_grid(rng, 12)).branches:
        pass
    held, readings = rng.random() < 0.3, random_readings(rng, grid)
    fleet = WatchedFleet(grid, seed=seed, zero_injection=held)
    fleet.conditions = Conditions(delay_s=(0, 0.02))
    fleet.give(*readings)
    for _ in range(8):
        readings.append(random_breaker(rng, grid))
        fleet.give(readings[-1])
        fleet.run(fleet.now + rng.uniform(0, 0.1))
    oracle.assert_agrees(fleet.after(1.5), oracle.solve(grid, readings, zero_injection=held))


def test_a_part_cut_off_from_the_reference_keeps_its_flows_but_not_its_angles():
    fleet = WatchedFleet(IEEE14)
    fleet.give(*scada(IEEE14))
    fleet.give(*(Reading("breaker", 1, 0, to_bus=far) for far in (2, 5)))
    result = fleet.after(1)
    assert [bus["bus"] for bus in result["buses"] if bus["observable"]] == [1]
    assert all(branch["observable"] for branch in result["branches"])
    assert [branch["flow_mw"] for branch in result["branches"][:2]] == [0, 0]
