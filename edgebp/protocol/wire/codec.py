"""Messages as msgpack, as docs/reference/protocol.md specifies them.

Whatever the bytes, `decode` returns a message that is safe to compute with, or raises
ProtocolError.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import starmap
from typing import Any

import msgpack
import numpy as np

from edgebp.errors import ProtocolError
from edgebp.grid.sensitivity import Origin, Sign
from edgebp.measurement.kinds import KINDS, MAX_VALUE, metered
from edgebp.measurement.reading import MAX_STD, Quantity
from edgebp.protocol.wire.matrices import pack_floats, pack_shape, unpack_floats, unpack_shape
from edgebp.protocol.wire.messages import (
    MOST_DOUBTS,
    Answer,
    AuditMessage,
    BeliefMessage,
    Envelope,
    EventNote,
    Found,
    LoopyMessage,
    Message,
    News,
    Position,
    Provenance,
    Question,
    Tally,
)
from edgebp.quality.diagnosis.evidence import Measurement
from edgebp.quality.events import MOST_KEPT
from edgebp.quality.residuals import ResidualSummary
from edgebp.quality.verdict import EVERYWHERE, OF_DOUBTS, Cause, Doubt

VERSION = 1
MAX_BYTES = 16 * 1024 * 1024
MAX_LIST = 1 << 17
MOST_ASKED = 256

_NOTED, _SETS = Provenance._fields[1:], Provenance._fields[4:]
_USUAL, _NO_NEWS = {"aged", "rejected", "news", "sweep"}, News()
_EQUIPMENT = {kind.number: name for name, kind in KINDS.items() if kind.is_state}
_METERED = {KINDS[name].number: name for name in metered()}


def encode(message: Message) -> bytes:
    kind, pack, _ = _KINDS[type(message)]
    payload: bytes = msgpack.packb([VERSION, kind, *message.envelope, *pack(message)])
    return payload


def decode(payload: bytes) -> Message:
    if len(payload) > MAX_BYTES:
        raise ProtocolError("oversized", f"{len(payload)} bytes")
    try:
        fields = msgpack.unpackb(payload, use_list=False, max_array_len=MAX_LIST, max_map_len=64)
        if type(version := fields[0]) is int and type(fields) is tuple and version != VERSION:
            raise ProtocolError("version", f"wire version {version}, where {VERSION} is spoken")
        _naturals(fields[:7], 7)
        return _UNPACK[fields[1]](Envelope(*fields[2:7]), *fields[7:])
    except (ValueError, TypeError, LookupError, msgpack.UnpackException) as error:
        raise ProtocolError("malformed", f"not a message ({error!s:.80})") from None


def _pack_belief(message: BeliefMessage) -> list[Any]:
    provenance = message.provenance
    notes: dict[str, Any] = {
        key: sorted(value) if isinstance(value, frozenset) else value
        for key, value in zip(_NOTED, provenance[1:], strict=True)
        if value
    }
    if message.positions:
        notes |= {key: value for key, value in _pack_positions(message.positions).items() if value}
    if message.news:
        notes["news"] = _NO_NEWS if message.news == _NO_NEWS else _pack_news(message.news)
    if message.sweep:
        notes["sweep"] = int(message.sweep)
    return [
        message.form,
        provenance.digest,
        None if message.oldest_s is None else round(1000 * max(message.oldest_s, 0.0)),
        [pack_floats(mean) for mean in message.means],
        message.shapes and [pack_shape(*shape) for shape in message.shapes],
        notes,
    ]


def _unpack_belief(
    envelope: Envelope, form: Any, digest: Any, oldest_ms: Any, means: Any, shapes: Any, notes: Any
) -> BeliefMessage:
    if type(notes) is not dict or len(means) not in (1, 2, 4):
        raise ValueError("no layers, or no notes")
    note = notes.get
    balance, rejected, aged = note("balance", 0), note("rejected", 0), note("aged", 0)
    _naturals((form, digest, balance, rejected, aged, 0 if oldest_ms is None else oldest_ms))
    plain = notes.keys() <= _USUAL
    sets = () if plain else [frozenset(_naturals(note(key, ()))) for key in _SETS]
    means = tuple([unpack_floats(mean, 1e50) for mean in means])
    if shapes is not None:
        shapes = tuple(unpack_shape(len(m), *shape) for m, shape in zip(means, shapes, strict=True))
    return BeliefMessage(
        envelope,
        form,
        means,
        shapes,
        Provenance(digest, balance, rejected, aged, *sets),
        None if oldest_ms is None else oldest_ms / 1000,
        () if plain else _unpack_positions(note("breakers", ()), note("positions", ())),
        _unpack_news(*notes["news"][:3]) if "news" in notes else None,
        Found(min(notes["sweep"], max(Found))) if "sweep" in notes else None,
    )


def _pack_news(news: News) -> list[Any]:
    events = [[e.origin.bus, e.size_mw, round(1000 * e.age_s), e.serial] for e in news.events]
    doubts = [[int(cause), bus, hops] for cause, bus, hops in news.doubts]
    # In a list of their own, which earlier releases pass over.
    details = [
        [int(sign), None if branch < 0 else branch, usual, stamp, answered]
        for (_, sign, branch), *_, usual, stamp, answered in news.events
    ]
    return [events, doubts, details] if events else [events, doubts]


def _unpack_news(events: Any, doubts: Any, details: Any = None) -> News:
    if events == doubts == ():
        return _NO_NEWS
    if len(events) > MOST_KEPT or len(doubts) > MOST_DOUBTS:
        raise ProtocolError("oversized", "it has too much news")
    details = [(0, None, False, None, False)] * len(events) if details is None else details
    notes = starmap(_unpack_event, zip(events, details, strict=True))
    return News(tuple(notes), tuple(starmap(_unpack_doubt, doubts)))


def _unpack_event(event: Any, details: Any) -> EventNote:
    (bus, size_mw, age_ms, serial), (sign, branch, usual, stamp, answered) = event, details[:5]
    _naturals((bus, age_ms, serial, sign, 0 if branch is None else branch))
    if type(size_mw) not in (float, int) or not 0 <= size_mw <= MAX_VALUE:
        raise ProtocolError("numbers", "an event's size is out of range")
    origin = Origin(bus)  # also for a sign that a later release has added
    if sign <= max(Sign):
        origin = Origin(bus, Sign(sign), -1 if branch is None else branch)
    if stamp is not None and type(stamp) not in (float, int):
        raise ProtocolError("numbers", "an event's stamp is no number")
    more = usual is True, stamp, answered is True
    return EventNote(origin, float(size_mw), age_ms / 1000, serial, *more)


def _unpack_doubt(cause: Any, bus: Any, hops: Any) -> Doubt:
    _naturals((cause, bus, hops))
    # A cause that a later release has added must not pass for none.
    return Doubt(OF_DOUBTS.get(cause, Cause.MISFIT), bus, min(hops, EVERYWHERE))


def _pack_positions(positions: tuple[Position, ...]) -> dict[str, list[Any]]:
    notes: dict[str, list[Any]] = {"breakers": [], "positions": []}
    for (kind, bus, index), version, value in positions:
        if kind == "breaker":
            notes["breakers"].append([index, bus, version, bool(value)])
        else:
            notes["positions"].append([KINDS[kind].number, index, bus, version, value])
    return notes


def _unpack_positions(breakers: Any, others: Any) -> tuple[Position, ...]:
    """Return the positions sent. A later release's kinds are left out, and show in the balance."""
    found = []
    for index, bus, version, closed in breakers:
        if type(closed) is not bool:
            raise ValueError("not a breaker's state")
        found.append(_unpack_position("breaker", index, bus, version, int(closed)))
    for number, index, bus, version, value in others:
        if number in _EQUIPMENT:
            found.append(_unpack_position(_EQUIPMENT[number], index, bus, version, value))
    return tuple(found)


