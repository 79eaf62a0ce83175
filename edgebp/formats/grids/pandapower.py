"""A pandapower network as a Grid.

pandapower works out the impedances, since it has many kinds of tap changer. But it also fuses buses
across closed switches and invents buses at open ones, and a meter must keep its place whatever the
switches do. So the impedances come from a copy in which everything is connected and nothing fused,
and the states from the network itself.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from typing import Any

from edgebp.errors import InputError
from edgebp.grid.build import (
    COLUMNS,
    ISOLATED,
    PQ,
    PV,
    REFERENCE,
    Case,
    Row,
    Table,
    build_grid,
)
from edgebp.grid.network import Grid
from edgebp.grid.validation import MIN_REACTANCE_PU

Net = Any  # pandapower.pandapowerNet

_BRANCHES = ("line", "trafo", "trafo3w", "impedance", "xward")  # in pandapower's own order
_SWITCH_TYPES = {"line": "l", "trafo": "t", "trafo3w": "t3"}
_LEFT_OUT = {
    "svc": "static var compensators",
    "ssc": "static synchronous compensators",
    "tcsc": "controlled series capacitors",
    "vsc": "converters",
    "vsc_stacked": "stacked converters",
    "vsc_bipolar": "bipolar converters",
    "line_dc": "DC lines",
    "load_dc": "DC loads",
    "source_dc": "DC sources",
    "bus_dc": "DC buses",
}


def from_pandapower(net: Net, *, name: str = "pandapower") -> Grid:
    """The grid whose DC power flow is that of `rundcpp(net)`. `net` is not changed.

    Buses keep their indices. After the highest come the inner bus of each xward, then the star
    point of each trafo3w. Branches are the lines, trafos, trafo3w windings (all hv, all mv, all
    lv), impedances, xwards and bus-bus switches, each in the order of its table.
    """
    try:
        import pandapower
    except ImportError:
        raise InputError("from_pandapower needs pandapower: pip install pandapower") from None
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(f"from_pandapower takes a pandapower network, not {type(net).__name__}")

    net = copy.deepcopy(net)
    left_out = {}
    for table, what in _LEFT_OUT.items():
        if table in net:
            left_out[what] = int(net[table].in_service.sum())
            net[table] = net[table].iloc[:0]
    net.sn_mva = max(net.sn_mva, _usual_base_mva(net.bus.vn_kv.max()))
    whole = _all_connected(net)
    try:
        pandapower.rundcpp(net)
        pandapower.rundcpp(whole)
    except Exception as error:  # of any type, from UserWarning to KeyError
        raise InputError(f"{name}: pandapower's DC power flow fails: {error}") from error

    lookups = whole._pd2ppc_lookups
    inner = {table: list(lookups["aux"].get(table, ())) for table in ("xward", "trafo3w")}
    numbers = [*net.bus.index, *inner["xward"], *inner["trafo3w"]]
    number_at = {lookups["bus"][number]: number for number in numbers}
    buses = {
        number: _row("bus", whole._ppc["bus"][at]) | {"bus_i": number, "type": PQ, "Vm": 1, "Va": 0}
        for at, number in number_at.items()
    }
    branches = [_row("branch", values) for values in whole._ppc["branch"].real]
    for branch, state in zip(branches, _states(net), strict=True):
        branch |= state | {"fbus": number_at[branch["fbus"]], "tbus": number_at[branch["tbus"]]}

    gens = []
    for kind, gen in _generators(net, inner["xward"]):
        gens.append(gen)
        buses[int(gen["bus"])]["type"] = max(kind, buses[int(gen["bus"])]["type"])
    for number, angle_deg in net.res_bus.va_degree.dropna().items():
        buses[number]["Va"] = angle_deg
    reached = {branch[end] for branch in branches if branch["status"] for end in ("fbus", "tbus")}
    for number in {*net.bus.index[~net.bus.in_service], *(set(numbers[len(net.bus) :]) - reached)}:
        buses[number] |= {"type": ISOLATED, "Pd": 0, "Qd": 0, "Gs": 0, "Bs": 0}

    tables = Table.of("bus", buses.values()), Table.of("gen", gens), Table.of("branch", branches)
    return build_grid(name, Case(name, float(net.sn_mva), *tables, left_out=left_out))


def read_json(document: dict[str, Any], *, name: str, source: str) -> Grid | None:
    """None if the document is not pandapower's."""
    if document.get("_class") != "pandapowerNet":
        return None
    import json

    import pandapower

    return from_pandapower(pandapower.from_json_string(json.dumps(document)), name=name)


