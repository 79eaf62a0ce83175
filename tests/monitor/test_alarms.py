"""Alarms, forecasts and a distribution grid's units, in text, the state, events and metrics."""

import json
import re
from statistics import NormalDist

import pytest

from edgebp.monitor import plot, tap, text
from edgebp.monitor.snapshot import Snapshot
from edgebp.protocol.wire.topics import Topic
from edgebp.quality.limits import Limits
from harness.commands import call
from tests.monitor.feeders import FEEDER, feeder_at, low_voltage_fleet
from tests.monitor.test_equipment import on_screen, values
from tests.monitor.watched import Watcher, estimate, rated_estimate, running, status

pytestmark = pytest.mark.filterwarnings("ignore")  # the peers'


def watched(fleet, known):
    watcher = Watcher(known)
    fleet.listeners.append(lambda sent: watcher.fleet.receive(*sent[:2], fleet.now))
    result = fleet.after(2)
    watcher.at(fleet.now)
    return watcher, result


@pytest.fixture(scope="module")
def noon():
    """The solar park lifts the voltages of its feeder, where few buses have a meter."""
    fleet = feeder_at(12, 45)
    return watched(fleet, fleet.plan.grid)


def alarm_events(watcher):
    return [event for event in watcher.log.events if event["event"] == "alarm"]


def test_a_vague_flow_raises_no_alarm(monkeypatch):
    vague = {"flow_mw": 7.6, "std_mw": 7.5, "flow_mvar": 0.0, "loading_percent": 374.0}
    watcher = running(rated_estimate(branch=vague, bad_data=[]))
    state = watcher.at(0)
    assert state["alarms"] == alarm_events(watcher) == []
    assert values(watcher, "alarms", "alarm")["overload",] == 0 and not values(watcher, "alarm")
    assert "OVERLOAD" not in on_screen(state, monkeypatch) + text.describe(state)
    assert re.search(r"374\.0 \+-372", on_screen(state, monkeypatch))
    assert state["branches"][0]["overloaded"] is False
    assert values(watcher, "overloaded_branches") == {(): 0}


def test_a_users_limits_hold_for_an_older_agents_rows_and_each_change_is_logged():
    watcher = Watcher(limits=Limits((0.95, 1.05), 80))
    steps = [(90.0, 1.0, True), (91.0, 1.0, True), (82.0, 0.92, True), (90.0, 0.92, True)]
    for beat, (percent, voltage, seen) in enumerate([*steps, *[(70.0, 0.92, False)] * 2], 1):
        bus = {"voltage_pu": voltage, "voltage_kv": 132 * voltage, "voltage_observable": seen}
        document = rated_estimate(bus, {"loading_percent": percent}, beat=beat, bad_data=[])
        watcher.hear("two/status/north", status(beat=4 * beat), 2 * beat)
        document |= {"buses": document["buses"][:1], "verdict": "good" if beat > 1 else "suspect"}
        watcher.hear("two/estimate/north", document, 2 * beat)
        watcher.at(2 * beat)
    assert [event["text"] for event in alarm_events(watcher)] == [
        "OVERLOAD: branch 1-2 'Hill line' is at 90.0 ± 4.8% of its rating (>99% likely over 80%). "
        "The estimate is suspect.",
        "LOW VOLTAGE: bus 1 'North Hill' is at 0.920 ± 0.020 p.u. (>99% likely under 0.95 p.u.).",
        # At 82% it was only 81% likely, which neither ends it nor raises it anew.
        "Branch 1-2 'Hill line' is no longer overloaded: it lasted 8 s, and reached 91.0%.",
        "The voltage at bus 1 'North Hill' was too low, and is now unknown.",
    ]
    low = alarm_events(watcher)[1]
    assert (low["alarm"], low["limit"], low["cleared"]) == ("low_voltage", 0.95, False)
    assert low["probability"] == pytest.approx(NormalDist(0.92, 0.01).cdf(0.95))
    assert set(values(watcher, "alarms", "alarm")) == {("overload",)}  # no voltage is known


def test_an_alarm_that_is_no_longer_live_is_dropped():
    watcher = running(rated_estimate())
    assert [alarm["alarm"] for alarm in watcher.at(0)["alarms"]] == ["overload"]
    state = watcher.at(60)
    assert state["alarms"] == [] and state["overloads"]["unknown"] == 1
    assert state["basis"]["buses"] == {"readings": 0, "forecast": 0, "none": 2}
    assert alarm_events(watcher)[-1]["text"].endswith("its loading is now unknown.")


