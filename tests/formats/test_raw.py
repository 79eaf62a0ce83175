"""RAW's equipment, revisions and oddities. Figures are worked out by hand from PSS/E's rules, or
come from pypowsybl's reading of the same file."""

import cmath
import json
import math
import re
from dataclasses import replace
from pathlib import Path

import pypowsybl
import pytest

from edgebp import InputError, load_grid
from edgebp.grid.state import GridState
from edgebp.measurement.models import MODELS
from edgebp.measurement.prior import Prior
from edgebp.protocol.plan import Plan
from harness.needs import ROOT
from harness.powsybl import mismatches_pu, solve
from harness.release import FIRST

ORDER = (
    *("bus", "load", "shunt", "gen", "branch", "switch", "transformer", "area", "dc", "vsc"),
    *("correction", "mtdc", "multisection", "zone", "transfer", "owner", "facts", "switched"),
    *("gne", "machine", "substation"),
)
BASE = {
    "bus": """\
1,'NORTH',220,3,1,1,1,1.02,0
2,'SOUTH',220,1,1,1,1,1.01,-2
3,'TOWN',110,1,1,1,1,0.99,-4
4,'WORKS',20,1,1,1,1,0.98,-5""",
    "load": "3,'1',1,1,1,60,10,0,0,0,0,1,1\n4,'1',1,1,1,20,4,0,0,0,0,1,1",
    "shunt": "3,'1',1,1.5,12",
    "gen": "1,'1',80,0,99,-99,1.02,0,100,0,1,0,0,1,1,100,200,0,1,1",
    "branch": """\
1,2,'A',0.01,0.1,0.2,300,0,0,0.001,-0.05,0.002,0.03,1
1,2,'B',0.01,0.2,0.02,250,0,0,0,0,0,0,1""",
    "transformer": """\
2,3,0,'1',2,2,2,90000,0.01,2,'T1',1,1,1
0.004,0.12,200
225.5,230,0,200,0,0,1,3,242,198,1.1,0.9,9,0,0,0
112,0
1,3,4,'2',1,1,1,0.001,-0.004,2,'T2',1,1,1
0.001,0.10,100,0.002,0.16,100,0.0025,0.20,100,1,0
0.98,0,5,150,0,0,3,0,10,-10,50,-50,5,0,0,0
1.0,0,0,140,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0
1.025,0,0,40,0,0,1,4,1.05,0.95,1.1,0.9,5,0,0,0""",
    "switched": "3,1,0,1,1.05,0.95,0,100,' ',15,2,-8,1,5,3,10",
}
T1, T2 = 2, 3  # among the branches


def raw(revision=33, header="", **sections):
    order = [name for name in ORDER if name != "switch" or revision >= 34]
    if revision == 30:
        order = [name for name in order if name not in ("shunt", "switched")]
        order.insert(order.index("correction"), "switched")
    lines = [header or f"0,100,{revision},0,0,50", "title", "more", *["0"] * (revision >= 34)]
    for name in order[: len(order) - (revision < 34)]:
        lines += filter(None, [(BASE | sections).get(name), "0 /"])
    return "\n".join([*lines, "Q", ""])


def changed(section, old, new):
    assert BASE[section].count(old) == 1
    return {section: BASE[section].replace(old, new)}


def line_of(text, part):
    return text[: text.index(part)].count("\n") + 1


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text):
        Path("grid.raw").write_text(text)
        return load_grid("grid.raw")

    return load


def as_pypowsybl_names_them(grid):
    ids = ["L-1-2-A", "L-1-2-B", "T-2-3-1", *["T-1-3-4-2"] * 3]
    branches = [replace(b, id=known_by) for b, known_by in zip(grid.branches, ids, strict=True)]
    buses = [replace(bus, shunt_banks=()) for bus in grid.buses]
    return replace(grid, buses=buses, branches=branches)


def test_line_shunts_magnetising_and_taps_give_pypowsybls_flows(load, caplog):
    # pypowsybl leaves out the second winding's ratio when it moves the admittance behind the first.
    nominal = changed("transformer", "\n112,0", "\n110,0")
    state = GridState(as_pypowsybl_names_them(load(raw(**nominal))))
    assert not caplog.messages
    moved = nominal["transformer"].replace("225.5,", "203.5,").replace("0.98,0,5,", "0.98,0,-10,")
    for transformer, positions in [(nominal["transformer"], {}), (moved, {T1: 2, T2: 1})]:
        for branch, position in positions.items():
            state.move_tap(branch, state.branches[branch].from_bus, position)
        Path("theirs.raw").write_text(raw(transformer=transformer))
        solve(network := pypowsybl.network.load(Path("theirs.raw").resolve()))
        mismatches = mismatches_pu(network, state)
        assert len(mismatches) == 9
        assert max(mismatches.values()) < 1e-6


