"""edgebp's own grid file."""

import json
from dataclasses import MISSING, fields, replace

import numpy as np
import pytest

from edgebp import (
    Branch,
    Bus,
    Grid,
    InputError,
    ShuntBank,
    TapChanger,
    Uncertainty,
    load_grid,
    save_grid,
)
from harness.needs import ROOT

BANK = ShuntBank(name="C1", sections=1, mvar=(0.0, 5.0, 11.0), mw=(0.0, 0.1, 0.3))
CHANGER = TapChanger(
    bus=2, lowest=-1, position=0, tap=(0.9, 1 / 3, 1.1), shift_deg=(1.0, -30.0, 2.0),
    resistance_pu=(0.1, 1e-300, 0.3), reactance_pu=(0.2, 0.1 + 0.2, 0.4),
    from_shunt_pu=(1j, 1e-3 - 2e-3j, 2j), to_shunt_pu=(0j, 4j, 1 + 0j),
)  # fmt: skip
FULL_BUS = Bus(
    2**53 - 1, True, -3.5, 1.0, 2.0, 3.0, True, True, 1.02, 4.0, 5.0, 6.0,
    name='Süd "2" \\ 北', id="_a1", base_kv=0.4, has_other_equipment=True, shunt_banks=(BANK,),
    min_voltage_pu=0.93, max_voltage_pu=1.07,
)  # fmt: skip
UNCERTAINTY = Uncertainty(
    resistance_pu=0.0, reactance_pu=0.01, charging_pu=1e-3, tap=0.05, magnetising_pu=2e-3,
    iron_loss_pu=1e-4,
)  # fmt: skip
FULL_BRANCH = Branch(
    2**53 - 1, 2, 0.1 + 0.2, 1 / 3, -30.0, False, 1e-300, 0.02,
    from_shunt_pu=1e-3 - 2e-3j, to_shunt_pu=4j, reverse_impedance_pu=0.01 + 0.2j, energised_from=2,
    tap_changers=(CHANGER,), name="T1", id="_b1", label="A", rating_mva=40.0, from_rating_a=1.5,
    to_rating_a=2.5, transformer=True, uncertainty=UNCERTAINTY,
)  # fmt: skip

