"""Meters that report together, and the shortcut that their estimates and audits can take."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from edgebp.arrays import Floats
from edgebp.errors import InputError
from edgebp.inference.area import Area
from edgebp.inference.audit import Audit, Examination, Findings, Residual, chi_square_tail
from edgebp.inference.estimate import Estimate
from edgebp.inference.flags import MISFIT_P
from edgebp.inference.plausibility import Plausibility
from edgebp.inference.schedule import Schedule
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.meters import MeterKey
from edgebp.measurement.reading import Reading, limits

if TYPE_CHECKING:
    from edgebp.inference.estimator import Estimator

ROUNDING = 1e-12  # of a value, in a residual that is a plain difference
MOST_ERROR = 1e-6  # that this may bring into a normalized residual


class Scan:
    """Meters that report together, and do not age. `Estimator.scan` makes one."""

    def __init__(self, estimator: Estimator, readings: Iterable[Reading]) -> None:
        self._estimator = estimator
        self._readings: dict[MeterKey, Reading] = {}
        for position, given in enumerate(readings):
            reading, quantity = estimator._intake.check(replace(given, time=None))
            if KINDS[reading.kind].is_state:
                raise InputError(
                    f"reading {position} is a {reading.kind}: feed those one at a time"
                )
            if self._readings.setdefault((quantity, reading.meter), reading) is not reading:
                raise InputError(f"reading {position} repeats a meter: give each its own `meter`")
        within = np.array([limits(reading) for reading in self._readings.values()])
        self._lowest, self._highest = within.reshape(-1, 2).T.copy()
        self.feed([reading.value for reading in self._readings.values()])

    def feed(self, values: ArrayLike, *, rows: Sequence[int] | None = None) -> None:
        """Take a new value for each meter, in the order of the first readings."""
        try:
            array = np.array(values, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"a scan's values must be numbers: {error}") from None
        if array.shape != (len(self._readings),):
            raise InputError(f"this scan has {len(self._readings)} meters, not {array.shape}")
        if rows is not None and len(rows) != len(array):
            raise InputError(f"this scan has {len(array)} meters, not {len(rows)} rows")
        sound = (array >= self._lowest) & (array <= self._highest)
        if not sound.all():
            at = int(sound.argmin())
            within = f"from {self._lowest[at]:g} to {self._highest[at]:g}"
            raise InputError(f"value {at} is {array[at]:g}: it must be {within}")
        estimator = self._estimator
        if estimator._scanned and estimator._scanned.scan is not self:
            estimator._take_scan()
        estimator._scanned = Scanned(self, array, rows)


class Scanned(NamedTuple):
    scan: Scan
    values: Floats
    rows: Sequence[int] | None

    def readings(self) -> Iterator[Reading]:
        firsts = self.scan._readings.values()
        rows: Sequence[int | None] = self.rows or [reading.row for reading in firsts]
        for first, value, row in zip(firsts, self.values.tolist(), rows, strict=True):
            yield replace(first, value=value, row=row)


class Shortcut:
    """For an area in which no meter is rejected. It is good while only the scan's values change.

    It can tell that all is well. Whatever else there is to find is left to a full audit.
    """

    def __init__(self, area: Area, scan: Scan, threshold: float, plausible: Plausibility) -> None:
        self.scan, self._threshold, self._plausibility = scan, threshold, plausible
        meters = [area.meters[key] for key in scan._readings]
        self._schedule, self._audits = Schedule(area, meters), len(meters) == len(area.meters)
        examined = Examination(area, threshold)
        place = {meter: at for at, meter in enumerate(meters)}
        self._in_use = [place.get(meter, 0) for meter in examined.meters]
        self._stds = np.sqrt([meter.variance for meter in examined.meters])
        self._spreads, self._freedom = np.array(examined.spreads), examined.findings.freedom
        self._least_std = float(np.fmin(self._stds, self._spreads).min(initial=math.inf))

    def estimate(self, scanned: Scanned) -> Estimate:
        return self._schedule(scanned.values)

    def audit(self, scanned: Scanned) -> Audit | None:
        rounding = ROUNDING * np.abs(scanned.values).max(initial=0.0)
        if not self._audits or rounding > MOST_ERROR * self._least_std:
            return None
        estimate = self.estimate(scanned)
        differences = np.abs(self._schedule.residuals()[self._in_use])
        normalized = differences / self._spreads
        chi_square = float(np.square(differences / self._stds).sum())
        if (
            (normalized > self._threshold - MOST_ERROR).any()
            or chi_square_tail(chi_square, round(self._freedom)) < 1.01 * MISFIT_P
            or self._plausibility.doubts(estimate)
        ):
            return None

        def residuals() -> list[Residual]:
            readings = list(scanned.readings())
            columns = self._stds.tolist(), differences.tolist(), normalized.tolist()
            found = (
                Residual(readings[at], std, difference, None if math.isnan(n) else n, False)
                for at, std, difference, n in zip(self._in_use, *columns, strict=True)
            )
            return sorted(found, key=lambda each: each.reading.row or 0)

        findings = Findings(chi_square, self._freedom)
        return Audit(_Deferred(residuals), self._threshold, findings, _none_flagged=True)


class _Deferred(Sequence[Residual]):
    """Listing them takes ten times as long as the audit, and few callers look."""

    def __init__(self, make: Callable[[], list[Residual]]) -> None:
        self._make = make

    @cached_property
    def _listed(self) -> list[Residual]:
        return self._make()

    def __len__(self) -> int:
        return len(self._listed)

    def __getitem__(self, at: Any) -> Any:
        return self._listed[at]

    def __iter__(self) -> Iterator[Residual]:
        return iter(self._listed)

    def __eq__(self, other: object) -> bool:
        return self._listed == other
