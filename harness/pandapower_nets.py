"""pandapower networks, and what meters on them would read by pandapower's own power flow.

Noise-free readings give its voltage phasors within 1e-6 p.u. on `mv_oberrhein` and the CIGRE
networks. On `example_multivoltage` they differ by 1.2e-5 p.u., and magnitudes by 7e-7, since 120 MW
pass through ten ideal switches in a row. With those at 1e-6 p.u. in pandapower too, the two agree
within 1e-8.
"""

import math

import numpy as np
import pandapower as pp
import pandas as pd

from edgebp import Estimator, Reading

_SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "impedance": ("from", "to")}


def awkward():
    """A meshed 110 kV grid with one of nearly everything, and indices out of order."""
    net = pp.create_empty_network()
    for index, kv in {7: 110, 3: 110, 12: 110, 5: 110, 20: 20, 21: 10, 22: 20, 9: 110}.items():
        pp.create_bus(net, kv, index=index)
    pp.create_ext_grid(net, 7, va_degree=5)
    pp.create_ext_grid(net, 12, va_degree=4.5)
    for index, (a, b) in {4: (7, 3), 2: (3, 12), 8: (7, 12), 1: (5, 12), 6: (9, 3)}.items():
        pp.create_line(net, a, b, 10 + index, "149-AL1/24-ST1A 110.0", index=index)
    pp.create_line(net, 20, 22, 2, "NA2XS2Y 1x240 RM/25 12/20 kV", parallel=2, index=9)
    pp.create_transformer3w(net, 3, 20, 21, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_transformer_from_parameters(
        net, 5, 22, 40, 110, 20, 0.3, 12, 20, 0.05, shift_degree=3, tap_side="lv", tap_pos=-2,
        tap_neutral=0, tap_step_percent=1.5, tap_step_degree=30, tap_changer_type="Ratio",
    )  # fmt: skip
    pp.create_impedance(net, 9, 7, 0.01, 0.08, 50)
    pp.create_xward(net, 9, 2, 1, 1, 0.5, 1, 20, 1.0)
    pp.create_switch(net, 3, 5, "b", index=0)
    pp.create_switch(net, 12, 8, "l", index=1)
    pp.create_switch(net, 22, 0, "t", index=2)
    pp.create_switch(net, 20, 0, "t3", index=3)
    pp.create_switch(net, 9, 5, "b", z_ohm=4, index=4)
    for bus, mw in {3: 30, 20: 8, 21: 6, 22: 11, 9: 14}.items():
        pp.create_load(net, bus, mw, scaling=0.9)
    pp.create_sgen(net, 22, 4, scaling=0.5)
    pp.create_gen(net, 5, 17, scaling=0.8)
    pp.create_storage(net, 21, 1.5, 10)
    pp.create_shunt(net, 3, 2, p_mw=0.4)
    pp.create_dcline(net, 7, 9, 6, 2, 0.1, 1, 1)
    return net


def lossy():
    """The same with every figure that only AC sees, and no ideal switch."""
    net = awkward()
    net.switch.loc[0, "z_ohm"] = 0.5
    net.line["g_us_per_km"] = 0.7
    net.trafo[["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"]] = 0.3, 0.8
    net.trafo[["i0_percent", "vn_lv_kv", "tap_min", "tap_max"]] = 0.9, 20.5, -4.0, 3.0
    columns = ["rtf_pu", "xtf_pu", "gf_pu", "bf_pu", "gt_pu", "bt_pu"]
    net.impedance[columns] = 0.013, 0.07, 0.002, 0.03, 0.001, -0.02
    net.shunt[["max_step", "vn_kv"]] = 3, 115.0
    pp.create_ward(net, 22, 0.5, 0.2, 0.3, -0.4)
    pp.create_motor(net, 21, 0.4, 0.85)
    pp.create_asymmetric_load(net, 20, 0.1, 0.2, 0.4, 0.05, scaling=0.8)
    pp.create_asymmetric_sgen(net, 21, 0.3, 0.1)
    for end, bus in enumerate((7, 5, 3, 21), 5):
        kind, element = {7: ("l", 8), 5: ("t", 0)}.get(bus, ("t3", 0))
        pp.create_switch(net, bus, element, kind, index=end)
    return net


def tabulate_taps(net, table):
    """Make its first transformer follow a table, in which nothing is linear."""
    steps = np.arange(-3, 4)
    columns = {"id_characteristic": 5, "step": steps, "angle_deg": 0.2 * steps + 0.03 * steps**2}
    columns["voltage_ratio"] = 1 + 0.01 * steps + 0.001 * steps**2
    for column in net[table].filter(regex="^vkr?_(.v_)?percent$"):
        columns[column] = net[table].at[0, column] * (1 + 0.002 * len(column) * steps)
    net["trafo_characteristic_table"] = pd.DataFrame(columns)
    net[table]["tap_changer_type"], net[table]["tap_dependency_table"] = "Tabular", True
    net[table]["id_characteristic_table"] = pd.array([5] * len(net[table]), dtype="Int64")


def solve(net):
    pp.runpp(net, tolerance_mva=1e-9, max_iteration=50, numba=False)
    return net


def metered_ends(net):
    """Each end's table, index, side, bus and result, for the branches that have results."""
    for table, sides in (_SIDES | {"trafo3w": ("hv", "mv", "lv")}).items():
        for side in sides:
            results = net[f"res_{table}"].to_dict("index")
            for index, bus in net[table][f"{side}_bus"].items():
                yield table, index, side, int(bus), results[index]


def branch_at(grid, table, index, side):
    key = f"{table} {index} {side}" if table == "trafo3w" else f"{table} {index}"
    return next(at for at, branch in enumerate(grid.branches) if branch.id == key)


def at_end(grid, kind, branch, bus, value, std=None):
    far = grid.branches[branch].far_end(bus)
    return Reading(kind, bus, value, std, to_bus=far, circuit=grid.circuits[branch])


def exact_readings(net, grid):
    """Of a solved network: voltages at its sources, flows at both ends of each closed branch, and
    injections wherever pandapower tells a bus's own."""
    std, supplied = 1e-5 * grid.base_mva, set(net.res_bus.vm_pu.dropna().index)
    sources = {*net.ext_grid.bus, *net.gen.bus} & supplied
    readings = [Reading("voltage", int(b), net.res_bus.vm_pu[b], 1e-5) for b in sorted(sources)]
    places = {branch.id: at for at, branch in enumerate(grid.branches)}
    for table, index, side, bus, result in metered_ends(net):
        branch = places[f"{table} {index}" + f" {side}" * (table == "trafo3w")]
        if bus in supplied and grid.branches[branch].in_service:
            readings.append(at_end(grid, "flow", branch, bus, result[f"p_{side}_mw"], std))
            readings.append(at_end(grid, "q_flow", branch, bus, result[f"q_{side}_mvar"], std))
    for bus, power in injections(net).items():
        readings.append(Reading("injection", bus, power.real, std))
        readings.append(Reading("q_injection", bus, power.imag, std))
    return readings


def injections(net):
    """By bus, in MW + j Mvar. pandapower counts shunts as load, and edgebp as part of the grid."""
    found = dict.fromkeys(map(int, net.res_bus.vm_pu.dropna().index), 0j)

    def add(buses, mw, mvar, sign):
        for bus, p, q in zip(buses, np.nan_to_num(mw), np.nan_to_num(mvar), strict=True):
            if bus in found:
                found[bus] += sign * complex(p, q)

    signs = dict.fromkeys(("load", "motor", "storage", "asymmetric_load"), -1)
    signs |= dict.fromkeys(("sgen", "gen", "ext_grid", "asymmetric_sgen"), 1)
    for table, sign in signs.items():
        if len(results := net[f"res_{table}"].loc[net[table].index]):
            add(net[table].bus, results.p_mw, results.q_mvar, sign)
    for units in (net[table][net[table].in_service] for table in ("ward", "xward")):
        add(units.bus, units.ps_mw, units.qs_mvar, -1)
    for side in ("from", "to"):
        results = net.res_dcline
        add(net.dcline[f"{side}_bus"], results[f"p_{side}_mw"], results[f"q_{side}_mvar"], -1)
    return found


def estimate(grid, readings):
    estimator = Estimator(grid, model="ac")
    for reading in readings:
        estimator.feed(reading)
    return estimator.estimate()


def worst_error_pu(found, voltages_pu, angles_deg):
    """Between phasors. Both are by bus, and one that nothing supplies is passed over."""
    assert found.converged
    ours = found.voltages_pu * np.exp(1j * np.radians(found.angles_deg))
    return max(
        abs(phasor - voltages_pu[bus] * np.exp(1j * np.radians(angles_deg[bus])))
        for bus, phasor in zip(found.buses, ours, strict=True)
        if bus in voltages_pu and not math.isnan(voltages_pu[bus])
    )


def round_trip_error_pu(net, grid, states=()):
    solve(net)
    found = estimate(grid, [*states, *exact_readings(net, grid)])
    return worst_error_pu(found, net.res_bus.vm_pu, net.res_bus.va_degree)
