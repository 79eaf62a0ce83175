"""Trials on a grid that moves, in one process or among simulated agents.

    python -m harness.trials [--case 0|14|30|57|118] [--seeds N] [--model ac] [--agents N]
                             [--pmus N] [--model-error PERCENT] [--resolution SHARE]

Case 0 is a feeder. Each trial prints its figures, with their limits in brackets. The exit
status is 1 if any fails.

The grid and its meters are those of `harness.moving`. These are the ranges in DC and one process,
over 10 seeds of IEEE 14 and 3 of IEEE 118. Errors are in stated standard deviations.

    Trial                           Figure                       IEEE 14     IEEE 118
    A still grid                    Flows' 95% bands that hold   95 to 97%   97%
    Loads swing by 15% in 2 min     The same                     86 to 94%   85 to 88%
    Either of those                 Time that it is `good`       100%        100%
    A meter is 7 stds off           Time that it is flagged      96 to 100%  99%
    A trip, or a sample 30 MW off   Worst error at any time      4           4
    A load steps by 30 MW           Worst error while `good`     4           4
    A trip or step, under `reject`  Sound meters rejected        0           0
                                    `good` from 8 to 15 s after  100%        100%

The trip is reported, and the load steps at a silent substation too. The trials also hold with
`--model-error 5`.
"""

import argparse
import math
import sys
from functools import cache
from typing import NamedTuple

import numpy as np

from edgebp import Estimator
from edgebp.measurement.ageing import Ageing
from edgebp.measurement.models import MODELS
from edgebp.protocol.plan import Rules
from edgebp.quality.tuning import LONGEST_SCAN_S
from harness.moving import PMU_RATE_HZ, MovingGrid, key_of, sigmas
from harness.simulated import WatchedFleet

CROSSING_S = 0.05  # after a scan, by which agents have published what follows from it


class Setup(NamedTuple):
    size: int = 14
    seed: int = 0
    model: str = "dc"
    agents: int = 0  # none is one process
    pmus: int = 0
    model_error: int = 0  # that the true grid has, and that the estimate allows for
    resolution: float = 0.0  # of the agents


class Look(NamedTuple):
    sigmas: list  # the error of each flow, in its stated standard deviations
    sigmas_while_good: list  # among agents, each flow goes by its own agent's verdict
    good: bool
    result: dict


