"""The test for stuck meters, applied to the samples of a series.

A snapshot's estimator has no past, and the live one is told only part of it. So the series follows
its meters itself, and gives neither of them the repeats of one that is stuck.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from edgebp.arrays import Flags
from edgebp.formats.readings.log import ReadingLog, Samples
from edgebp.measurement.drift import MeterStatistics
from edgebp.measurement.stuck import FEWEST_REPEATS, StuckMeters


class StuckSamples:
    """The stuck `meters` of one pass through a log."""

    def __init__(self, log: ReadingLog, statistics: Sequence[MeterStatistics]) -> None:
        self.meters, self._statistics = StuckMeters(), statistics
        self._keys = [(meter.quantity, meter.name) for meter in log.meters]
        self._followed = _ever_repeat(log)  # Following them all would take as long as estimating.
        self._last: dict[int, tuple[float, float]] = {}  # each one's value, and when that expires

    def without_stuck(self, samples: Samples) -> Samples:
        """Take the samples of one time, with lifetimes. Return those of meters that are sound."""
        followed = samples[self._followed[samples["meter"]]]
        if not len(followed):
            return samples
        rows = followed[["meter", "time", "value", "std", "lifetime_s", "held"]].tolist()
        latest = {row[0]: row for row in rows}  # Of a meter's two rows, the later counts.
        stuck = [meter for meter, row in latest.items() if self._follow(*row)]
        return samples[~np.isin(samples["meter"], stuck)] if stuck else samples

    def _follow(
        self, meter: int, time_s: float, value: float, std: float, lifetime_s: float, held: bool
    ) -> bool:
        # A lifetime that ends before the next scan does not make the meter a new one.
        until = time_s + max(lifetime_s, self._statistics[meter].lifetime_s)
        key = self._keys[meter]
        before, expiry = self._last.get(meter, (math.nan, -math.inf))
        self._last[meter] = value, until
        if held or until == math.inf or expiry <= time_s:
            self.meters.forget(key)
            return False
        return self.meters.follow(key, before, value, std, until)


def _ever_repeat(log: ReadingLog) -> Flags:
    """Return whether each meter has, anywhere in the log, enough repeats in a row to be stuck."""
    values, runs = np.full(len(log.meters), math.nan), np.zeros(len(log.meters), int)
    found = np.zeros(len(log.meters), bool)
    for instant in log.instants():
        meters, now = instant["meter"], instant["value"]
        before = values[meters]
        values[meters] = now
        runs[meters] = run = (runs[meters] + 1) * ((now == before) & (now != 0))
        found[meters[run >= FEWEST_REPEATS]] = True
    return found
