"""The estimate by its definition: dense normal equations in 1,200-bit arithmetic.

It shares no code with edgebp. It reads the fields of a Grid and of Readings, and nothing else.

Tests compare with it on seeded grids with taps, phase shifters, parallel and negative branches and
islands, with variances from 1e-12 to 1e60, in one process and among agents whose messages arrive in
any order. Flows must agree to 1e-4 MW, and standard deviations to one part in a million.
"""

from dataclasses import dataclass

import numpy as np
from flint import arb, arb_mat, ctx

ctx.prec = 1200


@dataclass
class Exact:
    angles: np.ndarray
    angle_stds: np.ndarray
    flows: np.ndarray
    flow_stds: np.ndarray
    normalized_residuals: list  # by reading; None for a breaker
    prediction_stds: list  # by reading: that of its quantity, were the reading left out
    chi_square: float


def branch_of(grid, reading):
    ends = {reading.bus, reading.to_bus}
    parallel = [i for i, b in enumerate(grid.branches) if {b.from_bus, b.to_bus} == ends]
    if reading.circuit:
        return parallel[reading.circuit - 1]
    return next((i for i in parallel if grid.branches[i].in_service), parallel[0])


class Network:
    """The rows of a grid, as (coefficients, offset), with the given branches closed."""

    def __init__(self, grid, closed):
        self.grid, self.closed = grid, closed
        self.at = {bus.number: i for i, bus in enumerate(grid.buses)}

    def row(self, kind, bus, branch=None):
        row, offset = [arb(0)] * len(self.at), arb(0)
        if kind == "angle":
            row[self.at[bus]] = arb(1)
            return row, offset
        if kind == "injection":
            offset += self.grid.buses[self.at[bus]].shunt_mw
        for i in sorted(self.closed):
            line = self.grid.branches[i]
            if bus in (line.from_bus, line.to_bus) and branch in (None, i):
                b = arb.pi() / 180 * self.grid.base_mva / line.reactance_pu / line.tap
                b = b if bus == line.from_bus else -b
                row[self.at[line.from_bus]] += b
                row[self.at[line.to_bus]] -= b
                offset -= b * line.shift_deg
        return row, offset

    def islands(self):
        label = {bus: bus for bus in self.at}
        for i in self.closed:
            a, b = label[self.grid.branches[i].from_bus], label[self.grid.branches[i].to_bus]
            label = {bus: a if old == b else old for bus, old in label.items()}
        return [[b for b in self.grid.buses if label[b.number] == k] for k in set(label.values())]

    def power_flow(self):
        slacks = [next((b for b in part if b.reference), part[0]) for part in self.islands()]
        rows, targets = [], []
        for bus in self.grid.buses:
            row, offset = self.row("angle" if bus in slacks else "injection", bus.number)
            rows.append(row)
            value = arb(bus.angle_deg) if bus in slacks else arb(bus.generation_mw) - bus.load_mw
            targets.append([value - offset])
        return arb_mat(rows).solve(arb_mat(targets), algorithm="approx")


def evaluate(row, x):
    return (arb_mat([row[0]]) * x)[0, 0] + row[1]


def solve(grid, readings, history=(), zero_injection=False):
    """Every reading counts, with its own std. `history` is Readings too, whose std may be None."""
    as_filed = Network(grid, {i for i, b in enumerate(grid.branches) if b.in_service})
    ends = {}
    for r in readings:
        if r.kind == "breaker":
            ends.setdefault(branch_of(grid, r), {})[r.bus] = r.value
    closed = (as_filed.closed - set(ends)) | {i for i in ends if all(ends[i].values())}
    network = Network(grid, closed)

    def place(r):
        return r.kind, r.bus, branch_of(grid, r) if r.kind == "flow" else None

    used = [i for i, r in enumerate(readings) if r.kind != "breaker"]
    terms = [(place(readings[i]), readings[i].value, arb(readings[i].std) ** 2) for i in used]
    metered = {term[0] for term in terms}
    flow = as_filed.power_flow()
    past = {place(r): r for r in history}
    places = [(kind, bus.number, None) for bus in grid.buses for kind in ("angle", "injection")]
    places += [("flow", grid.branches[i].from_bus, i) for i in closed]
    for where in places:
        if where not in metered:
            value = past[where].value if where in past else evaluate(as_filed.row(*where), flow)
            std = past[where].std if where in past and past[where].std else 1e30
            terms.append((where, value, arb(std) ** 2))
    for island in network.islands():
        for bus in [bus for bus in island if bus.reference][:1]:
            terms.append((("angle", bus.number, None), bus.angle_deg, arb(1e-60)))
    for b in grid.buses if zero_injection else ():
        attached = b.load_mw, b.load_mvar, b.shunt_mw, b.shunt_mvar, b.has_generator, b.reference
        if not any(attached):
            terms.append((("injection", b.number, None), 0, arb(1e-60)))

    rows = [network.row(*where) for where, _, _ in terms]
    weighted = arb_mat([[c / t[2] for c in row[0]] for row, t in zip(rows, terms, strict=True)])
    gain = weighted.transpose() * arb_mat([row[0] for row in rows])
    n = len(grid.buses)
    identity = arb_mat([[int(i == j) for j in range(n)] for i in range(n)])
    covariance = gain.solve(identity, algorithm="approx")
    z = arb_mat([[t[1] - row[1]] for row, t in zip(rows, terms, strict=True)])
    x = covariance * (weighted.transpose() * z)

    def variance(row):
        h = arb_mat([row[0]])
        return (h * covariance * h.transpose())[0, 0]

    normalized, predictions, chi_square = [None] * len(readings), [None] * len(readings), 0.0
    for i, row, (_, value, own) in zip(used, rows, terms, strict=False):
        residual = value - evaluate(row, x)
        fitted = variance(row)
        spread = max(float(own - fitted), 1e-250)
        normalized[i] = abs(float(residual)) / spread**0.5
        predictions[i] = (float(fitted * own) / spread) ** 0.5
        chi_square += float(residual * residual / own)
    flows = [network.row("flow", b.from_bus, i) for i, b in enumerate(grid.branches)]
    return Exact(
        np.array([float(x[i, 0]) for i in range(n)]),
        np.sqrt([float(covariance[i, i]) for i in range(n)]),
        np.array([float(evaluate(row, x)) for row in flows]),
        np.sqrt([float(variance(row)) for row in flows]),
        normalized,
        predictions,
        chi_square,
    )


def assert_agrees(result, exact, buses=None):
    """`result` is the object that --json prints. `buses` limits the check to a part of the grid."""

    def close(table, key, expected, **tolerance):
        found = np.array([entry[key] for entry in result[table]], dtype=float)
        wanted = [buses is None or entry["bus"] in buses for entry in result[table]]
        np.testing.assert_allclose(found[wanted], expected[wanted], **tolerance)

    close("buses", "angle_deg", exact.angles, rtol=0, atol=1e-6)
    close("buses", "std_deg", exact.angle_stds, rtol=1e-6)
    close("branches", "flow_mw", exact.flows, rtol=0, atol=1e-4)
    close("branches", "std_mw", exact.flow_stds, rtol=1e-6)
