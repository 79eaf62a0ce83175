"""Solar power turns flows that only ammeters read. The truth is PYPOWER's power flow."""

import random
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from edgebp import Branch, Bus, Grid, Reading, Series
from edgebp.solver.gauss_newton.minima import minima
from edgebp.solver.gauss_newton.tuning import BOTH_FIT
from harness.scanned import Scanned, feeder, power_flow

pytestmark = pytest.mark.filterwarnings("ignore")  # the peer's

# A transformer feeds two lines. Line 2-3 has an ammeter, and the solar farm.
FORK = Grid(
    "fork",
    100.0,
    [
        Bus(1, reference=True, regulated=True, base_kv=110),
        Bus(2, base_kv=20),
        Bus(3, load_mw=2, load_mvar=0.2, base_kv=20),
        Bus(4, load_mw=5, load_mvar=1, base_kv=20),
    ],
    [Branch(1, 2, 0.4), Branch(2, 3, 0.3, resistance_pu=0.3), Branch(2, 4, 0.3, resistance_pu=0.3)],
)
FORK_STDS = {
    ("voltage", 2, None): 0.003,
    ("flow", 1, 2): 0.05,
    ("q_flow", 1, 2): 0.05,
    ("current", 2, 3): 1.0,
    ("injection", 3, None): 1.0,
    ("q_injection", 3, None): 0.1,
    ("injection", 4, None): 1.0,
    ("q_injection", 4, None): 0.3,
}
LINE = "flow", 2, 3
RISING = np.linspace(2, -4, 24).tolist()  # the load at bus 3

# Every section but the first has an ammeter, and the solar farm is at the far end.
CHAIN = feeder(8)
CHAIN_STDS = {
    ("voltage", 1, None): 0.003,
    ("flow", 1, 2): 0.05,
    ("q_flow", 1, 2): 0.05,
    **{("current", bus, bus + 1): 1.0 for bus in range(2, 8)},
    **{("injection", bus, None): 1.0 if bus == 8 else 0.2 for bus in range(2, 9)},
    **{("q_injection", bus, None): 0.05 for bus in range(2, 9)},
}


@cache
def loaded(grid, bus, load_mw):
    buses = [replace(b, load_mw=load_mw) if b.number == bus else b for b in grid.buses]
    return power_flow(Grid(grid.name, grid.base_mva, buses, grid.branches))


def assert_right_while_good(looks, least_good):
    good = [(look, true) for look, true in looks if look.verdict == "good"]
    assert len(good) >= least_good * len(looks)
    assert max(look.worst(true) for look, true in good)[0] < 5


def followed(scanned, truths):
    return [(scanned.scan(true)[0], true) for true in truths]


@pytest.mark.slow(agents=[4])
@pytest.mark.parametrize("agents", [0, 4])
def test_exact_readings_give_the_flow_as_it_turns(agents):
    scanned = Scanned(FORK, FORK_STDS, agents=agents, zero_injection=True)
    for look, true in followed(scanned, (loaded(FORK, 3, mw) for mw in RISING)):
        assert look.verdict == "good"
        assert look.values[LINE][0] == pytest.approx(true[LINE], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("agents", "timed"), [(0, False), (0, True), (4, True)])
def test_noisy_readings_follow_the_turn_and_end_sharp(agents, timed, seed):
    scanned = Scanned(FORK, FORK_STDS, seed, agents=agents, timed=timed, zero_injection=True)
    looks = followed(scanned, (loaded(FORK, 3, mw) for mw in RISING))
    assert_right_while_good(looks, 0.9)
    assert "suspect" not in {look.verdict for look, _ in looks}
    assert looks[-1][0].values[LINE][0] == pytest.approx(looks[-1][1][LINE], abs=0.5)


@pytest.mark.seeds(1, 5)
def test_a_series_follows_the_turn(seed):
    rng, truths = random.Random(seed), [loaded(FORK, 3, mw) for mw in RISING]
    readings = [
        Reading(kind, bus, abs(value) if kind == "current" else value, std, to_bus=to, time=900 * n)
        for n, true in enumerate(truths)
        for (kind, bus, to), std in FORK_STDS.items()
        for value in [rng.gauss(true[kind, bus, to], std)]
    ]
    steps = Series(FORK, readings, model="ac", zero_injection=True)
    for step, true in zip(steps, truths, strict=True):
        assert step.audit.verdict == "good"
        assert abs(step.estimate.flows_mw[1] - true[LINE]) < 5 * step.estimate.flow_stds_mw[1]
    assert step.estimate.flow_stds_mw[1] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("agents", "seed"), [*((0, seed) for seed in range(5)), (4, 0)])
def test_the_turn_is_followed_though_the_impedances_are_wrong(agents, seed):
    rng = random.Random(seed)
    branches = [
        replace(
            b, **{n: getattr(b, n) * rng.gauss(1, 0.05) for n in ("reactance_pu", "resistance_pu")}
        )
        for b in FORK.branches
    ]
    real = Grid("real", FORK.base_mva, FORK.buses, branches)
    scanned = Scanned(FORK, FORK_STDS, seed, agents=agents, zero_injection=True, model_error=5)
    looks = followed(scanned, (loaded(real, 3, mw) for mw in RISING))
    assert_right_while_good(looks, 1.0)
    assert looks[-1][0].values[LINE][0] == pytest.approx(looks[-1][1][LINE], abs=0.2)


