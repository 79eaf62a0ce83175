import copy
import math
import subprocess
import sys

import numpy as np
import pandapower as pp
import pytest
from pandapower import networks
from pandapower.toolbox import nets_equal

from edgebp import from_pandapower
from edgebp.analysis.estimator import Estimator
from edgebp.errors import InputError
from edgebp.grid.validation import MIN_REACTANCE_PU
from edgebp.measurement.models import DC
from edgebp.measurement.operating_point import OperatingPoint
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import Quantity, Reading
from harness.commands import run
from harness.pandapower_nets import awkward
from harness.release import FIRST

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def assert_same_power_flow(net):
    grid = from_pandapower(net)
    flow = OperatingPoint(grid, DC)
    pp.rundcpp(net)
    flows_mw = np.array(
        [
            flow[Quantity("flow", branch.from_bus, index)] if branch.in_service else 0
            for index, branch in enumerate(grid.branches)
        ]
    )
    # pandapower drops no angle across a closed switch, and edgebp that of the least reactance.
    ideal = [branch.reactance_pu == MIN_REACTANCE_PU for branch in grid.branches]
    drop_deg = math.degrees(np.abs(flows_mw[ideal]).sum() / grid.base_mva * MIN_REACTANCE_PU)
    supplied = net.res_bus.va_degree.dropna()
    angles_deg = [flow.angles_deg[bus] for bus in supplied.index]
    np.testing.assert_allclose(angles_deg, supplied, rtol=0, atol=1e-8 + drop_deg)

    windings = [net.res_trafo3w[f"p_{side}_mw"] for side in ("hv", "mv", "lv")]
    expected = [net.res_line.p_from_mw, net.res_trafo.p_hv_mw, windings[0], -windings[1]]
    expected = np.concatenate([*expected, -windings[2], net.res_impedance.p_from_mw])
    live = [branch.from_bus in supplied or branch.to_bus in supplied for branch in grid.branches]
    found = np.where(live, flows_mw, 0)[: len(expected)]
    np.testing.assert_allclose(
        found, np.nan_to_num(expected), rtol=0, atol=1e-3 if drop_deg else 1e-6
    )
    return grid


@pytest.mark.slow(name=["case89pegase", "mv_oberrhein", "create_cigre_network_lv"])
@pytest.mark.parametrize(
    "name",
    [
        "case14",
        "case89pegase",
        "example_simple",
        "example_multivoltage",
        "mv_oberrhein",
        "create_cigre_network_mv",
        "create_cigre_network_lv",
    ],
)
def test_bundled_networks(name):
    net = getattr(networks, name)()
    grid = assert_same_power_flow(net)
    assert [bus.number for bus in grid.buses[: len(net.bus)]] == net.bus.index.tolist()


@pytest.mark.slow(table=["trafo3w", "impedance", "xward", "dcline", "sgen", "gen", "shunt"])
@pytest.mark.parametrize(
    ("table", "index"),
    [("switch", index) for index in range(5)]
    + [("bus", 21), ("bus", 5), ("bus", 12), ("line", 2)]
    + [(table, 0) for table in ("trafo", "trafo3w", "impedance", "xward", "dcline", "ext_grid")]
    + [(table, 0) for table in ("load", "sgen", "gen", "shunt")],
)
def test_opening_anything_keeps_every_number_and_follows_pandapower(table, index):
    net = awkward()
    net[table].loc[index, "closed" if table == "switch" else "in_service"] = False
    grid = assert_same_power_flow(net)
    assert [bus.number for bus in grid.buses] == [7, 3, 12, 5, 20, 21, 22, 9, 23, 24]
    assert [(branch.from_bus, branch.to_bus) for branch in grid.branches] == [
        *[(7, 3), (3, 12), (7, 12), (5, 12), (9, 3), (20, 22)],
        *[(5, 22), (3, 24), (24, 20), (24, 21), (9, 7), (9, 23), (3, 5), (9, 5)],
    ]


