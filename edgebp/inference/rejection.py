"""Which reading to leave out next, or to take back: in one process and among agents alike."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from edgebp.inference.area import Area
from edgebp.inference.audit import Findings
from edgebp.inference.examination import Examination
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.meters import Meter

if TYPE_CHECKING:
    from edgebp.inference.diagnosis.inquest import Inquest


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
    area: Area,
    threshold: float,
    converge: Callable[[], object],
    ripe: Callable[[Meter], bool],
    inquire: Callable[[Examination], Inquest],
) -> Inquest | None:
    """For an area with no links. It starts afresh, and rejects only meters that are `ripe`.

    No meter is rejected twice, so this ends. Returns the inquest, if it came to one.
    """
    for meter in area.meters.values():
        area.set_rejected(meter, False)
    tried: set[Meter] = set()
    inquest = None
    while True:
        converge()
        examined = Examination(area, threshold)
        if examined.returning:
            area.set_rejected(examined.returning[0], False)
            continue
        in_use = [meter for meter in examined.conflicts if not meter.rejected]
        if not (in_use and ripe(in_use[0])):
            return inquest
        inquest = inquest or inquire(examined)
        scored = [(examined.conflicts[meter], meter.quantity.bus) for meter in in_use]
        blamed = (area.meters[key] for key in inquest.plainly_wrong(scored))
        wrong = [meter for meter in blamed if meter not in tried and ripe(meter) and not meter.jump]
        if not wrong:
            return inquest
        tried.update(wrong)
        for meter in wrong:
            area.set_rejected(meter, True)
