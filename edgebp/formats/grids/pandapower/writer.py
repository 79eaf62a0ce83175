"""Writes a solved grid back into the pandapower network that it came from.

It goes in stages: the equipment, the branches' figures, and then the powers. After each, the
network is converted again. So only what differs is written, and what no element can hold is known
exactly and is added as a shunt. pandapower's own power flow then checks the whole.
"""

from __future__ import annotations

import contextlib
import copy
import logging
from collections.abc import Iterator
from dataclasses import replace

from edgebp.errors import InputError
from edgebp.formats.grids.pandapower import equipment, figures, library, powers, taps
from edgebp.formats.grids.pandapower.branches import closed_couplers
from edgebp.formats.grids.pandapower.library import Net, Places
from edgebp.formats.grids.pandapower.network import convert
from edgebp.grid.build import some
from edgebp.grid.network import Grid
from edgebp.grid.solved import voltage_of, worst_difference
from edgebp.grid.validation import MIN_REACTANCE_PU


def written_back(net: Net, grid: Grid, *, ac: bool) -> tuple[Net, list[str]]:
    """Return a solved copy of `net` in the state of `grid`, and sentences on what is doubtful.

    An island of the grid that has no reference bus is dead.
    """
    if not isinstance(net, library.imported("to_pandapower").pandapowerNet):
        raise InputError(f"to_pandapower takes a pandapower network, not {type(net).__name__}")
    net, places = copy.deepcopy(net), Places(list)
    held = _converted(net, grid.name)
    _check_same(held, grid)
    by_id = {branch.id: branch for branch in grid.branches}
    grid = replace(grid, branches=tuple(by_id[branch.id] for branch in held.branches))
    live = {bus for i in grid.filed_islands if grid.first_reference(i) is not None for bus in i}
    with library.failing_as(f"{grid.name}: cannot write the estimate into the network"):
        if revived := sorted(live.intersection(net.bus.index[~net.bus.in_service])):
            net.bus.loc[revived, "in_service"] = True
            held = _converted(net, grid.name)
        equipment.set_switches(net, held, grid, places)
        equipment.set_taps(net, held, grid)
        equipment.set_shunts(net, grid)
        taps.separate_tables(net)
        grid = powers.set_slacks(net, grid, live, places)
        powers.set_voltages(net, grid, live, ac=ac)
        powers.make_plain(net, places, ac=ac)
        if figures.set_figures(net, held := _converted(net, grid.name), grid):
            held = _converted(net, grid.name)
        powers.set_powers(net, held, grid, live, places, ac=ac)
        figures.add_shunts(net, held, grid, live, places, ac=ac)
    doubts = [f"{what}: {some(which)}" for what, which in places.items()]
    return net, [*doubts, *filter(None, [_solve(net, grid, live, ac=ac)])]


def _converted(net: Net, name: str) -> Grid:
    with _without_warnings():  # which were given when the grid was made
        return convert(copy.deepcopy(net), name, name, {})


@contextlib.contextmanager
def _without_warnings() -> Iterator[None]:
    def passes(record: logging.LogRecord) -> bool:
        return record.levelno > logging.WARNING

    (log := logging.getLogger("edgebp")).addFilter(passes)
    try:
        yield
    finally:
        log.removeFilter(passes)


def _check_same(held: Grid, grid: Grid) -> None:
    def parts(each: Grid) -> list[str]:
        buses = [
            f"bus {bus.number} of {bus.base_kv or 0:g} kV"
            + f" with {len(bus.shunt_banks)} shunts" * bool(bus.shunt_banks)
            for bus in each.buses
        ]
        branches = [
            f"{b.id or 'a branch'} from bus {b.from_bus} to bus {b.to_bus}"
            + f" with taps {[(c.positions[0], c.positions[-1]) for c in b.tap_changers]}"
            * bool(b.tap_changers)
            for b in each.branches
        ]
        return [*buses, *branches, f"a base of {each.base_mva:g} MVA"]

    ours, theirs = set(parts(grid)), set(parts(held))
    if odd := ours ^ theirs:
        cause = f"only the {'grid' if min(odd) in ours else 'network'} has {min(odd)}"
        raise InputError(f"{grid.name} did not come from this network: {cause}")


def _solve(net: Net, grid: Grid, live: set[int], *, ac: bool) -> str | None:
    """Fill in the network's results, and say so if they are not the estimate."""
    import pandapower

    try:
        with library.failing_as("pandapower's power flow fails"):
            if ac:
                pandapower.runpp(net, init="dc", max_iteration=50, numba=False)
            else:
                pandapower.rundcpp(net)
    except InputError as error:
        return str(error)
    found = {
        row.Index: (row.va_degree, row.vm_pu)
        for row in net.res_bus.itertuples()
        if row.Index in live
    }
    said = worst_difference({bus.number: voltage_of(bus) for bus in grid.buses}, found, ac=ac)
    if said and closed_couplers(net, grid):
        said += f" (edgebp gives a closed bus-bus switch {MIN_REACTANCE_PU:g} p.u. of reactance)"
    return said
