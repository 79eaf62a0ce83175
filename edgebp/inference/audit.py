"""Bad data: how far each reading lies from what all the others predict.

A reading's normalized residual is |value - prediction| / √(its variance + the prediction's), where
the prediction leaves the reading out. That equals the textbook |residual| / √(its variance ×
redundancy), which needs no second estimate. A reading whose prediction is unobservable is
*critical*: the estimate fits it whatever it reads, so it cannot be tested.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from edgebp.formats.frames import frame
from edgebp.inference.area import Area
from edgebp.inference.doubts import Verdict
from edgebp.inference.gaussian import check_finite
from edgebp.inference.newton import Newton
from edgebp.inference.propagation import Node
from edgebp.measurement.meters import Meter
from edgebp.measurement.prior import OBSERVABLE_STD
from edgebp.measurement.reading import Reading

if TYPE_CHECKING:
    from edgebp.inference.diagnosis.causes import Explanation

MODES = ("flag", "reject")
THRESHOLD = 4.0
TIE = 1e-6  # residuals that differ by less than this share cannot be told apart
SIGNIFICANCE = 0.01
LEAST_REDUNDANCY = 1e-22  # below this it is rounding noise
TOO_SURE = (
    LEAST_REDUNDANCY * OBSERVABLE_STD**2
)  # a variance that may get there without being critical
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
    """Those that are flagged."""
    flagged = (each for each in residuals if each.flagged)
    return sorted(flagged, key=lambda each: -(each.normalized or 0.0))


class Findings(NamedTuple):
    """What one area's audit tells the others. It adds up along the tree."""

    chi_square: float = 0.0
    freedom: float = 0.0
    worst: float = 0.0  # the two largest normalized residuals among the readings in use
    runner_up: float = 0.0
    step: float = 0.0  # the longest Gauss-Newton step that is still to be taken
    returning: bool = False  # whether a rejected meter agrees again
    failed: bool = False  # whether an area has given up on those steps

    @classmethod
    def total(cls, shares: Iterable[Findings]) -> Findings:
        chi_squares, freedoms, worst, runners_up, steps, returning, failed = zip(
            *shares, strict=True
        )
        second, first = sorted(worst + runners_up)[-2:]
        return cls(
            sum(chi_squares), sum(freedoms), first, second, max(steps), any(returning), any(failed)
        )

    def single_out(self, threshold: float) -> bool:
        """Whether one reading is to be rejected next."""
        return self.worst > threshold and not (self.tie(threshold) or self.returning)

    def tie(self, threshold: float) -> bool:
        return self.worst > threshold and self.runner_up >= self.worst * (1 - TIE)


@dataclass(frozen=True)
class Audit:
    residuals: Sequence[Residual]  # one for each meter in use or rejected
    threshold: float
    _findings: Findings = field(repr=False)
    verdict: Verdict = "good"
    reasons: list[str] = field(default_factory=list)
    _none_flagged: bool = field(default=False, repr=False)  # known without listing the residuals
    _diagnose: Callable[[], list[Explanation]] = field(default=list, repr=False, compare=False)

    @cached_property
    def diagnosis(self) -> list[Explanation]:
        """What would explain the conflicts, the likeliest first. Worked out when asked for."""
        return self._diagnose()

    @property
    def bad_data(self) -> list[Residual]:
        """The readings that are flagged, worst first. Rejected ones are among them."""
        return [] if self._none_flagged else worst_first(self.residuals)

    @property
    def chi_square(self) -> float:
        """The weighted sum of squared residuals, over the readings in use."""
        return self._findings.chi_square

    @property
    def degrees_of_freedom(self) -> int:
        return round(self._findings.freedom)

    @property
    def p_value(self) -> float:
        """The chance that sound meters would give as large a chi-square."""
        return chi_square_tail(self.chi_square, self.degrees_of_freedom)

    def to_json(self) -> dict[str, Any]:
        return {
            "verdict": self.verdict,
            "reasons": self.reasons,
            "diagnosis": [each.to_json() for each in self.diagnosis],
            "bad_data": [each.to_json() for each in self.bad_data],
            "chi_square": chi_square_json(self.chi_square, self.degrees_of_freedom),
            "readings": [each.to_json() for each in self.residuals],
        }

    def to_pandas(self) -> Any:
        """A DataFrame of `readings`, with whether each is `flagged`."""
        return frame([each.to_json() | {"flagged": each.flagged} for each in self.residuals])


