"""Readings as JSON, which may come loosely written; and JSON of no fixed type."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from dataclasses import fields
from datetime import UTC, datetime
from typing import Any

from edgebp.errors import InputError, ProtocolError
from edgebp.measurement import plain
from edgebp.measurement.reading import Reading

MAX_BYTES = 1024 * 1024
MOST_READINGS = 2000  # in one payload, so that it is dealt with well within a heartbeat

Document = dict[str, Any]  # a JSON object

_encode = json.JSONEncoder(allow_nan=False, check_circular=False).encode
_PLACES = "bus", "to_bus", "circuit"  # each a number or a name
_WHOLE = (*_PLACES, "row")
_FIELDS = {field.name: field.default for field in fields(Reading)}


def dump(document: Any) -> bytes:
    return _encode(document).encode()


def check_size(payload: bytes, max_bytes: int) -> None:
    if len(payload) > max_bytes:
        raise ProtocolError("oversized", f"{len(payload)} bytes, where {max_bytes} is the most")


def load(payload: bytes, max_bytes: int = MAX_BYTES) -> Any:
    check_size(payload, max_bytes)
    try:
        return json.loads(payload)
    except (ValueError, RecursionError) as error:
        raise ProtocolError("malformed", f"not JSON ({error!s:.80})") from None


def load_object(payload: bytes, max_bytes: int = MAX_BYTES, **types: type) -> dict[str, Any]:
    """Return a JSON object with at least these fields, of these types, or raise ProtocolError."""
    document = load(payload, max_bytes)
    if not isinstance(document, dict):
        raise ProtocolError("malformed", "not a JSON object")
    require(document, **types)
    return document


def require(document: dict[str, Any], **types: type) -> None:
    for key, kind in types.items():
        if type(document.get(key)) is not kind:
            raise ProtocolError("malformed", f"`{key}` is missing, or not of type {kind.__name__}")


def dump_readings(readings: Iterable[Reading]) -> bytes:
    return dump([reading_to_json(reading) for reading in readings])


def reading_entries(payload: bytes) -> list[Any]:
    """Return a payload's one or more JSON readings, unchecked, for `reading_from_json`."""
    document = load(payload)
    entries = document if isinstance(document, list) else [document]
    if len(entries) > MOST_READINGS:
        raise ProtocolError("oversized", f"{len(entries)} readings: {MOST_READINGS} is the most")
    return entries


def reading_to_json(reading: Reading) -> dict[str, Any]:
    given = ((name, getattr(reading, name)) for name in _FIELDS)
    return {
        name: "inf" if value == math.inf else value
        for name, value in given
        if value != _FIELDS[name]
    }


def reading_from_json(document: Any) -> Reading:
    """Parse a reading. Numbers may be text; unknown, null and "" fields are ignored."""
    if not isinstance(document, dict):
        raise InputError("a reading must be a JSON object")
    given = {
        name: _convert(name, value)
        for name, value in document.items()
        if name in _FIELDS and value not in (None, "")
    }
    for name in ("kind", "bus", "value"):
        if name not in given:
            raise InputError(f"{name} is missing")
    return Reading(**given)


def _convert(name: str, value: Any) -> Any:
    if name in ("kind", "meter"):
        if type(value) not in (str, int):
            raise InputError(f"{name} must be text")
        return str(value).strip().lower() if name == "kind" else str(value)
    if name == "held":
        return plain.yes_or_no(name, value)
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        if name == "time" and isinstance(value, str):
            return _timestamp(value)
        if name in _PLACES and isinstance(value, str):
            return value
        raise InputError(f"{name} is {value!r:.40}, which is not a number") from None
    if name not in _WHOLE:
        return number
    if name in _PLACES and isinstance(value, str) and not number.is_integer():
        return value  # a name such as "1.2" or "Nan"
    if isinstance(value, bool) or not number.is_integer() or abs(number) > 2**53:
        raise InputError(f"{name} is {value!r:.40}, which is not a whole number")
    return int(number)


def _timestamp(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        raise InputError(f"time is {text!r:.40}: give seconds, or ISO 8601") from None
