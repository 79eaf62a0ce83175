"""What a terminal of 80 columns is shown, and what a figure's legend lists."""

import json
import re

import pytest

from edgebp import Estimator, load_grid
from edgebp.measurement.models import AC
from edgebp.monitor import plot, tap, text
from edgebp.monitor.snapshot import Snapshot
from edgebp.protocol.wire.topics import Topic
from harness.cases import scada
from harness.commands import call
from harness.equipped import EquippedCase
from harness.needs import ROOT
from harness.simulated import WatchedFleet
from tests.monitor.test_equipment import on_screen
from tests.monitor.watched import Watcher, estimate, status

pytestmark = pytest.mark.filterwarnings("ignore")  # the peers'


def test_wide_tables_are_split_and_lose_nothing():
    case = EquippedCase()
    estimator = Estimator(case.grid, model=AC.name)
    for reading in case.scada():
        estimator.feed(reading)
    result = estimator.estimate().to_json()
    for rows in text.bus_rows(result), text.branch_rows(result), text.injection_rows(result):
        panels = [panel.splitlines() for panel in text.panels(rows)]
        assert len(panels) > 1
        assert max(len(line) for panel in panels for line in panel) <= 80
        for row, *lines in zip(rows, *panels, strict=True):
            assert all(line.split()[0] == row[0] for line in lines)
            assert set(" ".join(row).split()) == set(" ".join(lines).split())


def test_what_is_wrong_is_said_first():
    def first_line(name):
        return call("estimate", "ieee14", ROOT / "examples" / name).stdout.splitlines()[0]

    assert re.fullmatch(r"SUSPECT, \d+ bad readings?: see below.*", first_line("bad-reading.csv"))
    assert first_line("readings.csv").startswith("bus ")


def test_a_live_table_has_flows_and_the_bus_in_trouble_first(monkeypatch):
    grid = load_grid("ieee57")  # which has no ratings
    fleet, watcher = WatchedFleet(grid, 2), Watcher(grid)
    fleet.listeners.append(lambda sent: watcher.fleet.receive(*sent[:2], fleet.now))
    fleet.give(*(r for r in scada(grid) if 33 not in (r.bus, r.to_bus) and r.bus != 32))
    fleet.after(4)
    shown = on_screen(watcher.at(fleet.now), monkeypatch, width=80)
    assert re.search(r"flow \(MW\) *\n.*\n +8-9 +177\.\d\d", shown)
    assert re.search(r"angle \(deg\).*\n.*\n +33 +-\d+\.\d+\? ", shown)


@pytest.mark.parametrize("width", range(30, 90, 7))
def test_tap_folds_between_numbers(width):
    topic = Topic.parse("edgebp/two/estimate/north")
    line = tap.describe(topic, tap.decode(topic, json.dumps(estimate({"std_deg": 1e-7})).encode()))
    folded = tap.folded(line, width)
    assert "1e-07" in line
    assert folded.split() == line.split()
    assert max(map(len, folded.splitlines())) <= width


def test_tap_marks_a_source_that_is_not_dedicated():
    topic = Topic.parse("edgebp/two/status/north")
    sources = [{"name": "rtu", "state": "ok", "warning": "beware"}, {"name": "pmu", "state": "ok"}]
    line = tap.describe(topic, tap.decode(topic, json.dumps(status(sources=sources)).encode()))
    assert "source rtu ok (not dedicated)" in line and line.count("dedicated") == 1


@pytest.mark.parametrize(("std_deg", "listed"), [(1e-7, False), (0.5, True)])
def test_a_legend_lists_an_interval_only_if_it_can_be_seen(tmp_path, std_deg, listed):
    with plot.plotting(tmp_path / "run.svg", load_grid("ieee14"), [1]) as take:
        for time_s in range(5):
            bus = {"bus": 1, "angle_deg": time_s, "std_deg": std_deg, "observable": True}
            take(Snapshot(time_s, {"buses": [bus]}, None, []))
    assert ("95% interval" in (tmp_path / "run.svg").read_text()) == listed


def test_with_nothing_played_there_is_no_truth():
    shown = call("emulate", "--scenario", "none", "--simulate", "--duration", 1).stdout
    assert "flow (MW)" in shown
    assert "true" not in shown and "error" not in shown
