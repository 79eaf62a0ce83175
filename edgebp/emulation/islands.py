"""What switching leaves of a grid: which islands live on, and which bus balances each."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

from edgebp.grid.network import Grid
from edgebp.grid.state import GridState


def energised(state: GridState, generation_mw: Mapping[int, float]) -> tuple[Grid, frozenset[int]]:
    """The grid for a power flow, and its dead buses.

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
    switched = replace(grid, buses=tuple(buses), branches=tuple(state.branches))
    return blacked_out(switched, dead), frozenset(dead)


def blacked_out(grid: Grid, dead: Collection[int]) -> Grid:
    """With no way for power to leave these buses, which are whole islands."""
    buses = (
        replace(bus, shunt_mw=0.0, shunt_mvar=0.0) if bus.number in dead else bus
        for bus in grid.buses
    )
    branches = (
        replace(branch, in_service=False) if branch.from_bus in dead else branch
        for branch in grid.branches
    )
    return replace(grid, buses=tuple(buses), branches=tuple(branches))
