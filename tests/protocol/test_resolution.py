"""What a resolution holds back and what it never does, and the sweeps that make up for it."""

import json
import math
import random
from dataclasses import replace

import msgpack
import numpy as np
import pytest

from edgebp import Branch, Bus, Grid, Reading, load_grid
from edgebp.emulation.network import Conditions
from edgebp.errors import ProtocolError
from edgebp.measurement.models import AC, MODELS
from edgebp.measurement.prior import Prior
from edgebp.protocol.area.resolution import MessageGate
from edgebp.protocol.plan import Rules
from edgebp.protocol.wire import codec
from edgebp.solver.messages.gaussian import Gaussian
from harness import oracle, traffic
from harness.ac_peers import AcCase
from harness.cases import fed, scada
from harness.needs import ROOT
from harness.simulated import WatchedFleet

pytestmark = pytest.mark.filterwarnings("ignore")  # the peers'

IEEE14 = load_grid("ieee14")
FEEDER = ROOT / "examples/feeder/grid.json"
COARSE = Rules(resolution=0.25)


def line(length):
    buses = Bus(1, reference=True), *(Bus(number) for number in range(2, length + 1))
    return Grid("line", 100.0, buses, tuple(Branch(n, n + 1, 0.1) for n in range(1, length)))


def flows(grid):
    return [Reading("flow", b.from_bus, 10.0, 1.0, to_bus=b.to_bus) for b in grid.branches]


def just_swept(grid, readings, rules=COARSE, **options):
    """A fleet whose next sweep is far off, and a list that gathers all but its heartbeats."""
    fleet, sent = WatchedFleet(grid, rules=rules, **options), []
    fleet.give(*readings)
    fleet.audited()
    fleet.listeners.append(lambda heard: "/status/" in heard.topic or sent.append(heard))
    while not any(b"sweep" in each.payload for each in sent):
        fleet.run(fleet.now + 0.05)
    fleet.run(fleet.now + 0.1)
    sent.clear()
    return fleet, sent


def topics(sent):
    return sorted({each.topic.split("/", 2)[2] for each in sent})


def beliefs(sent):
    messages = (msgpack.unpackb(each.payload) for each in sent if "/bp/" in each.topic)
    return [fields for fields in messages if fields[1] == 0]


@pytest.mark.parametrize(("change_mw", "speaks"), [(0.24, False), (0.26, True)])
def test_an_agent_speaks_at_once_of_a_change_of_the_resolution_and_of_no_less(change_mw, speaks):
    """Flow 1-2 has one meter, of 1 MW, and sets the angle of bus 2."""
    grid = line(2)
    fleet, sent = just_swept(grid, flows(grid))
    fleet.give(moved := replace(flows(grid)[0], value=10.0 + change_mw))
    fleet.after(0.3)
    assert topics(sent) == ["bp/bus1/bus2", "estimate/bus1", "estimate/bus2"] * speaks
    oracle.assert_agrees(fleet.after(1), oracle.solve(grid, [moved]))


def test_small_changes_add_up_until_they_matter():
    grid = line(2)
    fleet, sent = just_swept(grid, flows(grid))
    for step in (1, 2, 3):
        assert not sent
        fleet.give(replace(flows(grid)[0], value=10.0 + 0.1 * step))
        result = fleet.after(0.05)
    assert result["branches"][0]["flow_mw"] == pytest.approx(10.3)


@pytest.mark.parametrize(("std", "speaks"), [(1.1, False), (1.5, True), (0.6, True)])
def test_a_standard_deviation_that_changes_counts_too(std, speaks):
    grid = line(2)
    fleet, sent = just_swept(grid, flows(grid))
    fleet.give(replace(flows(grid)[0], std=std))
    fleet.after(0.3)
    assert topics(sent) == ["bp/bus1/bus2", "estimate/bus1", "estimate/bus2"] * speaks


def test_a_change_goes_only_as_far_as_it_matters():
    """Along a line, angle n has the error of n - 1 flows. So 0.6 MW on the first is over a quarter
    of a standard deviation up to bus 6."""
    grid = line(12)
    fleet, sent = just_swept(grid, flows(grid))
    fleet.give(replace(flows(grid)[0], value=10.6))
    fleet.after(0.3)
    assert {json.loads(e.payload)["agent"] for e in sent if "/estimate/" in e.topic} == {
        f"bus{number}" for number in range(1, 7)
    }
    assert len(beliefs(sent)) <= 7


