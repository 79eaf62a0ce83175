"""The table of an area's meters, which is the one place where their values are kept.

A single reading and a whole scan both write to its columns, and the equations read from them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import filterfalse
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgebp.arrays import Floats, Indices
from edgebp.grid.state import GridState
from edgebp.measurement.ageing import faded_linearly
from edgebp.measurement.codes import code_of
from edgebp.measurement.drift import Drift
from edgebp.measurement.forecast import Part
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.models import Model
from edgebp.measurement.reading import MAX_STD, Label, Quantity, Reading

MeterKey = tuple[Quantity, str]

FADING_PER_S = 99 / 60  # of an overdue reading's variance: a hundredfold in a minute
TIMELESS = math.inf  # as the time at which a reading was taken, so that it never ages


class Jump(NamedTuple):
    """A sudden change in a meter's value that nothing has confirmed yet."""

    size: float
    before: float  # what the meter read until then,
    variance: float  # and how well that was known


@dataclass(slots=True, eq=False)
class MeterGroup:
    """Meters that are written together. It is `intact` until one of them is written alone."""

    lines: Indices | slice
    intact: bool = True


@dataclass(slots=True, eq=False)
class Meter:
    """One line of the table, with what the meter's past says of how its reading ages."""

    table: MeterTable
    line: int
    quantity: Quantity
    name: str
    taken_at: float = TIMELESS  # on its holder's clock
    lifetime_s: float | None = None
    drift: Drift = field(default_factory=Drift)
    jump: Jump | None = None
    widening: float = 0.0  # the variance that events since the reading have added
    peak: float = 0.0  # the largest magnitude of its single readings
    judged_value: float = 0.0  # what it read when it was last rejected or taken back
    carried: bool = True  # whether its branch, if it has one, was closed at its last reading
    group: MeterGroup | None = None
    label: Label | None = None  # of its last reading, if others like that may `renew` it

    @property
    def key(self) -> MeterKey:
        return self.quantity, self.name

    @property
    def value(self) -> float:
        return self.table.values.item(self.line)

    @property
    def stated_variance(self) -> float:
        return self.table.stds.item(self.line) ** 2

    @property
    def variance(self) -> float:
        """The variance with which the reading counts now that it has aged."""
        return self.table.variances.item(self.line)

    @property
    def rejected(self) -> bool:
        return bool(self.table.rejected[self.line])

    @property
    def template(self) -> Reading:
        """The reading that was last `put`. The meter may have had other values since."""
        return self.table.templates[self.line]  # type: ignore[no-any-return]

    @property
    def reading(self) -> Reading:
        return next(self.table.snapshot(np.array([self.line])))

    @property
    def ages(self) -> bool:
        return self.taken_at < TIMELESS and self.lifetime_s != math.inf

    def overdue(self, now: float) -> bool:
        return now - self.taken_at > self.drift.overdue_s

    def expired(self, now: float) -> bool:
        return now - self.taken_at >= (self.lifetime_s or math.inf)

    def variance_at(self, now: float) -> float:
        """Return the reading's variance at that time, which never falls with age."""
        own, age_s = self.stated_variance, max(now - self.taken_at, 0.0)
        if (end_std := self.template.end_std) is not None:
            assert self.lifetime_s
            return faded_linearly(own, end_std, age_s / self.lifetime_s)
        sudden = self.widening + (self.jump.size**2 if self.jump else 0.0)
        faded = own * self.fading(age_s)
        return min(faded + self.drift.variance(own, age_s) + sudden, MAX_STD**2)

    def fading(self, age_s: float) -> float:
        """Return the factor by which lateness has raised the variance of a reading of that age.

        A meter that has reported only once has no period, and fades from the start.
        """
        late_s = age_s - self.drift.overdue_s if self.drift.period_s else age_s
        return 1 + FADING_PER_S * max(late_s, 0.0)


