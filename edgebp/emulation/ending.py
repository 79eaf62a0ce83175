"""The readings in force when an emulation ends, with the weights that they have by then.

The timeline stops there, but the agents' clocks do not. They take real time to agree, and at a high
speed their readings would fade, expire, or be weighed anew more often than an audit can conclude.
So the orchestrator gives them these readings again, as ones that do not age.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from edgebp.analysis.audit import Audit
from edgebp.measurement.ageing import faded_linearly
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.reading import MAX_STD, MIN_STD, Reading
from edgebp.protocol.wire.documents import Document
from edgebp.protocol.wire.estimate import EstimateDocument


def meter_of(reading: Reading) -> tuple[object, ...]:
    """Return the key of a checked reading's meter, equal to its `ReadingRow.key`."""
    return reading.kind, reading.bus, reading.to_bus, reading.circuit, reading.meter or None


class Ending(NamedTuple):
    readings: Sequence[Reading]  # they do not age
    # Parts of the result that follow from the meters' past, which those readings do not show.
    doubts: Document

    @classmethod
    def of(cls, audit: Audit) -> Ending:
        """Return an audit's readings as an ending, with any stuck meters, jumps or `settling`."""
        readings = [_timeless(each.reading, each.std) for each in audit.residuals]
        parts = ["reasons", "diagnosis"] * audit._has_stuck
        if audit.verdict == "settling" or any(each.unconfirmed for each in audit.bad_data):
            parts += ["verdict", "reasons", "bad_data", "readings"]
        found = audit.to_json() if parts else {}
        return cls(readings, {part: found[part] for part in parts})


class PlayedReadings:
    """Each meter's latest reading, in the timeline's own time."""

    def __init__(self) -> None:
        self._latest: dict[object, tuple[Reading, float]] = {}

    def record(self, readings: Iterable[Reading], time_s: float) -> None:
        for reading in readings:
            if not KINDS[reading.kind].is_state:
                self._latest[meter_of(reading)] = reading, time_s

    @property
    def ageing(self) -> bool:
        return any(reading.lifetime_s != math.inf for reading, _ in self._latest.values())

    def ending(self, time_s: float, estimates: Iterable[EstimateDocument]) -> Ending:
        """Return the readings in force then, faded by their own law or else as by their agents."""
        rows = {row.key: row for estimate in estimates for row in estimate.readings}
        readings = []
        for key, (reading, taken_s) in self._latest.items():
            std, row, lifetime_s = reading.std or 0.0, rows.get(key), reading.lifetime_s or math.inf
            if (share := max(time_s - taken_s, 0.0) / lifetime_s) >= 1:
                continue
            if lifetime_s < math.inf and reading.end_std:
                std = math.sqrt(faded_linearly(std**2, reading.end_std, share))
            elif row and row.std and row.value == reading.value:
                std = row.std
            readings.append(_timeless(reading, std))
        return Ending(readings, {})


def withdrawal(reading: Reading) -> Reading:
    """Make a reading that has expired already, so that an agent drops its meter at once."""
    return replace(reading, lifetime_s=1.0, age_s=2.0, held=True)  # or a stuck one would stay


def _timeless(reading: Reading, std: float) -> Reading:
    # The digest goes by value and std. A change in the last bit lets it tell this reading from the
    # one that ages, so that no estimate from before it is taken for final.
    std = min(max(std, MIN_STD), MAX_STD)
    if std == reading.std:
        std = math.nextafter(std, MAX_STD if std < MAX_STD else 0.0)
    return replace(reading, std=std, time=None, age_s=0.0, lifetime_s=math.inf, end_std=None)
