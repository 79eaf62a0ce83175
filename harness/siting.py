"""Compares the stations that `advise` chooses on SimBench grids with stations drawn at random.

    python -m harness.siting [--count N] [--draws N] [--seeds N] [--forecast KIND] [CODE...]

The grids, meters and forecasts are those of `harness.thin`. The new meters are really added, and
the figures are the estimator's own standard deviations, and its errors from pandapower's truth.

With five more stations, these are the means over 15 times in two days, in percent of the nominal
voltage and of the ratings. The random row is the median of 20 draws.

                                          Voltage: std  error  Loading: std  error
    MV rural, 99 buses  None              0.075         0.105  0.350         0.302
                        At random         0.067         0.077  0.345         0.293
                        Advised           0.066         0.074  0.329         0.280
                        As `advise` says  0.067                0.349
    LV rural, 97 buses  None              0.081         0.052  0.175         0.128
                        At random         0.070         0.054  0.168         0.126
                        Advised           0.069         0.054  0.119         0.083
                        As `advise` says  0.069                0.121

For loadings the advised stations beat all 20 draws. For voltages they are no better, since these
grids' voltages rise and fall together, and any voltmeter tells as much. Each choice takes under a
second.
"""

import argparse
import logging
import random
import tempfile
import time

import numpy as np

from edgebp import Estimator, Reading, advise
from edgebp.formats.forecast import read_forecast
from harness.pandapower_nets import injections
from harness.thin import OPTIONS, Thin

CODES = "1-MV-rural--2-sw", "1-LV-rural2--1-sw"
FIGURES = "voltage std", "loading std", "voltage error", "loading error"


class Sited(Thin):
    """A thinly metered grid that also keeps what a meter at any station would read."""

    def __init__(self, code, seed, stride, kind="profiles"):
        self._values = []
        super().__init__(code, seed, stride)
        with tempfile.TemporaryDirectory() as folder:
            source = self.forecast(kind, folder)
            self.options = {"model": "ac", "forecast": read_forecast(source, self.grid), **OPTIONS}

    def _exact(self, true, powers):
        self._values.append((injections(true), true.res_bus.vm_pu.copy()))
        return super()._exact(true, powers)

    def advice(self, count):
        return advise(self.grid, self.truths[0].readings, count=count, **self.options).improve

    def figures(self, stations):
        """Return the means of FIGURES, in percent, with those stations metered."""
        means, rng = [], random.Random(0)
        supplied = [self.grid.position[bus] for bus in self._world._stations]
        for truth, (powers, voltages_pu) in zip(self.truths, self._values, strict=True):
            estimator = Estimator(self.grid, **self.options)
            for reading in truth.readings:
                estimator.feed(reading)
            for kind, bus, std in ((m.kind, m.bus, m.std) for s in stations for m in s.meters):
                power = {"injection": powers[bus].real, "q_injection": powers[bus].imag}
                value = rng.gauss(power.get(kind, voltages_pu[bus]), std)
                estimator.feed(Reading(kind, bus, value, std, time=truth.time_s))
            estimate = estimator.estimate()
            closed = [branch.in_service for branch in self.grid.branches]
            rows = estimate.to_json()["branches"]
            columns = (
                100 * estimate.voltage_stds_pu[supplied],
                np.array([row["loading_std_percent"] for row in rows], dtype=float)[closed],
                100 * (estimate.voltages_pu - truth.voltages_pu)[supplied],
                (estimate.loadings_percent - truth.loadings_percent)[closed],
            )
            means.append([np.nanmean(np.abs(column)) for column in columns])
        return np.mean(means, axis=0)

    def drawn(self, count, draws):
        """Return the figures of so many draws, from the stations that advice would list."""
        every, rng = self.advice(100), random.Random(0)
        return np.array([self.figures(rng.sample(every, count)) for _ in range(draws)])


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser()
    for name, default in {"count": 5, "draws": 20, "seeds": 1, "stride": 13}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--forecast", default="profiles")
    parser.add_argument("codes", nargs="*", default=CODES)
    given = parser.parse_args()
    for code, seed in ((code, seed) for code in given.codes for seed in range(given.seeds)):
        world = Sited(code, seed, given.stride, given.forecast)
        start = time.process_time()
        chosen = world.advice(given.count)
        print(f"{code}: {[each.bus for each in chosen]} in {time.process_time() - start:.1f} s")
        drawn = world.drawn(given.count, given.draws)
        stated = [
            (100 * f["voltage"].std, f["loading"].std) for f in (chosen[0].before, chosen[-1].after)
        ]
        lines = {"as it is": world.figures([]), "  as stated": stated[0]}
        lines |= {"advised": world.figures(chosen), "  and as stated": stated[1]}
        lines |= {"random, median": np.median(drawn, axis=0), "random, best": drawn.min(axis=0)}
        print(" " * 16, *(f"{name:>14}" for name in FIGURES))
        for name, figures in lines.items():
            print(f"{name:16}", *(f"{each:13.3f}%" for each in figures))
