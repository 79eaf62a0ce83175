"""A seeded census of diagnoses: one fault at a time is planted in PYPOWER's truth, or in what is
read of it, and the diagnosis is set against what was planted.

    python -m harness.census [--cases 14 118] [--models dc ac] [--draws N] [--agents N]
                             [--model-error PERCENT] [CAUSE...]

A fault's *effect* is the largest normalized residual that it would cause with no noise, of a
meter or, under a model error, of a figure. Only faults with an effect of over 10 are counted.
A `device` is planted only in AC, and counts only if its P and its Q each have such an effect.
Case 0 is a radial feeder, which has no loop to open and no tap.

Noise is 1%, and the estimate is under `reject`. *Full* metering has every injection, both ends of
every branch and in AC every voltage. *Thin* metering has about half of them, drawn afresh each
time. A device is turned by 20 to 340 degrees, reversed or scaled. A wrong meter counts as missed if
it is given another of the causes of a meter. Of 100 faults, so many are named first / at all:

    Metering  Grid  Model  meter   sign   scale  breaker  tap      substation  device
    Full      14    DC     99/99   96/96  97/97  93/100   99/100   100/100
                    AC     95/95   98/98  97/97  100/100  100/100  99/100      100/100
              118   DC     97/97   94/94  96/96  97/100   99/99    100/100
                    AC     98/98   97/97  99/99  100/100  99/100   100/100     100/100
    Thin      14    DC     98/99   98/98  98/99  97/100   51/94    54/64
                    AC     96/97   95/95  98/98  100/100  92/100   80/93       99/100
              118   DC     97/100  97/98  96/97  98/100   60/100   59/72
                    AC     97/98   95/96  98/98  100/100  89/100   83/94       98/100

Of the 1,200 wrong meters with thin metering, 7 were blamed first on something other than a meter,
and 1,051 were rejected and ended as `good`. The six taps that are missed in DC with thin metering
are put down to small errors everywhere. No wrong breaker state or tap ended as `good`, and with
full metering no stuck substation did. With thin metering 60 of 400 did, once one meter was
rejected, and none of those had a flow over 6 standard deviations wrong. That does happen in 1 of
1,200 with `--cases 14 --models dc --draws 1200 substation`.

With `--model-error 5` the true grid has such errors too. In DC no wrong tap then has an effect of
over 10. Of 40 faults on IEEE 14:

    Metering  Model  meter  sign   scale  breaker  tap    substation  device
    Full      DC     40/40  40/40  39/39  39/40           39/40
              AC     39/39  39/39  39/39  40/40    40/40  40/40       40/40
    Thin      DC     36/39  37/37  36/36  38/40           22/29
              AC     37/38  39/39  34/34  38/38    36/39  33/38       40/40

None of these ended as `good` with a flow over 6 standard deviations wrong.
"""

import argparse
import time
import warnings
from collections import Counter
from dataclasses import replace
from itertools import count, islice, product
from typing import NamedTuple

import numpy as np

from edgebp import Estimator, Reading
from edgebp.measurement.models import MODELS
from edgebp.protocol.plan import Rules
from edgebp.quality.diagnosis.explanations import OF_METERS
from harness.moving import FEEDER, MovingGrid, sigmas
from harness.simulated import WatchedFleet

CAUSES = "meter", "sign", "scale", "breaker", "tap", "substation", "device"
LEAST_EFFECT = 10
THIN_SHARES = {"flow": 0.45, "injection": 0.6, "voltage": 0.5}
MOST_MISSES = 300  # draws in a row with too small an effect, after which it gives up


class Planted(NamedTuple):
    cause: str
    key: tuple  # (kind, bus, to_bus, circuit), with None for what does not apply
    true: dict
    read: dict
    reports: tuple = ()  # of breakers
    factor: complex = 1  # of a device's power

    def is_named_by(self, entry):
        kind, bus, to_bus, circuit = self.key
        place = entry["kind"], {entry["bus"], entry["to_bus"]}, entry["circuit"]
        same_end = kind is None or entry["bus"] == bus
        return entry["cause"] == self.cause and place == (kind, {bus, to_bus}, circuit) and same_end


