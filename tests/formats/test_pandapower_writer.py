"""pandapower's power flow of a network written back, from a DC start, gives the estimate."""

import copy
import random
from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest
from pandapower.networks import case9, create_cigre_network_mv
from pandapower.toolbox import nets_equal

from edgebp import (
    Estimator,
    InputError,
    Reading,
    from_pandapower,
    load_grid,
    save_case,
    to_pandapower,
)
from harness import pandapower_nets as nets
from harness.saved_cases import error_pu, power_flow

pytestmark = pytest.mark.slow


def estimated(net, true, moves=(), *, model="ac", **options):
    """From noisy readings of `true`. A move is a branch's id, a kind, a bus and a value."""
    grid, rng = from_pandapower(net), random.Random(1)
    estimator, ids = Estimator(grid, model=model, **options), [b.id for b in grid.branches]
    for branch, kind, bus, value in moves:
        at = nets.at_end(grid, kind, ids.index(branch), bus, value) if branch else None
        estimator.feed(at or Reading(kind, bus, value))
    nets.solve(true)
    readings = [r for r in nets.exact_readings(true, grid) if r.kind != "voltage"]
    readings += (Reading("voltage", bus, pu) for bus, pu in true.res_bus.vm_pu.fillna(0).items())
    for reading in (r for r in readings if model == "ac" or r.kind in ("flow", "injection")):
        std = 0.002 if reading.kind == "voltage" else abs(reading.value) / 100 + grid.base_mva / 1e3
        value = rng.gauss(reading.value, std) if reading.value or reading.kind != "voltage" else 0.0
        estimator.feed(replace(reading, value=value, std=std))
    return estimator.estimate(), estimator.audit()


def written(net, estimate, audit):
    """Check the voltages and the lines' flows, and that the network itself is left alone."""
    before = copy.deepcopy(net)
    now = to_pandapower(estimate, audit, net)
    assert nets_equal(net, before)
    pp.reset_results(now)
    buses, branches = estimate.to_pandas()
    if "voltage_pu" in buses:
        pp.runpp(now, init="dc", numba=False)
        assert nets.worst_error_pu(estimate, now.res_bus.vm_pu, now.res_bus.va_degree) < 1e-6
        assert (now.res_bus.vm_pu.isna() == (buses.voltage_pu[net.bus.index] < 0.1)).all()
    else:
        pp.rundcpp(now)
        assert np.radians(now.res_bus.va_degree - buses.angle_deg).abs().max() < 1e-6
    lines = branches[branches.element_type == "line"].set_index("element")
    assert (now.res_line.p_from_mw.fillna(0) - lines.flow_mw).abs().max() < 1e-3
    return now


def test_switches_taps_and_shunts_go_to_their_own_indices(tmp_path, caplog):
    net, true = nets.lossy(), nets.lossy()
    true.switch.loc[[0, 1], "closed"] = False
    true.line.loc[6, "in_service"] = False
    true.trafo.tap_pos, true.trafo3w.tap_pos, true.shunt.step = 1, -3, 3
    moves = [("switch 0", "breaker", 3, 0), ("line 6", "breaker", 9, 0), (None, "shunt", 3, 3)]
    moves += ("line 8", "breaker", 12, 0), ("line 8", "breaker", 7, 1)
    moves += ("trafo 0", "tap", 22, 1), ("trafo3w 0 hv", "tap", 3, -3)
    made = estimated(net, true, moves, zero_injection=True)
    now = written(net, *made)
    assert made[1].verdict == "good"
    kept = {"switch": "closed", "line": "in_service", "trafo": "tap_pos", "trafo3w": "tap_pos"}
    for table, column in kept.items():
        assert now[table][column].to_dict() == true[table][column].to_dict()
    assert now.shunt.step[0] == 3 and now.line.x_ohm_per_km.equals(net.line.x_ohm_per_km)
    assert now.shunt.bus.tolist()[1:] in ([], [9])  # for the power of the xward's source
    save_case(*made, tmp_path / "now.m")
    assert error_pu(power_flow(tmp_path / "now.m"), made[0].to_json()["buses"]) < 1e-6
    assert "impedances that differ by direction, which become shunts" in caplog.text


