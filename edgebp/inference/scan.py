"""Meters that report together, whose values go into the estimate as one array."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from edgebp.arrays import Floats
from edgebp.errors import InputError
from edgebp.inference.area import Area
from edgebp.inference.audit import Residual
from edgebp.inference.intake import TIMELESS, Intake
from edgebp.inference.overlay import Overlay
from edgebp.measurement import plain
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
            try:
                untimed = replace(given, time=None) if isinstance(given, Reading) else given
                reading, quantity = estimator._intake.check(untimed)
            except InputError as error:
                raise InputError(f"reading {position}: {error}") from None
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
        self, values: ArrayLike, *, stds: ArrayLike | None = None, rows: ArrayLike | None = None
    ) -> None:
        """Take a new value for each meter, in the order of the first readings. New standard
        deviations hold until the next are given. `rows` gives each value its `Reading.row`.

        Raises InputError if an argument is faulty, and then nothing has changed.
        """
        array = self._checked("value", values, self._lowest, self._highest)
        numbered = None if rows is None else self._checked_rows(rows)
        if stds is not None:
            self._stds = self._checked("std", stds, *np.full((len(array), 2), (MIN_STD, MAX_STD)).T)
        self._estimator._feed_scan(Scanned(self, array, self._stds, numbered))

    def _checked(self, what: str, given: ArrayLike, lowest: Floats, highest: Floats) -> Floats:
        array = plain.array(f"a scan's {what}s", given)
        self._check_shape(what, array.shape)
        sound = (array >= lowest) & (array <= highest)
        if np.count_nonzero(sound) < len(sound):
            at = int(sound.argmin())
            within = f"from {lowest[at]:g} to {highest[at]:g}"
            raise InputError(f"{what} {at} is {array[at]:g}: it must be {within}")
        return array

    def _checked_rows(self, given: ArrayLike) -> list[int | None]:
        try:
            rows = given if isinstance(given, np.ndarray) else np.array(given, dtype=object)
        except ValueError as error:
            raise InputError(f"a scan's rows must be whole numbers: {error}") from None
        self._check_shape("row", rows.shape)
        if type(rows) is np.ndarray and rows.dtype.kind == "i":  # as from a file, and quickly
            return cast(list[int | None], rows.tolist())
        return [x if x is None else plain.whole(f"row {at}", x) for at, x in enumerate(rows)]

    def _check_shape(self, what: str, shape: tuple[int, ...]) -> None:
        if shape != self._lowest.shape:
            meters = len(self._lowest)
            raise InputError(f"this scan has {meters} meters, but its {what}s have shape {shape}")


class Scanned(NamedTuple):
    scan: Scan
    values: Floats
    stds: Floats | None
    rows: list[int | None] | None

    def readings(self) -> Iterator[tuple[MeterKey, Reading]]:
        firsts = self.scan._readings
        rows = self.rows or [each.row for each in firsts.values()]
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
