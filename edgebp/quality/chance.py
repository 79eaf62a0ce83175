"""Whether a flag is more than chance. Only then does it turn the verdict.

A sound reading passes the threshold once in 16,000, so a scan of 5,000 has one that does nearly
every third time. A flag is beyond chance if its residual is over a limit that allows for the
number of tests, or if the meter has passed the threshold in several independent readings.

An area takes its own tests for its share of the grid's, by its share of the buses. The areas'
chances of a false alarm then add up to that of one process, whatever meters the others have.

On PEGASE 1354 with an injection at each bus and a flow at each end, 0.1% of sound scans are
`suspect`. With one meter 12 standard deviations off, all are. With one 7 off, 84% of first scans
are, and 98% of fifth ones. `shares_suspect(0, 5000)` in tests/quality/test_chance.py measures this.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice

from edgebp.measurement.meters import Meter
from edgebp.quality.residuals import ResidualAnalysis
from edgebp.quality.tuning import FEW_TESTS, LASTING, OWN_SHARE, RELEASE, WATCHED_S

MOST_COMPARED = 16  # of the worst conflicts, among which a residual's other source is looked for


def corrected(threshold: float, tests: float) -> float:
    """Return the limit that any of so many tests passes as rarely as any of a few passes the
    threshold. This is Bonferroni's correction, and is never under the threshold."""
    if tests <= FEW_TESTS:
        return threshold
    from statistics import NormalDist  # which costs an agent a megabyte

    tail = math.erfc(threshold / math.sqrt(2)) / 2 * FEW_TESTS / tests
    return max(-NormalDist().inv_cdf(tail), threshold) if tail else threshold


@dataclass(slots=True)
class _Run:
    """A meter's readings over the threshold, since it last plainly agreed with the others."""

    count: int
    values: dict[Meter, float]  # that must all be replaced before another reading counts
    over_limit: bool = False


class Significance:
    """The evidence that each of an area's conflicts is not chance."""

    def __init__(self, threshold: float) -> None:
        self._threshold = threshold
        self._runs: dict[Meter, _Run] = {}

    def beyond_chance(self, meter: Meter) -> bool:
        run = self._runs.get(meter)
        return run is not None and (run.over_limit or run.count >= LASTING)

    def update(
        self, analysis: ResidualAnalysis, flagged: Collection[Meter], *, frozen: bool
    ) -> None:
        if not (flagged or self._runs):
            return
        tests = analysis.tested_readings / analysis.share
        worst = {meter: meter.value for meter in islice(analysis.conflicts, MOST_COMPARED)}
        before, self._runs = self._runs, {}
        for meter in {*flagged, *before}:
            score, run = analysis.score(meter) or 0.0, before.get(meter) or _Run(0, {})
            if meter not in flagged and (frozen or score <= RELEASE * self._threshold):
                continue
            over = meter in analysis.conflicts
            # A value that is repeated to the digit has the same error, and is no new evidence.
            renewed = all(m.value != v or analysis.score(m) is None for m, v in run.values.items())
            # So that the verdict does not flicker as the readings around this one change.
            same = over and meter.ages and run.values.get(meter) == meter.value
            limit = corrected(self._threshold, tests * _scans(meter))
            run.over_limit = score > limit or (run.over_limit and same)
            if over and renewed:
                # An accurate meter's residual is mostly the error of those that check it.
                others = worst if analysis.redundancy(meter) < OWN_SHARE else {}
                run.count, run.values = run.count + 1, others | {meter: meter.value}
            self._runs[meter] = run


def _scans(meter: Meter) -> float:
    """Return how many scans a meter's limit allows for. A fast one is soon tested again."""
    period_s = meter.drift.period_s if meter.ages else 0.0
    return max(WATCHED_S / period_s, 1.0) if period_s else 1.0
