"""Puts a pandapower network's switches, taps and shunts in the positions that a grid has.

`held` is what the network converts to as it stands, with the same branches in the same order.
"""

from __future__ import annotations

import copy
from collections import defaultdict

from edgebp.formats.grids.pandapower.branches import element_of
from edgebp.formats.grids.pandapower.checks import ENDS, SWITCHED
from edgebp.formats.grids.pandapower.library import Net, Places, cell
from edgebp.formats.grids.pandapower.omissions import Omissions
from edgebp.formats.grids.pandapower.shunts import read_banks
from edgebp.grid.network import Branch, Grid

_KINDS = {table: kind for kind, table in SWITCHED.items()}


def set_switches(net: Net, held: Grid, grid: Grid, places: Places) -> None:
    closed, moved = defaultdict[tuple[str, int], set[int]](set), dict[tuple[str, int], None]()
    for before, branch in zip(held.branches, grid.branches, strict=True):
        element = element_of(branch)[:2]
        closed[element] |= _closed_ends(branch)
        if _closed_ends(before) != _closed_ends(branch):
            moved[element] = None
    for table, index in moved:
        ends = closed[table, index]
        if table in _KINDS:
            _switch_ends(net, table, index, ends, places)
        else:  # It has no switch at an end.
            net[table].at[index, "closed" if table == "switch" else "in_service"] = len(ends) == 2


def _closed_ends(branch: Branch) -> set[int]:
    if branch.in_service:
        return {branch.from_bus, branch.to_bus}
    return set() if branch.energised_from is None else {branch.energised_from}


def _switch_ends(net: Net, table: str, index: int, closed: set[int], places: Places) -> None:
    """Leave only those ends of an element closed, by its own switches as far as it has them."""
    from pandapower import create_switch

    own = net.switch[(net.switch.et == _KINDS[table]) & (net.switch.element == index)]
    ends = [int(net[table].at[index, end]) for end in ENDS[table]]
    by_switches = not closed.isdisjoint(ends) or set(ends) <= set(own.bus)
    net[table].at[index, "in_service"] = by_switches
    for bus in ends if by_switches else ():
        there = own[own.bus == bus]
        if bus in closed or (len(there) and there.closed.all()):
            net.switch.loc[there.index, "closed"] = bus in closed
        elif there.empty:
            create_switch(net, bus, index, _KINDS[table], closed=False, name="edgebp")
            places["open switches that have been added"].append(f"{table} {index} at bus {bus}")


def set_taps(net: Net, held: Grid, grid: Grid) -> None:
    for before, branch in zip(held.branches, grid.branches, strict=True):
        table, index, _ = element_of(branch)
        pairs = zip(before.tap_changers, branch.tap_changers, strict=True)
        for at, (old, new) in enumerate(pairs):
            if new.position not in (None, old.position):
                only_second = len(branch.tap_changers) == 1 and _has_only_second(net, table, index)
                net[table].at[index, "tap2_pos" if at or only_second else "tap_pos"] = new.position


def _has_only_second(net: Net, table: str, index: int) -> bool:
    (unit,) = net[table].loc[[index]].itertuples()
    steps = cell(unit, "tap_step_percent") or cell(unit, "tap_step_degree")
    first = cell(unit, "tap_dependency_table") or (steps and cell(unit, "tap_changer_type"))
    return table == "trafo" and not first and cell(unit, "tap2_changer_type") is not None


def set_shunts(net: Net, grid: Grid) -> None:
    for bus, banks in read_banks(copy.deepcopy(net), grid.name, Omissions({})).items():
        for (index, old), new in zip(banks.items(), grid.bus(bus).shunt_banks, strict=False):
            if new.sections != old.sections:
                net.shunt.at[index, "in_service"] = bool(new.sections)
                if new.sections:  # A table of steps need not have step 0.
                    net.shunt.at[index, "step"] = new.sections
