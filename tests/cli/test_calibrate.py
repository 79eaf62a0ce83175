"""`edgebp calibrate`: what it prints and writes, and what it refuses."""

import csv

import pytest

from edgebp import load_grid, read_readings, save_grid
from harness.commands import call, call_json, on_a_terminal
from harness.miscalibrated import World, feeder, write_export
from harness.needs import shared

GRID = feeder(5)


@pytest.fixture
def day(tmp_path, monkeypatch):
    """A feeder's files, in which one meter reads 8% too high."""
    monkeypatch.chdir(tmp_path)
    world = World(GRID, 1)
    world.gains["flow", 2, 3, 1] = 1.08
    save_grid(GRID, "grid.json")
    write_export(readings := world.day(12), tmp_path / "day.csv", tmp_path / "points.csv")
    return readings


CALIBRATE = "calibrate", "grid.json", "day.csv", "--points", "points.csv"


def test_it_names_the_meter_and_writes_both_files(day):
    text = call(*CALIBRATE, "-o", "new.json", "--points-out", "new.csv").stdout
    assert "1. The flow meter 'flow.2.3.1' at bus 2 on line 2-3 reads" in text and "2. " not in text
    result = call_json(*CALIBRATE)
    assert {"bus", "to_bus", "circuit", "figure", "filed", "found", "std"} < {
        *result["branches"][0]
    }
    worst = result["meters"][0]
    place = [worst[key] for key in ("kind", "bus", "to_bus", "circuit", "meter")]
    assert place == ["flow", 2, 3, 1, "flow.2.3.1"]
    assert abs(worst["gain"] - 1.08) < 3 * worst["gain_std"] and 0.005 < worst["noise"] < 0.04
    gains = {each["meter"]: each["gain"] for each in result["meters"]}
    corrected = [r.value for r in read_readings("day.csv", GRID, points="new.csv")]
    assert corrected == pytest.approx([r.value / gains[r.meter] for r in day], abs=1e-5)
    assert all(each.uncertainty.reactance_pu for each in load_grid("new.json").branches)


@pytest.mark.slow
def test_rows_that_place_their_meters_need_no_point_list(day, tmp_path):
    with (tmp_path / "placed.csv").open("w", newline="") as file:
        rows = ([r.time, r.kind, r.bus, r.to_bus, f"{r.value:.6f}", f"{r.std:.6f}"] for r in day)
        csv.writer(file).writerows([["time", "kind", "bus", "to_bus", "value", "std"], *rows])
    placed, tagged = call_json("calibrate", "grid.json", "placed.csv"), call_json(*CALIBRATE)
    assert placed["branches"] == tagged["branches"] and placed["meters"][0]["meter"] == ""


@pytest.mark.slow
def test_a_point_list_keeps_its_notation_comments_and_other_columns(day, tmp_path):
    """The export alone states the unit, one meter has an offset, and another is noisy."""
    tags = {r.meter: r for r in day}
    lines = ["# checked in May", "tag;kind;bus;to_bus;std;note"]
    for tag, r in tags.items():
        std = "0,0040" if r.kind == "voltage" else "20,0"
        lines.append(f'{tag};{r.kind};{r.bus};{r.to_bus or ""};{std};"a;b"')
    lines.append("spare;voltage;1;;0,0040;")
    (tmp_path / "points.csv").write_bytes("\r\n".join([*lines, ""]).encode("utf-8-sig"))
    with (tmp_path / "day.csv").open("w") as file:
        file.write("time,tag,value,unit\n")
        for r in day:
            value = r.value + 0.3 * (r.meter == "q_flow.4.5.1")
            value += 0.15 * (-1) ** (r.time // 900) * (r.meter == "flow.4.3.1")
            unit = {"v": "pu", "q": "kvar"}.get(r.kind[0], "kW")
            file.write(f"{r.time},{r.meter},{value * (1 if unit == 'pu' else 1e3):.6f},{unit}\n")
    call(*CALIBRATE, "--points-out", "new.csv")
    written = (tmp_path / "new.csv").read_bytes()
    assert written.startswith("# checked in May\r\ntag;kind;".encode("utf-8-sig"))
    assert written.count(b'"a;b"') == len(tags) and b"spare;voltage;1;;0,0040;;;\r\n" in written
    again = call_json(*CALIBRATE[:-1], "new.csv")
    meters = {each["meter"]: each for each in again["meters"]}
    assert not again["findings"] and abs(meters["q_flow.4.5.1"]["offset"]) < 0.02
    assert meters["flow.4.3.1"]["stated_std"] == pytest.approx(0.15, rel=0.3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--points", "points.csv", "--points-out", "points.csv"), "this is an input"),
        (("--points", "points.csv", "--points-out", "day.csv"), "this is an input"),
        (("-o", "grid.json"), "this is an input"),
        (("-o", "grid.m"), "must end in .json"),
        (("--points-out", "new.csv"), "give one in --points"),
        (("--points", "points.csv", "--points-out", "new.xlsx"), "cannot be written as .xlsx"),
        (("--plot", "errors.txt"), "a plot's name"),
        (("-o", "nowhere/new.json"), "cannot write it"),
    ],
)
def test_a_faulty_output_is_refused_before_anything_is_read(options, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("grid.json", "day.csv", "points.csv"):
        (tmp_path / name).write_text("kept")
    assert words in call("calibrate", "grid.json", "day.csv", *options, status=2).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"] * 3


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar_and_the_plot_is_drawn(day, tmp_path):
    shown = on_a_terminal(*CALIBRATE, "--plot", "e.svg")
    assert b"calibrating" in shown and b"%" in shown
    assert all(words in (tmp_path / "e.svg").read_text() for words in ("flow 2-3", "#d62728"))


@pytest.mark.slow
def test_a_sound_wide_export_loses_only_its_one_spike():
    folder = shared("exports")
    files = folder / "valley.m", folder / "day.csv", "--points", folder / "points.csv"
    result = call_json("calibrate", *files)
    assert result["scans"] == 96 and not result["findings"]
    left_out = {m["meter"]: m["left_out"] for m in result["meters"] if m["left_out"]}
    assert left_out == {"NORTHGATE.L102.P": 1}
