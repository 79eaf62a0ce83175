"""Trials of a grid whose file is wrong as real ones are, in one process or among simulated agents.

    python -m harness.imperfect [--case 14|57|118] [--seeds N] [--agents N] [TRIAL...]

The truth is PYPOWER's AC power flow at a random hour, with impedances 5% off the file's and ratios
1%. Each meter has a constant error of half its standard deviation, and noise of the same size.

Every injection, branch end and voltage is metered, and the DC model is given the MW of that AC
grid. `--seeds 3` draws 60 true grids from each file. All their estimates are `good`, in AC and DC:

                                                     IEEE 14    IEEE 57    IEEE 118
    95% bands that hold in AC, for the worst kind    97 to 99%  90 to 95%  96 to 97%
    The same for flows in DC                         100%       100%       100%
    Worst error, in stated stds                      2.6        3.1        3.6
    Of 30 meters 12 stds off, named first            30         30         30
    Of 30 open lines reported closed, named first    26         28         27
    Of 30 with no model error, `good` or told of it  30         30         30
"""

import argparse
import sys
from dataclasses import replace

import numpy as np

from edgebp import Reading
from edgebp.measurement.models import MODELS
from harness.cases import fed
from harness.moving import MovingGrid, key_of
from harness.simulated import WatchedFleet

PERCENT = 5
COLUMNS = {"flow": ("flow_mw", "std_mw"), "voltage": ("voltage_pu", "std_pu")}
COLUMNS["angle"] = "angle_deg", "std_deg"


class Imperfect(MovingGrid):
    def __init__(self, size, seed, model):
        super().__init__(size, seed, model, PERCENT)
        level = self.rng.uniform(0.6, 1.0)
        hour = level * (1 + 0.1 * self.rng.normal(size=(len(self.loads), 2)))
        self.case["bus"][:, 2:4] *= hour
        self.case["gen"][:, 1] *= level
        self.loads = self.case["bus"][:, 2].copy()
        self.normal = self.truth()

    def readings(self, values):
        found = []
        for key in (key for key in values if key[0] != "angle"):
            std = 0.004 if key[0] == "voltage" else max(0.2, 0.01 * abs(values[key]))
            value = values[key] + std * self.rng.normal(size=2).sum() / 2
            found.append(Reading(*key[:2], float(value), std, to_bus=key[2], circuit=key[3]))
        return found

    def result(self, readings, agents=0, model_error=PERCENT):
        """Return the estimate, with its verdict and diagnosis, as --json prints them."""
        if not agents:
            estimator = fed(self.grid, readings, model=self.model, model_error=model_error)
            return estimator.estimate().to_json() | estimator.audit().to_json()
        fleet = WatchedFleet(self.grid, agents, model=MODELS[self.model], model_error=model_error)
        fleet.give(*readings)
        return fleet.after(2) | {"diagnosis": fleet.diagnosis()}

    def errors(self, result, kind):
        """Return each such value's distance from the truth, and its standard deviation."""
        rows, (value, std) = result["branches" if kind == "flow" else "buses"], COLUMNS[kind]
        true = [self.normal[kind, r["bus"], r.get("to_bus"), r.get("circuit")] for r in rows]
        return np.abs(np.subtract([r[value] for r in rows], true)), np.array([r[std] for r in rows])


def _healthy(model, size, seed, agents):
    good, errors = [], {kind: [] for kind in (COLUMNS if model == "ac" else ["flow"])}
    for draw in range(20):
        world = Imperfect(size, 20 * seed + draw, model)
        result = world.result(world.readings(world.normal), agents)
        good.append(result["verdict"] == "good")
        for kind, listed in errors.items():
            listed.append(world.errors(result, kind))
    errors = {kind: np.hstack(listed) for kind, listed in errors.items()}
    sigmas = [off / np.maximum(stds, 1e-6) for off, stds in errors.values()]
    held, worst = min(np.mean(each < 1.96) for each in sigmas), max(map(np.max, sigmas))
    share, median = np.mean(good), np.median(sigmas[0])
    off_mw, std_mw = np.sqrt(np.square(errors["flow"]).mean(axis=1))
    text = (
        f"good {share:.0%} (90), bands hold {held:.0%} (90), worst {worst:.1f} sigma (6), "
        f"median {median:.2f} (over 0.3); flows {off_mw:.2f} MW off, with a std of {std_mw:.2f}"
    )
    return share >= 0.9 and held >= 0.9 and worst <= 6 and median > 0.3, text


def imperfect_ac(size, seed, agents=0):
    return _healthy("ac", size, seed, agents)


def imperfect_dc(size, seed, agents=0):
    """The DC model is given the MW of an AC grid, losses and all."""
    return _healthy("dc", size, seed, agents)


def still_sharp(size, seed, agents=0):
    """Allowing for the file's errors hides neither a meter 12 sigma off nor a wrong breaker."""
    named = {"meter": 0, "breaker": 0}
    for draw in range(10):
        world = Imperfect(size, 20 * seed + draw, ("dc", "ac")[draw % 2])
        while abs(world.normal[key := ("flow", *world.ends[line := world.line()])]) > 80:
            pass
        misread = [
            replace(r, value=r.value + 12 * r.std * ((r.kind, r.bus, r.to_bus, r.circuit) == key))
            for r in world.readings(world.normal)
        ]
        for cause, readings in zip(
            named, (misread, world.readings(world.truth([line]))), strict=True
        ):
            for first in world.result(readings, agents)["diagnosis"][:1]:
                named[cause] += first["cause"] == cause and {*key_of(first)[1:3]} == {*key[1:3]}
    return min(named.values()) >= 8, f"of 10 each, named first: {named} (8)"


def taken_for_exact(size, seed, agents=0):
    """Without a model error, the diagnosis says to give one, and blames nothing else."""
    told = 0
    for draw in range(10):
        world = Imperfect(size, 20 * seed + draw, ("dc", "ac")[draw % 2])
        result = world.result(world.readings(world.normal), agents, model_error=0)
        advice = ["--model-error" in each["text"] for each in result["diagnosis"]]
        told += advice == [True] or result["verdict"] == "good"
    return told >= 9, f"of 10, {told} are good or told to use --model-error (9)"


TRIALS = {f.__name__: f for f in (imperfect_ac, imperfect_dc, still_sharp, taken_for_exact)}


def main():
    parser = argparse.ArgumentParser()
    for name, default in {"case": 14, "seeds": 1, "agents": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("trials", nargs="*", default=list(TRIALS))
    given, failed = parser.parse_args(), False
    for name in given.trials:
        for seed in range(given.seeds):
            holds, text = TRIALS[name](given.case, seed, given.agents)
            print(f"{'holds' if holds else 'FAILS'}  {name}, seed {seed}: {text}", flush=True)
            failed |= not holds
    return failed


if __name__ == "__main__":
    sys.exit(main())
