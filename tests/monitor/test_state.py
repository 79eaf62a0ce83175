"""What the watcher makes of the traffic, on a clock of the test's own."""

import copy
import json
import math
import sys

import pytest

from edgebp.emulation.network import SimulatedNetwork
from edgebp.formats.grids.load import load_grid
from edgebp.grid.network import Branch, Bus, Grid
from edgebp.measurement.prior import Prior
from edgebp.monitor import text
from edgebp.monitor.dashboard import terminal
from edgebp.monitor.dashboard.drawing import tree_links
from edgebp.monitor.progress import screen
from edgebp.monitor.wording import Wording
from edgebp.protocol.plan import Plan, divide
from edgebp.protocol.wire.documents import dump
from tests.monitor.watched import (
    MARKUP,
    Watcher,
    ac_estimate,
    all_live,
    estimate,
    positions,
    rated_estimate,
    reading,
    running,
    status,
)

GARBAGE = [
    None,
    True,
    -1,
    0,
    10**400,
    math.nan,
    math.inf,
    "",
    '"\\\n\x1b\ud800',
    [],
    [[]],
    {"a": {}},
]


def test_a_retained_estimate_is_shown_but_is_never_live():
    watcher = Watcher()
    watcher.hear("two/status/north", status(), retained=True)
    watcher.hear("two/estimate/north", estimate(), retained=True)
    bus = watcher.at(0)["buses"][0]
    assert (bus["angle_deg"], bus["live"], bus["age_s"]) == (-5, False, None)
    assert watcher.state["agents"][0]["state"] == "silent"
    watcher.hear("two/status/north", status(beat=2))
    assert not watcher.at(0)["buses"][0]["live"]
    assert "edgebp_bus_angle_degrees" not in {sample.name for sample in watcher.samples()}


@pytest.mark.parametrize(
    ("topic", "document", "now", "live"),
    [
        ("status", status(beat=2), 1, True),
        ("status", status(beat=9), 3, False),  # only the estimate has stopped
        ("status", status(boot=2), 1, False),
        ("status", {"state": "offline", "boot": 1, "connections": 1}, 1, False),
        ("status", {"state": "offline", "boot": 7, "connections": 1}, 1, True),  # an earlier run's
        ("estimate", estimate(beat=2, current=False), 1, False),
        ("estimate", estimate(beat=0, current=False), 1, True),  # a bridge's replay
    ],
)
def test_what_ends_an_estimates_life(topic, document, now, live):
    watcher = running()
    assert all_live(watcher.at(0))
    watcher.hear(f"two/{topic}/north", document, now)
    assert all_live(watcher.at(now)) == live


def test_a_bridge_that_replays_a_dead_agents_last_words_does_not_revive_it():
    watcher = running()
    watcher.hear("two/status/north", status(), 60)
    watcher.hear("two/estimate/north", estimate(), 60)
    assert not all_live(watcher.at(60))


def test_messages_that_come_out_of_a_backlog_are_not_live():
    watcher = running()

    def hear(beat, now):
        watcher.hear("two/status/north", status(beat=beat), now)
        watcher.hear("two/estimate/north", estimate(beat=beat), now)
        return watcher.at(now)

    for beat in range(2, 20):
        state = hear(beat, now=beat)  # at half the pace that they were sent
    assert not all_live(state) and "too late" in state["notices"][0]
    assert state["buses"][0]["age_s"] == pytest.approx(10, abs=0.1)
    assert all_live(hear(41, now=20))


def test_the_message_rate_is_by_the_agents_own_clock():
    watcher = running()
    watcher.hear("two/status/north", status(beat=5, sent=50), 0.1)
    assert watcher.at(0.1)["agents"][0]["messages_per_s"] == 25


def test_the_agents_of_an_earlier_fleet_are_not_listed():
    watcher = running()
    watcher.hear("two/status/gone", status(fingerprint="0000ffff"), retained=True)
    watcher.hear("two/status/left", status(state="offline", fingerprint=None), retained=True)
    assert [agent["name"] for agent in watcher.at(0)["agents"]] == ["north"]


def test_mismatches_are_said():
    grid = load_grid("ieee14")
    assert "is not the one configured" in running(known=Plan(Prior(grid))).at(0)["notices"][0]
    assert "no agent reports: 3, 4" in running(known=grid).at(0)["notices"][0]
    assert "not shown: 99" in running(estimate({"bus": 99}), grid).at(0)["notices"][0]
    watcher = running()
    watcher.hear("two/status/south", status())
    watcher.hear("two/status/odd", status(fingerprint="0000ffff"))
    watcher.hear("two/estimate/odd", estimate({"angle_deg": 77}), 0.1)
    assert watcher.at(0.1)["notices"] == ["Left out for having another grid, areas or rules: odd."]
    assert watcher.state["buses"][0]["angle_deg"] == -5


