"""Injections, names, kV, amperes and loading, in each output of `estimate`."""

import csv
import math
from dataclasses import replace

import pytest

from edgebp import Estimator, InputError, load_grid, read_readings, save_grid
from harness.cases import write_readings
from harness.commands import call, call_json
from harness.equipped import NAMES, RATING_MVA, EquippedCase, base_kv

pytestmark = pytest.mark.filterwarnings("ignore")  # the peers'

CASE = EquippedCase()
TRUE = {
    (place.kind, place.bus, place.to_bus): value
    for place, value in zip(CASE.places, CASE.measure(CASE.true).tolist(), strict=True)
}
UNMETERED = 14


@pytest.fixture
def files(tmp_path):
    buses = [replace(CASE.grid.buses[0], name="=1+1"), *CASE.grid.buses[1:]]
    save_grid(replace(CASE.grid, buses=buses), tmp_path / "grid.json")
    write_readings(tmp_path, [r for r in CASE.scada() if r.bus != UNMETERED])
    return tmp_path / "grid.json", tmp_path / "readings.csv", "--model", "ac"


def test_json_has_the_load_of_an_unmetered_bus_and_what_the_ratings_give(files):
    result = call_json("estimate", *files)
    bus = result["buses"][UNMETERED - 1]
    assert bus["name"] == "Yew"
    assert (bus["injection_mw"], bus["injection_mvar"]) == pytest.approx((-13.41, -4.5), abs=5e-3)
    assert bus["injection_observable"] and bus["q_injection_observable"]
    assert 0.5 < bus["injection_std_mw"] < 1.5
    assert bus["voltage_kv"] == pytest.approx(33 * TRUE["voltage", UNMETERED, None], abs=1e-3)
    for branch in result["branches"]:
        ends = (branch["bus"], branch["to_bus"]), (branch["to_bus"], branch["bus"])
        true_a = [TRUE["current", *end] for end in ends]
        assert [branch["current_a"], branch["to_current_a"]] == pytest.approx(true_a, abs=0.05)
        mva = max(math.hypot(TRUE["flow", *end], TRUE["q_flow", *end]) for end in ends)
        assert branch["loading_percent"] == pytest.approx(100 * mva / RATING_MVA, abs=0.01)


def test_what_the_grid_file_lacks_is_null():
    result = Estimator(load_grid("ieee14"), model="ac").estimate().to_json()
    bus, branch = result["buses"][3], result["branches"][0]
    assert (bus["name"], bus["voltage_kv"], bus["injection_observable"]) == (None, None, False)
    assert {branch[key] for key in ("name", "current_a", "to_current_a", "loading_percent")} == {
        None
    }


def test_the_tables_point_out_an_overload(files):
    text = call("estimate", *files).stdout
    (overload,) = (line for line in text.splitlines() if "OVERLOAD" in line)
    assert overload.startswith("OVERLOAD: branch 1-2 is at 11")
    assert all(word in text for word in ("injection (Mvar)", "voltage (kV)", "current (A)", "T1"))
    assert any("-13.41" in line and line.endswith("Yew") for line in text.splitlines())


def test_a_loading_that_only_history_gives_is_no_overload(files):
    files[1].write_text("kind,bus,value,std\n")
    assert "OVERLOAD" not in call("estimate", *files).stdout


def test_the_csv_has_them_too_and_serves_as_history(files, tmp_path):
    call("estimate", *files, "-o", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as file:
        rows = {(r["kind"], r["bus"], r["to_bus"]): r for r in csv.DictReader(file)}
    assert rows["angle", "1", ""]["name"].startswith("'=1+1")
    assert float(rows["current", "7", "4"]["value"]) == pytest.approx(
        TRUE["current", 7, 4], abs=0.05
    )
    assert rows["current", "7", "4"]["name"] == rows["loading", "4", "7"]["name"] == "T1"
    for key in ("value", "std"):
        kv, pu = (float(rows[kind, "4", ""][key]) for kind in ("voltage_kv", "voltage"))
        assert kv == pytest.approx(base_kv(4) * pu)
    unmetered = Estimator(CASE.grid, model="ac", history=tmp_path / "out.csv").estimate()
    assert unmetered.injections_mw[UNMETERED - 1] == pytest.approx(-13.41, abs=0.01)


def test_a_readings_file_takes_names_wherever_it_takes_numbers(tmp_path):
    rows = "flow,Elm, larch ,T1,28,1\ntap,7,Elm,,-2,\nshunt,Maple,,C1,2,\ncurrent,4,Fir,1,280,2\n"
    (path := tmp_path / "r.csv").write_text(f"kind,bus,to_bus,circuit,value,std\n{rows}")
    assert [(r.kind, r.bus, r.to_bus, r.circuit) for r in read_readings(path, CASE.grid)] == [
        ("flow", 4, 7, 1),
        ("tap", 7, 4, 1),
        ("shunt", 9, None, 1),
        ("current", 4, 5, 1),
    ]
    with path.open("a") as file:
        file.write(f"tap,4,7,,3,\nvoltage,{NAMES[11]}n,,,1,0.01\nshunt,9,,,closed,\n")
    with pytest.raises(InputError) as caught:
        read_readings(path, CASE.grid)
    twice, misspelt, worded = str(caught.value).splitlines()
    assert ":6: the tap at bus 4 toward 7 is at 3 here but at -2 on line 3" in twice
    assert ":7: equipped has no bus 'Rowann' (did you mean 'Rowan'?)" in misspelt
    assert ":8: value is 'closed'" in worded
