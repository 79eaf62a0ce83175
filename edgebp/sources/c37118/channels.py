"""Which value of a C37.118 stream a meter reads, and whether that can be trusted."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence

from edgebp.errors import InputError
from edgebp.formats.settings import Section
from edgebp.sources.c37118.configuration import Sample, Station
from edgebp.sources.point import Point

GROUPS = ("phasor", "analog", "digital")
CHANNEL_KEYS = ("station", *GROUPS, "min_magnitude")
_GROUPS_OF: dict[str, tuple[str, ...]] = {
    "breaker": ("digital",),
    "tap": ("analog",),
    "shunt": ("analog", "digital"),
}


class Channel:
    def __init__(self, point: Point) -> None:
        meter = point.section
        kind = point.template.kind
        allowed = _GROUPS_OF.get(kind, ("phasor", "analog"))
        given = [group for group in GROUPS if group in meter]
        if meter.sound("kind", *GROUPS) and (len(given) != 1 or given[0] not in allowed):
            cause = f"kind {kind} takes one channel: give {' or '.join(allowed)}"
            meter.refuse((given or allowed)[-1], cause)
        self.point, self._group = point, (given or allowed)[0]
        self.is_angle = kind in ("angle", "current_angle") and given == ["phasor"]
        self._of_current = kind in ("current", "current_angle")
        if "min_magnitude" in meter and not self.is_angle and meter.sound("kind", *GROUPS):
            meter.refuse("min_magnitude", "is only for a phasor's angle")
        self._least = meter.number("min_magnitude", 0.0)
        self._channel = _name_or_number(meter, self._group) if given else None
        self._station = _name_or_number(meter, "station") if "station" in meter else None

    def read(self, stations: Sequence[Station], samples: Sequence[Sample]) -> float:
        """Return the meter's raw value in a data frame, or raise InputError to say why not."""
        place = self._find_station(stations)
        station, sample = stations[place], samples[place]
        index = self._find_channel(station)
        if fault := sample.data_fault or (self.is_angle and sample.clock_fault):
            raise InputError(fault)
        if self._group == "digital":
            return sample.digitals[index]
        value = sample.analogs[index] if self._group == "analog" else sample.phasors[index]
        if cmath.isnan(value):
            raise InputError("the PMU marks it as absent")
        if self._group == "analog":
            return value.real
        if self._of_current and not station.currents[index]:
            raise InputError(f"{station.phasors[index]!r} is a voltage: choose a current phasor")
        if not self.is_angle:
            return abs(value)
        if station.currents[index] and not self._of_current:
            raise InputError(f"{station.phasors[index]!r} is a current: choose a voltage phasor")
        if abs(value) <= self._least:
            raise InputError(f"its magnitude is only {abs(value):g} {'VA'[self._of_current]}")
        return math.degrees(cmath.phase(value))

    def timed(self, stations: Sequence[Station], samples: Sequence[Sample]) -> bool:
        """Whether the frame's timestamp can tell the value's age: its PMU's clock must work."""
        return not samples[self._find_station(stations)].clock_failed

    def caution(self, stations: Sequence[Station], samples: Sequence[Sample]) -> str | None:
        """Return a reason to doubt the value that `read` has given, if there is one."""
        place = self._find_station(stations)
        if samples[place].modified:
            return "a concentrator has modified its data, perhaps to fill a gap"
        station = stations[place]
        if self._group == "digital" and not station.valid[self._find_channel(station)]:
            return "the PMU's mask says that this input is not valid, so it may not be wired"
        return None

    def _find_station(self, stations: Sequence[Station]) -> int:
        found = [i for i, s in enumerate(stations) if self._station in (None, s.name, s.id)]
        if len(found) != 1:
            listed = ", ".join(f"{s.name!r} ({s.id})" for s in stations)
            raise InputError(f"`station` must pick one of the stream's PMUs: {listed}")
        return found[0]

    def _find_channel(self, station: Station) -> int:
        names: list[str] = getattr(station, f"{self._group}s")
        found = [i for i, name in enumerate(names) if self._channel in (name, i + 1)]
        if len(found) != 1:
            listed = ", ".join(map(repr, filter(None, names))) or "none"
            how_many = "more than one" if found else "no"
            raise InputError(
                f"{station.name!r} has {how_many} {self._group} {self._channel!r} (it has {listed})"
            )
        return found[0]


def _name_or_number(meter: Section, key: str) -> str | int | None:
    value = meter.table[key]
    if type(value) is str and 0 < len(value.strip()) <= 255:
        return value.strip()
    if type(value) is int and 0 < value < 2**16:
        return value
    meter.refuse(key, "must be a name of up to 255 characters, or a number from 1")
    return None
