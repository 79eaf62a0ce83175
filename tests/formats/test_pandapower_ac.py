"""The AC model of an imported network, against pandapower's power flow."""

import copy

import pandapower as pp
import pandas as pd
import pytest
from pandapower import networks

from edgebp import Reading, from_pandapower
from edgebp.errors import InputError
from edgebp.grid.validation import MIN_REACTANCE_PU
from harness.pandapower_nets import (
    at_end,
    branch_at,
    estimate,
    exact_readings,
    injections,
    lossy,
    round_trip_error_pu,
    solve,
    tabulate_taps,
    worst_error_pu,
)

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

EXACT_PU = 1e-8  # where no ideal switch carries power
LOSSY = lossy()


@pytest.fixture
def net():
    return copy.deepcopy(LOSSY)


@pytest.mark.slow(name=["mv_oberrhein", "create_cigre_network_lv", "case89pegase", "case145"])
@pytest.mark.parametrize(
    "name",
    [
        *("mv_oberrhein", "example_simple", "case89pegase", "case145"),
        *(f"create_cigre_network_{level}" for level in ("hv", "mv", "lv")),
    ],
)
def test_noise_free_readings_give_back_the_power_flow(name):
    net = getattr(networks, name)()
    assert round_trip_error_pu(net, from_pandapower(net)) < 1e-6


@pytest.mark.slow
def test_example_multivoltage_differs_only_by_the_drop_across_its_switches():
    net = solve(networks.example_multivoltage())
    grid = from_pandapower(net)
    found = estimate(grid, exact_readings(net, grid))
    assert abs(found.voltages_pu[: len(net.bus)] - net.res_bus.vm_pu).max() < 1e-6

    ideal = (net.switch.et == "b") & net.switch.closed
    for switch in net.switch[ideal].itertuples():
        pp.create_impedance(net, switch.bus, switch.element, 0, MIN_REACTANCE_PU, grid.base_mva)
    net.switch, net.sn_mva = net.switch[~ideal], grid.base_mva
    pp.runpp(net, numba=False, tolerance_mva=1e-8, max_iteration=50)
    net.impedance = net.impedance[: -ideal.sum()]
    found = estimate(grid, exact_readings(net, grid))
    assert worst_error_pu(found, net.res_bus.vm_pu, net.res_bus.va_degree) < EXACT_PU


@pytest.mark.slow(opened=[[5], [1, 5], [2], [3], [3, 7], [4], ["bus 21"], ["bus 12"]])
@pytest.mark.parametrize(
    "opened",
    [
        *([], [1], [5], [1, 5], [2], [6], [3], [7], [3, 7], [4]),
        *(["bus 21"], ["bus 5"], ["bus 12"], ["bus 22"], ["xward 0"], ["shunt 0"]),
    ],
    ids=str,
)
def test_every_kind_of_equipment_with_any_end_open(net, opened):
    for each in opened:
        table, index = each.split() if isinstance(each, str) else ("switch", each)
        net[table].loc[int(index), "closed" if table == "switch" else "in_service"] = False
    assert round_trip_error_pu(net, from_pandapower(net)) < EXACT_PU


@pytest.mark.parametrize(
    "options",
    [
        {"trafo_model": "pi", "trafo3w_losses": "star", "switch_rx_ratio": 0.5},
        {"trafo3w_losses": "lv", "consider_line_temperature": True},
        {"neglect_open_switch_branches": True},
    ],
    ids=str,
)
def test_the_options_saved_with_a_network_count(net, options):
    net.line["temperature_degree_celsius"], net.line["alpha"] = 70.0, 0.0039
    net.switch.loc[1, "closed"] = False
    pp.set_user_pf_options(net, **options)
    assert round_trip_error_pu(net, from_pandapower(net)) < EXACT_PU


def test_loads_and_sources_of_every_kind_add_up_as_in_runpp(net):
    grid, expected = from_pandapower(net), injections(solve(net))
    for bus in map(grid.bus, (3, 20, 21, 22)):
        power = complex(bus.generation_mw - bus.load_mw, bus.generation_mvar - bus.load_mvar)
        assert power == pytest.approx(expected[bus.number])


def test_a_line_with_no_reactance_gets_the_least(net, caplog):
    net.line.loc[9, "x_ohm_per_km"] = 0.0
    line = from_pandapower(net).branches[5]
    assert (line.reactance_pu, line.resistance_pu) == (1e-6, pytest.approx(0.122 / 4))
    assert "reactance raised to 1e-06 p.u.: branch 20-22" in caplog.text


def assert_taps_follow(net, table, *moves):
    """Each move is the bus and side of a reading, the column that it stands for, and a position."""
    grid, readings = from_pandapower(net), []
    for bus, side, column, position in moves:
        readings.append(at_end(grid, "tap", branch_at(grid, table, 0, side), bus, position))
        net[table].loc[0, column] = position
    assert round_trip_error_pu(net, grid) > 1e-4
    assert round_trip_error_pu(net, grid, readings) < EXACT_PU


