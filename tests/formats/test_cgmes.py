"""CGMES, XIIDM and UCTE, against pypowsybl's own flows at the voltages of its power flow."""

import io
import re
import shutil
import sys
import zipfile

import pypowsybl
import pytest

from edgebp import InputError, load_grid
from edgebp.formats.grids.cgmes import profiles
from edgebp.grid.state import GridState
from edgebp.measurement.prior import Prior
from harness import switchyard
from harness.needs import ROOT, shared
from harness.powsybl import mismatches_pu, open_cgmes, solve

CASES = ROOT / "tests/data/grids"
CONFORMITY = ["micro_BE", "micro_NL", "micro_assembled", "micro3_BE", "micro3_merged", "mini_NB"]


def assert_same_flows(network, state):
    solve(network)
    mismatches = mismatches_pu(network, state)
    branches = network.get_branches().query("type != 'TIE_LINE'")
    assert len(mismatches) >= branches.connected1.sum() + branches.connected2.sum()
    assert {place: size for place, size in mismatches.items() if not size < 1e-6} == {}


def move_taps(network, grid, choose):
    """In both. Returns the grid's state, and how many changers there are."""
    state, count = GridState(grid), 0
    for kind in ("ratio", "phase"):
        for known_by, row in getattr(network, f"get_{kind}_tap_changers")().iterrows():
            position = choose(row.low_tap, row.high_tap, row.tap)
            windings = [at for at, branch in enumerate(grid.branches) if branch.id == known_by]
            index = windings[{"TWO": 1, "THREE": 2}.get(row.side, 0)]
            if row.side:
                side = {"ONE": 1, "TWO": 2, "THREE": 3}[row.side]
                moved = {f"{kind}_tap_position{side}": position}
                network.update_3_windings_transformers(id=known_by, **moved)
            else:
                getattr(network, f"update_{kind}_tap_changers")(id=known_by, tap=position)
            branch = grid.branches[index]
            if branch.tap_changers:
                state.move_tap(
                    index, branch.to_bus if kind == "phase" else branch.from_bus, position
                )
            count += 1
    return state, count


@pytest.fixture
def edited(tmp_path):
    def edited(case, *changes):
        """A copy of one of our cases. Each change is a profile, a pattern and its replacement."""
        folder = shutil.copytree(CASES / f"cgmes_{case}/grid", tmp_path / "grid")
        for profile, pattern, replacement in changes:
            path = folder / f"m_{profile}.xml"
            text, count = re.subn(pattern, replacement, path.read_text())
            assert count, pattern
            path.write_text(text)
        return folder

    return edited


@pytest.mark.parametrize("name", CONFORMITY)
def test_conformity_models_have_pypowsybls_flows_at_any_tap(name):
    folder = shared(f"conformity/{name}")
    grid, network = load_grid(folder), open_cgmes(folder)
    assert_same_flows(network, grid)
    for choose in (lambda low, high, at: max(low, at - 3), lambda low, high, at: min(high, at + 7)):
        state, count = move_taps(network, grid, choose)
        assert count
        assert state.altered
        assert_same_flows(network, state)


@pytest.mark.parametrize("without", [["*_TP_*", "*_SV_*"], ["*BC_TP_*", "*_SV_*"]])
def test_a_node_breaker_conformity_model_needs_no_topology(without, tmp_path):
    ignore = shutil.ignore_patterns(*without)
    folder = shutil.copytree(shared("conformity/mini_NB"), tmp_path / "grid", ignore=ignore)
    grid = load_grid(folder)
    assert len(grid.buses) == 15
    assert_same_flows(open_cgmes(folder), grid)


def test_names_voltages_ratings_and_steps_are_kept(caplog):
    grid = load_grid(shared("conformity/micro_BE"))
    bus = grid.bus(grid.find_bus("BE-Busbar_6"))
    assert (bus.id[:8], bus.base_kv) == ("5c74cb26", 110)
    (bank,) = bus.shunt_banks
    assert (bank.name, bank.sections) == ("BE_S1", 1)
    assert bank.mvar == pytest.approx((0, 0.024793 * 110**2))
    branches = {branch.name: branch for branch in grid.branches}
    assert branches["BE-Line_2"].from_rating_a == 1443
    (changer,) = branches["BE-TR2_1"].tap_changers
    assert (changer.positions, changer.position) == (range(1, 26), 10)
    assert "'BE-TR2_1' at 10 (not 16)" in caplog.text
    assert "pypowsybl: Invalid: " in caplog.text


def test_no_bus_at_a_compensator_or_an_open_boundary_is_a_zero_injection(caplog):
    grid = load_grid(shared("conformity/micro3_BE"))
    bus = int(re.search(r"static var compensators \('SVC-1230797516' at bus (\d+)", caplog.text)[1])
    assert grid.bus(bus).has_other_equipment
    boundary = [bus for bus in grid.buses if "Border" in bus.name]
    assert len(boundary) == 5
    assert all(bus.has_other_equipment and bus.number > 8 for bus in boundary)


