"""Switching, silences and meters' errors. Expected values are PYPOWER's."""

import asyncio
import hashlib
import json
from collections import defaultdict
from dataclasses import replace
from itertools import islice, takewhile

import numpy as np
import pytest
from pypower.api import ppoption, rundcpf, runpf
from pypower.idx_brch import BR_STATUS, PF
from pypower.idx_bus import BUS_TYPE, NONE, REF

from edgebp.emulation.fleet import SimulatedFleet
from edgebp.emulation.orchestrator import Emulation
from edgebp.emulation.scenario import Scenario
from edgebp.emulation.true_grid import Operation
from edgebp.errors import InputError
from edgebp.formats.grids.load import load_grid
from edgebp.measurement.models import AC, DC
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import Quantity
from edgebp.protocol.plan import Plan, divide
from edgebp.protocol.wire.topics import Publication
from harness.commands import call
from harness.matpower_cases import DATA, independent_tables

pytestmark = pytest.mark.filterwarnings("ignore")  # the peers'

GRID = load_grid(DATA / "case14.m")
EXACT = '[[meters]]\nkind = "flow"\nevery_s = 1\nstd = 0.01\nnoise = false\n'
NOISY = '[[meters]]\nkind = "injection"\nat = [3, 4]\nevery_s = 1\nstd = 1\n'
both_models = pytest.mark.parametrize("model", [DC, AC], ids=["dc", "ac"])


def switch(at_s, branch, action="trip", more=""):
    return f'[[switching]]\nat_s = {at_s}\nbranch = {list(branch)}\naction = "{action}"\n{more}\n'


def script(tmp_path, text, model=DC, grid=GRID):
    (tmp_path / "s.toml").write_text(f"version = 2\n{text}")
    return Scenario(str(tmp_path / "s.toml")).timeline(grid, model=model)


def sent(timeline, until_s):
    events = takewhile(lambda event: event.time_s <= until_s, timeline.events)
    return [(event.time_s, reading) for event in events for reading in event.readings]


def breakers(readings):
    return [(t, r.bus, r.to_bus, r.value) for t, r in readings if r.kind == "breaker"]


def flows_at(readings, time_s):
    return [r.value for t, r in readings if t == time_s and r.kind == "flow"]


def pypower_flows(model, opened=(), types=None):
    case = independent_tables("case14")
    case["branch"][[GRID.find_branch(*ends) for ends in opened], BR_STATUS] = 0
    for bus, kind in (types or {}).items():
        case["bus"][bus - 1, BUS_TYPE] = kind
    options = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10)
    solved, success = (rundcpf if model.linear else runpf)(case, options)
    assert success
    return pytest.approx(solved["branch"][:, PF], abs=1e-6)


@both_models
def test_a_trip_is_reported_from_both_ends_before_the_meters_read_it(tmp_path, model):
    text = EXACT + switch(2, (4, 2), "close") + switch(1, (2, 4))
    readings = sent(script(tmp_path, text, model), 2)
    assert breakers(readings) == [(1, 2, 4, 0), (1, 4, 2, 0), (2, 2, 4, 1), (2, 4, 2, 1)]
    assert [r.kind for t, r in readings if t == 1][:3] == ["breaker", "breaker", "flow"]
    for time_s, opened in enumerate([[], [(2, 4)], []]):
        assert flows_at(readings, time_s) == pypower_flows(model, opened)


@pytest.mark.parametrize(
    ("more", "opened", "reports"),
    [
        ('report = "lost"', [(2, 4)], []),
        ('report = "spurious"', [], [(1, 2, 4, 0), (1, 4, 2, 0)]),
        ("reported_as = [2, 5]", [(2, 4)], [(1, 2, 5, 0), (1, 5, 2, 0)]),
    ],
)
def test_a_report_can_differ_from_what_happens(tmp_path, more, opened, reports):
    readings = sent(script(tmp_path, EXACT + switch(1, (2, 4), more=more)), 1)
    assert breakers(readings) == reports
    assert flows_at(readings, 1) == pypower_flows(DC, opened)


@both_models
def test_a_branch_that_is_out_of_service_can_be_closed_and_is_metered(tmp_path, model):
    branches = [replace(b, in_service=(b.from_bus, b.to_bus) != (2, 4)) for b in GRID.branches]
    grid = replace(GRID, branches=branches)
    readings = sent(script(tmp_path, EXACT + switch(1, (2, 4), "close"), model, grid), 1)
    assert flows_at(readings, 0) == pypower_flows(model, [(2, 4)])
    assert flows_at(readings, 1) == pypower_flows(model)


