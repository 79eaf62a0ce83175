"""Taps, shunts and lines that are open at one end, as live state in one process."""

import random
from dataclasses import replace

import pytest

from edgebp import Estimator, InputError, Reading, from_pandapower
from harness.equipped import TRANSFORMER, EquippedCase, equipped_grid, shunt, tap

pytestmark = pytest.mark.filterwarnings("ignore")  # the peers'

BEFORE = EquippedCase()


@pytest.mark.parametrize(("position", "sections"), [(-8, 1), (0, 2), (5, 0)])
def test_an_estimator_that_follows_them_ends_at_the_least_squares_estimate(position, sections):
    after = EquippedCase(position, sections)
    estimator = BEFORE.estimator([*BEFORE.scada(), tap(3, bus=7), shunt(0)])
    estimator.estimate()
    readings = after.scada(rng=random.Random(0))
    for reading in [tap(position), shunt(sections), *readings]:
        estimator.feed(reading)
    assert after.verdict(readings, estimator.estimate().to_json()) == "right"
    assert estimator.audit().verdict == "good"


def test_a_tap_that_is_not_reported_is_suspect():
    assert BEFORE.estimator(EquippedCase(5).scada()).audit().verdict == "suspect"


@pytest.mark.parametrize(
    ("move", "after"), [(tap(6), EquippedCase(6)), (shunt(2), EquippedCase(0, 2))]
)
def test_a_move_is_an_event(move, after):
    estimator, rng = Estimator(BEFORE.grid, model="ac", bad_data="reject"), random.Random(0)

    def scan(case, time):
        for reading in case.scada(rng=rng):
            estimator.feed(replace(reading, time=time))

    for second in range(0, 20, 2):
        scan(BEFORE, second)
    estimator.feed(replace(move, time=18.5))
    audit, estimate = estimator.audit(), estimator.estimate()
    assert (audit.verdict, audit.to_json()["bad_data"]) == ("settling", [])
    assert (abs(estimate.voltages_pu - after.voltages) < 4 * estimate.voltage_stds_pu).all()
    for second in (20, 22):
        scan(after, second)
    assert estimator.audit().verdict == "good"


def test_a_position_that_is_reported_again_is_no_event():
    estimator = Estimator(BEFORE.grid, model="ac")
    for second in range(0, 8, 2):
        for reading in BEFORE.scada():
            estimator.feed(replace(reading, time=second))
        estimator.feed(replace(tap(0), time=second + 1))
        estimator.feed(replace(shunt(1), time=second + 1))
    assert estimator.audit().verdict == "good"


def test_in_dc_a_tap_scales_its_branch():
    estimator = Estimator(grid := equipped_grid())
    for reading in (Reading("angle", 4, 0.0, 1e-6), Reading("angle", 7, -1.0, 1e-6), tap(8)):
        estimator.feed(reading)
    expected = 100 * 0.017453292519943295 / grid.branches[TRANSFORMER].reactance_pu / 1.078
    assert estimator.estimate().flows_mw[TRANSFORMER] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("reading", "words"),
    [
        (tap(9), "tap is 9: by the grid file it must be a whole number from -8 to 8"),
        (tap(0.5), "whole number"),
        (shunt(3), "from 0 to 2"),
        (Reading("tap", 1, 0, to_bus=2), "no tap changer on circuit 1 between buses 1 and 2"),
        (Reading("shunt", 4, 0), "no switched shunt at bus 4"),
        (Reading("shunt", 9, 0, circuit="C2"), "one of the shunt banks at bus 9: 1 'C1'"),
    ],
)
def test_a_position_that_cannot_be_is_refused(reading, words):
    with pytest.raises(InputError, match=words):
        Estimator(BEFORE.grid).feed(reading)


@pytest.mark.parametrize("open_end", [1, 2])
def test_a_cable_that_opens_at_one_end_still_charges_from_the_other(open_end):
    import pandapower as pp

    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110.0)
    pp.create_ext_grid(net, 0)
    for ends in (0, 1), (0, 2), (1, 2):
        pp.create_line_from_parameters(net, *ends, 20, 0.06, 0.14, 150, 0.6)
    pp.create_loads(net, [1, 2], [20, 30], [5, 8])
    estimator = Estimator(from_pandapower(net), model="ac")
    pp.create_switch(net, open_end, 2, "l", closed=False)
    pp.runpp(net, tolerance_mva=1e-10)
    live_end, side = 3 - open_end, "to" if open_end == 1 else "from"
    charging_mvar = net.res_line[f"q_{side}_mvar"][2]
    assert charging_mvar < -10
    readings = [
        Reading("breaker", live_end, 1, to_bus=open_end),
        Reading("breaker", open_end, 0, to_bus=live_end),
        Reading("q_flow", live_end, charging_mvar, 0.01, to_bus=open_end),
    ]
    for bus, true in net.res_bus.iterrows():
        readings.append(Reading("voltage", bus, true.vm_pu, 1e-4))
        readings.append(Reading("injection", bus, -true.p_mw, 0.01))
        readings.append(Reading("q_injection", bus, -true.q_mvar, 0.01))
    for reading in readings:
        estimator.feed(reading)
    assert estimator.audit().to_json()["chi_square"]["value"] < 1e-6
    cable = estimator.estimate().to_json()["branches"][2]
    ends = [cable["flow_mvar"], cable["to_flow_mvar"], cable["current_a"], cable["to_current_a"]]
    true = net.res_line.loc[2]
    expected = [true.q_from_mvar, true.q_to_mvar, 1000 * true.i_from_ka, 1000 * true.i_to_ka]
    assert ends == pytest.approx(expected, abs=1e-4)
