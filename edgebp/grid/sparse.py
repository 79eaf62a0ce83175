"""A sparse linear solver for the power flows and the distribution factors."""

import heapq
from collections.abc import Callable

import numpy as np

from edgebp.arrays import Flags, Floats, Indices


def factorised(
    rows: Indices, columns: Indices, entries: Floats, free: Flags, longest: int = 16
) -> Callable[[Floats], Floats]:
    """Return a function that solves for the `free` unknowns by the rows of the same numbers, and
    gives 0 for the rest.

    The entries add up to a matrix that is symmetric in which entries it has. It is eliminated
    shortest row first, since an agent has no SciPy. Rows that grow long, and those with a weak
    diagonal (negative reactances make them), are left to one dense solve with pivoting.
    """
    kept = free[rows] & free[columns]
    matrix: dict[int, dict[int, float]] = {row: {} for row in np.flatnonzero(free).tolist()}
    for row, column, entry in zip(
        *(a[kept].tolist() for a in (rows, columns, entries)), strict=True
    ):
        matrix[row][column] = matrix[row].get(column, 0.0) + entry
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
        pivot, factors = matrix.pop(bus).pop(bus), {}
        for other in terms:
            changed = matrix[other]
            factor = factors[other] = changed.pop(bus) / pivot
            for column, entry in terms.items():
                changed[column] = changed.get(column, 0.0) - factor * entry
            heapq.heappush(queue, (len(changed), other))
        eliminated.append((bus, pivot, terms, factors))

    index = {bus: position for position, bus in enumerate(matrix)}
    dense = np.zeros((len(index), len(index)))
    for bus, terms in matrix.items():
        dense[index[bus], [index[column] for column in terms]] = list(terms.values())

    def solve(given: Floats) -> Floats:
        target = given.tolist()
        for bus, _, _, factors in eliminated:
            for other, factor in factors.items() if target[bus] else ():
                target[other] -= factor * target[bus]
        rest = np.linalg.solve(dense, np.array([target[bus] for bus in index]))
        solution = dict(zip(index, rest.tolist(), strict=True))
        for bus, pivot, terms, _ in reversed(eliminated):
            solution[bus] = (target[bus] - sum(c * solution[k] for k, c in terms.items())) / pivot
        return np.array([solution.get(row, 0.0) for row in range(len(free))])

    return solve