class Examination:
    """An area's readings set against its belief. Needs a message from every neighbour."""

    def __init__(self, area: Area, threshold: float, newton: Newton | None = None) -> None:
        self.residuals: list[Residual] = []
        self.meters: list[Meter] = []
        self.spreads: list[float] = []  # the std of each one's residual, or NaN if it is critical
        chi_square = freedom = 0.0
        for linear, nodes in area.linearisations():
            if not linear.meters:
                continue
            meters, rows = list(linear.meters), list(linear.meters.values())
            own = np.array([meter.variance for meter in meters])
            used = linear.own.precision[rows] > 0
            belief, strict = nodes[0].belief(), nodes[-1].belief()
            differences, redundancy = (array[rows] for array in belief.residuals())
            firm = redundancy if strict is belief else strict.residuals().redundancy[rows]
            # Without the reading, its prediction's variance is the fitted one over its redundancy.
            testable = strict.variances[rows] < OBSERVABLE_STD**2 * firm
            testable &= firm > LEAST_REDUNDANCY
            if linear.currents:  # An ammeter makes nothing observable, but can check others.
                testable |= used & (redundancy > CHECKED_BY_AMMETERS)
            spread = np.where(used, own * redundancy, own + belief.variances[rows])
            normalized = np.abs(differences) / np.sqrt(np.where(testable, spread, 1.0))
            for at in np.flatnonzero(used & (firm <= LEAST_REDUNDANCY) & (own < TOO_SURE)).tolist():
                if (predicted := _prediction(nodes, rows[at])) is not None:
                    testable[at], spread[at] = True, own[at] ** 2 / (own[at] + predicted[1])
                    normalized[at] = abs(predicted[0]) / math.sqrt(own[at] + predicted[1])
                    differences[at] = normalized[at] * math.sqrt(spread[at])
            chi_square += float((differences**2 / own)[used].sum())
            freedom += float(redundancy[used].sum())
            self.meters += meters
            self.spreads += np.sqrt(np.where(testable, spread, np.nan)).tolist()
            self.residuals += [
                Residual(m.reading, m.variance**0.5, abs(d), n if t else None, m.rejected)
                for m, d, n, t in zip(
                    meters, differences.tolist(), normalized.tolist(), testable, strict=True
                )
            ]
            for at, meter in enumerate(meters):
                if meter.jump:
                    place = len(self.residuals) - len(meters) + at
                    alone = belief.variances[rows[at]], redundancy[at]
                    self.residuals[place] = _unconfirmed(self.residuals[place], meter, *alone)
        scores = [
            (each.normalized or 0.0, meter)
            for each, meter in zip(self.residuals, self.meters, strict=True)
            if not meter.jump
        ]
        over = sorted((each for each in scores if each[0] > threshold), key=lambda each: -each[0])
        self.conflicts = {meter: score for score, meter in over}  # rejected or not, the worst first
        self.returning = [meter for score, meter in scores if meter.rejected and score <= threshold]
        in_use = [(score, meter) for score, meter in scores if not meter.rejected]
        self.worst = max(in_use, key=lambda scored: scored[0])[1] if in_use else None
        second, first = sorted([0.0, 0.0, *(score for score, _ in in_use)])[-2:]
        step, failed = (newton.pending(), newton.failed) if newton else (0.0, False)
        check_finite(np.array([chi_square, freedom, first, step]))
        self.findings = Findings(
            chi_square, freedom, first, second, step, bool(self.returning), failed
        )


def _prediction(nodes: Sequence[Node], row: int) -> tuple[float, float] | None:
    """For a reading that claims such accuracy that its residual is lost in rounding: how far it is
    from the estimate without it, and that estimate's variance. None if it is critical."""
    belief = nodes[0].belief_without(row)
    strict = nodes[-1].belief_without(row) if nodes[1:] else belief
    if strict.variances[row] >= OBSERVABLE_STD**2:
        return None
    return float(nodes[0].own.mean[row] - belief.fitted[row]), float(belief.variances[row])


def _unconfirmed(residual: Residual, meter: Meter, fitted: float, redundancy: float) -> Residual:
    """With the normalized residual that it would have at its own standard deviation: against
    the other readings, or if they predict nothing, against its meter's last."""
    assert meter.jump
    difference, variance = meter.jump.size, meter.jump.variance
    if residual.normalized is not None:
        share = 1.0 if meter.rejected else redundancy
        difference, variance = residual.difference / share, fitted / share
    normalized = float(difference / math.sqrt(meter.reading_variance + variance))
    return replace(residual, normalized=normalized, unconfirmed=True)


def chi_square_tail(value: float, freedom: int) -> float:
    """The finite series of the upper incomplete gamma function at whole and half orders."""
    if freedom < 1 or value <= 0:
        return 1.0
    x, odd = value / 2, freedom % 2
    orders = np.arange(freedom // 2) + odd / 2
    log_gammas = math.lgamma(odd / 2 + 1) + np.r_[0.0, np.log(orders[1:]).cumsum()][: len(orders)]
    tail = np.exp(orders * math.log(x) - x - log_gammas).sum() + odd * math.erfc(math.sqrt(x))
    return min(float(tail), 1.0)


def chi_square_json(value: float, freedom: int) -> dict[str, Any]:
    p = chi_square_tail(value, freedom)
    return {"value": value, "degrees_of_freedom": freedom, "p": p, "passed": p >= SIGNIFICANCE}
