"""Bad-data analysis as the textbooks do it, centrally, for a well-metered grid."""

from dataclasses import replace

import numpy as np

from harness import oracle
from harness.cases import measured


class Textbook:
    """Every injection and from-end flow, with noise of 1 MW cut off at 2.5, so that none is bad."""

    def __init__(self, grid, rng):
        places = [{"kind": "injection", "bus": bus.number} for bus in grid.buses] + [
            {"kind": "flow", "bus": branch.from_bus, "to_bus": branch.to_bus, "circuit": circuit}
            for branch, circuit in zip(grid.branches, grid.circuits, strict=True)
        ]
        self.readings = [
            replace(reading, value=reading.value + np.clip(rng.gauss(0, 1), -2.5, 2.5).item())
            for reading in measured(grid, places)
        ]
        network = oracle.Network(grid, set(range(len(grid.branches))))
        rows = [network.row("injection", bus.number) for bus in grid.buses]
        rows += [network.row("flow", b.from_bus, i) for i, b in enumerate(grid.branches)]
        matrix = np.array([[float(c) for c in row] for row, _ in rows])
        self.held = np.array([bus.angle_deg * bus.reference for bus in grid.buses])
        self.free = np.array([not bus.reference for bus in grid.buses])
        self.h = matrix[:, self.free]
        self.offsets = np.array([float(offset) for _, offset in rows]) + matrix @ self.held

    def identifiable_errors(self):
        """For each meter whose 20-sigma error makes its residual bad and the single largest: its
        good and its bad reading, all normalized residuals, and the angles without that meter."""
        h, found = self.h, 0
        sensitivity = np.eye(len(h)) - h @ np.linalg.solve(h.T @ h, h.T)
        values = np.array([reading.value for reading in self.readings]) - self.offsets
        for index, good in enumerate(self.readings):
            z = values + 20 * (np.arange(len(h)) == index)
            residuals = np.abs(sensitivity @ z) / np.sqrt(sensitivity.diagonal())
            if residuals[index] > max(4, 1.001 * np.delete(residuals, index).max()):
                angles = self.held.copy()
                angles[self.free] = np.linalg.lstsq(np.delete(h, index, 0), np.delete(z, index))[0]
                found += 1
                yield good, replace(good, value=good.value + 20), residuals, angles
        assert found > 0.9 * len(h)
