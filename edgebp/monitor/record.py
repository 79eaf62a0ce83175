"""An emulation over time as a table: a row for each estimated quantity at each sample."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

from edgebp.formats.results import COLUMNS, rows
from edgebp.formats.writers import writing
from edgebp.measurement.prior import Prior
from edgebp.monitor.snapshot import Observer, Snapshot

VERSION = 1


@contextlib.contextmanager
def recording(path: Path, prior: Prior) -> Iterator[Observer]:
    grid = prior.grid
    quantities = prior.model.reported(grid, list(grid.position), range(len(grid.branches)))
    with writing(path) as writer:

        def write(snapshot: Snapshot) -> None:
            truth = snapshot.truth
            sample = (
                [round(snapshot.time_s, 9), *row, truth and truth[quantity], VERSION]
                for row, quantity in zip(rows(snapshot.result), quantities, strict=True)
            )
            writer.write_rows(["time", *COLUMNS, "truth", "version"], sample)

        yield write
