"""Meters that report together, whose values go into the estimate as one array.

The values are taken one at a time, and so more slowly, after a breaker's or a tap's report, if two
scans take turns, if the scan has current meters, and under `reject` while a reading is bad.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from edgebp.arrays import Floats
from edgebp.errors import InputError
from edgebp.measurement import plain
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.meters import TIMELESS, MeterGroup, MeterKey, rewritten
from edgebp.measurement.reading import MAX_STD, MIN_STD, Reading, limits

if TYPE_CHECKING:
    from edgebp.analysis.estimator import Estimator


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
        firsts = self._readings.values()
        self._ammeters = [at for at, each in enumerate(firsts) if KINDS[each.kind].in_amperes]
        self._stds = np.array([each.std for each in firsts])
        self._rows, self._renumbered = [each.row for each in firsts], False
        self._group: MeterGroup | None = None
        self.feed([each.value for each in firsts])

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
        if self._ammeters:  # Only noise reads less.
            array[self._ammeters] = np.maximum(array[self._ammeters], 0.0)
        self._write(array, None if stds is None else self._stds, numbered)

    def _checked(self, what: str, given: ArrayLike, lowest: Floats, highest: Floats) -> Floats:
        array = plain.array(f"a scan's {what}s", given)
        self._check_shape(what, array.shape)
        sound = (array >= lowest) & (array <= highest)
        if np.count_nonzero(sound) < len(sound):
            at = int(sound.argmin())
            within = f"from {lowest[at]:g} to {highest[at]:g}"
            raise InputError(f"{what} {at} is {array[at]:g}: it must be {within}")
        return array

    def _checked_rows(self, given: ArrayLike) -> Any:
        try:
            rows = given if isinstance(given, np.ndarray) else np.array(given, dtype=object)
        except ValueError as error:
            raise InputError(f"a scan's rows must be whole numbers: {error}") from None
        self._check_shape("row", rows.shape)
        if type(rows) is np.ndarray and rows.dtype.kind == "i":  # as from a file, and quickly
            return rows.tolist()
        return [x if x is None else plain.whole(f"row {at}", x) for at, x in enumerate(rows)]

    def _check_shape(self, what: str, shape: tuple[int, ...]) -> None:
        if shape != self._lowest.shape:
            meters = len(self._lowest)
            raise InputError(f"this scan has {meters} meters, but its {what}s have shape {shape}")

    def _write(self, values: Floats, stds: Floats | None, rows: Any) -> None:
        """Write whole columns of the table, unless a meter has been read or dropped on its own."""
        estimator, table = self._estimator, self._estimator._area.meters
        renumbered, self._renumbered = self._renumbered, rows is not None
        rows = self._rows if rows is None and renumbered else rows
        estimator._up_to_date = False
        if self._group and self._group.intact:
            table.write(self._group, values, stds, rows)
            estimator._scanned = self._group
            return
        columns = values.tolist(), self._stds.tolist(), self._rows if rows is None else rows
        for ((quantity, _), first), value, std, row in zip(
            self._readings.items(), *columns, strict=True
        ):
            estimator._intake.take(rewritten(first, value, std, row), quantity, TIMELESS)
        self._group = table.group(self._readings)
