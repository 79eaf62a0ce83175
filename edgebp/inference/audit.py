"""Bad data: how far each reading lies from what all the others predict.

A reading's normalized residual is |value - prediction| / √(its variance + the prediction's), where
the prediction leaves the reading out. That equals the textbook |residual| / √(its variance ×
redundancy), which needs no second estimate. A reading whose prediction is unobservable is
*critical*: the estimate fits it whatever it reads, so it cannot be tested.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from edgebp.arrays import Floats
from edgebp.formats.frames import frame
from edgebp.inference.doubts import Verdict
from edgebp.measurement.reading import Reading

if TYPE_CHECKING:
    from edgebp.inference.diagnosis.causes import Explanation

MODES = ("flag", "reject")
THRESHOLD = 4.0
TIE = 1e-6  # residuals that differ by less than this share cannot be told apart
SIGNIFICANCE = 0.01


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


@lru_cache(maxsize=4)  # each estimate asks again
def chi_square_tail(value: float, freedom: int) -> float:
    """The finite series of the upper incomplete gamma function at whole and half orders."""
    if freedom < 1 or value <= 0:
        return 1.0
    x, odd = value / 2, freedom % 2
    orders, log_gammas = _series(freedom)
    tail = np.exp(orders * math.log(x) - x - log_gammas).sum() + odd * math.erfc(math.sqrt(x))
    return min(float(tail), 1.0)


@lru_cache(maxsize=4)
def _series(freedom: int) -> tuple[Floats, Floats]:
    orders = np.arange(freedom % 2 / 2, freedom // 2, dtype=np.float64)
    return orders, np.array([math.lgamma(order + 1) for order in orders.tolist()])


def chi_square_json(value: float, freedom: int) -> dict[str, Any]:
    p = chi_square_tail(value, freedom)
    return {"value": value, "degrees_of_freedom": freedom, "p": p, "passed": p >= SIGNIFICANCE}
