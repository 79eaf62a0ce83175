"""The rows of an area's current meters, written so that Gauss-Newton converges at any current.

A magnitude and an angle have no slope at zero, and near it their slopes swing with every step.
The phasor itself is smooth. So each row is the phasor's component along some direction, or across
it. At an ordinary solution that is the phasor's own direction, and the rows are the textbook's.

An ammeter that reads less than the other meters predict draws the phasor toward a circle, of
which its row knows only the tangent. Steps would swing from side to side, so a second row, its
*curvature row*, adds what Newton's method would. That row has no residual at a solution.

Where a PMU gives the angle too, the rows never turn far from what it reads, which leaves one
minimum and no seam at 180 degrees.
"""

from __future__ import annotations

import cmath
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from edgebp.arrays import Flags, Floats
from edgebp.grid.phasors import LEAST_PU, BranchCurrent, Phasor
from edgebp.measurement.meters import Meter

FOLLOWED_DEG = 30.0  # from a PMU's angle, within which rows turn with the phasor
IDLE_SIGMAS = 5.0  # a current under this has no angle to speak of
NEEDED = 0.1  # of the precision that the other meters give, from which a curvature row counts
LEAST_IMPEDANCE_PU = 1e-3


class Row(NamedTuple):
    """A tangent: `value`, plus `slopes` times the moves of the unknowns in `columns`."""

    at: int
    columns: tuple[int, ...]
    value: float
    slopes: list[float]
    precision: float | None = None  # of a curvature row; a meter's row has the meter's


class LoneAmmeter(NamedTuple):
    """An ammeter with no angle beside it, as it is linearised."""

    meter: Meter
    rows: tuple[int, int]  # along its phasor, and across it
    amperes_per_pu: float
    reactive: float  # the amperes at right angles to its bus's voltage


class _End:
    """The meters of one branch end."""

    def __init__(self) -> None:
        self.ammeters: list[Meter] = []
        self.angles: list[Meter] = []


