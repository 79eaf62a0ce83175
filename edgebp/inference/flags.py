"""Which readings are called bad. On a live grid that must not flicker, nor follow an event."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

from edgebp.inference.audit import chi_square_tail
from edgebp.inference.doubts import EVERYWHERE, Cause, Doubt
from edgebp.inference.events import Events
from edgebp.inference.examination import Examination
from edgebp.measurement.meters import Meter

RELEASE = 0.75  # of the threshold, under which a flagged reading's residual must fall
# The chi-square test fails for one sound scan in a hundred, which is too often for a verdict.
MISFIT_P = 1e-4
NEAR = 3  # branches within which a slight conflict matters
GROSS = 2.0  # times the threshold, from which it matters everywhere: it may turn every angle


@dataclass(slots=True)
class Flag:
    clear_at: float  # when its meter was last seen to agree
    first: float  # when the reading that raised it was taken,
    last: float  # and the latest that kept it up
    seen_at: float


class BadDataFlags:
    """A meter that does not age is flagged just while it is over the threshold."""

    def __init__(self, threshold: float) -> None:
        self._threshold = threshold
        self._flags: dict[Meter, Flag] = {}
        self._rejected: set[Meter] = set()
        self._updated_at, self._frozen = -math.inf, False
        self.doubts: list[Doubt] = []

    def update(self, examined: Examination, now: float, *, frozen: bool) -> None:
        """While `frozen`, old and new readings are mixed, and residuals show nothing new."""
        rejected, flags = examined.rejected, {}
        same_meters, ruled_on = rejected == self._rejected, rejected | self._rejected
        thawed, self._frozen = self._frozen and not frozen, frozen
        for meter in {*examined.conflicts, *self._flags, *rejected}:
            # What another meter smeared onto this one goes as soon as that is rejected, and a
            # change of the grid may have been the mending of the cause.
            sticky = (same_meters or meter in ruled_on) and not thawed
            score = examined.score(meter)
            if score is not None and (flag := self._next(meter, score, now, frozen, sticky)):
                flags[meter] = flag
        self._flags, self._rejected, self._updated_at = flags, rejected, now
        self.doubts = self._doubts(examined, frozen)

    @property
    def flagged(self) -> Collection[Meter]:
        """As of the last update. It does not change with the next."""
        return self._flags.keys()

    def ripe(self, meter: Meter, events: Events, now: float, patience_s: float) -> bool:
        """Whether the meter's conflict has outlived the readings from before it. Until then it
        may be the only one that is up to date. `patience_s` allows for other areas' meters."""
        if not (meter.ages and meter.drift.period_s):
            return True
        flag = self._flags.get(meter)
        since = flag.clear_at if flag else self._updated_at
        return now - since >= patience_s and events.all_reported(since, now)

    def _next(
        self, meter: Meter, score: float, now: float, frozen: bool, sticky: bool
    ) -> Flag | None:
        flag, over = self._flags.get(meter), score > self._threshold
        new = Flag(self._updated_at, meter.taken_at, meter.taken_at, now)
        if not meter.ages:
            return new if over else None
        if meter.jump:
            return flag
        lasting = flag is not None and flag.last > flag.first
        if frozen and meter.rejected:
            return flag or new
        if frozen:
            # One that only a single reading has raised was the first sign of what is going on.
            return replace(flag, seen_at=now) if flag and lasting else None
        if flag is None:
            return new if over else None
        if over or (sticky and score > RELEASE * self._threshold):
            return replace(flag, last=meter.taken_at, seen_at=now)
        held = sticky and lasting and now - flag.seen_at < meter.drift.overdue_s
        return flag if held else None

    def _doubts(self, examined: Examination, frozen: bool) -> list[Doubt]:
        hops: dict[tuple[Cause, int], int] = {}
        for meter in {*examined.conflicts, *self._flags}:
            score, bus = examined.score(meter) or 0.0, meter.quantity.bus
            if meter.rejected or meter.jump:
                continue
            if meter in self._flags:
                reach = EVERYWHERE if score > GROSS * self._threshold else NEAR
                hops[Cause.CONFLICT, bus] = max(hops.get((Cause.CONFLICT, bus), 0), reach)
            elif score > self._threshold:
                hops[Cause.MIXED, bus] = NEAR
        findings = examined.findings
        if not hops and chi_square_tail(findings.chi_square, round(findings.freedom)) < MISFIT_P:
            assert examined.worst
            hops[Cause.MIXED if frozen else Cause.MISFIT, examined.worst.quantity.bus] = NEAR
        return [Doubt(cause, bus, reach) for (cause, bus), reach in sorted(hops.items())]
