"""Where to draw each bus: on a lattice, one to a cell, so that no two can overlap.

Stress majorization makes distances on the page follow distances in the grid. Only those to
neighbours and to a few far-flung pivots count, so the work is linear in the grid's size. Each bus
then takes the nearest free cell, and moves while that shortens its branches or untangles them.
A grid of feeders is then folded up, so that its values fit in a window.
Nothing is random, and the order of the input plays no part.

CIGRE's LV grid of 44 buses then shows every flow and voltage at 1280 by 800 pixels, and SimBench's
rural MV grid of 97 at 1920 by 1080.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import count

import numpy as np
from numpy.typing import NDArray

from edgebp.arrays import Indices
from edgebp.solver.trees.spanning import breadth_first

Points = NDArray[np.complex128]
Graph = dict[int, list[int]]  # each node's neighbours. The nodes count from 0

PIVOTS = 48
ITERATIONS = 120
FILL = 0.3  # the share of cells to be taken, where the typical bus is
TURNS_DEG = (0, 12, -12, 24, -24, 36, -36, 45)
ASPECT = 1.3  # of the window that it should fit
MOVES = 6000  # tried in all, however large the grid
CROSSING, GRAZING = 5.0, 14.0  # what each costs, in cells of length
CLEAR, FOLDED_CLEAR = 0.4, 0.5  # how near, in cells, a branch may pass a bus
RADIAL = 1.2  # branches a bus, under which a grid is mostly feeders
MOST_FOLDED = 200  # buses, beyond which no window has room for every value anyway
PRESSURE = 4.0  # what a cell outside a folding grid's frame costs
PULL = 0.4  # and each cell of distance from its middle
ROOMY = 6  # rows, with which any window has room enough
PATIENCE = 6  # steps of the frame that may bring no gain

_STEPS = np.array(sorted((complex(x, y) for x in range(-2, 3) for y in range(-2, 3)), key=abs))


def lay_out(buses: Iterable[int], joined: Iterable[tuple[int, int]]) -> dict[int, tuple[int, int]]:
    """Return each bus's column and row, counted from 0."""
    index = {bus: i for i, bus in enumerate(sorted(buses))}
    if len(index) < 2:
        return dict.fromkeys(index, (0, 0))
    pairs = {(index[min(pair)], index[max(pair)]) for pair in joined if pair[0] != pair[1]}
    edges = np.array(sorted(pairs), dtype=np.int64).reshape(-1, 2)
    neighbours = _neighbours(len(index), edges)
    points = _upright(_relax(_connected(neighbours)))
    # A small grid affords several attempts, each turned a little.
    turns = np.exp(1j * np.radians(TURNS_DEG[: max(1, 500 // len(index))]))
    attempts = [_Lattice(points * turn, edges, neighbours) for turn in turns]
    attempts.sort(key=lambda lattice: lattice.tidy() * _reach(lattice.cells) ** 0.5)
    if len(edges) < RADIAL * len(index) and len(index) <= MOST_FOLDED:
        attempts = sorted(attempts[: MOST_FOLDED // len(index)], key=_Lattice.fold)
    cells = attempts[0].cells
    columns, rows = ((axis - axis.min()).astype(int).tolist() for axis in (cells.real, cells.imag))
    if max(rows) > max(columns):
        columns, rows = rows, columns
    return dict(zip(index, zip(columns, rows, strict=True), strict=True))


def _reach(cells: Points) -> float:
    """Return how many cells high a window must be to show all the cells."""
    shorter, longer = sorted([np.ptp(cells.real), np.ptp(cells.imag)])
    return float(max(shorter, longer / ASPECT)) + 1


def _neighbours(size: int, edges: Indices) -> Graph:
    neighbours: Graph = {node: [] for node in range(size)}
    for a, b in edges.tolist():
        neighbours[a].append(b)
        neighbours[b].append(a)
    return neighbours


def _connected(neighbours: Graph) -> Graph:
    """Return the graph made connected: each separate part is tied to an earlier one's rim."""
    joined = {node: list(others) for node, others in neighbours.items()}
    seen: set[int] = set()
    rims: list[int] = []
    for node in joined:
        if node not in seen:
            part = list(breadth_first(neighbours, node))
            if rims:
                rim = rims[(len(rims) - 1) // 2]
                joined[node].append(rim)
                joined[rim].append(node)
            seen.update(part)
            rims.append(part[-1])
    return joined


def _relax(neighbours: Graph) -> Points:
    size = len(neighbours)
    pivots, columns, nearest = [], [], np.full(size, np.inf)
    for _ in range(size if size <= 4 * PIVOTS else PIVOTS):
        pivots.append(int(nearest.argmax()))
        hops: dict[int, int] = {}
        for node, parent in breadth_first(neighbours, pivots[-1]).items():
            hops[node] = hops.get(parent, -1) + 1
        columns.append([hops[node] for node in range(size)])
        nearest = np.minimum(nearest, columns[-1])
    far = np.array(columns, dtype=float).T
    # A pivot speaks for all the buses that are nearest to it.
    weights = np.bincount(far.argmin(axis=1)) * (far > 0) / np.maximum(far, 1) ** 2
    weights = np.minimum(weights, 1.0)
    close = [
        (node, other, 1 if other in others else 2)
        for node, others in neighbours.items()
        for other in sorted({*others, *(k for j in others for k in neighbours[j][:12])} - {node})
    ]
    own, other, length = np.array(close).T
    totals = weights.sum(axis=1) + np.bincount(own, 1 / length**2)

    points = _classical_scaling(far)
    for _ in range(ITERATIONS):
        wanted = points[pivots] + far * _direction(points[:, None] - points[pivots])
        near = (points[other] + length * _direction(points[own] - points[other])) / length**2
        pull = np.bincount(own, near.real) + 1j * np.bincount(own, near.imag)
        points += 0.9 * (((weights * wanted).sum(axis=1) + pull) / totals - points)
    return points


def _classical_scaling(far: NDArray[np.float64]) -> Points:
    centred = far**2 - (far**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    axes = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:]
    points: Points = axes[:, 1] + 1j * axes[:, 0]
    # Buses with the same neighbours start on one spot, and need a nudge to part.
    nudge: Points = 0.05 * np.exp(2.4j * np.arange(len(points)))
    return _upright(points * far.max() / 2 / np.abs(points).max()) + nudge


def _direction(offsets: Points) -> Points:
    unit: Points = offsets / np.maximum(np.abs(offsets), 1e-9)
    return unit


def _upright(points: Points) -> Points:
    """Turn the points so that the long axis is level, with the lowest bus toward the top left."""
    points = points - points.mean()
    points = points * np.exp(-0.5j * np.angle((points**2).sum()))
    x, y = (axis if axis[0] <= 0 else -axis for axis in (points.real, points.imag))
    upright: Points = x + 1j * y
    return upright


class _Lattice:
    def __init__(self, points: Points, edges: Indices, neighbours: Graph) -> None:
        self._edges, self._neighbours, self._clear = edges, neighbours, CLEAR
        _, block, crowd = np.unique(np.round(points / 2), return_inverse=True, return_counts=True)
        points = points * max(1.3, float(np.sqrt(np.median(crowd[block]) / 4 / FILL)))
        self.cells = np.zeros_like(points)
        self._taken: set[complex] = set()
        for node in sorted(range(len(points)), key=lambda node: -len(neighbours[node])):
            self.cells[node] = next(c for c in _around(points[node]) if c not in self._taken)
            self._taken.add(self.cells[node])

    def tidy(self) -> float:
        """Move buses to cheaper cells nearby, and return the layout's cost."""
        total = 0.0
        for _ in range(min(12, MOVES // len(self.cells))):
            total, before = 0.0, self.cells.copy()
            for node in range(len(before)):
                total += self._move(node)
            if (before == self.cells).all():
                break
        return total

    def fold(self) -> float:
        """Close a frame in on the buses, so that long feeders bend and leave less of it empty.

        Of the layouts on the way, the smallest is kept that is no more tangled than the first.
        Return its reach plus its tangles, by which attempts are compared.
        """
        best, tangles, failures = self.cells.copy(), self._tangles(), 0
        (low, high), self._clear = _corners(self.cells), FOLDED_CLEAR
        while failures < PATIENCE and _reach(best) > ROOMY:
            if (high - low).real * (high - low).imag < 1.5 * len(best):
                break
            step = 1 if (high - low).real > ASPECT * (high - low).imag else 1j
            along = (self.cells / step).real
            if (along <= (low / step).real + 1).sum() < (along >= (high / step).real - 1).sum():
                low += step
            else:
                high -= step
            waiting = set(np.flatnonzero(_outside(self.cells, low, high)).tolist())
            for _ in range(12):
                moved = set()
                for node in sorted(waiting):
                    before = self.cells[node]
                    self._move(node, (low, high))
                    if self.cells[node] != before:
                        moved |= set(np.flatnonzero(np.abs(self.cells - before) < 1.5).tolist())
                        moved |= {node, *self._neighbours[node]}
                waiting = moved
            failures += 1
            if _reach(self.cells) <= _reach(best) and self._tangles() <= tangles:
                best, failures = self.cells.copy(), 0
        self.cells = best
        return _reach(best) + self._tangles()

    def _tangles(self) -> int:
        """Count the pairs of branches that cross, and the buses that a branch passes under."""
        a, b = self.cells[self._edges].T[:, :, None]
        straddles = _side(a, b, a.T) * _side(a, b, b.T) < 0
        return int((straddles & straddles.T).sum() // 2 + _grazes(a, b, self.cells, CLEAR).sum())

    def _move(self, node: int, frame: tuple[complex, complex] | None = None) -> float:
        """Move a bus to the cheapest free cell nearby, and return its cost there."""
        self._taken.remove(cell := self.cells[node])
        options = np.array([c for c in (cell + _STEPS).tolist() if c not in self._taken])
        costs = self._costs(node, options)
        if frame:
            costs += PRESSURE * _outside(options, *frame) + PULL * np.abs(options - sum(frame) / 2)
        costs = costs.round(6)
        self.cells[node] = options[costs.argmin()]
        self._taken.add(self.cells[node])
        return float(costs.min())

    def _costs(self, node: int, options: Points) -> NDArray[np.float64]:
        """Return the bus's cost in each cell of `options`. Axes: cell, branch, obstacle."""
        here, ends = options[:, None, None], self.cells[self._neighbours[node]][None, :, None]
        span = np.append(options, ends)
        a, b = self.cells[self._edges[(self._edges != node).all(axis=1)]].T
        nearby = _overlaps(a, b, span)
        a, b = a[nearby], b[nearby]
        others = np.delete(self.cells, node)
        others = others[_overlaps(others, others, span)]
        crosses = (_side(here, ends, a) * _side(here, ends, b) < 0) & (
            _side(a, b, here) * _side(a, b, ends) < 0
        )
        passing = _grazes(here, ends, others, self._clear), _grazes(a, b, here, self._clear)
        grazes = sum(each.sum(axis=(1, 2)) for each in passing)
        length = (np.abs(here - ends) ** 1.5).sum(axis=(1, 2))
        costs: NDArray[np.float64] = length + CROSSING * crosses.sum(axis=(1, 2)) + GRAZING * grazes
        return costs


def _corners(cells: Points) -> tuple[complex, complex]:
    return complex(cells.real.min(), cells.imag.min()), complex(cells.real.max(), cells.imag.max())


def _outside(cells: Points, low: complex, high: complex) -> NDArray[np.float64]:
    """Return by how many columns and rows each cell lies outside a frame."""
    inside = cells.real.clip(low.real, high.real) + 1j * cells.imag.clip(low.imag, high.imag)
    return np.asarray(np.abs((cells - inside).real) + np.abs((cells - inside).imag))


def _around(point: complex) -> Iterator[complex]:
    """Yield the cells around a point, in rings of rising size."""
    centre = complex(round(point.real), round(point.imag))
    for radius in count():
        sides = range(-radius, radius + 1)
        ring = [c for k in sides for r in (-radius, radius) for c in (complex(k, r), complex(r, k))]
        yield from sorted((centre + step for step in ring), key=lambda cell: abs(cell - point))


def _overlaps(a: Points, b: Points, span: Points) -> NDArray[np.bool_]:
    """Whether the box around each segment meets the box around `span`."""
    meets = np.ones(len(a), dtype=bool)
    for p, q, axis in (a.real, b.real, span.real), (a.imag, b.imag, span.imag):
        meets &= (np.maximum(p, q) >= axis.min()) & (np.minimum(p, q) <= axis.max())
    return meets


def _side(a: Points, b: Points, point: Points) -> NDArray[np.float64]:
    return ((point - a) * np.conj(b - a)).imag


def _grazes(a: Points, b: Points, point: Points, clear: float) -> NDArray[np.bool_]:
    """Whether a segment passes under the symbol of a bus that is not one of its ends."""
    length = np.abs(b - a)
    seen = (point - a) * np.conj(b - a) / length
    grazes: NDArray[np.bool_] = (np.abs(seen.imag) < clear) & (
        np.abs(seen.real - length / 2) < length / 2 - 0.1
    )
    return grazes
