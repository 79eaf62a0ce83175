import random
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from edgebp import Estimator, Reading, load_grid
from edgebp.quality.chi_square import chi_square_tail
from harness import oracle
from harness.cases import fed, measured, random_breaker, random_grid, random_readings, scada
from harness.textbook import Textbook

IEEE14 = load_grid("ieee14")


def numbered(readings):
    return [replace(reading, row=row) for row, reading in enumerate(readings, 1)]


@pytest.mark.parametrize("seed", range(60))
def test_normalized_residuals_and_chi_square_are_exact_at_any_variances(seed):
    rng = random.Random(seed)
    grid = random_grid(rng)
    readings = numbered(random_readings(rng, grid))
    audit, exact = fed(grid, readings).audit(), oracle.solve(grid, readings)
    assert audit.chi_square == pytest.approx(exact.chi_square, rel=1e-6, abs=1e-6)
    assert len(audit.residuals) == sum(each is not None for each in exact.normalized_residuals)
    for each in audit.residuals:
        index = each.reading.row - 1
        prediction_std = exact.prediction_stds[index]
        if each.normalized is None:
            assert prediction_std > 0.999e6
        else:
            assert prediction_std < 1e6 * 1.001
            expected = exact.normalized_residuals[index]
            assert each.normalized == pytest.approx(expected, rel=1e-6, abs=1e-6)


@pytest.mark.slow(name=["ieee118"])
@pytest.mark.parametrize("name", ["ieee14", "ieee118"])
def test_a_20_sigma_error_in_each_meter_heads_the_list_and_is_rejected(name):
    grid = load_grid(name)
    textbook = Textbook(grid, random.Random(3))
    flagging = fed(grid, textbook.readings)
    rejecting = fed(grid, textbook.readings, bad_data="reject")
    assert not flagging.audit().bad_data
    held_back = 0  # where a stuck substation would give the same readings
    for good, bad, residuals, without in textbook.identifiable_errors():
        for estimator in (flagging, rejecting):
            estimator.feed(bad)
            assert estimator.audit().bad_data[0].reading.row == bad.row
        found = [each.normalized or 0 for each in flagging.audit().residuals]
        np.testing.assert_allclose(found, residuals, rtol=1e-6, atol=1e-6)
        if (audit := rejecting.audit()).verdict == "suspect":
            first, *others = audit.diagnosis
            assert (first.kind, first.bus, first.to_bus) == (bad.kind, bad.bus, bad.to_bus)
            assert {each.cause for each in others} == {"substation"}
            held_back += 1
        else:
            assert [each.rejected for each in audit.bad_data] == [True]
            np.testing.assert_allclose(rejecting.estimate().angles_deg, without, rtol=0, atol=1e-6)
        for estimator in (flagging, rejecting):
            estimator.feed(good)
    assert not any(each.rejected for each in rejecting.audit().residuals)
    assert held_back <= {"ieee14": 0, "ieee118": 0.03 * len(textbook.readings)}[name]


def test_flagging_changes_nothing_and_fails_the_chi_square_test():
    readings = scada(IEEE14, rng=random.Random(0))
    assert fed(IEEE14, readings).audit().to_json()["chi_square"]["passed"]
    readings[5] = replace(readings[5], value=readings[5].value + 20)
    estimator = fed(IEEE14, readings)
    oracle.assert_agrees(estimator.estimate().to_json(), oracle.solve(IEEE14, readings))
    assert estimator.audit().degrees_of_freedom == len(readings) - 13
    assert estimator.audit().p_value < 1e-9


def test_a_critical_reading_is_untestable_and_readings_that_tie_are_all_kept():
    readings = numbered([
        Reading("flow", 1, 500.0, 1.0, to_bus=2),
        Reading("flow", 7, 30.0, 1.0, to_bus=8),
        Reading("injection", 8, 0.0, 1.0),
    ])  # fmt: skip
    audit = fed(IEEE14, readings, bad_data="reject").audit()
    assert audit.residuals[0].normalized is None
    assert [each.normalized for each in audit.bad_data] == pytest.approx([30 / 2**0.5] * 2)
    assert not any(each.rejected for each in audit.residuals)


def test_zero_injection_observes_through_an_empty_bus():
    flows = measured(IEEE14, [{"kind": "flow", "bus": 7, "to_bus": far} for far in (4, 8)])
    for held in (False, True):
        result = fed(IEEE14, flows, zero_injection=held).estimate().to_json()
        oracle.assert_agrees(result, oracle.solve(IEEE14, flows, zero_injection=held))
        (onward,) = [e for e in result["branches"] if (e["bus"], e["to_bus"]) == (7, 9)]
        assert onward["observable"] == held


@pytest.mark.seeds(10, 40)
def test_after_any_readings_and_switching_the_running_estimator_equals_a_fresh_one(seed):
    rng = random.Random(seed)
    while not (grid := random_grid(rng)).branches:
        pass
    options = {"zero_injection": rng.random() < 0.3, "bad_data": rng.choice(["flag", "reject"])}
    pool = scada(grid, rng=rng) if options["bad_data"] == "reject" else random_readings(rng, grid)
    running, latest = Estimator(grid, **options), {}
    for _ in range(40):
        reading = random_breaker(rng, grid)
        if pool and rng.random() < 0.75:
            reading = rng.choice(pool)
            reading = replace(reading, value=reading.value + rng.choice([0, 0, 1, 25]))
        latest[reading.kind, reading.bus, reading.to_bus, reading.circuit, reading.meter] = reading
        running.feed(reading)
        running.estimate()
    fresh = fed(grid, latest.values(), **options)
    rejected = [each.reading for each in fresh.audit().residuals if each.rejected]
    kept = [reading for reading in latest.values() if reading not in rejected]
    exact = oracle.solve(grid, kept, zero_injection=options["zero_injection"])
    for estimator in (running, fresh):
        oracle.assert_agrees(estimator.estimate().to_json(), exact)


@pytest.mark.parametrize("freedom", [1, 2, 3, 10, 41, 5000])
def test_the_chi_square_tail_is_scipys(freedom):
    for value in (0.01, 0.9 * freedom, 1.2 * freedom, 3 * freedom + 30):
        assert chi_square_tail(value, freedom) == pytest.approx(chi2.sf(value, freedom), rel=1e-8)
