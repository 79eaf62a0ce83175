"""Ammeters and current phasors, against SciPy's minimum of PYPOWER's equations."""

import random
from dataclasses import replace

import numpy as np
import pytest

from edgebp import Branch, Bus, Estimator, Grid, InputError, Reading, load_grid
from harness.ac_peers import state_of
from harness.equipped import EquippedCase

pytestmark = pytest.mark.filterwarnings("ignore")  # the peers'

CASE = EquippedCase()
STDS = {"voltage": 0.002, "angle": 0.02, "current": 2.0, "current_angle": 0.2}
EVERY_BUS = range(1, 15)


def result_of(readings):
    return CASE.estimator(readings).estimate().to_json()


def as_a_pmu_sends(readings):
    return [
        replace(r, value=(r.value + 180) % 360 - 180) if r.kind == "current_angle" else r
        for r in readings
    ]


def with_ammeters(seed):
    rng = random.Random(seed)
    return CASE.scada(rng.uniform(0.6, 1), rng) + CASE.meters(["current"], EVERY_BUS, STDS, rng)


@pytest.mark.seeds(4, 40)
def test_with_ammeters_the_estimate_is_the_least_squares_one(seed):
    """At two of the seeds, the readings leave two minima, and some ammeters are widened."""
    estimator = CASE.estimator(readings := with_ammeters(seed))
    weighed = [replace(each.reading, std=each.std) for each in estimator.audit().residuals]
    assert (set(weighed) != set(readings)) == (seed in (1, 31))
    assert CASE.verdict(weighed, estimator.estimate().to_json(), check_stds=False) == "right"


def test_with_ammeters_the_bands_hold_the_truth():
    """They are narrower than the textbook's where an ammeter's curvature counts."""
    true, errors = [r.value for r in CASE.scada() if r.to_bus][:40], []
    for seed in range(30):
        e = CASE.estimator(with_ammeters(seed)).estimate()
        errors += [
            *(np.r_[e.flows_mw, e.flows_mvar] - true) / np.r_[e.flow_stds_mw, e.flow_stds_mvar]
        ]
    assert 0.93 < np.mean(np.abs(errors) < 1.96) < 0.97


def test_steps_that_creep_along_an_ammeters_circle_still_converge():
    assert result_of(with_ammeters(51))["converged"]


@pytest.mark.seeds(4, 40)
def test_four_pmus_alone_determine_the_grid(seed):
    readings = CASE.meters(STDS, (2, 6, 7, 9), STDS, random.Random(seed))
    result = result_of(as_a_pmu_sends(readings))
    assert CASE.verdict(readings, result) == "right"
    assert all(bus["observable"] and bus["voltage_observable"] for bus in result["buses"])


def test_a_current_angle_is_the_same_a_whole_turn_away():
    readings = CASE.meters(STDS, (2, 6, 7, 9), STDS, random.Random(0))
    turned = [
        replace(r, value=r.value + 360 * (r.row % 3 - 1)) if r.kind == "current_angle" else r
        for r in readings
    ]
    assert state_of(result_of(turned)) == pytest.approx(state_of(result_of(readings)), abs=1e-7)


def test_currents_come_out_as_pypower_has_them():
    estimate = CASE.estimator(CASE.scada()).estimate()
    true = [r.value for r in CASE.meters(["current"], EVERY_BUS, STDS)]
    assert np.r_[estimate.currents_a, estimate.to_currents_a] == pytest.approx(true, abs=0.02)


def test_a_bad_ammeter_is_found():
    readings = CASE.scada() + CASE.meters(["current"], EVERY_BUS, STDS)
    readings[-30] = bad = replace(readings[-30], value=readings[-30].value + 80)
    audit = CASE.estimator(readings, bad_data="reject").audit().to_json()
    assert [(e["row"], e["rejected"]) for e in audit["bad_data"]] == [(bad.row, True)]


def spur(load_mw=0.0):
    """Bus 3 hangs from bus 2 by a line with no charging."""
    buses = Bus(1, reference=True), Bus(2, load_mw=40.0), Bus(3, load_mw=load_mw)
    lines = Branch(1, 2, 0.1, resistance_pu=0.02), Branch(2, 3, 0.05, resistance_pu=0.02)
    return Grid("spur", 100.0, [replace(bus, base_kv=110.0) for bus in buses], lines)


def fed(grid, readings):
    estimator = Estimator(grid, model="ac")
    for reading in readings:
        estimator.feed(reading)
    return estimator


@pytest.mark.parametrize("pmu", [False, True])
@pytest.mark.parametrize("filed_mw", [0.0, 20.0])
def test_a_current_near_zero_does_not_upset_the_search(pmu, filed_mw):
    for seed in range(25):
        rng = random.Random(seed)
        readings = [
            Reading("voltage", 1, 1.0, 0.002),
            Reading("injection", 2, -40.0, 0.5),
            Reading("q_injection", 2, 0.0, 0.5),
            Reading("injection", 3, rng.gauss(0, 0.5), 0.5),
            Reading("q_injection", 3, rng.gauss(0, 0.5), 0.5),
            Reading("current", 2, rng.gauss(0, 1) * (seed > 0), 1.0, to_bus=3),
            *[Reading("current_angle", 2, rng.uniform(-180, 180), 0.2, to_bus=3)] * pmu,
        ]
        estimator = fed(spur(filed_mw), readings)
        estimate = estimator.estimate()
        assert estimate.converged, seed
        assert estimate.currents_a[1] < 5
        assert abs(estimate.flows_mw[1]) < 4 * estimate.flow_stds_mw[1] < 2.01
        assert estimator.audit().verdict == "good", seed


def test_a_magnitude_alone_makes_nothing_observable():
    """50 A could be flowing either way."""
    readings = [
        Reading("voltage", 2, 1.0, 0.002),
        Reading("q_flow", 2, 0.0, 0.5, to_bus=3),
        Reading("current", 2, 50.0, 1.0, to_bus=3),
    ]
    estimate = fed(spur(5.0), readings).estimate()
    assert estimate.flows_mw[1] == pytest.approx(50 * 110 * 3**0.5 / 1000, rel=1e-3)
    assert not estimate.flows_observable[1]


@pytest.mark.parametrize(
    ("grid", "model", "value", "words"),
    [
        (load_grid("ieee14"), "ac", 10.0, "needs a base voltage"),
        (spur(), "dc", 10.0, "needs the AC model"),
        (spur(), "ac", -10.0, "current is -10"),
    ],
)
def test_a_current_that_cannot_be_used_is_refused(grid, model, value, words):
    with pytest.raises(InputError, match=words):
        Estimator(grid, model=model).feed(Reading("current", 1, value, 1.0, to_bus=2))