class Scene(MovingGrid):
    """`keys` are those of its meters. Active and reactive powers are metered in pairs."""

    def __init__(self, size, seed, model="dc", thin=False, model_error=0):
        super().__init__(size, seed, model, model_error)
        draws = {}
        self.keys = [
            key
            for key in self.normal
            for kind in [key[0].removeprefix("q_")]
            if kind != "angle"
            if not thin or draws.setdefault((kind, *key[1:]), self.rng.random()) < THIN_SHARES[kind]
        ]

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def plant(self, cause):
        return getattr(self, f"_{cause}")()

    def _misread(self, cause, keys, value_of):
        key = self.pick(keys)
        return Planted(cause, key, self.normal, self.normal | {key: value_of(key)})

    def _meter(self):
        error = self.pick([-1, 1]) * 10 ** self.rng.uniform(1, 2)
        return self._misread("meter", self.keys, lambda k: self.normal[k] + error * self.std[k])

    def _sign(self):
        powers = [key for key in self.keys if key[0] != "voltage"]
        return self._misread("sign", powers, lambda key: -self.normal[key])

    def _scale(self):
        powers = [key for key in self.keys if key[0] != "voltage" and abs(self.normal[key]) > 2]
        factor = self.pick([0.001, 0.1, 10, 1000])
        return self._misread("scale", powers, lambda key: factor * self.normal[key])

    def _device(self):
        """Its current is turned by 20 to 340 degrees, reversed or scaled."""
        key = self.pick([key for key in self.keys if key[0] in ("flow", "injection")])
        turned = np.exp(1j * np.radians(self.rng.uniform(20, 340)))
        factor = self.pick([turned, turned, -1, self.pick([0.1, 0.5, 2 / 3, 3**0.5, 2, 1000])])
        q_key = f"q_{key[0]}", *key[1:]
        power = complex(self.normal[key], self.normal[q_key]) * factor
        read = self.normal | {key: power.real, q_key: power.imag}
        return Planted("device", key, self.normal, read, factor=factor)

    def _breaker(self):
        looped = [i for i in range(len(self.ends)) if len(self.grid.islands(i.__ne__)) == 1]
        line, really_open = self.pick(looped), self.pick([0, 1])
        true = self.truth([line] * really_open)
        report = self.breaker(line, really_open, None)
        return Planted("breaker", (None, *self.ends[line]), true, true, (report,))

    def _tap(self):
        """Its ratio is 2 to 16 steps of 1.25% from the file's."""
        ratios = self.case["branch"][:, 8]
        index = self.pick(np.flatnonzero((ratios != 0) & (ratios != 1)))
        filed = ratios[index]
        ratios[index] += self.pick([-1, 1]) * 0.0125 * self.rng.integers(2, 17)
        try:
            true = self.truth()
        finally:
            ratios[index] = filed
        return Planted("tap", (None, *self.ends[index]), true, true)

    def _substation(self):
        """Its values stay as they were, while each load moves by up to 30%."""
        bus = self.pick(self.grid.buses).number
        true = self.truth(loads=self.loads * self.rng.uniform(0.7, 1.3, len(self.loads)))
        read = true | {key: value for key, value in self.normal.items() if key[1] == bus}
        return Planted("substation", (None, bus, None, None), true, read)

    def readings(self, planted, noise=1.0):
        """A wrong scale applies to the noise as well."""
        listed = list(planted.reports)
        for key in self.keys:
            value, gain = planted.read[key], 1.0
            if planted.cause == "scale" and key == planted.key:
                gain = value / planted.true[key]
            elif planted.cause == "device" and value != planted.true[key]:
                gain = abs(planted.factor)
            value += noise * gain * self.rng.normal() * self.std[key]
            listed.append(Reading(*key[:2], value, self.std[key], to_bus=key[2], circuit=key[3]))
        return [replace(each, row=row) for row, each in enumerate(listed, 1)]

    def estimator(self, readings, **options):
        estimator = Estimator(self.grid, model=self.model, model_error=self.model_error, **options)
        for reading in readings:
            estimator.feed(reading)
        return estimator

    def effect(self, planted):
        if planted.cause == "device":
            wrong = [key for key in self.keys if planted.read[key] != planted.true[key]]
            parts = (planted.true | {key: planted.read[key]} for key in wrong)
            effects = [self.effect(planted._replace(cause="meter", read=each)) for each in parts]
            return min(effects) if effects[1:] else 0.0
        estimator = self.estimator(self.readings(planted, noise=0.0))
        of_meters = [each.normalized or 0.0 for each in estimator.audit().residuals]
        return max(*of_meters, *estimator._judge.analysis.strained.values())

    def result(self, readings, agents=0):
        """Under `reject`, as --json prints it."""
        if not agents:
            estimator = self.estimator(readings, bad_data="reject")
            return estimator.estimate().to_json() | estimator.audit().to_json()
        options = {"rules": Rules(bad_data="reject"), "model": MODELS[self.model]}
        fleet = WatchedFleet(self.grid, agents, model_error=self.model_error, **options)
        fleet.give(*readings)
        fleet.after(3)
        return fleet.view.result(fleet.now) | {"diagnosis": fleet.diagnosis()}


