import json
import random
from dataclasses import replace

import numpy as np
import pytest

from edgebp import Reading
from edgebp.emulation.network import Conditions
from edgebp.measurement.ageing import Ageing
from edgebp.measurement.models import AC
from edgebp.protocol.plan import Rules
from harness.ac_peers import AcCase, state_of
from harness.cases import write_readings
from harness.commands import call, call_json, edgebp_json
from harness.simulated import WatchedFleet

pytestmark = pytest.mark.filterwarnings("ignore")  # the peers'

CASE = AcCase("case14")


def converged(fleet, within_s=15):
    fleet.after(0.3)
    for _ in range(10 * within_s):
        if (result := fleet.after(0.1))["converged"] and len(
            fleet.view.estimates(fleet.now)
        ) == len(fleet.devices):
            return result
    raise AssertionError("it never converged")


@pytest.mark.seeds(2, 16)
def test_agents_converge_with_no_barrier_whatever_the_delays(seed):
    rng = random.Random(seed)
    readings = CASE.readings(rng.uniform(0.3, 1), rng)
    fleet = WatchedFleet(CASE.grid, rng.choice([14, 14, 5]), seed=seed, model=AC)
    fleet.conditions = Conditions(delay_s=(0, rng.choice([0.001, 0.05])), duplication=0.1)
    fleet.give(*readings)
    assert CASE.verdict(readings, converged(fleet)) == "right"


def test_a_fleet_follows_a_breaker_rejects_a_bad_meter_and_outlives_an_agent():
    after = AcCase("case14", 1.1, opened=[3])
    fleet = WatchedFleet(CASE.grid, rules=Rules(bad_data="reject"), model=AC)
    fleet.give(*CASE.readings(rng=random.Random(0)))
    converged(fleet)
    readings = after.readings(rng=random.Random(1))
    bad = next(r for r in readings if (r.kind, r.bus) == ("voltage", 6))
    fleet.give(*readings, Reading("breaker", 2, 0, to_bus=4), replace(bad, value=1.2))
    result = converged(fleet)
    assert [(e["row"], e["rejected"]) for e in result["bad_data"]] == [(bad.row, True)]
    readings.remove(bad)
    assert after.verdict(readings, result) == "right"

    fleet.kill("bus4", will=False)
    assert after.verdict([r for r in readings if r.bus != 4], fleet.after(5)) == "right"
    fleet.start("bus4")
    assert after.verdict(readings, fleet.after(5)) == "right"


def test_readings_age_and_expire():
    readings = [
        replace(r, lifetime_s=8.0, end_std=10 * r.std) for r in CASE.readings(rng=random.Random(0))
    ]
    fleet = WatchedFleet(CASE.grid, 4, model=AC, ageing=Ageing())
    fleet.give(*readings)
    aged = [replace(r, std=r.std * (1 + 99 * 4 / 8) ** 0.5) for r in readings]
    assert CASE.verdict(aged, fleet.after(4.95)) == "right"
    result = fleet.after(5)
    assert CASE.verdict([], result) == "right"
    assert not any(bus["voltage_observable"] for bus in result["buses"])


def test_no_estimate_claims_to_have_converged_before_it_has():
    readings, claimed = CASE.readings(rng=random.Random(0)), []
    exact = state_of(CASE.estimator(readings).estimate().to_json())
    fleet = WatchedFleet(CASE.grid, model=AC)
    fleet.give(*readings)
    fleet.listeners.append(
        lambda p: "estimate" in p.topic and claimed.append(json.loads(p.payload))
    )
    converged(fleet)
    errors = {True: [], False: []}
    for estimate in claimed:
        (bus,) = estimate["buses"]
        errors[estimate["converged"]].append(abs(bus["angle_deg"] - exact[bus["bus"] - 1]))
    assert max(errors[True]) < 1e-6 < max(errors[False])


@pytest.mark.slow
def test_fourteen_processes_give_the_one_process_result(tmp_path):
    path = write_readings(tmp_path, CASE.readings(0.7, random.Random(0)))
    alone = call_json("estimate", CASE.path, path, "--model", "ac")
    together = edgebp_json("emulate", CASE.path, "--readings", path, "--model", "ac")
    assert alone["converged"] and together["converged"]
    np.testing.assert_allclose(state_of(together), state_of(alone), rtol=0, atol=1e-6)
    for one, other in zip(alone["branches"], together["branches"], strict=True):
        assert other == pytest.approx(one, abs=1e-5)
    assert "needs the AC model" in call("estimate", CASE.path, path, status=2).stderr


@pytest.mark.parametrize(
    "command", [("estimate", "ieee14"), ("emulate", "--simulate", "--agents", 2, "--readings")]
)
def test_not_converging_exits_1(command, tmp_path):
    readings = [replace(r, value=0.0 if r.kind == "voltage" else 1e6) for r in CASE.readings()]
    path = write_readings(tmp_path, [r for r in readings if r.bus < 4])
    assert "has not converged" in call(*command, path, "--model", "ac", status=1).stderr


def test_a_scenario_takes_its_truth_from_the_ac_power_flow(tmp_path):
    meters = "".join(
        f'[[meters]]\nkind = "{kind}"\ntimes_s = [0]\nstd = 1e-4\nnoise = false\nlifetime_s = inf\n'
        for kind in ("injection", "q_injection", "voltage")
    )
    (tmp_path / "a.toml").write_text(f"duration_s = 1\n[[loads]]\nscale = 0.9\n{meters}")
    options = "--scenario", tmp_path / "a.toml", "--record", tmp_path / "a.csv", "--model", "ac"
    result = call_json("emulate", CASE.path, "--simulate", *options)
    np.testing.assert_allclose(state_of(result), CASE.true, rtol=0, atol=1e-6)
    rows = [line.split(",") for line in (tmp_path / "a.csv").read_text().splitlines()]
    last = [row for row in rows if row[0] == rows[-1][0]]
    powers = {q + kind for kind in ("flow", "loss", "injection") for q in ("", "q_")}
    assert {row[1] for row in last} == {"angle", "voltage"} | powers
    assert all(float(row[5]) == pytest.approx(float(row[8]), abs=1e-5) for row in last)


def test_a_wild_meter_is_rejected_though_readings_keep_coming():
    rng, readings = random.Random(0), CASE.readings(rng=random.Random(0))
    fleet = WatchedFleet(CASE.grid, 4, rules=Rules(bad_data="reject"), model=AC)
    wild = readings.pop(17)
    fleet.give(*readings, replace(wild, value=1e9))
    for _ in range(10):
        readings[0] = replace(readings[0], value=readings[0].value + rng.uniform(-1e-3, 1e-3))
        fleet.give(readings[0])
        result = fleet.after(0.5)
    assert [(e["row"], e["rejected"]) for e in result["bad_data"]] == [(wild.row, True)]
    assert CASE.verdict(readings, converged(fleet)) == "right"


def test_a_minute_of_ageing_is_no_failure_to_converge():
    readings = CASE.readings(0.6, random.Random(0))
    fleet = WatchedFleet(CASE.grid, 2, model=AC, ageing=Ageing())
    for batch in (readings[::2], readings[1::2]):
        fleet.give(*batch)
        fleet.after(2)
    for _ in range(55):
        fleet.after(1)
        assert not fleet.view.errors(fleet.now)
    assert converged(fleet)["readings"]