def test_the_magnetising_admittance_is_at_the_bus_whatever_the_ratios(load):
    branch = load(raw()).branches[T1]
    conductance, size = 0.09 / 100 * (220 / 230) ** 2, 0.01 * 2 * (220 / 230) ** 2
    at_bus = complex(conductance, -math.sqrt(size**2 - conductance**2))
    assert branch.from_shunt_pu / branch.tap**2 == pytest.approx(at_bus, rel=1e-12)
    assert branch.charging_pu == 0


def test_names_voltages_ratings_and_labels(load):
    grid = load(raw())
    assert [(bus.name, bus.base_kv) for bus in grid.buses[2:]] == [
        ("TOWN", 110),
        ("WORKS", 20),
        ("T2 star", None),
    ]
    assert [(b.label, b.name, b.rating_mva) for b in grid.branches[1:4]] == [
        ("B", None, 250),
        ("1", "T1", 200),
        ("2", "T2", 150),
    ]
    line = load(raw(header="0,100,33,0,1,50")).branches[0]
    assert (line.rating_mva, line.from_rating_a) == (None, pytest.approx(300e3 / 220 / 3**0.5))


def test_taps_count_from_1_at_the_lowest(load):
    changers = [branch.tap_changers for branch in load(raw()).branches]
    assert [[(c.positions[-1], c.position) for c in each] for each in changers[T1:]] == [
        [(9, 6)],
        [(5, 4)],
        [],
        [(5, 4)],
    ]
    (between,) = load(raw(**changed("transformer", "225.5", "226"))).branches[T1].tap_changers
    assert between.position is None


def test_switched_shunts(load):
    bus = load(raw()).bus(3)
    assert bus.shunt_mvar == 12 + 15
    assert [(bank.name, bank.sections, bank.mvar) for bank in bus.shunt_banks] == [
        ("reactors", 0, (0, -8, -16)),
        ("capacitors", 2, (0, 5, 15, 25, 35)),
    ]
    off = load(raw(**changed("switched", "3,1,0,1,", "2,1,0,0,")))
    assert [bank.sections for bank in off.bus(2).shunt_banks] == [0, 0]
    assert not Prior(off, zero_injection=True).injects_nothing(2)


@pytest.mark.parametrize(
    ("old", "new", "doubt"),
    [("',15,", "',20,", "its blocks in their order"), ("3,1,0,", "3,2,0,", "varies continuously")],
)
def test_a_shunt_that_is_not_at_a_step_has_no_sections(old, new, doubt, load, caplog):
    text = raw(**changed("switched", old, new))
    assert load(text).bus(3).shunt_banks == ()
    assert re.search(f"{doubt}.*: line {line_of(text, '1.05,0.95,0,100')}$", caplog.text)


def test_impedance_correction_by_ratio_and_by_angle(load):
    plain = load(raw()).branches
    transformer = (
        BASE["transformer"].replace("0.9,9,0,", "0.9,9,1,").replace("-50,5,0,", "-50,5,2,")
    )
    tables = "1,0.95,0.8,1.0,1.0,1.1,1.4,0,0\n2,-10,1.5,0,1,10,1.2"
    state = GridState(load(raw(transformer=transformer, correction=tables)))

    def factor(index):
        ours, theirs = state.branches[index], plain[index]
        assert ours.resistance_pu / theirs.resistance_pu == pytest.approx(
            ours.reactance_pu / theirs.reactance_pu
        )
        return ours.reactance_pu / theirs.reactance_pu

    assert [factor(at) for at in (T1, T2, T2 + 1)] == pytest.approx([1.1, 1.1, 1])
    state.move_tap(T1, 2, 1)  # to 0.9, which is beyond the table
    state.move_tap(T2, 1, 2)  # to -5 degrees
    assert [factor(T1), factor(T2)] == pytest.approx([0.8, 1.25])


def modern(revision):
    """The base case, as far as revisions 34 and 35 lay it out otherwise."""
    rates, node = ",0" * 9, ",0" * (revision == 35)
    three_rates = r"(?m)^((?:[^,\n]*,){5}[^,\n]*)(,[^,\n]*,[^,\n]*)((?:,[^,\n]*){8})$"
    sections = {
        "branch": re.sub(r"(?m)^((?:[^,]*,){6})(\d+,0,0)", rf"\1'',\2{rates}", BASE["branch"]),
        "transformer": re.sub(three_rates, rf"\1{rates}\2{node}\3", BASE["transformer"]),
    }
    if revision == 35:
        sections["gen"] = BASE["gen"].replace("1.02,0,", "1.02,0,0,")
        sections["switched"] = "3,' ',1,0,1,1.05,0.95,0,0,100,' ',15,1,2,-8,0,4,99,1,1,5,1,3,10"
    return sections