class Bench(MovingGrid):
    def __init__(self, setup, bad_data="flag"):
        super().__init__(*setup[:3], setup.model_error)
        shared = {"model_error": setup.model_error}
        self.estimator = self.fleet = None
        if setup.agents:
            rules = Rules(bad_data=bad_data, resolution=setup.resolution)
            options = {"rules": rules, "model": MODELS[setup.model]}
            self.fleet = WatchedFleet(self.grid, setup.agents, ageing=Ageing(), **options, **shared)
        else:
            self.estimator = Estimator(self.grid, model=setup.model, bad_data=bad_data, **shared)
        buses = list(self.grid.position)
        self._pmus = [buses[-1 - k * len(buses) // setup.pmus] for k in range(setup.pmus)]
        self._frames = 0

    def feed(self, readings, time):
        if self.fleet:
            self.fleet.run(max(time, 0.0))
            self.fleet.give(*readings)
        for reading in readings if self.estimator else ():
            self.estimator.feed(reading)

    def stream(self, values_at, until, silent=()):
        """Feed the PMUs' frames up to that time."""
        while self._pmus and (time := self._frames / PMU_RATE_HZ) < until:
            keys = [("angle", bus, None, None) for bus in self._pmus if bus not in silent]
            self.feed([self.read(key, values_at(time), time) for key in keys], time)
            self._frames += 1

    def look(self, values):
        if self.estimator:
            audit = self.estimator.audit()  # whose whole JSON would cost a diagnosis at each look
            result = self.estimator.estimate().to_json() | {
                "verdict": audit.verdict,
                "bad_data": [each.to_json() for each in audit.bad_data],
                "readings": [each.to_json() for each in audit.residuals],
            }
            vouched = result["branches"] * (result["verdict"] == "good")
        else:
            result = self.fleet.after(CROSSING_S)
            estimates = self.fleet.view.latest(self.fleet.now).values()
            vouched = [row for each in estimates if each.verdict == "good" for row in each.branches]
        errors = (
            [s for row in rows for s in sigmas(row, values)]
            for rows in (result["branches"], vouched)
        )
        return Look(*errors, result["verdict"] == "good", result)

    def diagnosis(self):
        if self.fleet:
            return self.fleet.diagnosis()
        return self.estimator.audit().to_json()["diagnosis"]

    def steady(self, world, until=120):
        """`world` gives what is read at a time, and what is true."""
        looks = []
        for time, bus in self.scans(until):
            self.stream(_between(world), time)
            read, true = world(time)
            self.feed(self.scan(read, time, bus), time)
            if time > 30 and bus % 3 == 0:
                looks.append(self.look(true))
        return looks

    def play(self, after, *, at=30.0, until=45.0, tripped=None, silent=()):
        """The grid changes to `after`. Gives looks from the first plain sign of that, each with
        the seconds since."""
        values, since, looks = self.normal, None, []
        moved = {key[1] for key in self.moved(self.normal, after) if key[0] != "angle"}
        for time, bus in self.scans(until):
            changed = values is after
            self.stream(lambda _, values=values: values, time, silent if changed else ())
            if time > at and not changed:
                values, changed = after, True
                if tripped is not None:
                    self.feed([self.breaker(tripped, 0, time)], time)
                    since = time
            if not (changed and bus in silent):
                self.feed(self.scan(values, time, bus), time)
                if changed and since is None and bus in moved:
                    since = time
            if since is not None:
                looks.append((time - since, self.look(after)))
            elif not changed and bus % 4 == 0:
                self.look(self.normal)
        return looks


def _between(world):
    """The angles at any time, from a power flow each second."""

    def angles(time):
        second = math.floor(time)
        before, after, share = world(second)[0], world(second + 1)[0], time - second
        return {k: v + share * (after[k] - v) for k, v in before.items() if k[0] == "angle"}

    return angles


def _shares(looks):
    covered = np.mean([error < 1.96 for look in looks for error in look.sigmas])
    return covered, np.mean([look.good for look in looks])


def still(setup):
    bench = Bench(setup)
    cover, good = _shares(looks := bench.steady(lambda time: (bench.normal, bench.normal)))
    if setup.model_error:  # Errors of the model do not average out, so bands may hold throughout.
        median = np.median([error for look in looks for error in look.sigmas])
        text = f"95% bands hold {cover:.1%} (93), median {median:.2f} sigma (over 0.3), "
        return cover >= 0.93 and median > 0.3 and good >= 0.95, f"{text}good {good:.0%} (95)"
    text = f"95% bands hold {cover:.1%} (93 to 98), good {good:.0%} (95)"
    return 0.93 <= cover <= 0.98 and good >= 0.95, text


def swing(setup):
    """Each load swings by 15% in two minutes."""
    bench = Bench(setup)
    phases = bench.rng.uniform(0, 2 * math.pi, len(bench.loads))

    @cache
    def world(time):
        loads = bench.loads * (1 + 0.15 * np.sin(phases + time * math.pi / 60))
        return (bench.truth(loads=loads),) * 2

    cover, good = _shares(bench.steady(world))
    return cover >= 0.80 and good >= 0.90, f"95% bands hold {cover:.1%} (80), good {good:.0%} (90)"


def biased(setup):
    flagged = []
    for draw in range(3):
        bench = Bench(setup._replace(seed=setup.seed + draw))
        key = ("flow", *bench.ends[bench.line()])
        world = bench.normal | {key: bench.normal[key] + 7 * bench.std[key]}, bench.normal
        looks = bench.steady(lambda _, world=world: world, 70)
        flagged += [key in map(key_of, look.result["bad_data"]) for look in looks]
    share = np.mean(flagged)
    return share >= 0.80, f"a meter 7 sigma off is flagged {share:.0%} of the time (80)"


def judge(looks):
    """Never far wrong while it says good, good again in two scans, and no good meter rejected."""
    wrong = max((error for _, look in looks for error in look.sigmas_while_good), default=0)
    late = np.mean([look.good for since, look in looks if since > 8])
    rejected = {
        key_of(entry)
        for _, look in looks
        for entry in look.result["readings"]
        if entry["rejected"] and (entry["normalized_residual"] or 9) > 5
    }
    text = f"{wrong:.0f} sigma wrong while good (6), good {late:.0%} after 8 s (80), "
    return wrong <= 6 and late >= 0.80 and not rejected, f"{text}{len(rejected)} rejected (0)"


def judge_trip(looks):
    holds, text = judge(looks)
    worst = max(error for _, look in looks for error in look.sigmas)
    return holds and worst <= 6, f"{worst:.0f} sigma wrong at any time (6), {text}"


def trip(setup):
    bench = Bench(setup, "reject")
    line = bench.line()
    return judge_trip(bench.play(bench.truth([line]), tripped=line))


def step(setup):
    bench = Bench(setup, "reject")
    return judge(bench.play(bench.stepped()[1]))


def silent_step(setup):
    """The substation where the load steps stops reporting."""
    bench = Bench(setup, "reject")
    bus, after = bench.stepped()
    return judge(bench.play(after, silent=[bus]))


def spike(setup):
    """One sample of one meter is 30 MW off, and the grid has not moved."""
    bench = Bench(setup)
    key, spiked, worst = ("flow", *bench.ends[bench.line()]), False, 0.0
    for time, bus in bench.scans(40):
        bench.stream(lambda _: bench.normal, time)
        now = time > 30 and bus == key[1] and not spiked
        spiked |= now
        bench.feed(bench.scan(bench.normal | {key: bench.normal[key] + 30 * now}, time, bus), time)
        if spiked:
            worst = max(worst, *bench.look(bench.normal).sigmas)
    return worst <= 6, f"{worst:.0f} sigma wrong (6)"


def _scanned_once(bench, read, true):
    for bus in bench.grid.position:
        bench.feed(bench.scan(read, 0.0, bus), 0.0)
    return wrong_until_settled(bench, true), bench.diagnosis()


def wrong_until_settled(bench, true):
    """Return the worst error while `good`, with no more readings to come."""
    wrong = []
    # Agents cannot tell whether a scan is from before a switching of the same instant. So they
    # are `settling` for as long as they wait for another.
    for _ in range(round(LONGEST_SCAN_S)):
        if bench.fleet:
            bench.fleet.after(2)
        look = bench.look(true)
        wrong += look.sigmas_while_good
        if not (bench.fleet and look.result["verdict"] == "settling"):
            break
    return max(wrong, default=0)


def wrong_breaker(setup):
    """Five lines are open but reported closed, and five closed but reported open. On a feeder in DC
    the first five look like a loss of load, so they cannot be named."""
    passed = named = 0
    for draw in range(10):
        bench, really_open = Bench(setup._replace(seed=setup.seed + draw), "reject"), draw % 2
        line = bench.line()
        bench.feed([bench.breaker(line, really_open, 0.0)], 0.0)
        true = bench.truth([line] * really_open)
        wrong, diagnosis = _scanned_once(bench, true, true)
        passed += wrong > 6
        first = [(e["cause"], e["bus"], e["to_bus"]) for e in diagnosis[:1]]
        named += first == [("breaker", *bench.ends[line][:2])]
    return not passed and named >= 9, f"of 10, {passed} end wrong and good (0), {named} named (9)"


def overconfident(setup):
    """One meter is 30 MW off, and claims a standard deviation of 1e-12."""
    bench = Bench(setup, "reject")
    key = ("flow", *bench.ends[bench.line()])
    bench.std[key] = 1e-12
    wrong, _ = _scanned_once(bench, bench.normal | {key: bench.normal[key] + 30}, bench.normal)
    return wrong <= 6, f"{wrong:.0f} sigma wrong while good (6)"


_MOVING = still, swing, biased, trip, step, silent_step, spike
TRIALS = {each.__name__: each for each in (*_MOVING, wrong_breaker, overconfident)}


def main(trials):
    parser = argparse.ArgumentParser()
    for name, default in {"case": 14, "seeds": 1, "model": "dc", "agents": 0, "pmus": 0}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    parser.add_argument("--model-error", type=int, default=0)
    parser.add_argument("--resolution", type=float, default=0.0)
    parser.add_argument("trials", nargs="*", default=list(trials))
    given, failed = parser.parse_args(), False
    for name in given.trials:
        for seed in range(given.seeds):
            setup = Setup(given.case, seed, *(vars(given)[field] for field in Setup._fields[2:]))
            holds, text = trials[name](setup)
            print(f"{'holds' if holds else 'FAILS'}  {name}, seed {seed}: {text}", flush=True)
            failed |= not holds
    return failed


if __name__ == "__main__":
    sys.exit(main(TRIALS))
