"""An emulation over time as CSV: a row for each angle and each flow at each sample."""

from __future__ import annotations

import contextlib
import csv
from collections.abc import Iterator
from pathlib import Path

from edgebp.fleet.emulation import Observer, Snapshot
from edgebp.grid.model import Grid
from edgebp.grid.reading import Quantity
from edgebp.monitor.table import COLUMNS, rows, writing

VERSION = 1


@contextlib.contextmanager
def recording(path: Path, grid: Grid) -> Iterator[Observer]:
    quantities = [Quantity("angle", bus) for bus in grid.position]
    quantities += [Quantity("flow", branch.from_bus, i) for i, branch in enumerate(grid.branches)]
    with writing(path) as file:
        writer = csv.writer(file)
        writer.writerow(["time", *COLUMNS, "truth", "version"])

        def write(snapshot: Snapshot) -> None:
            truth = snapshot.truth
            writer.writerows(
                [round(snapshot.time_s, 9), *row, truth and truth[quantity], VERSION]
                for row, quantity in zip(rows(snapshot.result), quantities, strict=True)
            )
            file.flush()  # an endless run may end by a kill

        yield write