OLD_SHUNT = "3,1,1.05,0.95,0,100,' ',15,2,-8,1,5,3,10"
OLD_BUSES = """\
1,'NORTH',220,3,0,0,1,1,1.02,0,1
2,'SOUTH',220,1,0,0,1,1,1.01,-2,1
3,'TOWN',110,1,1.5,12,1,1,0.99,-4,1
4,'WORKS',20,1,0,0,1,1,0.98,-5,1"""


@pytest.mark.parametrize(
    "text",
    [
        raw(30, bus=OLD_BUSES, switched=OLD_SHUNT),
        raw(30, "0, 100.00  / PSS/E-30.3  WED", bus=OLD_BUSES, switched=OLD_SHUNT),
        raw(31, switched=OLD_SHUNT),
        raw(32),
        raw(34, **modern(34)),
        raw(34, **modern(34) | {"transformer": modern(35)["transformer"]}),
        raw(35, **modern(35)),
        raw(**changed("branch", "0.01,0.2,", "1.0D-2,2e-1,")),
    ],
    ids=["30", "30 by its comment", "31", "32", "34", "34 with nodes", "35", "Fortran"],
)
def test_each_revision_gives_the_same_grid(text, load, caplog):
    assert load(text) == load(raw())
    assert not caplog.messages


GENERATING = (ROOT / "tests/data/raw_distributed_generation/grid.raw").read_text()


@pytest.mark.parametrize(
    ("figures", "net", "doubt"),
    [
        ("1,1,1,100.0,10.0,0,0,0,0,1,1,0,80.0,5.0,1", (20, 5), None),
        ("1,1,1,100.0,10.0,0,0,0,0,1,1,0,80.0,5.0,0", (100, 10), None),
        ("1,1,1,100.0,10.0,0,0,0,0,1,1,0,80.0,5.0", (100, 10), "no DGENM is taken to be off"),
        ("0,1,1,100.0,10.0,0,0,0,0,1,1,0,80.0,5.0,1", (0, 0), None),
        ("1,1,1,80,5,0,0,0,0,1,1,0,80,5,1", (0, 0), None),
        ("1,1,1,0,0,0,0,0,0,1,1,0,30,-2,1,'PV'", (-30, 2), None),
    ],
    ids=["on", "off", "unsaid", "load off", "balanced", "alone"],
)
@pytest.mark.parametrize("revision", [34, 35])
def test_distributed_generation_that_is_on_lessens_its_load(
    revision, figures, net, doubt, load, caplog
):
    text = re.sub(r"(?m)^2,'1',.*", f"2,'1',{figures}", GENERATING)
    if revision == 35:
        text = text.replace(" 34,", " 35,").replace("-99,1.0,0,", "-99,1.0,0,0,")
    grid = load(text)
    assert (grid.bus(2).load_mw, grid.bus(2).load_mvar) == net
    assert not Prior(grid, zero_injection=True).injects_nothing(2)
    assert [f"{doubt}: line 8" in message for message in caplog.messages] == [True] * bool(doubt)


def test_distributed_generation_gives_the_fingerprint_that_the_release_gave(load):
    ours = Plan(Prior(load(GENERATING), model=MODELS["ac"])).fingerprint_hex
    Path("a.toml").write_text("version = 1\nname = 'bus1'\ngrid = 'grid.raw'\nmodel = 'ac'\n")
    assert json.loads(FIRST.edgebp("plan", Path("a.toml").resolve()).stdout)["fingerprint"] == ours


def test_a_negative_yq_draws_reactive_power(load):
    # So PSS/E's manual has it, and MATPOWER's psse_convert. powerio and pypowsybl add it instead.
    bus = load(raw(**changed("load", "60,10,0,0,0,0", "60,10,1,2,4,-8"))).bus(3)
    assert (bus.load_mw, bus.load_mvar) == (65, 20)


@pytest.mark.parametrize(("filed", "taken"), [("0.02", 0.02), ("0.0001", 1e-6), ("", 1e-6)])
def test_a_switch_between_buses_keeps_a_reactance_that_is_not_zero_to_psse(filed, taken, load):
    switch = f"1,2,'S',{filed},500{',0' * 11},1,1,1,2,'TIE'"
    tie = load(raw(35, switch=switch, **modern(35))).branches[-1]
    assert (tie.name, tie.reactance_pu, tie.rating_mva) == ("TIE", taken, 500)


