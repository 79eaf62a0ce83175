"""The document on an agent's `breaker` topic. A state file holds the same rows."""

from __future__ import annotations

from typing import Annotated, Self

import msgspec

from edgebp.errors import ProtocolError
from edgebp.protocol.wire.typed import Typed, Whole, decode

Version = Annotated[int, msgspec.Meta(ge=0, lt=2**53)]


class _Row(Typed, frozen=True):
    @classmethod
    def from_json(cls, entry: object) -> Self:
        try:
            return msgspec.convert(entry, cls)
        except msgspec.ValidationError as error:
            raise ProtocolError("malformed", f"not a breaker's state: {error!s:.120}") from None


class BreakerRow(_Row, frozen=True):
    bus: Whole
    to_bus: Whole
    circuit: Whole
    closed: bool
    version: Version = 0


class PositionRow(_Row, frozen=True):
    """The position of a tap changer or a shunt bank."""

    kind: str
    bus: Whole
    to_bus: Whole | None
    circuit: Whole
    position: Annotated[int, msgspec.Meta(ge=-(2**53), le=2**53)]
    version: Version


class BreakerDocument(Typed, frozen=True, omit_defaults=True):
    fingerprint: str
    breakers: tuple[BreakerRow, ...]
    positions: tuple[PositionRow, ...] = ()


_DECODER = msgspec.json.Decoder(BreakerDocument)


def read_breakers(payload: bytes) -> BreakerDocument:
    return decode(_DECODER, payload)
