"""The DC power flow, which gives pseudo-measurements their values and scenarios their truth."""

from __future__ import annotations

import heapq
from collections.abc import Mapping

import numpy as np

from edgebp.errors import InputError
from edgebp.grid.network import Grid
from edgebp.grid.state import GridState
from edgebp.measurement import dc
from edgebp.measurement.reading import Quantity


class PowerFlow:
    """A slack bus keeps the file's angle and injects the balance. The other buses inject the real
    part of `injections`, in MW, or else what the file says."""

    solved = True

    def __init__(self, grid: Grid, injections: Mapping[int, complex] | None = None) -> None:
        self.grid = grid
        self._closed = GridState(grid).closed
        held = {slack: grid.bus(slack).angle_deg for slack in slack_buses(grid)}

        matrix, target = {}, {}
        for bus in grid.buses:
            if bus.number not in held:
                terms, offset = dc.row(grid, Quantity("injection", bus.number), self._closed)
                known = sum(terms.pop(other) * held[other] for other in terms.keys() & held.keys())
                injection = (injections or {}).get(bus.number, bus.generation_mw - bus.load_mw).real
                matrix[bus.number], target[bus.number] = terms, injection - offset - known
        try:
            self.angles_deg = held | solve_sparse(matrix, target)
        except np.linalg.LinAlgError:
            raise InputError(
                f"{grid.name} has no DC power flow: negative reactances cancel positive ones"
            ) from None

    def __getitem__(self, quantity: Quantity) -> float:
        return dc.row(self.grid, quantity, self._closed).at(self.angles_deg)


def slack_buses(grid: Grid) -> set[int]:
    """Each island's first reference bus, or else its first bus."""
    firsts = (
        (grid.first_reference(each), each[0]) for each in grid.islands(GridState(grid).closed)
    )
    return {first if reference is None else reference for reference, first in firsts}


def solve_sparse(
    matrix: dict[int, dict[int, float]], target: dict[int, float], longest: int = 16
) -> dict[int, float]:
    """Elimination, shortest row first, since an agent has no SciPy. Consumes its inputs.

    The matrix is symmetric in which entries it has. Rows that grow long, and those with a weak
    diagonal (negative reactances make them), are left to one dense solve with pivoting.
    """
    eliminated = []
    queue = [(len(terms), bus) for bus, terms in matrix.items()]
    heapq.heapify(queue)
    while queue:
        length, bus = heapq.heappop(queue)
        terms = matrix.get(bus)
        if terms is None or length != len(terms) or length > longest:
            continue
        if abs(terms[bus]) <= 0.01 * max(map(abs, terms.values())):
            continue
        pivot = matrix.pop(bus).pop(bus)
        for other in terms:
            changed = matrix[other]
            factor = changed.pop(bus) / pivot
            target[other] -= factor * target[bus]
            for column, entry in terms.items():
                changed[column] = changed.get(column, 0.0) - factor * entry
            heapq.heappush(queue, (len(changed), other))
        eliminated.append((bus, pivot, terms))

    index = {bus: position for position, bus in enumerate(matrix)}
    dense = np.zeros((len(index), len(index)))
    for bus, terms in matrix.items():
        dense[index[bus], [index[column] for column in terms]] = list(terms.values())
    rest = np.linalg.solve(dense, np.array([target[bus] for bus in index]))
    solution = dict(zip(index, rest.tolist(), strict=True))
    for bus, pivot, terms in reversed(eliminated):
        solution[bus] = (target[bus] - sum(c * solution[k] for k, c in terms.items())) / pivot
    return solution
