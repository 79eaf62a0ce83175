"""Faults that the diagnosis names, and meters that the agents reject.

The diagnosis is made afresh each second, and a wrong reading hides between scans as it ages. So one
fault comes and goes there, perhaps under several causes. Here it is told once, and ends only when
the readings have been seen to agree again.
"""

from __future__ import annotations

import math
from itertools import groupby

from msgspec import Struct

from edgebp.monitor.changes.look import (
    LASTING_S,
    Look,
    MeterId,
    News,
    fields_of,
    meter_of,
    sentence,
)
from edgebp.monitor.changes.meters import FADED
from edgebp.protocol.wire.documents import Document

_CAUSE = "cause", "bus", "to_bus", "circuit", "kind", "meter", "agent"
AMID_OTHERS_S = 30.0  # for which a fault must be absent, while others keep the verdict `suspect`


class Fault(Struct):
    causes: list[Document]  # any one of which would explain it
    found_at: float
    absent_since: float | None = None
    narrower_since: float | None = None
    ruled_out: list[Document] = []

    @property
    def text(self) -> str:
        first, *others = (cause["text"] for cause in self.causes)
        return " Or: ".join([f"One of these: {first}" if others else first, *others])

    @property
    def keys(self) -> set[object]:
        return _keys(self.causes + self.ruled_out)

    def revise(self, found: list[Document], time: float) -> News:
        """Take the causes that are found now. One that has been ruled out does not come back for
        merely fitting again, since a rival's score hovers about the mark."""
        told, now = _keys(self.causes), _keys(found)
        self.narrower_since = (self.narrower_since or time) if now < told else None
        if not (now <= self.keys and now & told):
            self.causes = [*self.causes, *(each for each in found if not _keys([each]) <= told)]
            yield f"Another cause fits too. {self.text}", self.about(cleared=False)
        elif self.narrower_since and time - self.narrower_since >= LASTING_S:
            self.ruled_out += (each for each in self.causes if not _keys([each]) <= now)
            self.causes, self.narrower_since = found, None
            yield f"Fewer causes fit now. {self.text}", self.about(cleared=False)

    def about(self, *, cleared: bool) -> Document:
        first, *others = ({key: cause[key] for key in _CAUSE} for cause in self.causes)
        return first | {"cleared": cleared, "alternatives": others}


class Faults(Struct):
    standing: list[Fault] = []

    def changes(self, look: Look) -> News:
        found = [[*group] for _, group in groupby(look.state["diagnosis"], lambda e: e["fault"])]
        new = []
        for causes in found:
            same = [fault for fault in self.standing if fault.keys & _keys(causes)]
            new += [causes] * (not same)
            for fault in same:
                fault.found_at, fault.absent_since = look.time, None
                yield from fault.revise(causes, look.time) if len(same) == 1 else ()
        for causes in new:
            # A neighbouring cause that takes a standing one's place explains the same conflict.
            unseen = (f for f in self.standing if f.found_at < look.time and not f.absent_since)
            if rival := next((f for f in unseen if _buses(f.causes) & _buses(causes)), None):
                rival.found_at = look.time
                yield from rival.revise(causes, look.time)
            else:
                self.standing.append(fault := Fault(causes, look.time))
                yield fault.text, fault.about(cleared=False)
        for fault in [each for each in self.standing if each.found_at < look.time]:
            if not _absent(fault, look):
                fault.absent_since = None
                continue
            fault.absent_since = fault.absent_since or look.time
            needed_s = LASTING_S if look.state["verdict"] == "good" else AMID_OTHERS_S
            if look.time - fault.absent_since >= needed_s:
                self.standing.remove(fault)
                yield f"No longer found: {fault.text}", fault.about(cleared=True)


def _keys(causes: list[Document]) -> set[object]:
    """Return what tells causes apart. A meter is one cause, whatever is thought wrong with it."""
    return {
        (c["bus"], c["to_bus"], c["circuit"], c["kind"] or c["cause"], c["meter"], c["agent"])
        for c in causes
    }


def _buses(causes: list[Document]) -> set[int]:
    return {c[end] for c in causes if not c["agent"] for end in ("bus", "to_bus")} - {None}


def _absent(fault: Fault, look: Look) -> bool:
    """Whether this look would have found the fault, if it were still there."""
    state = look.state
    if state["verdict"] == "settling" or state["cannot_diagnose"]:
        return False
    checked = {agent["name"] for agent in state["agents"] if agent["passes_check"] is not None}
    flagged = {meter_of(row) for row in state["bad_data"]}
    for cause in fault.causes:
        if cause["agent"]:
            if cause["agent"] not in checked:
                return False
        elif meter_of(cause) in flagged or look.is_unheard(cause["bus"]):
            return False
    # Readings that have faded agree with anything.
    buses = _buses(fault.causes)
    return not any(
        (row["std"] or 0.0) > FADED * row.get("stated_std", math.inf)
        and look.time - (row["age_s"] or 0.0) <= fault.found_at
        for row in state["readings"]
        if row["bus"] in buses
    )


class Rejections(Struct):
    standing: dict[MeterId, tuple[float, float]] = {}  # when each was first and last seen rejected

    def changes(self, look: Look) -> News:
        for row in (each for each in look.state["bad_data"] if each["rejected"] and each["live"]):
            if (meter := meter_of(row)) not in self.standing:
                words = f"{look.meter(meter)} is rejected, and left out of the estimate"
                yield sentence(words), fields_of(meter) | {"cleared": False}
            self.standing[meter] = self.standing.get(meter, (look.time,))[0], look.time
        for meter, (began, last) in list(self.standing.items()):
            if look.is_unheard(meter[1]):
                self.standing[meter] = began, look.time
            elif look.time - last >= LASTING_S:
                del self.standing[meter]
                how = "is used again" if meter in look.readings else "has no reading left to reject"
                words = f"{look.meter(meter)} {how}, after {look.lasted(began)}"
                yield sentence(words), fields_of(meter) | {"cleared": True}