@pytest.mark.parametrize("tabled", [False, True])
def test_estimated_figures_go_into_the_elements_and_not_into_shunts(tmp_path, tabled):
    net, true = nets.awkward(), nets.awkward()
    for each in (net, true) * tabled:
        nets.tabulate_taps(each, "trafo3w")
    true.line.x_ohm_per_km *= 1.06
    true.trafo.vk_percent *= 0.94
    true.trafo3w.vn_mv_kv *= 1.01
    true.trafo3w.tap_pos = -1
    estimate, audit = estimated(net, true, model_error=5, zero_injection=True)
    now = written(net, estimate, audit)
    assert (now.line.x_ohm_per_km / net.line.x_ohm_per_km).mean() > 1.005
    assert now.trafo3w.tap_pos[0] == estimate.taps[-1].position != net.trafo3w.tap_pos[0]
    branches = estimate.to_pandas()[1].set_index("id")
    # Only the estimated magnetising stands beside a transformer.
    for name, result in {
        "trafo 0": now.res_trafo.q_hv_mvar[0],
        "trafo3w 0 hv": now.res_trafo3w.q_hv_mvar[0],
    }.items():
        assert result == pytest.approx(branches.flow_mvar[name], abs=0.2)
    assert now.shunt[now.shunt.name == "edgebp"].q_mvar.abs().max() < 0.2
    save_case(estimate, audit, tmp_path / "now.json")
    grids = from_pandapower(now), load_grid(tmp_path / "now.json")
    for held, found in zip(*(grid.branches for grid in grids), strict=True):
        if held.id.startswith("line") or held.id.endswith(("mv", "lv")):
            assert held.reactance_pu == pytest.approx(found.reactance_pu, rel=1e-9)
            assert held.resistance_pu == pytest.approx(found.resistance_pu, rel=1e-9)


def test_a_feeder_that_has_been_switched_over_and_has_a_dead_end(tmp_path, caplog):
    """Bus 7 is fed through S2, its cable to bus 8 is open at bus 8, and bus 11 is cut off."""
    net = create_cigre_network_mv("all")
    net.load["const_z_p_percent"] = 40.0
    true = copy.deepcopy(net)
    true.switch.loc[true.switch.name == "S2", "closed"] = True
    pp.create_switch(true, 8, 5, "l", closed=False)
    true.line.loc[8, "in_service"] = False
    moves = [("line 12", "breaker", 7, 1), ("line 8", "breaker", 10, 0)]
    moves += ("line 5", "breaker", 8, 0), ("line 5", "breaker", 7, 1)
    made = estimated(net, true, moves, model_error=5)
    now, columns = written(net, *made), ["bus", "element", "closed"]
    assert now.switch[columns].to_numpy().tolist() == true.switch[columns].to_numpy().tolist()
    for doubt in "added: line 5 at bus 8", "grid file's: 11", "now have constant power: load 0":
        assert doubt in caplog.text
    save_case(*made, tmp_path / "now.m")
    assert error_pu(power_flow(tmp_path / "now.m"), made[0].to_json()["buses"]) < 1e-6


def test_an_island_that_readings_show_live_gets_a_slack(caplog):
    net = create_cigre_network_mv("pv_wind")
    true = copy.deepcopy(net)
    true.line.loc[5, "in_service"] = False
    pp.create_ext_grid(true, 7, vm_pu=1.01)
    now = written(net, *estimated(net, true, [("line 5", "breaker", 7, 0)]))
    assert now.ext_grid.bus.tolist() == [0, 7] and "added as the slack: bus 7" in caplog.text


def test_a_second_slack_and_a_compensator_get_their_estimated_powers(caplog):
    net = case9()
    net.gen.loc[0, "slack"] = True
    true = copy.deepcopy(net)
    pp.create_svc(net, 4, 1, -10, 1.0, 145)
    now = written(net, *estimated(net, true))
    assert not (now.gen.slack.any() or now.svc.in_service.any())
    assert "now have a set power: gen 0" in caplog.text and "bus's load: svc 0" in caplog.text


def test_dc():
    net = nets.lossy()
    written(net, *estimated(net, nets.lossy(), model="dc"))


def test_another_network_is_refused():
    net = create_cigre_network_mv()
    estimator = Estimator(from_pandapower(net))
    made = estimator.estimate(), estimator.audit()
    net.line.loc[3, "to_bus"] = 9
    with pytest.raises(InputError, match="only the grid has line 3 from bus 4 to bus 5"):
        to_pandapower(*made, net)
    with pytest.raises(InputError, match="takes a pandapower network, not str"):
        to_pandapower(*made, "net.json")