END = r'(<cim:PhaseTapChanger.TransformerEnd rdf:resource="#_)[^"]*'
ON_SECOND_END = "EQ", END, r"\g<1>15842f30-a305-55d6-b21c-37d9d23840d5"
LINEAR = "<{0}>1.2</{0}>".format("cim:PhaseTapChangerLinear.stepPhaseShiftIncrement")
TABLE = '<cim:PhaseTapChangerTable rdf:ID="_t"></cim:PhaseTapChangerTable>' + "".join(
    f'<cim:PhaseTapChangerTablePoint rdf:ID="_p{step + 10}">'
    '<cim:PhaseTapChangerTablePoint.PhaseTapChangerTable rdf:resource="#_t"/>'
    f"<cim:PhaseTapChangerTablePoint.angle>{step * 0.9}</cim:PhaseTapChangerTablePoint.angle>"
    f"<cim:TapChangerTablePoint.step>{step}</cim:TapChangerTablePoint.step>"
    f"<cim:TapChangerTablePoint.ratio>{1 + step / 500}</cim:TapChangerTablePoint.ratio>"
    f"<cim:TapChangerTablePoint.x>{step**2 / 4}</cim:TapChangerTablePoint.x>"
    "</cim:PhaseTapChangerTablePoint>"
    for step in range(-10, 11)
)
OWN_FIGURES = r"<cim:PhaseTapChangerNonLinear.voltageStep.*windingConnectionAngle>"
SHIFTERS = {
    "Asymmetrical": [],
    "Symmetrical": [("EQ", r"<cim:PhaseTapChangerAsymmetrical.winding.*ConnectionAngle>", "")],
    "Linear": [("EQ", OWN_FIGURES, LINEAR), ("EQ", "NonLinear", "Linear")],
    "Tabular": [
        (
            "EQ",
            OWN_FIGURES,
            '<cim:PhaseTapChangerTabular.PhaseTapChangerTable rdf:resource="#_t"/>',
        ),
        ("EQ", "</rdf:RDF>", TABLE + "</rdf:RDF>"),
    ],
}


@pytest.mark.parametrize("end", [[], [ON_SECOND_END]], ids=["first end", "second end"])
@pytest.mark.parametrize("kind", SHIFTERS)
def test_every_kind_of_phase_shifter(kind, end, edited):
    renamed = [(profile, "ChangerAsymmetrical", f"Changer{kind}") for profile in ("EQ", "SSH")]
    folder = edited("pst_asymmetrical", *SHIFTERS[kind], *renamed, *end)
    grid, network = load_grid(folder), open_cgmes(folder)
    assert max(abs(branch.shift_deg) for branch in grid.branches) > 1
    assert_same_flows(network, grid)
    state, _ = move_taps(network, grid, lambda low, high, at: low)
    assert_same_flows(network, state)


@pytest.mark.parametrize(
    "lacking", ["IdentifiedObject.name", "TapChanger.(neutralU|ltcFlag|normalStep)", r"\w+.xMax"]
)
def test_a_required_property_that_changes_no_flow_may_be_missing(lacking, edited):
    def figures(folder):
        return [(b.reactance_pu, b.tap, b.shift_deg) for b in load_grid(folder).branches]

    folder = edited("pst_asymmetrical", ("EQ", f"<cim:{lacking}>[^>]*>", ""))
    assert figures(folder) == figures(CASES / "cgmes_pst_asymmetrical/grid")


def test_a_tap_changer_that_pypowsybl_passes_over_is_named(edited, caplog):
    load_grid(edited("pst_asymmetrical", ("EQ", "<cim:TapChanger.neutralStep>[^>]*>", "")))
    assert re.search("a tap changer cannot move.*: 'T'", caplog.text)


def test_a_step_counts_without_its_control_flag(edited):
    folder = edited("pst_asymmetrical", ("SSH", "<cim:TapChanger.controlEnabled>[^>]*>", ""))
    assert load_grid(folder) == load_grid(CASES / "cgmes_pst_asymmetrical/grid")


def test_a_branch_that_pypowsybl_passes_over_is_not_lost(edited, caplog):
    grid = load_grid(edited("pst_asymmetrical", ("EQ", "(L[.]2<.*sequenceNumber>)2", r"\g<1>3")))
    assert len(grid.branches) == 2
    assert re.search("MAY BE WRONG.*passes over the ACLineSegment 'L'", caplog.text)


