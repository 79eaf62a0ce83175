"""An estimate for each time in a file.

Where every meter reports at one time, the estimate is of those readings alone, and a scan gives it
quickly. At any other time older readings are held, and they age and are widened by events as on a
live grid. That estimator also judges a conflict that comes with a jump. It is told of the past only
when it is needed. The repeats of a stuck meter reach neither.
"""

from __future__ import annotations

import logging
import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import tzinfo
from functools import cached_property
from typing import Any

import numpy as np

from edgebp.analysis.audit import Audit
from edgebp.analysis.energy import EnergyCounter, LostEnergy
from edgebp.analysis.episodes import Episode, Episodes
from edgebp.analysis.estimator import Estimator
from edgebp.analysis.scan import Scan
from edgebp.analysis.steps import Steps
from edgebp.analysis.stuck_samples import StuckSamples
from edgebp.analysis.violations import Violation, Violations
from edgebp.errors import InputError
from edgebp.formats.forecast import as_forecast
from edgebp.formats.readings import FilePath, check_model, log_of
from edgebp.formats.readings.clock import shown
from edgebp.formats.readings.log import SAMPLE, ReadingLog, Samples
from edgebp.formats.readings.on_change import warn_if_logged_on_change
from edgebp.formats.readings.options import among
from edgebp.formats.readings.statistics import meter_statistics
from edgebp.frames import frame
from edgebp.grid.network import Grid
from edgebp.measurement import plain
from edgebp.measurement.drift import JUMP_SIGMAS
from edgebp.measurement.reading import Quantity, Reading, equipment_of, locate
from edgebp.solver.estimate import Estimate
from edgebp.solver.limits import Limits

log = logging.getLogger("edgebp")

RECENT_SNAPSHOTS = 10  # from which each meter's drift is brought up to date
MOST_UNTOLD = 256
MOST_STEPS = 10_000_000


@dataclass(frozen=True)
class Step:
    time: float  # in seconds, as a reading's
    label: str  # the same as the file has it: a date, or seconds
    estimate: Estimate
    audit: Audit

    @property
    def observable(self) -> int:
        """How many buses readings determine: their angles, or beside forecasts by their basis."""
        bases = self.estimate.bus_basis
        known = bases == "readings" if "forecast" in bases else self.estimate.angles_observable
        return int(np.count_nonzero(known))

    def to_json(self) -> dict[str, Any]:
        return {"time": self.time, "label": self.label} | result_of(self.estimate, self.audit)


def result_of(estimate: Estimate, audit: Audit) -> dict[str, Any]:
    """Return the object that `estimate --json` prints."""
    losses = {} if estimate._ends_pu is None else {"losses": estimate.total_losses.to_json()}
    return estimate.to_json() | losses | audit.to_json()


def estimator_for(readings: ReadingLog, **options: Any) -> Estimator:
    """Return an estimator that allows for any offset that the log's angles share."""
    keys = [meter[:2] for meter in readings.meters] if readings.floating else []
    if keys and not readings.timed:  # A meter that repeats then gets a new name.
        keys = [(locate(reading, readings.grid), reading.meter) for reading in readings]
    return Estimator(readings.grid, _floating=[k for k in keys if k[0].kind == "angle"], **options)


