"""Noisy readings on grids with iron losses, against two other estimators.

Every quantity is metered, since edgebp gives one that is not a pseudo-measurement, and they do not.
"""

import math
import random
from typing import NamedTuple

import numpy as np
import pandapower as pp
import power_grid_model as pgm
import pytest
from pandapower import networks
from pandapower.estimation import estimate as pandapower_estimate

from edgebp import Reading, from_pandapower
from harness.pandapower_nets import (
    at_end,
    branch_at,
    estimate,
    injections,
    metered_ends,
    solve,
    worst_error_pu,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", r"ignore:\s*A value is trying"
)


class Sample(NamedTuple):
    kind: str  # as edgebp calls it
    bus: int
    end: tuple[str, int, str] | None  # table, index and side
    value: float
    std: float


def network(name):
    net = getattr(networks, name)()
    net.trafo["pfe_kw"], net.trafo["i0_percent"] = 2 * net.trafo.sn_mva, 0.8
    net.line["g_us_per_km"] = 0.4
    if name != "mv_oberrhein":
        net.trafo = net.trafo.assign(
            tap_side=["hv", "lv"], tap_pos=[-2.0, 1.0], tap_neutral=0.0, tap_min=-5.0, tap_max=5.0,
            tap_step_percent=1.5, tap_changer_type="Ratio",
        )  # fmt: skip
    return net


def samples(net, seed, *, currents):
    true = [Sample("voltage", bus, None, pu, 0.002) for bus, pu in net.res_bus.vm_pu.items()]
    for bus, power in injections(net).items():
        true.append(Sample("injection", bus, None, power.real, 0.02))
        true.append(Sample("q_injection", bus, None, power.imag, 0.02))
    opened = set(net.switch.element[~net.switch.closed])
    for table, index, side, bus, result in metered_ends(net):
        if table != "line" or index not in opened:
            end, amperes = (table, index, side), 1000 * result[f"i_{side}_ka"]
            true.append(Sample("flow", bus, end, result[f"p_{side}_mw"], 0.02))
            true.append(Sample("q_flow", bus, end, result[f"q_{side}_mvar"], 0.02))
            if currents and amperes > 10:
                true.append(Sample("current", bus, end, amperes, 0.3))
    rng = random.Random(seed)
    return [each._replace(value=rng.gauss(each.value, each.std)) for each in true]


def ours(net, taken):
    grid = from_pandapower(net)
    readings = [
        at_end(grid, kind, branch_at(grid, *end), bus, value, std)
        if end
        else Reading(kind, bus, value, std)
        for kind, bus, end, value, std in taken
    ]
    return estimate(grid, readings)


