"""PSS/E RAW and CGMES, against values worked out from a small file and against PYPOWER."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import powerio
import pytest
from pypower import api as pypower
from pypower.idx_bus import BUS_I, VA

from edgebp import Branch, InputError, load_grid
from edgebp.measurement.models import DC
from edgebp.measurement.operating_point import OperatingPoint

RAW = """\
0, 100.0, 33, 0, 0, 50.0 / a small case
North
Winter peak
10,'NORD, A/B', 220.0, 3, 1, 1, 1, 1.02, 5.0
20,'SÜD', 220.0, 2, 1, 1, 1, 1.01, 2.0
30,'WEST', 110.0, 1, 1, 1, 1, 1.0, -1.0
40,'OST', 20.0, 1, 1, 1, 1, 0.99, -3.0
0 / END OF BUS DATA, BEGIN LOAD DATA
30,'1', 1, 1, 1, 60.0, 10.0, 0, 0, 0, 0, 1, 1
30,'2', 0, 1, 1, 500.0, 10.0, 0, 0, 0, 0, 1, 1
40,'1', 1, 1, 1, 20.0, 4.0, 3.0, 0, 2.0, 0, 1, 1
0 / END OF LOAD DATA, BEGIN FIXED SHUNT DATA
30,'1', 1, 1.5, 12.0
0 / END OF FIXED SHUNT DATA, BEGIN GENERATOR DATA
10,'1', 46.5, 0, 99, -99, 1.02, 0, 100, 0, 1, 0, 0, 1, 1, 100, 200, 0
20,'1', 40.0, 0, 99, -99, 1.03, 0, 100, 0, 1, 0, 0, 1, 1, 100, 200, 0
20,'2', 70.0, 0, 99, -99, 1.03, 0, 100, 0, 1, 0, 0, 1, 0, 100, 200, 0
0 / END OF GENERATOR DATA, BEGIN BRANCH DATA
10, -20,'1', 0.01, 0.1, 0.02, 0, 0, 0, 0, 0, 0, 0, 1
10, 20,'2', 0.01, 0.2, 0.02, 0, 0, 0, 0, 0, 0, 0, 0
0 / END OF BRANCH DATA, BEGIN TRANSFORMER DATA
10, 30, 0,'1', 2, 2, 1, 0, 0, 2,'T1', 1
0.0, 0.12, 200.0
231.0, 0, -4.0, 0, 0, 0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0
110.0, 0
20, 30, 40,'1', 1, 1, 1, 0, 0, 2,'T2', 1
0.0, 0.10, 100.0, 0.0, 0.16, 100.0, 0.0, 0.20, 100.0, 1.0, 0.5
0.98, 0, 0.0, 0, 0, 0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0
1.0, 0, 0.0, 0, 0, 0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0
1.0, 0, 30.0, 0, 0, 0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0
0 / END OF TRANSFORMER DATA, BEGIN AREA DATA
0 / END OF AREA DATA, BEGIN TWO-TERMINAL DC DATA
0 / END OF TWO-TERMINAL DC DATA, BEGIN VSC DC LINE DATA
0 / END OF VSC DC LINE DATA, BEGIN IMPEDANCE CORRECTION DATA
0 / END OF IMPEDANCE CORRECTION DATA, BEGIN MULTI-TERMINAL DC DATA
Q
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def load(text, encoding="utf-8"):
        Path("north.RAW").write_bytes(text.encode(encoding))
        return load_grid("north.RAW")

    return load


def edited(old, new):
    assert RAW.count(old) == 1
    return RAW.replace(old, new)


def test_raw_buses(load, caplog):
    grid = load(RAW)
    assert (grid.name, grid.base_mva) == ("north", 100)
    assert [
        (bus.number, bus.reference, bus.angle_deg, bus.load_mw, bus.generation_mw, bus.shunt_mw)
        for bus in grid.buses
    ] == [
        (10, True, 5, 0, 46.5, 0),
        (20, False, 2, 0, 40, 0),
        (30, False, -1, 60, 0, 1.5),
        (40, False, -3, 20 + 3 + 2, 0, 0),  # constant power, current and admittance at 1 p.u.
        (41, False, 0.5, 0, 0, 0),
    ]
    assert not caplog.messages


