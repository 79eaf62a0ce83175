"""A network's measurement table, against pandapower's own estimator and power flow."""

import random

import pandapower as pp
import pandapower.networks
import pytest
from pandapower.estimation import estimate

from edgebp import Estimator, InputError, from_pandapower, readings_from_pandapower
from harness.commands import call, call_json

pytestmark = pytest.mark.filterwarnings("ignore")  # the peer's

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}


def network():
    net = pp.create_empty_network()
    for kv in (110, 110, 20, 10, 20):
        pp.create_bus(net, kv)
    pp.create_ext_grid(net, 0, 1.02)
    for length_km in (20, 30):
        pp.create_line(net, 0, 1, length_km, "149-AL1/24-ST1A 110.0")
    pp.create_transformer3w(net, 1, 2, 3, "63/25/38 MVA 110/20/10 kV")
    pp.create_transformer(net, 1, 4, "40 MVA 110/20 kV")
    net.trafo.shift_degree = 0
    pp.create_loads(net, [2, 3, 4, 4, 1], [12, 15, 9, 8, 3], [4, 3, 2, 1, 1])
    pp.create_sgen(net, 4, 5, 1)
    pp.runpp(net, tolerance_mva=1e-10)
    return net


def measured(rng):
    net = network()

    def add(kind, table, index, value, std, side=None):
        pp.create_measurement(net, kind, table, value + rng.gauss(0, std), std, index, side)

    for index, bus in net.res_bus.iterrows():
        add("v", "bus", index, bus.vm_pu, 0.002)
        add("p", "bus", index, bus.p_mw, 0.2)
        add("q", "bus", index, bus.q_mvar, 0.2)
    for table, sides in SIDES.items():
        for index, true in net[f"res_{table}"].iterrows():
            for side in sides:
                add("p", table, index, true[f"p_{side}_mw"], 0.2, side)
                add("q", table, index, true[f"q_{side}_mvar"], 0.2, side)
                add("i", table, index, true[f"i_{side}_ka"], 0.005, side)
    return net


@pytest.mark.slow
def test_the_command_gives_pandapowers_estimate(tmp_path):
    net, path = measured(random.Random(0)), tmp_path / "net.json"
    pp.to_json(net, str(path))
    result = call_json("estimate", path, path, "--model", "ac", "--zero-injection")
    assert estimate(net, tolerance=1e-10)["success"]
    assert (result["verdict"], len(result["readings"])) == ("good", len(net.measurement))
    for bus, (_, theirs) in zip(result["buses"], net.res_bus_est.iterrows(), strict=False):
        assert bus["voltage_pu"] == pytest.approx(theirs.vm_pu, abs=1e-6)
        assert bus["angle_deg"] == pytest.approx(theirs.va_degree, abs=1e-4)
    (tmp_path / "r.csv").write_text("kind,bus,value,std\n")
    assert "42 measurements are no part" in call("estimate", path, tmp_path / "r.csv").stderr


def test_units_add_up_to_an_injection_only_where_all_are_measured(caplog):
    net = network()
    for table, index, mw in ("load", 2, 9), ("load", 3, 8), ("sgen", 0, 5), ("ext_grid", 0, 40):
        pp.create_measurement(net, "p", table, mw, 0.1, index)
    pp.create_measurement(net, "q", "load", 2, 0.1, 2)
    pp.create_measurement(net, "p", "line", -20, 0.1, 1, side=1)
    readings = readings_from_pandapower(net, from_pandapower(net))
    assert [(r.kind, r.bus, r.circuit, r.value, r.std) for r in readings] == [
        ("flow", 1, 2, -20, 0.1),
        ("injection", 4, None, -12, pytest.approx(0.03**0.5)),
        ("injection", 0, None, 40, 0.1),
    ]
    assert "measurements left out: 1 of units" in caplog.text


def test_each_faulty_measurement_is_named():
    net = measured(random.Random(0))
    net.measurement.loc[0, "std_dev"] = 0
    net.measurement.loc[15, "side"] = "hv"
    net.measurement.loc[16, "element"] = 9
    with pytest.raises(InputError) as caught:
        readings_from_pandapower(net, from_pandapower(net))
    std, side, element = str(caught.value).splitlines()
    assert "measurement 0: std is 0" in std
    assert "measurement 15: side is 'hv': give from, to or its bus" in side
    assert "measurement 16: line 9 is not in the line table" in element


def test_results_as_pandas_tables():
    net = measured(random.Random(0))
    estimator = Estimator(grid := from_pandapower(net), model="ac", zero_injection=True)
    for reading in readings_from_pandapower(net, grid):
        estimator.feed(reading)
    buses, branches = estimator.estimate().to_pandas()
    assert (buses.voltage_pu - net.res_bus.vm_pu).abs().max() < 0.003
    assert branches.loading_percent[0, 1, 2] == pytest.approx(
        net.res_line.loading_percent[1], abs=0.3
    )
    assert estimator.audit().to_pandas().flagged.tolist() == [False] * 42