WIND = ",0,1,0,1,0,1,3,0.95"  # three more owners, WMOD and WPF


@pytest.mark.parametrize(
    ("revision", "section", "old", "new", "doubt"),
    [
        (33, "load", "20,4,0,0,0,0,1,1", "20,4,0,0,0,0,1,1,0,8,0,1", "DGENP and DGENQ are not"),
        (33, "gen", "200,0,1,1", f"200,0,1,1{WIND}", "WMOD 3"),
        (35, "gen", "200,0,1,1", f"200,0,0,1,1{WIND}", "WMOD 3"),
        (35, "branch", "'',250,0,0,0", "'',0,0,0,250", "RATE1 is 0"),
        (33, "transformer", "150,0,0,3,", "150,0,0,5,", "CNXA is not used"),
        (35, "switched", "' ',1,0,1,", "' ',1,1,1,", "although ADJM is 1"),
    ],
)
def test_a_field_that_matters_and_is_not_used_is_named(
    revision, section, old, new, doubt, load, caplog
):
    sections = BASE | (modern(revision) if revision > 33 else {})
    text = raw(revision, **sections | {section: sections[section].replace(old, new)})
    load(text)
    (message,) = caplog.messages
    assert re.search(f"{doubt}.*: line {line_of(text, new)}$", message)


def test_a_complex_correction_may_run_over_several_lines(load):
    sections = modern(35)
    plain = load(raw(35, **sections)).branches[T1]
    sections["transformer"] = sections["transformer"].replace("0.9,9,0,", "0.9,9,7,")
    first = ",".join(f"{0.9 + at / 100},1,0" for at in range(6))
    found = load(raw(35, correction=f"7,{first}\n1,1,0,1.05,1.2,0.1,0,0,0", **sections)).branches[
        T1
    ]
    expected = complex(plain.resistance_pu, plain.reactance_pu) * (1.1 + 0.05j)
    assert cmath.isclose(complex(found.resistance_pu, found.reactance_pu), expected)


@pytest.mark.parametrize("spelling", ["'L''ILE'", "'L'ILE'", '"L\'ILE"'])
@pytest.mark.parametrize("separator", [",", "  "])
def test_an_apostrophe_in_a_name(spelling, separator, load, caplog):
    grid = load(raw(**changed("bus", "'SOUTH'", spelling)).replace(",", separator))
    assert (grid.bus(2).name, grid.bus(2).base_kv, grid.bus(2).angle_deg) == ("L'ILE", 220, -2)
    assert ("apostrophe: line 5" in caplog.text) == spelling.startswith("'")


@pytest.mark.parametrize(
    ("section", "record", "doubt"),
    [
        ("branch", "1,99,'1',0,0.1,0,0,0,0,0,0,0,0,0", "its bus is not in the bus data"),
        ("load", "99,'1',0,1,1,5,5", "its bus is not in the bus data"),
        (
            "transformer",
            "1,99,0,'1',1,1,1,0,0,2,'',0\n0,0.1\n1\n1",
            "its bus is not in the bus data",
        ),
        ("branch", "2,2,'1',0,0.1,0", "a branch from a bus to itself is left out"),
        ("transformer", "2,2,0,'1'\n0,0.1\n1\n1", "a branch from a bus to itself is left out"),
    ],
)
def test_a_harmless_oddity_is_a_warning_with_its_line(section, record, doubt, load, caplog):
    text = raw(**{section: f"{BASE[section]}\n{record}"})
    assert load(text) == load(raw())
    (message,) = caplog.messages
    assert f"{doubt}: line {line_of(text, record)}" in message


@pytest.mark.parametrize(
    ("section", "records", "named"),
    [
        ("dc", "'LINK',1,5,280,500\n2,1,17\n4,1,20", "DC lines ('LINK' at bus 2, 'LINK' at bus 4)"),
        ("vsc", "'V',0,0.5\n2,1,2,300\n4,2,2,100", "VSC DC lines ('V' at bus 2, 'V' at bus 4)"),
        ("mtdc", "'M',1,1,1,1\n2,4,10\n1,2,1\n1,2,'1'", "multi-terminal DC lines ('M' at bus 2)"),
        ("facts", "'STATCOM',2,0,1", "FACTS devices ('STATCOM' at bus 2)"),
        ("gne", "'G','model',1,2,1,0,1\n1,1,2\n9.5\n'A'", "GNE devices ('G' at bus 2)"),
        ("machine", "2,'M1',1,1,2", "induction machines ('M1' at bus 2)"),
    ],
)
def test_what_is_left_out_is_named_and_is_no_zero_injection(section, records, named, load, caplog):
    assert Prior(load(raw()), zero_injection=True).injects_nothing(2)
    assert not Prior(load(raw(**{section: records})), zero_injection=True).injects_nothing(2)
    assert caplog.messages == [f"grid.raw: the model leaves out {named}"]


