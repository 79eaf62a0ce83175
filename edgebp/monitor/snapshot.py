"""A fleet's estimate at one moment, as tables, plots and recordings take it."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass

from edgebp.measurement.operating_point import OperatingPoint
from edgebp.protocol.wire.documents import Document


@dataclass(frozen=True)
class Snapshot:
    time_s: float  # in the scenario
    result: Document  # as --json prints it
    truth: OperatingPoint | None
    online: Collection[str]  # the agents that are alive


Observer = Callable[[Snapshot], object]