def test_raw_branches(load):
    found = [
        (b.from_bus, b.to_bus, b.reactance_pu, b.tap, b.shift_deg, b.in_service)
        for b in load(RAW).branches
    ]
    expected = [
        (10, 20, 0.1, 1, 0, True),
        (10, 20, 0.2, 1, 0, False),
        (10, 30, 0.12 * 100 / 200, 231 / 220, -4, True),
        (20, 41, (0.10 + 0.20 - 0.16) / 2, 0.98, 0, True),
        (30, 41, (0.10 + 0.16 - 0.20) / 2, 1, 0, True),
        (40, 41, (0.16 + 0.20 - 0.10) / 2, 1, 30, True),
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_a_ratio_on_the_second_winding_scales_the_reactance(load):
    # PSS/E puts the impedance between two ideal transformers, so the flow goes by x t1 t2.
    branch = load(edited("\n110.0, 0\n", "\n121.0, 0\n")).branches[2]
    assert branch.reactance_pu * branch.tap == pytest.approx(0.06 * 1.05 * 1.1, rel=1e-14)


@pytest.mark.parametrize(
    ("status", "windings"),
    [(0, [0, 0, 0]), (2, [1, 0, 1]), (3, [1, 1, 0]), (4, [0, 1, 1])],
)
def test_the_status_of_three_windings(load, status, windings):
    grid = load(edited("'T2', 1", f"'T2', {status}"))
    assert [branch.in_service for branch in grid.branches[3:]] == windings


@pytest.mark.parametrize(
    "text",
    [
        re.sub(r" / END.*", "", RAW),
        re.sub(r"/ END.*", lambda end: end[0].lower(), RAW).replace("Q\n", ""),
        re.sub(",(?! A/B)", " ", RAW),
        RAW.replace("\n", "\r\n"),
        edited("Winter peak\n", "Winter peak\n@! I,'NAME', BASKV\n"),
        edited("North\nWinter peak\n", "\n\n"),
    ],
    ids=["no comments", "lower case", "spaces", "CRLF", "headings", "no title"],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
def test_other_spellings_of_raw(load, text, encoding):
    assert load(text, encoding) == load(RAW)


@pytest.mark.parametrize("closed", [0, 1])
def test_a_switching_device_is_a_branch(load, closed):
    records = ["0, 100.0, 35", "", "", "0", "1,'A', 110, 3", "2,'B', 110, 1", *"00000"]
    switch = f"1, 2,'S1', 0.0001, {'0, ' * 12}{closed}, 1, 1, 2,'coupler'"
    grid = load("\n".join([*records, switch, "0", "0", "Q"]))
    assert grid.branches == (Branch(1, 2, 1e-6, in_service=closed, name="coupler", label="S1"),)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("", "not a PSS/E RAW file"),
        (edited("100.0, 33,", "100.0, 29,"), "is of revision 29: revisions 30 to 35 are read"),
        ("1" + RAW[1:], "changes to another case"),
        (RAW.partition("10, 20,'2'")[0], "cut short: it ends in its branch data"),
        (edited("0.01, 0.2,", "0.01, ,"), "north.RAW:20: this branch has no reactance"),
        (edited("0.01, 0.2,", "0.01, x,"), "north.RAW:20: X is 'x', where a number is needed"),
        (edited("10, -20,'1'", "10, 99,'1'"), "north.RAW:19: bus 99 is not in the bus data"),
        (edited("30,'1', 1, 1, 1,", "99,'1', 1, 1, 1,"), "99"),
    ],
    ids=["empty", "old", "changes", "cut", "no x", "bad x", "branch's bus", "load's bus"],
)
def test_faulty_raw(load, text, fault):
    with pytest.raises(InputError, match=fault):
        load(text)


def exported(name, kind, path):
    """Write PYPOWER's case to `path`, and return its power flow's angles by bus."""
    case = getattr(pypower, name)()
    powerio.emit(powerio.PioModule.from_value(powerio.from_ppc(case)), kind, str(path))
    solved, success = pypower.rundcpf(case, pypower.ppoption(VERBOSE=0, OUT_ALL=0))
    assert success
    return dict(solved["bus"][:, [BUS_I, VA]].tolist())


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
class TestExported:
    @pytest.mark.parametrize("kind", ["psse", "psse34", "psse35"])
    @pytest.mark.parametrize("name", ["case14", "case300"])
    def test_raw_gives_the_power_flow(self, tmp_path, name, kind):
        expected = exported(name, kind, tmp_path / "case.raw")
        found = OperatingPoint(load_grid(tmp_path / "case.raw"), DC).angles_deg
        assert found == pytest.approx(expected, rel=0, abs=1e-9)

    @pytest.mark.parametrize("name", ["case14", "case118", "case300"])
    def test_cgmes_gives_the_power_flow_with_buses_in_order_of_mrid(self, tmp_path, name):
        angles_deg = exported(name, "cgmes", tmp_path / "case")
        topology = next(tmp_path.glob("case/*_TP.xml")).read_text()
        mrids = re.findall(r'<cim:TopologicalNode rdf:ID="_(.*?)"', topology)
        by_mrid = sorted(zip(mrids, angles_deg.values(), strict=True))
        expected = {number: angle for number, (_, angle) in enumerate(by_mrid, 1)}
        found = OperatingPoint(load_grid(tmp_path / "case"), DC).angles_deg
        assert found == pytest.approx(expected, rel=0, abs=1e-9)

    def test_a_zip_of_cgmes_equals_its_folder(self, tmp_path):
        exported("case14", "cgmes", tmp_path / "case")
        archive = shutil.make_archive(tmp_path / "case", "zip", tmp_path / "case")
        assert load_grid(archive) == load_grid(tmp_path / "case")

    def test_one_cgmes_profile_is_not_a_grid(self, tmp_path):
        exported("case14", "cgmes", tmp_path / "case")
        with pytest.raises(InputError, match="not readable as CGMES"):
            load_grid(next(tmp_path.glob("case/*_SSH.xml")))


def test_a_folder_of_something_else(tmp_path):
    with pytest.raises(InputError, match="not readable as CGMES"):
        load_grid(tmp_path)


def test_without_powerio_the_error_names_the_extra(load, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "powerio", None)
    with pytest.raises(InputError, match=r"reading PSS/E RAW needs powerio.*\[powerio\]"):
        load(RAW)
