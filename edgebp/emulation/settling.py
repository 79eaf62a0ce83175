"""The paper's test case 2: how soon the estimate settles after one reading, in one process.

Settled means staying within SETTLED_DEG of the exact estimate, since the paper gives no threshold.
Over the three variances, the damped loopy method takes 2 rounds for bus 2, and 186 to 224 for bus
14. The tree is timed on a meter's first reading, which is its slowest kind. `edgebp paper` prints
the times.
"""

from __future__ import annotations

import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgebp.arrays import Floats
from edgebp.grid.state import GridState
from edgebp.measurement.operating_point import OperatingPoint
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import Reading, locate
from edgebp.monitor.plot import legend, new_figure, save
from edgebp.solver.area import Area
from edgebp.solver.loopy import Loopy, Referee

SETTLED_DEG = 0.01
REPEATS = 9


@dataclass(frozen=True)
class Settling:
    reading: Reading
    exact_deg: Floats  # by bus
    rounds_deg: Floats  # by round, from 0, and by bus
    round_ms: float
    tree_ms: float

    def rounds_to_settle(self, position: int) -> int:
        """Return the round after which the bus stays within SETTLED_DEG of the exact estimate."""
        off = np.abs(self.rounds_deg[:, position] - self.exact_deg[position]) > SETTLED_DEG
        return int(np.flatnonzero(off).max(initial=-1)) + 1


def measure(prior: Prior, reading: Reading) -> Settling:
    """Time both methods on one reading, from a settled start on the prior. Times are medians."""
    grid, tree_s, round_s = prior.grid, [], []
    for _ in range(REPEATS):
        area = Area(prior, GridState(grid), list(grid.position), {})
        area.estimate()
        loopy = Loopy(area)
        for _ in range(100):  # for the variances
            loopy.update_factors()
        began = time.perf_counter()
        area.meters.put(locate(reading, grid), reading)
        exact = area.estimate()
        tree_s.append(time.perf_counter() - began)
        loopy.reload()
        referee, rounds = Referee(loopy, exact), [loopy.marginals()[0][: len(grid.buses)]]
        while referee.progress() == "iterating":
            began = time.perf_counter()
            loopy.update_factors()
            round_s.append(time.perf_counter() - began)
            rounds.append(loopy.marginals()[0][: len(grid.buses)])
    round_ms, tree_ms = (1000 * statistics.median(times) for times in (round_s, tree_s))
    return Settling(reading, exact.angles_deg, np.array(rounds), round_ms, tree_ms)


def draw(
    path: Path, prior: Prior, runs: Sequence[Settling], buses: Sequence[int], truth: OperatingPoint
) -> None:
    figure, axes = new_figure(len(buses))
    slowest = max(run.rounds_to_settle(prior.grid.position[b]) for run in runs for b in buses)
    for each, bus in zip(axes, buses, strict=True):
        position = prior.grid.position[bus]
        for number, run in enumerate(runs):
            angles = run.rounds_deg[: int(1.2 * slowest) + 1, position]
            times_ms = run.round_ms * np.arange(len(angles))
            color, std = f"C{number}", f"std {run.reading.std:g} MW"
            each.plot(times_ms, angles, color=color, linewidth=1, label=f"loopy, {std}")
            tree_ms = [0, run.tree_ms, times_ms[-1]]
            tree = [angles[0], run.exact_deg[position], run.exact_deg[position]]
            each.step(tree_ms, tree, color=color, linestyle=":", where="post", label=f"tree, {std}")
        each.axhline(truth.angles_deg[bus], color="tab:red", linewidth=1, label="truth")
        each.set_ylabel(f"bus {bus} (deg)")
        each.margins(x=0.01, y=0.12)
    axes[-1].set_xlabel("time after the reading (ms)")
    legend(figure, len(runs) + 1)
    figure.suptitle("Test case 2: one reading of flow 1-2")
    save(figure, path)