WRITTEN = """\
{
  "format": "edgebp grid",
  "version": 1,
  "name": "feeder",
  "base_mva": 100.0,
  "next_bus": 3,
  "buses": [
    {"number": 1, "name": "Zürich", "reference": true},
    {"number": 2, "load_mw": 30.0}
  ],
  "branches": [
    {"from_bus": 1, "to_bus": 2, "reactance_pu": 0.1, "to_shunt_pu": [0.5, -2.0]}
  ]
}
"""
FEEDER = Grid(
    "feeder",
    100.0,
    (Bus(1, reference=True, name="Zürich"), Bus(2, load_mw=30.0)),
    (Branch(1, 2, 0.1, to_shunt_pu=0.5 - 2j),),
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "grid.json"


def test_every_field_comes_back_to_the_last_bit(path):
    for value in (BANK, CHANGER, UNCERTAINTY, FULL_BUS, FULL_BRANCH):
        unset = [f.name for f in fields(value) if f.default == getattr(value, f.name, MISSING)]
        assert not unset
    grid = Grid("north 1", 50.0, (FULL_BUS, Bus(2)), (FULL_BRANCH, Branch(2, 2**53 - 1, -1.0)))
    save_grid(grid, path)
    assert load_grid(path) == grid


def test_version_1_is_a_line_for_each_element_without_its_defaults(path):
    save_grid(FEEDER, str(path))
    assert path.read_text(encoding="utf-8") == WRITTEN
    assert load_grid(path) == FEEDER


@pytest.mark.parametrize(
    ("new", "text"),
    [
        ({"transformer": True}, '"transformer": true'),
        ({"uncertainty": Uncertainty(tap=0.0)}, '"uncertainty": {"tap": 0.0}'),
    ],
)
def test_only_a_grid_that_needs_it_is_written_as_version_2(path, new, text):
    grid = replace(FEEDER, branches=[replace(FEEDER.branches[0], **new)])
    save_grid(grid, path)
    by_hand = WRITTEN.replace("-2.0]", f"-2.0], {text}")
    assert path.read_text(encoding="utf-8") == by_hand.replace('"version": 1', '"version": 2')
    path.write_text(by_hand, encoding="utf-8")
    assert load_grid(path) == grid


def test_numbers_of_numpy_are_saved_as_plain_ones(path):
    first = Bus(np.int64(1), reference=np.True_, name="Zürich")
    branch = Branch(np.uint32(1), 2, np.float64(0.1), to_shunt_pu=np.complex64(0.5 - 2j))
    save_grid(Grid("feeder", 100, [first, Bus(2, load_mw=np.float32(30))], [branch]), path)
    assert path.read_text(encoding="utf-8") == WRITTEN


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_it_may_be_laid_out_and_encoded_by_another_program(path, encoding):
    document = json.loads(WRITTEN.replace("100.0", "100").replace('r": 2', 'r": 2.0'))
    del document["next_bus"]
    document["buses"][0]["name"] += "\xa0"
    text = json.dumps(document, indent=8, sort_keys=True, ensure_ascii=False)
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_grid(path) == FEEDER


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ('"version": 1', '"version": 3', ": this grid file's version is 3: upgrade edgebp"),
        ('"version": 1,', "", ": this grid file's version is None: it must be 1 or 2"),
        ("0.1,", '0.1, "transformer": "yes",', ': branches[0].transformer is "yes": it must be tr'),
        ("0.1,", '0.1, "uncertainty": 5,', ": branches[0].uncertainty is 5: it must be an object"),
        ("0.1,", '0.1, "uncertainty": {"x": 1},', ": branches[0].uncertainty: unknown field 'x'"),
        ("0.1,", '0.1, "uncertainty": {"tap": -1},', ": branches[0]: the uncertainty of tap is -1"),
        ('"feeder"', '"a\\u001b"', ": name is 'a\\x1b': it must be printable text"),
        ("load_mw", "load_MW", ": buses[1]: unknown field 'load_MW' (did you mean load_mw?)"),
        ("30.0", '"30"', ': buses[1].load_mw is "30": it must be a number'),
        ("30.0", "NaN", ": buses[1]: load_mw is nan: it must be a finite number"),
        ("30.0", '30.0, "load_mw": 3', ": 'load_mw' stands twice in {\"number\": 2"),
        ("true", "1", ": buses[0].reference is 1: it must be true or false"),
        ('"number": 2', '"number": 2.5', ": buses[1].number is 2.5: it must be a whole number"),
        ('"reactance_pu": 0.1, ', "", ": branches[0]: reactance_pu is missing"),
        ('"to_bus": 2', '"to_bus": 9', ": branches[0]: bus 9 is not among the buses"),
        ("[0.5, -2.0]", "[0.5]", ": branches[0].to_shunt_pu is [0.5]: it must be [real, imag"),
        ("true},", "true}", ":9: not JSON: expecting ',' delimiter"),
        ('{\n  "format', '// mine\n{\n  "format', ":1: not JSON: expecting value"),
        (WRITTEN, "[]", ": unknown grid format"),
        ("100.0", "[" * 100_000, ": its JSON is nested too deeply"),
        ("edgebp grid", "other", ": unknown grid format"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_is_told_with_its_place(path, old, new, fault):
    assert old in WRITTEN
    path.write_text(WRITTEN.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError) as error:
        load_grid(path)
    (line,) = str(error.value).splitlines()
    assert line.startswith(f"{path}{fault}")


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"tap": (1.0, 1 / 3)}, "give each such figure for every position"),
        ({"position": 2}, "position is 2: it has -1 to 1"),
        ({"position": 1}, "tap is 1.1 at position 1, but the branch's is 0.333333"),
        ({"tap": (0.0, 1 / 3, 1.0)}, "every tap must be positive"),
        ({"bus": 3}, "at a different one of its ends"),
    ],
)
def test_a_tap_table_must_fit_its_branch(changes, fault):
    branch = replace(FULL_BRANCH, tap_changers=(replace(CHANGER, **changes),))
    with pytest.raises(InputError, match=fault):
        Grid("g", 1.0, (FULL_BUS, Bus(2)), (branch,))


def test_a_place_that_cannot_be_written_is_an_input_error(tmp_path):
    with pytest.raises(InputError, match="cannot write it: No such file"):
        save_grid(FEEDER, tmp_path / "absent" / "grid.json")


def test_the_manual_has_every_field_and_its_example_loads(path):
    page = (ROOT / "docs/reference/grids.md").read_text(encoding="utf-8")
    kinds = Bus, Branch, TapChanger, ShuntBank, Uncertainty
    names = {field.name for kind in kinds for field in fields(kind)}
    assert {name for name in names if f"`{name}`" not in page} == set()
    path.write_text(page.split("```json")[1].split("```")[0], encoding="utf-8")
    assert load_grid(path).branches[0].tap_changers[0].positions == range(-1, 2)
