"""A sparse linear solver for the power flows and the distribution factors."""

from collections.abc import Callable

import numpy as np

from edgebp.arrays import Flags, Floats, Indices

FEW = 100  # unknowns, which one dense solve is quickest for


def factorised(
    rows: Indices, columns: Indices, entries: Floats, free: Flags, longest: int = 16
) -> Callable[[Floats], Floats]:
    """Return a function that solves for the `free` unknowns by the rows of the same numbers, and
    gives 0 for the rest.

    The entries add up to a matrix that is symmetric in which entries it has. An agent has no SciPy,
    so each round eliminates every row that is shorter than all its neighbours. Rows that grow long,
    and those with a weak diagonal (negative reactances make them), are left to one dense solve with
    pivoting.
    """
    size, left, kept = len(free), free.copy(), free[rows] & free[columns]
    rows, columns, entries = _summed(rows[kept], columns[kept], entries[kept], size)
    # Ties are settled in a scattered order, so that a chain takes few rounds.
    scattered = (np.arange(size) * 0.618034 % 1).argsort(kind="stable")
    rounds = []
    while np.count_nonzero(left) > FEW:
        lengths, largest = np.bincount(rows, minlength=size), np.zeros(size)
        diagonal = np.bincount(rows, entries * (rows == columns), size)
        np.maximum.at(largest, rows, np.abs(entries))
        chosen = (lengths <= longest) & (np.abs(diagonal) > 0.01 * largest)
        ranks = np.where(chosen, lengths * size + scattered, np.inf)
        chosen[rows[ranks[columns] < ranks[rows]]] = False
        if not chosen.any():
            break
        left &= ~chosen
        in_row, in_column = chosen[rows], chosen[columns]
        upper, lower, rest = in_row & ~in_column, in_column & ~in_row, ~(in_row | in_column)
        own, others, terms = rows[upper], columns[upper], entries[upper]
        below, pivots = rows[lower], columns[lower]
        factors = entries[lower] / diagonal[pivots]
        rounds.append((below, pivots, factors, own, others, terms, chosen, diagonal[chosen]))
        # Each factor takes its pivot's row, whose entries stand together, from the row below.
        which = np.arange(len(pivots)).repeat(counts := lengths[pivots] - 1)
        at = np.arange(len(which)) + (own.searchsorted(pivots, "right") - counts.cumsum())[which]
        rows, columns = np.r_[rows[rest], below[which]], np.r_[columns[rest], others[at]]
        entries = np.r_[entries[rest], -factors[which] * terms[at]]
        rows, columns, entries = _summed(rows, columns, entries, size)

    place, dense = left.cumsum() - 1, np.zeros((np.count_nonzero(left),) * 2)
    dense[place[rows], place[columns]] = entries

    def solve(given: Floats) -> Floats:
        target, solution = np.array(given, dtype=float), np.zeros(size)
        for below, pivots, factors, *_ in rounds:
            target -= np.bincount(below, factors * target[pivots], size)
        solution[left] = np.linalg.solve(dense, target[left])
        for *_, own, others, terms, chosen, diagonal in reversed(rounds):
            known = np.bincount(own, terms * solution[others], size)
            solution[chosen] = (target - known)[chosen] / diagonal
        return solution

    return solve


def _summed(
    rows: Indices, columns: Indices, entries: Floats, size: int
) -> tuple[Indices, Indices, Floats]:
    """Return the matrix with one entry in each place, row by row."""
    order = (places := rows * size + columns).argsort(kind="stable")
    firsts = np.flatnonzero(np.diff(places[order], prepend=-1))
    return rows[order[firsts]], columns[order[firsts]], np.add.reduceat(entries[order], firsts)
