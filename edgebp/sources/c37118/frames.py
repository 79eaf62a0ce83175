"""The frames of IEEE C37.118 (2005) and C37.118.2 (2011), with no I/O.

Each is SYNC, FRAMESIZE, IDCODE, SOC, FRACSEC, a body and a CRC, big-endian.
"""

from __future__ import annotations

import re
import struct
from binascii import crc_hqx
from typing import NamedTuple

from edgebp.errors import ProtocolError

DATA, CFG_2, COMMAND, CFG_3 = 0, 3, 4, 5
STOP, START, SEND_CFG_2, SEND_CFG_3 = 1, 2, 5, 6

_HEADER = struct.Struct(">BBHHII")
_SMALLEST = _HEADER.size + 2
_SYNC = re.compile(rb"\xaa[\x01\x02\x11\x12\x21\x22\x31\x32\x41\x42\x51\x52]")
_LEAP_PENDING, _LEAP_OCCURRED = 1 << 28, 1 << 29  # in FRACSEC
_MOST_DAMAGED_IN_A_ROW = 16  # each costs a CRC of up to 64 kB


class Frame(NamedTuple):
    type: int
    stream: int
    second: int
    fraction: int
    time_quality: int
    body: bytes
    leap_pending: bool = False  # from up to a minute before a leap second, until just after it
    leap_occurred: bool = False  # for 24 hours after one


def command(stream: int, code: int, unix_time: float) -> bytes:
    version = 2 if code == SEND_CFG_3 else 1  # which devices of either edition take
    head = _HEADER.pack(
        0xAA, COMMAND << 4 | version, _SMALLEST + 2, stream, int(unix_time) % 2**32, 0
    )
    data = head + code.to_bytes(2)
    return data + crc_hqx(data, 0xFFFF).to_bytes(2)


class Splitter:
    """A parser that finds the frames in a byte stream, and finds its way again after damage."""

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
            leap = bool(fraction & _LEAP_PENDING), bool(fraction & _LEAP_OCCURRED)
            frames.append(
                Frame(kind >> 4, stream, second, fraction & 0xFFFFFF, quality, body, *leap)
            )
            self._last_id, self._lost, self._failed_in_a_row = whole[4:6], False, 0
            del buffer[:size]
        self._skip(len(buffer) - 1)  # the last byte may be half a SYNC
        return frames

    def _skip(self, count: int) -> None:
        if count > 0:
            self.damaged += not self._lost
            self._lost = True
            del self._buffer[:count]
