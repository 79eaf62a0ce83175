"""What a diagnosis takes in AC, beside the estimate and the audit that come before it.

Over 56 faults of `harness.census` on IEEE 118, the median diagnosis takes 12 times as long as a
first estimate and audit, and the longest 68 times.
"""

import statistics
import time
import warnings
from itertools import islice

from benchmarks.table import row
from harness.census import CAUSES, faults


def measure(quick):
    size, taken_s, estimates_s = 14 if quick else 118, [], []
    with warnings.catch_warnings(action="ignore"):  # PYPOWER's
        drawn = [
            f for cause in CAUSES for f in islice(faults(cause, size, "ac"), 1 if quick else 8)
        ]
    for scene, planted in drawn:
        estimator, began = scene.estimator(scene.readings(planted)), time.perf_counter()
        audit = estimator.audit()
        estimates_s.append((audited := time.perf_counter()) - began)
        assert audit.diagnosis
        taken_s.append(time.perf_counter() - audited)
    for name, of in {"median": statistics.median, "longest": max}.items():
        what = f"A diagnosis on IEEE {size} in AC, {name} of {len(drawn)}"
        row(what, of(taken_s), statistics.median(estimates_s), "s", "a first estimate and audit")