@pytest.mark.seeds(20, 200)
def test_the_gate_measures_the_mahalanobis_distance(seed):
    rng, width = np.random.default_rng(seed), 4

    def gaussian(height):
        root = rng.normal(size=(height, height + 2))
        return Gaussian(rng.uniform(-1, 1, (height, width)), root @ root.T, rng.normal(size=height))

    def belief(*parts):
        information = sum(rows.T @ precision @ rows for rows, precision, _ in parts)
        pull = sum(rows.T @ precision @ mean for rows, precision, mean in parts)
        return np.linalg.solve(information, pull), information

    sent, back = gaussian(3), gaussian(3)
    due = sent._replace(mean=sent.mean + rng.normal(size=3))
    (old, information), (new, _) = belief(sent, back), belief(due, back)
    distance = ((new - old) @ information @ (new - old)) ** 0.5
    for factor in 0.999, 1.001:
        gate = MessageGate(factor * distance, width, drifting=bool(seed % 2))
        gate.sent((sent,), None)
        assert gate.holds((due,), (back,), None) == (factor > 1)


def test_a_breaker_that_moves_nothing_is_not_held_back():
    grid = line(4)
    spur = replace(grid, branches=(*grid.branches, Branch(1, 2, 1e4)))
    fleet, sent = just_swept(spur, [Reading("angle", bus, 0.0, 1.0) for bus in (2, 3, 4)])
    fleet.give(Reading("breaker", 2, 0, to_bus=1, circuit=2))
    assert fleet.after(0.05)["branches"][-1]["std_mw"] == 0
    *_, to_the_far_end = (fields for fields in beliefs(sent) if fields[4] == 4)
    assert to_the_far_end[12]["switched"] == [3]


def test_an_agent_with_no_readings_is_missed_at_once():
    grid = line(5)
    fleet, _ = just_swept(grid, flows(grid))
    fleet.kill("bus5")
    fleet.after(0.05)
    assert [each["missing"] for each in fleet.estimates().values()] == [["bus5"]] * 4


def test_what_is_held_back_goes_once_the_far_side_comes_to_depend_on_it():
    grid, pmu = line(2), Reading("angle", 2, -math.degrees(0.01), 1e-3)
    fleet, sent = just_swept(grid, [*flows(grid), pmu])
    fleet.give(replace(flows(grid)[0], value=11.0))
    fleet.after(0.05)
    assert not sent
    fleet.give(replace(pmu, std=1e3))
    assert fleet.after(0.05)["buses"][1]["angle_deg"] == pytest.approx(1.1 * pmu.value)


def test_a_step_that_matters_is_taken_before_the_estimate_is_published():
    """A loss goes with the square of a flow, so near 0 its tangent holds for only a short way."""
    grid = replace(line(2), branches=(Branch(1, 2, 0.1, resistance_pu=0.05),))
    flow, others = replace(flows(grid)[0], value=0.1), [Reading("q_flow", 1, 0.0, 1.0, to_bus=2)]
    others += [Reading("voltage", 1, 1.0, 0.01)]
    fleet, sent = just_swept(grid, [flow, *others], model=AC)
    fleet.give(replace(flow, value=2.0))
    assert fleet.after(0.1)["branches"][0]["loss_mw"] == pytest.approx(0.05 * 2**2 / 100, rel=0.01)
    own = [json.loads(each.payload) for each in sent if each.topic.endswith("estimate/bus1")]
    assert {each["verdict"] for each in own} == {"good"}


def test_a_verdict_is_not_held_back_nor_the_readings_behind_it():
    """The second meter is so poor that it moves nothing, and yet it is grossly wrong."""
    grid = line(5)
    fleet, _ = just_swept(grid, [*flows(grid), poor := replace(flows(grid)[0], meter="b", std=1e3)])
    fleet.give(replace(poor, value=2e4))
    fleet.after(0.1)
    assert [each["verdict"] for each in fleet.estimates().values()] == ["suspect"] * 5
    assert [row["value"] for row in fleet.estimate("bus1")["readings"]] == [10, 2e4]


def test_a_brief_estimate_leaves_out_the_readings_and_a_monitor_keeps_the_last():
    fleet, sent = just_swept(IEEE14, readings := scada(IEEE14))
    before = fleet.estimate("bus1")
    fleet.give(replace(readings[0], value=readings[0].value + 2))
    fleet.after(0.1)
    brief = next(json.loads(each.payload) for each in sent if each.topic.endswith("estimate/bus1"))
    assert (brief["brief"], brief["readings"], brief["working"]) == (True, [], None)
    assert not brief["audited"] and brief["buses"] != before["buses"]
    assert fleet.estimate("bus1")["readings"] == before["readings"] != []
    fleet.after(1)
    assert "brief" not in fleet.estimate("bus1")


