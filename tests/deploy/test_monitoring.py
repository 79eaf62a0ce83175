"""The files in deploy/monitoring and examples/to_influxdb.py, on a real fleet and real databases.

One fleet on the example feeder lives through a series of troubles. The tests then ask the databases
about each moment, as an operator would afterwards.
"""

import contextlib
import json
import random
import re
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest
from paho.mqtt import publish

from edgebp import Estimator, Reading, load_grid
from edgebp.protocol.wire.topics import level
from edgebp.runtime.broker import free_port
from edgebp.runtime.config import write_config
from harness.commands import EDGEBP, background, line_matching, run, wait_until
from harness.databases import MONITORING, influxdb, prometheus
from harness.needs import ROOT, program
from harness.watching import state_when, watch

DASHBOARD = json.loads((MONITORING / "grafana.json").read_text(encoding="utf-8"))
PANELS = {panel["title"]: panel for panel in DASHBOARD["panels"]}
ESTIMATES = "Highest loadings", "Highest and lowest voltages", "Loadings now", "Voltages now"
TO_INFLUXDB = sys.executable, ROOT / "examples/to_influxdb.py"
GRID_NAME, BUS_NAME = 'Moor, side="1" \\', 'Mark\\"et, é=1 \\'
AREAS = {"town": list(range(1, 11)), "moor": list(range(11, 18))}
OPTIONS = {"model": "ac", "zero_injection": True, "forecast": "flat"}
USUAL_PU, HIGH_PU = 1.02, 1.08  # at the primary's busbar, whose limit is 1.06


def feeder(folder):
    grid = json.loads((ROOT / "examples/feeder/grid.json").read_text(encoding="utf-8"))
    grid["name"], grid["buses"][3]["name"], grid["branches"][1]["name"] = GRID_NAME, BUS_NAME, "L1"
    grid["branches"][1]["from_rating_a"] = 70  # of which it usually carries 61
    (path := folder / "grid.json").write_text(json.dumps(grid))
    return path


class Gateway(threading.Thread):
    """It sends `meters` four times a second: two voltmeters at the primary, the flows out of it,
    and the load of one station on the moor. The flows are those that the forecasts expect."""

    def __init__(self, grid, port):
        super().__init__()
        self.port, self.ended = port, threading.Event()
        (expecting := Estimator(grid, **OPTIONS)).feed(Reading("voltage", 2, USUAL_PU, 0.003))
        found = expecting.estimate().to_json()
        self.meters = {
            name: {"kind": "voltage", "bus": 2, "meter": name, "value": USUAL_PU, "std": 0.003}
            for name in ("main", "check")
        }
        for row in (row for row in found["branches"] if row["bus"] == 2):
            for kind, key in ("flow", "flow_mw"), ("q_flow", "flow_mvar"):
                place = {"kind": kind, "bus": 2, "to_bus": row["to_bus"]}
                self.meters[f"{kind}_{row['to_bus']}"] = place | {"value": row[key], "std": 0.02}
        load = found["buses"][-1]["injection_mw"]
        self.meters["moor"] = {"kind": "injection", "bus": 17, "value": load, "std": 0.01}

    def read(self, **values):
        self.meters = self.meters | {k: self.meters[k] | {"value": v} for k, v in values.items()}

    def run(self):
        noise = random.Random(0)
        while not self.ended.wait(0.25):
            scan = [
                meter | {"value": noise.gauss(meter["value"], meter["std"] / 10), "lifetime_s": 3}
                for meter in self.meters.values()
            ]
            messages = [
                (f"edgebp/{level(GRID_NAME)}/reading/{agent}", json.dumps(own))
                for agent, buses in AREAS.items()
                if (own := [reading for reading in scan if reading["bus"] in buses])
            ]
            publish.multiple(messages, "127.0.0.1", self.port)

    def end(self):
        self.ended.set()
        self.join()


def queries(story, panel):
    expressions = (target["expr"] for target in panel["targets"])
    return [e.replace("$watcher", story.watcher).replace("$__range", "1h") for e in expressions]


def drawn(story, title, moment):
    """Return what each of a panel's queries gives at a moment of the story."""
    return [story.prometheus.query(e, time=story.at[moment]) for e in queries(story, PANELS[title])]


def shown(story, title, moment):
    """Return the text of a panel that has one value."""
    (found,), settings = drawn(story, title, moment), PANELS[title]["fieldConfig"]["defaults"]
    if not found:
        return settings["noValue"]
    ((_, value),) = found
    text = f"{value:g}"
    return settings["mappings"][0]["options"][text]["text"] if "mappings" in settings else text


