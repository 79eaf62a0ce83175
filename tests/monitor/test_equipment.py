"""Names, injections, loadings and positions in the state, the metrics and the terminal."""

import io
import re
from dataclasses import replace

import pytest

from edgebp import Reading
from edgebp.measurement.models import AC
from edgebp.monitor.dashboard import terminal
from edgebp.monitor.progress import screen
from edgebp.monitor.wording import Wording
from harness.equipped import NAMES, TRANSFORMER, EquippedCase, equipped_grid, shunt, tap
from harness.simulated import WatchedFleet
from tests.monitor.watched import (
    MARKUP,
    Watcher,
    estimate,
    positions,
    rated_estimate,
    running,
    status,
)

pytestmark = pytest.mark.filterwarnings("ignore")  # the peers'


def values(watcher, metric, *labels):
    samples = (sample for sample in watcher.samples() if sample.name == f"edgebp_{metric}")
    return {tuple(sample.labels[label] for label in labels): sample.value for sample in samples}


class Screen(io.StringIO):
    def isatty(self):
        return True


def on_screen(state, monkeypatch, width=120, wording=None):
    for name, value in {"COLUMNS": width, "LINES": 40, "TERM": "xterm"}.items():
        monkeypatch.setenv(name, str(value))
    with screen(stream := Screen()) as draw:
        draw(terminal._snapshot(state, 1), 1, terminal._notes(state), wording or Wording())
        return re.sub(r"\x1b\[[?0-9;]*[a-zA-Z]", "", stream.getvalue())


@pytest.fixture(scope="module")
def watchers():
    """With the grid file and without it, of a fleet whose line 1-2 is over its rating."""
    case = EquippedCase(-6, 2)
    fleet, both = WatchedFleet(case.grid, 2, model=AC), (Watcher(case.grid), Watcher("equipped"))
    for each in both:
        fleet.listeners.append(lambda sent, view=each.fleet: view.receive(*sent[:2], fleet.now))
    unmetered = [r for r in case.scada() if (r.bus, r.to_bus) != (14, None)]
    fleet.give(tap(-6), shunt(2), *unmetered)
    fleet.after(4)
    for each in both:
        each.at(fleet.now)
    return both


@pytest.mark.parametrize(("which", "bank"), [(0, "C1"), (1, None)])
def test_a_real_fleet_is_shown_in_full(watchers, which, bank, monkeypatch):
    watcher = watchers[which]
    buses = {bus["bus"]: bus for bus in watcher.state["buses"]}
    branches = {(each["bus"], each["to_bus"]): each for each in watcher.state["branches"]}
    assert tuple(buses[number]["name"] for number in range(1, 15)) == NAMES
    assert (branches[4, 7]["name"], branches[4, 7]["taps"]) == ("T1", [{"bus": 4, "position": -6}])
    assert buses[9]["shunts"] == [{"circuit": 1, "name": bank, "sections": 2}]
    assert watcher.state["overloads"] == {"rated": 20, "over": 1, "unknown": 0}

    assert values(watcher, "bus_injection_mw", "bus")["14",] == pytest.approx(-13.41, abs=0.01)
    assert values(watcher, "bus_injection_std_mw", "bus")["14",] > 0
    assert values(watcher, "bus_voltage_kv", "bus")["1",] == pytest.approx(1.06 * 132, abs=0.01)
    overloaded = values(watcher, "branch_overloaded", "bus", "to_bus")
    assert [place for place, over in overloaded.items() if over] == [("1", "2")]
    amperes = values(watcher, "branch_current_amperes", "bus", "to_bus")["1", "2"]
    percent = values(watcher, "branch_loading_percent", "bus", "to_bus")["1", "2"]
    assert 3**0.5 * amperes * 1.06 * 0.132 / 120 == pytest.approx(percent / 100, rel=1e-4)
    assert values(watcher, "tap_position", "to_bus", "end") == {("7", "4"): -6}
    assert values(watcher, "shunt_sections", "bus", "circuit") == {("9", "1"): 2}

    shown = on_screen(watcher.state, monkeypatch, width=80)
    assert f"OVERLOAD: branch 1-2 is at {percent:.1f} ± " in shown
    assert "branch 4-7 'T1' has tap -6; bus 9 'Maple' has 2 sections" in shown
    assert re.search(rf"1-2 .* {amperes:.0f} .* {percent:.1f}", shown)
    assert re.search(r"1 +Ash .* 139\.92 ", shown) and re.search(r"14 +Yew .* -13\.41 \+-", shown)


@pytest.mark.parametrize(
    "changes",
    [
        {"branch": {"observable": False}},
        {"branch": {"q_observable": False}},
        {"branch": {"loading_percent": None, "presumed_open": True}},
        {"current": False},
    ],
)
def test_an_overload_that_can_no_longer_be_seen_is_unknown_and_not_over(changes, monkeypatch):
    watcher, pipe = running(rated_estimate()), io.StringIO()
    with screen(pipe) as draw:
        draw(terminal._snapshot(watcher.at(0), 0), 1, [], Wording())
        assert values(watcher, "overloaded_branches") == {(): 1}
        watcher.hear("two/estimate/north", rated_estimate(beat=2, **changes))
        draw(terminal._snapshot(state := watcher.at(0), 3), 1, [], Wording())
    assert state["branches"][0]["overloaded"] is None
    assert values(watcher, "unknown_loadings") == {(): 1}
    for metric in "overloaded_branches", "branch_overloaded", "branch_loading_percent":
        assert not values(watcher, metric)
    assert "its loading is now unknown" in pipe.getvalue()
    assert not re.search("OVERLOAD|125", on_screen(state, monkeypatch))


