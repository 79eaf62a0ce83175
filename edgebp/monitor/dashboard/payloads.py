"""What is heard on the broker, cut down to known fields of known types.

Anyone may have published anything. Past this module, numbers are finite or None, and text is short
and printable. A payload that lacks what identifies it raises ProtocolError.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from edgebp.errors import ProtocolError
from edgebp.protocol.wire import codec, documents

Document = dict[str, Any]
Fields = Mapping[str, Callable[[Any], Any]]

LARGEST = 1e100  # above any pseudo-measurement's deviation, and safe to square
LONGEST_TEXT = 300


def text(value: Any) -> str | None:
    if type(value) is not str:
        return None
    value = value[:LONGEST_TEXT]
    return value if value.isprintable() else "".join(c if c.isprintable() else "?" for c in value)


def _number(value: Any) -> float | None:
    return value if type(value) in (float, int) and abs(value) <= LARGEST else None


def _whole(value: Any) -> int | None:
    return value if type(value) is int and 0 <= value <= 2**53 else None


def _flag(value: Any) -> bool:
    return value is True


def _texts(value: Any) -> list[str]:
    return list(filter(None, map(text, value))) if type(value) is list else []


def _total(counts: Any) -> int:
    return sum(_whole(count) or 0 for count in counts.values()) if type(counts) is dict else 0


def _pick(entry: Any, fields: Fields, needed: tuple[str, ...], extra: Fields) -> Document:
    """`needed` must not be None, and `extra` is kept only where it is given."""
    if type(entry) is not dict:
        raise ProtocolError("malformed", "not a JSON object")
    picked = {key: clean(entry.get(key)) for key, clean in fields.items()}
    for key in needed:
        if picked[key] is None:
            raise ProtocolError("malformed", f"`{key}` is missing or unusable")
    for key in extra:
        if key in entry:
            picked[key] = extra[key](entry[key])
    return picked


def _table(fields: Fields, *needed: str, extra: Fields | None = None) -> Callable[[Any], Any]:
    def clean(entries: Any) -> list[Document]:
        if type(entries) is not list:
            return []
        return [_pick(entry, fields, needed, extra or {}) for entry in entries]

    return clean


def _numbers(*keys: str) -> dict[str, Callable[[Any], Any]]:
    return dict.fromkeys(keys, _number)


def _chi_square(test: Any) -> Document | None:
    fields = _numbers("value", "p") | {"degrees_of_freedom": _whole, "passed": _flag}
    return None if test is None else _pick(test, fields, tuple(fields), {})


_PLACE: Fields = dict.fromkeys(("bus", "to_bus", "circuit"), _whole)
_RUN: Fields = {"boot": _whole, "beat": _whole}
_READINGS = _table(
    {"kind": text, **_PLACE, "meter": text, "testable": _flag, "rejected": _flag}
    | _numbers("value", "std", "residual", "normalized_residual", "age_s"),
    "kind",
    "bus",
)
_STATUS: Fields = {
    **_RUN,
    **dict.fromkeys(("state", "fingerprint", "model"), text),
    **dict.fromkeys(("connections", "readings", "sent", "received"), _whole),
    **_numbers("uptime_s", "heartbeat_s"),
    "hosts": _texts,
    "problems": _texts,
    "dropped": _total,
    "sources": _table(
        dict.fromkeys(("name", "type", "state", "problem"), text) | {"readings": _whole}, "name"
    ),
}
_ESTIMATE: Fields = {
    **_RUN,
    "current": _flag,
    "missing": _texts,
    "error": text,
    "chi_square": _chi_square,
    "readings": _READINGS,
    "bad_data": _READINGS,
    "buses": _table(
        {"bus": _whole, **_numbers("angle_deg", "std_deg"), "observable": _flag},
        "bus",
        extra=_numbers("voltage_pu", "std_pu") | {"voltage_observable": _flag},
    ),
    "branches": _table(
        {**_PLACE, **_numbers("flow_mw", "std_mw"), "observable": _flag},
        *_PLACE,
        extra=_numbers(
            "flow_mvar", "std_mvar", "to_flow_mw", "to_flow_mvar", "loss_mw", "loss_mvar"
        )
        | {"q_observable": _flag},
    ),
}
_BREAKERS: Fields = {"fingerprint": text, "breakers": _table({**_PLACE, "closed": _flag}, *_PLACE)}


def status(payload: bytes) -> Document:
    document = _pick(documents.load(payload), _STATUS, ("state", "boot", "connections"), {})
    if document["state"] == "online":
        documents.require(document, beat=int, fingerprint=str)
    return document


def estimate(payload: bytes) -> Document:
    loaded = documents.load(payload, codec.MAX_BYTES)
    document = _pick(loaded, _ESTIMATE, tuple(_RUN), {"converged": _flag, "step": _number})
    for table, value, std in ("buses", "angle_deg", "std_deg"), ("branches", "flow_mw", "std_mw"):
        for entry in document[table]:
            entry["observable"] &= entry[value] is not None and entry[std] is not None
    if document["bad_data"]:  # which comes without ages
        ages_s = {_meter(entry): entry["age_s"] for entry in document["readings"]}
        for entry in document["bad_data"]:
            entry["age_s"] = ages_s.get(_meter(entry))
    return document


def _meter(reading: Document) -> tuple[object, ...]:
    return tuple(reading[key] for key in ("kind", *_PLACE, "meter"))


def observable(entry: Document, field: str) -> bool:
    """In AC, readings may determine a bus's angle and not its voltage, or the other way about."""
    own = (
        "voltage_observable" if field.endswith("_pu") else "q_observable" * field.endswith("_mvar")
    )
    return bool(entry.get(own, entry["observable"]))


def breakers(payload: bytes) -> Document:
    return _pick(documents.load(payload), _BREAKERS, ("fingerprint",), {})
