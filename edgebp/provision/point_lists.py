"""The point lists of a device's outputs: the user's own, or whole ones whose addresses last."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Iterator
from typing import Any

from edgebp.errors import InputError
from edgebp.formats.settings import Section
from edgebp.outputs.catalog import read_outputs
from edgebp.outputs.output import Output
from edgebp.outputs.point_list import HEADING, MOST_POINTS, cells, dump, every_point
from edgebp.provision.contents import Settings, carry_files
from edgebp.provision.output import File, Files
from edgebp.sources.source import Site

Earlier = Callable[[str], bytes | None]  # reads a file of the device's present bundle

_RETIRED = "# "  # before the address of a point that has gone
_MEANING = slice(1, HEADING.index("deadband"))


def of_outputs(device: Section, site: Site, earlier: Earlier) -> tuple[Settings, Files]:
    """Return a device's `[[outputs]]` tables and their files. Every list becomes a plain CSV file,
    so that no device needs to open a workbook."""
    tables: list[dict[str, Any]] = []
    files = Files()
    for output in read_outputs(device, site, needs_points=False):
        stem, table = f"output-{output.name}", output.table
        tables.append(table.table | {"points": (name := f"{stem}.csv")})
        files |= carry_files(table, tables[-1], stem)
        if "points" in table:
            files[name] = File(dump(map(cells, output.points)))
        elif not device.faulty_file:
            with table.blaming("points"):
                files[name] = File(dump(_whole_list(output, site, _rows(earlier(name), name))))
    return {"outputs": tables} if tables else {}, files


def _whole_list(output: Output, site: Site, before: list[list[str]]) -> Iterator[list[str]]:
    """Yield a row for every point. Whatever had an address keeps it, even while it is gone, since
    a control centre that was set up for the old list must never take one value for another."""
    step = 1 if output.WIDTH == 1 else output.WIDTH + output.WIDTH % 2  # floats start on even ones
    rows = {tuple(row[_MEANING]): [_RETIRED + row[0], *row[1:]] for row in before}
    free = max((int(row[0]) + step for row in before), default=output.ADDRESSES[0])
    for _, *row in map(cells, every_point(site)):
        if old := rows.get(meaning := tuple(["", *row][_MEANING])):
            rows[meaning] = [old[0].removeprefix(_RETIRED), *row]
        else:
            rows[meaning], free = [str(free), *row], free + step
    if free - step > output.ADDRESSES[-output.WIDTH] or len(rows) > MOST_POINTS:
        raise InputError(f"all {len(rows):,} points do not fit: give a list of those that you need")
    yield from rows.values()


def _rows(content: bytes | None, name: str) -> list[list[str]]:
    """Return the rows of a list that `provision` wrote, retired ones too."""
    if content is None:
        return []
    heading, *rows = [*csv.reader(io.StringIO(content.decode("utf-8-sig", "replace")))] or [[]]
    rows = [[row[0].removeprefix(_RETIRED), *row[1:]] for row in rows if row]
    sound = all(len(row) == len(HEADING) and row[0].isdecimal() for row in rows)
    if tuple(heading) != HEADING or not sound:
        advice = "give it as `points`, or remove it to number all points anew"
        raise InputError(f"the bundle's {name} is not as it was written: {advice}")
    return rows