@pytest.mark.parametrize("terminal", ["9a17198a", "e01f4296"])
def test_a_line_open_at_one_end(terminal, edited):
    folder = edited("pst_asymmetrical", ("SSH", f"({terminal}.*?)true", r"\1false"))
    grid = load_grid(folder)
    assert {b.energised_from for b in grid.branches} == {None, 2 if terminal[0] == "9" else 1}
    network = open_cgmes(folder)
    solve(network)
    line = network.get_lines().iloc[0]
    assert min(line.fillna(0).q1, line.fillna(0).q2) < -10
    assert_same_flows(network, grid)


def test_a_ratio_and_a_phase_changer_on_one_transformer(tmp_path):
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    network.save(tmp_path / "grid.xml", "XIIDM")
    (path,) = tmp_path.iterdir()
    grid = load_grid(path.rename(tmp_path / "any.xml"))
    assert_same_flows(network, grid)
    state, count = move_taps(network, grid, lambda low, high, at: low)
    assert count == 2
    assert_same_flows(network, state)


@pytest.mark.parametrize("name", ["ieee300", "eurostag_tutorial_example1_with_tie_lines_and_areas"])
def test_xiidm(name, tmp_path):
    network = getattr(pypowsybl.network, f"create_{name}")()
    network.save(tmp_path / "grid.xiidm", "XIIDM")
    grid = load_grid(tmp_path / "grid.xiidm")
    assert sum(bus.reference for bus in grid.buses) == 1
    assert_same_flows(network, grid)


UCTE = """\
##C 2007.05.01
##N
##ZBE
BNORTH11 North        0 3 408.00 0.00000 0.00000 -300.00 0.00000 0.00000 -999.00 999.000 -999.00
BSOUTH11 South        0 0        100.000 20.0000 0.00000 0.00000
BSOUTH12 South        0 0        50.0000 10.0000 0.00000 0.00000
BSOUTH21 South        0 0        80.0000 15.0000 0.00000 0.00000
##ZXX
XBORDR11              0 0        70.0000 5.00000 0.00000 0.00000
##L
BNORTH11 BSOUTH11 1 0 2.0000 25.000 150.0000   1500
BNORTH11 BSOUTH11 A 8 2.0000 28.000 150.0000   1500
BNORTH11 BSOUTH12 1 0 3.0000 35.000 180.0000   1200
BSOUTH11 BSOUTH12 1 7 0.0000 0.0000 0.000000
BSOUTH12 XBORDR11 1 0 1.0000 10.000 50.00000   1000
##T
BSOUTH21 BSOUTH11 1 0 225.0 400.0 500.0 0.2000 12.000 -5.00000 1.0000   1300
##R
BSOUTH21 BSOUTH11 1 1.250  9   2
"""


def test_ucte(tmp_path):
    (path := tmp_path / "grid.uct").write_text(UCTE, newline="\r\n")
    grid, network = load_grid(path), pypowsybl.network.load(path)
    assert [(bus.name, bus.base_kv, bus.load_mw, bus.reference) for bus in grid.buses] == [
        ("BNORTH11", 380, 0, True),
        ("BSOUTH11", 380, 100, False),
        ("BSOUTH12", 380, 50, False),
        ("BSOUTH21", 220, 80, False),
        ("XBORDR11", 380, 70, False),
    ]
    spare = grid.branches[grid.find_branch("BNORTH11", "BSOUTH11", "A")]
    assert (spare.in_service, spare.from_rating_a) == (False, 1500)
    assert not grid.branches[grid.find_branch("BSOUTH11", "BSOUTH12")].in_service
    assert_same_flows(network, grid)
    assert_same_flows(network, move_taps(network, grid, lambda low, high, at: low)[0])


def test_storage_and_converters_are_named_and_are_no_zero_injections(tmp_path, caplog):
    network = switchyard.build()
    network.remove_elements("L3")
    place = {"voltage_level_id": "EAST", "bus_id": "EAST bus"}
    network.create_batteries(id="STORE", min_p=-9, max_p=9, target_p=0, target_q=0, **place)
    grid = load_grid(switchyard.write(network, "xiidm", tmp_path))
    assert "the model leaves out storage ('STORE' at bus 1)" in caplog.text
    assert not Prior(grid, zero_injection=True).injects_nothing(1)


@pytest.mark.parametrize("kind", ["lcc_bipole_ground_return", "vsc_symmetrical_monopole"])
def test_the_converters_of_a_detailed_dc_grid(kind, tmp_path, caplog):
    network = getattr(pypowsybl.network, f"create_dc_detailed_{kind}_network")()
    grid = load_grid(switchyard.write(network, "xiidm", tmp_path))
    assert "the model leaves out converters (" in caplog.text
    assert sum(bus.has_other_equipment for bus in grid.buses) >= 2


