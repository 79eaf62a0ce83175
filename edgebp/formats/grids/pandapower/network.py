"""Converts a pandapower network to a Grid."""

from __future__ import annotations

import copy
import logging
from collections.abc import Mapping

import numpy as np

from edgebp.errors import InputError
from edgebp.formats.grids.pandapower import checks, library, shunts, taps
from edgebp.formats.grids.pandapower.branches import BRANCH_TABLES, read_branches
from edgebp.formats.grids.pandapower.buses import numbers_by_row, read_buses
from edgebp.formats.grids.pandapower.library import Net, option
from edgebp.formats.grids.pandapower.omissions import Omissions
from edgebp.grid.build import Case, Table, build_grid, warn_of
from edgebp.grid.network import Grid
from edgebp.grid.validation import MIN_REACTANCE_PU


def from_pandapower(net: Net, *, name: str = "pandapower") -> Grid:
    """Return the grid that pandapower's `runpp` and `rundcpp` solve. `net` is not changed.

    Buses keep their indices. After the highest come the inner bus of each xward, then the star
    point of each trafo3w. Branches are the lines, trafos, trafo3w windings (all hv, all mv, all
    lv), impedances, xwards and bus-bus switches, each in the order of its table.
    """
    if not isinstance(net, library.imported("from_pandapower").pandapowerNet):
        raise InputError(f"from_pandapower takes a pandapower network, not {type(net).__name__}")
    note_measurements(len(net.get("measurement", ())), name)
    return convert(copy.deepcopy(net), name, name, {})


def note_measurements(count: int, source: str) -> None:
    if count:
        logging.getLogger("edgebp").warning(
            "%s: its %d measurements are no part of the grid: give its file as the readings too, "
            "or call readings_from_pandapower",
            *(source, count),
            extra={"of_measurements": True},
        )


def convert(net: Net, name: str, source: str, left_out: Mapping[str, int]) -> Grid:
    """Convert a network to a Grid, changing `net` on the way. Messages call it `source`."""
    checks.check(net, source)
    omissions = Omissions(left_out)
    with library.failing_as(f"{source}: cannot convert it"):
        omissions.take_from(net)
        net.sn_mva = max(net.sn_mva, _usual_base_mva(net.bus.vn_kv.max()))
        banks = shunts.read_banks(net, source, omissions)
        taps.check_tables(net, source)
        taps.separate_tables(net)
        balance(net)
        _warm_lines(net)
        _give_reactance(net)
        whole = _all_connected(net)
        library.solve(net, source)
        library.solve(whole, source)

        numbers = numbers_by_row(whole)
        changers = taps.read_changers(whole, source, omissions)
        branches, branch_details = read_branches(net, whole, numbers, changers)
        buses, gens, bus_details = read_buses(net, whole, branches, banks, omissions.buses)
    case = Case(
        source,
        float(net.sn_mva),
        Table.of("bus", buses),
        Table.of("gen", gens),
        Table.of("branch", branches),
        left_out=omissions.kinds,
        bus_details=bus_details,
        branch_details=branch_details,
        transformers=[bool(row["transformer"]) for row in branches],
    )
    grid = build_grid(name, case)
    warn_of(source, omissions.doubts)
    return grid


def _usual_base_mva(highest_kv: float) -> float:
    """Return a base power for that voltage: on 1 MVA, a short 380 kV line has too small an x."""
    return 100.0 if highest_kv >= 60 else 10.0 if highest_kv >= 1 else 1.0


def balance(net: Net) -> None:
    """Add a balanced unit for each asymmetric one, which `runpp` counts but `rundcpp` ignores."""
    from pandapower import create_loads, create_sgens

    for units, create in (net.asymmetric_load, create_loads), (net.asymmetric_sgen, create_sgens):
        if len(units := units[units.in_service]):
            mw, mvar = (
                units[[column.format(phase) for phase in "abc"]].to_numpy().sum(axis=1)
                for column in ("p_{}_mw", "q_{}_mvar")
            )
            create(net, units.bus.to_numpy(), mw, mvar, scaling=units.scaling.to_numpy())


def _warm_lines(net: Net) -> None:
    """Correct the lines' resistances for temperature, as `runpp` does if the options say so."""
    if option(net, "consider_line_temperature") and len(lines := net.line):
        alpha = lines.alpha.astype(float).fillna(0) if "alpha" in lines else 0.004
        lines["r_ohm_per_km"] *= 1 + alpha * (lines["temperature_degree_celsius"] - 20)


def _give_reactance(net: Net) -> None:
    """Replace zero reactances, which `rundcpp` divides by, with tiny ones that still warn."""
    slight_pu = MIN_REACTANCE_PU / 2

    def slight_ohm(buses: Net) -> Net:
        return slight_pu * net.bus.vn_kv[buses].to_numpy() ** 2 / net.sn_mva

    lines, xwards, impedances = net.line, net.xward, net.impedance
    if (none := lines.x_ohm_per_km * lines.length_km == 0).any():
        for column in ("r_ohm_per_km", "c_nf_per_km", "g_us_per_km"):
            lines[column] *= np.where(none, lines.length_km, 1)
        lines.loc[none, "length_km"] = 1.0
        lines.loc[none, "x_ohm_per_km"] = slight_ohm(lines.from_bus[none])
    if (none := xwards.x_ohm == 0).any():
        xwards.loc[none, "x_ohm"] = slight_ohm(xwards.bus[none])
    for column in ("xft_pu", "xtf_pu"):
        slight = slight_pu * impedances.sn_mva / net.sn_mva
        impedances[column] = impedances[column].where(impedances[column] != 0, slight)


def _all_connected(net: Net) -> Net:
    whole = copy.deepcopy(net)
    for table in ("bus", *BRANCH_TABLES):
        whole[table]["in_service"] = True
    idle = ~net.xward.in_service
    whole.xward.loc[idle, ["ps_mw", "qs_mvar", "pz_mw", "qz_mvar"]] = 0.0
    whole.sgen["in_service"] = False  # or they would come out as negative loads
    whole.sgen[["p_mw", "q_mvar", "scaling"]] = 0.0
    couplers = whole.switch[whole.switch.et == "b"]
    # A switch that has an impedance stays a branch.
    whole.switch = couplers.assign(closed=True, z_ohm=couplers.z_ohm.where(couplers.z_ohm > 0, 1.0))
    return whole
