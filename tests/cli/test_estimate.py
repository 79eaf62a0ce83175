import csv
import json
import logging
import random
from dataclasses import replace

import pytest

from edgebp import Reading, load_grid
from edgebp.cli import main
from harness import oracle
from harness.cases import scada, write_readings
from harness.commands import assert_matches_case, call, call_json, edgebp, edgebp_json
from harness.needs import ROOT, reference_case

CASES = ["ieee14", "ieee14-stiff", "awkward", "ieee118", "ieee118-stiff", "ieee300", "pegase1354"]
VALLEY = ROOT / "examples" / "valley"
READINGS = ROOT / "examples" / "readings.csv"
OPEN_2_4 = Reading("breaker", 2, 0, to_bus=4)


@pytest.mark.parametrize("name", CASES)
def test_reference_cases_agree(name):
    folder = reference_case(name)
    result = call_json("estimate", folder / "grid.m", folder / "readings.csv")
    assert_matches_case(result, folder)


def test_a_call_prints_what_a_process_does_and_leaves_no_log_set_up():
    command = "estimate", VALLEY / "valley.m", VALLEY / "day.csv", "--points", VALLEY / "points.csv"
    command += "--model", "ac"
    real, log = edgebp(*command), logging.getLogger("edgebp")
    assert "warning: " in real.stderr
    for _ in range(2):
        called = call(*command)
        assert (called.stdout, called.stderr) == (real.stdout, real.stderr)
    assert (log.level, log.handlers) == (logging.NOTSET, [])


def test_the_table_shows_what_the_json_holds():
    bus = call_json("estimate", "ieee14", READINGS)["buses"][2]
    lines = call("estimate", "ieee14", READINGS).stdout.splitlines()
    assert lines[3].split() == ["3", f"{bus['angle_deg']:.6f}", f"{bus['std_deg']:.2g}", "yes"]


@pytest.mark.parametrize("command", [("estimate", "ieee14"), ("emulate", "--readings")])
@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        (None, "readings.csv"),
        ("injection,99,,1,1", "readings.csv:2: ieee14 has no bus 99"),
        ("injection,3,,much,1", "readings.csv:2: value"),
    ],
)
def test_bad_input_gives_one_line(tmp_path, command, row, complaint):
    path = tmp_path / "readings.csv"
    if row:
        path.write_text(f"kind,bus,to_bus,value,std\n{row}\n")
    (line,) = call(*command, path, status=2).stderr.splitlines()
    assert complaint in line


def test_the_csv_holds_what_the_json_holds(tmp_path):
    result = call_json("estimate", "ieee14", READINGS, "-o", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as file:
        values = [float(row["value"]) for row in csv.DictReader(file)]
    angles = [entry["angle_deg"] for entry in result["buses"]]
    injections = [entry["injection_mw"] for entry in result["buses"]]
    assert values == angles + [entry["flow_mw"] for entry in result["branches"]] + injections
    assert "overwritten" in call("estimate", "ieee14", READINGS, "-o", READINGS, status=2).stderr


@pytest.mark.slow(command=[("emulate", "--readings")])
@pytest.mark.parametrize("command", [("estimate", "ieee14"), ("emulate", "--readings")])
def test_a_file_with_an_open_breaker_and_a_bad_meter(tmp_path, command):
    grid = load_grid("ieee14")
    branches = [replace(b, in_service=(b.from_bus, b.to_bus) != (4, 5)) for b in grid.branches]
    readings = scada(replace(grid, branches=tuple(branches)), rng=random.Random(0))
    readings = [r for r in readings if {r.bus, r.to_bus} != {4, 5}]
    readings.append(Reading("breaker", 5, 0, to_bus=4))
    bad = replace(readings[2], value=readings[2].value + 30)
    path = write_readings(tmp_path, [*readings[:2], bad, *readings[3:]])
    result = edgebp_json(*command, path, "--bad-data", "reject", "--zero-injection")
    assert [(entry["row"], entry["rejected"]) for entry in result["bad_data"]] == [(3, True)]
    del readings[2]
    oracle.assert_agrees(result, oracle.solve(grid, readings, zero_injection=True))


def estimated(capsys, *args):
    assert main(["estimate", "ieee14", *map(str, args)]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("error_mw", "bad_data", "verdict", "reasons"),
    [
        (0, "flag", "good", []),
        (6, "flag", "suspect", ["Readings at bus 2 conflict with the rest."]),
        (6, "reject", "good", []),
    ],
)
def test_the_json_gives_the_verdict_and_the_text_ends_on_it(
    tmp_path, capsys, error_mw, bad_data, verdict, reasons
):
    readings = [
        replace(r, value=r.value + error_mw * ((r.bus, r.to_bus) == (2, 4)))
        for r in scada(load_grid("ieee14"))
    ]
    args = write_readings(tmp_path, readings), "--bad-data", bad_data
    result = json.loads(estimated(capsys, *args, "--json"))
    assert (result["verdict"], result["reasons"]) == (verdict, reasons)
    ending = [f"verdict: {'SUSPECT' if reasons else 'good'}", *(f"  {each}" for each in reasons)]
    for more in (), ("-o", tmp_path / "out.csv"):
        assert estimated(capsys, *args, *more).splitlines()[-len(ending) :] == ending


WRONG_BREAKER = "Line 2-4 is reported open, but the readings fit it being closed."


@pytest.mark.parametrize(
    "command", [("estimate", "ieee14"), ("emulate", "--simulate", "--agents", 3, "--readings")]
)
def test_the_diagnosis_stands_before_the_verdict(tmp_path, command):
    write_readings(tmp_path, [*scada(load_grid("ieee14")), OPEN_2_4])
    path = tmp_path / "readings.csv"
    assert f"diagnosis:\n  - {WRONG_BREAKER}\n\nverdict: SUSPECT" in call(*command, path).stdout
    assert [each["text"] for each in call_json(*command, path)["diagnosis"]] == [WRONG_BREAKER]


def test_a_series_sums_up_a_lasting_diagnosis(tmp_path):
    rows = [
        f"{second},{r.kind},{r.bus},{r.to_bus or ''},{r.value},{r.std or ''}"
        for second in range(0, 20, 2)
        for r in [*[OPEN_2_4] * (second == 0), *scada(load_grid("ieee14"))]
    ]
    path = tmp_path / "series.csv"
    path.write_text("\n".join(["time,kind,bus,to_bus,value,std", *rows]))
    printed = call("estimate", "ieee14", path, "--series").stdout
    assert f"diagnosis:\n  - 10 times, from 0 to 18: {WRONG_BREAKER}" in printed
