"""The documents on an agent's `status` topic."""

from __future__ import annotations

import msgspec

from edgebp.errors import ProtocolError
from edgebp.protocol.wire import codec
from edgebp.protocol.wire.typed import Number, Typed, Whole, decode


class Will(Typed, frozen=True, tag_field="state", tag="offline"):
    """An agent's last will, which it also publishes on leaving in good order."""

    boot: Whole
    connections: Whole


class Heartbeat(Typed, frozen=True, kw_only=True, tag_field="state", tag="online"):
    """The part of an agent's status that other agents need."""

    version: int = codec.VERSION
    fingerprint: str
    boot: Whole
    beat: Whole
    connections: Whole = 0
    uptime_s: Number
    hosts: tuple[str, ...] = ()
    deaf: bool | None = None  # whether it hears no other agent; commit fb43608 does not say
    speaks_to: tuple[str, ...] = ()  # the agents to whose areas it has lately sent messages
    unheard: tuple[str, ...] = ()  # those that it needs to hear, and does not
    left_out: tuple[str, ...] = ()  # those whose readings do not reach its estimate
    quorum: bool | None = None  # whether most of the fleet runs its plan, or has just agreed to
    next_fingerprint: str | None = None  # of its newest plan, while it runs an earlier one
    pid: int | None = None
    model_error: Number | msgspec.UnsetType = msgspec.UNSET  # in percent, only if it has one
    forecast: bool | msgspec.UnsetType = msgspec.UNSET  # likewise


class SourceStatus(Typed, frozen=True):
    name: str
    type: str | None = None
    state: str | None = None
    problem: str | None = None
    readings: Whole | None = None
    warning: str | msgspec.UnsetType = msgspec.UNSET  # of harm that it may do to a control centre


class Status(Heartbeat, frozen=True, kw_only=True):
    time: Number | None = None
    model: str | None = None
    kernel: str | None = None
    heartbeat_s: Number | None = None
    threshold: Number | None = None
    resolution: Number | msgspec.UnsetType = msgspec.UNSET  # only if it has one
    readings: Whole | None = None
    sent: Whole | None = None
    received: Whole | None = None
    sent_bytes: Whole | None = None  # of payloads, on all topics
    received_bytes: Whole | None = None
    dropped: dict[str, Whole] = msgspec.field(default_factory=dict)
    problems: tuple[str, ...] = ()
    sources: tuple[SourceStatus, ...] = ()


class _Versioned(msgspec.Struct):
    version: int = codec.VERSION


_HEARTBEAT: msgspec.json.Decoder[Heartbeat | Will] = msgspec.json.Decoder(Heartbeat | Will)
_STATUS: msgspec.json.Decoder[Status | Will] = msgspec.json.Decoder(Status | Will)
_VERSION = msgspec.json.Decoder(_Versioned)


def read_heartbeat(payload: bytes) -> Heartbeat | Will:
    """Decode the part of a status that agents need, after its version: another may differ."""
    version = decode(_VERSION, payload).version
    if version != codec.VERSION:
        raise ProtocolError("version", f"it speaks wire version {version}")
    return decode(_HEARTBEAT, payload)


def read_status(payload: bytes) -> Status | Will:
    return decode(_STATUS, payload)
