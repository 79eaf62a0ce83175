"""A pandapower network's buses, with their loads and sources."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

from edgebp.formats.grids.pandapower.library import Net, cell, running
from edgebp.grid.build import COLUMNS, ISOLATED, PQ, PV, REFERENCE, Details, Row
from edgebp.grid.equipment import ShuntBank

_INNER = {"xward": "source", "trafo3w": "star"}  # what each calls the bus that it adds
_MAY_DRAW = ("load", "motor", "storage", "ward", "xward")


def numbers_by_row(whole: Net) -> dict[int, int]:
    """Return the grid's bus numbers in order, keyed by their rows in pandapower's own matrix."""
    numbers = [*whole.bus.index, *(bus for table in _INNER for bus in _inner(whole, table))]
    return {int(whole._pd2ppc_lookups["bus"][number]): int(number) for number in numbers}


def read_buses(
    net: Net,
    whole: Net,
    branches: list[Row],
    banks: Mapping[int, Mapping[int, ShuntBank]],
    with_equipment: set[int],
) -> tuple[list[Row], list[Row], list[Details]]:
    """Return the rows of the buses, the rows of the generators, and the buses' details."""
    buses: dict[int, Row] = {
        number: {heading: whole._ppc["bus"][at, n - 1] for heading, n in COLUMNS["bus"].items()}
        | {"bus_i": number, "type": PQ, "Vm": 1, "Va": 0}
        for at, number in numbers_by_row(whole).items()
    }
    gens = []
    for kind, gen in _generators(net, _inner(whole, "xward")):
        gens.append(gen)
        buses[int(gen["bus"])]["type"] = max(kind, buses[int(gen["bus"])]["type"])
    for number, angle_deg in net.res_bus.va_degree.dropna().items():
        buses[number]["Va"] = angle_deg
    reached = {branch[end] for branch in branches if branch["status"] for end in ("fbus", "tbus")}
    for number in {*net.bus.index[~net.bus.in_service], *(buses.keys() - net.bus.index) - reached}:
        buses[number] |= {"type": ISOLATED, "Pd": 0, "Qd": 0, "Gs": 0, "Bs": 0}

    details = dict(_identities(net, whole))
    # A load that stands at 0 MW in the file is still a place where power can be drawn.
    drawing = {unit.bus for table in _MAY_DRAW for unit in running(net, table)}
    idle = {bus for bus in drawing if not (buses[bus]["Pd"] or buses[bus]["Qd"])}
    storing = {unit.bus for unit in running(net, "storage")}
    linked = {bus for link in running(net, "dcline") for bus in (link.from_bus, link.to_bus)}
    for number in (with_equipment | idle | storing | linked) & buses.keys():
        details[number]["has_other_equipment"] = True
    for number, listed in banks.items():
        details[number]["shunt_banks"] = tuple(listed.values())
    return list(buses.values()), gens, [details[number] for number in buses]


def _inner(whole: Net, table: str) -> list[int]:
    return list(whole._pd2ppc_lookups["aux"].get(table, ()))


def _identities(net: Net, whole: Net) -> Iterator[tuple[int, dict[str, Any]]]:
    for bus in net.bus.itertuples():
        limits = {f"{side}_voltage_pu": cell(bus, f"{side}_vm_pu") for side in ("min", "max")}
        yield bus.Index, {"name": cell(bus, "name"), "base_kv": bus.vn_kv} | limits
    for table, what in _INNER.items():
        for number, unit in zip(_inner(whole, table), net[table].itertuples(), strict=True):
            name, outer = cell(unit, "name"), unit.bus if table == "xward" else unit.hv_bus
            details = {"name": None if name is None else f"{name} {what}"}
            details |= {"id": f"{table} {unit.Index} {what}", "base_kv": net.bus.vn_kv[outer]}
            yield number, details


def _generators(net: Net, xward_buses: list[int]) -> Iterator[tuple[int, Row]]:
    """Yield each source in service, with the type that it gives its bus, regulating ones last.

    An estimate holds one reference angle to an island, so the others need the power that
    pandapower gives them.
    """

    def gen(bus: int, mw: float, voltage_pu: float, mvar: float = 0.0) -> Row:
        mw = 0.0 if math.isnan(mw) else mw  # pandapower's result where nothing is supplied
        return {"bus": bus, "Pg": mw, "Qg": mvar, "Vg": voltage_pu, "status": 1}

    for unit in running(net, "sgen"):
        yield PQ, gen(unit.bus, unit.p_mw * unit.scaling, 1.0, unit.q_mvar * unit.scaling)
    for bus, xward in zip(xward_buses, net.xward.itertuples(), strict=True):
        if xward.in_service:
            yield PV, gen(bus, 0.0, xward.vm_pu)
    for link in running(net, "dcline"):
        flow = net.res_dcline.loc[link.Index]
        yield PV, gen(link.from_bus, -flow.p_from_mw, link.vm_from_pu)
        yield PV, gen(link.to_bus, -flow.p_to_mw, link.vm_to_pu)
    for unit in running(net, "gen"):
        mw = net.res_gen.p_mw[unit.Index] if unit.slack else unit.p_mw * unit.scaling
        yield REFERENCE if unit.slack else PV, gen(unit.bus, mw, unit.vm_pu)
    for feeder in running(net, "ext_grid"):
        yield REFERENCE, gen(feeder.bus, net.res_ext_grid.p_mw[feeder.Index], feeder.vm_pu)