def test_the_first_live_grid_is_followed_and_another_is_mentioned():
    watcher = Watcher(None)
    watcher.hear("dead/status/north", status(), retained=True)
    watcher.hear("ieee14/status/bus1", status())
    watcher.hear("other/status/north", status())
    assert (watcher.at(0)["grid"], len(watcher.state["buses"])) == ("ieee14", 14)
    assert watcher.state["notices"] == [
        "This broker also carries other. Choose a grid with --grid."
    ]


@pytest.mark.parametrize(("name", "agents"), [("ieee14", 14), ("ieee57", 9)])
def test_areas_branches_and_tree_are_learnt_from_the_traffic_alone(name, agents, monkeypatch):
    monkeypatch.setattr("edgebp.monitor.view.BUILT_IN", ())
    grid = load_grid(name)
    plan, watcher = Plan(Prior(grid), divide(grid, agents)), Watcher(None)
    network = SimulatedNetwork(plan)
    network.listeners.append(lambda p: watcher.fleet.receive(*p[:2], network.now))
    for agent in plan.area_named:
        network.start(agent)
    network.run(3)
    assert all_live(watcher.at(network.now))
    network.kill(victim := plan.name[1])
    network.run(8)
    state = watcher.at(network.now)
    assert all_live(state) and len(state["branches"]) == len(grid.branches)
    assert [agent["name"] for agent in state["agents"] if agent["hosted_by"]] == [victim]
    areas = {agent["name"]: agent["buses"] for agent in state["agents"]}
    assert areas == {plan.name[area]: list(buses) for area, buses in plan.buses.items()}
    links = tree_links(areas, [(entry["bus"], entry["to_bus"]) for entry in state["branches"]])
    tree = {(plan.name[a], plan.name[b]) for a in plan.tree for b in plan.tree[a] if a < b}
    assert set(links) == tree


def spoilt(document):
    """Copies, each with garbage in one place."""
    yield from GARBAGE
    if isinstance(document, dict | list):
        for key in document if isinstance(document, dict) else range(len(document)):
            for garbage in spoilt(document[key]):
                changed = copy.copy(document)
                changed[key] = garbage
                yield changed


@pytest.mark.slow(channel=["estimate"])
@pytest.mark.parametrize("channel", ["status", "estimate", "breaker"])
def test_garbage_anywhere_leaves_every_output_sound(channel, capsys):
    source = {"name": "rtu", "type": "modbus", "state": "failed", "problem": "no", "readings": 1}
    breaker = {"bus": 2, "to_bus": 1, "circuit": 1, "closed": False}
    sound = {
        "status": status(beat=2, sources=[source], problems=["x"], dropped={"a": 1}, hosts=["x"]),
        "estimate": rated_estimate(error="x", missing=["x"], verdict="suspect", reasons=["x"]),
        "breaker": positions() | {"breakers": [breaker]},
    }
    for document in spoilt(sound[channel]):
        watcher = running()
        watcher.at(0)
        watcher.hear(f"two/{channel}/north", document, 1)
        state = watcher.at(1)
        assert json.loads(dump(state)) == state
        assert dump(watcher.detail((1,))) and watcher.samples()
        with screen(sys.stdout) as draw:
            draw(terminal._snapshot(state, 1), 1, terminal._notes(state), Wording())
    assert capsys.readouterr().out.replace("\n", "").isprintable()


def test_metrics_hold_ac_values_and_keep_a_name_as_one_label():
    name = f'{MARKUP}\\"}} 1'
    watcher = running(ac_estimate(), sources=[{"name": name, "state": "ok"}] * 2)
    watcher.at(0)
    samples = watcher.samples()
    values = {sample.name.removeprefix("edgebp_"): sample.value for sample in samples}
    assert (values["bus_voltage_pu"], values["branch_flow_mvar"]) == (1.045, -12.5)
    assert (values["converged"], values["suspect_readings"]) == (0, 1)
    assert "branch_to_flow_mvar" not in values
    assert [s.labels["source"] for s in samples if s.name == "edgebp_source_ok"] == [name]


def test_history_has_gaps_for_old_values():
    watcher = running()
    for now in 0, 1.5, 3:
        watcher.at(now)
    assert watcher.detail((2, 1, 1))["history"]["flow_mw"]["value"] == [50, 50, None]


def judged(**verdicts):
    """Agents that each give that verdict, with their own name as the reason for a bad one."""
    watcher = Watcher()
    for name, verdict in verdicts.items():
        reasons = [f"{name}."] * (verdict != "good")
        watcher.hear(f"two/status/{name}", status())
        watcher.hear(f"two/estimate/{name}", estimate(verdict=verdict, reasons=reasons))
    return watcher


