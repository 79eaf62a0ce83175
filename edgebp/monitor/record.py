"""An emulation over time as CSV: a row for each estimated quantity at each sample."""

from __future__ import annotations

import contextlib
import csv
from collections.abc import Iterator
from pathlib import Path

from edgebp.formats.results import COLUMNS, rows, writing
from edgebp.measurement.prior import Prior
from edgebp.monitor.snapshot import Observer, Snapshot

VERSION = 1


@contextlib.contextmanager
def recording(path: Path, prior: Prior) -> Iterator[Observer]:
    grid = prior.grid
    quantities = prior.model.reported(grid, list(grid.position), range(len(grid.branches)))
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
