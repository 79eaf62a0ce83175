"""The base class and the field types of the typed JSON documents.

Anyone may have published anything. In a document that has been read, each field has its type and
numbers are finite. Text must still pass through `printable` to be shown. Other fields are ignored.
"""

from __future__ import annotations

from typing import Annotated, Any, TypeVar

import msgspec

from edgebp.errors import ProtocolError
from edgebp.protocol.wire.documents import MAX_BYTES, check_size

LARGEST = 1e100  # above any pseudo-measurement's deviation, and safe to square
LONGEST_TEXT = 300

Number = Annotated[float, msgspec.Meta(ge=-LARGEST, le=LARGEST)]
Whole = Annotated[int, msgspec.Meta(ge=0, le=2**53)]
T = TypeVar("T")

_encode = msgspec.json.Encoder().encode


class Typed(msgspec.Struct, frozen=True):
    """A JSON document with typed fields, or a part of one."""

    def encode(self) -> bytes:
        return _encode(self)

    def to_json(self) -> dict[str, Any]:
        document: dict[str, Any] = msgspec.json.decode(_encode(self))
        return document


def printable(text: str) -> str:
    text = text[:LONGEST_TEXT]
    return text if text.isprintable() else "".join(c if c.isprintable() else "?" for c in text)


def decode(decoder: msgspec.json.Decoder[T], payload: bytes, max_bytes: int = MAX_BYTES) -> T:
    check_size(payload, max_bytes)
    try:
        return decoder.decode(payload)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ProtocolError("malformed", f"{error!s:.120}") from None
