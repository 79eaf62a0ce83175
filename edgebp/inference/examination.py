"""An area's readings set against its belief, as audit.py explains."""

from __future__ import annotations

import math
from collections.abc import Container, Iterator, Mapping
from dataclasses import replace

import numpy as np

from edgebp.errors import Breakdown
from edgebp.inference.area import Area
from edgebp.inference.audit import Findings, Residual
from edgebp.inference.diagnosis.evidence import Testimony
from edgebp.inference.linearisation import Linearisation
from edgebp.inference.newton import Newton
from edgebp.measurement.meters import Meter, MeterKey
from edgebp.measurement.prior import OBSERVABLE_STD, PSEUDO_VARIANCE
from edgebp.measurement.reading import Reading

LEAST_REDUNDANCY = 1e-22  # below this it is rounding noise
TOO_SURE = LEAST_REDUNDANCY * OBSERVABLE_STD**2  # a variance that can get there uncritically
CHECKED_BY_AMMETERS = 0.05  # a redundancy that no pseudo-measurement gives a real meter


class Examination:
    """Needs a message from every neighbour. It holds arrays, and lists `residuals` on request."""

    def __init__(self, area: Area, threshold: float, newton: Newton | None = None) -> None:
        linear = area.linearisation()
        self.meters, self._rows = list(linear.meters), linear.meters
        self._readings = [meter.reading for meter in self.meters]
        self._values, own = linear.values[linear.metered], linear.variances[linear.metered]
        left_out = np.flatnonzero(own == math.inf).tolist()
        self.rejected = {self.meters[at] for at in left_out}
        own[left_out] = [self.meters[at].variance for at in left_out]
        self._variances = np.maximum(own, linear.least_variances[linear.metered])
        chi_square, freedom = self._test(linear, left_out)

        scores = np.where(self._testable, self._normalized, 0.0)
        self._scores = np.zeros(len(linear.values))
        self._scores[linear.metered] = scores
        self._unconfirmed: dict[int, Residual] = {}
        for at in [at for at, meter in enumerate(self.meters) if meter.jump]:
            self._unconfirmed[at], scores[at] = self._as_unconfirmed(at, linear), -1.0
        self.jumped = [self.meters[at] for at in self._unconfirmed]
        over = sorted(np.flatnonzero(scores > threshold).tolist(), key=lambda at: -scores[at])
        # Rejected or not, the worst first.
        self.conflicts = {self.meters[at]: float(scores[at]) for at in over}
        self.returning = [self.meters[at] for at in left_out if 0 <= scores[at] <= threshold]

        scores[left_out] = -1.0
        self.worst, first = None, 0.0
        if len(scores) and scores[worst := scores.argmax()] >= 0:
            self.worst, first, scores[worst] = self.meters[worst], float(scores[worst]), 0.0
        second = float(scores.max(initial=0.0))
        step, failed = (newton.pending(), newton.failed) if newton else (0.0, False)
        if not math.isfinite(chi_square + freedom + first + second + step):
            raise Breakdown("a result is not finite")
        self.findings = Findings(
            chi_square, freedom, first, second, step, bool(self.returning), failed
        )

    def _test(self, linear: Linearisation, left_out: list[int]) -> tuple[float, float]:
        """Finds each normalized residual. Returns chi-square and its degrees of freedom."""
        rows, own, layer = linear.metered, self._variances, linear.layer
        differences, redundancy = np.abs(layer.residuals()[rows]), layer.redundancy()[rows]
        firm = linear.strict.redundancy()[rows]
        # Without the reading, its prediction's variance is the fitted one over its redundancy.
        testable = linear.strict.variances()[rows] < OBSERVABLE_STD**2 * firm
        testable &= firm > LEAST_REDUNDANCY
        spread = own * redundancy
        if left_out:
            spread[left_out] = own[left_out] + layer.variances()[rows[left_out]]
            redundancy[left_out] = 0.0
        if linear.ammeters:  # An ammeter makes nothing observable, but can check others.
            testable |= redundancy > CHECKED_BY_AMMETERS
        normalized = differences / np.sqrt(np.where(testable, spread, 1.0))
        if own.min(initial=math.inf) < TOO_SURE:
            for at in np.flatnonzero((firm <= LEAST_REDUNDANCY) & (own < TOO_SURE)).tolist():
                if (predicted := _prediction(linear, rows[at])) is not None:
                    std = math.sqrt(own[at] + predicted[1])
                    testable[at], normalized[at] = True, abs(predicted[0]) / std
                    differences[at] = normalized[at] * own[at] / std
        self._differences, self._normalized, self._testable = differences, normalized, testable
        squares = differences * differences / own
        squares[left_out] = 0.0
        return float(squares.sum()), float(redundancy.sum())

    def score(self, meter: Meter) -> float | None:
        """Its normalized residual: 0 if it is critical, and None if it is not among the meters."""
        return float(self._scores[self._rows[meter]]) if meter in self._rows else None

    def testimonies(self) -> Iterator[Testimony]:
        """The readings as they were examined, whatever their meters have read since."""
        for meter, value, variance in zip(
            self.meters, self._values.tolist(), self._variances.tolist(), strict=True
        ):
            yield Testimony(*meter.key, value, variance)

    def residuals(
        self, flagged: Container[Meter] = (), overlaid: Mapping[MeterKey, Reading] | None = None
    ) -> list[Residual]:
        """For each of `meters`. `overlaid` has the readings that an overlay stood for."""
        readings = self._readings
        if overlaid:
            readings = [
                overlaid.get(m.key, own) for m, own in zip(self.meters, readings, strict=True)
            ]
        arrays = np.sqrt(self._variances), self._differences, self._normalized, self._testable
        listed = [
            Residual(
                reading, std, gap, n if test else None, m in self.rejected, False, m in flagged
            )
            for m, reading, std, gap, n, test in zip(
                self.meters, readings, *(a.tolist() for a in arrays), strict=True
            )
        ]
        for at, residual in self._unconfirmed.items():
            listed[at] = residual
        return listed

    def _as_unconfirmed(self, at: int, linear: Linearisation) -> Residual:
        """With the normalized residual that it would have at its own standard deviation: against
        the other readings, or if they predict nothing, against its meter's last."""
        meter, row = self.meters[at], linear.metered[at]
        assert meter.jump
        residual = Residual(
            meter.reading, meter.variance**0.5, float(self._differences[at]), None, meter.rejected
        )
        difference, variance = meter.jump.size, meter.jump.variance
        if self._testable[at]:
            share = 1.0 if meter.rejected else linear.layer.redundancy()[row]
            difference, variance = (
                residual.difference / share,
                linear.layer.variances()[row] / share,
            )
        normalized = float(difference / math.sqrt(meter.reading_variance + variance))
        return replace(residual, normalized=normalized, unconfirmed=True, flagged=True)


def _prediction(linear: Linearisation, row: int) -> tuple[float, float] | None:
    """For a reading that claims such accuracy that its residual is lost in rounding: how far it is
    from the estimate without it, and that estimate's variance. None if it is critical."""
    if linear.strict.supposing(row, 1.0 / PSEUDO_VARIANCE)[1] >= OBSERVABLE_STD**2:
        return None
    fitted, variance = linear.layer.supposing(row, 1.0 / PSEUDO_VARIANCE)
    return float(linear.values[row] - linear.offsets[row] - fitted), variance