class PowerGridModel:
    """Built from the nameplates, and not from anything that edgebp or pandapower works out."""

    def __init__(self, net):
        self._rows, self._ids = {}, {}
        for bus in net.bus.itertuples():
            node = self._add("node", bus.Index, u_rated=1e3 * bus.vn_kv)
            self._add("sym_load", bus.Index, node=node, status=1, type=0)  # or it is held at 0
        for index, bus in net.ext_grid.bus.items():
            self._add("source", index, node=self._ids["node", bus], status=1, u_ref=1.0)
        opened = {(s.element, s.bus) for s in net.switch.itertuples() if not s.closed}
        for line in net.line.itertuples():
            ends = {"from": line.from_bus, "to": line.to_bus}
            farads = 1e-9 * line.c_nf_per_km
            self._add(
                "line", line.Index,
                **{f"{end}_node": self._ids["node", bus] for end, bus in ends.items()},
                **{f"{end}_status": (line.Index, bus) not in opened for end, bus in ends.items()},
                r1=line.r_ohm_per_km * line.length_km, x1=line.x_ohm_per_km * line.length_km,
                c1=farads * line.length_km, tan1=1e-6 * line.g_us_per_km / (math.tau * 50 * farads),
            )  # fmt: skip
        for t in net.trafo.itertuples():
            self._add(
                "transformer", t.Index,
                from_node=self._ids["node", t.hv_bus], to_node=self._ids["node", t.lv_bus],
                from_status=1, to_status=1, u1=1e3 * t.vn_hv_kv, u2=1e3 * t.vn_lv_kv,
                sn=1e6 * t.sn_mva, uk=t.vk_percent / 100, pk=1e4 * t.vkr_percent * t.sn_mva,
                i0=t.i0_percent / 100, p0=1e3 * t.pfe_kw, winding_from=2, winding_to=1,
                clock=t.shift_degree // 30, tap_side=t.tap_side == "lv", tap_pos=t.tap_pos,
                tap_min=t.tap_min, tap_max=t.tap_max, tap_nom=t.tap_neutral,
                tap_size=10 * t.tap_step_percent * getattr(t, f"vn_{t.tap_side}_kv"),
            )  # fmt: skip
        self._net = net

    def _add(self, component, key, **fields):
        self._ids[component, key] = number = len(self._ids)
        self._rows.setdefault(component, []).append({"id": number, **fields})
        return number

    def estimate(self, taken):
        values = {each[:3]: each.value for each in taken}
        for kind, bus, end, value, std in taken:
            node, volts = self._ids["node", bus], 1e3 * self._net.bus.vn_kv[bus]
            if kind == "voltage":
                figures = {"u_measured": volts * value, "u_sigma": volts * std}
                self._add("sym_voltage_sensor", bus, measured_object=node, **figures)
            elif kind in ("flow", "injection"):
                on, terminal = node, pgm.MeasuredTerminalType.node
                if end:
                    on = self._ids[end[0].replace("trafo", "transformer"), end[1]]
                    terminal = end[2] in ("to", "lv")
                self._add(
                    "sym_power_sensor", (bus, end), measured_object=on,
                    measured_terminal_type=terminal, p_sigma=1e6 * std, q_sigma=1e6 * std,
                    p_measured=1e6 * value, q_measured=1e6 * values[f"q_{kind}", bus, end],
                )  # fmt: skip
        data = {}
        for component, rows in self._rows.items():
            data[component] = pgm.initialize_array("input", component, len(rows))
            for field in rows[0]:
                data[component][field] = [row[field] for row in rows]
        nodes = pgm.PowerGridModel(data).calculate_state_estimation(
            calculation_method="newton_raphson", error_tolerance=1e-11, max_iterations=100
        )["node"]
        columns = nodes["u_pu"], np.degrees(nodes["u_angle"])
        return [dict(zip(self._net.bus.index, each, strict=True)) for each in columns]


@pytest.mark.slow(name=["mv_oberrhein"])
@pytest.mark.seeds(1, 2)
@pytest.mark.parametrize("name", ["create_cigre_network_mv", "mv_oberrhein"])
def test_the_estimate_is_power_grid_models(name, seed):
    net = network(name)
    pp.set_user_pf_options(net, trafo_model="pi")  # as power-grid-model's transformer is
    taken = samples(solve(net), seed, currents=False)
    found = ours(net, taken)
    assert worst_error_pu(found, net.res_bus.vm_pu, net.res_bus.va_degree) > 2e-5
    assert worst_error_pu(found, *PowerGridModel(net).estimate(taken)) < 1e-6


@pytest.mark.slow(currents=[False])
@pytest.mark.seeds(1, 3)
@pytest.mark.parametrize("currents", [False, True])
def test_the_estimate_is_pandapowers(currents, seed):
    net = network("create_cigre_network_mv")
    net.switch["closed"] = True  # it would put a bus with a meter of its own at an open end
    taken = samples(solve(net), seed, currents=currents)
    kinds = {"voltage": ("v", 1), "current": ("i", 1e-3), "flow": ("p", 1), "q_flow": ("q", 1)}
    kinds |= {"injection": ("p", -1), "q_injection": ("q", -1)}
    for kind, bus, end, value, std in taken:
        (letter, scale), (table, index, side) = kinds[kind], end or ("bus", bus, None)
        pp.create_measurement(net, letter, table, scale * value, abs(scale) * std, index, side)
    assert pandapower_estimate(net, init="results", tolerance=1e-11, zero_injection=None)["success"]
    theirs = net.res_bus_est.vm_pu, net.res_bus_est.va_degree
    assert worst_error_pu(ours(net, taken), *theirs) < 1e-6
    if currents:
        assert worst_error_pu(ours(net, [s for s in taken if s.kind != "current"]), *theirs) > 1e-5