def test_a_voltage_on_forecasts_raises_an_alarm_in_the_state_the_log_and_the_metrics(noon):
    watcher, _ = noon
    (bus,) = (each for each in watcher.state["buses"] if each["name"] == "Moor End")
    (alarm,) = (each for each in watcher.state["alarms"] if each["name"] == "Moor End")
    probability = 1 - NormalDist(bus["voltage_pu"], bus["std_pu"]).cdf(1.06)
    assert (alarm["alarm"], alarm["basis"], alarm["limit"]) == ("high_voltage", "forecast", 1.06)
    band = f"{bus['voltage_kv']:.2f} ± {1.96 * 11 * bus['std_pu']:.2f} kV"
    assert alarm["text"].endswith(f"{band} (>99% likely over 11.66 kV, on forecasts)")
    assert f"{alarm['text']}." in [event["text"] for event in alarm_events(watcher)]

    assert values(watcher, "alarm", "bus", "alarm", "basis")["17", "high_voltage", "forecast"] == 1
    chances = values(watcher, "bus_high_voltage_probability", "bus")
    assert chances["17",] == pytest.approx(probability)
    assert values(watcher, "forecast_bus_voltage_pu", "bus")["17",] == bus["voltage_pu"]
    assert values(watcher, "forecast_bus_voltage_std_pu", "bus")["17",] == bus["std_pu"]
    assert ("17",) not in values(watcher, "bus_voltage_pu", "bus")
    assert bus["voltage_limit"] == "high"
    counts = values(watcher, "basis", "of", "basis")
    assert [counts["buses", each] for each in ("readings", "forecast", "none")] == [5, 12, 0]
    history = watcher.detail((17,))["history"]["voltage_pu"]
    assert (history["std"][-1], history["forecast"][-1]) == (bus["std_pu"], True)


def test_tables_mark_what_rests_on_forecasts_and_give_its_std(noon, monkeypatch):
    watcher, result = noon
    flow = next(row for row in result["branches"] if row["to_bus"] == 17)
    kw, std = 1000 * flow["flow_mw"], f"{1000 * flow['std_mw']:.2g}"
    printed = text.describe(result, grid=watcher.fleet.grid)
    assert re.match(r"\d+ high voltages: see below", printed)
    assert re.search(rf"15 +17 +1 +~{kw:.2f} +{std} +forecast", printed)
    assert "buses: 5 on readings, 12 on forecasts, 0 on nothing" in printed
    assert re.search(r"losses: [\d.]+ kW .*forecasts", printed)
    shown = on_screen(watcher.state, monkeypatch, wording=watcher.wording)
    assert "5 on readings, 12 on forecasts, 0 on nothing" in shown and "HIGH VOLTAGE" in shown
    assert re.search(r"17 +Moor End .* ~12\.\d\d \+-0\.0\d", shown)


def test_printed_tables_take_a_users_limits_and_leave_the_result_alone(noon):
    watcher, result = noon
    before, limits = json.dumps(result), Limits((0.9, 1.2), 40)
    printed = text.describe(result, grid=watcher.fleet.grid, limits=limits)
    assert "HIGH VOLTAGE" not in printed and "likely over 40%" in printed
    assert json.dumps(result) == before


def test_a_low_voltage_grid_is_in_kilowatts_and_volts_even_without_its_file(monkeypatch):
    fleet = low_voltage_fleet()
    watcher, result = watched(fleet, fleet.view.name)
    assert watcher.fleet.grid is None
    shown = on_screen(watcher.state, monkeypatch, wording=watcher.wording)
    assert re.search(r"flow \(kW\).*\n.*\n +1-2 +34\.\d\d ", shown)
    assert re.search(r"LV0 .* 402\.7 ", shown) and re.search(r"LV5 .* -12\.0\d \+-0\.1", shown)
    printed = text.describe(result, grid=fleet.plan.grid)
    assert "voltage (V)" in printed and not re.search("MW|Mvar", printed)
    # The transformer takes in what the loads draw, and all the losses.
    lost_kw = 1000 * result["buses"][0]["injection_mw"] - 34
    assert float(re.search(r"losses: ([\d.]+) kW", printed)[1]) == pytest.approx(lost_kw, abs=0.05)


@pytest.mark.slow
def test_a_plot_of_a_feeder_has_its_voltages_and_marks_forecasts(noon, tmp_path):
    watcher, result = noon
    with plot.plotting(tmp_path / "run.svg", watcher.fleet.grid, [17]) as take:
        for time_s in range(2):
            take(Snapshot(time_s, result, None, []))
    drawn = (tmp_path / "run.svg").read_text()
    assert "bus 17 (kV)" in drawn and "95% interval, on forecasts" in drawn
    assert re.search(r"<!-- 12\.\d+ -->", drawn)


@pytest.mark.slow
def test_a_plot_of_a_series_is_in_the_grids_units(tmp_path):
    files = FEEDER / "grid.json", FEEDER / "day.csv", "--points", FEEDER / "points.csv"
    options = "--model", "ac", "--zero-injection", "--forecast", FEEDER / "forecast.csv"
    call("estimate", *files, *options, "--series", 7200, "--plot", tmp_path / "day.svg")
    drawn = (tmp_path / "day.svg").read_text()
    assert all(words in drawn for words in ("voltage (kV)", "injection (kW)", "on forecasts"))


def test_tap_shows_a_small_power_in_kilowatts_and_marks_forecasts(noon):
    def line(channel, document):
        topic = Topic.parse(f"edgebp/two/{channel}/north")
        return tap.describe(topic, tap.decode(topic, json.dumps(document).encode()))

    flow = {"kind": "q_flow", "bus": 0, "to_bus": 1, "value": 0.0031}
    assert line("reading", flow).endswith("q_flow 0-1 = 3.1 kvar")
    assert ", on forecasts)" in line("estimate", estimate(buses=noon[1]["buses"][-1:]))
