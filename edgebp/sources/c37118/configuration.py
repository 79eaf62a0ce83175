"""A stream's configuration frame, CFG-2 or CFG-3, which alone says what is in a data frame."""

from __future__ import annotations

import cmath
import io
import math
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from edgebp.errors import ProtocolError
from edgebp.sources.c37118.frames import CFG_2, Frame

_MOST_FRAGMENTS = 64
_ABSENT = -0x8000  # an integer's mark for no value, as NaN is a float's
_POLAR, _FLOAT_PHASORS, _FLOAT_ANALOGS, _FLOAT_FREQUENCY = 1, 2, 4, 8
_DATA_ERRORS = {
    1: "the PMU reports an error",
    2: "the PMU is in test mode, or its data are absent",
    3: "the PMU reports an error, and says not to use its values",
}


class Sample(NamedTuple):
    """One PMU's part of a data frame. A value that is absent is NaN."""

    status: int
    time_quality: int
    phasors: list[complex]  # in volts or amperes
    analogs: list[float]  # as sent under CFG-2, which leaves their scale to the user
    digitals: list[int]  # a bit each

    @property
    def reconfiguring(self) -> bool:
        return bool(self.status & 0x0400)

    @property
    def modified(self) -> bool:
        return bool(self.status & 0x0200)

    @property
    def data_fault(self) -> str | None:
        return _DATA_ERRORS.get(self.status >> 14)

    @property
    def clock_failed(self) -> bool:
        return self.time_quality == 0xF

    @property
    def clock_fault(self) -> str | None:
        """Why the PMU's clock is not good enough for angles, if it is not. The limit of 10 µs is
        0.2 degrees, and a third of all the error that the standard allows."""
        error, unlocked = self.status >> 6 & 7, self.status >> 4 & 3
        if self.status & 0x2000:
            return "the PMU has lost its time synchronisation"
        if self.status & 0x1000:
            return "the concentrator has stamped it on arrival"
        if self.time_quality > 5 or error > 3 or (unlocked and not error):
            return "the PMU's clock may be more than 10 µs out"
        return None


@dataclass(frozen=True)
class Station:
    """One PMU of a stream, as the configuration frame describes it."""

    name: str
    id: int
    format: int
    phasors: list[str]
    analogs: list[str]
    digitals: list[str]
    currents: list[bool]  # for each phasor, whether it is a current
    factors: list[complex]  # for each phasor, what takes it to volts or amperes
    scales: list[tuple[float, float]]  # each analog's factor and offset
    valid: list[int]  # a bit for each digital

    @cached_property
    def layout(self) -> struct.Struct:
        phasor = "ff" if self.format & _FLOAT_PHASORS else "Hh" if self.format & _POLAR else "hh"
        frequency = "8x" if self.format & _FLOAT_FREQUENCY else "4x"
        analogs = ("f" if self.format & _FLOAT_ANALOGS else "h") * len(self.analogs)
        words = len(self.digitals) // 16
        return struct.Struct(f">H{phasor * len(self.phasors)}{frequency}{analogs}{words}H")

    def sample(self, frame: Frame, offset: int) -> Sample:
        status, *numbers = self.layout.unpack_from(frame.body, offset)
        take = iter(numbers).__next__
        phasors = [self._phasor(take(), take()) * factor for factor in self.factors]
        analogs = [take() for _ in self.analogs]
        if not self.format & _FLOAT_ANALOGS:
            analogs = [math.nan if value == _ABSENT else value for value in analogs]
        analogs = [value * m + b for value, (m, b) in zip(analogs, self.scales, strict=True)]
        digitals = _bits([take() for _ in self.digitals[::16]])
        return Sample(status, frame.time_quality, phasors, analogs, digitals)

    def _phasor(self, first: float, second: float) -> complex:
        polar, integer = self.format & _POLAR, not self.format & _FLOAT_PHASORS
        if not math.isfinite(first + second) or (integer and _ABSENT in (first, second)):
            return complex(math.nan, math.nan)
        if polar:
            return cmath.rect(first, second * 1e-4 if integer else second)
        return complex(first, second)


