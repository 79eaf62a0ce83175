"""Each page's commands run as they stand, but for ports, hosts and the root of an installation."""

import contextlib
import functools
import json
import os
import platform
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pytest

from edgebp import load_grid, read_readings
from edgebp.runtime.broker import free_port
from harness import oracle, saved_cases
from harness.commands import EDGEBP, background, call, line_matching, wait_until
from harness.databases import Prometheus, influxdb
from harness.devices import library
from harness.needs import ROOT, need, program
from harness.provisioned import broker_of
from harness.watching import state_when, watch
from tests.manual.page import DOCS, PAGES, Page, blocks, stated
from tests.manual.printed import (
    COLUMNS,
    IEEE14,
    assert_good_and_observable,
    assert_least_squares,
    assert_near_the_truth,
    rows,
    tables,
    value,
)

FOLLOWED = set()
PNG = b"\x89PNG"


def follows(name):
    """Give a test that page, and fail it unless it has run all of the page's commands."""
    FOLLOWED.add((DOCS / name).resolve())

    def decorate(test):
        @functools.wraps(test)
        def to_the_end(page, **fixtures):
            test(page, **fixtures)
            assert not page.left

        return pytest.mark.parametrize("page", [name], indirect=True)(to_the_end)

    return decorate


@pytest.fixture
def page(request, tmp_path, monkeypatch):
    """The page, in a clone whose `./run` has nothing left to install."""
    for folder in "examples", "nodes", "deploy/monitoring":
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / "run").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m edgebp "$@"\n')
    (tmp_path / "run").chmod(0o755)
    monkeypatch.chdir(tmp_path)
    need(os.name == "posix", "a Unix shell")
    return Page(request.param)


def test_every_page_with_a_command_is_followed():
    assert {p for p in PAGES if blocks(p, "sh") or blocks(p, "python")} == FOLLOWED


@pytest.mark.slow
@follows("../README.md")
def test_the_first_command_shows_a_fleet(page):
    with page.start() as output:
        url = line_matching(output, r"http://\S+")[0]
        state = state_when(
            url, lambda s: s["verdict"] == "good" and s["basis"]["buses"]["none"] == 0
        )
        assert [agent["state"] for agent in state["agents"]] == ["online"] * 14


@pytest.mark.slow
@follows("emulate.md")
def test_emulate(page):
    program("mosquitto_pub"), library("matplotlib")
    played = page.run()
    assert_good_and_observable(played)
    for line in blocks(page.name, "text")[0][0].splitlines():
        assert line.partition(" s  ")[2] + "\n" in played

    page.instead["1883"] = port = free_port()
    on_it = f"--broker mqtt://127.0.0.1:{port}"
    with contextlib.ExitStack() as running:
        line_matching(running.enter_context(page.start(f"--port {port}")), "mqtt://")
        line_matching(running.enter_context(page.start()), "14 of 14 agents online")
        tapped = running.enter_context(page.start(on_it))
        line_matching(tapped, " bp ")
        page.run()
        line_matching(tapped, " reading ")
        line_matching(tapped, r"bp +bus1 .* belief .*3\.125")
        with watch(*on_it.split()) as (_, url):  # until the next command has something to read
            state_when(url, lambda s: s["buses"][1:] and s["buses"][1]["observable"])
        (bus,) = json.loads(page.run())["buses"]
        links = json.loads(page.run())["links"]
        messages = [json.loads(line) for line in page.run(on_it).splitlines()]
    exact = -np.degrees(0.05917), np.degrees(0.05917) / 100  # from the line's reactance
    assert (bus["angle_deg"], bus["std_deg"]) == pytest.approx(exact)
    said = stated(page.name, r"at (\S+)° with a standard deviation of (\S+)°")
    assert [*map(float, said)] == pytest.approx(exact, abs=5e-4)
    assert [1, 2, 5] in (link["separator"] for link in links)
    sent = (each["payload"] for each in messages if each["topic"].endswith("bp/bus1/bus2"))
    layer = next(each["layers"][0] for each in sent if each["kind"] == "belief")
    for key, quoted in json.loads(
        f"{{{','.join(blocks(page.name, 'text')[1][0].splitlines())}}}"
    ).items():
        assert np.array(layer[key]) == pytest.approx(np.array(quoted), rel=0.02, abs=1e-70)

    assert "bus 14" in page.run().lower()
    assert [path.read_bytes()[:4] for path in Path("figures").iterdir()] == [PNG] * 3
    for output in page.run(), page.run():
        assert_good_and_observable(output)
        assert_least_squares(output, "readings.csv")
    undamped = "estimate", "ieee14", "examples/readings.csv", "--method", "loopy", "--no-damping"
    assert "diverge" in call(*undamped, status=1).stderr