@both_models
@pytest.mark.parametrize(
    ("opened", "types"),
    [
        ([(6, 12), (6, 13), (13, 14)], {12: NONE, 13: NONE}),
        ([(4, 7), (4, 9), (9, 10), (9, 14)], {7: NONE, 8: NONE, 9: NONE}),  # condenser, shunt
        ([(1, 2), (1, 5)], {1: NONE, 2: REF}),
    ],
)
def test_an_island_is_dead_or_supplies_itself(tmp_path, model, opened, types):
    text = EXACT + "".join(switch(1, ends) for ends in opened)
    assert flows_at(sent(script(tmp_path, text, model), 1), 1) == pypower_flows(
        model, opened, types
    )


def test_a_dead_bus_has_no_load_no_negative_voltage_and_no_angle(tmp_path):
    text = switch(0, (9, 14)) + switch(0, (13, 14))
    for kind in ("voltage", "angle", "injection"):
        text += f'[[meters]]\nkind = "{kind}"\nat = [14]\nevery_s = 1\nstd = 0.01\n'
    readings = [r for _, r in sent(script(tmp_path, text, AC), 20) if r.kind != "breaker"]
    assert {r.kind for r in readings} == {"voltage", "injection"}
    assert max(abs(r.value) for r in readings) < 0.05
    assert min(r.value for r in readings if r.kind == "voltage") == 0


def test_a_silent_substation_reports_its_breakers_when_it_returns(tmp_path):
    plain = sent(script(tmp_path, NOISY), 6)
    text = NOISY + switch(2, (2, 4), more='report = "spurious"')
    for span in ("from_s = 3\nuntil_s = 5", "from_s = 1\nuntil_s = 3"):
        text += f"[[silences]]\nbuses = [4]\n{span}\n"
    readings = sent(script(tmp_path, text), 6)
    assert breakers(readings) == [(2, 2, 4, 0), (5, 4, 2, 0)]
    heard = [(t, r) for t, r in plain if not (r.bus == 4 and 1 <= t < 5)]
    assert [(t, r) for t, r in readings if r.kind != "breaker"] == heard


def test_a_spike_is_in_one_reading_and_a_percent_error_lasts(tmp_path):
    plain = sent(script(tmp_path, NOISY), 5)
    text = NOISY + '[[errors]]\nkind = "injection"\nat = [4]\nat_s = 1.5\nspike = 50\n'
    text += '[[errors]]\nkind = "injection"\nat = [3]\nfrom_s = 3\nuntil_s = 5\npercent = 10\n'
    pairs = zip(sent(script(tmp_path, text), 5), plain, strict=True)
    errors = {(t, r.bus): r.value - sound.value for (t, r), (_, sound) in pairs if r != sound}
    assert errors == pytest.approx({(2, 4): 50, (3, 3): -9.42, (4, 3): -9.42})


def test_in_events_each_substation_scans_all_its_meters_at_its_own_pace():
    scans = defaultdict(lambda: defaultdict(int))
    for time_s, reading in sent(Scenario("events").timeline(GRID, model=AC), 15):
        scans[reading.bus][time_s] += 1
    assert len({min(times) for times in scans.values()}) == 14
    for bus, times in scans.items():
        assert set(times.values()) == {3 + 2 * len(GRID.incident[bus])}
        gaps = np.diff(list(times))
        assert 2 <= gaps[0] <= 4 and gaps == pytest.approx(gaps[0])


def test_a_version_1_file_keeps_its_draws():
    events = islice(Scenario("live").timeline(load_grid("ieee14"), model=AC).events, 500)
    rows = [f"{e.time_s:.6f} {r.kind} {r.bus} {r.value:.6f}" for e in events for r in e.readings]
    assert hashlib.sha256("".join(rows).encode()).hexdigest()[:16] == "8f0c2de68574d20a"


def play(timeline, model, meddle=lambda fleet, time_s: None):
    plan = Plan(Prior(GRID, model=model), divide(GRID, 3))
    fleet, seen = SimulatedFleet(plan, timeline.age_step_s), []

    async def run():
        await fleet.open()
        observers = seen.append, lambda snapshot: meddle(fleet, snapshot.time_s)
        await Emulation(plan, timeline, fleet, observers=observers).run()

    asyncio.run(run())
    return seen


def true_flows(truth):
    return [truth[Quantity("flow", b.from_bus, i)] for i, b in enumerate(GRID.branches)]


