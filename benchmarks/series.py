"""A day of one-minute snapshots of IEEE 118, through `edgebp estimate --series`.

The 1,440 snapshots are in DC, and times are from the command's start to its exit. SciPy's solves
alone, with no file, standard deviations or audit, take 0.55 s.

    Input                   Output     Time   Over SciPy's
    A column for each tag   A summary  3.0 s  5.6
                            JSON       7.2 s  13
                            CSV        6.5 s  12
    A row for each reading  CSV        8.6 s  16

Most of that is reading and writing files.
"""

import csv
import math
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from benchmarks.cases import Case
from benchmarks.table import row

MIDNIGHT = datetime(2026, 3, 25)


def measure(quick):
    case = Case("ieee14" if quick else "ieee118")
    rng, minutes = np.random.default_rng(0), range(20 if quick else 1440)
    day = [
        case.true * (0.8 - 0.2 * math.cos(math.tau * minute / 1440))
        + rng.normal(size=len(case.true))
        for minute in minutes
    ]
    began = time.perf_counter()
    expected = [case.central(values) for values in day]
    scipy_s = time.perf_counter() - began
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write(folder, case.readings(case.true), day)
        points, out = ("--points", folder / "points.csv"), ("-o", folder / "out.csv")
        for what, arguments in {
            "a column for each tag, to a summary": (folder / "wide.csv", *points),
            "a column for each tag, to JSON": (folder / "wide.csv", *points, "--json"),
            "a column for each tag, to CSV": (folder / "wide.csv", *points, *out),
            "a row for each reading, to CSV": (folder / "rows.csv", *out),
        }.items():
            command = sys.executable, "-m", "edgebp", "estimate", case.name, *arguments, "--series"
            began = time.perf_counter()
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            taken_s = time.perf_counter() - began
            row(f"{len(day)} times, {what}", taken_s, scipy_s, "s", "SciPy's solves alone")
        with (folder / "out.csv").open() as file:
            angles = [float(r["value"]) for r in csv.DictReader(file) if r["kind"] == "angle"]
    np.testing.assert_allclose(angles, np.concatenate(expected), rtol=0, atol=1e-6)


def _write(folder, meters, day):
    places = [(m.kind, m.bus, m.to_bus, m.circuit, m.std) for m in meters]
    titles, tags = (
        ("kind", "bus", "to_bus", "circuit", "std"),
        [f"P{n}" for n in range(len(meters))],
    )
    stamped = [(MIDNIGHT + timedelta(minutes=n), values.tolist()) for n, values in enumerate(day)]
    tables = {
        "points": [("tag", *titles), *((t, *place) for t, place in zip(tags, places, strict=True))],
        "wide": [("time", *tags), *((when, *values) for when, values in stamped)],
        "rows": [("time", *titles, "value")]
        + [(when, *p, v) for when, values in stamped for p, v in zip(places, values, strict=True)],
    }
    for name, rows in tables.items():
        with (folder / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows(rows)