class Series:
    """Estimates over time: iterate for a `Step` at each time of the readings, or every `step_s`.

    `readings` is a file, or `Reading`s with times. A value holds for two of its meter's periods,
    unless it has a lifetime, or `lifetime_s` is given. `limits` replaces the grid file's limits.
    The other named options are those of `read_readings`, and the rest an `Estimator`'s.
    """

    def __init__(
        self,
        grid: Grid,
        readings: FilePath | Iterable[Reading],
        *,
        step_s: float | None = None,
        lifetime_s: float | None = None,
        points: FilePath | None = None,
        good_quality: Iterable[int | str] = (),
        missing: Iterable[float | str] = (),
        limits: Limits | None = None,
        columns: Mapping[str, str] | None = None,
        time_format: str | None = None,
        timezone: str | tzinfo | None = None,
        on_change: bool = False,
        pmu_angles: bool = False,
        **options: Any,
    ) -> None:
        step_s = None if step_s is None else plain.real("step_s", step_s)
        lifetime_s = None if lifetime_s is None else plain.real("lifetime_s", lifetime_s)
        if step_s is not None and not 0 < step_s < math.inf:
            raise InputError(f"step_s is {step_s}: it must be positive")
        if lifetime_s is not None and not lifetime_s > 0:
            raise InputError(f"lifetime_s is {lifetime_s}: it must be positive, or inf")
        if not isinstance(limits, Limits | None):
            raise InputError(f"limits is {limits!r:.40}: give an edgebp.Limits")
        self._log = log_of(readings, grid, lifetime_s=lifetime_s, **among(locals()))
        if step_s and (self._log.end_s - self._log.start_s) / step_s >= MOST_STEPS:
            raise InputError(f"a step of {step_s:g} s gives over {MOST_STEPS:,} estimates")
        self._steps = Steps(self._log, meter_statistics(self._log), step_s) if step_s else None
        options["forecast"] = as_forecast(options.get("forecast"), grid, timezone)
        self._lifetime_s, self._options = lifetime_s, options
        self.grid, self.limits = grid, limits or Limits()
        self._first: _Replay | None = None
        self._first = self._replay()  # finds faults now
        self._longest_gap_s = 1.01 * max(2 * (step_s or 0), lifetime_s or 0, self._first.longest_s)
        self._start_afresh()
        check_model(self._log, options.get("model", "dc"))
        if not self._log.timed:
            raise InputError(f"{self._log.source}: a series needs readings with times")
        if not lifetime_s:
            warn_if_logged_on_change(self._log)

    def _start_afresh(self) -> None:
        self._episodes, self._observable = Episodes(), Counter[int]()
        self._violations = Violations(self.grid, self.limits, self._longest_gap_s)
        ac = self._options.get("model") == "ac"
        self._energy = EnergyCounter(self._longest_gap_s) if ac else None

    def __len__(self) -> int:
        return self._length

    @cached_property
    def _length(self) -> int:
        return self._steps.count if self._steps else sum(1 for _ in self._log.instants())

    def __iter__(self) -> Iterator[Step]:
        replay = self._replay()
        self._start_afresh()
        if steps := self._steps:
            times = (steps.time(count) for count in range(steps.count))
        else:
            times = (float(instant["time"][0]) for instant in self._log.instants())
        for time_s in times:
            step = replay.step(time_s)
            self._observable[step.observable] += 1
            self._episodes.add(step.time, step.audit)
            self._violations.add(step.time, step.estimate, verdict := step.audit.verdict)
            if self._energy:
                self._energy.add(step.time, step.estimate.total_losses, good=verdict == "good")
            yield step

    def to_pandas(self) -> tuple[Any, Any]:
        """Return the tables of `Estimate.to_pandas`, by `time` first, and with `verdict`."""
        tables: dict[str, list[dict[str, Any]]] = {"buses": [], "branches": []}
        for step in self:
            result = step.estimate._with_ids()
            when = {"time": step.time, "label": step.label, "verdict": step.audit.verdict}
            for name, rows in tables.items():
                rows += (when | row for row in result[name])
        by_branch = "time", "bus", "to_bus", "circuit"
        return frame(tables["buses"], *by_branch[:2]), frame(tables["branches"], *by_branch)

    def last(self) -> Step:
        """Return the step at the time of the last reading, without the estimates before it."""
        end_s = self._log.end_s if self._log.count else 0.0
        return self.at(
            max(end_s, self._steps.time(len(self) - 1)) if self._steps and self else end_s
        )

    def at(self, time: float) -> Step:
        """Return the step at a time in seconds, as a reading's, without the steps before it."""
        if not math.isfinite(time := plain.real("time", time)):
            raise InputError(f"time is {time}: it must be finite")
        return self._replay().step(time)

    @property
    def bad_data(self) -> list[Episode]:
        """The episodes of bad data in the steps so far: up to 1,000, the gravest first."""
        return self._episodes.gravest()

    @property
    def episodes(self) -> int:
        """How many episodes of bad data there have been in all."""
        return self._episodes.count

    @property
    def violations(self) -> list[Violation]:
        """The violations in the steps so far: up to 5,000 of each kind, the gravest first."""
        return self._violations.gravest()

    @property
    def possible_violations(self) -> list[Violation]:
        """The places that raised no alarm, but were over 50% likely past a limit at some time."""
        return self._violations.possible()

    @property
    def violation_count(self) -> int:
        """How many violations there have been in all."""
        return self._violations.count

    @property
    def lost_energy(self) -> LostEnergy | None:
        """The energy lost in the steps so far, or None in DC, which has no losses."""
        return self._energy.total() if self._energy else None

    @property
    def observable(self) -> dict[str, float]:
        """The `fewest`, `mean` and `most` of all `buses` that were observable at a step so far."""
        counts = self._observable or Counter([0])
        mean = sum(buses * times for buses, times in counts.items()) / counts.total()
        found = {"fewest": min(counts), "mean": mean, "most": max(counts)}
        return {"buses": len(self.grid.buses)} | found

    def summary(self) -> dict[str, Any]:
        """Return what `--summary` writes in JSON, for the steps so far."""
        energy = self.lost_energy
        return {
            "violations": [each.to_json() for each in self.violations],
            "violation_count": self.violation_count,
            "lost_energy": energy and energy.to_json(),
            "observable": self.observable,
        }

    def label(self, time: float) -> str:
        return shown(time, self._log.first_moment)

    def _replay(self) -> _Replay:
        replay, self._first = self._first, None
        instants = (self._steps or self._log).instants()
        return replay or _Replay(self._log, instants, self._lifetime_s, self.limits, self._options)


