import math
from dataclasses import replace
from itertools import takewhile

import pytest

from edgebp.analysis.estimator import Estimator
from edgebp.emulation.orchestrator import simulate
from edgebp.emulation.scenario import Scenario
from edgebp.formats.grids.load import load_grid
from edgebp.grid.network import Branch, Bus, Grid
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import Reading
from edgebp.protocol.plan import Plan
from harness import oracle

IEEE14 = load_grid("ieee14")


async def snapshots(name, **changes):
    script, seen = replace(Scenario(name).timeline(IEEE14), **changes), []
    await simulate(Plan(Prior(IEEE14, script.history)), script, [seen.append])
    return seen


async def test_in_case_1_each_reading_reveals_one_bus_and_none_is_right_before():
    each_second = (await snapshots("paper-1", sample_s=1))[:14]
    assert len(each_second) == 14
    for readings, snapshot in enumerate(each_second):
        for entry in snapshot.result["buses"]:
            error = abs(entry["angle_deg"] - snapshot.truth.angles_deg[entry["bus"]])
            assert entry["observable"] == (entry["bus"] <= readings + 1)
            assert error < 1e-6 if entry["observable"] else error > 0.1


async def test_in_case_2_each_variance_meets_the_grid_unmetered():
    flows = [s.result["branches"][0] for s in await snapshots("paper-2", sample_s=1)]
    stds = [flow["std_mw"] if flow["observable"] else None for flow in flows]
    assert stds == pytest.approx([None, 20, 20, None, 10, 10, None, 0.1, 0.1, 0.1])


@pytest.mark.slow
async def test_in_case_3_the_agents_hold_the_exact_estimate_of_the_aged_readings():
    script = Scenario("paper-3").timeline(IEEE14)
    events = list(takewhile(lambda event: event.time_s <= 300, script.events))
    history = [
        Reading(kind, bus, pseudo.value, to_bus=IEEE14.branches[i].to_bus if i >= 0 else None)
        for (kind, bus, i), pseudo in script.history.items()
    ]
    seen = await snapshots("paper-3", sample_s=13, age_step_s=13)
    assert [snapshot.time_s for snapshot in seen] == [*range(0, 300, 13), 300]
    for snapshot in seen[:-1]:
        latest = {}
        for event in takewhile(lambda event, s=snapshot: event.time_s <= s.time_s, events):
            for r in event.readings:
                age_s = snapshot.time_s - event.time_s
                variance = 1e-6 if r.kind == "angle" else 100 + (1e60 - 100) * age_s / 1000
                latest[r.kind, r.bus, r.to_bus] = replace(r, std=variance**0.5)
        oracle.assert_agrees(snapshot.result, oracle.solve(IEEE14, [*latest.values()], history))


@pytest.mark.parametrize(
    ("time_s", "angles"),
    [
        (50, [-12.9537, -13.9071, -17.1883]),
        (150, [-7.2165, -9.5757, -11.5246]),
        (250, [-16.4005, -18.8062, -21.1725]),
    ],
)
def test_the_truth_in_case_3_is_the_papers(time_s, angles):
    truth = Scenario("paper-3").timeline(IEEE14).truth(time_s).angles_deg
    assert [truth[3], truth[8], truth[14]] == pytest.approx(angles, abs=0.002)


@pytest.mark.parametrize("method", ["tree", "loopy"])
def test_the_two_bus_example_step_by_step(method):
    """The line carries 10 MW a degree, and by history bus 2 draws 30 MW at -3 degrees."""
    line = Branch(1, 2, math.radians(100) / 10)
    estimator = Estimator(Grid("two", 100, (Bus(1), Bus(2, load_mw=30)), (line,)), method=method)

    def state():
        estimate = estimator.estimate()
        return list(estimate.angles_deg), list(estimate.angles_observable)

    assert state() == (pytest.approx([0, -3], abs=1e-6), [False, False])

    # Three pseudo-measurements of power, each of weight 10², put bus 2 three degrees below bus 1.
    # Its own, of weight 1, leaves it at -3.
    estimator.feed(Reading("angle", 1, 2.0, 0.01))
    assert state() == (pytest.approx([2, (300 * -1 - 3) / 301], abs=1e-6), [True, False])

    estimator.feed(Reading("flow", 1, 45.0, 0.1, to_bus=2))
    assert state() == (pytest.approx([2, -2.5], abs=1e-6), [True, True])
    assert estimator.estimate().angle_stds_deg == pytest.approx([0.01, math.hypot(0.01, 0.01)])
