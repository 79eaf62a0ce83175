"""Each format's voltage limits reach the grid, and survive edgebp's own file."""

import pandapower
import pypowsybl
import pytest

from edgebp import load_grid, save_grid
from harness.matpower_cases import DATA
from harness.needs import ROOT, shared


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
