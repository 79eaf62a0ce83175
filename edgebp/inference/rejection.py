"""Which reading to leave out next, or to take back: in one process and among agents alike."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from edgebp.inference.area import Area
from edgebp.inference.audit import Examination, Findings
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.meters import Meter


class Ruling(NamedTuple):
    meter: Meter
    rejected: bool


def next_ruling(
    examined: Examination, total: Findings, threshold: float, *, settled: bool = True
) -> Ruling | None:
    """On one of an area's own meters, given the findings of its whole tree.

    `settled` says that every area made those in the same state.
    """
    if examined.returning:
        return Ruling(examined.returning[0], False)
    if settled and total.tie(threshold):
        # A meter that was rejected for an older value may be able to break the tie.
        for meter in examined.meters:
            moved = abs(KINDS[meter.quantity.kind].change(meter.judged_value, meter.reading.value))
            if meter.rejected and moved > threshold * meter.variance**0.5:
                return Ruling(meter, False)
    if examined.worst and examined.findings.worst == total.worst and total.single_out(threshold):
        return Ruling(examined.worst, True)
    return None


def reject_bad_data(
    area: Area, threshold: float, converge: Callable[[], object], ripe: Callable[[Meter], bool]
) -> None:
    """For an area with no links. It starts afresh, and rejects only meters that are `ripe`.

    Each step lowers chi-square plus threshold² for each rejected meter, so the steps end.
    """
    for meter in area.meters.values():
        area.set_rejected(meter, False)
    for _ in range(4 * len(area.meters) + 1):  # a bound, should rounding sit on the threshold
        converge()
        examined = Examination(area, threshold)
        ruling = next_ruling(examined, examined.findings, threshold)
        if not ruling or (ruling.rejected and not ripe(ruling.meter)):
            return
        area.set_rejected(*ruling)
