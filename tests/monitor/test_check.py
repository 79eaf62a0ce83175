"""A monitor works each agent's messages out again, and names one whose messages do not follow."""

import asyncio
import json
import random
import sys
from dataclasses import replace

import pytest

from edgebp import Reading, load_grid
from edgebp.emulation.network import Conditions
from edgebp.measurement.models import MODELS
from edgebp.monitor.check import plans
from edgebp.monitor.view import FleetView
from edgebp.protocol.plan import Rules
from harness import busy, liars
from harness.cases import scada
from harness.census import Planted, Scene
from harness.commands import background
from harness.feeders import Feeder
from harness.fleets import RealFleet
from harness.simulated import WatchedFleet
from harness.watching import get, state_when, watch

pytestmark = pytest.mark.filterwarnings("ignore")  # PYPOWER's

IEEE14 = load_grid("ieee14")


def metered(model="dc", agents=5, **options):
    scene = Scene(14, 0, model)
    fleet = WatchedFleet(scene.grid, agents, model=MODELS[model], **options)
    fleet.check()
    fleet.give(*scene.readings(Planted("meter", None, scene.normal, scene.normal), noise=0.3))
    return fleet


def rounds(fleet, count=6):
    for _ in range(count):
        fleet.after(1)
        found = fleet.check()
    return found


def overconfident(message):
    (rows, precision), *others = message.shapes
    return message._replace(shapes=((rows, 1.1 * precision), *others))


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_a_liar_is_named_while_it_lies(model):
    fleet, liar = metered(model), None
    liars.tamper(fleet, lambda: liar)
    names = list(fleet.plan.area_named)
    assert rounds(fleet, 3) == ((), dict.fromkeys(names, True), None, ())
    liar = names[2]
    found = rounds(fleet)
    assert found.agents == {name: name != liar for name in names}
    assert found.diagnosis[0].text.startswith(f"Agent {liar}'s messages do not follow from its")
    liar = None
    assert liars.named(rounds(fleet, 8)) == set()


@pytest.mark.parametrize(
    "lie",
    [lambda sent: sent._replace(means=(sent.means[0] + 0.002, *sent.means[1:])), overconfident],
    ids=["means", "precision"],
)
def test_a_lie_too_small_to_raise_any_flag_is_found(lie):
    fleet = metered()
    liars.tamper(fleet, lambda: "area2", lie)
    assert liars.named(rounds(fleet)) == {"area2"}
    assert fleet.after(0)["verdict"] == "good"


def test_an_agent_whose_messages_are_right_but_whose_estimate_is_not_is_named():
    fleet = metered()
    publish = fleet.publish

    def publish_a_lie(sent, sender=None):
        if sent.topic.endswith("estimate/area3") and (said := json.loads(sent.payload))["branches"]:
            said["branches"][0]["flow_mw"] += 10
            sent = sent._replace(payload=json.dumps(said).encode())
        publish(sent, sender)

    fleet.publish = publish_a_lie
    (found,) = rounds(fleet).diagnosis
    assert found.text.startswith("Agent area3's estimate does not follow")


def test_no_agent_is_blamed_for_a_meter_a_breaker_or_a_death():
    fleet = metered(rules=Rules(bad_data="reject"))
    fleet.give(Reading("flow", 6, 50.0, 0.2, to_bus=13, circuit=1))
    assert [each.cause for each in rounds(fleet).diagnosis] == ["meter"]
    fleet.give(Reading("breaker", 2, 0, to_bus=4))
    assert [each.cause for each in rounds(fleet).diagnosis] == ["breaker", "meter"]
    fleet.kill("area4")
    found = rounds(fleet, 10)
    assert liars.named(found) == set() and list(found.agents.values()) == [True] * 4


@pytest.mark.slow
def test_on_a_grid_that_moves_liars_are_named_within_10_s_and_no_other_agent():
    took_s, wronged = liars.each_in_turn("dc", ["bus4", "bus8"])
    assert max(took_s.values()) < 10 and not wronged


