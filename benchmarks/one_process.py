"""The engine beside SciPy, through the public API."""

import json
import resource
import statistics
import subprocess
import sys
import time

import edgebp
from benchmarks.cases import Case
from benchmarks.table import row


def seconds(work, *arguments):
    began = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - began, result


def scans(quick):
    for name in ("ieee14", "ieee118", "pegase1354")[: 2 if quick else 3]:
        compare_scans(Case(name), 3 if quick else 40)


def compare_scans(case, repeats):
    estimator, single = edgebp.Estimator(case.grid), edgebp.Estimator(case.grid)
    scan = estimator.scan(case.readings(case.values()))

    def at_once(values):
        scan.feed(values)
        return estimator.estimate().angles_deg

    def one_by_one(readings):
        for reading in readings:
            single.feed(reading)
        return single.estimate().angles_deg

    times = []
    for _ in range(repeats):
        values = case.values()
        runs = (at_once, values), (one_by_one, case.readings(values)), (case.central, values)
        taken, found = zip(*(seconds(*run) for run in runs), strict=True)
        times.append(taken)
        for angles in found:
            case.check(angles, values)
    ours, singly, scipy = (1000 * statistics.median(each) for each in zip(*times, strict=True))
    row(f"A full scan, {case.name}", ours, scipy, "ms", "SciPy", at_most=1)
    row("  fed one reading at a time", singly, scipy, "ms", "SciPy")


def first_estimates(quick):
    for name in ("ieee118",) if quick else ("pegase1354", "pegase9241"):
        command = sys.executable, "-m", "benchmarks.one_process", name
        ours, scipy, peak_mb = json.loads(subprocess.check_output(command))
        row(f"A first estimate, {name}", ours, scipy, "ms", "SciPy", at_most=100)
        row("  peak memory", peak_mb, 1000, "MB", "the limit", at_most=1)


def first_estimate(case):
    """Run in a process of its own, for the sake of the peak memory."""

    def from_nothing(grid, readings):
        estimator = edgebp.Estimator(grid)
        for reading in readings:
            estimator.feed(reading)
        return estimator.estimate()

    ours, scipy = [], []
    for _ in range(3):
        values = case.values()
        fresh = edgebp.Grid(case.name, case.grid.base_mva, case.grid.buses, case.grid.branches)
        taken, estimate = seconds(from_nothing, fresh, case.readings(values))
        case.check(estimate.angles_deg, values)
        ours.append(taken)
        scipy += [seconds(case.central, values)[0] for _ in range(3)]
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    return 1000 * statistics.median(ours), 1000 * statistics.median(scipy), peak_mb


if __name__ == "__main__":
    print(json.dumps(first_estimate(Case(sys.argv[1]))))
