"""An emulation over time as CSV: a row for each angle and each flow at each sample."""

from __future__ import annotations

import contextlib
import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from edgebp.errors import EdgebpError, InputError
from edgebp.fleet.emulation import Observer, Snapshot
from edgebp.grid.model import Grid
from edgebp.grid.reading import Quantity

VERSION = 1
COLUMNS = ("kind", "bus", "to_bus", "circuit", "value", "std", "observable")


def rows(result: dict[str, Any]) -> Iterator[list[Any]]:
    """An estimate under COLUMNS: its angles, and then its flows."""
    for e in result["buses"]:
        yield ["angle", e["bus"], None, None, e["angle_deg"], e["std_deg"], int(e["observable"])]
    for e in result["branches"]:
        place = e["bus"], e["to_bus"], e["circuit"]
        yield ["flow", *place, e["flow_mw"], e["std_mw"], int(e["observable"])]


@contextlib.contextmanager
def writing(path: Path) -> Iterator[TextIO]:
    try:
        file = path.open("w", newline="", encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None
    try:
        with file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise EdgebpError(f"{path}: cannot write it: {error.strerror}") from None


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