def test_the_network_is_not_changed():
    net = awkward()
    before = copy.deepcopy(net)
    assert from_pandapower(net, name="north").name == "north"
    assert nets_equal(net, before)
    assert (net.sn_mva, net._ppc, len(net.res_bus)) == (1, None, 0)


def test_an_idle_static_generator_is_not_a_zero_injection():
    net = awkward()
    pp.create_sgen(net, 20, 0)
    bus = from_pandapower(net).bus(20)
    assert (bus.has_generator, bus.regulated) == (True, False)


@pytest.mark.slow
def test_estimates_from_380_kv_down_to_400_v():
    net = networks.example_multivoltage()
    grid = from_pandapower(net)
    flow = OperatingPoint(grid, DC, {bus.number: -1.3 * bus.load_mw for bus in grid.buses})
    estimator = Estimator(grid)
    for bus in grid.position:
        estimator.feed(Reading("injection", bus, flow[Quantity("injection", bus)], 0.01))
    estimate = estimator.estimate()
    expected = [flow.angles_deg[bus] for bus in estimate.buses]
    np.testing.assert_allclose(estimate.angles_deg, expected, rtol=0, atol=1e-6)
    assert estimate.angles_observable.all()


def test_warns_of_what_is_left_out(caplog):
    net = awkward()
    pp.create_svc(net, 3, 1, -10, 1, 90)
    from_pandapower(net)
    assert "pandapower: the model leaves out static var compensators (1)" in caplog.messages


def test_faults():
    with pytest.raises(InputError, match="takes a pandapower network, not str"):
        from_pandapower("net.json")
    net = awkward()
    net.ext_grid["in_service"] = False
    with pytest.raises(InputError, match="power flow fails: No reference bus"):
        from_pandapower(net)


def test_without_pandapower_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(InputError, match="pip install pandapower"):
        from_pandapower(object())


def test_optional_packages_are_not_imported_until_needed():
    modules = "edgebp.formats.grids.pandapower, edgebp.formats.grids.load"
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pandapower", "powerio"} & set(loaded)


def test_no_bus_with_equipment_is_a_zero_injection(caplog):
    net = pp.create_empty_network()
    pp.create_ext_grid(net, pp.create_buses(net, 12, 110)[0])
    for bus in range(1, 12):
        pp.create_line(net, 0, bus, 5, "149-AL1/24-ST1A 110.0")
    pp.create_svc(net, 1, 1, -10, 1, 90, name="SVC North")
    pp.create_ssc(net, 2, 0, 5)
    pp.create_tcsc(net, 3, 4, 1, -10, 5, 150)
    pp.create_vsc(net, 5, pp.create_bus_dc(net, 150), 0.1, 5, 0.1)
    pp.create_storage(net, 6, 0, 10)
    pp.create_load(net, 7, 0)
    pp.create_dcline(net, 8, 9, 0, 0, 0, 1, 1)
    pp.create_svc(net, 10, 1, -10, 1, 90, in_service=False)
    prior = Prior(from_pandapower(net), zero_injection=True)
    assert list(filter(prior.injects_nothing, range(12))) == [10, 11]
    assert "svc 0 'SVC North' at bus 1" in caplog.text
    assert "tcsc 0 at bus 3 and 4" in caplog.text


FINGERPRINTS = """
import pandapower.networks as networks
from edgebp import from_pandapower
from edgebp.protocol.plan import Plan, Prior
try:
    from edgebp.measurement.models import MODELS
except ImportError:
    from edgebp.grid.models import MODELS
for name, model in (
    ("case14", "ac"), ("case33bw", "ac"), ("create_cigre_network_lv", "ac"),
    ("example_multivoltage", "dc"), ("create_cigre_network_mv", "dc"),
):
    grid = from_pandapower(getattr(networks, name)())
    print(name, list(grid.position), Plan(Prior(grid, {}, True, MODELS[model])).fingerprint)
"""


@pytest.mark.slow
def test_a_model_that_the_release_had_whole_keeps_its_numbers_and_fingerprint():
    then = run(*FIRST.python(FINGERPRINTS)).stdout
    assert len(then.splitlines()) == 5
    assert run(sys.executable, "-c", FINGERPRINTS).stdout == then