def raised(watcher, metric):
    """The agent and the verdict of each sample that is 1."""
    samples = [sample for sample in watcher.samples() if sample.name == metric]
    assert sum(sample.value for sample in samples) * 3 == len(samples)
    return {s.labels.get("agent"): s.labels["verdict"] for s in samples if s.value == 1}


@pytest.mark.parametrize(
    ("north", "south", "verdict", "reasons"),
    [
        ("good", "good", "good", []),
        ("good", "settling", "settling", ["south."]),
        ("settling", "suspect", "suspect", ["south.", "north."]),
    ],
)
def test_the_gravest_verdict_is_the_fleets(north, south, verdict, reasons, capsys):
    watcher, own = judged(north=north, south=south), {"north": north, "south": south}
    state = watcher.at(0)
    assert (state["verdict"], state["reasons"]) == (verdict, reasons)
    assert {agent["name"]: agent["verdict"] for agent in state["agents"]} == own
    assert raised(watcher, "edgebp_verdict") == {None: verdict}
    assert raised(watcher, "edgebp_agent_verdict") == own
    with screen(sys.stdout) as draw:
        draw(terminal._snapshot(state, 1), 2, [], Wording())
    shown = capsys.readouterr().out
    assert f"verdict: {verdict}" in shown.lower() and " ".join(reasons) in shown


def test_good_does_not_outlive_the_agents_or_the_broker():
    watcher = judged(north="good")
    watcher.connection.connected = False
    assert watcher.at(0)["verdict"] == "settling"
    assert watcher.state["reasons"] == ["This monitor has no connection to the broker."]
    watcher.connection.connected = True
    assert watcher.at(0)["verdict"] == "good"
    assert watcher.at(60)["verdict"] == "settling"
    assert watcher.state["reasons"] == ["No agent gives an estimate."]
    assert raised(watcher, "edgebp_agent_verdict") == {}


def test_a_grid_with_buses_that_no_agent_gives_is_not_good():
    state = running(estimate(verdict="good"), load_grid("ieee14")).at(0)
    assert state["verdict"] == "settling"
    assert state["reasons"] == ["No agent gives an estimate of buses 3, 4, 5 and others."]


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({"bad_data": []}, "good"),
        ({"bad_data": [reading(rejected=True)]}, "good"),
        ({"bad_data": [], "current": False}, "settling"),
        ({}, "suspect"),
    ],
)
def test_an_agent_that_gives_no_verdict_is_named_and_judged_by_its_tables(changes, verdict):
    state = running(estimate(**changes)).at(0)
    assert state["verdict"] == verdict
    assert state["reasons"] == ["north runs an older release, which passes no events on."]


def test_stand_ins_doubted_branches_and_unconfirmed_readings_are_marked():
    jumped = [reading(unconfirmed=True, row=3, rejected=False)]
    estimated = estimate(branch={"presumed_open": True}, verdict="settling", bad_data=jumped)
    estimated["buses"][1]["stand_in"] = True
    watcher = running(estimated)
    state = watcher.at(0)
    assert [bus["stand_in"] for bus in state["buses"]] == [False, True]
    assert [s.value for s in watcher.samples() if s.name == "edgebp_bus_stand_in"] == [0, 1]
    assert state["branches"][0]["closed"] is None
    assert [row[0] for row in text.bus_rows(state)] == ["bus", "1", "*2"]
    legend, *audit, verdict = text.findings(state | {"bad_data": jumped})
    assert legend.startswith("* from a stand-in") and verdict == "verdict: SETTLING"
    assert audit[-1].endswith("unconfirmed")


@pytest.mark.parametrize(
    ("filed", "limits", "alarm"),
    [
        ((0.95, 1.04), [0.95, 1.04], "high"),
        ((1.05, None), [1.05, 1.1], "low"),
        ((0.95, 1.0445), [0.95, 1.0445], None),  # It is only 69% likely to be over that.
        ((None, None), [0.9, 1.1], None),
        ((1.0, 1.0), [0.9, 1.1], None),
    ],
)
def test_a_voltage_is_held_to_its_own_buss_limits(filed, limits, alarm):
    own = Bus(2, min_voltage_pu=filed[0], max_voltage_pu=filed[1])
    grid = Grid("two", 100.0, (Bus(1, reference=True), own), (Branch(1, 2, 0.1),))
    document = ac_estimate()
    document["buses"][1]["std_pu"] = 0.001
    first, second = running(document, grid).at(0.1)["buses"]
    assert (first["voltage_limits_pu"], first["voltage_limit"]) == ([0.9, 1.1], None)
    assert (second["voltage_limits_pu"], second["voltage_limit"]) == (limits, alarm)
