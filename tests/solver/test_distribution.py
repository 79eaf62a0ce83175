"""SimBench's grids and the IEEE European LV feeder, against pandapower's power flow."""

import csv
import json
import random

import numpy as np
import pytest

from edgebp import save_grid
from edgebp.measurement.models import MODELS
from harness import busy
from harness.cases import fed
from harness.commands import call
from harness.distribution import EUROPEAN_LV, METERINGS, distribution
from harness.pandapower_nets import worst_error_pu
from tests.solver.test_feeders import fed_ac

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]  # pandapower's

GRIDS = [
    "1-HV-urban--0-sw",
    "1-HV-mixed--1-sw",
    "1-MV-rural--2-sw",
    "1-MV-urban--0-sw",
    "1-LV-rural3--2-sw",
    EUROPEAN_LV,
]


def sigmas_off(case, found):
    """Return the most that any voltage is from the truth, in its standard deviations."""
    buses = found.to_json()["buses"]
    return np.nanmax(
        [abs(b["voltage_pu"] - case.voltages_pu[b["bus"]]) / b["std_pu"] for b in buses]
    )


@pytest.mark.parametrize("model", ["dc", "ac"])
@pytest.mark.parametrize("name", ["1-HV-urban--0-sw", "1-MV-rural--2-sw", EUROPEAN_LV])
def test_with_cables_five_percent_off_a_model_error_makes_it_good_and_right(name, model):
    case, kinds = distribution(name, model_error=5), MODELS[model].measures
    for metering in METERINGS:
        noisy = case.readings(metering, random.Random(1), random.Random(2))
        options = {"model": model, "zero_injection": True, "model_error": 5}
        estimator = fed(case.grid, (each for each in noisy if kinds(each.kind)), **options)
        found = estimator.estimate()
        assert estimator.audit().verdict == "good"
        off_deg = np.abs(found.angles_deg - case.angles_deg[found.buses].to_numpy())
        assert np.nanmax((off_deg / (found.angle_stds_deg + 1e-6))[found.angles_observable]) < 4
        assert model == "dc" or sigmas_off(case, found) < 4


@pytest.mark.parametrize("zero_injection", [False, True])
@pytest.mark.parametrize("name", GRIDS)
def test_the_power_flow_comes_back_and_noisy_readings_converge(name, zero_injection):
    case = distribution(name)
    exact = case.readings("full", random.Random(0))
    estimator = fed_ac(case.grid, exact, zero_injection=zero_injection)
    assert worst_error_pu(estimator.estimate(), case.voltages_pu, case.angles_deg) < 1e-7
    assert estimator.audit().verdict == "good"
    for metering in METERINGS:
        noisy = case.readings(metering, random.Random(3), random.Random(3))
        estimator = fed_ac(case.grid, noisy, zero_injection=zero_injection)
        assert estimator.audit().verdict == "good"
        assert sigmas_off(case, estimator.estimate()) < 4


def test_unobservable_flows_are_kept_to_the_size_of_the_feeder_if_they_must_be(caplog):
    case = distribution(EUROPEAN_LV)
    readings = case.readings("sparse", random.Random(10), random.Random(10))
    estimator = fed_ac(case.grid, readings, zero_injection=True)
    assert estimator.audit().verdict == "good"
    assert sigmas_off(case, estimator.estimate()) < 4
    assert "capped at 0.0583 MW or Mvar" in caplog.text  # what the file's source supplies


@pytest.mark.parametrize("options", [[], ["--zero-injection"]])
def test_every_step_of_two_days_of_profiles_converges(options, two_days):
    printed = call("estimate", *two_days, "--model", "ac", "--series", "--json", *options).stdout
    steps = list(map(json.loads, printed.splitlines()))
    assert [step["converged"] for step in steps] == [True] * 192
    assert sum(step["verdict"] == "good" for step in steps) >= 0.95 * 192


@pytest.fixture(scope="module")
def two_days(tmp_path_factory):
    grid, readings = (tmp_path_factory.mktemp("days") / name for name in ("grid.json", "days.csv"))
    save_grid(distribution(busy.GRID).grid, grid)
    columns = "kind", "bus", "to_bus", "circuit", "value", "std"
    with readings.open("w", newline="") as file:
        (writer := csv.writer(file)).writerow(["time", *columns])
        for step, scan in enumerate(busy.scans(192)):
            writer.writerows([900 * step, *(getattr(r, c) for c in columns)] for r in scan)
    return grid, readings