def _unpack_position(kind: str, index: Any, bus: Any, version: Any, value: Any) -> Position:
    _naturals((index, bus, version))
    if type(value) is not int or version >= 1 << 53:
        raise ValueError(f"not a {kind}'s state")
    return Position(Quantity(kind, bus, index), version, value)


def _pack_loopy(message: LoopyMessage) -> list[Any]:
    return [message.step, pack_floats(message.precisions), pack_floats(message.means)]


def _unpack_loopy(envelope: Envelope, step: Any, precisions: Any, means: Any) -> LoopyMessage:
    precisions, means = unpack_floats(precisions, 1e150), unpack_floats(means, 1e50)
    if len(precisions) != len(means) or (precisions < 0).any() or step >= 1 << 53:
        raise ProtocolError("shape", "its precisions do not suit its means")
    return LoopyMessage(envelope, _naturals((step,))[0], precisions, means)


def _pack_audit(message: AuditMessage) -> list[Any]:
    state, rejected, summary = message.tally
    numbers = pack_floats(np.array(summary[:5]))
    return [state, rejected, numbers, summary.returning, summary.failed]


def _unpack_audit(
    envelope: Envelope, state: Any, rejected: Any, numbers: Any, returning: Any, failed: Any
) -> AuditMessage:
    _naturals(tuple(tag for tag in (state, rejected) if tag is not None))
    chi_square, freedom, worst, runner_up, step = unpack_floats(numbers, 1e200).tolist()
    if not (chi_square >= 0 and -1 < freedom < 1e7 and worst >= runner_up >= 0 <= step):
        raise ProtocolError("numbers", "its residuals are out of range")
    summary = ResidualSummary(
        chi_square, freedom, worst, runner_up, step, returning is True, failed is True
    )
    return AuditMessage(envelope, Tally(state, rejected, summary))


