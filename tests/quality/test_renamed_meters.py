"""Meters that keep getting new names do not pile up. The work is counted, not timed."""

import gc
import tracemalloc
from dataclasses import replace
from itertools import islice

import pytest

from edgebp import Estimator, Reading, Series, load_grid
from edgebp.measurement.ageing import Ageing, Fading
from edgebp.measurement.meters import Meter
from harness import oracle
from harness.simulated import WatchedFleet

GRID = load_grid("ieee14")


def renamed(times, values_a_name=1):
    return [
        Reading("angle", bus, -5.0, 0.1, meter=f"m{n // values_a_name}", time=float(n))
        for n in range(times)
        for bus in (2, 3)
    ]


def meters_in_memory():
    gc.collect()
    return sum(type(each) is Meter for each in gc.get_objects())


@pytest.mark.parametrize("beside", [[], [0.0, 3600.0]])
def test_values_under_ever_new_names_hold_for_two_periods(beside):
    """Also beside a meter of a far longer period."""
    slow = [Reading("angle", 4, -10.0, 0.1, time=time) for time in beside]
    for n, step in enumerate(islice(Series(GRID, renamed(40) + slow), 40)):
        held = [each.reading.meter for each in step.audit.residuals if each.reading.bus == 2]
        assert held == [f"m{n - 1}", f"m{n}"][n == 0 :]


def test_meters_that_report_once_and_form_no_succession_hold_for_ever():
    readings = [*renamed(2), Reading("angle", 4, -10.0, 0.1, time=1e6)]
    assert len(Series(GRID, readings).last().audit.residuals) == 5


def test_a_step_allocates_no_more_for_the_names_in_the_rest_of_the_file():
    def bytes_a_step(times):
        steps = iter(Series(GRID, renamed(times, 2)))
        list(islice(steps, 20))
        tracemalloc.start()
        try:
            next(steps)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert bytes_a_step(20_000) < bytes_a_step(40) + 20_000  # a byte for each further name


def test_an_estimator_that_is_only_fed_drops_what_has_expired():
    before, estimator = meters_in_memory(), Estimator(GRID, lifetime_s=3)
    steady = Reading("angle", 9, -15.0, 0.1)
    readings = [replace(each, end_std=0.1) for each in renamed(500)]
    for reading in [steady, *readings]:
        estimator.feed(reading)
    assert meters_in_memory() - before <= 2 * 7  # twice those in force
    oracle.assert_agrees(
        estimator.estimate().to_json(), oracle.solve(GRID, [steady, *readings[-6:]])
    )


def test_an_agent_drops_them_too():
    before, fleet = meters_in_memory(), WatchedFleet(GRID, 1, ageing=Ageing(Fading(3)))
    for reading in renamed(300)[::2]:  # more than a bus has room for
        fleet.give(reading)
        result = fleet.after(1)
    assert [row["meter"] for row in result["readings"]][-1] == "m299"
    assert meters_in_memory() - before <= 4