class _Replay:
    """One pass through the readings."""

    def __init__(
        self,
        readings: ReadingLog,
        instants: Iterator[Samples],
        lifetime_s: float | None,
        limits: Limits,
        options: dict[str, Any],
    ) -> None:
        self._log, self._instants = readings, instants
        self._next = next(self._instants, None)
        self._snapshots = _Snapshots(readings, estimator_for(readings, **options))
        self._options, self._statistics = options, meter_statistics(readings)
        self._lifetimes_s = np.array([lifetime_s or h.lifetime_s for h in self._statistics])
        self._is_state, self._limits = ~readings.analog, limits
        periods_s = np.array([each.period_s for each in self._statistics])
        periods_s[list(readings.on_change)] = math.inf
        periods_s = periods_s[readings.analog]
        # The longest gap in time that is no hole in the file.
        self.longest_s = 2 * float(np.median(periods_s)) if len(periods_s) else 0.0
        self._latest = _LatestSamples(len(readings.meters))
        self._stuck = StuckSamples(readings, self._statistics)
        self._positions: dict[Quantity, float] = {}
        self._untold: deque[tuple[list[Reading], Samples]] = deque()  # moves, and then values
        self._repeats = False

    def step(self, time_s: float) -> Step:
        while self._next is not None and self._next["time"][0] <= time_s:
            self._take(self._next)
            self._next = next(self._instants, None)
        self._stuck.meters.keep_time(time_s)
        estimate, audit = self._estimated(time_s)
        audit = audit._with_stuck(self._log.grid, self._stuck.meters)
        label = shown(time_s, self._log.first_moment)
        return Step(time_s, label, estimate.with_limits(self._limits), audit)

    def _estimated(self, time_s: float) -> tuple[Estimate, Audit]:
        held = self._latest.held(time_s)
        if len(held) and (held["time"] == time_s).all():
            self._tell(but=RECENT_SNAPSHOTS, values=False)
            self._snapshots.estimator._expect(time_s)
            estimate, audit = self._snapshots.of(held)
            if not (audit.bad_data and self._has_jumped(held)):
                return estimate, audit
        self._tell(but=0)
        return self._live.estimate(time_s), self._live.audit(time_s)

    def _has_jumped(self, samples: Samples) -> bool:
        """Whether a value has jumped, so that the past may show which reading is to blame."""
        meters = samples["meter"]
        usual = np.maximum(
            [self._statistics[at].mean_square for at in meters], 2 * samples["std"] ** 2
        )
        changes = samples["value"] - self._latest.before[meters]
        return bool((changes**2 > JUMP_SIGMAS**2 * usual).any())

    def _take(self, instant: Samples) -> None:
        is_state = self._is_state[instant["meter"]]
        values, moves = instant[~is_state], self._moves(instant[is_state])
        for reading in moves:
            self._snapshots.estimator.feed(replace(reading, time=None))
        own = values["lifetime_s"]
        values["lifetime_s"] = np.where(np.isnan(own), self._lifetimes_s[values["meter"]], own)
        values = self._stuck.without_stuck(values)
        if not self._latest.put(values) and not self._repeats:
            self._repeats, when = True, shown(values["time"][0], self._log.first_moment)
            log.warning(
                "%s: a meter has two values at %s, as when clocks go back: the later row counts "
                "(--timezone keeps both)",
                *(self._log.source, when),
            )
        self._untold.append((moves, values))
        self._tell(but=MOST_UNTOLD)

    def _moves(self, states: Samples) -> list[Reading]:
        """Return the positions that have changed. An export repeats each one in every row."""
        moves: list[Reading] = []
        for at, (meter, value) in enumerate(states[["meter", "value"]].tolist()):
            equipment = equipment_of(self._log.meters[meter].quantity, self._log.grid)
            if self._positions.get(equipment) != value:
                self._positions[equipment] = value
                moves += self._log.readings(states[at : at + 1])
        return moves

    def _tell(self, *, but: int, values: bool = True) -> None:
        while len(self._untold) > but:
            moves, samples = self._untold.popleft()
            samples["held"] = True  # They have been tested, against more of the past than it knows.
            for reading in (*moves, *(self._log.readings(samples) if values else ())):
                self._live.feed(reading)

    @cached_property
    def _live(self) -> Estimator:
        live = estimator_for(self._log, **self._options)
        for meter, known in zip(self._log.meters, self._statistics, strict=True):
            if known.changes:
                live._intake.statistics[meter.quantity, meter.name] = known
        return live


