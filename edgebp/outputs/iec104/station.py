"""What a station says to one master, with no I/O: its answers, and the changes that it reports.

Both are generators of ASDUs, whose points are sampled only as each is taken. So however long a
master takes over them, no more than one ASDU waits for it.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from functools import cache
from time import monotonic

from edgebp.outputs.output import BATCH, Complain
from edgebp.outputs.point import Point, Sample
from edgebp.outputs.snapshot import Latest, Snapshot, Status

DEADBAND = 0.1  # of a standard deviation, for a point that has none of its own
START_S = 1.0  # for which a master may interrogate before it is sent every point unasked
CATCH_UP_S = 10.0  # after which a change within that deadband is reported too

# Types: a single point and a short float, without and with a time tag, and the two requests.
M_SP_NA, M_ME_NC, M_SP_TB, M_ME_TF, C_IC_NA, C_RD_NA = 1, 13, 30, 36, 100, 102
# Causes of transmission, and the flags beside them.
SPONTANEOUS, REQUESTED, ACTIVATION, CONFIRMATION, DEACTIVATION, TERMINATION = 3, 5, 6, 7, 8, 10
DEACTIVATED, INTERROGATED = 9, 20
UNKNOWN_TYPE, UNKNOWN_CAUSE, UNKNOWN_STATION, UNKNOWN_OBJECT = 44, 45, 46, 47
NEGATIVE, TEST = 0x40, 0x80
SUBSTITUTED, NOT_TOPICAL, INVALID = 0x20, 0x40, 0x80
EVERY_STATION = 0xFFFF

_HEADER = struct.Struct("<BBBBH")  # type, objects, cause, originator and common address
_MOST_TAGGED = 16  # floats with time tags in one ASDU


@cache
def quality(status: Status, barring: Status) -> int:
    """Return the quality bits of a value. One that is only settling is not topical, yet valid."""
    return (
        INVALID * bool(status & barring & ~Status.SETTLING)
        | NOT_TOPICAL * bool(status & (Status.NOT_LIVE | Status.SETTLING))
        | SUBSTITUTED * bool(status & (Status.FORECAST | Status.STAND_IN))
    )


class Station:
    def __init__(
        self,
        address: int,
        points: Sequence[Point],
        barring: Status,
        latest: Latest,
        complain: Complain,
        *,
        time_tags: bool,
    ) -> None:
        self._address, self._barring, self._time_tags = address, barring, time_tags
        self._latest, self._complain = latest, complain
        self._at = {point.address: point for point in points}
        self._groups = [[p for p in points if p.is_alarm == alarms] for alarms in (True, False)]
        self._told: dict[Point, tuple[float, int]] = {}  # the value and quality that the master has
        self._seen: Snapshot | None = None
        self._caught_up_at = self._quiet_until = monotonic()

    def forget(self) -> None:
        """Take the master to know nothing, so that every point is reported to it."""
        self._told, self._seen, self._quiet_until = {}, None, monotonic() + START_S

    def answer(self, request: bytes) -> Iterator[bytes]:
        if len(request) < _HEADER.size + 3:
            return
        kind, _, flagged, originator, station = _HEADER.unpack_from(request)
        cause, test, body = flagged & 0x3F, flagged & TEST, request[_HEADER.size :]
        ioa = int.from_bytes(body[:3], "little")
        ours = station == self._address or (station == EVERY_STATION and kind == C_IC_NA)

        def mirrored(cause: int) -> bytes:
            head = kind, request[1], cause | test, originator, self._address if ours else station
            return _HEADER.pack(*head) + body

        if kind not in (C_IC_NA, C_RD_NA):
            self._complain("command", f"has refused a command of type {kind}: it takes none")
            yield mirrored(UNKNOWN_TYPE | NEGATIVE)
        elif not ours:
            self._complain("command", f"is station {self._address}, and was asked for {station}")
            yield mirrored(UNKNOWN_STATION | NEGATIVE)
        elif kind == C_IC_NA and cause == DEACTIVATION:
            yield mirrored(DEACTIVATED | NEGATIVE)
        elif cause != (ACTIVATION if kind == C_IC_NA else REQUESTED):
            yield mirrored(UNKNOWN_CAUSE | NEGATIVE)
        elif ioa not in ((0,) if kind == C_IC_NA else self._at):
            yield mirrored(UNKNOWN_OBJECT | NEGATIVE)
        elif kind == C_RD_NA:
            yield self._asdu(self._sampled([self._at[ioa]]), REQUESTED | test, originator)
        elif body[3:] != bytes([INTERROGATED]):  # which asks for a group, and there are none
            yield mirrored(CONFIRMATION | NEGATIVE)
        else:
            yield mirrored(CONFIRMATION)
            for points in self._batches(BATCH):
                yield self._asdu(self._sampled(points), INTERROGATED | test, originator)
            yield mirrored(TERMINATION)
            self._quiet_until = -math.inf

    def changes(self) -> Iterator[bytes]:
        """Yield an ASDU for each batch of points, which is empty if none of them has changed."""
        catch_up = (now := monotonic()) - self._caught_up_at > CATCH_UP_S
        if now < self._quiet_until or (self._latest.snapshot() is self._seen and not catch_up):
            return
        self._seen = self._latest.snapshot()
        self._caught_up_at = now if catch_up else self._caught_up_at
        for points in self._batches(_MOST_TAGGED if self._time_tags else BATCH):
            moved = {p: s for p, s in self._sampled(points).items() if self._moved(p, s, catch_up)}
            yield self._asdu(moved, SPONTANEOUS, tagged=self._time_tags) if moved else b""

    def _batches(self, size: int) -> Iterator[Sequence[Point]]:
        for group in self._groups:
            yield from (group[start : start + size] for start in range(0, len(group), size))

    def _sampled(self, points: Sequence[Point]) -> dict[Point, Sample]:
        snapshot = self._latest.snapshot()
        return {point: point.sample(snapshot) for point in points}

    def _moved(self, point: Point, sample: Sample, catch_up: bool) -> bool:
        if point not in self._told:
            return True
        (before, bits_before), (value, bits) = self._told[point], self._encoded(sample)
        usual = 0.0 if catch_up else DEADBAND * sample.std
        deadband = usual if point.deadband is None else point.deadband
        return bits != bits_before or (not bits & INVALID and abs(value - before) > deadband)

    def _encoded(self, sample: Sample) -> tuple[float, int]:
        """Return a sample's float32, which is 0 if it has no number, and its quality bits."""
        value = 0.0 if math.isnan(sample.value) else sample.value
        (value,) = struct.unpack("<f", struct.pack("<f", value))
        return value, quality(sample.status, self._barring)

    def _asdu(
        self, samples: dict[Point, Sample], cause: int, originator: int = 0, *, tagged: bool = False
    ) -> bytes:
        alarms, tag = next(iter(samples)).is_alarm, time_tag(datetime.now(UTC)) if tagged else b""
        kind = ((M_ME_NC, M_ME_TF), (M_SP_NA, M_SP_TB))[alarms][tagged]
        asdu = _HEADER.pack(kind, len(samples), cause, originator, self._address)
        for point, sample in samples.items():
            value, bits = encoded = self._encoded(sample)
            if not cause & TEST:  # which a master does not keep
                self._told[point] = encoded
            element = bytes([int(value) | bits]) if alarms else struct.pack("<fB", value, bits)
            asdu += point.address.to_bytes(3, "little") + element + tag
        return asdu


def time_tag(at: datetime) -> bytes:
    """Return a time as a CP56Time2a."""
    milliseconds, day = 1000 * at.second + at.microsecond // 1000, at.isoweekday() << 5 | at.day
    return struct.pack("<H5B", milliseconds, at.minute, at.hour, day, at.month, at.year % 100)
