"""A file of readings as a timeline, which holds and ends as `edgebp estimate --series` does."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any

from edgebp.analysis.series import Series
from edgebp.emulation.ending import Ending, meter_of
from edgebp.emulation.timeline import Event, Timeline
from edgebp.errors import InputError
from edgebp.formats.readings import held
from edgebp.formats.readings.log import ReadingLog
from edgebp.formats.readings.statistics import meter_statistics
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.reading import Reading
from edgebp.protocol.area.readings import MOST_METERS_AT_A_BUS


def replay(
    log: ReadingLog, duration_s: float | None, lifetime_s: float | None, options: Mapping[str, Any]
) -> Timeline:
    """Return a timeline of a file's readings at its own pace, to its end or for `duration_s`.
    Untimed ones do not age. `options` are those of an `Estimator` that matches the fleet."""
    readings = _with_lifetimes(log, lifetime_s)
    _check_room(readings)
    if not (log.timed and readings):
        return Timeline([Event(0.0, readings)], duration_s or 0.0)
    events, last = [], log.start_s
    for time, group in groupby(readings, lambda reading: reading.time or 0.0):
        time_s = round(time - log.start_s, 6)  # to the microsecond, as a file has its times
        if duration_s is not None and time_s > duration_s:
            break
        events.append(Event(time_s, [replace(reading, time=None) for reading in group]))
        last = time
    if duration_s is None:
        duration_s = events[-1].time_s
    elif duration_s == math.inf:
        return Timeline(events, start_s=log.start_s, first_moment=log.first_moment)
    elif duration_s > events[-1].time_s:
        last = max(last, round(log.start_s + duration_s, 6))
    series = Series(log.grid, log, lifetime_s=lifetime_s, **{**options, "method": "tree"})
    ending = Ending.of(series.at(last).audit)
    return Timeline(
        events, duration_s, ending=ending, start_s=log.start_s, first_moment=log.first_moment
    )


def _with_lifetimes(log: ReadingLog, lifetime_s: float | None) -> list[Reading]:
    if not log.timed:
        return [replace(reading, lifetime_s=math.inf) for reading in held(log)]
    usual_s: dict[object, float] = {
        (meter.quantity.kind, meter.bus, meter.to_bus, meter.circuit, meter.name or None): (
            lifetime_s or known.lifetime_s
        )
        for meter, known in zip(log.meters, meter_statistics(log), strict=True)
    }
    return [
        replace(reading, lifetime_s=None)
        if KINDS[reading.kind].is_state
        else replace(reading, lifetime_s=reading.lifetime_s or usual_s[meter_of(reading)])
        for reading in held(log)
    ]


def _check_room(readings: Iterable[Reading]) -> None:
    """Refuse more meters at one bus and one time than an agent takes."""
    expiries: defaultdict[object, dict[object, float]] = defaultdict(dict)
    for reading in (each for each in readings if not KINDS[each.kind].is_state):
        meters, now = expiries[reading.bus], reading.time or 0.0
        meters[meter_of(reading)] = now + (reading.lifetime_s or math.inf)
        if len(meters) > MOST_METERS_AT_A_BUS:
            meters = expiries[reading.bus] = {key: at for key, at in meters.items() if at > now}
        if len(meters) > MOST_METERS_AT_A_BUS:
            raise InputError(
                f"bus {reading.bus} has {len(meters)} meters by data row {reading.row}, and an "
                f"agent takes {MOST_METERS_AT_A_BUS} at a time "
                "(in a file without `time`, every row is a meter)"
            )