@pytest.mark.parametrize("agents", [0, 4])
def test_the_band_covers_both_directions_until_a_meter_tells_them_apart(agents):
    stds = FORK_STDS | {("injection", 3, None): 5.0, ("injection", 4, None): 5.0}
    scanned, true = Scanned(FORK, stds, 0, agents=agents, zero_injection=True), loaded(FORK, 3, -2)
    value, std = scanned.scan(true)[0].values[LINE]
    assert abs(value) + 2 < 3 * std
    stds["injection", 4, None] = 0.3
    value, std = scanned.scan(true)[0].values[LINE]
    assert abs(value - true[LINE]) < 4 * std < 0.2


def test_an_ammeter_that_fits_neither_way_is_a_conflict():
    """The other readings leave the line idle, so that both directions are equally bad."""
    stds = FORK_STDS | {("injection", 4, None): 0.3}
    true, wrong = loaded(FORK, 3, 0), ("current", 2, 3)
    [look] = Scanned(FORK, stds, zero_injection=True).scan(true | {wrong: 100.0})
    assert look.verdict == "suspect"
    assert wrong in look.bad_data


def test_the_band_allows_for_the_bend_of_a_small_currents_circle():
    """At 10 A, the readings fit an arc on which active power gives way to reactive."""
    stds = FORK_STDS | {("injection", 4, None): 0.2}
    scanned = Scanned(FORK, stds, zero_injection=True)
    true = loaded(FORK, 3, -0.35)
    [look] = scanned.scan(true | {("injection", 4, None): -4.65, ("q_injection", 3, None): -0.4})
    assert look.verdict == "good"
    assert look.worst(true)[0] < 5


@pytest.mark.slow(agents=[4])
@pytest.mark.parametrize("bad_data", ["flag", "reject"])
@pytest.mark.parametrize(("agents", "timed"), [(0, False), (4, False), (4, True)])
def test_ammeters_along_a_feeder_turn_together_after_a_jump(agents, timed, bad_data):
    scanned = Scanned(CHAIN, CHAIN_STDS, 0, agents=agents, timed=timed, bad_data=bad_data)
    looks = followed(scanned, (loaded(CHAIN, 8, mw) for mw in [0.5] * 4 + [-3.5] * 4))
    assert_right_while_good(looks, 0.6)
    last, true = looks[-1]
    assert (last.verdict, last.bad_data) == ("good", [])
    assert last.values["flow", 7, 8][0] == pytest.approx(true["flow", 7, 8], abs=0.3)


@pytest.mark.slow
def test_ammeters_at_both_ends_of_a_line_do_not_vouch_for_each_other():
    """They belong to different agents, and nothing else tells the direction."""
    stds = FORK_STDS | {("injection", 3, None): 5.0, ("injection", 4, None): 5.0}
    scanned = Scanned(FORK, stds | {("current", 3, 2): 1.0}, 0, agents=4, zero_injection=True)
    assert_right_while_good(followed(scanned, (loaded(FORK, 3, mw) for mw in (2, -2, -2))), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("agents", [0, 4])
def test_a_bad_ammeter_is_still_rejected_where_the_flow_has_turned(agents):
    scanned = Scanned(CHAIN, CHAIN_STDS, 0, agents=agents, bad_data="reject")
    true, wrong = loaded(CHAIN, 8, -5.5), ("current", 5, 6)
    looks = [scanned.scan(true | {wrong: true[wrong] + 40})[0] for _ in range(4)]
    assert (looks[-1].verdict, looks[-1].bad_data) == ("good", [wrong])
    assert_right_while_good([(look, true) for look in looks], 0.5)


@pytest.mark.slow
def test_agents_that_let_go_of_their_ammeters_do_not_hide_a_lasting_conflict():
    scanned = Scanned(CHAIN, CHAIN_STDS, 0, agents=4)
    true, wrong = loaded(CHAIN, 8, -5.5), ("current", 5, 6)
    scans = [scanned.scan(true | {wrong: true[wrong] + 40}, looks=5) for _ in range(14)]
    verdicts = [look.verdict for looks in scans for look in looks]
    assert "good" not in verdicts
    assert verdicts.count("suspect") > 0.9 * len(verdicts)


@pytest.mark.slow
@pytest.mark.parametrize("load_mw", [-0.5, -5.5])
def test_a_monitor_confirms_agents_that_have_turned_or_widened_their_ammeters(load_mw):
    scanned = Scanned(CHAIN, CHAIN_STDS, 0, agents=4)
    scanned.fleet.check()
    for _ in range(3):
        scanned.scan(loaded(CHAIN, 8, load_mw))
        scanned.fleet.after(4)
        assert list(scanned.fleet.check().agents.values()) == [True] * 4


@pytest.mark.parametrize("seed", range(5))
def test_the_lowest_minimum_is_the_one_that_a_dense_search_finds(seed):
    rng = np.random.default_rng(seed)
    root, amperes = rng.normal(size=(4, 4)) * [20, 4, 20, 4], rng.uniform(40, 80, 2)
    covariance, angles = root @ root.T + 25 * np.eye(4), np.linspace(0, 2 * np.pi, 360)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    points = np.c_[(amperes[0] * circle).repeat(360, 0), np.tile(amperes[1] * circle, (360, 1))]
    mean = rng.multivariate_normal(rng.choice(points), covariance)
    squares = ((points - mean) @ np.linalg.inv(covariance + np.eye(4)) * (points - mean)).sum(1)
    found = minima(mean, covariance, amperes, np.ones(2))
    lowest = points[squares.argmin()].view(complex)
    assert (np.abs(found.phasors[0] - lowest) < amperes / 2).all()
    assert found.squares[0] == pytest.approx(squares.min(), abs=BOTH_FIT / 8)