def faults(cause, size, model="dc", thin=False, seed=0, model_error=0):
    """Scenes without end, each with a fault of over the least effect."""
    if (cause, model) == ("device", "dc") or (size == FEEDER and cause in ("breaker", "tap")):
        return
    misses = 0
    for draw in count(1000 * seed):
        scene = Scene(size, [draw, CAUSES.index(cause)], model, thin, model_error)
        try:
            planted = scene.plant(cause)
        except AssertionError:  # no power flow
            continue
        misses += 1
        if scene.effect(planted) > LEAST_EFFECT:
            misses = 0
            yield scene, planted
        elif misses > MOST_MISSES:
            return


def outcome(scene, planted, agents=0):
    """The words that apply to it."""
    result = scene.result(scene.readings(planted), agents)
    diagnosis, good = result["diagnosis"], result["verdict"] == "good"
    named = [planted.is_named_by(entry) for entry in diagnosis]
    rejected = {
        (entry["kind"], entry["bus"], entry["to_bus"], entry["circuit"])
        for entry in result["readings"]
        if entry["rejected"] and (entry["normalized_residual"] or 9) > 5
    }
    known = [row for row in result["branches"] if row["observable"]]
    error = max((each for row in known for each in sigmas(row, planted.true)), default=0)
    facts = {
        "all": True,
        "first": any(named[:1]),
        "named": any(named),
        "missed": not any(named),
        "not a meter": bool(diagnosis) and diagnosis[0]["cause"] not in OF_METERS,
        "good": good,
        "wrong and good": good and error > 6,
        "sound rejected": any(planted.read[k] == planted.true[k] for k in rejected),
    }
    return [word for word, holds in facts.items() if holds]


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--cases", type=int, nargs="+", default=[14, 118])
    parser.add_argument("--models", nargs="+", default=["dc", "ac"])
    for name, default in {"draws": 100, "agents": 0, "seed": 0, "model-error": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("causes", nargs="*", default=CAUSES)
    given = parser.parse_args()
    warnings.simplefilter("ignore")  # PYPOWER's
    for size, model, thin, cause in product(given.cases, given.models, (False, True), given.causes):
        counts, began = Counter(), time.perf_counter()
        drawn = faults(cause, size, model, thin, given.seed, given.model_error)
        for scene, planted in islice(drawn, given.draws):
            counts.update(outcome(scene, planted, given.agents))
        figures = ", ".join(f"{word} {number}" for word, number in counts.items())
        grid = "Feeder" if size == FEEDER else f"IEEE {size}"
        case = f"{grid} {model} {'thin' if thin else 'full'} {cause}"
        print(f"{case}: {figures} ({time.perf_counter() - began:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