class _LatestSamples:
    """Each meter's latest sample. Meters that have expired add nothing to the work of a step."""

    def __init__(self, meters: int) -> None:
        self._samples = np.zeros(meters, SAMPLE)
        self._samples["value"] = math.nan
        self.before = self._samples["value"].copy()  # each meter's value until then
        self._listed = [np.zeros(0, np.int64)]  # the meters that may be held
        self._is_listed = np.zeros(meters, bool)

    def put(self, samples: Samples) -> bool:
        """Take the samples of one time. Returns whether no meter has two values among them."""
        meters = samples["meter"]
        self.before[meters] = self._samples["value"][meters]
        self._samples[meters] = samples
        if len(new := meters[~self._is_listed[meters]]):
            self._is_listed[new] = True
            self._listed.append(new)
        return bool((self._samples["value"][meters] == samples["value"]).all())

    def held(self, time_s: float) -> Samples:
        """Return the samples that have not expired, by meter. Time cannot go back."""
        meters = np.unique(np.concatenate(self._listed)) if self._listed[1:] else self._listed[0]
        samples = self._samples[meters]
        self._is_listed[meters] = held = time_s - samples["time"] < samples["lifetime_s"]
        self._listed = [meters[held]]
        return samples if held.all() else samples[held]


class _Snapshots:
    def __init__(self, readings: ReadingLog, estimator: Estimator) -> None:
        self._log, self.estimator = readings, estimator
        self._scan: Scan | None = None
        self._scanned = np.zeros(0, SAMPLE)

    def of(self, samples: Samples) -> tuple[Estimate, Audit]:
        before, self._scanned = self._scanned, samples
        if self._scan and np.array_equal(before["meter"], samples["meter"]):
            stds = None if np.array_equal(before["std"], samples["std"]) else samples["std"]
            self._scan.feed(samples["value"], stds=stds, rows=samples["row"])
        else:
            for reading in self._log.readings(before[~np.isin(before["meter"], samples["meter"])]):
                self.estimator.withdraw(reading)
            self._scan = self.estimator.scan(self._log.readings(samples))
        return self.estimator.estimate(), self.estimator.audit()