class MeterTable:
    """The meters at some buses. Each has a line in every column, and line 0 is all zeros."""

    def __init__(self, model: Model, state: GridState, buses: Iterable[int]) -> None:
        self._model, self._state = model, state
        self._by_key: dict[MeterKey, Meter] = {}
        self.at: dict[int, dict[Meter, None]] = {bus: {} for bus in buses}
        # The columns: each quantity's code, its bus's position, how often its meter has read, and
        # the `values_version` at which it last has.
        self.codes, self.buses, self.reports, self.read_at = np.zeros((4, 1), dtype=np.intp)
        self.values, self.stds = np.zeros((2, 1))  # as the readings state them
        self.variances = np.zeros(1)  # as they have aged
        self.rejected = np.zeros(1, dtype=bool)
        # A template is a `Reading`, for its fields that have no column.
        self.file_rows, self.templates = np.zeros((2, 1), dtype=object)
        self.expected: Mapping[Part, tuple[float, float]] = {}  # the forecasts in use
        self._labelled: dict[Label | None, Meter] = {}
        self._free: list[int] = []
        self._set_aside: set[Meter] = set()
        self._with_dead_ends: set[int] = set()  # buses with a meter where nothing can flow
        # For each meter whose branch has opened since it read: the `values_version` by then.
        self._opened_at: dict[Meter, int] = {}
        # These rise with each change to which meters count, to a variance, and to anything else.
        self.rows_version = self.weights_version = self.values_version = 0
        self.reweighings = 0  # counts the changes to variances between readings

    def __iter__(self) -> Iterator[Meter]:
        return iter(self._by_key.values())

    def __len__(self) -> int:
        return len(self._by_key)

    def get(self, key: MeterKey) -> Meter | None:
        return self._by_key.get(key)

    def counting(self, buses: Iterable[int] | None = None) -> list[Meter]:
        """Return the meters that are not set aside, at those buses or else at all."""
        meters = self if buses is None else (meter for bus in buses for meter in self.at[bus])
        return list(filterfalse(self._set_aside.__contains__, meters))

    def carries(self, quantity: Quantity) -> bool:
        _, bus, branch = quantity
        return branch < 0 or self._model.carries(self._state.branches[branch], bus)

    def snapshot(self, lines: Indices) -> Iterator[Reading]:
        """Return the readings that those lines have now, however much later they are listed."""
        columns = self.templates, self.values, self.stds, self.file_rows
        templates, values, stds, file_rows = (column[lines] for column in columns)
        return map(rewritten, templates, map(float, values), map(float, stds), file_rows)

    def put(self, quantity: Quantity, reading: Reading, taken_at: float = TIMELESS) -> Meter:
        """Take a checked reading, in place of the same meter's last."""
        assert reading.std is not None
        key, value, variance = (quantity, reading.meter), reading.value, reading.std**2
        if (meter := self._by_key.get(key)) is None:
            meter = self._add(key)
        elif meter.variance != variance:
            # The digest goes by value and std, and would not show that it is merely fresh again.
            self.reweighings += value == meter.value
            self.weights_version += 1
        line = meter.line
        self.stds[line], self.variances[line] = reading.std, variance
        self.file_rows[line], self.templates[line] = reading.row, reading
        self._record(meter, value)
        meter.taken_at, meter.lifetime_s = taken_at, reading.lifetime_s
        meter.carried = self.carries(quantity)
        if meter.label:
            self._unlabel(meter)
        if meter.group:
            meter.group.intact = False
        if not meter.carried or quantity.bus in self._with_dead_ends:
            self._set_aside_at(quantity.bus)
        return meter

    def _record(self, meter: Meter, value: float) -> None:
        line = meter.line
        self.values[line] = value
        self.reports[line] = self.reports.item(line) + 1
        self.read_at[line] = self.values_version
        self.values_version += 1
        if abs(value) > meter.peak:
            meter.peak = abs(value)

    def label(self, meter: Meter, label: Label) -> None:
        """Note the label of the reading that a meter has just been given, which never ages."""
        if meter.quantity.bus not in self._with_dead_ends:
            meter.label, self._labelled[label] = label, meter

    def _unlabel(self, meter: Meter) -> None:
        self._labelled.pop(meter.label, None)
        meter.label = None

    def renew(self, label: Label | None, reading: Reading) -> bool:
        """Take a reading if it differs from its meter's last only by a sound value, so that all
        else has been checked before. Returns whether it has."""
        if (meter := self._labelled.get(label)) is None:
            return False
        low, high = KINDS[reading.kind].limits
        if not low <= reading.value <= high:
            return False
        self._record(meter, reading.value)
        return True

    def group(self, keys: Iterable[MeterKey]) -> MeterGroup:
        """Join meters that do not age, and have just been `put`, so as to `write` them at once."""
        meters = [self._by_key[key] for key in keys]
        lines = np.array([meter.line for meter in meters], dtype=np.intp)
        in_a_run = len(lines) and (np.diff(lines) == 1).all()
        group = MeterGroup(slice(lines[0], lines[-1] + 1) if in_a_run else lines)
        for meter in meters:
            meter.group = group
        return group

    def write(self, group: MeterGroup, values: Floats, stds: Floats | None, file_rows: Any) -> None:
        """Take a reading from each meter of an intact group. None leaves a column as it is."""
        self.values[group.lines] = values
        self.reports[group.lines] += 1
        self.read_at[group.lines] = self.values_version
        self.values_version += 1
        if stds is not None:
            self.stds[group.lines], self.variances[group.lines] = stds, stds * stds
            self.weights_version += 1
        if file_rows is not None:
            self.file_rows[group.lines] = file_rows
        for bus in tuple(self._with_dead_ends):
            self._set_aside_at(bus)

    def reweigh(self, meter: Meter, now: float) -> None:
        """Bring an ageing meter's variance up to date."""
        if (variance := meter.variance_at(now)) != meter.variance:
            self.variances[meter.line] = variance
            self.reweighings += 1
            self.weights_version += 1

    def expect(self, values: Mapping[Part, tuple[float, float]]) -> bool:
        """Use these forecasts from now on, and return whether they differ from the last."""
        own = {part: each for part, each in sorted(values.items()) if part.quantity.bus in self.at}
        if changed := own != self.expected:
            self.expected = own
            self.rows_version += 1
        return changed

    def set_rejected(self, meter: Meter, rejected: bool) -> None:
        if meter.rejected != rejected:
            self.rejected[meter.line], meter.judged_value = rejected, meter.value
            self.rows_version += 1

    def remove(self, meter: Meter) -> None:
        """Drop a meter. Whoever still holds it finds its last values in a table of its own."""
        del self._by_key[meter.key], self.at[meter.quantity.bus][meter]
        self._unlabel(meter)
        self._free.append(line := meter.line)
        table = MeterTable(self._model, self._state, ())
        vars(table).update({name: each[[line]] for name, each in self._columns().items()})
        meter.table, meter.line = table, 0
        self.rejected[line], self.reports[line] = False, 0
        self._set_aside.discard(meter)
        self._opened_at.pop(meter, None)
        self.rows_version += 1
        if meter.group:
            meter.group.intact = False
        self._set_aside_at(meter.quantity.bus)

    def follow_equipment(self, buses: Iterable[int]) -> None:
        """Take note that the equations of those buses have changed, if any is the table's."""
        for bus in self.at.keys() & buses:
            self.rows_version += 1
            self._set_aside_at(bus)
            for meter in self.at[bus]:
                if meter.group and meter.carried != self.carries(meter.quantity):
                    meter.group.intact = False

    def _add(self, key: MeterKey) -> Meter:
        quantity, meter_name = key
        if not self._free:
            size = len(self.codes)
            self._free = list(reversed(range(size, 2 * size + 3)))
            for name, column in self._columns().items():
                setattr(self, name, np.append(column, np.zeros(size + 3, column.dtype)))
        meter, grid = Meter(self, line := self._free.pop(), quantity, meter_name), self._state.grid
        self.codes[line], self.buses[line] = code_of(grid, quantity), grid.position[quantity.bus]
        self._by_key[key], self.at[quantity.bus][meter] = meter, None
        self.rows_version += 1
        return meter

    def _columns(self) -> dict[str, NDArray[Any]]:
        return {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}

    def _left_out(self, meter: Meter, opened_at: int) -> bool:
        """Whether most other meters at its bus have been read in a later scan than that one.

        A scan may arrive before the news of the opening. It then shows as several meters that have
        been read both since that one and more often.
        """
        at_bus = self.at[meter.quantity.bus]
        others = [each.line for each in at_bus if self.carries(each.quantity) or not each.carried]
        read_at, own = self.read_at[others], meter.line
        ahead = (read_at > self.read_at[own]) & (self.reports[others] > self.reports[own])
        later = (read_at >= opened_at) | (ahead & (ahead.sum() > 1))
        return bool(2 * later.sum() > len(others))

    def _set_aside_at(self, bus: int) -> None:
        """Decide which of a bus's meters are set aside.

        A meter on an open branch counts, since it should read 0. But a current that does not flow
        has no angle. And a reading from before the branch opened would be held against the breaker
        for ever if it does not age, so it is set aside once a later scan has left it out.
        """
        self._with_dead_ends.discard(bus)
        for meter in self.at[bus]:
            self._unlabel(meter)
            opened_at = self._opened_at.pop(meter, self.values_version)
            if aside := not self.carries(meter.quantity):
                self._with_dead_ends.add(bus)
                aside = KINDS[meter.quantity.kind].wraps
                if meter.carried and not meter.ages:
                    self._opened_at[meter] = opened_at
                    aside |= self._left_out(meter, opened_at)
            if aside != (meter in self._set_aside):
                self._set_aside ^= {meter}
                self.rows_version += 1


def rewritten(template: Reading, value: float, std: float, file_row: int | None) -> Reading:
    if (value, std, file_row) == (template.value, template.std, template.row):
        return template
    return replace(template, value=value, std=std, row=file_row)
