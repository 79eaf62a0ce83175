import random
from dataclasses import replace

import numpy as np
import pytest

from edgebp.analysis.estimator import Estimator
from edgebp.errors import Breakdown
from edgebp.formats.grids.load import load_grid
from edgebp.grid.network import Branch, Bus, Grid
from edgebp.grid.state import GridState
from edgebp.measurement.ageing import NO_AGEING
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import Reading, locate
from edgebp.solver.area import Area
from edgebp.solver.messages.propagation import Propagation
from harness import oracle
from harness.cases import random_grid, random_readings, scada


def whole(grid, readings, **options):
    area = Area(Prior(grid), GridState(grid), list(grid.position), {}, **options)
    for reading in readings:
        area.meters.put(locate(reading, grid), NO_AGEING.apply(reading), 0.0)
    return area


@pytest.mark.seeds(50, 150)
def test_any_readings_on_any_grid_give_the_exact_estimate(seed):
    rng = random.Random(seed)
    grid = random_grid(rng, 24)
    readings = random_readings(rng, grid)
    exact = oracle.solve(grid, readings)
    for cluster_size in (1, 8, 40):
        area = whole(grid, readings, cluster_size=cluster_size)
        oracle.assert_agrees(area.estimate().to_json(), exact)


@pytest.mark.parametrize("seed", range(30))
def test_cached_steps_follow_new_values_and_variances(seed):
    rng = random.Random(seed)
    grid = random_grid(rng)
    readings = random_readings(rng, grid) or scada(grid)
    area = whole(grid, readings, cluster_size=4)
    for factor in (1, 1.5, 0.3, 1e-4, 1e9, 1):
        area.estimate()
        for index in rng.choices(range(len(readings)), k=3):
            old = readings[index]
            new = readings[index] = Reading(
                old.kind, old.bus, rng.uniform(-30, 30), min(max(old.std * factor, 1e-6), 1e30),
                to_bus=old.to_bus, circuit=old.circuit, meter=old.meter,
            )  # fmt: skip
            area.meters.put(locate(new, grid), new, 0.0)
        oracle.assert_agrees(area.estimate().to_json(), oracle.solve(grid, readings))


def test_a_new_value_leaves_the_variances_as_they_are():
    grid = load_grid("ieee118")
    area = whole(grid, scada(grid))
    before, variances = area.estimate(), area.linearisation().layer.variances()
    reading = Reading("injection", 59, 500.0, 1.0)
    area.meters.put(locate(reading, grid), reading, 0.0)
    assert np.abs(area.estimate().angles_deg - before.angles_deg).max() > 1
    assert area.linearisation().layer.variances() is variances


def test_a_row_that_had_no_weight_counts_once_it_has():
    """Of x and y, a child measures each. At first only its parent says anything of y."""
    layer = Propagation(((1, None, (), ()), (2, 0, (1,), (0,))), (), False)
    layer.set_rows(np.array([1, 2]), np.array([1.0, 1, 0, 0, 1]))
    layer.set_means(np.array([2.0, 7, 4]))
    for weight, y in (0.0, 2), (1.0, 3):
        layer.set_precisions(np.array([1.0, 1, weight]))
        assert layer.fitted() == pytest.approx([y, 7, y])


def test_a_precision_that_is_not_positive_definite_is_a_breakdown():
    layer = Propagation(((2, None, (), ()),), ((0, (0, 1)),), False)
    layer.receive(0, np.eye(2), np.array([[1.0, 2], [2, 1]]), np.zeros(2))
    with pytest.raises(Breakdown):
        layer.belief(0)
    layer.receive(0, np.eye(2), np.eye(2), np.array([3.0, 4]))
    rows, _, mean = layer.belief(0)
    assert np.linalg.solve(rows, mean) == pytest.approx([3, 4])


@pytest.mark.slow
def test_rounding_does_not_build_up_across_thousands_of_clusters():
    """Reading every cluster's means off its parent's would be 1e-4 degrees out here."""
    from benchmarks.cases import Case

    case = Case("pegase9241")
    values = case.values()
    estimate = whole(case.grid, case.readings(values), cluster_size=12).estimate()
    case.check(estimate.angles_deg, values, tolerance_deg=1e-9)


def test_a_flow_is_observable_between_two_buses_that_are_not():
    estimator = Estimator(load_grid("ieee14"))
    estimator.feed(Reading("flow", 9, 12.5, 0.01, to_bus=14))
    result = estimator.estimate().to_json()
    assert [entry["bus"] for entry in result["buses"] if entry["observable"]] == [1]
    (flow,) = [entry for entry in result["branches"] if entry["observable"]]
    assert (flow["flow_mw"], flow["std_mw"]) == pytest.approx((12.5, 0.01), rel=1e-9)


def test_95_percent_intervals_hold_the_truth_95_times_in_100():
    grid, rng = load_grid("ieee14"), random.Random(0)
    exact, truth = scada(grid)[::2], oracle.solve(grid, [])
    stds = [10 ** rng.uniform(-1, 1) for _ in exact]
    estimator, held = Estimator(grid), []
    for _ in range(2000):
        for reading, std in zip(exact, stds, strict=True):
            estimator.feed(replace(reading, value=rng.gauss(reading.value, std), std=std))
        estimate = estimator.estimate()
        errors = np.r_[estimate.angles_deg - truth.angles, estimate.flows_mw - truth.flows]
        held.append(abs(errors) < 1.96 * np.r_[estimate.angle_stds_deg, estimate.flow_stds_mw])
    assert estimate.angles_observable.all()
    # Four standard errors of a share of 0.95 in 2,000 draws. Bus 1 is the reference.
    assert np.mean(held, axis=0)[1:] == pytest.approx(0.95, abs=0.02)


@pytest.mark.slow
def test_a_long_feeder_needs_no_deep_recursion():
    buses = tuple(Bus(number, reference=number == 0) for number in range(1500))
    grid = Grid("feeder", 100, buses, tuple(Branch(n, n + 1, 0.01) for n in range(1499)))
    flows = [Reading("flow", n, 1.0, 0.1, to_bus=n + 1) for n in range(1499)]
    estimate = whole(grid, flows, cluster_size=1).estimate()
    step_deg = np.degrees(0.01 / 100)
    assert estimate.angles_deg[-1] == pytest.approx(-1499 * step_deg, abs=1e-9)
    assert estimate.angle_stds_deg[-1] == pytest.approx(0.1 * step_deg * 1499**0.5)
