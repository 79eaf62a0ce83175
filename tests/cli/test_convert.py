"""`edgebp convert`, and the numbers that it keeps when a model changes."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from edgebp import Branch, Bus, Grid, TapChanger, load_grid, save_grid
from edgebp.cli import main
from harness.needs import ROOT


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def chain(*buses):
    """As an importer numbers a model that has no numbers: from 1, in order."""
    numbered = [Bus(number, number == 1, **bus) for number, bus in enumerate(buses, 1)]
    return Grid("model", 100.0, numbered, [Branch(n, n + 1, 0.1) for n in range(1, len(buses))])


def by_id(letters):
    return chain(*({"id": letter} for letter in letters))


def convert(model, *options):
    save_grid(model, "model.json")
    assert main(["convert", "model.json", "-o", "out.json", *options]) == 0
    return load_grid("out.json")


def numbers(grid):
    return {bus.id: bus.number for bus in grid.buses}


def test_the_file_gives_the_same_grid_and_the_same_estimate(capsys):
    assert main(["convert", "ieee14", "-o", "out.json"]) == 0
    assert capsys.readouterr().out == "out.json: 14 buses and 20 branches\n"
    assert load_grid("out.json") == load_grid("ieee14")
    printed = []
    for grid in ("ieee14", "out.json"):
        readings = str(ROOT / "examples/ac-readings.csv")
        assert main(["estimate", grid, readings, "--model", "ac", "--json"]) == 0
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1]


def test_buses_that_remain_keep_their_numbers_and_a_number_is_never_used_again(capsys):
    convert(by_id("bcde"))
    second = convert(by_id("abce"))
    assert numbers(second) == {"a": 5, "b": 1, "c": 2, "e": 4}
    assert [(b.from_bus, b.to_bus) for b in second.branches] == [(5, 1), (1, 2), (2, 4)]
    warned = capsys.readouterr().err
    assert "against out.json: new buses: 5\n" in warned
    assert "against out.json: buses that are gone: 3\n" in warned
    convert(by_id("bc"))
    assert numbers(convert(by_id("bfc"))) == {"b": 1, "f": 6, "c": 2}


def test_equipment_goes_with_its_bus():
    convert(by_id("ab"))
    model = by_id("ba")
    changer = TapChanger(bus=2, lowest=0, position=0, tap=(1.0, 1.1))
    branch = Branch(1, 2, 0.1, in_service=False, energised_from=2, tap_changers=(changer,))
    (kept,) = convert(replace(model, branches=[branch])).branches
    assert (kept.from_bus, kept.energised_from, kept.tap_changers[0].bus) == (2, 1, 1)


def test_a_bus_with_a_new_id_is_known_by_its_name_and_voltage():
    def exported(run, *levels):
        return chain(*({"id": f"{run}{kv}", "name": "Mill", "base_kv": kv} for kv in levels))

    convert(exported("a", 110.0, 20.0))
    assert numbers(convert(exported("b", 10.0, 20.0, 110.0))) == {
        "b10.0": 3,
        "b20.0": 2,
        "b110.0": 1,
    }


def test_a_bus_whose_own_number_is_taken_keeps_the_one_that_it_gets(capsys):
    convert(chain({}, {}, {"id": "star"}))
    grown = chain({}, {}, {}, {"id": "star"})
    for _ in range(2):
        assert [bus.number for bus in convert(grown).buses] == [1, 2, 4, 3]
        assert "not numbered as in the model's own file: 4 was 3\n" in capsys.readouterr().err


def test_a_number_that_has_another_name_is_pointed_out(capsys):
    convert(chain({"name": "Mill"}, {"name": "Weir"}))
    assert convert(chain({"name": "Mill"}, {"name": "Ford"})).bus(2).name == "Ford"
    assert "another name or voltage: 2 'Ford' was 2 'Weir'\n" in capsys.readouterr().err


def test_parallel_circuits_keep_their_order_and_a_shift_is_pointed_out(capsys):
    def circuits(labels):
        model = replace(by_id("ab"), branches=[Branch(1, 2, 0.1, label=each) for each in labels])
        return "".join(branch.label for branch in convert(model).branches)

    assert [circuits("XY"), circuits("WYX")] == ["XY", "XYW"]
    assert "another number" not in capsys.readouterr().err
    assert circuits("XW") == "XW"
    assert "another number: 1-2 circuit 3 is now 2\n" in capsys.readouterr().err


def test_the_earlier_file_gives_its_name_too_and_may_be_another_or_none():
    convert(by_id("bc"))
    Path("out.json").rename("old.json")
    changed = replace(by_id("abc"), name="model-2")
    kept = convert(changed, "--against", "old.json")
    assert (kept.name, numbers(kept)) == ("model", {"a": 3, "b": 1, "c": 2})
    assert convert(changed, "--renumber") == changed


def test_another_grid_altogether_keeps_nothing(capsys):
    convert(by_id("ab"))
    other = replace(by_id("xy"), name="other")
    assert convert(other) == other
    assert "none of its buses remains" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("ieee14 -o out.m", "must end in .json"),
        ("ieee14 -o theirs.json", "not a grid file that edgebp wrote"),
        ("theirs.json -o theirs.json", "would be overwritten"),
        ("ieee14 -o out.json --against absent.json", "absent.json: no such file"),
        ("notes.txt -o out.json", "unknown grid format"),
    ],
)
def test_a_refusal_changes_no_file(arguments, cause, capsys):
    shutil.copy(ROOT / "tests/data/grids/pp_iron_losses/grid.json", "theirs.json")
    Path("notes.txt").write_text("to do\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(["convert", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
