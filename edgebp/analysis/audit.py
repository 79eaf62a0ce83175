"""What one process says of an estimate's quality."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from edgebp.frames import frame
from edgebp.grid.network import Grid
from edgebp.measurement.stuck import StuckMeters
from edgebp.quality.chi_square import chi_square_json
from edgebp.quality.residuals import Residual, ResidualSummary, worst_first
from edgebp.quality.verdict import Cause, Reason, Verdict, merged, sentences

if TYPE_CHECKING:
    from edgebp.quality.diagnosis.explanations import Explanation


@dataclass(frozen=True)
class Audit:
    residuals: Sequence[Residual]  # one for each meter in use or rejected
    threshold: float
    _findings: ResidualSummary = field(repr=False)
    verdict: Verdict = "good"
    reasons: list[str] = field(default_factory=list)
    _none_flagged: bool = field(default=False, repr=False)  # known without listing the residuals
    _diagnose: Callable[[], list[Explanation]] = field(default=list, repr=False, compare=False)
    _has_stuck: bool = field(default=False, repr=False)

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
        return self._findings.p_value()

    def _with_stuck(self, grid: Grid, meters: StuckMeters) -> Audit:
        """Return the audit with the meters that are stuck now in its reasons and its diagnosis."""
        if not (stuck := dict(meters.values)):
            return self

        def diagnose() -> list[Explanation]:
            from edgebp.quality.diagnosis.stuck import with_stuck

            return with_stuck(grid, stuck, self.diagnosis)

        reason = merged([Reason(Cause.STUCK, tuple(quantity.bus for quantity, _ in stuck))])
        reasons = [*self.reasons, *sentences(reason)]
        return replace(self, reasons=reasons, _has_stuck=True, _diagnose=diagnose)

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
        """Return a DataFrame of `readings`, with whether each is `flagged`."""
        return frame([each.to_json() | {"flagged": each.flagged} for each in self.residuals])


class Deferred(Sequence[Residual]):
    """Residuals that are listed on first use, which takes many times as long as a scan's audit."""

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