def test_a_pipe_is_told_once_of_each_overload_and_each_move():
    watcher, pipe = running(), io.StringIO()
    with screen(pipe) as draw:
        for beat, (percent, position) in enumerate([(125, 1), (126, 1), (100, 2)], 2):
            estimated = rated_estimate(branch={"loading_percent": percent}, beat=beat)
            watcher.hear("two/estimate/north", estimated)
            watcher.hear("two/breaker/north", positions(tap=position))
            draw(terminal._snapshot(watcher.at(0), 0), 1, [], Wording())
    assert re.findall("s  (.*branch.*)", pipe.getvalue()) == [
        "OVERLOAD: branch 1-2 'Hill line' is at 125.0 ± 6.7% of its rating (>99% likely)",
        "branch 1-2 'Hill line' has tap 1",
        "branch 1-2 'Hill line' is no longer overloaded: it lasted 0 s, and reached 126.0%",
        "branch 1-2 'Hill line' has tap 2",
    ]


def test_unobservable_injections_and_kilovolts_are_not_given(monkeypatch):
    watcher = running(rated_estimate({"injection_observable": False, "voltage_observable": False}))
    assert not re.search(r"137\.9|21\.7", on_screen(watcher.at(0), monkeypatch))
    assert not values(watcher, "bus_injection_mw") and not values(watcher, "bus_voltage_kv")
    assert values(watcher, "bus_injection_mvar") == {(): -12.7}


@pytest.mark.parametrize("name", [MARKUP, "[/red] :smile:", '\\"} 1', "a\nb\x1b[2J\u202e"])
def test_a_name_stays_text(name, monkeypatch):
    watcher = running(rated_estimate({"name": name}, {"name": name}))
    safe = re.sub("[\n\x1b\u202e]", "?", name)
    assert watcher.at(0)["buses"][0]["name"] == safe
    assert values(watcher, "bus_info", "name") == values(watcher, "branch_info", "name")
    assert values(watcher, "bus_info", "name") == {(safe,): 1}
    shown = on_screen(watcher.state, monkeypatch)
    assert f"branch 1-2 {safe!r}" in shown and re.search(rf"2 +{re.escape(safe[:9])}", shown)


def test_older_agents_get_the_files_names_and_their_loadings_are_unknown():
    watcher = running(estimate(), equipped_grid())
    state = watcher.at(0)
    assert [bus["name"] for bus in state["buses"][:3]] == ["Ash", "Birch", "Cedar"]
    assert state["overloads"] == {"rated": 20, "over": 0, "unknown": 20}
    assert not values(watcher, "overloaded_branches")


def test_in_a_mixed_fleet_an_older_agents_branches_may_be_overloaded():
    watcher = running(rated_estimate(branch={"loading_percent": 50.0}))
    watcher.hear("two/status/south", status())
    watcher.hear("two/estimate/south", estimate({"bus": 3}, {"bus": 3}))
    assert watcher.at(0)["overloads"] == {"rated": 2, "over": 0, "unknown": 1}


def test_a_grid_with_no_names_or_ratings_shows_none(monkeypatch):
    state = running().at(0)
    assert state["overloads"] is None and not state["branches"][0]["rated"]
    heading = next(line for line in on_screen(state, monkeypatch).splitlines() if "angle" in line)
    assert re.split("  +", heading.strip()) == ["bus", "angle (deg)", "std (deg)", "observable"]


def test_of_two_ends_that_report_one_changer_the_later_is_shown():
    watcher = running(estimate(), equipped_grid())
    place = {"kind": "tap", "circuit": 1}
    rows = [place | {"bus": 4, "to_bus": 7, "position": 1, "version": 2}]
    rows += [place | {"bus": 7, "to_bus": 4, "position": 5, "version": 1}]
    watcher.hear("equipped/breaker/north", positions() | {"positions": rows})
    assert watcher.at(0)["branches"][TRANSFORMER]["taps"] == [{"bus": 4, "position": 1}]


@pytest.mark.parametrize(
    ("filed", "reports", "closed", "energised_from"),
    [
        (None, {1: 0}, False, None),
        (None, {1: 0, 2: 1}, False, 2),
        (1, {}, False, 1),
        (1, {1: 1}, False, 1),
        (1, {2: 1}, True, None),
    ],
)
def test_a_line_open_at_one_end_needs_no_grid_file(filed, reports, closed, energised_from):
    grid = equipped_grid()
    line = replace(grid.branches[0], in_service=filed is None, energised_from=filed)
    fleet = WatchedFleet(replace(grid, branches=[line, *grid.branches[1:]]), 1, model=AC)
    watcher = Watcher("equipped")
    fleet.listeners.append(lambda sent: watcher.fleet.receive(*sent[:2], fleet.now))
    fleet.give(*(Reading("breaker", bus, value, to_bus=3 - bus) for bus, value in reports.items()))
    fleet.after(2)
    branch = watcher.at(fleet.now)["branches"][0]
    assert (branch["closed"], branch["energised_from"]) == (closed, energised_from)
    half_open = values(watcher, "branch_open_at_one_end", "bus", "to_bus")["1", "2"]
    said = f"energised from bus {energised_from}" in " ".join(terminal._notes(watcher.state))
    assert half_open == said == (energised_from is not None)
