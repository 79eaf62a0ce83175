"""What an emulation plays: readings and faults, in time order."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import NamedTuple

from edgebp.emulation.true_grid import Operation
from edgebp.errors import InputError
from edgebp.measurement.ageing import Ageing
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.operating_point import OperatingPoint
from edgebp.measurement.prior import Pseudo
from edgebp.measurement.reading import Quantity, Reading
from edgebp.protocol.agent import AGE_STEP_S
from edgebp.protocol.area.readings import MOST_METERS_AT_A_BUS

BROKER = "broker"
SAMPLE_S = 0.25


class Disruption(NamedTuple):
    action: str  # kill, start, freeze or thaw
    target: str  # an agent's name, or BROKER


@dataclass(frozen=True)
class Instant:
    time_s: float
    readings: Sequence[Reading] = ()  # checked, with their lifetimes filled in
    fault: Disruption | None = None
    note: str = ""  # for the log
    # The same readings of the truth as it is by now: a breaker may have moved since they were made.
    reread: Callable[[], Sequence[Reading]] | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Timeline:
    events: Iterable[Instant] = ()
    duration_s: float = math.inf
    truth: Callable[[float], OperatingPoint] | None = None
    history: Mapping[Quantity, Pseudo] = field(default_factory=dict)
    age_step_s: float = AGE_STEP_S
    sample_s: float = SAMPLE_S
    targets: frozenset[str] = frozenset()  # of its faults
    operate: Callable[[Operation], None] | None = None  # moves the truth's equipment


def replay(readings: Sequence[Reading], ageing: Ageing) -> Timeline:
    """A file's readings, in time order, at the file's own pace. Untimed ones do not age."""
    meters = {
        (r.bus, r.kind, r.to_bus, r.circuit, r.meter)
        for r in readings
        if not KINDS[r.kind].is_state
    }
    for bus, count in Counter(meter[0] for meter in meters).most_common(1):
        if count > MOST_METERS_AT_A_BUS:
            raise InputError(
                f"bus {bus} has {count} meters, and an agent takes {MOST_METERS_AT_A_BUS} "
                "(in a file without `time`, every row is a meter)"
            )
    start = (readings[0].time or 0.0) if readings else 0.0
    if readings and readings[0].time is None:
        readings = [replace(reading, lifetime_s=math.inf) for reading in readings]
    events = [
        Instant(time_s - start, [replace(ageing.apply(reading), time=None) for reading in group])
        for time_s, group in groupby(readings, lambda reading: reading.time or 0.0)
    ]
    return Timeline(events, events[-1].time_s if events else 0.0)
