"""What the commands of each page must print. A page's function takes their outputs, in order."""

import csv
import json
import re
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest

from edgebp import load_grid, read_readings
from harness import oracle, saved_cases
from harness.needs import ROOT

EXPECTED = {}
IEEE14 = load_grid("ieee14")
COLUMNS = {
    "angle": "angle (deg)",
    "voltage": "voltage (p.u.)",
    "flow": "flow (MW)",
    "q_flow": "flow (Mvar)",
    "injection": "injection (MW)",
    "q_injection": "injection (Mvar)",
}


def page(*names):
    return lambda check: EXPECTED.update(dict.fromkeys(names, check))


def stated(name, pattern):
    words = " ".join((ROOT / "docs" / name).read_text(encoding="utf-8").split())
    return re.search(pattern, words).groups()


def tables(output):
    """Each printed cell, by its column's title and its bus, or the two buses of its branch."""
    cells = {}
    for table in output.split("\n\n"):
        titles, *rows = (re.split(r" {2,}", line.strip()) for line in table.splitlines())
        for row in rows if titles[0] == "bus" else ():
            place = tuple(map(int, row[: 1 + ("to bus" in titles)]))
            cells |= {(title, *place): cell for title, cell in zip(titles, row, strict=False)}
    return cells


def value(cells, kind, bus, to_bus=None):
    return float(cells[(COLUMNS[kind], int(bus), *([int(to_bus)] if to_bus else []))])


