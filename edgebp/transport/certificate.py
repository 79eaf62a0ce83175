"""A certificate's name and dates, which the standard library shows only for a peer's."""

from __future__ import annotations

import base64
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from edgebp.errors import InputError

RENEW_WITHIN_DAYS = 90

_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----(.*?)-----END", re.DOTALL)
_COMMON_NAME = bytes([0x55, 4, 3])  # the object identifier 2.5.4.3


class Summary(NamedTuple):
    name: str
    valid_from: datetime
    valid_until: datetime


def summarise(path: Path) -> Summary:
    """Return the name and dates of a PEM file's first certificate. Only TLS verifies them."""
    try:
        (certificate,) = _items(base64.b64decode(_PEM.findall(path.read_bytes())[0]))
        fields = list(_items(next(_items(certificate))))
        # Version, serial, algorithm, issuer, validity, subject. Version 1 leaves out the first.
        validity, subject = fields[4:6] if fields[0][:2] == b"\x02\x01" else fields[3:5]
        pairs = (_items(pair) for group in _items(subject) for pair in _items(group))
        name = {kind: value for kind, value in pairs}.get(_COMMON_NAME, b"")  # noqa: C416
        return Summary(name.decode(errors="replace"), *map(_time, _items(validity)))
    except (OSError, ValueError, LookupError, TypeError, StopIteration):
        raise InputError(f"{path}: cannot read a certificate's dates from it") from None


def _items(der: bytes) -> Iterator[bytes]:
    """Yield the contents of each tag-length-value item in DER data."""
    while der:
        start, length = 2, der[1]
        if length & 0x80:
            start += length & 0x7F
            length = int.from_bytes(der[2:start])
        yield der[start : start + length]
        der = der[start + length :]


def _time(stamp: bytes) -> datetime:
    text = stamp.decode()
    if len(text) == len("YYMMDDhhmmssZ"):
        text = ("19" if text >= "50" else "20") + text
    return datetime.strptime(text, "%Y%m%d%H%M%SZ").replace(tzinfo=UTC)