def alerts(story, moment):
    """Return the alerts whose conditions hold, whether or not they have lasted long enough."""
    rules, time_s = story.prometheus.rules(), story.at[moment]
    return {rule["name"] for rule in rules if story.prometheus.query(rule["query"], time=time_s)}


def reach(story, moment, verdict, alert=None, *conditions):
    """Wait for a scrape with that verdict, alert and conditions, and name its moment."""

    def reached():
        ((_, time_s),) = story.prometheus.query("timestamp(up) or on () vector(0)")
        story.at[moment] = time_s
        return (
            shown(story, "Verdict", moment) == verdict
            and all(story.prometheus.query(each, time=time_s) for each in conditions)
            and (not alert or (alert in alerts(story, moment) and pending()))
        )

    def pending():
        return story.prometheus.query(f'ALERTS{{alertname="{alert}"}}')

    wait_until(reached)


@pytest.fixture(scope="module")
def story(tmp_path_factory):
    folder, port, mqtt_port = tmp_path_factory.mktemp("monitoring"), free_port(), free_port()
    grid, address = feeder(folder), f"mqtt://127.0.0.1:{mqtt_port}"
    story = SimpleNamespace(watcher=f"127.0.0.1:{port}", at={})

    with contextlib.ExitStack() as databases:
        story.prometheus = databases.enter_context(prometheus(folder, port))
        story.influxdb = databases.enter_context(influxdb(folder))
        with contextlib.ExitStack() as fleet:
            start, agents = fleet.enter_context, {}
            broker = start(background(*EDGEBP, "broker", "--port", mqtt_port))
            line_matching(broker.stdout, "mqtt://")
            for name in AREAS:
                settings = {"name": name, "grid": str(grid), "broker": address, "areas": AREAS}
                write_config(config := folder / f"{name}.toml", settings | OPTIONS)
                agents[name] = start(background(*EDGEBP, "agent", config))
            tap = "tap", "--broker", address, "--channel", "estimate", "--json"
            tapped = start(background(*EDGEBP, *tap)).stdout
            write = f"{story.influxdb.url}/write?db=edgebp"
            writer = start(background(*TO_INFLUXDB, write, stdin=tapped))
            (gateway := Gateway(load_grid(grid), mqtt_port)).start()
            fleet.callback(gateway.end)
            store = folder / "store.db"
            watcher, url = start(
                watch("--broker", address, "--grid", grid, "--port", port, "--store", store)
            )

            checked = "sum(edgebp_agent_passes_check) == 2"
            reach(story, "healthy", "Good", None, checked, "edgebp_meters == 7")
            story.state = state_when(url, lambda state: state["verdict"] == "good")
            gateway.read(main=HIGH_PU, check=HIGH_PU, flow_3=1.5)
            reach(story, "high", "Good", "EdgebpPastLimit", "count(edgebp_alarms > 0) == 2")
            gateway.read(check=HIGH_PU + 0.05)
            reach(story, "suspect", "Suspect", "EdgebpSuspect")
            gateway.read(main=USUAL_PU, check=USUAL_PU)
            gateway.meters = {k: meter for k, meter in gateway.meters.items() if k != "check"}
            reach(story, "stopped", "Good, but", "EdgebpMetersStopped")
            agents["moor"].kill()
            reach(story, "silent", "Good, but", "EdgebpAgentSilent")
            gateway.end()
            assert writer.poll() is None, writer.stderr.read()
            broker.terminate()
            reach(story, "no broker", "No broker", "EdgebpNoEstimate")
            watcher.kill()
            reach(story, "down", "Watcher down", "EdgebpWatcherDown")
        yield story


def test_the_configuration_and_the_rules_are_valid():
    checked = run(program("promtool"), "check", "config", MONITORING / "prometheus.yml").stdout
    assert "1 rule files found" in checked
    run(program("promtool"), "check", "rules", "--lint-fatal", MONITORING / "alerts.yml")


@pytest.mark.slow
def test_each_alert_is_seen_to_fire_and_not_to():
    run(program("promtool"), "test", "rules", MONITORING / "alerts_test.yml")
    names = set(re.findall(r"- alert: (\w+)", (MONITORING / "alerts.yml").read_text()))
    cases = (MONITORING / "alerts_test.yml").read_text()
    assert set(re.findall(r"alertname: (\w+)\n +exp_alerts:\n", cases)) == names
    assert set(re.findall(r"alertname: (\w+)}", cases)) == names


