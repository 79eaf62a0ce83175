"""The pretend grid of a scenario: its true state over time, and meters that read it."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import accumulate, count, repeat

from edgebp.errors import InputError
from edgebp.grid.network import Grid
from edgebp.measurement.models import Model
from edgebp.measurement.operating_point import OperatingPoint
from edgebp.measurement.reading import Quantity, Reading


@dataclass(frozen=True)
class LoadChange:
    """From `at_s` on: the file's loads and generation times `scale`, but for the buses named."""

    at_s: float
    scale: float
    load_mw: Mapping[int, float]
    generation_mw: Mapping[int, float]


class TrueGrid:
    """With drift, each load swings by that share of itself at its own phase, in steps of 1 s."""

    def __init__(
        self,
        grid: Grid,
        model: Model,
        changes: Sequence[LoadChange],
        drift: float = 0.0,
        period_s: float = 60.0,
        seed: int = 0,
    ) -> None:
        self._model = model
        self._grid, self._drift, self._period_s = grid, drift, period_s
        self._changes = [LoadChange(-math.inf, 1.0, {}, {}), *sorted(changes, key=lambda c: c.at_s)]
        phases = random.Random(f"{seed} drift")
        self._phases = [phases.uniform(0, math.tau) for _ in grid.buses]
        self._flow = lru_cache(maxsize=4)(self._solve)

    def at(self, time_s: float) -> OperatingPoint:
        stage = sum(change.at_s <= time_s for change in self._changes) - 1
        return self._flow(stage, math.floor(time_s) if self._drift else 0)

    def _solve(self, stage: int, second: int) -> OperatingPoint:
        change, injections = self._changes[stage], {}
        for bus, phase in zip(self._grid.buses, self._phases, strict=True):
            load = change.load_mw.get(bus.number, change.scale * bus.load_mw)
            # At the file's power factor.
            load_mvar = bus.load_mvar * (load / bus.load_mw if bus.load_mw else change.scale)
            swing = 1 + self._drift * math.sin(phase + math.tau * second / self._period_s)
            generation = change.generation_mw.get(bus.number, change.scale * bus.generation_mw)
            generated = complex(generation, change.scale * bus.generation_mvar)
            injections[bus.number] = generated - swing * complex(load, load_mvar)
        flow = OperatingPoint(self._grid, self._model, injections)
        if not flow.solved:
            at_s = max(change.at_s, second)
            raise InputError(f"{self._grid.name} has no AC power flow with the loads at {at_s:g} s")
        return flow


@dataclass(frozen=True)
class SimulatedMeter:
    """It reports at `times_s`, or `every_s`, or as a Poisson process of `rate_hz`."""

    template: Reading
    quantity: Quantity
    noise: bool
    bias: float
    times_s: Sequence[float]
    every_s: float | None
    rate_hz: float | None
    from_s: float
    until_s: float
    delay_s: float

    def reports(self, draw: random.Random) -> Iterator[tuple[float, SimulatedMeter, float]]:
        """When it reports, and with what error. The truth is looked up in time order, later."""
        std = self.template.std if self.noise and self.template.std else 0.0
        for time_s in self._schedule(draw):
            time_s += self.delay_s
            if time_s >= self.until_s:
                return
            if time_s >= self.from_s:
                yield time_s, self, self.bias + draw.gauss(0.0, std)

    def reading(self, truth: OperatingPoint, error: float) -> Reading:
        return replace(self.template, value=truth[self.quantity] + error)

    def _schedule(self, draw: random.Random) -> Iterator[float]:
        if self.every_s:
            return (self.from_s + step * self.every_s for step in count())
        if self.rate_hz:
            gaps = map(draw.expovariate, repeat(self.rate_hz))
            return (self.from_s + time_s for time_s in accumulate(gaps))
        return iter(self.times_s)