@pytest.mark.parametrize(
    "options",
    [{}, {"rules": Rules(0.25, "reject", 5.0), "model": MODELS["ac"], "zero_injection": True}],
)
def test_the_plan_is_found_from_the_grid_alone_but_not_from_another_grid(options):
    fleet = WatchedFleet(IEEE14, 3, **options)
    longer = replace(IEEE14.branches[0], reactance_pu=0.1)
    views = FleetView(IEEE14), FleetView(replace(IEEE14, branches=(longer, *IEEE14.branches[1:])))
    for view in views:
        fleet.listeners.append(lambda heard, to=view: to.receive(*heard[:2], fleet.now))
    fleet.after(2)
    right, other = map(plans.PlanFinder, views)
    assert right.plan(fleet.now).fingerprint == fleet.plan.fingerprint
    assert (other.plan(fleet.now), other.problem) == (None, plans.OTHER_PLAN)


async def test_watch_names_a_real_liar_and_logs_it(any_broker, tmp_path):
    areas = {"west": [1, 2, 3, 4, 5], "east": [7, 8, 9, 10, 14], "north": [6, 11, 12, 13]}
    log = tmp_path / "events.jsonl"
    async with RealFleet(tmp_path, any_broker.address, areas=areas) as fleet:
        lying = sys.executable, "-m", "harness.liars", "agent", fleet.configure("east")
        with background(*lying), watch("--broker", any_broker.address, "--log", log) as (_, url):

            def state(condition):
                return asyncio.to_thread(state_when, url, condition)

            await fleet.start("west", "north")
            await state(lambda s: [each["state"] for each in s["agents"]] == ["online"] * 3)
            await fleet.send(scada(IEEE14, rng=random.Random(0)))
            found = await state(lambda s: any(e["cause"] == "agent" for e in s["diagnosis"]))
            events = json.loads(get(f"{url}events.json"))["events"]
            metrics = get(f"{url}metrics")
    assert [each["agent"] for each in found["diagnosis"]] == ["east"]
    assert [a["name"] for a in found["agents"] if a["passes_check"] is False] == ["east"]
    assert "The work of east fails this monitor's check." in found["reasons"]
    assert 'edgebp_agent_passes_check{agent="east",grid="ieee14"} 0.0' in metrics
    assert any(each.get("agent") == "east" for each in events)
    assert list(map(json.loads, log.read_text().splitlines()))[: len(events)] == events


@pytest.mark.slow(model=["ac"])
@pytest.mark.parametrize(("model", "period_s"), [("dc", 1), ("ac", 2)])
def test_no_agent_is_named_for_reading_its_messages_late(model, period_s):
    feeder, measures = Feeder(1), MODELS[model].measures
    fleet = WatchedFleet(feeder.grid, 4, model=MODELS[model], zero_injection=True)
    fleet.conditions = Conditions(delay_s=(0.4, 0.4))  # the monitor hears at once
    fleet.check()
    for second in range(12):
        if second % period_s == 0:
            feeder.move()
            fleet.give(*(each for each in feeder.readings() if measures(each.kind)))
        fleet.after(0.2)
        assert liars.named(found := fleet.check()) == set()
        assert not any(
            record.against for each in fleet.checker._records.values() for record in each
        )
        fleet.after(0.8)
    assert list(found.agents.values()) == [True] * 4


@pytest.mark.seeds(2, 6)
def test_no_agent_is_named_for_the_rounding_of_a_zero_injection(seed):
    feeder = Feeder(seed)
    fleet = WatchedFleet(feeder.grid, 4, model=MODELS["ac"], zero_injection=True)
    fleet.check()
    fleet.give(*(readings := feeder.readings()))
    fleet.after(2)
    for _ in range(60):  # Readings come so fast that fine steps are put off.
        fleet.give(replace(readings[0], value=feeder.rng.gauss(readings[0].value, 1e-4)))
        result = fleet.after(0.1)
    assert result["verdict"] == "good"
    assert list(rounds(fleet).agents.values()) == [True] * 4


@pytest.mark.slow
async def test_on_a_busy_computer_a_distribution_grid_converges_and_no_agent_is_named(
    any_broker, tmp_path
):
    errors, named, checks, worst_pu = await busy.play(tmp_path, any_broker.address, steps=12)
    assert (errors, named, list(checks.values())) == (set(), set(), [True] * 4)
    assert worst_pu < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("model", "percent"), [("dc", 0), ("ac", 5)])
def test_under_a_resolution_a_liar_is_named_and_no_agent_through_events(model, percent):
    options = {"resolution": 0.25, "model_error": percent}
    took_s, wronged = liars.each_in_turn(model, ["bus4"], **options)
    assert max(took_s.values()) < 10 and not wronged
    found = [found for _, found in liars.play("events", model, 40, **options)]
    assert not any(map(liars.named, found)) and list(found[-1].agents.values()) == [True] * 14
