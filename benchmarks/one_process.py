"""The engine beside SciPy, through the public API.

SciPy's `splu` solves the sparse normal equations, ordered as a symmetric matrix, and gives angles
only. It keeps its factors unless the variances change. edgebp also gives flows and injections, and
works out standard deviations when they are first read. Each cell has edgebp's time, and its ratio
to SciPy's:

                                         IEEE 118       PEGASE 1354  PEGASE 9241
    A scan, one `Reading` at a time      0.65 ms, 36    7.8 ms, 70   88 ms, 99
    A scan with new variances, and stds  0.31 ms, 0.71  4.2 ms, 1.1  72 ms, 2.5
    A first estimate, with stds                         96 ms, 26    800 ms, 25

Single readings are that quick only if they have no `time`, and differ from their meters' last by
value alone. The largest scan is bound by memory: it reads 30 MB of factors. Most of a first
estimate's time is Python, which checks each reading, makes its meter and plans the tree.
"""

import json
import statistics
import subprocess
import sys
import time
from itertools import count

import numpy as np
import psutil

import edgebp
from benchmarks.cases import Case
from benchmarks.table import row


def seconds(work, *arguments):
    began = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - began, result


def side_by_side(inputs, *works):
    """The median milliseconds of each work on those inputs, and its last result. They take turns
    five times, so that each is timed with its own data in the caches and under the same load."""
    times, results = [[] for _ in works], [None] * len(works)
    for turn in range(min(len(inputs), 5)):
        for at, work in enumerate(works):
            for given in inputs[turn::5]:
                taken, results[at] = seconds(work, given)
                times[at].append(taken)
    return [1000 * statistics.median(each) for each in times], results, given


def scans(quick):
    for name in ("ieee118",) if quick else ("ieee118", "pegase1354", "pegase9241"):
        case = Case(name)
        compare_scans(case, 3 if quick else 100)
        compare_variances(case, 3 if quick else 20)


def compare_scans(case, repeats):
    estimator, single = edgebp.Estimator(case.grid), edgebp.Estimator(case.grid)
    scan, clock = estimator.scan(case.readings(case.values())), count()

    def at_once(values, time=None):
        scan.feed(values)
        return estimator.estimate(time).angles_deg

    def audited(values):
        angles = at_once(values)
        return estimator.audit().verdict and angles

    def one_by_one(readings):
        for reading in readings:
            single.feed(reading)
        return single.estimate().angles_deg

    works = case.factorised(), at_once, lambda values: at_once(values, next(clock)), audited
    (scipy, *ours), found, last = side_by_side([case.values() for _ in range(repeats)], *works)
    listed = [case.readings(case.values()) for _ in range(4)]
    (singly,), (angles,), readings = side_by_side(listed, one_by_one)
    case.check(angles, np.array([each.value for each in readings]))
    for angles in found:
        case.check(angles, last)
    names = f"A new scan, {case.name}", "  at a time", "  with an audit", "  one reading at a time"
    for name, taken in zip(names, [*ours, singly], strict=True):
        row(name, taken, scipy, "ms", "SciPy with its factors kept")


def compare_variances(case, repeats):
    estimator, rng = edgebp.Estimator(case.grid), np.random.default_rng(0)
    scan = estimator.scan(case.readings(case.values()))
    estimator.estimate()

    def reweighed(given):
        scan.feed(given[0], stds=given[1])
        estimate = estimator.estimate()
        return estimate.angles_deg, estimate.angle_stds_deg

    inputs = [(case.values(), rng.uniform(0.5, 2, len(case.true))) for _ in range(repeats)]
    times, ((angles, angle_stds), _), (values, stds) = side_by_side(
        inputs, reweighed, lambda g: case.central(*g)
    )
    case.check(angles, values, stds=stds)
    case.check_stds(angle_stds, stds)
    row("  every variance changed", *times, "ms", "SciPy forming and solving")


def first_estimates(quick):
    for name in ("ieee118",) if quick else ("pegase1354", "pegase9241"):
        command = sys.executable, "-m", "benchmarks.one_process", name
        ours, with_stds, scipy, memory_mb = json.loads(subprocess.check_output(command))
        row(f"A first estimate, {name}", ours, scipy, "ms", "SciPy forming and solving")
        row("  with standard deviations", with_stds, scipy, "ms", "SciPy forming and solving")
        row("  the process's memory", memory_mb, unit="MB")


def first_estimate(case):
    """Run in a process of its own, for the sake of its memory."""

    def from_nothing(grid, readings):
        estimator = edgebp.Estimator(grid)
        for reading in readings:
            estimator.feed(reading)
        return estimator.estimate()

    ours, with_stds, scipy = [], [], []
    for _ in range(3):
        values = case.values()
        fresh = edgebp.Grid(case.name, case.grid.base_mva, case.grid.buses, case.grid.branches)
        taken, estimate = seconds(from_nothing, fresh, case.readings(values))
        case.check(estimate.angles_deg, values)
        ours.append(taken)
        with_stds.append(taken + seconds(getattr, estimate, "angle_stds_deg")[0])
        scipy += [seconds(case.central, values)[0] for _ in range(3)]
    memory_mb = psutil.Process().memory_info().rss / 1e6
    return *(1000 * statistics.median(each) for each in (ours, with_stds, scipy)), memory_mb


if __name__ == "__main__":
    print(json.dumps(first_estimate(Case(sys.argv[1]))))
