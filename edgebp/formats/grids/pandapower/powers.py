"""Gives a pandapower network's loads and sources the powers and set points of a solved grid."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

from edgebp.formats.grids.pandapower.branches import closed_couplers, element_of
from edgebp.formats.grids.pandapower.library import Net, Places, called, running
from edgebp.formats.grids.pandapower.network import balance
from edgebp.formats.grids.pandapower.omissions import left_out
from edgebp.grid.network import Grid
from edgebp.grid.solved import Voltage, injection_of, shared_out, voltage_of

NEGLIGIBLE_PU = 1e-10  # of a power
NEGLIGIBLE_DEG = 1e-9
_SIGNS = {"load": -1, "storage": -1, "sgen": 1, "gen": 1}  # of each adjustable unit's injection
_VOLTAGE_DEPENDENCE = r"^const_[zi]_(._)?percent$"


def set_slacks(net: Net, grid: Grid, live: set[int], places: Places) -> Grid:
    """Give each live island a slack, and no dead one a source.

    A gen that is a slack holds an angle of 0. So this returns the grid with the angles turned to
    that, in each island that has no ext_grid.
    """
    from pandapower import create_ext_grid

    for table in "ext_grid", "gen":
        for unit in [unit for unit in running(net, table) if unit.bus not in live]:
            net[table].at[unit.Index, "in_service"] = False
            places["sources at dead buses are out of service"].append(called(table, unit))
    fed, turns = {unit.bus for unit in running(net, "ext_grid")}, dict[int, float]()
    for island in filter(fed.isdisjoint, grid.filed_islands):
        if (bus := grid.first_reference(island)) is None:
            continue
        bus = bus if bus in net.bus.index else grid.neighbours[bus][0]  # that of an xward
        if len(gens := net.gen.index[(net.gen.bus == bus) & net.gen.in_service]):
            net.gen.at[gens[0], "slack"] = True
            if abs(turn := grid.bus(bus).angle_deg) > NEGLIGIBLE_DEG:
                turns |= dict.fromkeys(island, turn)
                places["an island's angles now count from its slack"].append(f"gen {gens[0]}")
        else:
            create_ext_grid(net, bus, name="edgebp")
            places["an ext_grid has been added as the slack"].append(f"bus {bus}")
    buses = (replace(b, angle_deg=b.angle_deg - turns.get(b.number, 0.0)) for b in grid.buses)
    grid = replace(grid, buses=tuple(buses))
    for unit in [unit for unit in running(net, "gen") if unit.slack]:
        if abs(grid.bus(unit.bus).angle_deg) > NEGLIGIBLE_DEG:
            net.gen.at[unit.Index, "slack"] = False
            places["second slacks of an island now have a set power"].append(called("gen", unit))
    return grid


def set_voltages(net: Net, grid: Grid, live: set[int], *, ac: bool) -> None:
    """Set the voltages that sources hold. Buses that pandapower fuses must all have the same."""
    voltages: dict[int, Voltage] = {}
    for fused in grid.islands(closed_couplers(net, grid).__contains__):
        first = max(map(grid.bus, fused), key=lambda bus: (bus.reference, bus.regulated))
        voltages |= dict.fromkeys(fused, voltage_of(first))

    def hold(table: str, column: str, buses: list[int], which: int) -> None:
        pairs = zip(buses, net[table][column], strict=True)
        net[table][column] = [
            float(voltages[bus][which] if bus in live else old) for bus, old in pairs
        ]

    hold("ext_grid", "va_degree", [*net.ext_grid.bus], 0)
    if not ac:
        return
    for table in "ext_grid", "gen":
        hold(table, "vm_pu", [*net[table].bus], 1)
    for side in "from", "to":
        hold("dcline", f"vm_{side}_pu", [*net.dcline[f"{side}_bus"]], 1)
    inner = {element_of(branch)[:2]: branch.to_bus for branch in grid.branches}
    hold("xward", "vm_pu", [inner["xward", index] for index in net.xward.index], 1)


def make_plain(net: Net, places: Places, *, ac: bool) -> None:
    """Turn off what would move a bus's power away from the estimated one."""
    if not ac:
        balance(net)
        for table in "asymmetric_load", "asymmetric_sgen":
            for unit in [*running(net, table)]:
                net[table].at[unit.Index, "in_service"] = False
                what = "balanced units have replaced asymmetric ones, which rundcpp ignores"
                places[what].append(called(table, unit))
        return
    columns = net.load.filter(regex=_VOLTAGE_DEPENDENCE).columns
    if len(dependent := net.load[net.load[columns].fillna(0).any(axis=1)]):
        net.load.loc[dependent.index, columns] = 0.0
        what = "loads that depended on the voltage now have constant power"
        places[what] += (called("load", unit) for unit in dependent.itertuples())
    for table in left_out(net):
        if table != "controller" and (units := [*running(net, table)]):
            net[table]["in_service"] = False
            what = "what the model leaves out is out of service, and its power is its bus's load"
            places[what] += (called(table, unit) for unit in units)


def set_powers(
    net: Net, held: Grid, grid: Grid, live: set[int], places: Places, *, ac: bool
) -> None:
    """Share out among each bus's units the change from its injection in `held` to that in `grid`.

    A slack takes all of its bus's change, and a unit that holds a voltage all the reactive part.
    """
    from pandapower import create_loads

    units = defaultdict[int, list[tuple[str, int]]](list)
    for table in _SIGNS:
        for unit in running(net, table):
            units[unit.bus].append((table, unit.Index))
    added = defaultdict[int, complex](complex)
    for bus in sorted(live.intersection(net.bus.index)):
        before = held.bus(bus)
        change = injection_of(grid.bus(bus)) - injection_of(before)
        for column, unit, free in ("p_mw", 1, before.reference), ("q_mvar", 1j, before.regulated):
            part = (change / unit).real
            if free or (unit == 1j and not ac) or abs(part) < NEGLIGIBLE_PU * grid.base_mva:
                continue
            if not _share(net, units[bus], column, part):
                added[bus] -= part * unit
    if added:
        mw, mvar = [each.real for each in added.values()], [each.imag for each in added.values()]
        create_loads(net, [*added], mw, mvar, name="edgebp")
        what = "loads named edgebp draw the estimated power of buses with no load or generator"
        largest = sorted(added, key=lambda bus: -abs(added[bus]))
        places[what] += (f"{abs(added[bus]):.2g} MVA at bus {bus}" for bus in largest)


def _share(net: Net, units: list[tuple[str, int]], column: str, change: float) -> bool:
    """Add a change to the injection of those units, and return whether any could take it."""
    tables = (net[table] for table, _ in units)
    able = [
        (table, index, _SIGNS[name] * table.at[index, "scaling"])
        for table, (name, index) in zip(tables, units, strict=True)
        if table.at[index, "scaling"] and (name != "gen" or column == "p_mw")
    ]
    sizes = [table.at[index, column] * factor for table, index, factor in able]
    for (table, index, factor), part in zip(able, shared_out(change, sizes), strict=True):
        table.at[index, column] += part / factor
    return bool(able)
