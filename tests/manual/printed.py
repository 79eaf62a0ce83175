"""Reading the tables that commands print, and setting them against the oracle."""

import csv
import re
from pathlib import Path

import pytest

from edgebp import load_grid, read_readings
from harness import oracle

IEEE14 = load_grid("ieee14")
COLUMNS = {
    "angle": "angle (deg)",
    "voltage": "voltage (p.u.)",
    "flow": "flow (MW)",
    "q_flow": "flow (Mvar)",
    "injection": "injection (MW)",
    "q_injection": "injection (Mvar)",
}


def tables(output):
    """Each printed cell, by its column's title and its bus, or the two buses of its branch."""
    cells = {}
    for table in output.split("\n\n"):
        titles, *rows = (re.split(r" {2,}", line.strip()) for line in table.splitlines())
        for row in rows if titles[0] == "bus" else ():
            place = tuple(map(int, row[: 1 + ("to bus" in titles)]))
            cells |= {(title, *place): cell for title, cell in zip(titles, row, strict=False)}
    return cells


def value(cells, kind, bus, to_bus=None):
    return float(cells[(COLUMNS[kind], int(bus), *([int(to_bus)] if to_bus else []))])


def rows(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assert_good_and_observable(output):
    assert output.endswith("verdict: good\n")
    assert {cell for key, cell in tables(output).items() if key[0] == "observable"} == {"yes"}


def assert_least_squares(output, file, but_row=None):
    readings = [r for r in read_readings(f"examples/{file}", IEEE14) if r.row != but_row]
    exact, cells = oracle.solve(IEEE14, readings), tables(output)
    angles = [value(cells, "angle", bus.number) for bus in IEEE14.buses]
    assert angles == pytest.approx(exact.angles, abs=1e-6)


def assert_near_the_truth(output, buses):
    """Each observable angle, to within five of its standard deviations as they are printed."""
    table = re.search(r"^bus +angle.*\n((?:.+\n)+)", output, re.M)[1]
    found = [line.split() for line in table.splitlines()]
    assert len(found) == buses
    known = [row for row in found[1:] if row[3] == "yes"]
    cells = tables(output)
    assert known
    for bus, angle, std, *_ in known:
        assert abs(float(angle) - float(cells["true (deg)", int(bus)])) < 5 * float(std)