@both_models
def test_the_truth_and_its_meters_follow_a_breaker_sent_over_mqtt(tmp_path, model):
    def meddle(fleet, time_s):
        plan, opened = fleet.network.plan, {"kind": "breaker", "value": 0}
        own = plan.name[plan.area_of[2]]
        other = next(name for name in plan.area_named if name != own)
        if time_s == 1.5:
            for name, document in [
                (own, [7, opened | {"bus": 2, "to_bus": 9}, opened | {"bus": 2, "to_bus": 4}]),
                (own, [opened | {"bus": 2, "to_bus": 5, "value": 1, "time": 9}]),
                (own, [opened | {"bus": 2, "to_bus": 5, "time": 8}]),  # late
                (other, opened | {"bus": 2, "to_bus": 3}),  # not its own
            ]:
                payload = json.dumps(document).encode()
                fleet.network.publish(Publication(plan.topic("reading", name), payload))
            fleet.network.publish(Publication(plan.topic("reading", own), b"{"))

    seen = play(script(tmp_path, f"duration_s = 2\n{EXACT}", model), model, meddle)
    assert true_flows(seen[0].truth) == pypower_flows(model)
    assert true_flows(seen[-1].truth) == pypower_flows(model, [(2, 4)])
    estimated = [branch["flow_mw"] for branch in seen[-1].result["branches"]]
    assert estimated == pytest.approx(true_flows(seen[-1].truth), abs=1e-3)


def test_switching_with_no_ac_power_flow_is_refused_but_by_hand_is_a_blackout(tmp_path, caplog):
    heavy = "[[loads]]\nscale = 2\n"
    with pytest.raises(InputError, match=r"switching\[1\].branch: .* no AC power flow .* at 5 s"):
        script(tmp_path, heavy + switch(5, (1, 2)), AC)
    timeline = script(tmp_path, heavy, AC)
    timeline.operate(Operation(1, Quantity("breaker", 1, 0), 0))
    timeline.operate(Operation(2, Quantity("breaker", 1, 0), 1))
    assert not any(true_flows(timeline.truth(1)))
    assert "blacked out" in caplog.text
    assert true_flows(timeline.truth(2)) == true_flows(timeline.truth(0))


@pytest.mark.slow
def test_events_ends_on_a_sound_grid():
    last = play(replace(Scenario("events").timeline(GRID), sample_s=50), DC)[-1]
    for branch, true in zip(last.result["branches"], true_flows(last.truth), strict=True):
        assert abs(branch["flow_mw"] - true) < 4 * branch["std_mw"]


ERROR = NOISY + '[[errors]]\nkind = "injection"\n'


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (switch(1, (2, 9)), "branch: no branch joins buses 2 and 9"),
        (switch(1, (2,)), "branch: a branch is"),
        (switch(1, (2, 4), "open"), "action: must be one of trip, close"),
        (switch(1, (2, 4), more='report = "lost"\nreported_as = [1, 2]'), "reported_as: does not"),
        ("[[silences]]\nbuses = [15]", "buses: case14 has no bus 15"),
        ("[[silences]]\nbuses = []", "buses: name at least one"),
        ("[[silences]]\nbuses = [1]\nfrom_s = 2\nuntil_s = 2", "until_s: must be after"),
        (ERROR + "at = [5]\npercent = 1", "at: this scenario has no injection meter at bus 5"),
        (ERROR + 'at = [3]\npercent = 1\nname = "b"', "at: no injection .* has the name 'b'"),
        (ERROR + "at = [3, 3]\npercent = 1", "at: it names .* twice"),
        (ERROR + "at = [3]\npercent = 1\nfrom_s = 1.2\nuntil_s = 2", "at: .* gives no reading"),
        (ERROR + "at = [3]", "spike: give either"),
        (ERROR + "at = [3]\nspike = 1", "at_s: missing"),
        (ERROR + "at = [3]\nspike = 1\nat_s = 1\nuntil_s = 2", "until_s: a spike is in one"),
        (ERROR + "at = [3]\npercent = 1\nat_s = 1", "at_s: a percent error lasts"),
        (NOISY.replace("every_s = 1", "scan_s = [4, 2]"), "scan_s: must be a period"),
        (NOISY.replace("[3, 4]", '"both_ends"'), 'at: "both_ends" is for flows'),
    ],
)
def test_a_fault_is_named_by_key_and_cause(tmp_path, text, complaint):
    with pytest.raises(InputError, match=rf"^\S*s.toml: \w+\[1\].{complaint}[^\n]*$"):
        script(tmp_path, text)


def test_an_old_version_and_an_unknown_agent_are_reported_together(tmp_path):
    fault = '[[faults]]\nat_s = 1\naction = "kill"\ntarget = "bus99"\n'
    (tmp_path / "s.toml").write_text(switch(1, (2, 4)) + fault)
    said = call("emulate", "--simulate", "--scenario", tmp_path / "s.toml", status=2).stderr
    assert "faults[1].target: this fleet has no agent 'bus99'" in said
    assert "switching: this needs version = 2" in said
