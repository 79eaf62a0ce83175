import random
from dataclasses import replace

import numpy as np
import pytest

from edgebp import Estimator, InputError, Reading, load_grid
from edgebp.measurement.models import AC
from edgebp.measurement.operating_point import OperatingPoint
from edgebp.measurement.reading import locate
from harness.ac_peers import AcCase, Pandapower, state_of

pytestmark = pytest.mark.filterwarnings("ignore")  # the peers'

CASES = "case14 case30 case57 case118 case300 case1354pegase case33bw case69"


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


@pytest.mark.slow(name=["case300", "case1354pegase"])
@pytest.mark.parametrize("name", CASES.split())
def test_noise_free_readings_give_back_pypowers_power_flow_from_any_history(name, tmp_path):
    case = AcCase(name)
    readings = case.readings(std=1e-4)
    assert np.abs(case.true - case.filed).max() > 0.01
    held = case.angles[~case.free[: len(case.angles)]][0]
    flat = np.r_[np.full_like(case.angles, held), np.ones_like(case.voltages)]
    for history in (None, case.write_history(tmp_path / "history.csv", flat)):
        estimate = case.estimator(readings, history=history).estimate()
        assert estimate.converged and estimate.angles_observable.all()
        close(estimate.angles_deg, case.angles)
        close(estimate.voltages_pu, case.voltages)
    branches = estimate.to_json()["branches"]
    for reading in (r for r in readings if r.to_bus):
        entry = branches[locate(reading, case.grid).branch]
        end, unit = (
            "" if entry["bus"] == reading.bus else "to_",
            "mvar" if "q" in reading.kind else "mw",
        )
        assert entry[f"{end}flow_{unit}"] == pytest.approx(reading.value, abs=1e-5)


@pytest.mark.parametrize("name", CASES.split())
def test_the_history_is_pypowers_power_flow_of_the_file(name):
    case = AcCase(name)
    flow = OperatingPoint(case.grid, AC)
    found = [flow[locate(place, case.grid)] for place in case.places]
    np.testing.assert_allclose(found, case.history(), rtol=0, atol=1e-5)


@pytest.mark.slow(name=["case118"])
@pytest.mark.parametrize("name", ["case14", "case118"])
def test_with_negligible_pseudo_measurements_it_is_pandapowers_estimate(name, tmp_path):
    case = AcCase(name)
    readings = case.readings(0.8, random.Random(0))
    history = case.write_history(tmp_path / "history.csv", case.filed, std=1e9)
    found = state_of(case.estimator(readings, history=history).estimate().to_json())
    close(found, Pandapower(case.grid, readings).estimate(readings))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "sets"), [("case14", 200), ("case118", 8)])
def test_sparse_noisy_sets_converge_and_none_is_silently_wrong(name, sets):
    """benchmarks/ac.py runs 200 on both."""
    verdicts = AcCase(name).census(sets)
    assert verdicts["right"] >= 0.99 * sets
    assert not verdicts["wrong"]


def test_observable_means_determined_by_readings():
    case = AcCase("case14")
    flows = [r for r in case.readings() if (r.bus, r.to_bus) in ((1, 2), (7, 8))]
    (voltage,) = (r for r in case.readings() if (r.kind, r.bus) == ("voltage", 1))
    for readings, buses in ((flows, [1]), ([*flows, voltage], [1, 2])):
        estimate = case.estimator(readings).estimate()
        assert (np.flatnonzero(estimate.angles_observable) + 1).tolist() == buses
        assert estimate.voltages_observable.sum() == 2 * (voltage in readings)
        assert np.flatnonzero(estimate.flows_mvar_observable).tolist() == [0, 13]
        assert estimate.angle_stds_deg.max() < 60


def test_a_running_estimator_follows_breakers_and_rejects_a_bad_meter():
    before, after = AcCase("case14"), AcCase("case14", 1.1, opened=[3])
    estimator = before.estimator(before.readings(rng=random.Random(0)), bad_data="reject")
    assert not estimator.audit().bad_data
    readings = after.readings(rng=random.Random(1))
    bad = next(r for r in readings if (r.kind, r.bus) == ("q_flow", 6))
    for reading in [
        *readings,
        Reading("breaker", 2, 0, to_bus=4),
        replace(bad, value=bad.value + 25),
    ]:
        estimator.feed(reading)
    assert [(e.reading.row, e.rejected) for e in estimator.audit().bad_data] == [(bad.row, True)]
    readings.remove(bad)
    assert after.verdict(readings, estimator.estimate().to_json()) == "right"


