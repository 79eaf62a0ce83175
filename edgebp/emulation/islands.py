"""What switching leaves of a grid: which islands live on, and which bus balances each."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

from edgebp.grid.network import Grid
from edgebp.grid.state import GridState


def energised(state: GridState, generation_mw: Mapping[int, float]) -> tuple[Grid, frozenset[int]]:
    """Return the grid as switched, ready for a power flow, and its dead buses.

    An island that is cut off from every reference bus is balanced by its largest generation. With
    none it is dead: a synchronous condenser carries no load.
    """
    grid, slacks, dead = state.grid, set(), set[int]()
    filed = {tuple(island) for island in grid.islands(GridState(grid).closed)}
    for island in grid.islands(state.closed):
        if grid.first_reference(island) is None and tuple(island) not in filed:
            largest = max(island, key=generation_mw.__getitem__)
            if generation_mw[largest] > 0:
                slacks.add(largest)
            else:
                dead.update(island)
    buses = [replace(bus, reference=True) if bus.number in slacks else bus for bus in grid.buses]
    for bus in state.shunt_changes:
        at, shunt = grid.position[bus], state.shunt(bus)
        buses[at] = replace(buses[at], shunt_mw=shunt.real, shunt_mvar=shunt.imag, shunt_banks=())
    branches = (replace(branch, tap_changers=()) for branch in state.branches)
    switched = replace(grid, buses=tuple(buses), branches=tuple(branches))
    return blacked_out(switched, dead), frozenset(dead)


def blacked_out(grid: Grid, dead: Collection[int]) -> Grid:
    """Return the grid with no way for power to leave the `dead` buses, which are whole islands."""
    buses = (
        replace(bus, shunt_mw=0.0, shunt_mvar=0.0) if bus.number in dead else bus
        for bus in grid.buses
    )
    branches = (
        replace(branch, in_service=False, energised_from=None) if fed_from in dead else branch
        for branch in grid.branches
        for fed_from in [branch.from_bus if branch.in_service else branch.energised_from]
    )
    return replace(grid, buses=tuple(buses), branches=tuple(branches))