@pytest.mark.parametrize("delay_s", [0.0005, 0.03])
def test_a_sweep_crosses_each_link_once_each_way_and_makes_a_wide_tree_exact(delay_s):
    """With a repeat on each link's own clock, 20 links would take up to 20 s."""
    grid = line(21)
    fleet = WatchedFleet(grid, rules=COARSE, start=False)
    fleet.conditions = Conditions(delay_s=(delay_s / 2, delay_s))
    for name in random.Random(0).sample(list(fleet.plan.area_named), 21):
        fleet.start(name)
        fleet.run(fleet.now + 0.047)
    fleet.give(*(readings := flows(grid)))
    fleet.after(5)
    readings[0] = replace(readings[0], value=10.01)
    fleet.give(readings[0])
    fleet.listeners.append((sent := []).append)
    oracle.assert_agrees(fleet.after(2.5), oracle.solve(grid, readings))
    fleet.after(7.5)
    assert 40 * 9 <= len(beliefs(sent)) <= 40 * 12


@pytest.mark.slow(percent=[5])
@pytest.mark.parametrize("percent", [0, 5])
def test_a_pause_in_ac_soon_ends_at_the_minimum_however_slow_the_heartbeat(percent):
    case, rules = AcCase("case14"), replace(COARSE, heartbeat_s=30)
    readings = case.readings(rng=random.Random(0))
    fleet = WatchedFleet(case.grid, 5, rules=rules, model=AC, model_error=percent)
    fleet.give(*readings)
    result = fleet.after(3 * 60)
    assert result["converged"]
    if not percent:
        assert case.verdict(readings, result) == "right"
    alone = fed(case.grid, readings, model="ac", model_error=percent).estimate()
    assert [bus["angle_deg"] for bus in result["buses"]] == pytest.approx(
        list(alone.angles_deg), abs=1e-5
    )


def test_between_sweeps_a_message_leaves_out_the_layer_that_holds_no_values():
    grid = line(3)
    meters = [*flows(grid), *(Reading("voltage", bus, 1.0, 0.01) for bus in (1, 2, 3))]
    fleet, sent = just_swept(grid, meters, model=AC)
    for value in 11.0, 12.0:
        sent.clear()
        fleet.give(replace(meters[0], value=value))
        assert fleet.after(0.03)["branches"][0]["flow_mw"] == pytest.approx(value, abs=0.01)
    assert {len(fields[10]) for fields in beliefs(sent)} == {1}
    sent.clear()
    fleet.give(Reading("angle", 1, 0.0, 1.0), replace(meters[0], value=13.0))
    fleet.after(0.03)
    assert {len(fields[10]) for fields in beliefs(sent)[:2]} == {2}


@pytest.mark.parametrize("coarse", [["bus1", "bus5"], ["bus3"], ["bus2", "bus3", "bus4"]], ids=str)
def test_agents_with_and_without_a_resolution_share_a_fleet(coarse):
    grid = line(5)
    fleet = WatchedFleet(grid, start=False, model=AC)
    plain = fleet.plan
    for name in plain.area_named:
        fleet.plan = plain.under(plain.prior, COARSE) if name in coarse else plain
        fleet.start(name)
    readings = [*flows(grid), *(Reading("voltage", bus, 1.0, 0.01) for bus in range(1, 6))]
    for value in 10.0, 12.0, 12.01:
        readings[0] = replace(readings[0], value=value)
        fleet.give(*readings)
        fleet.after(3)
    found = [bus["angle_deg"] for bus in fleet.after(6)["buses"]]
    assert found == pytest.approx(list(fed(grid, readings, model="ac").estimate().angles_deg))
    assert not any(fleet.status(name)["dropped"] for name in fleet.devices)


@pytest.mark.parametrize("note", [0, -1, "far", [1], None, 1.5])
def test_a_faulty_note_of_a_sweep_is_refused(note):
    fleet = WatchedFleet(line(2), rules=COARSE)
    fleet.listeners.append((sent := []).append)
    fleet.after(0.1)
    fields = beliefs(sent)[0]
    fields[12]["sweep"] = note
    with pytest.raises(ProtocolError):
        codec.decode(msgpack.packb(fields))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("grid", "model", "percent", "agents"),
    [("ieee14", "dc", 0, 14), ("ieee14", "ac", 0, 14), (FEEDER, "ac", 5, 6)],
    ids=["dc", "ac", "imperfect feeder"],
)
def test_under_live_it_saves_most_bytes_and_adds_under_half_a_deviation(
    grid, model, percent, agents
):
    prior = Prior(load_grid(grid), {}, bool(percent), MODELS[model], model_error=percent)
    instants = traffic.instants_of("live", prior, 30)
    coarse, plain = (traffic.MeteredFleet(prior, agents, resolution=r) for r in (0.25, 0.0))
    for fleet in coarse, plain:
        fleet.play(instants, 12)
    assert coarse.bytes.total() < plain.bytes.total() / 3
    assert np.percentile(traffic.added_errors(coarse, instants, 30), 99) < 0.5
