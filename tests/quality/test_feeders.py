"""Events on a long feeder, whose flows are the sums of the loads beyond them."""

import math

import pytest

from edgebp import Branch, Bus, Estimator, Grid, Reading
from edgebp.measurement.ageing import Ageing
from harness.simulated import WatchedFleet

LAST, STD = 16, 0.05
GRID = Grid(
    "feeder",
    100.0,
    [Bus(bus, reference=bus == 1) for bus in range(1, LAST + 1)],
    [Branch(bus, bus + 1, 0.01) for bus in range(1, LAST)],
)


def flow(bus, time, last_mw=5.0, **more):
    """Each station takes 0.2 MW, but for the last."""
    mw = last_mw + 0.2 * (LAST - 1 - bus)
    return Reading("flow", bus, mw, STD, to_bus=bus + 1, time=time, lifetime_s=3600, **more)


def steady(head_period_s):
    """Return an estimator with a meter at the head, and two fast ones at the far end, at time 0."""
    estimator = Estimator(GRID)
    readings = [flow(1, -count * head_period_s) for count in range(30)]
    readings += [flow(bus, time) for time in range(-60, 1, 2) for bus in (14, 15)]
    for reading in sorted(readings, key=lambda each: each.time):
        estimator.feed(reading)
    assert estimator.audit().verdict == "good"
    return estimator


@pytest.mark.parametrize("reported", [True, False], ids=["trip", "shedding"])
def test_a_change_at_the_far_end_widens_the_heads_reading_by_all_of_it(reported):
    estimator = steady(900)
    if reported:
        estimator.feed(Reading("breaker", 15, 0, to_bus=16, time=1))
    verdicts = []
    for time in range(2, 20, 2):
        for bus in 14, 15:
            estimator.feed(flow(bus, time, 0.0))
        verdicts.append(estimator.audit().verdict)
        assert estimator.estimate().flow_stds_mw[0] == pytest.approx(math.hypot(5, STD), rel=0.02)
    # The band is honest, so the verdict does not wait a quarter of an hour.
    assert (verdicts[0], verdicts[-1]) == ("settling", "good")


def test_a_jump_that_a_far_event_explains_is_believed_at_once():
    estimator = steady(2)
    estimator.feed(Reading("breaker", 15, 0, to_bus=16, time=1))
    for bus in 1, 14, 15:
        estimator.feed(flow(bus, 2, 0.0))
    audit, estimate = estimator.audit(), estimator.estimate()
    assert (audit.verdict, audit.bad_data) == ("good", [])
    assert (estimate.flows_mw[0], estimate.flow_stds_mw[0]) == pytest.approx((2.8, STD))


def test_a_jump_is_confirmed_by_another_however_far_down_the_feeder():
    estimator = steady(2)
    estimator.feed(flow(1, 2, 0.0))
    assert [each.unconfirmed for each in estimator.audit().bad_data] == [True]
    estimator.feed(flow(15, 2.1, 0.0))
    assert estimator.audit().bad_data == []


def test_a_slow_meters_lone_jump_stays_in_its_band_but_holds_the_verdict_for_only_a_scan():
    estimator = steady(900)
    estimator.feed(flow(1, 900, 9.0))
    assert estimator.audit(901).verdict == "settling"
    assert estimator.audit(911).verdict == "good"
    assert estimator.estimate(911).flow_stds_mw[0] >= 4


def test_a_voltage_from_before_a_loss_of_supply_says_nothing_after_it():
    estimator = Estimator(GRID, model="ac")
    for bus in 1, LAST:
        estimator.feed(Reading("voltage", bus, 1.0, 0.002, time=0))
    estimator.feed(Reading("breaker", 15, 0, to_bus=16, time=0.1))
    head, end = estimator.audit().residuals
    assert (head.std, end.std) == pytest.approx((0.002, 1.0), rel=0.1)


def test_a_reading_of_the_same_scan_is_not_from_before_the_event():
    """A gateway's scan has one time, though its readings arrive apart."""
    for time, std in (50.0, STD), (49.9, 5.0):
        fleet = WatchedFleet(GRID, 1, ageing=Ageing())
        for second in range(-10, 1):
            fleet.give(*(flow(bus, None, age_s=-second) for bus in (14, 15)))
        fleet.after(0.5)
        fleet.give(flow(1, time, 0.0))
        fleet.after(0.1)
        fleet.give(flow(14, 50.0, 0.0), flow(15, 50.0, 0.0))
        assert fleet.after(0.3)["branches"][0]["std_mw"] == pytest.approx(std, rel=0.3)