@pytest.mark.slow
@follows("transmission.md")
def test_transmission(page):
    openpyxl = library("openpyxl")
    *_, allowing, exact, fleet = (page.run() for _ in range(6))
    wild = set(stated("calibrate.md", r"wild, at (\S+), (\S+) and (\S+) "))
    assert "allow for them with --model-error 5" in exact.split("diagnosis:\n")[1].splitlines()[0]

    titles, *times = openpyxl.load_workbook("valley/day.xlsx").active.values
    assert {f"{row[0]:%H:%M}" for row in times if row[1] == "settling"} == wild
    assert wild <= set(re.findall(r"'  \S+ (\S+):00 ", allowing))  # the bad readings
    assert (len(times), len(titles)) == (96, 3 + 6 + 1)
    assert_good_and_observable(fleet)
    (hour,) = stated(page.name, r"estimate for (\S+), which")
    (written,) = (row for row in times if f"{row[0]:%H:%M}" == hour)
    for bus, kilovolts in zip(load_grid("valley/grid.json").buses, written[3:9], strict=True):
        found = bus.base_kv * value(tables(fleet), "voltage", bus.number)
        assert found == pytest.approx(kilovolts, rel=1e-4)
    assert value(tables(fleet), "flow", 101, 102) == pytest.approx(written[9], abs=1e-4)


@pytest.mark.slow
@follows("calibrate.md")
def test_calibrate(page):
    """Its claims about the example's true errors are checked in test_valley.py."""
    _, report, corrected = (page.run() for _ in range(3))
    assert "\n  3. " not in report and "What the readings cannot tell:" in report
    wild = set(stated(page.name, r"wild, at (\S+), (\S+) and (\S+) "))
    assert set(re.findall(r"'  \S+ (\S+):00 ", corrected)) == wild  # the bad readings
    assert Path("valley/day.png").read_bytes().startswith(PNG)

    files = "valley/corrected.json", "--assign", "valley/stations.toml", "--out", "fleet"
    call("provision", *files, "--model", "ac", "--model-error", 5)
    bundle = tomllib.loads(Path("fleet/eastfield/agent.toml").read_text())
    meters = {meter["meter"]: meter for meter in bundle["sources"][0]["meters"]}
    assert meters["EASTFIELD.L101.P"]["scale"] == pytest.approx(1 / 1.03, abs=0.005)
    transformer = load_grid("fleet/eastfield/grid.json").branches[6]
    assert transformer.tap == pytest.approx(0.95, abs=2 * transformer.uncertainty.tap)


@pytest.mark.slow
@follows("feeder.md")
def test_feeder(page):
    """The true values are those of the power flows from which the example's readings are made."""
    _, rough, shaped, _, fleet, _ = (page.run() for _ in range(6))
    script = runpy.run_path(str(ROOT / "examples/feeder/make_day.py"))
    buses, branches = (
        np.array(each)
        for each in zip(*((s["bus"], s["branch"]) for s in script["power_flows"]()), strict=True)
    )
    amperes = np.hypot(branches[..., 13], branches[..., 14]) / buses[:, 2:3, 7] / 11e-3 / 3**0.5
    loadings, kilovolts = 100 * amperes[:, 2] / 105, 11 * buses[..., 7]
    lost_kw = 1e3 * (branches[:, 1:, 13] + branches[:, 1:, 15]).sum(axis=1)
    true = loadings.max(), kilovolts[:, 16].max(), (lost_kw[1:] + lost_kw[:-1]).sum() / 8
    names = "highest loading", "at Moor End", "lines' losses"
    for name, exact in zip(names, true, strict=True):
        cells = stated(page.name, rf"{name} \| (.*?) \| (.*?) \|")
        assert cells[0] in shaped
        found, band, said = map(float, re.findall(r"[\d.]+", " ".join(cells).replace(",", "")))
        assert said == pytest.approx(exact, rel=5e-4)
        assert abs(found - exact) < band
    assert rough.endswith(": 96 good\n") and shaped.endswith(": 96 good\n")

    written = rows("feeder/estimates.csv")
    times = list(dict.fromkeys(row["time"] for row in written))
    for key in ("overload", "high_voltage", "low_voltage"):
        alarms = [row for row in written if float(row[f"{key}_probability"] or 0) >= 0.95]
        assert bool(alarms) == (key != "low_voltage")
        for at, bus in ((times.index(row["time"]), int(row["bus"])) for row in alarms):
            overloaded = bus == 3 and loadings[at] > 100
            assert overloaded if key == "overload" else kilovolts[at, bus - 1] > 11.66

    assert fleet.endswith("verdict: good\n")
    at_one = [row for row in written if row["time"] == times[4] and row["kind"] == "voltage"]
    assert len(at_one) == 17
    for row in at_one:
        shown = tables(fleet)[COLUMNS["voltage"], int(row["bus"])]
        assert shown.startswith("~") == (row["basis"] == "forecast")
        assert float(shown.lstrip("~")) == pytest.approx(float(row["value"]), abs=1e-4)
    assert rows("feeder/fleet/solarpark/forecast.csv") == rows("feeder/forecast.csv")


