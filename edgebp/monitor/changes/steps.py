"""Steps in the buses' injections, each with its place and its size.

The meter that first feels a step may be far from it, or the bus may have no meter at all. So a step
is read from the estimate: from the last good one before it, and the good ones after.
"""

from __future__ import annotations

import math

from msgspec import Struct

from edgebp.measurement.reading import Z95
from edgebp.monitor.changes.look import LASTING_S, Look, News, place_of, sentence
from edgebp.monitor.wording import called
from edgebp.protocol.wire.documents import Document
from edgebp.protocol.wire.estimate import basis

# A step is larger than all of these.
SIGMAS = 5.0  # of the two estimates
TIMES_USUAL = 3.0  # the bus's larger changes of late
OWN_SHARE = 0.2  # of its level
GRID_SHARE = 0.25  # of the mean station's
RAMP = 0.3  # the share of a change by which it must not go on, to be a step
LEARNING, FORGETTING = 0.15, 0.995  # of the usual change, with a step and with any other change
BALANCING_S = 30.0  # for which other buses' steps explain one at a reference bus
EXACT_DEG = 1e-12  # the standard deviation under which an angle is a reference


class Level(Struct, array_like=True):
    mw: float
    std: float
    at: float  # when it was last seen
    usual_mw: float = 0.0
    left: tuple[float, float] | None = None  # another level that is not yet sure, and since when


class Steps(Struct):
    levels: dict[int, Level] = {}
    recent: list[tuple[float, float]] = []  # the time and the size of each step, to be balanced

    def changes(self, look: Look) -> News:
        rows = [
            row
            for row in look.state["buses"]
            if "injection_mw" in row
            and look.is_good(row)
            and basis(row, "injection_mw") == "readings"
        ]
        sizes = [size for row in rows if (size := abs(row["injection_mw"])) and not _balances(row)]
        floor_mw = GRID_SHARE * sum(sizes) / max(len(sizes), 1)
        steps = [(row, old) for row in rows if (old := self._follow(row, floor_mw, look.time))]
        steps.sort(key=lambda step: -abs(step[0]["injection_mw"] - step[1].mw))
        self.recent = [each for each in self.recent if look.time - each[0] < BALANCING_S]
        self.recent += ((look.time, r["injection_mw"] - o.mw) for r, o in steps if not _balances(r))
        for row, old in steps:
            change = row["injection_mw"] - old.mw
            if not (_balances(row) and self._explained(change, row["bus"])):
                yield _told(row, old, look)

    def _explained(self, change_mw: float, bus: int) -> bool:
        """Whether steps elsewhere, told or not yet, make up most of a reference bus's."""
        others = (level for number, level in self.levels.items() if number != bus)
        total = sum(level.left[0] - level.mw for level in others if level.left)
        total += sum(size for _, size in self.recent)
        return -total / change_mw > 0.5

    def _follow(self, row: Document, floor_mw: float, time: float) -> Level | None:
        """Take a bus's good injection. Returns its earlier level, if it has stepped from that."""
        mw, std = row["injection_mw"], row.get("injection_std_mw") or 0.0
        old = self.levels.get(row["bus"]) or Level(mw, std, time)
        change, noise = abs(mw - old.mw), SIGMAS * math.hypot(std, old.std)
        own_mw = OWN_SHARE * max(abs(mw), abs(old.mw))
        ramp = old.left and abs(mw - old.left[0]) > max(noise, RAMP * abs(old.left[0] - old.mw))
        if ramp or change <= max(noise, TIMES_USUAL * old.usual_mw, own_mw, floor_mw):
            # A vaguer estimate in between must not hide a step.
            if old.left or std <= 2 * old.std or time - old.at > BALANCING_S:
                usual_mw = max(change, old.usual_mw * (FORGETTING if change else 1.0))
                self.levels[row["bus"]] = Level(mw, std, time, usual_mw)
            return None
        if not old.left:
            old.left = mw, time
        if time - old.left[1] < LASTING_S:
            return None
        usual_mw = old.usual_mw + LEARNING * (change - old.usual_mw)
        self.levels[row["bus"]] = Level(mw, std, time, usual_mw)
        return old


def _balances(row: Document) -> bool:
    return row["std_deg"] is not None and row["std_deg"] < EXACT_DEG


def _told(row: Document, old: Level, look: Look) -> tuple[str, Document]:
    unit, mw = look.wording.scale.at("injection", row["bus"]), row["injection_mw"]
    std = math.hypot(old.std, row.get("injection_std_mw") or 0.0)
    what, sign = ("load", -1) if max(mw, old.mw) <= 0 else ("injection", 1)
    size = unit.band(abs(mw - old.mw), Z95 * std) if std else unit.amount(abs(mw - old.mw))
    words = (
        f"the {what} at {called(row)} has {'risen' if sign * (mw - old.mw) > 0 else 'fallen'} by "
        f"{size}, from {unit.figure(sign * old.mw)} to {unit.amount(sign * mw)}, within the last "
        f"{look.lasted(old.at)}"
    )
    return sentence(words), place_of(row) | {"change_mw": mw - old.mw, "std_mw": std}
