"""What a model error costs a simulated fleet in time and bytes, and one process in time.

python -m harness.model_error_cost
"""

import time
import warnings
from collections import Counter

from edgebp.measurement.ageing import Ageing
from edgebp.measurement.models import MODELS
from edgebp.protocol.wire.topics import Topic
from harness.cases import fed
from harness.moving import MovingGrid
from harness.simulated import WatchedFleet

PLAYED_S = 10


def of_a_fleet(model, percent):
    """Return the processor's seconds, and the bytes by channel, for each agent and second."""
    world, sent = MovingGrid(14, 0, model, percent), Counter()
    fleet = WatchedFleet(world.grid, model=MODELS[model], ageing=Ageing(), model_error=percent)
    fleet.listeners[:] = [lambda heard: sent.update({Topic.parse(heard[0]).channel: len(heard[1])})]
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
            print(
                f"{model}, model error {percent}: an agent of IEEE 14 is busy {1e3 * busy:.1f} ms "
                f"a second, and sends {sent['bp'] / 1e3:.1f} kB/s of messages and "
                f"{sum(sent.values()) / 1e3:.0f} in all; "
                f"a scan of IEEE 118 takes {1e3 * of_one_process(model, percent):.2f} ms"
            )
