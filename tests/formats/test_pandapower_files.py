"""pandapower's JSON files, which are read as data."""

import copy
import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import DiscreteTapControl

from edgebp import InputError, from_pandapower, load_grid, save_grid
from harness.commands import edgebp
from harness.needs import ROOT
from harness.pandapower_nets import lossy, tabulate_taps

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

CASE = ROOT / "tests/data/grids/pp_iron_losses"
SAVED = json.loads((CASE / "grid.json").read_text())


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def document():
    return copy.deepcopy(SAVED)


def load(document):
    Path("grid.json").write_text(json.dumps(document))
    return load_grid("grid.json")


def edit(document, table, **columns):
    """Set each column's cells, or drop a column that is given as `...`."""
    entry = document["_object"][table]
    split = json.loads(entry["_object"])
    rows = [dict(zip(split["columns"], row, strict=True)) | columns for row in split["data"]]
    names = [name for name, value in rows[0].items() if value is not ...]
    split |= {"columns": names, "data": [[row[name] for name in names] for row in rows]}
    entry["_object"] = json.dumps(split)


def test_a_file_gives_the_grid_that_pandapower_reads_from_it(caplog):
    net = lossy()
    tabulate_taps(net, "trafo")
    net.bus["name"], net.sn_mva = [f"Süd {n}" for n in range(8)], np.float64(250)
    net.bus["geo"] = '{"coordinates": [1.0, 2.0], "type": "Point"}'
    pp.set_user_pf_options(net, trafo_model="pi")
    DiscreteTapControl(net, 0, 0.99, 1.01)
    pp.to_json(net, "north.json")
    grid = load_grid("north.json")
    assert "north.json: the model leaves out controllers (1)" in caplog.messages
    assert grid == from_pandapower(pp.from_json("north.json"), name="north")
    save_grid(grid, "own.json")
    assert load_grid("own.json") == grid


def test_a_file_cannot_have_a_module_imported(document, monkeypatch):
    expected = load(document)
    Path("named_in_a_file.py").write_text("open('imported', 'w').close()\ndef f(*_): pass")
    monkeypatch.syspath_prepend(Path.cwd())
    thing = {"_module": "named_in_a_file", "_class": "function", "_object": "f"}
    edit(document, "bus", zone=thing, geo=thing)
    document["_object"] |= {"name": thing, "extra": thing, "user_pf_options": {"init": thing}}
    document["_object"]["load"]["_module"] = "named_in_a_file"
    assert load(document) == expected
    assert not Path("imported").exists()

    with pytest.raises(AttributeError):
        pp.from_json("grid.json")  # The file is one that would.
    assert Path("imported").exists()
    del sys.modules["named_in_a_file"]


def test_a_file_cannot_have_another_file_read(document):
    entry = document["_object"]["bus"]
    Path("buses.json").write_text(entry["_object"])
    entry["_object"] = str(Path("buses.json").absolute())
    with pytest.raises(InputError, match="bus:1: not JSON"):
        load(document)


@pytest.mark.slow
def test_the_layouts_of_version_2_are_read(document):
    expected = load(document)
    content = document["_object"]
    split = json.loads(content["bus"]["_object"])
    content["bus"]["_object"] = json.dumps(
        {
            name: {
                str(index): row[at]
                for index, row in zip(split["index"], split["data"], strict=True)
            }
            for at, name in enumerate(split["columns"])
        }
    )
    content |= {"version": "2.14.0", "format_version": "2.14.0"}
    edit(document, "trafo", tap_changer_type=..., tap_dependency_table=..., tap_phase_shifter=False)
    assert load(content) == expected
    assert load(document | {"_object": json.dumps(content)}) == expected


@pytest.mark.slow
def test_an_ideal_shifter_of_version_2_stays_one_and_its_curves_are_named(document, caplog):
    document["_object"] |= {"version": "2.14.0", "format_version": "2.14.0"}
    edit(document, "trafo", tap_changer_type=..., tap_phase_shifter=True, tap_step_degree=None)
    edit(document, "trafo", tap_side="hv", tap_neutral=0, tap_pos=2, tap_step_percent=5.0)
    edit(document, "trafo", tap_dependent_impedance=True)
    (branch,) = load(document).branches
    assert (branch.tap, branch.shift_deg) == pytest.approx((1, 150 + 5.731968))  # 2 asin(0.05)
    assert "leaves out spline curves of impedance by tap position (1)" in caplog.text


@pytest.mark.slow(table=["trafo", "ext_grid"])
@pytest.mark.parametrize(
    ("table", "columns", "fault"),
    [
        ("load", {"p_mw": "0,01"}, 'load 0: p_mw is "0,01": it must be a number'),
        ("load", {"p_mw": None, "name": "Mill"}, "load 0 'Mill': p_mw is empty"),
        ("load", {"bus": 7}, "load 0: bus 7 is not in the bus table"),
        ("load", {"bus": 0.5}, "load 0: bus is 0.5: it must be a whole number"),
        ("load", {"in_service": "no"}, 'load 0: in_service is "no": it must be true or false'),
        ("load", {"in_service": None}, "load 0: in_service is null: it must be true or false"),
        ("trafo", {"vk_percent": ...}, "the trafo table has no column vk_percent"),
        ("trafo", {"sn_mva": 0}, "trafo 0: sn_mva is 0: it must be positive"),
        ("trafo", {"vkr_percent": 50}, "trafo 0: vkr_percent is more than vk_percent"),
        ("trafo", {"lv_bus": 0}, "trafo 0: it joins bus 0 to itself"),
        ("ext_grid", {"in_service": False}, "pandapower's DC power flow fails: No reference bus"),
    ],
)
def test_a_faulty_cell_is_told_by_table_and_index(document, table, columns, fault):
    edit(document, table, **columns)
    with pytest.raises(InputError) as error:
        load(document)
    (line,) = str(error.value).splitlines()
    assert line.startswith(f"grid.json: {fault}")


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"line": []}, "line is not a table as pandapower writes one"),
        ({"f_hz": "50 Hz"}, "f_hz is '50 Hz': it must be a positive number"),
        ({"version": "99.0", "format_version": "99.0"}, "pandapower cannot read it: .* is newer"),
        ({"version": "1.6.1"}, "it is from pandapower 1"),
    ],
)
def test_a_faulty_file_is_told_so(document, changes, fault):
    document["_object"] |= changes
    with pytest.raises(InputError, match=f"^grid.json: {fault}"):
        load(document)


def test_a_table_of_unknown_equipment_is_named_and_its_bus_is_no_zero_injection(document, caplog):
    expected = load(document)
    document["_object"]["flywheel"] = document["_object"]["load"]
    buses = expected.buses[0], replace(expected.buses[1], has_other_equipment=True)
    assert load(document).buses == buses
    assert "leaves out the table 'flywheel' (1)" in caplog.text
    assert "flywheel 0 at bus 1" in caplog.text


def test_without_pandapower_the_error_says_what_to_install(document, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(InputError, match=r"grid.json: this file needs pandapower: pip install"):
        load(document)


@pytest.mark.slow
def test_the_command_prints_none_of_pandapowers_chatter():
    done = edgebp("estimate", CASE / "grid.json", CASE / "readings.csv", "--model", "ac")
    assert ("-150.084074" in done.stdout, done.stderr) == (True, "")