@pytest.mark.parametrize(
    ("section", "old", "new", "fault"),
    [
        ("bus", "220,1,", "220,7,", "5: IDE is 7, where a whole number from 1 to 4"),
        ("bus", "2,'SOUTH'", "1,'SOUTH'", "5: bus 1 is already defined on line 4"),
        ("bus", "'SOUTH'", "SOUTH END", "5: BASKV is 'END', where a number"),
        ("load", "60,", "NaN,", "9: PL is 'NaN', where a number"),
        (
            "transformer",
            "'1',2,2,2,",
            "'1',4,2,2,",
            "19: CW is 4, where a whole number from 1 to 3",
        ),
        ("transformer", "0.004,0.12,", "0.004,,", "20: X1-2 is missing"),
        ("transformer", "225.5", "-1", "21: WINDV is -1, and must be positive"),
        ("transformer", "\n1.0,0,0,140,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0", "", "23: .* 4 of its 5"),
    ],
)
def test_a_fault_is_told_by_its_line(section, old, new, fault, load):
    with pytest.raises(InputError, match=f"(?m)^grid.raw:{fault}"):
        load(raw(**changed(section, old, new)))


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (raw(**changed("branch", "0.01,0.2,", "0,01,0,2,")), "decimal comma.*: line 17"),
        (raw(owner=BASE["switched"], switched=""), "too long for owner data.*: line 37"),
        (raw().partition("3,1,0,1,")[0], "may be cut short.*switched shunt data"),
        (raw() + "5,'LATE',20\n", "follows the closing Q is not read"),
    ],
    ids=["decimal commas", "astray", "cut short", "after Q"],
)
def test_what_may_be_misread_is_told(text, doubt, load, caplog):
    load(text)
    assert re.search(doubt, caplog.text)


SUBSTATION = (ROOT / "tests/data/grids/raw_node_breaker_open/grid.raw").read_text()


def test_an_open_breaker_in_a_substation_opens_its_line_at_that_end(load, caplog):
    grid = load(SUBSTATION)
    assert [(b.in_service, b.energised_from) for b in grid.branches[:2]] == [
        (True, None),
        (False, 3),
    ]
    assert load(SUBSTATION.replace("'CB',2,0,", "'CB',2,1,")).branches[1].in_service
    assert not caplog.messages


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("2,2,'B',3,'1'", "2,2,'B',3,'2'", "a terminal record fits no equipment: line 42"),
        ("2,1,'L','1'\n", "", "no switch reaches is taken to be connected: at bus 2"),
        ("1,0.0001,", "1,0.05,", "X of a switch within a substation is left out: line 38"),
        ("2,'BAY',", "3,'FAR',1,1,1.0,7.5\n2,'BAY',", "from which its node's differs: line 36"),
    ],
)
def test_what_a_substation_leaves_in_doubt(old, new, said, load, caplog):
    load(SUBSTATION.replace(old, new))
    assert said in caplog.text


def test_a_coupler_has_its_rating(load):
    text = SUBSTATION.replace("0.0001,0,", "0.0001,750,").replace("2,1,'L'", "2,2,'L'")
    text = text.replace("2,1,'B',1,'1'", "2,1,'B',1,'1'\n2,1,'F','1'")
    text = text.replace("BEGIN FIXED SHUNT DATA", "BEGIN FIXED SHUNT DATA\n2,'1',1,0,5")
    assert [b.rating_mva for b in load(text).branches if b.name == "CB"] == [750]


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("1,2,'1','CB'", "1,7,'1','CB'", "38: substation 1 has no node 7"),
        ("2,'BAY',2,", "2,'BAY',9,", "36: bus 9 is not in the bus data"),
        ("2,2,'B',3,", "3,2,'B',2,", "42: node 2 is not one of bus 3's"),
        (SUBSTATION[SUBSTATION.index("2,2,'B'") :], "", "34: this substation is cut short"),
    ],
    ids=["node", "bus", "terminal", "cut short"],
)
def test_a_faulty_substation(old, new, fault, load):
    with pytest.raises(InputError, match=f"grid.raw:{fault}"):
        load(SUBSTATION.replace(old, new))