def _bits(words: Iterable[int]) -> list[int]:
    return [word >> bit & 1 for word in words for bit in range(16)]


class _Fields(io.BytesIO):
    """A reader that takes the fields of a configuration frame's body in turn."""

    def take(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.read(struct.calcsize(layout)))

    def station_of_cfg_2(self) -> Station:
        def names(count: int) -> list[str]:
            return [self.take("16s")[0].decode("latin-1").strip("\0 ") for _ in range(count)]

        (name,), (code, form, phasors, analogs, words) = names(1), self.take(">5H")
        channels = names(phasors), names(analogs), names(16 * words)
        units, floats = self.take(f">{phasors}I{4 * analogs}x"), form & _FLOAT_PHASORS
        currents = [unit >> 24 == 1 for unit in units]
        factors = [complex(1.0 if floats else (unit & 0xFFFFFF) * 1e-5) for unit in units]
        scales, valid = [(1.0, 0.0)] * analogs, self._masks(words)
        self.take("4x")  # FNOM and CFGCNT
        return Station(name, code, form, *channels, currents, factors, scales, valid)

    def station_of_cfg_3(self) -> Station:
        def names(count: int) -> list[str]:
            texts = (self.take(f"{self.take('B')[0]}s")[0] for _ in range(count))
            return [text.decode(errors="replace").strip("\0 ") for text in texts]

        (name,), (code, form, phasors, analogs, words) = names(1), self.take(">H16x4H")
        channels = names(phasors), names(analogs), names(16 * words)
        described = [self.take(">2xBx2f") for _ in range(phasors)]
        currents = [bool(sort & 8) for sort, _, _ in described]
        # A factor of 0 is one that was never set, as may be where values come ready scaled.
        unset = (1.0 if form & flag else math.nan for flag in (_FLOAT_PHASORS, _FLOAT_ANALOGS))
        for_phasors, for_analogs = unset
        factors = [
            cmath.rect(size or for_phasors, -turn) if math.isfinite(size + turn) else complex("nan")
            for _, size, turn in described
        ]
        scales = [(m or for_analogs, b) for m, b in (self.take(">2f") for _ in range(analogs))]
        valid = self._masks(words)
        self.take("25x")  # its place, class, window and delay, FNOM and CFGCNT
        return Station(name, code, form, *channels, currents, factors, scales, valid)

    def _masks(self, words: int) -> list[int]:
        return _bits(self.take(">" + "2xH" * words))


class Fragments:
    """The frames of one CFG-3 so far. They count from 1 and end with 65535; a sole one is 0."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []

    def add(self, body: bytes) -> bytes | None:
        index, rest = int.from_bytes(body[:2]), body[2:]
        parts, self._parts = self._parts if index > 1 else [], []
        if index == 0 or (index == 0xFFFF and parts):
            return b"".join([*parts, rest])
        if index == len(parts) + 1 <= _MOST_FRAGMENTS:
            self._parts = [*parts, rest]
        return None


@dataclass(frozen=True)
class Configuration:
    time_base: int
    stations: list[Station]

    @classmethod
    def parse(cls, body: bytes, frame_type: int = CFG_2) -> Configuration:
        fields = _Fields(body)
        station = fields.station_of_cfg_2 if frame_type == CFG_2 else fields.station_of_cfg_3
        try:
            time_base, count = fields.take(">IH")
            stations = [station() for _ in range(count)]
            fields.take(">h")  # DATA_RATE
        except struct.error:
            raise ProtocolError("malformed", "its configuration frame is cut short") from None
        if not time_base & 0xFFFFFF:
            raise ProtocolError("malformed", "its configuration frame has a time base of 0")
        return cls(time_base & 0xFFFFFF, stations)

    def time_us(self, frame: Frame) -> int:
        return frame.second * 10**6 + round(frame.fraction * 10**6 / self.time_base)

    def samples(self, frame: Frame) -> list[Sample]:
        if len(frame.body) != sum(station.layout.size for station in self.stations):
            raise ProtocolError("shape", "its data frames do not fit its configuration frame")
        samples, offset = [], 0
        for station in self.stations:
            samples.append(station.sample(frame, offset))
            offset += station.layout.size
        return samples
