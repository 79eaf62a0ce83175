"""Searches that are hard to finish, in one process and among agents, against SciPy."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import least_squares

from edgebp import Estimator, Reading, kernel
from edgebp.formats.history import read_history
from edgebp.grid.network import Branch, Bus, Grid
from edgebp.measurement.models import AC
from harness.ac_peers import AcCase, state_of
from harness.simulated import WatchedFleet

pytestmark = pytest.mark.filterwarnings("ignore")  # the peers'

CASE = AcCase("case14")
TWO = Grid("two", 100.0, (Bus(1, True), Bus(2)), (Branch(1, 2, 1e-6, resistance_pu=0.0907),))


def negative_loss(flow_mw):
    """The load reads 1 MW more than the flow that feeds it."""
    return [
        Reading("voltage", 1, 1.0, 0.01),
        Reading("flow", 1, flow_mw, 7e-4, to_bus=2),
        Reading("q_flow", 1, 0.0, 7e-4, to_bus=2),
        Reading("injection", 2, -flow_mw - 1, 7e-4),
        Reading("q_injection", 2, 0.0, 7e-4),
    ]


def two_bus_voltages(flow_mw):
    def residuals(x):
        near, far = x[0], x[1] * np.exp(1j * x[2])
        current = (near - far) / complex(0.0907, 1e-6)
        sent, injected = 100 * near * current.conjugate(), -100 * far * current.conjugate()
        powers = [sent.real - flow_mw, sent.imag, injected.real + flow_mw + 1, injected.imag]
        pseudo = [(x[1] - 1) / 0.1, x[2], sent.real / 100, sent.imag / 100]
        return [(near - 1) / 0.01, *np.divide(powers, 7e-4), *pseudo]

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    return least_squares(residuals, [1.2, 1.199, 0], "3-point", **tight).x[:2]


def test_a_long_step_after_a_short_one_is_taken():
    estimator = Estimator(TWO, model="ac")
    for reading in negative_loss(1):
        estimator.feed(reading)
    estimate = estimator.estimate()
    assert estimate.converged
    assert estimate.voltages_pu == pytest.approx(two_bus_voltages(1), abs=1e-6)


# At 2 MW the first step is long enough not to be put off while readings keep coming.
@pytest.mark.parametrize(("flow_mw", "streaming"), [(1, False), (2, True)])
def test_agents_take_it_too_even_while_readings_keep_coming(flow_mw, streaming):
    fleet, readings = WatchedFleet(TWO, model=AC), negative_loss(flow_mw)
    voltages = two_bus_voltages(flow_mw)
    fleet.give(*readings)
    for step in range(150):
        if streaming:
            fleet.give(replace(readings[0], value=1 + 1e-9 * step))
        result = fleet.after(0.02)
        assert not fleet.view.errors(fleet.now)
        if step > 100:
            assert state_of(result)[2:] == pytest.approx(voltages, abs=2e-3)
    result = fleet.after(3)
    assert result["converged"]
    assert state_of(result)[2:] == pytest.approx(voltages, abs=1e-6)


@pytest.fixture
def loose(tmp_path):
    return CASE.write_history(tmp_path / "history.csv", CASE.filed, std=1e9)


def sparse(seed):
    return CASE.readings(0.05 + 0.015 * seed, random.Random(seed))


def powers_only(seed):
    readings = CASE.readings(0.3 + 0.1 * seed, random.Random(seed))
    return [reading for reading in readings if reading.kind in ("flow", "injection")]


def descend(readings, result, cap=None):
    """How far SciPy lowers the sum of squares from the result, and the most that this moves a
    reading's fitted value, in its stds. With no cap there are no pseudo-measurements at all."""
    rows, stds = [r.row for r in readings], [r.std for r in readings]
    pseudo = sorted(set(range(CASE._pseudo)) - set(rows)) if cap else []
    defaults = {"angle": math.degrees(1), "voltage": 0.1}
    for place in (CASE.places[row] for row in pseudo):
        own = cap[place.bus] if isinstance(cap, dict) else cap
        stds.append(min(own * defaults.get(place.kind, 100), 1e9))
    stds = np.array(stds)
    values, start = np.r_[[r.value for r in readings], CASE.history()[pseudo]], state_of(result)

    def whole(free):
        state = start.copy()
        state[CASE.free] = free
        return state

    def residuals(free):
        return (CASE.measure(whole(free))[rows + pseudo] - values) / stds

    def slopes(free):
        return CASE.jacobian(whole(free))[rows + pseudo][:, CASE.free] / stds[:, None]

    before = residuals(start[CASE.free])
    nudged = start[CASE.free] + np.random.default_rng(0).normal(0, 1e-5, CASE.free.sum())
    best = least_squares(residuals, nudged, slopes, ftol=1e-14, xtol=1e-14, max_nfev=200)
    return before @ before - 2 * best.cost, np.abs(best.fun - before)[: len(rows)].max()


