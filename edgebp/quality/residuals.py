"""Residual analysis: how far each reading lies from what all the others predict.

A reading's normalized residual is |value - prediction| / √(its variance + the prediction's), where
the prediction leaves the reading out. That equals the textbook |residual| / √(its variance ×
redundancy), which needs no second estimate. A reading whose prediction is unobservable is
*critical*: the estimate fits it whatever it reads, so it cannot be tested. Forecasts take
no part in any of this.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from edgebp.errors import Breakdown
from edgebp.measurement.meters import Meter
from edgebp.measurement.prior import OBSERVABLE_STD, PSEUDO_VARIANCE
from edgebp.measurement.reading import Reading
from edgebp.quality.chi_square import chi_square_tail
from edgebp.quality.diagnosis.evidence import Measurement
from edgebp.quality.tuning import RELEASE, SEEN_BY_READINGS, TIE
from edgebp.solver.area import Area
from edgebp.solver.gauss_newton.reweighting import Iteration
from edgebp.solver.gauss_newton.tuning import SHORT
from edgebp.solver.linearisation import Linearisation

LEAST_REDUNDANCY = 1e-22  # below this it is rounding noise
TOO_SURE = LEAST_REDUNDANCY * OBSERVABLE_STD**2  # a variance that can get there uncritically
CHECKED_BY_AMMETERS = 0.05  # a redundancy that no pseudo-measurement gives a real meter


@dataclass(frozen=True, slots=True)
class Residual:
    reading: Reading
    std: float  # as it has aged
    difference: float  # between the reading and the estimate, as an absolute value
    normalized: float | None  # None if the reading is critical
    rejected: bool
    unconfirmed: bool = False  # it has jumped, and hardly counts until something confirms that
    flagged: bool = False  # it is among the bad data

    def to_json(self) -> dict[str, Any]:
        reading = self.reading
        return {
            "kind": reading.kind,
            "bus": reading.bus,
            "to_bus": reading.to_bus,
            "circuit": reading.circuit,
            "meter": reading.meter or None,
            "row": reading.row,
            "value": reading.value,
            "std": self.std,
            "residual": self.difference,
            "normalized_residual": self.normalized,
            "testable": self.normalized is not None,
            "rejected": self.rejected,
            "unconfirmed": self.unconfirmed,
        }


def worst_first(residuals: Iterable[Residual]) -> list[Residual]:
    """Return the residuals that are flagged, the largest first."""
    flagged = (each for each in residuals if each.flagged)
    return sorted(flagged, key=lambda each: -(each.normalized or 0.0))


class ResidualSummary(NamedTuple):
    """What one area's residual analysis tells the others. It adds up along the tree."""

    chi_square: float = 0.0
    freedom: float = 0.0
    worst: float = 0.0  # the two largest normalized residuals among the readings in use
    runner_up: float = 0.0
    step: float = 0.0  # the longest Gauss-Newton step that is still to be taken
    returning: bool = False  # whether a rejected meter agrees again
    failed: bool = False  # whether an area has given up on those steps

    @classmethod
    def total(cls, shares: Iterable[ResidualSummary]) -> ResidualSummary:
        chi_squares, freedoms, worst, runners_up, steps, returning, failed = zip(
            *shares, strict=True
        )
        second, first = sorted(worst + runners_up)[-2:]
        return cls(
            sum(chi_squares), sum(freedoms), first, second, max(steps), any(returning), any(failed)
        )

    @property
    def premature(self) -> bool:
        """Whether the AC search is still so far off that these are not the estimate's residuals."""
        return self.step > SHORT and not self.failed

    def p_value(self) -> float:
        return chi_square_tail(self.chi_square, round(self.freedom))

    def single_out(self, threshold: float) -> bool:
        """Whether one reading is to be rejected next."""
        return self.worst > threshold and not (self.tie(threshold) or self.returning)

    def tie(self, threshold: float) -> bool:
        return self.worst > threshold and self.runner_up >= self.worst * (1 - TIE)


