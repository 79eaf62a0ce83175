"""Trials of the verdict with what real grids have: feeders, slow or stuck meters, and solar power.

    python -m harness.field [--seeds N] [--model ac] [--agents N] [--model-error PERCENT]

They are played and printed as those of `harness.trials`. Only `solar` follows `--case`.

These are the worst figures over 5 seeds, in DC and AC, in one process (also with a model error of
5%) and among four or five agents. Errors are those while `good`, in stated standard deviations.

When the far end of a feeder of 30 buses trips or sheds load, and the nine stations nearest the
source report every 15 minutes, the error is 4. When a load of IEEE 14 steps next to such a slow
substation, it is 3. Both are `good` all the time from 15 s after it.

When a substation repeats its last values while its load creeps up, the error is 4, the verdict
stays `good`, and the diagnosis names it first.

When solar power has stepped by 3 to 30 MW every 5 to 20 s for a minute, the error is 5. The verdict
is `good` 99% of the time, and `suspect` at most 1%.
"""

import math
import sys
from dataclasses import replace
from functools import cache

import numpy as np

from harness.moving import FEEDER, TRUNK
from harness.trials import Bench, main, wrong_until_settled

QUARTER_HOUR_S = 900.0


def _wrong_while_good(looks):
    return max((error for look in looks for error in look.sigmas_while_good), default=0)


def _judge_slow(looks):
    wrong = _wrong_while_good(look for _, look in looks)
    late = np.mean([look.good for since, look in looks if since > 15])
    text = f"{wrong:.0f} sigma wrong while good (6), good {late:.0%} after 15 s (90)"
    return wrong <= 6 and late >= 0.9, text


def _long_feeder(setup):
    """The upper half of the trunk has only meters that report every 15 minutes."""
    bench = Bench(setup._replace(size=FEEDER), "reject")
    bench.slow = dict.fromkeys(range(1, TRUNK // 2), QUARTER_HOUR_S)
    return bench


def feeder_trip(setup):
    bench = _long_feeder(setup)
    line = bench.ends.index((TRUNK - 3, TRUNK - 2, 1))
    return _judge_slow(bench.play(bench.truth([line]), at=20, tripped=line))


def feeder_shedding(setup):
    """The last three stations of the trunk shed their load."""
    bench = _long_feeder(setup)
    shed = np.isin(list(bench.grid.position), range(TRUNK - 2, TRUNK + 1))
    return _judge_slow(bench.play(bench.truth(loads=bench.loads * ~shed), at=20))


def slow_meter(setup):
    """One substation reports every 15 minutes, and the load at the next one steps."""
    bench = Bench(setup._replace(size=14), "reject")
    bench.slow = {12: QUARTER_HOUR_S}
    stepped = bench.loads + 10 * (np.arange(14) == 12)
    return _judge_slow(bench.play(bench.truth(loads=stepped), at=20))


def frozen_substation(setup):
    """It repeats its last values to the digit, while its load creeps up by a tenth a minute."""
    bench, bus = Bench(setup._replace(size=14), "reject"), (10, 14)[setup.seed % 2]
    high = bench.truth(loads=bench.loads * (1 + 0.1 * (np.arange(14) == bus - 1)))
    looks, last = [], []
    for time, scanned in bench.scans(130):
        true = {key: mw + (high[key] - mw) * time / 60 for key, mw in bench.normal.items()}
        readings = bench.scan(true, time, scanned)
        if scanned == bus:
            last = readings = readings if time < 20 else [replace(r, time=time) for r in last]
        bench.feed(readings, time)
        if time > 20 and scanned % 7 == 0:
            looks.append(bench.look(true))
    wrong, good = _wrong_while_good(looks), np.mean([look.good for look in looks])
    named = [each["bus"] for each in bench.diagnosis()[:1]] == [bus]
    text = f"{wrong:.0f} sigma wrong while good (6), good {good:.0%} (90), named first: {named}"
    return wrong <= 6 and good >= 0.9 and named, text


def repeated_reading(setup):
    """A loaded line is reported open, just after another meter there has reported twice. No reading
    ages, and each line has a meter at one end."""
    bench = Bench(setup._replace(size=14))
    line = bench.ends.index((2, 4, 1))
    for end in [*bench.ends, (2, 3, 1)]:
        reading = bench.read(("flow", *end), bench.normal, None)
        bench.feed([replace(reading, lifetime_s=math.inf)], 0.0)
    bench.feed([bench.breaker(line, 0, None)], 0.0)
    wrong = wrong_until_settled(bench, bench.normal)
    return wrong <= 6, f"{wrong:.0f} sigma wrong while good (6)"


def solar(setup):
    """A solar farm steps by 3 to 30 MW every 5 to 20 s. An estimate is checked once the farm's own
    substation has reported the last step."""
    bench = Bench(setup, "reject")
    index = bench.rng.choice(np.flatnonzero(bench.loads > 5))
    steps = np.cumsum(bench.rng.uniform(5, 20, 40))
    made_mw = np.arange(41) % 2 * 16 + bench.rng.uniform(0, 13, 41)

    @cache
    def world(count):
        return bench.truth(
            loads=bench.loads - made_mw[count] * (np.arange(len(bench.loads)) == index)
        )

    looks, reported = [], 0
    for time, bus in bench.scans(150):
        count = int(np.searchsorted(steps, time))
        bench.feed(bench.scan(world(count), time, bus), time)
        reported = count if bus == bench.grid.buses[index].number else reported
        if time > 60 and bus % 3 == 0:
            looks.append((bench.look(world(count)), reported == count))
    wrong = _wrong_while_good(look for look, seen in looks if seen)
    good = np.mean([look.good for look, _ in looks])
    suspect = np.mean([look.result["verdict"] == "suspect" for look, _ in looks])
    text = (
        f"{wrong:.0f} sigma wrong while good (6), good {good:.0%} (50), suspect {suspect:.1%} (2)"
    )
    return wrong <= 6 and good >= 0.5 and suspect <= 0.02, text


TRIALS = {
    each.__name__: each
    for each in (
        feeder_trip,
        feeder_shedding,
        slow_meter,
        frozen_substation,
        repeated_reading,
        solar,
    )
}

if __name__ == "__main__":
    sys.exit(main(TRIALS))
