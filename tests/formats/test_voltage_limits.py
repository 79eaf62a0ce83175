"""Each format's voltage limits reach the grid, and survive edgebp's own file."""

import shutil

import pandapower
import pypowsybl
import pytest

from edgebp import load_grid, save_grid
from harness.matpower_cases import DATA
from harness.needs import ROOT, shared
from harness.powsybl import open_cgmes


def limits(grid):
    return [(bus.min_voltage_pu, bus.max_voltage_pu) for bus in grid.buses]


def test_matpower_and_the_grid_file(tmp_path):
    save_grid(load_grid(DATA / "case14.m"), tmp_path / "grid.json")
    assert limits(load_grid(tmp_path / "grid.json")) == [(0.94, 1.06)] * 14


def test_raw_gives_the_normal_limits_and_not_the_emergency_ones(tmp_path):
    text = (ROOT / "tests/data/grids/raw_line_reactor/grid.raw").read_text()
    bus = "2,'B2',400,1,1,1,1,1.0,0.0"
    (tmp_path / "grid.raw").write_text(text.replace(bus, f"{bus},1.05,0.95,1.15,0.85"))
    assert limits(load_grid(tmp_path / "grid.raw")) == [(None, None), (0.95, 1.05)]


def test_pandapower_fills_in_limits_that_mean_none(tmp_path):
    net = pandapower.create_empty_network()
    first = pandapower.create_bus(net, 110, min_vm_pu=0.95, max_vm_pu=1.07)
    second = pandapower.create_bus(net, 110, min_vm_pu=0, max_vm_pu=2)
    pandapower.create_ext_grid(net, first)
    pandapower.create_line(net, first, second, 10, "149-AL1/24-ST1A 110.0")
    pandapower.to_json(net, tmp_path / "grid.json")
    assert limits(load_grid(tmp_path / "grid.json")) == [(0.95, 1.07), (None, None)]


def test_iidm_gives_them_in_kv_and_perhaps_only_one(tmp_path):
    network = pypowsybl.network.create_eurostag_tutorial_example1_network()
    network.update_voltage_levels(id="VLGEN", high_voltage_limit=25.2)
    network.update_voltage_levels(id="VLHV1", low_voltage_limit=361, high_voltage_limit=418)
    network.save(tmp_path / "grid.xiidm")
    found = limits(load_grid(tmp_path / "grid.xiidm"))
    assert (None, pytest.approx(25.2 / 24)) in found
    assert pytest.approx((0.95, 1.1)) in found


def test_cgmes_gives_those_of_the_voltage_level():
    grid = load_grid(shared("conformity/micro_BE"))
    (bus,) = (bus for bus in grid.buses if bus.base_kv == 110)
    assert (110 * bus.min_voltage_pu, 110 * bus.max_voltage_pu) == pytest.approx((99, 121))


LINE = "2ba818f3-c075-5eff-968e-1a4f65b428a0"
ITS_SECOND_END = "e01f4296-cfc0-5371-b78c-9d455fc2b52c"
LOAD = "eae1d55c-4413-5e5c-930a-cb5b17dc6da4"  # on the second bus too
AT_THE_END = f'Terminal rdf:resource="#_{ITS_SECOND_END}"'
KIND = 'entsoe:OperationalLimitType.limitType rdf:resource="x#LimitTypeKind.{}Voltage"'


def with_limits(folder, given, place=AT_THE_END, kind=KIND, value="value"):
    """Two buses of 400 kV. The second's voltage level allows 370 to 425 kV."""
    shutil.copytree(ROOT / "tests/data/grids/cgmes_line_gch/grid", folder, dirs_exist_ok=True)
    added = f'<cim:OperationalLimitSet rdf:ID="_set"><cim:OperationalLimitSet.{place}/>'
    added += "</cim:OperationalLimitSet>"
    for n, (side, kv) in enumerate(given):
        added += f"""
        <cim:OperationalLimitType rdf:ID="_type{n}">
          <cim:IdentifiedObject.name>Type {n}</cim:IdentifiedObject.name><{kind.format(side)}/>
        </cim:OperationalLimitType>
        <cim:VoltageLimit rdf:ID="_limit{n}">
          <cim:IdentifiedObject.name>Limit {n}</cim:IdentifiedObject.name>
          <cim:OperationalLimit.OperationalLimitSet rdf:resource="#_set"/>
          <cim:OperationalLimit.OperationalLimitType rdf:resource="#_type{n}"/>
          <cim:VoltageLimit.{value}>{kv}</cim:VoltageLimit.{value}>
        </cim:VoltageLimit>"""
    level = "VL2</cim:IdentifiedObject.name>"
    own = """<cim:VoltageLevel.lowVoltageLimit>370</cim:VoltageLevel.lowVoltageLimit>
        <cim:VoltageLevel.highVoltageLimit>425</cim:VoltageLevel.highVoltageLimit>"""
    text = (folder / "m_EQ.xml").read_text().replace(level, level + own)
    (folder / "m_EQ.xml").write_text(text.replace("</rdf:RDF>", f"{added}</rdf:RDF>"))
    return folder


@pytest.mark.parametrize("place", [AT_THE_END, f'Equipment rdf:resource="#_{LOAD}"'])
@pytest.mark.parametrize(
    "given",
    [
        [("low", 380), ("high", 420)],
        [("high", 415), ("high", 410), ("high", 420)],
        [("low", 375), ("low", 390), ("low", 380)],
        [("low", 360), ("high", 440)],
    ],
)
def test_cgmes_operational_limits_are_pypowsybls(given, place, tmp_path):
    folder = with_limits(tmp_path / "grid", given, place)
    levels = open_cgmes(folder).get_voltage_levels().set_index("name")
    expected = tuple(levels.loc["VL2", ["low_voltage_limit", "high_voltage_limit"]] / 400)
    assert limits(load_grid(folder)) == [(None, None), pytest.approx(expected)]


@pytest.mark.parametrize(
    "dialect",
    [
        {"kind": 'entsoe:OperationalLimitType.kind rdf:resource="x#LimitKind.{}Voltage"'},
        {"kind": 'cim:OperationalLimitType.direction rdf:resource="x#DirectionKind.{}"'},
        {"value": "normalValue"},
    ],
)
def test_cgmes_operational_limits_in_other_versions(dialect, tmp_path):
    folder = with_limits(tmp_path, [("low", 380), ("high", 420)], **dialect)
    assert limits(load_grid(folder))[1] == (0.95, 1.05)


@pytest.mark.parametrize(
    ("given", "place"),
    [
        ([("high", 0), ("high", -5), ("low", "INF"), ("low", "NaN"), ("low", "x")], AT_THE_END),
        ([("alarm", 410)], AT_THE_END),
        ([("high", 410)], f'Equipment rdf:resource="#_{LINE}"'),
        ([("high", 410)], 'Terminal rdf:resource="#_missing"'),
    ],
)
def test_what_is_no_limit_of_one_voltage_level_changes_none(given, place, tmp_path):
    folder = with_limits(tmp_path, given, place)
    assert limits(load_grid(folder)) == [(None, None), (370 / 400, 425 / 400)]