class ResidualAnalysis:
    """An area's readings set against its belief at one moment, which needs every message.

    The meters that have `jumped` are listed as unconfirmed, and count as no conflict.
    """

    def __init__(
        self,
        area: Area,
        threshold: float,
        newton: Iteration | None = None,
        jumped: Iterable[Meter] = (),
    ) -> None:
        linear, table = area.linearisation(), area.meters
        self.first_bus = area.buses[0]
        self.share = len(area.buses) / len(area.prior.grid.buses)  # of the whole grid
        self._rows, self.meters, metered = linear.rows, linear.rows.meters, linear.rows.metered
        lines = linear.rows.lines[metered]
        self._snapshot, self._values = table.snapshot(lines), table.values[lines]
        left_out = table.rejected[lines].nonzero()[0].tolist()
        self.rejected = {self.meters[at] for at in left_out}
        self._variances = np.maximum(table.variances[lines], linear.least_variances[metered])
        chi_square, freedom = self._test(linear, left_out)
        # Of the area's own parameters whose normalized residuals are large: the worst at each bus.
        self.strained: dict[int, float] = {}
        self.tested_figures = 0
        if len(self._rows.parameters):
            squares, shares = self._test_parameters(area, RELEASE * threshold)
            chi_square, freedom = chi_square + squares, freedom + shares

        scores = np.where(self._testable, self._normalized, 0.0)
        self._scores = np.zeros(len(linear.offsets))
        self._scores[metered] = scores
        self._unconfirmed: dict[int, Residual] = {}
        for row in (self._rows.row_of[meter] for meter in jumped if meter in self._rows.row_of):
            at = int(metered.searchsorted(row))
            self._unconfirmed[at], scores[at] = self._as_unconfirmed(at, linear), -1.0
        self.jumped = [self.meters[at] for at in self._unconfirmed]
        over = sorted((scores > threshold).nonzero()[0].tolist(), key=lambda at: -scores[at])
        # Rejected or not, the worst first.
        self.conflicts = {self.meters[at]: float(scores[at]) for at in over}
        self.returning = [self.meters[at] for at in left_out if 0 <= scores[at] <= threshold]

        if left_out:
            scores[left_out] = -1.0
        self.worst, first, second = None, 0.0, 0.0
        if len(scores) and scores[worst := scores.argmax()] >= 0:
            self.worst, first, scores[worst] = self.meters[worst], float(scores[worst]), 0.0
            second = scores.item(scores.argmax())
        step, failed = (newton.pending(), newton.failed) if newton else (0.0, False)
        if not math.isfinite(chi_square + freedom + first + second + step):
            raise Breakdown("a result is not finite")
        self.summary = ResidualSummary(
            chi_square, freedom, first, second, step, bool(self.returning), failed
        )

    def _test(self, linear: Linearisation, left_out: list[int]) -> tuple[float, float]:
        """Find each normalized residual, and return chi-square and its degrees of freedom."""
        rows, own, layer = linear.rows.metered, self._variances, linear.tested
        differences, redundancy = np.abs(layer.residuals()[rows]), layer.redundancy()[rows]
        firm = linear.strict.redundancy()[rows]
        # Without the reading, its prediction's variance is the fitted one over its redundancy.
        testable = linear.strict.variances()[rows] < OBSERVABLE_STD**2 * firm
        testable &= firm > LEAST_REDUNDANCY
        spread = own * redundancy
        if left_out:
            spread[left_out] = own[left_out] + layer.variances()[rows[left_out]]
            redundancy[left_out] = 0.0
        if linear.rows.currents:  # An ammeter makes nothing observable, but can check others.
            testable |= redundancy > CHECKED_BY_AMMETERS
        normalized = differences / np.sqrt(np.where(testable, spread, 1.0))
        if np.count_nonzero(own < TOO_SURE):
            for at in np.flatnonzero((firm <= LEAST_REDUNDANCY) & (own < TOO_SURE)).tolist():
                if (predicted := _prediction(linear, rows[at], self._values[at])) is not None:
                    std = math.sqrt(own[at] + predicted[1])
                    testable[at], normalized[at] = True, abs(predicted[0]) / std
                    differences[at] = normalized[at] * own[at] / std
        self._differences, self._normalized, self._testable = differences, normalized, testable
        self._redundancy = redundancy
        squares = differences * differences / own
        if left_out:
            squares[left_out] = 0.0
        return float(squares.sum()), float(redundancy.sum())

    def _test_parameters(self, area: Area, least: float) -> tuple[float, float]:
        """Test what is known of the parameters as if it were readings, and return its share of
        chi-square and of the degrees of freedom."""
        linear, rows = area.linearisation(), self._rows.parameters
        squares = linear.tested.residuals()[rows] ** 2 / linear.variances[rows]
        redundancy = linear.tested.redundancy()[rows]
        testable = linear.strict.redundancy()[rows] > SEEN_BY_READINGS
        self.tested_figures = int(np.count_nonzero(testable))
        scores = np.sqrt(squares * testable / np.maximum(redundancy, SEEN_BY_READINGS))
        for at in sorted(np.flatnonzero(scores > least), key=scores.__getitem__):
            bus = area.prior.grid.buses[self._rows.buses[rows[at]]]
            self.strained[bus.number] = scores.item(at)
        return float(squares.sum()), float(redundancy.sum())

    def score(self, meter: Meter) -> float | None:
        """Return a meter's normalized residual: 0 if it is critical, and None if set aside."""
        row = self._rows.row_of.get(meter)
        return None if row is None else float(self._scores[row])

    @property
    def tested_readings(self) -> int:
        return int(np.count_nonzero(self._testable))

    def redundancy(self, meter: Meter) -> float:
        """Return the share of its residual's variance that a meter's own error gives."""
        return float(self._redundancy[self._rows.metered.searchsorted(self._rows.row_of[meter])])

    def measurements(self) -> Iterator[Measurement]:
        """Yield the readings as they were analysed, whatever their meters have read since."""
        for meter, value, variance in zip(
            self.meters, self._values.tolist(), self._variances.tolist(), strict=True
        ):
            yield Measurement(meter.quantity, meter.name, value, variance)

    @cached_property
    def _readings(self) -> list[Reading]:
        return list(self._snapshot)

    def residuals(self, flagged: Container[Meter] = ()) -> list[Residual]:
        """Return the residual of each of `meters`."""
        arrays = np.sqrt(self._variances), self._differences, self._normalized, self._testable
        listed = [
            Residual(
                reading, std, gap, n if test else None, m in self.rejected, False, m in flagged
            )
            for m, reading, std, gap, n, test in zip(
                self.meters, self._readings, *(a.tolist() for a in arrays), strict=True
            )
        ]
        for at, residual in self._unconfirmed.items():
            listed[at] = residual
        return listed

    def _as_unconfirmed(self, at: int, linear: Linearisation) -> Residual:
        """Return the residual of a reading that has jumped, as at its stated standard deviation.

        It is set against the other readings, or if they predict nothing, against its meter's last.
        """
        meter, row = self.meters[at], linear.rows.metered[at]
        assert meter.jump
        residual = Residual(
            meter.reading, meter.variance**0.5, float(self._differences[at]), None, meter.rejected
        )
        difference, variance = meter.jump.size, meter.jump.variance
        if self._testable[at]:
            share = 1.0 if meter.rejected else linear.tested.redundancy()[row]
            difference = residual.difference / share
            variance = linear.tested.variances()[row] / share
        normalized = float(difference / math.sqrt(meter.stated_variance + variance))
        return replace(residual, normalized=normalized, unconfirmed=True, flagged=True)


def _prediction(linear: Linearisation, row: int, value: float) -> tuple[float, float] | None:
    """Return how far a reading is from the estimate without it, and that estimate's variance.

    This tests one that claims such accuracy that its residual is lost in rounding. It returns None
    for a critical one.
    """
    if linear.strict.supposing(row, 1.0 / PSEUDO_VARIANCE)[1] >= OBSERVABLE_STD**2:
        return None
    fitted, variance = linear.tested.supposing(row, 1.0 / PSEUDO_VARIANCE)
    return float(value - linear.offsets[row] - fitted), variance
