"""Which readings are called bad. On a live grid that must not flicker, nor follow an event."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from edgebp.measurement.meters import Meter
from edgebp.quality.chance import Significance, corrected
from edgebp.quality.residuals import ResidualAnalysis
from edgebp.quality.tuning import CONFLICT_HOPS, FAR, GROSS, LONGEST_SCAN_S, MISFIT_P, RELEASE
from edgebp.quality.verdict import EVERYWHERE, Cause, Doubt


@dataclass(slots=True)
class Flag:
    clear_at: float  # when its meter was last seen to agree
    first: float  # when the reading that raised it was taken,
    last: float  # and the latest that kept it up
    seen_at: float
    outlived: bool = False  # whether the readings from before it have been replaced
    gross: bool = False  # whether one of its readings has been far over the threshold


class BadDataFlags:
    """An area's flags. A meter that does not age has one just while it is over the threshold.

    `outlived` says whether a meter's conflict since some time has outlived the readings from then.
    """

    def __init__(self, threshold: float, outlived: Callable[[Meter, float, float], bool]) -> None:
        self._threshold, self._outlived = threshold, outlived
        self._flags: dict[Meter, Flag] = {}
        self._significance = Significance(threshold)
        self._rejected: set[Meter] = set()
        self._updated_at, self._frozen = -math.inf, False
        self.strained: dict[int, float] = {}  # by bus: how far off the figures of its branches are
        self.doubts: list[Doubt] = []

    def update(self, analysis: ResidualAnalysis, now: float, *, frozen: bool) -> None:
        rejected, flags = analysis.rejected, {}
        same_meters, ruled_on = rejected == self._rejected, rejected | self._rejected
        thawed, self._frozen = self._frozen and not frozen, frozen
        for meter in {*analysis.conflicts, *self._flags, *rejected}:
            # What another meter smeared onto this one goes as soon as that is rejected, and a
            # change of the grid may have been the mending of the cause.
            sticky = (same_meters or meter in ruled_on) and not thawed
            score = analysis.score(meter)
            if score is not None and (flag := self._next(meter, score, now, frozen, sticky)):
                flags[meter], since = flag, flag.clear_at
                # Where meters are slow, a scan is long enough to be in two minds.
                waited = -math.inf < since <= now - LONGEST_SCAN_S
                flag.outlived = flag.outlived or waited or self._outlived(meter, since, now)
                flag.gross |= score > GROSS * self._threshold and not (frozen or meter.jump)
        self._flags, self._rejected, self._updated_at = flags, rejected, now
        self._significance.update(analysis, flags, frozen=frozen)
        # As with flags, what was over the limit stays so for a while, unless nothing has a time.
        held = self.strained if now > -math.inf and not thawed else {}
        far = corrected(FAR * self._threshold, analysis.tested_figures / analysis.share)
        self.strained = {
            bus: score
            for bus, score in analysis.strained.items()
            if score > far * (RELEASE if bus in held else 1.0)
        }
        self.doubts = self._doubts(analysis, frozen)

    @property
    def flagged(self) -> Collection[Meter]:
        """The meters that the last update has flagged. A later one leaves this collection alone."""
        return self._flags.keys()

    def last_agreed(self, meter: Meter) -> float:
        """Return when the meter was last seen to agree with the others."""
        return self._flags[meter].clear_at if meter in self._flags else self._updated_at

    def _next(
        self, meter: Meter, score: float, now: float, frozen: bool, sticky: bool
    ) -> Flag | None:
        flag, over = self._flags.get(meter), score > self._threshold
        new = Flag(self._updated_at, meter.taken_at, meter.taken_at, now)
        if not meter.ages:
            return new if over else None
        if meter.jump:
            return flag
        lasting = flag is not None and flag.last > flag.first and flag.outlived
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

    def _doubts(self, analysis: ResidualAnalysis, frozen: bool) -> list[Doubt]:
        hops: dict[tuple[Cause, int], int] = {}
        # Each area has its share of the chance of a false alarm.
        misfit = analysis.summary.p_value() < MISFIT_P * analysis.share
        for meter in {*analysis.conflicts, *self._flags}:
            score, bus = analysis.score(meter) or 0.0, meter.quantity.bus
            if meter.rejected or meter.jump:
                continue
            # Age shrinks a gross error's score, but the meter's next reading counts in full.
            flag = self._flags.get(meter)
            if flag and (misfit or flag.gross or self._significance.beyond_chance(meter)):
                reach = EVERYWHERE if score > GROSS * self._threshold else CONFLICT_HOPS
                # A slight conflict may be the first sign of a change that is too small to jump.
                sure = reach == EVERYWHERE or flag.outlived
                key = Cause.CONFLICT if sure else Cause.MIXED, bus
                hops[key] = max(hops.get(key, 0), reach)
            elif frozen and score > self._threshold:
                hops[Cause.MIXED, bus] = CONFLICT_HOPS
        for bus, score in self.strained.items():
            # Otherwise it is likelier to be a meter's error, which the figures have taken up.
            if score > analysis.summary.worst or not hops:
                reach = EVERYWHERE if score > GROSS * self._threshold else CONFLICT_HOPS
                hops[Cause.MIXED if frozen else Cause.FIGURE, bus] = reach
        if not hops and misfit:
            bus = analysis.worst.quantity.bus if analysis.worst else analysis.first_bus
            hops[Cause.MIXED if frozen else Cause.MISFIT, bus] = CONFLICT_HOPS
        return [Doubt(cause, bus, reach) for (cause, bus), reach in sorted(hops.items())]
