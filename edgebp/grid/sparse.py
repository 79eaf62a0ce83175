"""A sparse linear solver for the power flows."""

import heapq

import numpy as np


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
