"""Meters that report together, whose values go into the estimate as one array."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from edgebp.arrays import Floats
from edgebp.errors import InputError
from edgebp.inference.area import Area
from edgebp.inference.audit import Residual
from edgebp.inference.intake import TIMELESS, Intake
from edgebp.inference.overlay import Overlay
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.meters import MeterKey
from edgebp.measurement.reading import MAX_STD, MIN_STD, Quantity, Reading, limits

if TYPE_CHECKING:
    from edgebp.inference.estimator import Estimator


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
        self._stds: Floats | None = None  # once they are not those of the first readings
        self.feed([reading.value for reading in self._readings.values()])

    def feed(
        self, values: ArrayLike, *, stds: ArrayLike | None = None, rows: Sequence[int] | None = None
    ) -> None:
        """Take a new value for each meter, in the order of the first readings. New standard
        deviations hold until the next are given."""
        array = self._checked("value", values, self._lowest, self._highest)
        if rows is not None and len(rows) != len(array):
            raise InputError(f"this scan has {len(array)} meters, not {len(rows)} rows")
        if stds is not None:
            self._stds = self._checked("std", stds, *np.full((len(array), 2), (MIN_STD, MAX_STD)).T)
        self._estimator._feed_scan(Scanned(self, array, self._stds, rows))

    def _checked(self, what: str, given: ArrayLike, lowest: Floats, highest: Floats) -> Floats:
        try:
            array = np.array(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"a scan's {what}s must be numbers: {error}") from None
        if array.shape != lowest.shape:
            raise InputError(f"this scan has {len(lowest)} meters, not {array.shape}")
        sound = (array >= lowest) & (array <= highest)
        if np.count_nonzero(sound) < len(sound):
            at = int(sound.argmin())
            within = f"from {lowest[at]:g} to {highest[at]:g}"
            raise InputError(f"{what} {at} is {array[at]:g}: it must be {within}")
        return array


class Scanned(NamedTuple):
    scan: Scan
    values: Floats
    stds: Floats | None
    rows: Sequence[int] | None

    def readings(self) -> Iterator[tuple[MeterKey, Reading]]:
        firsts = self.scan._readings
        rows: Sequence[int | None] = self.rows or [each.row for each in firsts.values()]
        stds = [each.std for each in firsts.values()] if self.stds is None else self.stds.tolist()
        columns = self.values.tolist(), stds, rows
        for (key, first), value, std, row in zip(firsts.items(), *columns, strict=True):
            least = 0.0 if KINDS[first.kind].in_amperes else value  # only noise reads less
            yield key, replace(first, value=max(value, least), std=std, row=row)


class ScanIntake:
    """A scan's values overlay its meters, which are told only when something needs them."""

    def __init__(self, area: Area, intake: Intake, *, overlays: bool) -> None:
        self._area, self._intake, self._overlays = area, intake, overlays
        self.untold: Scanned | None = None
        self._overlaid: tuple[Scan, Overlay] | None = None  # the scan whose meters are in place

    def take(self, scanned: Scanned) -> None:
        if self.untold and self.untold.scan is not scanned.scan:
            self.tell_meters()
        self.untold = scanned
        if self._overlaid and self._overlaid[0] is scanned.scan:
            overlay = self._overlaid[1]
            overlay.values = scanned.values
            overlay.variances = None if scanned.stds is None else scanned.stds**2
            self._area.overlay(overlay)
        else:
            self._overlaid = None

    def make_way(self, quantity: Quantity, reading: Reading) -> None:
        """For a reading. Only one of a meter outside the scan leaves the overlay as it is."""
        self.bring_into_force()
        if self._overlaid and (
            (quantity, reading.meter) in self._overlaid[0]._readings or KINDS[reading.kind].is_state
        ):
            self.tell_meters()
            self._overlaid = None

    def bring_into_force(self) -> None:
        if self.untold and not self._overlaid:
            self.tell_meters()

    def tell_meters(self) -> None:
        if not self.untold:
            return
        scanned, keys, self.untold = self.untold, self.untold.scan._readings, None
        for (quantity, _), reading in scanned.readings():
            self._intake.take(reading, quantity, TIMELESS)
        self._area.overlay(None)
        # An ammeter's rows depend on what it reads.
        if self._overlays and not self._overlaid and not any(map(_of_current, keys)):
            meters = [self._area.meters[key] for key in keys]
            self._overlaid = scanned.scan, Overlay(meters, scanned.values)


def _of_current(key: MeterKey) -> bool:
    kind = KINDS[key[0].kind]
    return kind.in_amperes or kind.wraps


class Deferred(Sequence[Residual]):
    """Listing them takes many times as long as the audit of a scan, and few callers look."""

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
