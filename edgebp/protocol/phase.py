"""PMU angles, taken against the reference PMU's of the same instant.

A synchrophasor's angle is measured against a cosine of the nominal frequency, so all the angles
of a grid turn together whenever it is off that: by 7.2 degrees a second at 50.02 Hz. Only the
difference between two angles of one instant says anything about the flows.
"""

from __future__ import annotations

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import msgpack

from edgebp.errors import ProtocolError
from edgebp.protocol.plan import Plan, other_grid
from edgebp.protocol.wire.topics import Publication

VERSION = 1
# Every standard rate puts its frames on these ticks, though PMUs round their stamps differently.
TICKS_PER_S = 1200
WAIT_S = 5.0  # for which either angle of a pair waits for the other
MOST_HELD = 1200  # by each meter: that long at 240 frames a second
MOST_IN_A_MESSAGE = 64
MAX_BYTES = 4096


class Angle(NamedTuple):
    time_us: int  # Unix time, by the PMU's clock
    degrees: float


# Given an angle's difference from the reference's, and the seconds for which it waited for that.
Taker = Callable[[Angle, float], None]
_Held = dict[int, tuple[Angle, float]]  # by tick, each with its arrival, oldest first


def tick(time_us: int) -> int:
    return (time_us * TICKS_PER_S + 500_000) // 10**6


def unwrap(degrees: float, expected: float) -> float:
    """Return the angle in the turn nearest to `expected`. Following the last value instead would
    keep, for ever after, every turn that a bus slipped while it was cut off."""
    return expected + math.remainder(degrees - expected, 360)


def encode(fingerprint: int, angles: Iterable[Angle]) -> bytes:
    payload: bytes = msgpack.packb([VERSION, fingerprint, list(angles)])
    return payload


def decode(payload: bytes) -> tuple[int, list[Angle]]:
    """Return a phase message's fingerprint and angles, or raise ProtocolError."""
    if len(payload) > MAX_BYTES:
        raise ProtocolError("oversized", f"{len(payload)} bytes")
    try:
        version, *fields = msgpack.unpackb(payload, max_array_len=MOST_IN_A_MESSAGE)
        if type(version) is int and version != VERSION:
            raise ProtocolError("phase", f"phase version {version}, where {VERSION} is spoken")
        fingerprint, angles = fields[0], [Angle(*pair) for pair in fields[1]]
        whole = version, fingerprint, *(angle.time_us for angle in angles)
        if not all(type(number) is int and number >= 0 for number in whole):
            raise ValueError("a whole number is expected")
        if not all(abs(angle.degrees) <= 360 for angle in angles):
            raise ValueError("an angle is NaN or out of range")
    except (ValueError, TypeError, LookupError, msgpack.UnpackException) as error:
        raise ProtocolError("malformed", f"not a phase message ({error!s:.80})") from None
    return fingerprint, angles


class Phase:
    """The pairing of an agent's PMU angles with the reference's, whichever comes first."""

    def __init__(self, plan: Plan, publisher: str, agent: str) -> None:
        self._fingerprint, self.publisher = plan.fingerprint, publisher
        self._topic = plan.topic("phase", publisher)
        self.subscriptions = [self._topic] * (agent != publisher)
        self._references: _Held = {}
        self._waiting: dict[Taker, _Held] = defaultdict(dict)
        self._outbox: deque[Angle] = deque(maxlen=MOST_IN_A_MESSAGE)

    def offer(self, angle: Angle, taker: Taker, now: float) -> None:
        """Call `taker` with the angle less the reference's of that instant, if that ever comes."""
        reference, arrived = self._references.get(tick(angle.time_us), (None, -math.inf))
        if reference and now - arrived <= WAIT_S:
            taker(Angle(angle.time_us, angle.degrees - reference.degrees), now - arrived)
        else:
            _hold(self._waiting[taker], angle, now)

    def publish(self, reference: Angle, now: float) -> None:
        """Take an angle of the reference PMU, which is this agent's own."""
        reference = Angle(reference.time_us, math.remainder(reference.degrees, 360))
        self._outbox.append(reference)
        self._take(reference, now)

    def receive(self, publisher: str, payload: bytes, now: float) -> None:
        if publisher == self.publisher and self.subscriptions:
            fingerprint, angles = decode(payload)
            if fingerprint != self._fingerprint:
                raise other_grid()
            for angle in angles:
                self._take(angle, now)

    def publications(self) -> list[Publication]:
        if not self._outbox:
            return []
        payload = encode(self._fingerprint, self._outbox)
        self._outbox.clear()
        return [Publication(self._topic, payload)]

    def lack(self, angle: Angle, now: float) -> str:
        """Return a sentence on why this angle has not been paired with the reference's."""
        newest, arrived = next(reversed(self._references.values()), (None, -math.inf))
        if not newest or now - arrived > WAIT_S / 2:
            return f"not used, as no reference angle is coming from {self.publisher}"
        ahead_s = (angle.time_us - newest.time_us) / 1e6
        return (
            f"not used, as no reference angle from {self.publisher} has its timestamp "
            f"(it is {ahead_s:+.3f} s from the newest)"
        )

    def _take(self, reference: Angle, now: float) -> None:
        _hold(self._references, reference, now)
        for taker, waiting in self._waiting.items():
            angle, arrived = waiting.pop(tick(reference.time_us), (None, -math.inf))
            if angle and now - arrived <= WAIT_S:
                taker(Angle(angle.time_us, angle.degrees - reference.degrees), now - arrived)


def _hold(held: _Held, angle: Angle, now: float) -> None:
    held.pop(tick(angle.time_us), None)
    held[tick(angle.time_us)] = angle, now
    while len(held) > MOST_HELD or now - next(iter(held.values()))[1] > WAIT_S:
        del held[next(iter(held))]
