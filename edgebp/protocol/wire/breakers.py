"""The document on an agent's `breaker` topic. A state file holds the same rows."""

from __future__ import annotations

from typing import Annotated

import msgspec

from edgebp.errors import ProtocolError
from edgebp.protocol.wire.documents import MAX_BYTES
from edgebp.protocol.wire.typed import Typed, Whole, decode


class BreakerRow(Typed, frozen=True):
    bus: Whole
    to_bus: Whole
    circuit: Whole
    closed: bool
    version: Annotated[int, msgspec.Meta(ge=0, lt=2**53)] = 0

    @classmethod
    def from_json(cls, entry: object) -> BreakerRow:
        try:
            return msgspec.convert(entry, cls)
        except msgspec.ValidationError as error:
            raise ProtocolError("malformed", f"not a breaker's state: {error!s:.120}") from None


class BreakerDocument(Typed, frozen=True):
    fingerprint: str
    breakers: tuple[BreakerRow, ...]


_DECODER = msgspec.json.Decoder(BreakerDocument)


def read_breakers(payload: bytes) -> BreakerDocument:
    document: BreakerDocument = decode(_DECODER, payload, MAX_BYTES)
    return document
