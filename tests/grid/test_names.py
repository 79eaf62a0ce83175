"""Names in place of numbers: in a grid, and in the TOML files that speak of one."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest

from edgebp import Branch, Bus, Grid, InputError, ShuntBank, save_grid
from edgebp.cli import main
from edgebp.runtime.config import load_config

BANKS = tuple(ShuntBank(name=name, sections=0, mvar=(0.0, 5.0)) for name in ("C1", "C2"))
GRID = Grid(
    "valley",
    100.0,
    (
        Bus(1, reference=True, name="North Mill", id="_n"),
        Bus(2, load_mw=30, name="Weir", base_kv=110.0, shunt_banks=BANKS),
        Bus(3, load_mw=10, name="Weir", base_kv=20.0),
        Bus(4, load_mw=5, name="Söder"),
        Bus(5, load_mw=2, name="1"),
    ),
    (
        Branch(1, 2, 0.1, label="A", name="East line"),
        Branch(2, 1, 0.2, label="B", id="line 7"),
        *(Branch(1, 4, 0.1), Branch(2, 3, 0.1), Branch(4, 5, 0.1), Branch(4, 2, 0.3)),
    ),
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_grid(GRID, "valley.json")


@pytest.mark.parametrize(
    ("given", "number"),
    [("North Mill", 1), (" north  MILL ", 1), ("_n", 1), ("So\u0308der", 4), ("1", 1), ("3.0", 3)],
)
def test_a_bus_is_found(given, number):
    assert GRID.find_bus(given) == number


def test_an_exact_name_wins_over_one_in_another_case():
    grid = replace(GRID, buses=(*GRID.buses, Bus(6, name="NORTH MILL")))
    assert (grid.find_bus("North Mill"), grid.find_bus("NORTH MILL")) == (1, 6)
    with pytest.raises(InputError, match="several buses"):
        grid.find_bus("north mill")


def test_circuits_and_banks_are_found():
    given = 1, "a", "east line", "2", "B", "line 7"
    assert [GRID.find_branch(2, "North Mill", each) for each in given] == [0, 0, 0, 1, 1, 1]
    assert [GRID.find_bank(2, each) for each in ("c2", 1)] == [1, 0]
    with pytest.raises(InputError, match="one circuit of buses 1 and 2: 1 'A' 'East line', 2 'B'"):
        GRID.find_branch(1, 2, "C")
    with pytest.raises(InputError, match="shunt banks at bus 2: 1 'C1', 2 'C2'"):
        GRID.find_bank(2)


def agent(bus):
    text = f'name = "a"\ngrid = "valley.json"\n[areas]\na = ["Söder", 5, {bus}]'
    return text, ["plan", "file.toml"]


def assignment(bus):
    command = "provision valley.json --out fleet --passwords --assign file.toml"
    return f'substations.a.buses = ["Söder", 5, {bus}]', command.split()


def scenario(bus):
    text = f"""
        version = 2
        duration_s = 6
        loads = [{{at_s = 1, load_mw = {{{bus} = 9}}}}]
        switching = [{{at_s = 2, branch = [{bus}, 2, "B"], action = "trip"}}]
        silences = [{{buses = [{bus}], from_s = 5}}]
        errors = [{{kind = "flow", at = [[{bus}, 4]], percent = 30}}]
        meters = [
            {{kind = "injection", at = [{bus}, 3], std = 1, every_s = 1}},
            {{kind = "flow", at = [[{bus}, 4], [2, {bus}, "A"]], std = 1, every_s = 1}},
        ]
    """
    return text, ["emulate", "valley.json", "--simulate", "--json", "--scenario", "file.toml"]


def run(text, command):
    Path("file.toml").write_text(text, encoding="utf-8")
    return main(command)


def test_an_area_may_list_names():
    assert run(*agent('"north mill"')) == 0
    assert load_config("file.toml").plan.buses[1] == (1, 4, 5)


def test_a_substation_may_list_names_and_its_device_gets_numbers():
    assert run(*assignment('"north mill"')) == 0
    assert load_config("fleet/a/agent.toml").plan.buses[1] == (1, 4, 5)
    assert "Söder" not in Path("fleet/a/agent.toml").read_text(encoding="utf-8")


def test_a_scenario_plays_the_same_by_name_as_by_number(capsys):
    text, command = scenario(1)
    results = []
    for each in text.replace('"A"', "1").replace('"B"', "2"), scenario('"North Mill"')[0]:
        assert run(each, command) == 0
        results.append(json.loads(capsys.readouterr().out))
    assert results[0]["buses"] == results[1]["buses"]
    assert results[0]["branches"] == results[1]["branches"]
    assert results[1]["branches"][1]["flow_mw"] == 0


@pytest.mark.parametrize(
    ("bus", "cause"),
    [
        ('"Nort Mill"', "valley has no bus 'Nort Mill' (did you mean 'North Mill'?)"),
        ('"Weir"', "several buses are named 'Weir': give a number, of 2 (110 kV), 3 (20 kV)"),
    ],
)
@pytest.mark.parametrize(
    ("file", "keys"),
    [
        (agent, "areas.a"),
        (assignment, "substations.a.buses"),
        (scenario, "loads switching meters meters silences errors"),
    ],
)
def test_an_unknown_or_ambiguous_name_is_told_at_each_place(file, keys, bus, cause, capsys):
    assert run(*file(bus)) == 2
    lines = capsys.readouterr().err.splitlines()
    assert [re.search(r"file.toml: ([\w.]+)", line)[1] for line in lines] == keys.split()
    assert all(line.endswith(cause) for line in lines)


def test_a_load_given_by_name_and_by_number_is_refused(capsys):
    assert run('loads = [{load_mw = {4 = 1, "Söder" = 2}}]', scenario(1)[1]) == 2
    assert "load_mw.Söder: bus 4 is given twice" in capsys.readouterr().err
