"""What an emulation plays: readings and faults, in time order."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from edgebp.emulation.ending import Ending
from edgebp.emulation.true_grid import Operation
from edgebp.measurement.operating_point import OperatingPoint
from edgebp.measurement.prior import Pseudo
from edgebp.measurement.reading import Quantity, Reading
from edgebp.protocol.agent import AGE_STEP_S

BROKER = "broker"
SAMPLE_S = 0.25


class Fault(NamedTuple):
    action: str  # kill, start, freeze or thaw
    target: str  # an agent's name, or BROKER


@dataclass(frozen=True)
class Event:
    time_s: float
    readings: Sequence[Reading] = ()  # checked, with their lifetimes filled in
    fault: Fault | None = None
    note: str = ""  # for the log
    # The same readings of the truth as it is by now: a breaker may have moved since they were made.
    reread: Callable[[], Sequence[Reading]] | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Timeline:
    events: Iterable[Event] = ()
    duration_s: float = math.inf
    truth: Callable[[float], OperatingPoint] | None = None
    history: Mapping[Quantity, Pseudo] = field(default_factory=dict)
    age_step_s: float = AGE_STEP_S
    sample_s: float = SAMPLE_S
    targets: frozenset[str] = frozenset()  # the agents, or the broker, that its faults hit
    operate: Callable[[Operation], None] | None = None  # moves the truth's equipment
    ending: Ending | None = None  # if it is known beforehand what is in force at `duration_s`
    start_s: float | None = None  # its first instant as a forecast's time, if it has one
    first_moment: datetime | None = None  # of a file whose times are dates, in its time zone