@follows("verdicts.md")
def test_verdicts(page):
    flagged, rejected = page.run(), page.run()
    assert "verdict: SUSPECT" in flagged
    assert_least_squares(flagged, "bad-reading.csv")
    assert_least_squares(rejected, "bad-reading.csv", but_row=4)


@pytest.mark.slow
@follows("deploy.md")
def test_deploy(page):
    """One folder stands for the root of both the broker's host and the device."""
    need(
        os.geteuid() == 0 and Path("/usr/bin/python3").exists(), "to be root, and /usr/bin/python3"
    )
    program("mosquitto"), program("systemd-sysusers")
    version = re.search(r"3\.\d+", subprocess.check_output(["/usr/bin/python3", "-V"], text=True))[
        0
    ]
    with tempfile.TemporaryDirectory() as folder:  # unlike tmp_path, open to the services' users
        (root := Path(folder)).chmod(0o755)
        address = f"127.0.0.1:{free_port()}"
        page.instead = {
            "hub.example.net:8883": address,
            "hub.example.net": address,
            "deploy/kit.sh": f"{ROOT}/deploy/kit.sh --arch {platform.machine()} --python {version}",
            "install.sh": f"install.sh --root {root}",
            "/etc/edgebp": root / "etc/edgebp",
            "sudo edgebp": root / "usr/local/bin/edgebp",
            "sudo ": "",
        }
        page.run()
        assert "installs edgebp[modbus,iec104,dnp3]" in page.run(PYTHON=sys.executable)
        for name in "broker", "bus2":
            shutil.copytree(f"fleet/{name}", name)
        page.run(), page.run(), page.run()
        rehearsal = stated(page.name, r"broker with `(.*?)`, and the agent with `(.*?)`")
        broker, agent = (each.replace("/tmp/root", folder).split() for each in rehearsal)
        with background(*broker) as started:
            line_matching(started.stderr, "mosquitto version .* running")
            with background(*agent, env={}) as running:
                line_matching(running.stderr, "bus2 of ieee14 is starting")
            assert "ok    source csv: flow 2-" in page.run(PYTHONPATH="")

        assert "for the whole fleet:\n  threshold: from 4.0 to 5.0\n" in page.run()
        for slot in "b", "a":
            page.run()
            assert (root / "opt/edgebp/current").resolve().name == slot
    assert page.run().endswith(": north broker\n")
    assert page.run().endswith(": broker\n")
    page.run()
    planned = json.loads(call("plan", "thin/bus4/agent.toml", "--traffic").stdout)["areas"]
    assert [f"{max(a['idle_mb_a_day'] for a in planned):g}"] == [*stated(page.name, r"(\d+) MB a")]


@pytest.fixture
def flow_4_5(page):
    """Run a provisioned fleet that reads the example's readings, and give their exact estimate."""
    source = '[[substations.all.sources]]\ntype = "csv"\nfile = "examples/readings.csv"\n'
    ageing = "[substations.all.ageing]\nlifetime_s = inf\n"
    Path("one.toml").write_text(f"[substations.all]\nbuses = {[*range(1, 15)]}\n{source}{ageing}")
    broker = f"mqtts://127.0.0.1:{free_port()}"
    call("provision", "ieee14", "--assign", "one.toml", "--broker", broker, "--out", "fleet")
    with broker_of(Path("fleet").resolve()), background(*EDGEBP, "agent", "fleet/all/agent.toml"):
        yield oracle.solve(IEEE14, read_readings("examples/readings.csv", IEEE14)).flows[6]