def _pack_question(message: Question) -> list[Any]:
    return [message.asker, message.serial, message.buses]


def _unpack_question(envelope: Envelope, asker: Any, serial: Any, buses: Any) -> Question:
    _naturals((asker, serial))
    if len(_naturals(buses)) > MOST_ASKED:
        raise ProtocolError("oversized", "it asks about too many buses")
    return Question(envelope, asker, serial, buses)


def _pack_answer(message: Answer) -> list[Any]:
    readings = message.readings and [
        [KINDS[kind].number, bus, None if branch < 0 else branch, float(value), float(variance)]
        for (kind, bus, branch), _, value, variance in message.readings
    ]
    positions = _pack_positions(message.positions).values()
    return [message.asker, message.serial, message.buses, readings, *positions]


def _unpack_answer(
    envelope: Envelope, asker: Any, serial: Any, buses: Any, readings: Any, *positions: Any
) -> Answer:
    if readings is not None:
        readings = tuple(starmap(_unpack_reading, readings))
    question = _unpack_question(envelope, asker, serial, buses)
    return Answer(*question, readings, _unpack_positions(*positions))


def _unpack_reading(number: Any, bus: Any, branch: Any, value: Any, variance: Any) -> Measurement:
    _naturals((number, bus, 0 if branch is None else branch))
    if not (abs(value) <= MAX_VALUE and 0 < variance <= 2 * MAX_STD**2):
        raise ProtocolError("numbers", "a reading is out of range")
    quantity = Quantity(_METERED[number], bus, -1 if branch is None else branch)
    return Measurement(quantity, "", float(value), float(variance))


def _naturals(values: Any, count: int | None = None) -> tuple[int, ...]:
    if type(values) is not tuple or count not in (None, len(values)):
        raise ValueError("a list is missing or cut short")
    for value in values:
        if type(value) is not int or value < 0:
            raise ValueError("a whole number is expected")
    return values


# Each kind of message's number on the wire, and the functions that pack and unpack its fields.
_KINDS: dict[type, tuple[int, Callable[[Any], list[Any]], Callable[..., Message]]] = {
    BeliefMessage: (0, _pack_belief, _unpack_belief),
    LoopyMessage: (1, _pack_loopy, _unpack_loopy),
    AuditMessage: (2, _pack_audit, _unpack_audit),
    Question: (3, _pack_question, _unpack_question),
    Answer: (4, _pack_answer, _unpack_answer),
}
_UNPACK = {number: unpack for number, _, unpack in _KINDS.values()}
