"""What agents and a monitor say of a fleet's model error."""

import random

import pytest

from edgebp import load_grid
from edgebp.measurement.prior import Prior
from edgebp.monitor import text
from edgebp.monitor.check.plans import PlanFinder
from edgebp.monitor.view import FleetView
from edgebp.protocol.agent import Agent
from edgebp.protocol.plan import Plan
from harness.cases import scada
from harness.simulated import WatchedFleet
from tests.monitor.watched import Watcher, running, status

GRID = load_grid("ieee14")


def test_only_a_fleet_that_has_one_tells_of_it_and_of_converging():
    plain, fleet = WatchedFleet(GRID, 3), WatchedFleet(GRID, 3, model_error=5)
    assert "converged" not in plain.after(2)
    assert "model_error" not in plain.status("area1")
    fleet.after(2)
    assert fleet.status("area1")["model_error"] == 5
    fleet.give(*scada(GRID, rng=random.Random(0)))
    assert fleet.after(0.05)["converged"] is False
    assert (result := fleet.after(5))["converged"] is True
    assert "Mvar" not in text.describe(result | {"diagnosis": []})


def test_a_monitor_with_only_the_grid_finds_the_plan():
    fleet, view = WatchedFleet(GRID, 3, model_error=2.5, zero_injection=True), FleetView("ieee14")
    fleet.listeners.append(lambda heard: view.receive(*heard[:2], fleet.now))
    fleet.after(2)
    assert PlanFinder(view).plan(fleet.now).fingerprint == fleet.plan.fingerprint


@pytest.mark.parametrize("percent", [-1, 1e99])
def test_it_finds_none_for_a_model_error_that_cannot_be(percent):
    watcher = running(known="ieee14", model="dc", model_error=percent)
    assert PlanFinder(watcher.fleet).plan(0.1) is None


@pytest.mark.parametrize(
    ("own", "theirs", "cause"),
    [
        (5, 0, "it has no model error (earlier releases can have none), and this agent has a"),
        (5, 2.5, "it has a model error of 2.5%, and this agent has a model error of 5%"),
        (0, 5, "it has a model error of 5%, and this agent has no model error"),
        (5, 5, "its grid file, history, areas or rules differ"),
    ],
)
def test_an_agent_says_how_a_peers_differs(own, theirs, cause):
    agent = Agent(Plan(Prior(GRID, model_error=own)), "bus7", boot=1, now=0)
    plan = Plan(Prior(GRID, zero_injection=own == theirs, model_error=theirs))
    (peer := Agent(plan, "bus8", boot=2, now=0)).connected(0)
    published = peer.poll(0, 0)
    assert [each.topic.split("/")[2] for each in published] == ["status", "bp"]
    for each in published:
        agent.receive(each.topic, each.payload, 0)
    assert agent.problems.recent(0)[-1].startswith(f"bus8 is left out: {cause}")


def test_a_monitor_names_each_cause_for_being_left_out():
    watcher = running(model_error=5, quorum=True)
    for name, own in ("east", {}), ("south", {"model_error": 2}), ("west", {"model_error": 5}):
        watcher.hear(f"two/status/{name}", status(fingerprint=name, quorum=False, **own))
    assert watcher.at(0.1)["notices"] == [
        "Left out for having another grid, areas or rules: west.",
        "Left out for having no model error, where the fleet has a model error of 5%: east. "
        "An earlier release can have none, and must be upgraded.",
        "Left out for having a model error of 2%, where the fleet has a model error of 5%: south.",
    ]


def test_a_monitor_that_lacks_the_fleets_says_so():
    watcher = Watcher(Plan(Prior(GRID)))
    watcher.hear("ieee14/status/bus1", status(model_error=5))
    assert watcher.at(0.1)["notices"][0].endswith("): it has a model error of 5%.")