def _usual_base_mva(highest_kv: float) -> float:
    """On pandapower's default of 1 MVA, a short 380 kV line would be below the least reactance."""
    return 100.0 if highest_kv >= 60 else 10.0 if highest_kv >= 1 else 1.0


def _all_connected(net: Net) -> Net:
    whole = copy.deepcopy(net)
    for table in ("bus", *_BRANCHES):
        whole[table]["in_service"] = True
    idle = ~net.xward.in_service
    whole.xward.loc[idle, ["ps_mw", "qs_mvar", "pz_mw", "qz_mvar"]] = 0.0
    whole.sgen["in_service"] = False  # or they would come out as negative loads
    couplers = whole.switch[whole.switch.et == "b"]
    # A switch that has an impedance stays a branch.
    whole.switch = couplers.assign(closed=True, z_ohm=couplers.z_ohm.where(couplers.z_ohm > 0, 1.0))
    return whole


def _row(table: str, values: Any) -> Row:
    return {heading: values[column - 1] for heading, column in COLUMNS[table].items()}


def _states(net: Net) -> Iterator[Row]:
    """For each branch in order, what `_all_connected` has hidden."""
    opened = net.switch[~net.switch.closed]
    open_ends = set(zip(opened.et, opened.element, opened.bus, strict=True))
    open_elements = {(kind, element) for kind, element, _ in open_ends}
    for table in _BRANCHES:
        kind, in_service = _SWITCH_TYPES.get(table), net[table].in_service
        if table == "trafo3w":
            for side in ("hv_bus", "mv_bus", "lv_bus"):
                for index, bus in net.trafo3w[side].items():
                    yield {"status": in_service[index] and (kind, index, bus) not in open_ends}
        else:
            for index, running in in_service.items():
                yield {"status": running and (kind, index) not in open_elements}
    for switch in net.switch[net.switch.et == "b"].itertuples():
        ideal = {} if switch.z_ohm > 0 else {"r": 0, "x": MIN_REACTANCE_PU}
        yield {"status": switch.closed, **ideal}


def _generators(net: Net, xward_buses: list[int]) -> Iterator[tuple[int, Row]]:
    """Each source in service, with the type that it gives its bus. Those that regulate come last.

    An estimate holds one reference angle to an island, so the others need the power that
    pandapower gives them.
    """

    def gen(bus: int, mw: float, voltage_pu: float, mvar: float = 0.0) -> Row:
        mw = 0.0 if math.isnan(mw) else mw  # pandapower's result where nothing is supplied
        return {"bus": bus, "Pg": mw, "Qg": mvar, "Vg": voltage_pu, "status": 1}

    def running(table: str) -> Any:
        return net[table][net[table].in_service].itertuples()

    for unit in running("sgen"):
        yield PQ, gen(unit.bus, unit.p_mw * unit.scaling, 1.0, unit.q_mvar * unit.scaling)
    for bus, xward in zip(xward_buses, net.xward.itertuples(), strict=True):
        if xward.in_service:
            yield PV, gen(bus, 0.0, xward.vm_pu)
    for link in running("dcline"):
        flow = net.res_dcline.loc[link.Index]
        yield PV, gen(link.from_bus, -flow.p_from_mw, link.vm_from_pu)
        yield PV, gen(link.to_bus, -flow.p_to_mw, link.vm_to_pu)
    for unit in running("gen"):
        mw = net.res_gen.p_mw[unit.Index] if unit.slack else unit.p_mw * unit.scaling
        yield REFERENCE if unit.slack else PV, gen(unit.bus, mw, unit.vm_pu)
    for feeder in running("ext_grid"):
        yield REFERENCE, gen(feeder.bus, net.res_ext_grid.p_mw[feeder.Index], feeder.vm_pu)
