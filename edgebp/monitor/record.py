"""An emulation over time as a table: a row for each estimated quantity at each sample."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

from edgebp.formats.results import COLUMNS, rows
from edgebp.formats.writers import writing
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import Quantity
from edgebp.monitor.snapshot import Observer, Snapshot

VERSION = 1


@contextlib.contextmanager
def recording(path: Path, prior: Prior) -> Iterator[Observer]:
    grid = prior.grid
    at_buses = [(bus, -1) for bus in grid.position]
    at_branches = [(branch.from_bus, index) for index, branch in enumerate(grid.branches)]
    quantities = [
        Quantity(kind.name, *place)
        for kind, _ in prior.model.estimated
        for place in (at_branches if kind.at_branch else at_buses)
    ]
    with writing(path) as writer:

        def write(snapshot: Snapshot) -> None:
            truth, verdict = snapshot.truth, snapshot.result["verdict"]
            sample = (
                [round(snapshot.time_s, 9), *row, truth and truth[quantity], VERSION, verdict]
                for row, quantity in zip(rows(snapshot.result), quantities, strict=True)
            )
            writer.write_rows(["time", *COLUMNS, "truth", "version", "verdict"], sample)

        yield write
