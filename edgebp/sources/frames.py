"""The frames of IEEE C37.118 (2005) and C37.118.2 (2011), with no I/O.

Each is SYNC, FRAMESIZE, IDCODE, SOC, FRACSEC, a body and a CRC, big-endian. A data frame does not
describe itself: only the stream's configuration frame (CFG-2) says what its bytes are.
"""

from __future__ import annotations

import cmath
import math
import re
import struct
from binascii import crc_hqx
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from edgebp.errors import ProtocolError

DATA, CONFIGURATION, COMMAND = 0, 3, 4
STOP, START, SEND_CONFIGURATION = 1, 2, 5

_HEADER = struct.Struct(">BBHHII")
_SMALLEST = _HEADER.size + 2
_SYNC = re.compile(rb"\xaa[\x01\x02\x11\x12\x21\x22\x31\x32\x41\x42\x51\x52]")
_MOST_DAMAGED_IN_A_ROW = 16  # each costs a CRC of up to 64 kB
_ABSENT = -0x8000  # an integer's mark for no value, as NaN is a float's
_POLAR, _FLOAT_PHASORS, _FLOAT_ANALOGS, _FLOAT_FREQUENCY = 1, 2, 4, 8
_DATA_ERRORS = {
    1: "the PMU reports an error",
    2: "the PMU is in test mode, or its data are absent",
    3: "the PMU reports an error, and says not to use its values",
}


class Frame(NamedTuple):
    type: int
    stream: int
    second: int
    fraction: int
    time_quality: int
    body: bytes


def command(stream: int, code: int, unix_time: float) -> bytes:
    # Version 1, which devices of either edition take.
    head = _HEADER.pack(0xAA, COMMAND << 4 | 1, _SMALLEST + 2, stream, int(unix_time) % 2**32, 0)
    data = head + code.to_bytes(2)
    return data + crc_hqx(data, 0xFFFF).to_bytes(2)


class Splitter:
    """Finds the frames in a stream, however it is cut up, and its way again after damage."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._last_id = b""
        self._lost = False
        self._failed_in_a_row = 0
        self.damaged = 0  # the stretches that it has had to skip

    def feed(self, data: bytes) -> list[Frame]:
        frames: list[Frame] = []
        buffer = self._buffer
        buffer += data
        while sync := _SYNC.search(buffer):
            self._skip(sync.start())
            if len(buffer) < _SMALLEST:
                return frames
            # Data can look like a SYNC, with a size that would be waited for in vain.
            if self._lost and self._last_id not in (b"", buffer[4:6]):
                self._skip(1)
                continue
            size = int.from_bytes(buffer[2:4])
            if len(buffer) < size:
                return frames
            whole = bytes(buffer[:size])
            if size < _SMALLEST or crc_hqx(whole, 0xFFFF):  # over a frame and its CRC, it is 0
                self._failed_in_a_row += 1
                if self._failed_in_a_row > _MOST_DAMAGED_IN_A_ROW:
                    raise ProtocolError("malformed", "frame after frame fails its CRC")
                self._skip(1)
                continue
            _, kind, _, stream, second, fraction = _HEADER.unpack_from(whole)
            body, quality = whole[_HEADER.size : -2], fraction >> 24 & 0xF
            frames.append(Frame(kind >> 4, stream, second, fraction & 0xFFFFFF, quality, body))
            self._last_id, self._lost, self._failed_in_a_row = whole[4:6], False, 0
            del buffer[:size]
        self._skip(len(buffer) - 1)  # the last byte may be half a SYNC
        return frames

    def _skip(self, count: int) -> None:
        if count > 0:
            self.damaged += not self._lost
            self._lost = True
            del self._buffer[:count]


class Sample(NamedTuple):
    """One PMU's part of a data frame. A value that is absent is NaN."""

    status: int
    time_quality: int
    phasors: list[complex]  # in volts or amperes
    analogs: list[float]  # as sent: the standard leaves their scale to the user
    digitals: list[int]  # a bit each

    @property
    def reconfiguring(self) -> bool:
        return bool(self.status & 0x0400)

    @property
    def data_fault(self) -> str | None:
        return _DATA_ERRORS.get(self.status >> 14)

    @property
    def clock_fault(self) -> str | None:
        """10 µs is 0.2 degrees, and a third of all the error that the standard allows."""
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
    """One PMU of a stream."""

    name: str
    id: int
    format: int
    phasors: list[str]
    analogs: list[str]
    digitals: list[str]
    phasor_units: tuple[int, ...]

    def is_current(self, phasor: int) -> bool:
        return self.phasor_units[phasor] >> 24 == 1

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
        phasors = [self._phasor(take(), take(), unit) for unit in self.phasor_units]
        analogs = [take() for _ in self.analogs]
        if not self.format & _FLOAT_ANALOGS:
            analogs = [math.nan if value == _ABSENT else value for value in analogs]
        words = [take() for _ in self.digitals[::16]]
        digitals = [word >> bit & 1 for word in words for bit in range(16)]
        return Sample(status, frame.time_quality, phasors, analogs, digitals)

    def _phasor(self, first: float, second: float, unit: int) -> complex:
        polar, integer = self.format & _POLAR, not self.format & _FLOAT_PHASORS
        if not math.isfinite(first + second) or (integer and _ABSENT in (first, second)):
            return complex(math.nan, math.nan)
        step = (unit & 0xFFFFFF) * 1e-5 if integer else 1.0
        if polar:
            return cmath.rect(first * step, second * 1e-4 if integer else second)
        return complex(first, second) * step


@dataclass(frozen=True)
class Configuration:
    time_base: int
    stations: list[Station]

    @classmethod
    def parse(cls, body: bytes) -> Configuration:
        offset = 0

        def take(layout: str) -> tuple[int, ...]:
            nonlocal offset
            values = struct.unpack_from(layout, body, offset)
            offset += struct.calcsize(layout)
            return values

        def names(count: int) -> list[str]:
            return [bytes(take("16B")).decode("latin-1").strip("\0 ") for _ in range(count)]

        try:
            time_base, count = take(">IH")
            stations = []
            for _ in range(count):
                (name,), (code, form, phasors, analogs, words) = names(1), take(">5H")
                channels = names(phasors), names(analogs), names(16 * words)
                stations.append(Station(name, code, form, *channels, take(f">{phasors}I")))
                take(f">{analogs + words}I2H")  # their units, FNOM and CFGCNT
            take(">h")  # DATA_RATE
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