def rows(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_good_and_observable(output):
    assert output.endswith("verdict: good\n")
    assert {cell for key, cell in tables(output).items() if key[0] == "observable"} == {"yes"}


def assert_least_squares(output, file, but_row=None):
    readings = [r for r in read_readings(f"examples/{file}", IEEE14) if r.row != but_row]
    exact, cells = oracle.solve(IEEE14, readings), tables(output)
    angles = [value(cells, "angle", bus.number) for bus in IEEE14.buses]
    assert angles == pytest.approx(exact.angles, abs=1e-6)


def assert_near_the_truth(output, buses):
    """Each observable angle, to within five of its standard deviations as they are printed."""
    table = re.search(r"^bus +angle.*\n((?:.+\n)+)", output, re.M)[1]
    found = [line.split() for line in table.splitlines()]
    assert len(found) == buses
    known = [row for row in found[1:] if row[3] == "yes"]
    cells = tables(output)
    assert known
    for bus, angle, std, *_ in known:
        assert abs(float(angle) - float(cells["true (deg)", int(bus)])) < 5 * float(std)


def assert_the_valleys_day(output):
    times, hour, off_mw = stated("exports.md", r"has (\d+) times.* at (\S+), which is (\d+) MW")
    *_, bad, _, _, total = output.splitlines()
    assert total.startswith(f"{times} estimates") and total.endswith(": 95 good, 1 settling")
    day = {
        row["SampleTime"][-5:]: row["NORTHGATE.L102.P"] for row in rows("examples/valley/day.csv")
    }
    assert bad.startswith(f"flow 101-102 'NORTHGATE.L102.P'  2026-03-25 {hour}:00")
    assert day[hour] in bad.split()
    usual_mw = (float(day["09:45"]) + float(day["10:15"])) / 2
    assert float(day[hour]) - usual_mw == pytest.approx(float(off_mw), abs=3)


@page("README.md")
def readme(day):
    assert_the_valleys_day(day)
    assert day.count("5 of 5 buses observable") == 96


@page("your-own-grid.md")
def your_own_grid(converted, advice, exact, allowing, calibrated, corrected, fleet, provisioned):
    """The claims about the example's true errors are checked in test_valley.py."""
    (first_advice,) = stated("your-own-grid.md", r" > (.*?) ## ")
    assert exact.split("diagnosis:\n")[1].splitlines()[0].endswith(first_advice)
    wild = set(stated("your-own-grid.md", r"wild, at (\S+), (\S+) and (\S+) "))
    assert set(re.findall(r"^\S+ (\S+):00 +settling", allowing, re.M | re.I)) == wild
    assert set(re.findall(r"'  \S+ (\S+):00 ", corrected)) == wild  # the bad readings
    assert set(re.findall(r" good .* bad: .* '(\S+)'", allowing)) == {"EASTFIELD.L101.P"}
    assert "\n  3. " not in calibrated and "bad or stuck: 3." in calibrated
    assert Path("valley/day.png").read_bytes().startswith(b"\x89PNG")

    assert_good_and_observable(fleet)
    (hour,), cells = stated("your-own-grid.md", r"estimate for (\S+), which"), tables(fleet)
    written = [row for row in rows("valley/estimates.csv") if row["time"].endswith(f" {hour}:00")]
    at_buses = [row for row in written if row["kind"] in COLUMNS and not row["to_bus"]]
    assert len(at_buses) == 24
    for row in at_buses:
        assert value(cells, row["kind"], row["bus"]) == pytest.approx(float(row["value"]), abs=1e-4)

    bundle = tomllib.loads(Path("valley/fleet/eastfield/agent.toml").read_text())
    meters = {meter["meter"]: meter for meter in bundle["sources"][0]["meters"]}
    assert meters["EASTFIELD.L101.P"]["scale"] == pytest.approx(1 / 1.03, abs=0.005)
    transformer = load_grid("valley/fleet/eastfield/grid.json").branches[6]
    assert transformer.tap == pytest.approx(0.95, abs=2 * transformer.uncertainty.tap)
    assert bundle["model_error"] == 5


@page("exports.md")
def a_row_for_each_time(summary):
    written, measured = rows("day.csv"), rows("examples/valley/day.csv")
    assert "96 estimates" in summary and len(written[0]) == 3 + 5 + 2
    for row, meters in zip(written, measured, strict=True):
        kilovolts = float(row["voltage_kv 101 Northgate"])
        assert kilovolts == pytest.approx(float(meters["NORTHGATE.BUS.KV"]), abs=2)


@page("feeder.md")
def a_thin_feeder(rough, shaped, advice, fleet, provisioned):
    """The true values are those of the power flows from which the example's readings are made."""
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
        cells = stated("feeder.md", rf"{name} \| (.*?) \| (.*?) \|")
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


@page("getting-started.md", "paper.md")
def sound_readings(output):
    assert_good_and_observable(output)
    assert_least_squares(output, "readings.csv")


@page("bad-data.md")
def a_rejected_reading(output):
    assert_good_and_observable(output)
    assert re.search(r"flow 2-4 +4 +85.5 .* yes\n", output)
    assert_least_squares(output, "bad-reading.csv", but_row=4)


@page("diagnosis.md")
def a_flagged_reading(output):
    assert "verdict: SUSPECT" in output
    assert_least_squares(output, "bad-reading.csv")


@page("advice.md")
def too_few_meters(output, stations):
    exact = oracle.solve(IEEE14, read_readings("examples/few-meters.csv", IEEE14))
    lacking = [str(bus) for bus, std in enumerate(exact.angle_stds, 1) if std > 1e6]
    assert output.startswith(f"Not observable, 2 of 14 buses: {', '.join(lacking)}.")
    listed = re.findall(r"^  \d  bus (\d+) .*? V .*? V +([\d.]+)%", stations, re.M)
    loadings = [float(percent) for _, percent in listed]
    assert len(dict(listed)) == 5 and loadings == sorted(loadings, reverse=True)


@page("model-error.md")
def model_error(estimated):
    assert_good_and_observable(estimated)


@page("ac.md")
def ac(estimated, emulated):
    assert_good_and_observable(estimated)
    cells = tables(estimated)
    for row in rows("examples/ac-readings.csv"):
        found = value(cells, row["kind"], row["bus"], row["to_bus"])
        assert found == pytest.approx(float(row["value"]), abs=4 * float(row["std"]))
    assert_good_and_observable(emulated)
    assert_near_the_truth(emulated, 14)


@page("grid-file.md")
def a_converted_grid(converted, emulated):
    assert converted == "north.json: 30 buses and 41 branches\n"
    assert_near_the_truth(emulated, 30)


@page("exchange.md")
def exchanged_models(zipped, with_couplers):
    assert zipped == "grid.json: 2 buses and 1 branches\n"
    assert with_couplers == "grid.json: 3 buses and 3 branches\n"
    (behind_a_switch,) = (b for b in load_grid("grid.json").branches if not b.in_service)
    assert (behind_a_switch.from_bus, behind_a_switch.energised_from) == (2, 3)


@page("scenarios.md")
def a_recording_and_an_imperfect_grid(output, imperfect):
    assert_good_and_observable(imperfect)
    assert_near_the_truth(imperfect, 14)
    assert_near_the_truth(output, 14)
    recorded, cells = rows("run.csv"), tables(output)
    assert ", ".join(recorded[0]) == stated("scenarios.md", r"columns are `(.*?)`")[0]
    last = {row["bus"]: float(row["value"]) for row in recorded if row["kind"] == "angle"}
    assert last == pytest.approx({bus: value(cells, "angle", bus) for bus in last}, abs=1e-6)
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


@page("verdicts.md")
def all_three_verdicts(output):
    assert set(re.findall(r"verdict: (\w+)", output)) == {"good", "SETTLING", "SUSPECT"}
    assert_near_the_truth(output, 14)


@page("deploy.md")
def a_bundle_for_each_bus(output):
    assert output.startswith("fleet: 14 agents on mqtts://hub.example.net:8883, with certificates")
    assert len(list(Path("fleet").glob("bus*/agent.toml"))) == 14


@page("traffic.md")
def a_resolution(emulated, provisioned, planned):
    most = max(area["idle_mb_a_day"] for area in json.loads(planned)["areas"])
    assert f"{most:g} MB a day" in provisioned
    assert_near_the_truth(emulated, 14)
    assert tomllib.loads(Path("thin/bus4/agent.toml").read_text())["resolution"] == 0.5


@page("security.md")
def credentials(provisioned, renewed, revoked):
    agents = len(list(Path("fleet").glob("*/agent.toml")))
    assert provisioned.startswith(f"fleet: {agents} agents on mqtts://hub.example:8883, with cert")
    assert renewed.endswith(": north broker\n")
    assert revoked.endswith(": broker\n")


@page("changing.md")
def a_changed_setting(repeated, changed, turned_on, turned_off):
    assert repeated.endswith("Nothing has changed.\n")
    assert "for the whole fleet:\n  threshold: from 4.0 to 5.0\n" in changed
    assert "model_error: from none to 5.0\n" in turned_on
    assert "model_error: from 5.0 to none\n" in turned_off
    assert "threshold = 5" in Path("fleet/north/agent.toml").read_text()


@page("calibration.md")
def calibration(report):
    assert "\n  3. " not in report and "What the readings cannot tell:" in report
    assert abs(load_grid("corrected.json").branches[6].tap - 0.95) < 0.005  # as make_day.py has it
    scales = {row["tag"]: float(row["scale"] or 1) for row in rows("corrected.csv")}
    assert scales["EASTFIELD.L101.P"] == pytest.approx(1 / 1.03, abs=0.005)


@page("results.md")
def results(_):
    with Path("estimate.csv").open(encoding="utf-8-sig") as file:
        assert {row["verdict"] for row in csv.DictReader(file)} == {"good"}


@page("limits.md")
def limits(output):
    """Each violation and the losses are within their bands of PYPOWER's power flows."""
    assert " ".join(stated("limits.md", r"```text (.*?) ```")) in " ".join(output.split())
    truths = list(runpy.run_path("examples/feeder/make_day.py")["power_flows"]())
    summary = json.loads(Path("summary.json").read_text())
    high = [each for each in summary["violations"] if each["kind"] == "high_voltage"]
    assert len(high) == output.count("HIGH VOLTAGE") > 3
    for each in high:
        true = truths[round(each["worst_time"] % 86400 / 900)]["bus"][each["bus"] - 1, 7]
        assert each["limit"] < true == pytest.approx(each["value"], abs=3 * each["std"])
    true_mwh = sum(each["branch"][:, [13, 15]].sum() for each in truths) / 4
    lost = summary["lost_energy"]
    assert lost["mwh"] == pytest.approx(true_mwh, abs=1.96 * lost["std_mwh"])


@page("studies.md")
def studies(estimated, _emulated, _exported):
    """The feeder's head is metered, and the scenario has opened line 2-4 by its end."""
    solved, cells = saved_cases.power_flow(Path("evening.m")), tables(estimated)
    voltages = [float(cells["voltage (p.u.)", bus].lstrip("~")) for bus in range(1, 18)]
    assert solved["bus"][:, 7] == pytest.approx(voltages, abs=1e-6)  # as they are printed
    (read,) = (row for row in rows("examples/feeder/day.csv") if "19:15" in str(row))
    assert 1000 * solved["branch"][1, 13] == pytest.approx(float(read["PRIMARY.TOWN.P"]), rel=0.01)
    assert [b.in_service for b in load_grid("latest.json").branches[2:5]] == [True, False, True]


@page("store.md")
def store(_emulated, _events, _readings, series):
    """The scenario switches three times in its first minute, and the last report is spurious."""
    told = [row["text"] for row in rows("events.csv") if row["event"] == "switching"]
    assert [text.split()[1] for text in told] == ["2-4", "2-4", "6-13"]
    assert "Line 6-13 is reported open, but the readings fit it being closed." in series
    readings = [tuple(row.values())[:6] for row in rows("stored.csv")]
    assert len(set(readings)) == len(readings)  # No meter has two values at one time.