def test_zero_injection_holds_both_powers():
    case = AcCase("case14")
    readings = [r for r in case.readings(rng=random.Random(0)) if r.bus != 7 or r.to_bus]
    branches = case.estimator(readings, zero_injection=True).estimate().to_json()["branches"]
    for unit in ("mw", "mvar"):
        leaving = [b[f"flow_{unit}"] for b in branches if b["bus"] == 7]
        leaving += [b[f"to_flow_{unit}"] for b in branches if b["to_bus"] == 7]
        assert sum(leaving) == pytest.approx(0, abs=1e-7)


def test_impossible_readings_say_that_they_have_not_converged_and_leave_no_trace():
    case = AcCase("case14")
    good = [r for r in case.readings(rng=random.Random(0)) if r.bus < 4]
    estimator = case.estimator(
        [replace(r, value=0.0 if r.kind == "voltage" else 1e6) for r in good]
    )
    assert not estimator.estimate().converged
    for reading in good:
        estimator.feed(reading)
    assert case.verdict(good, estimator.estimate().to_json()) == "right"


def test_what_does_not_suit_a_model_is_refused():
    grid = load_grid("ieee14")
    with pytest.raises(InputError, match="needs the AC model"):
        Estimator(grid).feed(Reading("voltage", 1, 1.0, 0.01))
    with pytest.raises(InputError, match=r"must be in p\.u\."):
        Estimator(grid, model="ac").feed(Reading("voltage", 1, 132.0, 0.01))
    with pytest.raises(InputError, match="DC model only"):
        Estimator(grid, model="ac", method="loopy")
    with pytest.raises(AttributeError, match="DC estimate has no voltage"):
        _ = Estimator(grid).estimate().voltages_pu


@pytest.mark.parametrize("wild", [32767.0, -3000.0, 1e9])
def test_a_wild_reading_is_rejected_and_one_that_passes_leaves_no_trace(wild):
    case = AcCase("case14")
    readings = case.readings(rng=random.Random(0))
    good = next(r for r in readings if (r.kind, r.bus) == ("q_injection", 4))
    flagging, rejecting = case.estimator(readings), case.estimator(readings, bad_data="reject")
    for estimator in (flagging, rejecting):
        estimator.feed(replace(good, value=wild))
        estimator.estimate()
    others = [reading for reading in readings if reading is not good]
    assert case.verdict(others, rejecting.estimate().to_json()) == "right"
    flagging.feed(good)
    assert case.verdict(readings, flagging.estimate().to_json()) == "right"


def test_a_dead_bus_reads_zero_and_the_rest_converges():
    case = AcCase("case14")
    readings = [r for r in case.readings() if 8 not in (r.bus, r.to_bus) and r.bus != 7]
    dead = [Reading("breaker", 7, 0, to_bus=8), Reading("voltage", 8, 0.0, 0.004)]
    estimate = case.estimator(readings + dead).estimate()
    assert estimate.converged
    assert estimate.voltages_pu[7] == pytest.approx(0, abs=1e-9)


def test_history_at_a_far_end_allows_for_the_loss(tmp_path):
    case = AcCase("case14")
    filed = {(p.kind, p.bus, p.to_bus): v for p, v in zip(case.places, case.history(), strict=True)}
    rows = "".join(f"{kind},2,1,{filed[kind, 2, 1]},0.5\n" for kind in ("flow", "q_flow"))
    (tmp_path / "history.csv").write_text(f"kind,bus,to_bus,value,std\n{rows}")
    estimate = case.estimator([], history=tmp_path / "history.csv").estimate()
    close(
        [estimate.flows_mw[0], estimate.flows_mvar[0]], [filed[k, 1, 2] for k in ("flow", "q_flow")]
    )


def test_a_scan_refuses_a_voltage_that_is_not_in_per_unit():
    case = AcCase("case14")
    readings, estimator = case.readings(rng=random.Random(0)), case.estimator([])
    with pytest.raises(InputError, match="value 0 is 138: it must be from 0 to 3"):
        estimator.scan(readings).feed([138.0] * len(readings))
    assert case.verdict(readings, estimator.estimate().to_json()) == "right"
