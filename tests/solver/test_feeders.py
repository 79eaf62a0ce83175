"""Feeders with switches and very short cables, against a 1,200-bit solve."""

import csv
import functools
import logging
import random

import numpy as np
import pytest

from edgebp import Branch, Bus, Grid, Reading
from edgebp.measurement.models import AC
from edgebp.solver.gauss_newton import tuning
from harness import oracle
from harness.ac_peers import AcCase
from harness.cases import fed
from harness.commands import call_json
from harness.feeders import Feeder
from harness.needs import ROOT
from harness.simulated import WatchedFleet

fed_ac = functools.partial(fed, model="ac")


def assert_is_the_minimum(feeder, readings, result, zero_injection):
    def column(*keys):
        return np.array([bus[key] for bus in result["buses"] for key in keys])

    found = column("angle_deg", "voltage_pu")
    state, stds = feeder.minimum(readings, found, zero_injection=zero_injection)
    assert result["converged"]
    assert (np.abs(found - state) <= 0.01 * stds + 1e-9).all()
    assert column("std_deg", "std_pu") == pytest.approx(stds, rel=1e-3)


@pytest.mark.seeds(12, 60)
@pytest.mark.parametrize("zero_injection", [False, True])
def test_the_estimate_of_a_feeder_is_the_least_squares_minimum(seed, zero_injection, caplog):
    feeder = Feeder(seed)
    estimator = fed_ac(feeder.grid, readings := feeder.readings(), zero_injection=zero_injection)
    assert_is_the_minimum(feeder, readings, estimator.estimate().to_json(), zero_injection)
    assert (estimator.audit().verdict, caplog.text) == ("good", "")


@pytest.mark.seeds(3, 12)
@pytest.mark.slow(agents=[None])
@pytest.mark.parametrize("agents", [4, None])
def test_so_is_a_fleets(seed, agents):
    feeder = Feeder(seed)
    fleet = WatchedFleet(feeder.grid, agents, seed=seed, model=AC, zero_injection=True)
    fleet.give(*(readings := feeder.readings()))
    result = next(r for r in (fleet.after(0.5) for _ in range(20)) if r["converged"])
    assert_is_the_minimum(feeder, readings, result, zero_injection=True)
    assert result["verdict"] == "good"


@pytest.mark.seeds(6, 30)
@pytest.mark.parametrize("zero_injection", [False, True])
def test_in_dc_it_is_exact(seed, zero_injection):
    feeder = Feeder(seed)
    readings = [each for each in feeder.readings() if each.kind in ("flow", "injection")]
    found = fed(feeder.grid, readings, zero_injection=zero_injection).estimate()
    oracle.assert_agrees(found.to_json(), oracle.solve(feeder.grid, readings, (), zero_injection))


def test_a_substation_with_two_switches_in_each_bay():
    folder = ROOT / "tests/data/switch_bays"
    grid = folder / "grid.json"
    result = call_json("estimate", grid, grid, "--model", "ac", "--zero-injection")
    with (folder / "expected.csv").open() as file:
        expected = list(csv.DictReader(file))
    assert result["verdict"] == "good"
    for key, tolerance in ("voltage_pu", 1e-3), ("angle_deg", 0.01):
        true = [float(row[key]) for row in expected]
        assert [bus[key] for bus in result["buses"]] == pytest.approx(true, abs=tolerance)


@pytest.mark.slow(buses=[10_000])
@pytest.mark.parametrize("buses", [1500, 10_000])
def test_a_long_feeder_comes_back_from_exact_readings(buses):
    """Its loads draw given currents, so the voltages are two running sums."""
    rng = np.random.default_rng(0)
    impedances = rng.uniform(0.5, 2, (buses - 1, 2)) @ [1e-5, 1e-5j]
    drawn = rng.uniform(0, 1e-4, (buses - 1, 2)) @ [1, -0.3j]
    phasors = np.r_[1, 1 - np.cumsum(impedances * np.cumsum(drawn[::-1])[::-1])]
    loads = dict(enumerate((10 * phasors[1:] * drawn.conjugate()).tolist(), 2))
    grid = Grid(
        "long",
        10.0,
        (Bus(1, True), *(Bus(n, load_mw=s.real, load_mvar=s.imag) for n, s in loads.items())),
        tuple(
            Branch(n, n + 1, z.imag, resistance_pu=z.real)
            for n, z in enumerate(impedances.tolist(), 1)
        ),
    )
    readings = [Reading("voltage", 1, 1.0, 1e-4)]
    readings += (Reading("injection", n, -s.real, 1e-5) for n, s in loads.items())
    readings += (Reading("q_injection", n, -s.imag, 1e-5) for n, s in loads.items())
    estimator = fed_ac(grid, readings)
    found = estimator.estimate()
    assert estimator.audit().verdict == "good"
    assert (
        np.abs(found.voltages_pu * np.exp(1j * np.radians(found.angles_deg)) - phasors).max() < 1e-9
    )


def test_the_search_ends_where_rounding_keeps_its_steps_over_the_tolerance(monkeypatch):
    monkeypatch.setattr(tuning, "TOLERANCE", 1e-20)
    feeder = Feeder(2)
    estimator = fed_ac(feeder.grid, readings := feeder.readings(), zero_injection=True)
    assert_is_the_minimum(feeder, readings, estimator.estimate().to_json(), zero_injection=True)


@pytest.mark.filterwarnings("ignore")  # PYPOWER's
@pytest.mark.parametrize("error_mw", [0, 1])
def test_a_search_that_runs_out_of_steps_blames_gross_errors_only_if_there_are_any(
    error_mw, monkeypatch, caplog
):
    """At the historical values, which are far from these, sound meters would conflict."""
    monkeypatch.setattr(tuning, "TOLERANCE", -1.0)  # A step can round to exactly 0.
    monkeypatch.setattr(tuning, "MOST_ROUNDING", 0.0)
    case = AcCase("case14", loading=2.0)
    readings = case.readings(rng=random.Random(0), std=0.05)
    wrong = Reading("injection", 14, readings[27].value + error_mw, 0.05, meter="second")
    estimator = case.estimator([*readings, wrong])
    with caplog.at_level(logging.WARNING):
        assert not estimator.estimate().converged
    audit, blame = estimator.audit(), ": look for gross errors" * bool(error_mw)
    assert caplog.messages == [f"the AC estimate has not converged{blame}"]
    assert (audit.verdict, audit.reasons[0]) == (
        "suspect",
        f"The AC estimate has not converged{blame}.",
    )
    assert [each.reading.meter for each in audit.bad_data[:1]] == ["second"] * bool(error_mw)
