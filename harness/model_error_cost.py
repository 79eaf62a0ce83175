"""What a model error costs in sharpness, in time and in bytes.

python -m harness.model_error_cost

Each pair is without a model error, and with 5%. Times vary twofold from run to run. The agent is a
simulated one of IEEE 14, which scans every 3 s.

                                                 DC             AC
    Median error of a flow, imperfect IEEE 118   0.73, 0.10 MW  0.55, 0.09 MW
    Its median standard deviation                0.12, 0.20 MW  0.12, 0.18 MW
    A flow meter's least flagged error, in stds  4.3, 5.5       4.3, 5.0
    A scan of IEEE 118 in one process            0.09, 1.9 ms   4.9, 51 ms
    An agent's time in each second               8, 14 ms       16, 41 ms
    Its belief messages                          3.6, 25 kB/s   61, 240 kB/s
    All that it publishes                        31, 76 kB/s    160, 380 kB/s

Only a branch between two areas adds to their messages, so larger areas cost less.
"""

import time
import warnings
from collections import Counter

import numpy as np

from edgebp.measurement.ageing import Ageing
from edgebp.measurement.models import MODELS
from edgebp.protocol.wire.topics import Topic
from harness.cases import fed
from harness.imperfect import Imperfect
from harness.moving import MovingGrid
from harness.simulated import WatchedFleet

PLAYED_S = 10


def of_sharpness(model, percent):
    """Return the flows' errors and stds in MW, and a flow meter's least error that is flagged, in
    its own stds. Each is a median, over five draws of an imperfect IEEE 118."""
    errors, flagged = [], []
    for seed in range(5):
        world = Imperfect(118, seed, model)
        estimator = fed(world.grid, world.readings(world.normal), model=model, model_error=percent)
        errors.append(world.errors(estimator.estimate().to_json(), "flow"))
        flows = (each for each in estimator.audit().residuals if each.reading.kind == "flow")
        flagged += (4 * each.normalized * each.std / each.difference for each in flows)
    return *np.median(np.hstack(errors), axis=1), np.median(flagged)


def of_a_fleet(model, percent):
    """Return the processor's seconds, and the bytes by channel, for each agent and second."""
    world, sent = MovingGrid(14, 0, model, percent), Counter()
    fleet = WatchedFleet(world.grid, model=MODELS[model], ageing=Ageing(), model_error=percent)
    fleet.listeners[:] = [lambda m: sent.update({Topic.parse(m.topic).channel: len(m.payload)})]
    began = time.process_time()
    for at, bus in world.scans(PLAYED_S):
        fleet.run(at)
        fleet.give(*world.scan(world.normal, at, bus))
    shares = 14 * fleet.now
    return (time.process_time() - began) / shares, {k: v / shares for k, v in sent.items()}


def of_one_process(model, percent):
    """Return the processor's seconds for each new scan of IEEE 118."""
    world = MovingGrid(118, 0, model, percent)
    scans = [
        [r for bus in range(119) for r in world.scan(world.normal, None, bus)] for _ in range(6)
    ]
    estimator = fed(world.grid, [], model=model, model_error=percent)
    scan, took_s = estimator.scan(scans[0]), []
    for readings in scans:
        began = time.process_time()
        scan.feed([each.value for each in readings])
        estimator.estimate()
        took_s.append(time.process_time() - began)
    return min(took_s[1:])


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # PYPOWER's
    for model in MODELS:
        for percent in 0, 5:
            busy, sent = of_a_fleet(model, percent)
            off_mw, std_mw, flagged = of_sharpness(model, percent)
            print(
                f"{model}, model error {percent}:\n"
                f"  IEEE 118: flows {off_mw:.2f} MW off, with a std of {std_mw:.2f}; "
                f"a meter is flagged from {flagged:.1f} sigma; "
                f"a scan takes {1e3 * of_one_process(model, percent):.2f} ms\n"
                f"  an agent of IEEE 14: busy {1e3 * busy:.1f} ms a second; sends "
                f"{sent['bp'] / 1e3:.1f} kB/s of messages, {sum(sent.values()) / 1e3:.0f} in all"
            )
