import importlib
import math
import random
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import powerio
import pytest

from edgebp.errors import InputError
from edgebp.formats.grids.load import load_grid
from edgebp.formats.grids.matpower import expressions, parse_case
from edgebp.grid.build import Case, Table, build_grid
from edgebp.grid.network import Branch, Bus
from edgebp.measurement.prior import Prior
from harness import needs
from harness.matpower_cases import DATA, LARGE

BEYOND_POWERIO = {"case141", "case533mt_hi", "case533mt_lo"}
USED = {"bus": [0, 1, 2, 3, 4, 5, 7, 8], "gen": [0, 1, 2, 5, 7], "branch": [*range(5), 8, 9, 10]}

SMALL = """\
function mpc = small
mpc.version = '2';
mpc.baseMVA = 50;
mpc.bus = [
  1 3 0 0 0 0 1 1.01 10;
  2 2 20 5 0 0 1 0.99 -1;
  3 1 30 -8 2 19 1 0.98 -2;
];
mpc.gen = [
  1 35 4 0 0 1.05 100 1;
  2 15 3 0 0 1.02 100 1;
];
mpc.branch = [
  1 2 0.01 0.1 0.02 0 0 0 0 0 1;
  2 3 0.03 0.2 0.04 0 0 0 0.95 -3 1;
];
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text, encoding="utf-8"):
        Path("small.m").write_bytes(text.encode(encoding))
        return load_grid("small.m")

    return load


def edited(*changes):
    text = SMALL
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    return text


def faults(load, text):
    with pytest.raises(InputError) as error:
        load(text)
    return str(error.value).splitlines()


def assert_tables(text, expected):
    case = parse_case(text, source="case")
    assert case.base_mva == expected["baseMVA"]
    for name, used in USED.items():
        found = getattr(case, name).values
        np.testing.assert_allclose(found[:, used], expected[name][:, used], rtol=1e-14, atol=0)
    return case


# MATPOWER's own cases


@pytest.mark.slow(name=LARGE)
@pytest.mark.parametrize("name", sorted({p.stem for p in DATA.glob("case*.m")} - BEYOND_POWERIO))
def test_agrees_with_powerio(name):
    path = DATA / f"{name}.m"
    expected = powerio.parse(str(path)).value.to_ppc()
    grid = build_grid(name, assert_tables(path.read_text("latin-1"), expected))
    assert [bus.number for bus in grid.buses] == expected["bus"][:, 0].tolist()


@pytest.mark.parametrize("name", ["case6ww", "case14", "case24_ieee_rts", "case39", "case57"])
def test_agrees_with_pypower(name):
    expected = getattr(importlib.import_module(f"pypower.{name}"), name)()
    assert_tables((DATA / f"{name}.m").read_text(), expected)


def test_ohms_and_kva_at_a_power_factor():
    text = (DATA / "case141.m").read_text()
    expected = powerio.parse(text.partition("%% convert")[0].encode(), format="matpower")
    expected = expected.value.to_ppc()
    expected["branch"][:, 2:4] /= 12.47**2 / 10
    expected["bus"][:, 2:4] = expected["bus"][:, [2]] / 1000 * [0.85, math.sqrt(1 - 0.85**2)]
    assert_tables(text, expected)


@pytest.mark.parametrize("name", ["case533mt_hi", "case533mt_lo"])
def test_expressions_in_tables(name):
    text = (DATA / f"{name}.m").read_text("latin-1")
    plain = text.replace("50/3", repr(50 / 3)).replace("/sqrt(3)", "")  # the latter only in baseKV
    plain = re.sub(r"(?m)^( +\d[^;%\n]*)$", r"\1;", plain)
    assert_tables(text, powerio.parse(plain.encode(), format="matpower").value.to_ppc())


def test_a_switch_in_a_case_can_be_turned_on():
    text = (DATA / "case8387pegase.m").read_text("latin-1").replace("fixed = 0", "fixed = 1")
    gen = parse_case(text, source="case").gen.values
    assert not np.isinf(gen[:, [3, 4, 8, 9]]).all(axis=1).any()
    assert np.count_nonzero((gen[:, 8] == gen[:, 1]) & (gen[:, 9] == gen[:, 1])) >= 615


# From tables to a grid


def test_every_field(load, caplog):
    grid = load(SMALL)
    assert (grid.name, grid.base_mva) == ("small", 50)
    running = {"has_generator": True, "regulated": True}
    assert grid.buses == (
        Bus(1, True, 10, 0, 35, **running, voltage_pu=1.05, generation_mvar=4),
        Bus(2, False, -1, 20, 15, **running, voltage_pu=1.02, load_mvar=5, generation_mvar=3),
        Bus(3, False, -2, 30, shunt_mw=2, voltage_pu=0.98, load_mvar=-8, shunt_mvar=19),
    )
    assert grid.branches == (
        Branch(1, 2, 0.1, resistance_pu=0.01, charging_pu=0.02),
        Branch(2, 3, 0.2, tap=0.95, shift_deg=-3, resistance_pu=0.03, charging_pu=0.04),
    )
    assert not caplog.messages


def test_only_a_running_generator_at_a_pv_or_reference_bus_regulates(load):
    more = "2 NaN 3 0 0 1.02 100 0; 3 7 1 0 0 1.1 100 1; 3 2 1 0 0 1.1 100 1;"
    _, two, three = load(edited(("2 15 3 0 0 1.02 100 1;", more))).buses
    assert two == Bus(2, angle_deg=-1, load_mw=20, load_mvar=5, voltage_pu=0.99)
    assert (three.has_generator, three.regulated, three.voltage_pu) == (True, False, 0.98)
    assert (three.generation_mw, three.generation_mvar) == (9, 2)


def test_an_isolated_bus_stays_and_its_branches_open(load, caplog):
    grid = load(edited(("3 1 30", "3 4 30")))
    assert [bus.number for bus in grid.buses] == [1, 2, 3]
    assert [branch.in_service for branch in grid.branches] == [True, False]
    assert not caplog.messages


@pytest.mark.parametrize(("given", "kept"), [("0", 1e-6), ("-0", 1e-6), ("-1e-9", -1e-6)])
def test_tiny_reactances_are_raised_with_one_warning(load, caplog, given, kept):
    grid = load(edited((" 0.1 ", f" {given} "), (" 0.2 ", " 9e-7 ")))
    assert [branch.reactance_pu for branch in grid.branches] == [kept, 1e-6]
    assert caplog.messages == ["small.m: reactance raised to 1e-06 p.u.: branch 1-2, branch 2-3"]


def test_warns_of_references_and_of_what_is_left_out(load, caplog):
    text = edited(("2 2 20", "2 3 20"), ("-3 1;", "-3 0;")) + "mpc.dcline = [1 3 1; 2 3 0];"
    assert [bus.reference for bus in load(text).buses] == [True, True, False]
    assert caplog.messages == [
        "small.m: an island has several reference buses, and only the first is held: bus 1 (not 2)",
        "small.m: an island has no reference bus, so its angles float: around bus 3",
        "small.m: the model leaves out DC lines (1)",
    ]


def test_the_awkward_grid():
    grid = load_grid(needs.reference_case("awkward") / "grid.m")
    assert grid.bus(1000001).generation_mw == 65
    assert grid.circuits[:3] == (1, 2, 3)
    assert grid.branches[2] == Branch(400, 7, 0.08, tap=0.97, shift_deg=-4)


def test_all_faults_come_at_once(load):
    text = edited(
        ("mpc.baseMVA = 50", "mpc.baseMVA = 0"),
        ("2 2 20", "1 5 NaN"),
        ("3 1 30", "3.5 1 30"),
        ("1 35 4 0 0 1.05 100 1", "1 35 4 0 0"),
        ("1 2 0.01 0.1", "1 1 0.01 1/0"),
        ("2 3 0.03", "1 9 0.03"),
        ("0.95 -3 1", "-0.95 -3 2"),
    )
    assert faults(load, text) == [
        "small.m: baseMVA must be a positive number, not 0",
        "small.m:6: bus row 2: Pd is NaN",
        "small.m:6: bus row 2: bus 1 is already defined on line 5",
        "small.m:6: bus row 2: type 5 is not 1 (PQ), 2 (PV), 3 (reference), 4 (isolated)",
        "small.m:7: bus row 3: bus number 3.5 is not a whole number from 0 to 2^53 - 1",
        "small.m:10: this row has 5 columns where others have 8",
        "small.m:11: gen row 2: bus 2 is not in the bus table",
        "small.m:14: branch row 1: x is Inf",
        "small.m:14: branch row 1: it joins bus 1 to itself",
        "small.m:15: branch row 2: bus 9 is not in the bus table",
        "small.m:15: branch row 2: ratio -0.95 is negative",
        "small.m:15: branch row 2: status 2 is not 1 (in service) or 0 (out)",
    ]


def test_faults_are_capped_and_go_by_row_without_lines():
    empty = Table(np.empty((0, 0)))
    with pytest.raises(InputError) as error:
        build_grid("g", Case("g.raw", 100, Table(np.ones((31, 9))), empty, empty))
    lines = str(error.value).splitlines()
    assert lines[0] == "g.raw: bus row 2: bus 1 is already defined in row 1"
    assert lines[20:] == ["g.raw: and 10 more"]


def test_a_row_keeps_its_line_through_edits(load):
    code = "mpc.branch(1, :) = []; mpc.branch(1, 2) = 8;\n"
    code += "mpc.branch = [mpc.branch; 1 9 0 1 0 0 0 0 0 0 1];"
    assert faults(load, SMALL + code) == [
        "small.m:15: branch row 1: bus 8 is not in the bus table",
        "small.m:18: branch row 2: bus 9 is not in the bus table",
    ]


# The language

SPELLINGS = {
    "crlf": [("\n", "\r\n")],
    "commas": [("1 2 0.01 0.1 0.02 0 0 0 0 0 1", "1,2,0.01, 0.1 , 0.02,0,0,0,0,0,1,")],
    "no semicolons": [(";", "")],
    "one line": [("[\n", "["), (";\n", "; ")],
    "commented rows": [("  2 2", "% 7 1 0 0 0 0 1 1 0; ];\n# it's\n\n  2 2"), ("10;", "10; % ]")],
    "block comments": [("  2 2", "%{\n 7 1;\n  %{\n ];\n  %}\n 8 1;\n%}\n  2 2")],
    "not a block comment": [("mpc.gen =", "%{ a remark\nmpc.gen =")],
    "continuations": [("20 5", "20... it's 5\n% more\n5"), ("= 50", "= ...\n 50")],
    "names": [("mpc.gen =", "mpc.bus_name = {\n'a%b', 1;\n'it''s };' \"]\"\n};\nmpc.gen =")],
    "nested fields": [("mpc.gen =", "mpc.if.map = [1 -2];\nmpc.gen =")],
    "pasted": [(" -8", "\u00a0\u22128")],
    "NaN where unused": [("35 4 0 0", "35 4 Inf NaN")],
    "another struct": [("mpc", "grid")],
    "script": [("function mpc = small\n", "")],
    "closed function": [("small", "small()"), ("-3 1;\n];", "-3 1;\n];\nend")],
    "return": [("-3 1;\n];", "-3 1;\n];\nreturn;\nmpc.baseMVA = 1;")],
    "version 1": [
        ("mpc = ", "[baseMVA, bus, gen, branch, areas, gencost] = "),
        ("mpc.version = '2';", ""),
        ("mpc.", ""),
    ],
}


@pytest.mark.parametrize("changes", SPELLINGS.values(), ids=SPELLINGS)
def test_other_spellings_give_the_same_grid(load, changes):
    assert load(edited(*changes)) == load(SMALL)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(load, encoding):
    assert load(f"% Liège\n{SMALL}", encoding) == load(SMALL)


@pytest.mark.parametrize(
    ("code", "loads"),
    [
        ("x = [1 -2 + 3 4-1]", [1, 1, 3]),
        ("x = [\n1 - 2\n3 -  1\n(4 -1)\n]", [-1, 2, 3]),
        ("x = [-2^2, 2^-1, 2^3^2]", [-4, 0.5, 64]),
        ("x = [1+2*3 8/4/2 1d1]", [7, 1, 10]),
        ("x = 6./[1 2 3]' .* [1; 1; 2].^2", [6, 3, 8]),
        ("a = 2; x = [a (3) a(1)]", [2, 3, 2]),
        ("x = 7:-2:2", [7, 5, 3]),
        ("x = mpc.bus(end:-1:1, end)", [-2, -1, 10]),
        ("x = zeros(size(mpc.bus, 1), 1); x(end) = 4", [0, 0, 4]),
        ("x = mpc.bus(:, 3); x(x > 0 & ~(x == 20)) = 1", [0, 20, 1]),
        ("x = [4 5 6]; x([true false true]) = [1 2]", [1, 5, 2]),
        ("x = [1 2 3]; y = x; y(1) = 9", [1, 2, 3]),
        ("define_constants; x = [PD BR_STATUS ANGMIN]", [3, 11, 12]),
        ("[~, ~, c, ~, ~, b, a] = idx_bus; x = [a b c]", [3, 2, 3]),
        ("if 0, x = 1; elseif 1, x = 2; else x = 3; end", [2, 2, 2]),
        ("if 0\n for k = a(end), if k, f(k); end, end\nelse\n x = 3;\nend", [3, 3, 3]),
        ("x = 1; if [1 0], x = 2; end", [1, 1, 1]),
    ],
)
def test_code_means_what_it_does_in_matlab(load, code, loads):
    grid = load(f"{SMALL}{code};\nmpc.bus(:, 3) = x;")
    assert grid.buses == tuple(
        replace(bus, load_mw=mw) for bus, mw in zip(load(SMALL).buses, loads, strict=True)
    )


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("disp('done')", "`disp` does not start a supported statement"),
        ("for k = 1:3, mpc.bus(k, 3) = 0; end", "`for` does not start a supported statement"),
        ("mpc = scale_load(2, mpc);", "`scale_load` is not defined above"),
        ("mpc.bus(:, PD) = 0;", "`PD` is not defined above"),
        ("mpc.names = {upper('a')};", "a cell array may hold only text and numbers"),
        ("mpc = 1;", "replacing the whole of `mpc`"),
        ("[a, b] = deal(1, 2);", "`deal` is not one of idx_bus"),
        ("mpc.bus(4, 3) = 1;", "subscript 4 is not a whole number from 1 to 3"),
        ("mpc.bus(:, 3) = [1 2];", "1x2 values do not fit in 3x1 places"),
        ("mpc.bus(:, 3) = [];", "only whole rows can be deleted"),
        ("x = [1 2] * [3; 4];", "matrix `*` is not supported"),
        ("x = [1 2] + [1 2 3];", "`+` cannot combine 1x2 with 1x3"),
        ("x = [1 2 3]; y = x(end);", "`end` needs two subscripts"),
        ("x = 'a' + 1;", "expected a number"),
        ("x = 3i;", "expected the end of the statement, not `i`"),
        ("x = [1.2.3];", "expected a space or a comma before `.3`"),
        ("x = [1 0,06 3\n];", "`0,06` may be one number or two"),
        ("x = [1,,3\n];", "a number is missing before a comma"),
        ("x = [1 2\n3 4\n", "this `[` is never closed"),
        ("x = {'a'\n", "this `{` is never closed"),
        ("%{\n\n", "this block comment has no closing"),
        ("if 0\nx = 1;\n", "this `if` has no `end`"),
        ("end, x = 1;", "`x` follows the `end` of the case"),
        ("x = 1:1e12;", "a matrix may hold at most"),
        ("x = (1:1e5) + (1:1e5)';", "a matrix may hold at most"),
        ("x = " + "(" * 999, "brackets may nest at most"),
    ],
    ids=lambda text: text[:30],
)
def test_other_code_is_refused_with_its_line(load, code, cause):
    (fault,) = faults(load, SMALL + code)
    assert fault.startswith(f"small.m:17: {cause}")


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (("-2;\n];", "-2;\n"), "small.m:9: a `]` is missing above this line"),
        ((" 100 1;", ";"), "small.m:10: gen row 1: 6 columns, where 8 are needed"),
        (("mpc.gen", "mpc.gens"), "small.m: not a MATPOWER case: no numbers for mpc.gen"),
        (("'2'", "'3'"), "small.m: format version '3' is unknown: 1 and 2 are read"),
        (("= 50", "= [1 2]"), "small.m: mpc.baseMVA must be a single number"),
        (("mpc.gen =", "mpc.bus = []; mpc.gen ="), "small.m: the bus table is empty"),
    ],
)
def test_faults_of_structure(load, change, fault):
    assert faults(load, edited(change)) == [fault]


def test_work_is_bounded(load, monkeypatch):
    monkeypatch.setattr(expressions, "MAX_WORK", 2500)
    expected = ["small.m:19: the file computes more than 2,500 numbers"]
    assert faults(load, SMALL + "x = 1:1000;\n" * 5) == expected


def test_a_damaged_file_loads_or_names_its_fault():
    rng = random.Random(1)
    code = "define_constants; k = find(mpc.bus(:, PD) > 1); if 1, mpc.bus(k, [3 4]) = 2^-1'; end"
    pieces = [*"[](){}:;,'=~-^*%\n 0", "...", "end", "[]", "NaN", "1e308", "mpc.bus", "k", ""]
    messages = []
    for _ in range(1000):
        text = SMALL + code
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(pieces) + text[at + rng.randrange(3) :]
        try:
            build_grid("small", parse_case(text, source="small.m"))
        except InputError as error:
            messages += str(error).splitlines()
    assert messages
    assert all(re.match(r"small\.m(:\d+)?: \S", message) for message in messages)


def test_names_base_voltages_and_ratings_are_kept(load, caplog):
    text = edited(("1.01 10;", "1.01 10 380;"), ("-1;", "-1 0;"), ("-2;", "-2 0.4;"))
    text = text.replace("0.02 0 0", "0.02 250 300")
    grid = load(text + "mpc.bus_name = {\n 'O''Hare  1 '; % first\n \"Weir\";\n '';\n};")
    assert [(bus.name, bus.base_kv) for bus in grid.buses] == [
        ("O'Hare  1", 380),
        ("Weir", None),
        (None, 0.4),
    ]
    assert [branch.rating_mva for branch in grid.branches] == [250, None]
    assert not caplog.messages


def test_names_that_do_not_fit_the_buses_are_not_guessed_at(load, caplog):
    assert {bus.name for bus in load(SMALL + "mpc.bus_name = {'a'; 'b'};").buses} == {None}
    assert "leaves out bus_name (it is not a cell array of 3 names)" in caplog.text


@pytest.mark.parametrize(
    ("table", "zero"),
    [
        ("", True),
        ("mpc.dcline = [1 3 0];", True),
        ("mpc.dcline = [1 2 1];", True),
        ("mpc.dcline = [1 3 1];", False),
        ("mpc.dcline = [3 1 1];", False),
        ("mpc.convdc = [3 1];", True),
        ("mpc.convdc = [1 3];", False),
        ("mpc.storage = [3 0];", False),
        ("mpc.switch = [2 3];", False),
    ],
)
def test_a_bus_with_equipment_that_is_left_out_is_no_zero_injection(load, table, zero):
    grid = load(edited(("3 1 30 -8 2 19", "3 1 0 0 0 0")) + table)
    assert Prior(grid, zero_injection=True).injects_nothing(3) == zero