@pytest.mark.parametrize("importer", ["pypowsybl", "powerio alone"])
def test_equipment_that_no_importer_knows(importer, edited, caplog, monkeypatch):
    if importer != "pypowsybl":
        monkeypatch.setitem(sys.modules, "pypowsybl", None)
    changes = [
        (profile, "EnergyConsumer", "PowerElectronicsConnection") for profile in ("EQ", "SSH")
    ]
    grid = load_grid(edited("pst_asymmetrical", *changes))
    assert "leaves out storage and other inverters ('LD2' at bus 2)" in caplog.text
    assert not Prior(grid, zero_injection=True).injects_nothing(2)


def packed(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def test_it_is_the_same_grid_however_it_is_packed(tmp_path, caplog):
    folder = CASES / "cgmes_ratio_table/grid"
    files = {path.name: path.read_bytes() for path in folder.iterdir()}
    expected = load_grid(folder)
    assert not caplog.messages
    bodies = [text.split(b"\n", 2)[2].replace(b"</rdf:RDF>", b"") for text in files.values()]
    whole = b"\n".join([*files["m_EQ.xml"].split(b"\n")[:2], *bodies, b"</rdf:RDF>"])
    for name, content in {
        "a/grid.zip": packed(
            {f"in/{name}": text for name, text in files.items()} | {"._m.xml": "?"}
        ),
        "b/grid.ZIP": packed(
            {f"{name}.zip": packed({"x.XML": text}) for name, text in files.items()}
        ),
        "c/grid.zip": packed(files | {"again.zip": packed(files), "notes.txt": "?"}),
        "d/grid.xml": whole,
    }.items():
        (path := tmp_path / name).parent.mkdir()
        path.write_bytes(content)
        assert load_grid(path) == expected, name


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (("TP", '00000002-0000(-4000-8000-0+"><cim:Id)', r"9\1"), "node 00000002.*boundary set"),
        (("SSH", "(?s)</cim:Terminal>.*", ""), r"m_SSH.xml: no element found: line \d+"),
        (("EQ", "nominalVoltage>400", "nominalVoltage>0"), "'N1' has no base voltage"),
        (("SSH", "md:FullModel", "md:DifferenceModel"), "m_SSH.xml holds changes to another"),
        (("EQ", "ACLineSegment.x>30", "ACLineSegment.x>3O"), "ACLineSegment.x|x is invalid"),
    ],
    ids=["boundary", "cut short", "base voltage", "difference", "number"],
)
def test_faulty_cgmes(change, fault, edited):
    with pytest.raises(InputError, match=f"not readable as CGMES: .*({fault})"):
        load_grid(edited("pst_asymmetrical", change))


def test_profiles_of_two_moments_are_refused(edited):
    folder = edited("pst_asymmetrical")
    later = (folder / "m_SSH.xml").read_text().replace("step>5", "step>6")
    (folder / "n_SSH.xml").write_text(later)
    with pytest.raises(InputError, match=r"n_SSH.xml gives .* 'TC' the step 6, and another file 5"):
        load_grid(folder)


def test_an_archive_that_unpacks_to_too_much_is_refused(monkeypatch):
    monkeypatch.setattr(profiles, "MAX_BYTES", 20_000)
    with pytest.raises(InputError, match="too large"):
        load_grid(CASES / "cgmes_zip_of_zips/grid.zip")


@pytest.mark.parametrize("suffix", ["xiidm", "uct", "zip", "xml"])
def test_something_else_under_a_known_suffix(suffix, tmp_path):
    (path := tmp_path / f"grid.{suffix}").write_text("mpc.baseMVA = 100;")
    with pytest.raises(InputError, match=f"grid.{suffix}: not readable as (XIIDM|UCTE|CGMES)"):
        load_grid(path)


def test_an_unknown_format_is_told_so(tmp_path):
    (path := tmp_path / "grid.dgs").write_text("$$General;ID(a:40);Descr(a:40);Val(a:40)\n")
    with pytest.raises(InputError, match=r"grid.dgs: unknown grid format.*XIIDM"):
        load_grid(path)


def test_without_pypowsybl(tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    folder = CASES / "cgmes_line_two_base_voltages/grid"
    assert [bus.name for bus in load_grid(folder).buses] == ["N1", "N2"]
    assert re.search(r'MAY BE WRONG.*pip install "\.\[cgmes\]".*phase shifters', caplog.messages[0])
    assert "powerio: ACLineSegment" in caplog.text
    (tmp_path / "grid.uct").write_text(UCTE)
    with pytest.raises(InputError, match=r"reading UCTE needs pypowsybl.*\[cgmes\]"):
        load_grid(tmp_path / "grid.uct")
    monkeypatch.setitem(sys.modules, "powerio", None)
    with pytest.raises(InputError, match=r"reading CGMES needs pypowsybl.*\[cgmes\]"):
        load_grid(folder)