@pytest.mark.slow(side=["hv"])
@pytest.mark.parametrize("side", ["hv", "lv"])
@pytest.mark.parametrize(
    ("kind", "percent", "degrees", "position"),
    [
        ("Ratio", 1.5, None, 3),
        ("Ratio", 1.5, 30.0, -4),
        ("Symmetrical", 2.0, 90.0, 1),
        ("Ideal", None, 0.7, 3),
        ("Ideal", 1.2, None, -4),
        ("Tabular", None, None, 3),
    ],
)
def test_a_tap_reading_gives_the_transformer_at_that_position(
    net, side, kind, percent, degrees, position
):
    net.trafo = net.trafo.assign(tap_side=side, tap_changer_type=kind)
    net.trafo[["tap_step_percent", "tap_step_degree"]] = pd.array([percent, degrees], float)
    if kind == "Tabular":
        tabulate_taps(net, "trafo")
    assert_taps_follow(net, "trafo", (22, "", "tap_pos", position))


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_two_tap_changers_move_together(net, side):
    net.trafo = net.trafo.assign(
        tap2_side=side, tap2_changer_type="Ratio", tap2_step_percent=2.0, tap2_step_degree=70.0,
        tap2_neutral=5.0, tap2_pos=6.0, tap2_min=1.0, tap2_max=9.0,
    )  # fmt: skip
    assert_taps_follow(net, "trafo", (22, "", "tap_pos", 2), (5, "", "tap2_pos", 3))


@pytest.mark.slow(side=["hv", "lv"])
@pytest.mark.parametrize("at_star", [False, True])
@pytest.mark.parametrize(("side", "bus"), [("hv", 3), ("mv", 20), ("lv", 21)])
def test_the_tap_of_a_three_winding_transformer(net, side, bus, at_star):
    net.trafo3w = net.trafo3w.assign(tap_side=side, tap_at_star_point=at_star, tap_step_degree=10.0)
    assert_taps_follow(net, "trafo3w", (bus, side, "tap_pos", -3))


def test_a_table_that_moves_three_windings_needs_three_readings(net, caplog):
    tabulate_taps(net, "trafo3w")
    windings = {3: "hv", 20: "mv", 21: "lv"}
    assert_taps_follow(net, "trafo3w", *((*each, "tap_pos", -3) for each in windings.items()))
    assert "several windings, and each needs its reading: trafo3w 0" in caplog.text


def test_transformers_that_share_a_table_each_have_their_own_position(net):
    net.trafo.loc[1] = net.trafo.loc[0]
    net.trafo["tap_side"], net.trafo["tap_pos"] = "hv", [-2.0, 3.0]
    tabulate_taps(net, "trafo")
    taps = [branch.tap for branch in from_pandapower(net).branches[6:8]]
    assert taps == pytest.approx([0.984 * 20 / 20.5, 1.039 * 20 / 20.5])
    net.trafo.loc[1, "tap_pos"] = 4
    with pytest.raises(InputError, match=r"trafo 1: trafo_characteristic_table has no row for its"):
        from_pandapower(net)


def test_a_position_that_pandapower_ignores_is_pointed_out(net, caplog):
    net.trafo["tap_changer_type"] = None
    grid = from_pandapower(net)
    assert not grid.branches[6].tap_changers
    assert "tap positions that pandapower ignores too (trafo 0)" in caplog.text


@pytest.mark.parametrize(("tabled", "in_service"), [(False, True), (True, True), (False, False)])
def test_a_shunt_reading_gives_the_bank_at_that_step(net, tabled, in_service):
    net.shunt["in_service"] = in_service
    if tabled:
        steps = {"step": [1, 2, 3], "q_mvar": [-2.0, -3.0, -9.0], "p_mw": [0.0, 0.1, 0.5]}
        net["shunt_characteristic_table"] = pd.DataFrame({"id_characteristic": 4, **steps})
        net.shunt = net.shunt.assign(step_dependency_table=True, id_characteristic_table=4)
    grid = from_pandapower(net)
    assert round_trip_error_pu(net, grid) < EXACT_PU
    net.shunt = net.shunt.assign(step=3.0, in_service=True)
    assert round_trip_error_pu(net, grid) > 1e-5
    assert round_trip_error_pu(net, grid, [Reading("shunt", 3, 3)]) < EXACT_PU


@pytest.mark.parametrize("by", ["current", "power"])
def test_loading_is_pandapowers(net, by):
    net.line["df"], net.trafo["df"], net.trafo["parallel"] = 0.8, 0.9, 2
    pp.set_user_pf_options(net, trafo_loading=by)
    grid = from_pandapower(net)
    branches = estimate(grid, exact_readings(solve(net), grid)).to_json()["branches"]
    percents = [branch["loading_percent"] for branch in branches]
    expected = [*net.res_line.loading_percent, *net.res_trafo.loading_percent]
    assert percents[:7] == pytest.approx(expected)
    if by == "current":  # or else the star's ends count too
        assert max(percents[7:10]) == pytest.approx(net.res_trafo3w.loading_percent[0])
    assert percents[10:] == [None] * 4


def test_names_and_base_voltages(net):
    net.bus.loc[3, "name"], net.bus.loc[5, "name"] = " Mill\n", 17
    net.trafo3w["name"], net.line.loc[2, "name"], net.shunt["name"] = "T3", "East", "C1"
    grid = from_pandapower(net)
    named = {bus.number: (bus.name, bus.base_kv) for bus in grid.buses if bus.name}
    assert named == {3: ("Mill", 110), 5: ("17", 110), 24: ("T3 star", 110)}
    named = {branch.id: branch.name for branch in grid.branches if branch.name}
    assert named == {"line 2": "East"} | {f"trafo3w 0 {w}": f"T3 {w}" for w in ("hv", "mv", "lv")}
    assert (grid.bus(21).base_kv, grid.bus(3).shunt_banks[0].name) == (10, "C1")
