"""The positions that a breaker, a tap changer or a shunt bank can be in.

Each function takes a bus, and the position of a branch in the grid or of a bank at that bus.
"""

from __future__ import annotations

from edgebp.errors import InputError
from edgebp.grid.network import Grid


def of_breaker(grid: Grid, bus: int, branch: int) -> range:
    return range(2)


def of_tap(grid: Grid, bus: int, branch: int) -> range:
    """Return the positions of a branch's tap changer, or raise InputError if it has none."""
    filed = grid.branches[branch]
    if changer := filed.changer_at(bus):
        return changer.positions
    raise InputError(
        f"the grid file has no tap changer on circuit {grid.circuits[branch]} "
        f"between buses {bus} and {filed.far_end(bus)}"
    )


def of_shunt(grid: Grid, bus: int, bank: int) -> range:
    return grid.bus(bus).shunt_banks[grid.find_bank(bus, bank + 1)].positions
