"""A transformer that has a line's figures is known by what its file calls it."""

from dataclasses import replace

import pandapower as pp
import pypowsybl
import pytest

from edgebp import Branch, Bus, Grid, from_pandapower, load_grid
from edgebp.measurement.model_error import stds
from harness import switchyard

CASE = """\
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0; 2 1 10 0 0 0 1 1 0];
mpc.gen = [1 10 0 0 0 1 100 1];
mpc.branch = [1 2 0 0.1 0 0 0 0 {} 0 1; 1 2 0 0.2 0 0 0 0 1 0 1; 1 2 0 0.3 0 0 0 0 1.1 0 1];
"""


def marked(grid):
    return [branch.transformer for branch in grid.branches]


@pytest.mark.parametrize(("lines", "expected"), [(0, [False, True, False]), (1, [False] * 3)])
def test_a_matpower_ratio_of_1_is_one_unless_lines_have_that_too(lines, expected, tmp_path):
    (path := tmp_path / "case.m").write_text(CASE.format(lines))
    assert marked(load_grid(path)) == expected


def test_pandapowers_is_one():
    net = pp.create_empty_network()
    first, second, low = (pp.create_bus(net, kv) for kv in (110, 110, 20))
    pp.create_ext_grid(net, first)
    pp.create_line(net, first, second, 10, "149-AL1/24-ST1A 110.0")
    for bus, kv in (second, 110), (low, 20):
        pp.create_transformer_from_parameters(net, first, bus, 40, 110, kv, 0.3, 12, 0, 0)
    assert marked(from_pandapower(net)) == [False, True, False]


@pytest.mark.slow(kind=["16 EQ,TP,SSH,SV", "xiidm"])
@pytest.mark.parametrize("kind", ["raw", "16 EQ,TP,SSH,SV", "xiidm"])
def test_that_of_an_exchange_format_is_one(kind, tmp_path):
    network = pypowsybl.network.create_empty()
    network.create_substations(id="S")
    for name in "AB":
        network.create_voltage_levels(
            id=name, substation_id="S", topology_kind="BUS_BREAKER", nominal_v=110
        )
        network.create_buses(id=f"{name}1", voltage_level_id=name)
    ends = {"voltage_level1_id": "A", "bus1_id": "A1", "voltage_level2_id": "B", "bus2_id": "B1"}
    network.create_lines(id="L", r=1, x=12.1, g1=0, b1=0, g2=0, b2=0, **ends)
    network.create_2_windings_transformers(
        id="T", rated_u1=110, rated_u2=110, r=1, x=24.2, g=0, b=0, **ends
    )
    grid = load_grid(switchyard.write(network, kind, tmp_path))
    assert {round(b.reactance_pu, 6): b.transformer for b in grid.branches} == {
        0.1: False,
        0.2: True,
    }


def test_a_lines_charging_is_as_uncertain_in_its_end_shunts():
    even = Branch(1, 2, 0.1, charging_pu=0.4)
    uneven = replace(even, charging_pu=0.0, from_shunt_pu=0.3j, to_shunt_pu=0.1j)
    grid = Grid("two", 100.0, [Bus(1), Bus(2)], [even, uneven])
    assert [stds(grid, index, 5)["charging"] for index in (0, 1)] == pytest.approx([0.02] * 2)