@pytest.mark.slow
@follows("watch.md")
def test_watch(page, flow_4_5):
    with page.start() as output:
        url = line_matching(output, r"http://\S+")[0]
        state = state_when(url, lambda state: state["branches"][6]["observable"])
        assert state["branches"][6]["flow_mw"] == pytest.approx(flow_4_5)
        assert state["store"]["file"]
    *_, series = (page.run() for _ in range(4))
    # The scenario switches three times in its first minute, and the last report is spurious.
    told = [row["text"] for row in rows("events.csv") if row["event"] == "switching"]
    assert [text.split()[1] for text in told] == ["2-4", "2-4", "6-13"]
    assert "Line 6-13 is reported open, but the readings fit it being closed." in series
    readings = [tuple(row.values())[:6] for row in rows("stored.csv")]
    assert len(set(readings)) == len(readings)  # No meter has two values at one time.


@pytest.mark.slow
@follows("connect.md")
def test_connect(page, flow_4_5, tmp_path):
    program("mbpoll"), program("prometheus"), program("curl")
    page.instead = {port: free_port() for port in ("5020", "9480", "9090")}
    (table, _), monitor = blocks(page.name, "toml")[0], Path("fleet/monitor/monitor.toml")
    shutil.copy("examples/scada-points.csv", monitor.parent)
    assert set(blocks(page.name, "text")[0][0].split()) < set(
        Path("examples/scada-points.csv").read_text().split()
    )
    monitor.write_text(monitor.read_text() + table.replace("5020", str(page.instead["5020"])))
    with watch("--config", monitor) as (_, url):
        state_when(url, lambda s: s["verdict"] == "good" and s["branches"][6]["observable"])
        assert float(page.run().split()[-1]) == pytest.approx(flow_4_5, rel=1e-5)

    cells, solved = tables(page.run()), saved_cases.power_flow(Path("evening.m"))
    voltages = [float(cells["voltage (p.u.)", bus].lstrip("~")) for bus in range(1, 18)]
    assert solved["bus"][:, 7] == pytest.approx(voltages, abs=1e-6)  # as they are printed
    (read,) = (row for row in rows("examples/feeder/day.csv") if "19:15" in str(row))
    assert 1000 * solved["branch"][1, 13] == pytest.approx(float(read["PRIMARY.TOWN.P"]), rel=0.01)
    page.run_python()

    config = Path("deploy/monitoring/prometheus.yml")
    scraping = config.read_text().replace(":9480", f":{page.instead['9480']}")
    config.write_text(scraping.replace(": 5s", ": 500ms"))
    with page.start(), page.start() as log:
        line_matching(log, "ready to receive web requests")
        server = Prometheus(f"http://127.0.0.1:{page.instead['9090']}")
        ((_, found),) = wait_until(
            lambda: server.query('edgebp_branch_flow_mw{bus="4",to_bus="5"}')
        )
        assert found == pytest.approx(flow_4_5)
        assert server.rules()

    with influxdb(tmp_path) as database:
        database.query("DROP DATABASE edgebp")
        page.instead |= {"http://127.0.0.1:8086": database.url, "curl": "curl --noproxy '*'"}
        page.run()
        with page.start():
            query = "SELECT * FROM flow_mw WHERE bus = '4' AND to_bus = '5'"
            assert wait_until(lambda: database.query(query))[0]["value"] == pytest.approx(flow_4_5)


@pytest.mark.slow
@follows("reference/scenarios.md")
def test_scenarios(page):
    output = page.run()
    assert_near_the_truth(output, 14)
    recorded, cells = rows("run.csv"), tables(output)
    assert ", ".join(recorded[0]) == stated(page.name, r"columns are `(.*?)`")[0]
    last = {row["bus"]: float(row["value"]) for row in recorded if row["kind"] == "angle"}
    assert last == pytest.approx({bus: value(cells, "angle", bus) for bus in last}, abs=1e-6)
    assert Path("run.png").read_bytes().startswith(PNG)


@follows("reference/api.md")
def test_api(page):
    with background(*EDGEBP, "broker", "--port", 0) as broker:
        address, config = line_matching(broker.stdout, r"mqtt://\S+")[0], Path("nodes/bus4.toml")
        config.write_text(config.read_text().replace("mqtt://127.0.0.1:1883", address))
        page.run_python()