@pytest.mark.slow
def test_each_metric_and_label_that_is_named_is_served(story):
    rules = story.prometheus.rules()
    assert {rule["health"] for rule in rules} == {"ok"}
    named = [(rule["query"], rule["annotations"]["summary"]) for rule in rules]
    for panel in PANELS.values():
        legends = " ".join(target.get("legendFormat", "") for target in panel["targets"])
        named += [(query, legends) for query in queries(story, panel)]
    for query, text in named:
        served = {"basis"} if "label_replace" in query else set()
        for selector in re.findall(r"\b(?:edgebp_\w+|up|ALERTS)\b(?:{.*?})?", query):
            series = story.prometheus.ask("series", **{"match[]": selector})
            assert series, selector
            served = served.union(*series)
            for label, choices in re.findall(r'(\w+)=~"([\w|]+)"', selector):
                assert {each[label] for each in series} == set(choices.split("|"))
        lists = " ".join(re.findall(r"\b(?:on|by|without|group_left) \((.*?)\)", query))
        labels = re.findall(r"\w+", lists) + re.findall(r"(?:\$labels\.|{{)(\w+)", text)
        assert set(labels) <= served, query


@pytest.mark.slow
def test_each_query_of_the_dashboard_gives_data(story):
    span = {"start": story.at["healthy"], "end": story.at["down"], "step": 0.25}
    for panel in PANELS.values():
        for query in queries(story, panel):
            assert story.prometheus.ask("query_range", query=query, **span)["result"], query
    source, watcher = DASHBOARD["templating"]["list"]
    selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", watcher["query"]).groups()
    series = story.prometheus.ask("series", **{"match[]": selector})
    assert [each[label] for each in series] == [story.watcher]
    users = [watcher, *(each for p in PANELS.values() for each in (p, *p["targets"]))]
    assert {each["datasource"]["uid"] for each in users} == {f"${{{source['name']}}}"}


@pytest.mark.slow
def test_a_healthy_fleet_raises_no_alert_and_is_drawn_as_the_watcher_has_it(story):
    assert alerts(story, "healthy") == set()
    titles = "Alarms", "Agents not heard", "Stopped meters", "Not estimated", "Store"
    assert [shown(story, title, "healthy") for title in titles] == [*"0000", "Recording"]
    for title, table, key, std in (
        ("Voltages now", "buses", "voltage_pu", "std_pu"),
        ("Loadings now", "branches", "loading_percent", "loading_std_percent"),
    ):
        values, bands = (
            {
                (each["bus"], each.get("to_bus"), each.get("name"), each["basis"]): v
                for each, v in found
            }
            for found in drawn(story, title, "healthy")
        )
        rows = [row for row in story.state[table] if row[key] is not None]
        assert len(values) == len(rows) and {place[3] for place in values} == {
            "readings",
            "forecast",
        }
        for row in (row for row in rows if row[std]):
            to_bus = str(row["to_bus"]) if "to_bus" in row else None
            place = str(row["bus"]), to_bus, row["name"], row["basis"]
            assert values[place] == pytest.approx(row[key], abs=row[std])
            assert bands[place] == pytest.approx(1.96 * row[std], rel=0.25)