@pytest.mark.parametrize(
    ("readings", "cap"),
    [(sparse(8), 1000), (sparse(5), 10), (sparse(13), 1), (powers_only(0), 1)],
)
def test_a_loose_history_gives_the_minimum_under_the_cap_that_it_names(
    readings, cap, loose, caplog
):
    result = CASE.estimator(readings, history=loose).estimate().to_json()
    assert result["converged"]
    if cap == 1000 and kernel.NAME == "c":  # That cap only makes up for numpy's rounding.
        cap = math.inf
    assert f"capped at {cap} times" in caplog.text if cap < math.inf else not caplog.text
    assert descend(readings, result, cap)[0] < 1e-8


@pytest.mark.parametrize("seed", [8, 10, 16])
def test_under_the_first_cap_the_readings_are_fitted_as_by_plain_least_squares(seed, loose):
    result = CASE.estimator(sparse(seed), history=loose).estimate().to_json()
    assert result["converged"]
    assert descend(sparse(seed), result)[1] < 1e-5


def settled(fleet):
    for _ in range(40):
        result = fleet.after(1)
        assert not fleet.view.errors(fleet.now)
        if result["converged"]:
            return result
    raise AssertionError("it never converged")


def loose_fleet(agents, history):
    return WatchedFleet(CASE.grid, agents, model=AC, history=read_history(history, CASE.grid))


@pytest.mark.slow(agents=[14])
@pytest.mark.parametrize(("readings", "agents"), [(sparse(17), 4), (powers_only(5), 14)])
def test_agents_find_a_minimum_under_their_own_caps(readings, agents, loose):
    fleet = loose_fleet(agents, loose)
    fleet.give(*readings)
    result = settled(fleet)
    areas = [each.area for d in fleet.devices.values() for each in d.agent.hosted.values()]
    caps = {bus: area.prior.cap for area in areas for bus in area.buses}
    assert min(caps.values()) < math.inf
    assert descend(readings, result, caps)[0] < 1e-8


@pytest.mark.slow
def test_full_readings_lift_the_cap(loose):
    full = CASE.readings(rng=random.Random(0))
    estimator, fleet = CASE.estimator(sparse(13), history=loose), loose_fleet(4, loose)
    fleet.give(*sparse(13))
    assert estimator.estimate().converged and settled(fleet)
    fleet.give(*full)
    for reading in full:
        estimator.feed(reading)
    for result in (estimator.estimate().to_json(), settled(fleet)):
        assert descend(full, result)[1] < 1e-5


def test_impossible_readings_fail_under_every_cap(loose):
    readings = [replace(r, value=0.0 if r.kind == "voltage" else 1e6) for r in CASE.readings()]
    assert not CASE.estimator(readings, history=loose).estimate().converged
    fleet = loose_fleet(2, loose)
    fleet.give(*readings)
    assert not fleet.after(15)["converged"]
    assert fleet.view.errors(fleet.now)
