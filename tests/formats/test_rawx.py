"""A RAWX file gives the grid of the equivalent RAW file, whether that is written out here or by
pypowsybl."""

import json
import re
from pathlib import Path

import pypowsybl
import pytest

from edgebp import InputError, load_grid
from edgebp.cli import main
from edgebp.formats.grids.native import GridFile
from edgebp.grid.state import GridState
from harness import switchyard
from harness.needs import ROOT
from harness.powsybl import mismatches_pu, solve
from tests.formats.test_raw import T1, as_pypowsybl_names_them, line_of, modern, raw

RAWX = (ROOT / "tests/data/equipped.rawx").read_text()


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text, name="grid.rawx", **options):
        Path(name).write_text(text)
        return load_grid(name, **options)

    return load


def edited(old, new):
    assert RAWX.count(old) == 1
    return RAWX.replace(old, new)


def with_tables(text=RAWX, **tables):
    """Each table is its fields in one string, and then its rows."""
    document = json.loads(text)
    for name, (fields, *rows) in tables.items():
        document["network"][name] = {"fields": fields.split(), "data": rows}
    return json.dumps(document)


@pytest.mark.parametrize("name", ["grid.rawx", "grid.RAWX", "grid.json", "grid.raw"])
def test_it_gives_the_grid_of_the_raw_file(name, load, caplog):
    assert load(RAWX, name) == load(raw(), "grid.raw")
    assert not caplog.messages


def test_fields_go_by_their_names_in_any_order_and_case(load):
    document = json.loads(RAWX)
    for table in document["network"].values():
        if table["data"] and isinstance(table["data"][0], list):
            table["fields"] = [field.upper() for field in reversed(table["fields"])]
            table["data"] = [row[::-1] for row in table["data"]]
    assert load(json.dumps(document)) == load(RAWX)


def test_flows_are_pypowsybls(load):
    # pypowsybl leaves out the second winding's ratio when it moves the admittance behind the first.
    state = GridState(as_pypowsybl_names_them(load(edited("112.0,", "110.0,"))))
    solve(network := pypowsybl.network.load(Path("grid.rawx").resolve()))
    mismatches = mismatches_pu(network, state)
    assert len(mismatches) == 9
    assert max(mismatches.values()) < 1e-6


@pytest.mark.parametrize(("opened", "couplers"), [((), True), (["COUPLER"], False)])
def test_pypowsybls_two_exports_of_a_switchyard_agree(opened, couplers, tmp_path):
    network = switchyard.build(opened)
    network.save(tmp_path / "grid.raw", "PSS/E")
    network.save(tmp_path / "grid.rawx", "PSS/E", {"psse.export.raw-format": "false"})
    assert json.loads((tmp_path / "grid.rawx").read_text())["network"]["subswd"]["data"]
    grid = load_grid(tmp_path / "grid.rawx", couplers=couplers)
    assert grid == load_grid(tmp_path / "grid.raw", couplers=couplers)
    assert [b.in_service for b in grid.branches if b.name == "COUPLER"] == [not opened]


def test_distributed_generation_a_switch_and_a_name_with_quotes(load):
    text = edited("4.0, 0.0, 0.0, 1]", "4.0, 15.0, 1.0, 1]").replace("WORKS", "'L'ILE', /2'")
    switch = "ibus jbus ckt xpu stat name", [1, 2, "S", 0.02, 0, "TIE"]
    grid = load(with_tables(text, sysswd=switch))
    bus, tie = grid.bus(4), grid.branches[-1]
    assert (bus.load_mw, bus.load_mvar, bus.name) == (5, 3, "'L'ILE', /2'")
    assert (tie.name, tie.reactance_pu, tie.in_service) == ("TIE", 0.02, False)


