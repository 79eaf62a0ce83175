"""A monitor checks the work of agents that have forecasts, from the values that they list."""

import random

import numpy as np
import pytest

from edgebp import Reading, load_grid
from edgebp.formats.forecast import read_forecast
from edgebp.measurement.forecast import Curve, Forecast
from edgebp.measurement.models import MODELS
from edgebp.monitor.check import plans
from edgebp.monitor.view import FleetView
from edgebp.protocol.plan import Rules
from harness import liars
from harness.needs import ROOT
from harness.simulated import WatchedFleet

FEEDER = ROOT / "examples/feeder"
GRID = load_grid(FEEDER / "grid.json")
NOON = read_forecast(FEEDER / "forecast.csv", GRID).at(43200.0)


def ramp(end_s, factor=1.0):
    """Noon's values, which rise by 1% a second, so that agents take new ones every 2 s."""
    times_s = np.array([0.0, 30.0, 60.0]) + end_s - 60
    growth = factor * (1 + times_s / 100)
    return Forecast(
        {
            part: [Curve(times_s, value * growth, np.full(3, std))]
            for part, (value, std) in NOON.items()
        }
    )


def fleet_of(model, forecast, **options):
    fleet = WatchedFleet(
        GRID, 4, model=MODELS[model], zero_injection=True, forecast=forecast, **options
    )
    fleet.check()
    return fleet


def play(fleet, seconds, rng):
    """Return the last round of checks. No single check may count against an agent, but a liar."""
    for _ in range(seconds):
        fleet.give(Reading("flow", 2, rng.gauss(1.4, 0.01), 0.02, to_bus=3))
        if not fleet.plan.prior.model.linear:
            fleet.give(Reading("voltage", 2, rng.gauss(1.025, 0.001), 0.003))
        fleet.after(rng.uniform(0, 1))
        found = fleet.check()
        fleet.after(1 - fleet.now % 1)
        records = fleet.checker._records.items()
        yield found, {name for (name, _), each in records if any(r.against for r in each)}


@pytest.mark.slow(model=["ac"])
@pytest.mark.parametrize("model", ["dc", "ac"])
def test_honest_agents_pass_as_forecasts_step_are_replaced_run_out_and_are_stood_in_for(model):
    fleet, rng = fleet_of(model, ramp(60)), random.Random(0)
    names = list(fleet.plan.area_named)

    def passing(seconds):
        rounds = list(play(fleet, seconds, rng))
        assert not any(doubted or liars.named(found) for found, doubted in rounds)
        return [name for name, passes in rounds[-1][0].agents.items() if passes]

    assert passing(5) == names
    for name in names:  # one after another, as an operator would
        fleet.devices[name].agent.take_forecast(ramp(17, 1.2))
        assert passing(1) == names
    fleet.kill(dead := names.pop(1))
    assert passing(7) == names
    assert any(dead in fleet.status(name)["hosts"] for name in names)
    assert passing(5) == names
    assert all("ran out" in fleet.status(name)["problems"][0] for name in names)


@pytest.mark.slow(model=["ac"])
@pytest.mark.parametrize("model", ["dc", "ac"])
def test_a_liar_with_forecasts_is_named(model):
    fleet = fleet_of(model, ramp(60))
    liars.tamper(fleet, lambda: "area2")
    *_, (found, _) = play(fleet, 8, random.Random(0))
    assert liars.named(found) == {"area2"}


@pytest.mark.parametrize("resolution", [0, 0.25])
def test_a_stand_in_that_lies_is_named(resolution):
    fleet = fleet_of("dc", ramp(60), rules=Rules(resolution=resolution))
    fleet.after(2)
    fleet.kill("area4")
    fleet.after(3)
    (host,) = (name for name in fleet.devices if fleet.status(name)["hosts"])
    liars.tamper(fleet, lambda: host, lambda m: m._replace(means=(m.means[0] + 10, *m.means[1:])))
    *_, (found, _) = play(fleet, 8, random.Random(0))
    assert liars.named(found) == {host}


def test_an_agent_that_uses_other_values_than_it_lists_is_named():
    fleet = fleet_of("dc", ramp(60))
    home = fleet.devices["area3"].agent.home
    listed = home._replay_data

    def halved():
        data = listed()
        rows = tuple((*part, value / 2, std) for *part, value, std in data.forecast)
        return type(data)(data.share, forecast=rows)

    home._replay_data = halved
    *_, (found, _) = play(fleet, 8, random.Random(0))
    assert liars.named(found) == {"area3"}


@pytest.mark.parametrize("end_s", [60, 0])
def test_without_its_file_a_monitor_finds_the_plan_or_says_that_it_cannot(end_s):
    fleet, view = fleet_of("dc", ramp(end_s)), FleetView(GRID)
    fleet.run(3)
    fleet.listeners.append(lambda heard: view.receive(*heard[:2], fleet.now))
    fleet.after(2)
    view.review(fleet.now)
    finder = plans.PlanFinder(view)
    if end_s:
        assert finder.plan(fleet.now).fingerprint == fleet.plan.fingerprint
    else:
        assert (finder.plan(fleet.now), finder.problem) == (None, plans.OTHER_FORECAST)


def test_a_stand_in_that_lists_no_forecasts_of_the_other_area_stays_unchecked():
    fleet = WatchedFleet(GRID, 4, zero_injection=True, forecast=ramp(60))
    fleet.after(2)
    fleet.kill("area4")
    fleet.after(3)
    (host,) = (name for name in fleet.devices if fleet.status(name)["hosts"])
    fleet.devices[host].agent.hosted[fleet.plan.area_named["area4"]].area.meters.expected = {}
    fleet.devices[host].agent.forecast = None  # so that it takes no more
    fleet.check()
    *_, (found, _) = play(fleet, 4, random.Random(0))
    assert found.agents.keys() == fleet.devices.keys() - {host}