@pytest.mark.slow
def test_each_trouble_is_shown_and_raises_its_alerts(story):
    assert alerts(story, "high") == {"EdgebpPastLimit"}
    (standing,) = drawn(story, "Standing alarms", "high")
    primary = {"alarm": "high_voltage", "bus": "2", "basis": "readings", "verdict": "good"}
    assert (primary, 1) in standing and shown(story, "Alarms", "high") == str(len(standing))
    assert (primary | {"alarm": "overload", "to_bus": "3", "circuit": "1"}, 1) in standing
    (standing,) = drawn(story, "Standing alarms", "suspect")
    assert {labels["verdict"] for labels, _ in standing} == {"suspect"}
    assert shown(story, "Stopped meters", "stopped") == "1"
    assert shown(story, "Agents not heard", "silent") == "1"
    assert ({"agent": "moor"}, 0) in drawn(story, "Agents", "silent")[0]
    assert alerts(story, "no broker") == {"EdgebpNoEstimate"}
    assert alerts(story, "down") == {"EdgebpWatcherDown"}


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["suspect", "no broker", "down"])
def test_a_value_that_is_stale_or_not_good_is_not_drawn(story, moment):
    for title in ESTIMATES:
        assert all(drawn(story, title, "healthy")) and not any(drawn(story, title, moment))
    assert shown(story, "Alarms", moment) != "0"
    assert moment == "suspect" or shown(story, "Stopped meters", moment) == "Unknown"
    for title, panel in PANELS.items():  # Or Grafana would show the last value that there was.
        instants = {target["instant"] for target in panel["targets"]}
        assert instants == {panel["type"] in ("stat", "table")}, title


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lost", "after_s", "is_drawn"),
    [("nothing", 30, True), ("nothing", 90, False), ("readings", 30, False)],
)
def test_nor_is_a_good_one_of_an_old_scrape_or_of_no_readings(
    story, tmp_path, lost, after_s, is_drawn
):
    """promtool gets the healthy scrape as the last, which Prometheus repeats for 5 minutes."""
    series = []
    for labels, value in story.prometheus.query('{job="edgebp"}', time=story.at["healthy"]):
        name = ",".join(f"{key}={json.dumps(text)}" for key, text in labels.items())
        value = 1 if labels.get("outage") == lost else value
        series.append({"series": f"{{{name}}}", "values": f"{value:f}"})
    expected = {
        "eval_time": f"{after_s}s",
        "exp_samples": [{"labels": "{}", "value": 1}] * is_drawn,
    }
    asked = [
        {"expr": f"group({query})"} | expected
        for title in (*ESTIMATES, "Alarms")
        for query in queries(story, PANELS[title])
    ]
    case = {"interval": "1m", "input_series": series, "promql_expr_test": asked}
    (path := tmp_path / "case.yml").write_text(json.dumps({"tests": [case]}))
    run(program("promtool"), "test", "rules", path)


@pytest.mark.slow
def test_influxdb_has_the_good_estimates_under_their_names(story):
    def before(moment, rows):
        return [row for row in rows if row["time"] <= story.at[moment]][-1]

    voltages = story.influxdb.query("SELECT * FROM voltage_pu WHERE bus = '2'")
    assert before("healthy", voltages)["value"] == pytest.approx(USUAL_PU, abs=0.002)
    assert before("healthy", voltages)["std"] == pytest.approx(0.003 / 2**0.5, rel=0.25)
    assert max(row["value"] for row in voltages) == pytest.approx(HIGH_PU, abs=0.002)
    verdicts = story.influxdb.query("SELECT * FROM verdict WHERE agent = 'town'")
    assert "suspect" in {row["value"] for row in verdicts}
    assert {r["time"] for r in voltages} <= {r["time"] for r in verdicts if r["value"] == "good"}
    market = before("healthy", story.influxdb.query("SELECT * FROM injection_mw WHERE bus = '4'"))
    assert (market["grid"], market["name"]) == ('Moor, side="1" %5C', BUS_NAME)
    loadings = story.influxdb.query("SELECT * FROM loading_percent")
    for row in story.state["branches"]:
        place = str(row["bus"]), str(row["to_bus"])
        found = before("healthy", [r for r in loadings if (r["bus"], r["to_bus"]) == place])
        assert found["basis"] == row["basis"]
        assert found["value"] == pytest.approx(
            row["loading_percent"], abs=row["loading_std_percent"]
        )


@pytest.mark.slow
def test_the_writer_leaves_out_what_is_retained_or_unknown_and_tells_of_faults(story):
    def piped(url, *records):
        text = "".join(json.dumps(record) + "\n" for record in records)
        return subprocess.run([*TO_INFLUXDB, url], input=text, capture_output=True, text=True)

    def record(time_s, retained=False, **changes):
        flow = {"bus": 1, "to_bus": 2, "circuit": 1, "flow_mw": 5, "std_mw": 1, "observable": True}
        guess = flow | {"to_bus": 3, "observable": False, "basis": "none"}
        tables = {"buses": [], "branches": [flow | {"name": "a\nb value=1"}, guess]}
        estimate = {"time": time_s, "verdict": "good", "current": True} | tables | changes
        return {"topic": "edgebp/dc/estimate/a", "retained": retained, "payload": estimate}

    url = f"{story.influxdb.url}/write?db="
    records = record(1, True), record(2, current=False), record(3, buses=None), record(4.5)
    done = piped(url + "edgebp", *records, record(4.75))
    assert done.returncode == 0 and "edgebp/dc/estimate/a: not an estimate" in done.stderr
    (row,) = story.influxdb.query("SELECT * FROM flow_mw WHERE grid = 'dc'")
    assert (row["time"], row["to_bus"], row["value"], row["name"]) == (4.5, "2", 5, "a\nb value=1")
    done = piped(url + "absent", record(5))
    assert done.returncode == 1 and "404" in done.stderr and "database not found" in done.stderr