def test_a_correction_table_has_a_row_for_each_point(load):
    plain = load(RAWX).branches[T1]
    points = [[7, 0.9 + at / 100, 1, None] for at in range(4)] + [[7, 1, 1, 0], [7, 1.05, 1.2, 0.1]]
    impcor = "itable tap refact imfact", *points, [8, 1, 2, 0]
    found = load(with_tables(edited("198.0, 9, 0", "198.0, 9, 7"), impcor=impcor)).branches[T1]
    expected = complex(plain.resistance_pu, plain.reactance_pu) * (1.1 + 0.05j)
    assert complex(found.resistance_pu, found.reactance_pu) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("tables", "sections"),
    [
        ({"twotermdc": ("name ipi ipr", ["LINK", 4, 2])}, {"dc": "'LINK',1\n2\n4"}),
        ({"vscdc": ("name ibus1 ibus2", ["V", 2, 4])}, {"vsc": "'V',1\n2\n4"}),
        ({"ntermdcconv": ("name ib", ["M", 2], ["M", 4])}, {"mtdc": "'M',2,0,0\n2\n4"}),
        ({"facts": ("name ibus jbus", ["F", 2, 0])}, {"facts": "'F',2,0"}),
        ({"gne": ("name model nterm bus1", ["G", "m", 1, 2])}, {"gne": "'G','m',1,2"}),
        ({"indmach": ("ibus imid mbase", [2, "M1", 5])}, {"machine": "2,'M1'"}),
    ],
)
def test_what_is_left_out_is_named_as_in_raw(tables, sections, load, caplog):
    grid = load(with_tables(**tables))
    assert grid.bus(2).has_other_equipment
    assert grid == load(raw(35, **modern(35), **sections), "grid.raw")
    ours, theirs = caplog.messages
    assert ours == theirs.replace("grid.raw:", "grid.rawx:")


@pytest.mark.parametrize(
    ("old", "new", "doubt"),
    [
        ('"gl"', '"gx"', "the unknown field 'gx' of fixshunt is not read: line 14"),
        ('"fixshunt"', '"shunts"', "a table of an unknown kind is not read: 'shunts'"),
        ("1.5, 12.0]", "1, 5, 12.0]", "a row has more values than its table has fields: line 14"),
    ],
)
def test_what_is_not_read_is_named(old, new, doubt, load, caplog):
    load(edited(old, new))
    assert caplog.messages == [f"grid.rawx: {doubt}"]


def test_faults_come_together_with_their_lines_and_rows(load):
    text = edited("0.2, 0.02,", '"x", 0.02,').replace('[4, "1", 1,', '[9, "1", 1,')
    text = text.replace("An invented case", r"a title with \"[brackets]\"")
    with pytest.raises(InputError) as raised:
        load(text)
    assert str(raised.value).splitlines() == [
        f"grid.rawx:{line_of(text, '[9, ')}: load row 2: bus 9 is not in the bus data",
        f"grid.rawx:{line_of(text, '0.02, 250')}: acline row 2: X is 'x', where a number is needed",
    ]


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (RAWX[: RAWX.index('"fixshunt"')], ":13: not JSON"),
        ("[]", ": not a PSS/E RAWX file"),
        (edited('"caseid"', '"case"'), ': this RAWX file has no "caseid" data'),
        (edited("[0, 100.0, 35,", "[1, 100.0, 35,"), ": this holds changes to another case"),
        (edited("100.0, 35,", "100.0, 36,"), ":3: this RAWX file is of revision 36"),
        (edited('"fixshunt": {"fields"', '"fixshunt": {"titles"'), ': "fixshunt" needs a list'),
        (edited('"gl"', '"bl"'), ":13: fixshunt has the field 'bl' twice"),
        (edited("1.5, 12.0]", "1.5, 12.0], 7"), ":13: fixshunt row 2 is not a list"),
        (edited("1.5, 12.0]", "1.5, NaN]"), ":14: fixshunt row 1: BL is 'nan'"),
        (edited("1.5, 12.0]", "1.5, [12]]"), ":14: fixshunt row 1: BL is '[12]'"),
        (with_tables(subnode=("isub inode ibus", [5, 1, 2])), ":1: subnode row 1: substation '5'"),
    ],
    ids=lambda value: value if len(value) < 60 else "",
)
def test_a_faulty_file(text, fault, load):
    with pytest.raises(InputError, match=f"^grid.rawx{re.escape(fault)}"):
        load(text)


def test_devices_are_provisioned_with_the_same_grid(load):
    grid = load(RAWX)
    assert main(["provision", "grid.rawx", "--out", "fleet", "--passwords"]) == 0
    assert (
        load_grid(next(Path("fleet").rglob("grid.json"))) == GridFile.of(grid).as_version_1().grid
    )
