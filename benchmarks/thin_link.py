"""A day's payload for the AC agents of IEEE 14 with one-minute meters, on the simulated network.

Loads swing by 15% in two hours. Payload is counted in and out. The error is the 99th percentile of
the distance from the exact estimate, in standard deviations.

    Setting                          Substations scan  Mean agent  Busiest    Error
    --resolution 0.5 --heartbeat 30  together          48 MB       130 MB     0.49
                                     each on its own   61 MB       180 MB     0.52
    The defaults                     each on its own   9,500 MB    27,000 MB  0.003

With the defaults, readings age every second, and each time the whole fleet converges anew. The
busiest agent is the one with the most links in the tree.
"""

import random
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.table import row
from edgebp import load_grid
from edgebp.measurement.forecast import DAY_S
from edgebp.measurement.models import AC
from edgebp.measurement.prior import Prior
from harness.needs import ROOT
from harness.traffic import MeteredFleet, added_errors, instants_of

THIN = {"resolution": 0.5, "heartbeat_s": 30}


def minutely(prior, until_s, *, together):
    """The meters of `live`, read each minute, while loads swing by 15% in two hours. Substations
    scan `together`, or each at a second of its own."""
    text = (ROOT / "edgebp/emulation/scenarios/live.toml").read_text()
    text = text.replace("rate_hz = 0.5", "every_s = 60\nlifetime_s = 180")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "minutely.toml")).write_text(text.replace("= 120", "= 7200"))
        instants = instants_of(str(path), prior, until_s)
    rng, scans = random.Random(0), defaultdict(list)
    delays_s = {bus: 1.5 if together else rng.uniform(1, 59) for bus in prior.grid.position}
    for time_s, readings in instants:
        for reading in readings:
            scans[time_s + delays_s[reading.bus]].append(reading)
    return sorted(scans.items())


def measure(quick):
    prior, (warm_s, span_s) = Prior(load_grid("ieee14"), model=AC), (2, 5) if quick else (400, 900)
    for together, rules in [(True, THIN), (False, THIN), (False, {})][: 1 if quick else None]:
        span_s = span_s if rules else 120  # which takes as long to play
        instants = minutely(prior, warm_s + span_s, together=together)
        (fleet := MeteredFleet(prior, **rules)).play(instants, warm_s)
        before = np.array([*fleet.payload_bytes().values()])
        errors = added_errors(fleet, instants, warm_s + span_s, look_s=1.37)
        mb = ([*fleet.payload_bytes().values()] - before) * DAY_S / (fleet.now - warm_s) / 1e6
        print(f"{rules or 'no options'}, scanning {'together' if together else 'apart'}")
        row("  in and out each day, the mean agent", mb.mean(), unit="MB")
        row("  the busiest", mb.max(), unit="MB")
        row("  stds from the exact estimate, p99", np.percentile(errors, 99))
