"""Voltages and loadings past their limits over a period, by place and time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np

from edgebp.grid.network import Grid
from edgebp.quality.limits import LIKELY, WATCHED, AlarmKind, Limits
from edgebp.quality.verdict import Verdict
from edgebp.solver.basis import BASES, Basis
from edgebp.solver.estimate import Estimate

MOST_KEPT = 5000  # of each kind

_PROBABILITY = attrgetter("probability")
_Place = tuple[AlarmKind, int]  # with the position of a bus or a branch


@dataclass(frozen=True, slots=True)
class Violation:
    """A run of alarms at one bus or branch. It goes on while the value is more likely past its
    limit than not, so that one which wavers about the alarm's threshold is listed once.

    The fields from `worst_time` on are of its worst time, which is a `good` one if any was. The
    value, its std and its limit are in percent for an overload, and else in p.u.
    """

    kind: AlarmKind
    bus: int
    to_bus: int | None
    circuit: int | None
    name: str | None
    start: float
    end: float
    times: int  # at which it raised an alarm
    doubted_times: int  # those of them at which the verdict was not good
    worst_time: float
    value: float
    std: float
    limit: float
    probability: float
    basis: Basis
    verdict: Verdict

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


class Violations:
    """Follows a series' estimates, which must have these limits. A gap between two that is longer
    than `longest_gap_s` ends every violation."""

    def __init__(self, grid: Grid, limits: Limits, longest_gap_s: float) -> None:
        self._grid, self._limits, self._longest_gap_s = grid, limits, longest_gap_s
        self._lows, self._highs = np.array([limits.of_bus(grid, bus) for bus in grid.position]).T
        self._running: dict[_Place, Violation] = {}
        self._over: list[Violation] = []
        self._likeliest: dict[_Place, Violation] = {}  # each place's time nearest to an alarm
        self._last_s = -math.inf
        self.count = 0

    def add(self, time_s: float, estimate: Estimate, verdict: Verdict) -> None:
        before, self._running = self._running, {}
        joined, self._last_s = time_s - self._last_s <= self._longest_gap_s, time_s
        for place, figures, basis in self._beyond(estimate):
            earlier = before.pop(place, None) if joined else None
            where = place[0], *self._named(place)
            when = time_s, time_s, 1, int(verdict != "good"), time_s
            now = Violation(*where + when + figures, basis, verdict)
            if verdict == "good" or now.probability >= LIKELY:
                self._likeliest[place] = max(self._likeliest.get(place, now), now, key=_PROBABILITY)
            if now.probability >= LIKELY:
                self._running[place] = _joined(earlier, now) if earlier else now
                self.count += not earlier
            elif earlier:
                self._running[place] = earlier
        self._over += before.values()
        if len(self._over) > 2 * MOST_KEPT * len(WATCHED):
            self._over = _gravest(self._over)

    def gravest(self) -> list[Violation]:
        return _gravest([*self._over, *self._running.values()])

    def possible(self) -> list[Violation]:
        """Return the likeliest time of each place that was more likely past its limit than not,
        under `good`, and yet never raised an alarm."""
        found = (each for each in self._likeliest.values() if 0.5 < each.probability < LIKELY)
        return sorted(found, key=_PROBABILITY, reverse=True)

    def _beyond(
        self, estimate: Estimate
    ) -> Iterator[tuple[_Place, tuple[float, float, float, float], Basis]]:
        """Yield each determined value that is past its limit, with its std, that limit and the
        probability. Only those can be more likely past it than not."""
        limits, loadings = self._limits, estimate.loadings_percent
        if (over := loadings > limits.loading_percent).any():
            ranks = estimate._ranks("loading")
            for at in np.flatnonzero(over & (ranks < 2)).tolist():
                found = float(loadings[at]), float(estimate._loading_stds[at])
                odds = limits.loading_percent, limits.overload_probability(*found, BASES[ranks[at]])
                yield ("overload", at), (*found, *odds), BASES[ranks[at]]
        if estimate._ends_pu is None:
            return
        voltages, stds, _ = estimate._of_kind("voltage")
        high, low = voltages > self._highs, (voltages < self._lows) & (self._lows > 0)
        if (outside := high | low).any():
            ranks = estimate._ranks("voltage")
            for at in np.flatnonzero(outside & (ranks < 2)).tolist():
                found, side = (float(voltages[at]), float(stds[at])), int(high[at])
                bus, basis = estimate.buses[at], BASES[ranks[at]]
                both = limits.voltage_probabilities(self._grid, bus, *found, basis)
                odds = float((self._lows, self._highs)[side][at]), both[side]
                kind: AlarmKind = "high_voltage" if side else "low_voltage"
                yield (kind, at), (*found, *odds), basis

    def _named(self, place: _Place) -> tuple[int, int | None, int | None, str | None]:
        (kind, at), grid = place, self._grid
        if kind != "overload":
            return grid.buses[at].number, None, None, grid.buses[at].name
        branch = grid.branches[at]
        return branch.from_bus, branch.to_bus, grid.circuits[at], branch.name


def _rank(violation: Violation) -> tuple[bool, float]:
    return violation.verdict != "good", -abs(violation.value - violation.limit)


def _joined(earlier: Violation, now: Violation) -> Violation:
    return replace(
        min(earlier, now, key=_rank),
        start=earlier.start,
        end=now.end,
        times=earlier.times + 1,
        doubted_times=earlier.doubted_times + now.doubted_times,
    )


def _gravest(violations: Iterable[Violation]) -> list[Violation]:
    """Return the gravest of each kind in turn: those seen under `good`, the furthest out first."""
    ranked = sorted(violations, key=_rank)
    return [each for kind in WATCHED for each in [v for v in ranked if v.kind == kind][:MOST_KEPT]]