class CurrentRows:
    """The rows of some meters of current. The `curved` rows go to the ammeters, in their order."""

    def __init__(
        self,
        meters: Mapping[Meter, int],
        currents: Mapping[int, BranchCurrent],
        curved: Iterable[int],
    ) -> None:
        self._rows = {meter: row for meter, row in meters.items() if row in currents}
        self._currents = {meter: currents[row] for meter, row in self._rows.items()}
        self._ends = defaultdict[tuple[int, int], _End](_End)
        for meter in sorted(self._rows, key=lambda meter: meter.key):
            end = self._end(meter)
            (end.ammeters if self._currents[meter].amperes else end.angles).append(meter)
        ammeters = [meter for meter in self._rows if self._currents[meter].amperes]
        self._curved = dict(zip(ammeters, curved, strict=False))
        self._straight: set[Meter] = set()  # whose curvature rows are not needed
        short = (m for m, each in self._currents.items() if each.impedance_pu < LEAST_IMPEDANCE_PU)
        self._short = {self._rows[meter]: self._currents[meter] for meter in short}
        self.across_short_branches = list(self._short)
        self._written: object = None
        self.widened: Mapping[Meter, float] = {}  # the least variances of some ammeters
        self.bearings: dict[Meter, complex] = {}  # that some ammeters' rows have for one step

    def outdated(self) -> bool:
        """Whether a meter's value or variance has changed since this was last asked."""
        before = self._written
        self._written = [(m.value, m.variance, m.stated_variance) for m in self._rows]
        return self._written != before

    def ambiguous(self) -> list[int]:
        """Return the rows of lone magnitudes, which leave two solutions and determine nothing."""
        return [
            self._rows[meter]
            for end in self._ends.values()
            for meter in end.ammeters
            if not meter.rejected and all(angle.rejected for angle in end.angles)
        ]

    def lone(self, point: Floats, dead: Flags | None) -> list[LoneAmmeter]:
        """Return the ammeters in use whose rows turn with their phasors."""
        listed, found = point.tolist(), []
        for meter, curved in self._curved.items():
            current = self._currents[meter]
            if not (meter.rejected or self._guide(meter) or _is_dead(current, dead)):
                assert current.amperes
                near = cmath.rect(current.amperes, -math.radians(listed[current.columns[0]]))
                reactive = (current.at(listed).value * near).imag
                rows = self._rows[meter], curved
                found.append(LoneAmmeter(meter, rows, current.amperes, reactive))
        return found

    def turn(self, point: Floats, radians: Mapping[Meter, float]) -> None:
        """Turn some ammeters' rows away from their phasors, for the next step to lead there."""
        listed = point.tolist()
        self.bearings = {
            meter: _direction(self._currents[meter].at(listed).value) * cmath.rect(1.0, angle)
            for meter, angle in radians.items()
        }

    def rows(self, point: Floats, dead: Flags | None = None) -> Iterator[Row]:
        """Yield the tangents at a point, of which the `dead` columns are dead buses' voltages."""
        listed = point.tolist()
        for end in self._ends.values():
            current = self._currents[(end.ammeters or end.angles)[0]]
            if _is_dead(current, dead):
                yield from self._without_voltage(end)
                continue
            phasor = current.at(listed)
            for meter in end.ammeters:
                yield from self._magnitude(meter, phasor)
            for meter in end.angles:
                yield self._angle(meter, phasor)

    def plain_rows(self, point: Floats) -> Iterator[Row]:
        """Yield rows that ignore what the meters read, for judging what is observable."""
        listed = point.tolist()
        for meter, row in self._rows.items():
            current = self._currents[meter]
            phasor = current.at(listed)
            scale = current.amperes or 1j * math.degrees(1 / max(abs(phasor.value), LEAST_PU))
            yield _component(row, current, phasor, scale * _direction(phasor.value))
            if meter in self._curved:
                yield self._across(meter, phasor, _direction(phasor.value))

    def review_curvatures(self, point: Floats, variances: Floats) -> None:
        """Choose the curvature rows that a step to that point needs, given the fitted variances.

        Most are not needed, and would only alter the standard deviations. The step ends any turn.
        """
        listed, self.bearings = point.tolist(), {}
        self._straight = {
            meter
            for meter, row in self._curved.items()
            if self._curvature(meter, self._currents[meter].at(listed)) * variances[row] < NEEDED
        }

    def changes(self, move: Floats, point: Floats) -> list[float]:
        """Return two more changes for a step to count, for each current across a short branch.

        A move of the voltages that is otherwise too small to matter can turn such a current about.
        """
        moves, listed = move.tolist(), point.tolist()
        changes: list[float] = []
        for current in self._short.values():
            slopes = zip(current.at(listed).slopes, current.columns, strict=True)
            change = LEAST_IMPEDANCE_PU * sum(slope * moves[at] for slope, at in slopes)
            changes += change.real, change.imag
        return changes

    def _end(self, meter: Meter) -> _End:
        return self._ends[meter.quantity.bus, meter.quantity.branch]

    def _guide(self, ammeter: Meter) -> Meter | None:
        angles = self._end(ammeter).angles
        return next((m for m in angles if not m.rejected and m.variance < FOLLOWED_DEG**2), None)

    def _without_voltage(self, end: _End) -> Iterator[Row]:
        """Yield rows with no slope, by which the current is 0 and any angle of it fits."""
        for meter in end.ammeters + end.angles:
            current = self._currents[meter]
            value, flat = 0.0 if current.amperes else meter.value, [0.0] * len(current.columns)
            yield Row(self._rows[meter], current.columns, value, flat)
            if current.amperes:
                yield Row(self._curved[meter], current.columns, 0.0, flat, 0.0)

    def _magnitude(self, meter: Meter, phasor: Phasor) -> tuple[Row, Row]:
        current, guide = self._currents[meter], self._guide(meter)
        assert current.amperes
        direction = self.bearings.get(meter) or _direction(phasor.value)
        if guide:
            direction = cmath.rect(1.0, math.radians(self._bearing_deg(guide, phasor)))
        along = _component(self._rows[meter], current, phasor, current.amperes * direction)
        straight = meter in self._straight or meter in self.bearings
        precision = 0.0 if straight else self._curvature(meter, phasor)
        return along, self._across(meter, phasor, direction)._replace(precision=precision)

    def _across(self, ammeter: Meter, phasor: Phasor, direction: complex) -> Row:
        current = self._currents[ammeter]
        assert current.amperes
        row = _component(self._curved[ammeter], current, phasor, current.amperes * direction * 1j)
        # It turns with the near voltage, so that it says nothing of the angles as a whole.
        row.slopes[0] = -row.slopes[2]
        return row._replace(value=0.0)

    def _curvature(self, ammeter: Meter, phasor: Phasor) -> float:
        """Return the curvature of an ammeter's squared error across the phasor, if positive."""
        amperes = abs(phasor.value) * (self._currents[ammeter].amperes or 0.0)
        if ammeter.rejected or self._guide(ammeter) or amperes < ammeter.value:
            return 0.0
        variance = max(ammeter.variance, self.widened.get(ammeter, 0.0))
        return (1 - ammeter.value / amperes if amperes else 1.0) / variance

    def _angle(self, meter: Meter, phasor: Phasor) -> Row:
        radius_pu = max(abs(phasor.value), LEAST_PU)
        if ammeter := self._ammeter(meter):
            amperes = self._currents[ammeter].amperes or 1.0
            radius_pu = max(radius_pu, ammeter.value / amperes / 2)
            if _is_idle(ammeter):
                # The phasor is then known across as well as it is along, and no better.
                std_pu = math.sqrt(ammeter.stated_variance) / amperes
                radius_pu = std_pu / min(math.radians(meter.stated_variance**0.5), 1 / IDLE_SIGMAS)
        bearing_deg = self._bearing_deg(meter, phasor)
        across = cmath.rect(math.degrees(1 / radius_pu), math.radians(bearing_deg + 90))
        row = _component(self._rows[meter], self._currents[meter], phasor, across)
        return row._replace(value=bearing_deg + row.value)

    def _ammeter(self, angle: Meter) -> Meter | None:
        return next((meter for meter in self._end(angle).ammeters if not meter.rejected), None)

    def _bearing_deg(self, angle: Meter, phasor: Phasor) -> float:
        """Return the phasor's angle if it is near the reading, and else more of the reading."""
        read_deg, ammeter = angle.value, self._ammeter(angle)
        if ammeter and _is_idle(ammeter):
            return read_deg
        own_deg = math.degrees(cmath.phase(phasor.value))
        own_deg += 360 * round((read_deg - own_deg) / 360)
        if (off_deg := abs(own_deg - read_deg)) <= FOLLOWED_DEG:
            return own_deg
        followed_deg = max(3 * FOLLOWED_DEG - off_deg, 0.0) / 2
        return read_deg + math.copysign(followed_deg, own_deg - read_deg)


def _is_dead(current: BranchCurrent, dead: Flags | None) -> bool:
    return dead is not None and bool(dead[current.columns[1]] or dead[current.columns[3]])


def _is_idle(ammeter: Meter) -> bool:
    return ammeter.value**2 < IDLE_SIGMAS**2 * ammeter.stated_variance


def _direction(value: complex) -> complex:
    return value / abs(value) if value else 1 + 0j


def _component(at: int, current: BranchCurrent, phasor: Phasor, axis: complex) -> Row:
    """Return the row of the phasor's component along the axis, times the axis's length."""
    turn = axis.conjugate()
    slopes: Sequence[complex] = phasor.slopes
    return Row(at, current.columns, (turn * phasor.value).real, [(turn * s).real for s in slopes])
