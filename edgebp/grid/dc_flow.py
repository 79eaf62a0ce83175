"""The DC power flow, which gives pseudo-measurements their values and scenarios their truth."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from edgebp.errors import InputError
from edgebp.grid import dc
from edgebp.grid.network import Grid
from edgebp.grid.sparse import solve_sparse
from edgebp.grid.state import GridState


class PowerFlow:
    """A slack bus keeps the file's angle and injects the balance. The other buses inject the real
    part of `injections`, in MW, or else what the file says."""

    solved = True

    def __init__(self, grid: Grid, injections: Mapping[int, complex] | None = None) -> None:
        state = GridState(grid)
        held = {slack: grid.bus(slack).angle_deg for slack in slack_buses(grid)}

        matrix, target = {}, {}
        for bus in grid.buses:
            if bus.number not in held:
                terms, offset = dc.injection(state, bus.number)
                known = sum(terms.pop(other) * held[other] for other in terms.keys() & held.keys())
                injection = (injections or {}).get(bus.number, bus.generation_mw - bus.load_mw).real
                matrix[bus.number], target[bus.number] = terms, injection - offset - known
        try:
            self.angles_deg = held | solve_sparse(matrix, target)
        except np.linalg.LinAlgError:
            raise InputError(
                f"{grid.name} has no DC power flow: negative reactances cancel positive ones"
            ) from None


def slack_buses(grid: Grid) -> set[int]:
    """Each island's first reference bus, or else its first bus."""
    firsts = (
        (grid.first_reference(each), each[0]) for each in grid.islands(GridState(grid).closed)
    )
    return {first if reference is None else reference for reference, first in firsts}
