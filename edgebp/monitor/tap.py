"""Any payload under edgebp/, decoded for people and for scripts."""

from __future__ import annotations

import json
import textwrap
from functools import partial
from typing import Any

import msgspec

from edgebp.errors import ProtocolError
from edgebp.measurement.kinds import KINDS, MVAR, MW
from edgebp.measurement.scale import Notation
from edgebp.monitor.text import first_few
from edgebp.protocol import phase
from edgebp.protocol.wire import codec, documents
from edgebp.protocol.wire.breakers import BreakerDocument
from edgebp.protocol.wire.estimate import EstimateDocument, basis
from edgebp.protocol.wire.messages import (
    Answer,
    AuditMessage,
    LoopyMessage,
    Message,
    News,
    Question,
)
from edgebp.protocol.wire.status import Status, Will
from edgebp.protocol.wire.topics import Topic

_some = partial(first_few, most=4)


def decode(topic: Topic, payload: bytes) -> dict[str, Any]:
    """Return a record with the decoded `payload` as JSON, or else an `error` that says why not."""
    record: dict[str, Any] = {"topic": str(topic), "bytes": len(payload)}
    try:
        if topic.channel == "bp":
            record["payload"] = _message(codec.decode(payload))
        elif topic.channel == "phase":
            fingerprint, angles = phase.decode(payload)
            stamped = [{"time_us": time_us, "angle_deg": degrees} for time_us, degrees in angles]
            record["payload"] = {"fingerprint": f"{fingerprint:08x}", "angles": stamped}
        else:
            record["payload"] = documents.load(payload, codec.MAX_BYTES) if payload else None
            json.dumps(record["payload"], allow_nan=False)
    except (ProtocolError, ValueError, RecursionError) as error:
        record.pop("payload", None)
        record["error"] = str(error)
    return record


def describe(topic: Topic, record: dict[str, Any]) -> str:
    """Return a decoded record as one line, which is safe for a terminal."""
    who = f"{topic.agent} -> {topic.to}" if topic.to else topic.agent
    try:
        what = record.get("error") or _SUMMARIES[topic.channel](record["payload"])
    except (LookupError, TypeError, ValueError, AttributeError):
        what = json.dumps(record["payload"])[:200]
    line = f"{topic.grid} {topic.channel:8} {who:16} {record['bytes']:5} B  {what}"
    return "".join(c if c.isprintable() else "?" for c in line)


def folded(line: str, width: int) -> str:
    """Wrap a line at its spaces only, where a terminal would break a number."""
    return textwrap.fill(
        line, width, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )


def _message(message: Message) -> dict[str, Any]:
    fields = message.envelope._asdict() | {"fingerprint": f"{message.envelope.fingerprint:08x}"}
    if isinstance(message, LoopyMessage):
        numbers = {"precisions": message.precisions.tolist(), "means": message.means.tolist()}
        return fields | {"kind": "loopy", "step": message.step} | numbers
    if isinstance(message, AuditMessage):
        return fields | {"kind": "audit"} | message.tally.summary._asdict()
    if isinstance(message, Question | Answer):
        return fields | _question(message)
    provenance, news = message.provenance, message.news or News()
    layers = [{"mean": mean.tolist()} for mean in message.means]
    for layer, (rows, precision) in zip(layers, message.shapes or (), strict=False):
        layer |= {"rows": rows.tolist(), "precision": precision.tolist()}
    return fields | {
        "kind": "belief",
        "form": message.form,
        "digest": f"{provenance.digest:016x}",
        "oldest_reading_s": message.oldest_s,
        "missing": sorted(provenance.missing),
        "stale": sorted(provenance.stale),
        "breakers": [
            {"branch": index, "bus": bus, "version": version, "closed": bool(value)}
            for (kind, bus, index), version, value in message.positions
            if kind == "breaker"
        ],
        "positions": [
            {"kind": kind, "index": index, "bus": bus, "version": version, "position": value}
            for (kind, bus, index), version, value in message.positions
            if kind != "breaker"
        ],
        "events": [event._asdict() for event in news.events],
        "doubts": [doubt._asdict() | {"cause": doubt.cause.name.lower()} for doubt in news.doubts],
        "sweep": message.sweep and message.sweep.name.lower(),
        "layers": layers,
    }


def _question(message: Question | Answer) -> dict[str, Any]:
    fields = {"asker": message.asker, "serial": message.serial, "buses": list(message.buses)}
    if isinstance(message, Question):
        return {"kind": "question"} | fields
    readings = message.readings and [
        quantity._asdict() | {"value": value, "variance": variance}
        for quantity, _, value, variance in message.readings
    ]
    return {"kind": "answer"} | fields | {"readings": readings}


def _bp(message: dict[str, Any]) -> str:
    line = (
        f"{message['kind']} #{message['sequence']} on link {message['source']}-{message['target']}"
    )
    if message["kind"] == "loopy":
        return f"{line}, step {message['step']}: [{_some([f'{x:.4g}' for x in message['means']])}]"
    if message["kind"] == "audit":
        return f"{line}: chi-square {message['chi_square']:.4g}, worst {message['worst']:.3g}"
    if "asker" in message:
        return f"{line}, of area {message['asker']}: buses {_some(map(str, message['buses']))}"
    layer = message["layers"][0]
    line += ", in full" if "rows" in layer else ", new means"
    line += ", a sweep" * bool(message["sweep"])
    return f"{line}: [{_some([f'{y:.4g}' for y in layer['mean']])}] digest {message['digest'][:8]}"


def _estimate(document: Any) -> str:
    estimate = msgspec.convert(document, EstimateDocument)
    buses = list(map(_bus, estimate.buses))
    missing = f"; missing {_some(estimate.missing)}" if estimate.missing else ""
    line = _some(buses) + missing + ("" if estimate.current else " NOT CURRENT")
    return (
        f"{line}; {' '.join([estimate.verdict, *estimate.reasons])}" if estimate.verdict else line
    )


def _bus(row: dict[str, Any]) -> str:
    rests_on, said = basis(row, "angle_deg"), f"bus {row['bus']} {row['angle_deg']:z.4f} deg"
    if rests_on == "none":
        return f"{said} (unobservable)"
    return f"{said} (std {row['std_deg']:.2g}{', on forecasts' * (rests_on == 'forecast')})"


def _status(document: Any) -> str:
    status = msgspec.convert(document, Status | Will)
    if isinstance(status, Will):
        return "offline"
    counts = [f"{status.readings} readings", f"{status.sent} sent", f"{status.received} received"]
    hosts = [f"hosts {_some(status.hosts)}"] if status.hosts else []
    sources = [
        f"source {source.name} {source.state}"
        + (f" ({source.problem})" if source.problem else "")
        + (" (not dedicated)" if source.warning else "")
        for source in status.sources
    ]
    counts = [] if status.readings is None else counts
    return ", ".join(["online", *counts, *hosts, *sources, *status.problems])


def _phase(document: dict[str, Any]) -> str:
    angles = document["angles"]
    return _some([f"{a['angle_deg']:z.4f} deg at {a['time_us'] / 1e6:.3f}" for a in angles])


def _readings(document: Any) -> str:
    readings = document if isinstance(document, list) else [document]
    return _some(map(_reading, readings))


def _reading(reading: dict[str, Any]) -> str:
    """Return a reading as it was sent. With no grid to go by, a power under 1 MW is in kW."""
    ends = (reading.get(key) for key in ("bus", "to_bus"))
    kind, value = KINDS.get(reading["kind"]), reading["value"]
    if kind and kind.unit in (MW, MVAR) and type(value) in (int, float) and 0 < abs(value) < 1:
        value = Notation(f"k{kind.unit.symbol[1:]}", 0, 1000.0).significant(value, 6)
    return f"{reading['kind']} {'-'.join(str(end) for end in ends if end is not None)} = {value}"


def _breakers(document: Any) -> str:
    given = msgspec.convert(document, BreakerDocument)
    shown = [f"{r.bus}-{r.to_bus} {'closed' if r.closed else 'open'}" for r in given.breakers]
    for row in given.positions:
        place = row.bus if row.to_bus is None else f"{row.bus}-{row.to_bus}"
        shown.append(f"{row.kind} {place} at {row.position}")
    return _some(shown)


_SUMMARIES = {
    "bp": _bp,
    "estimate": _estimate,
    "status": _status,
    "reading": _readings,
    "breaker": _breakers,
    "phase": _phase,
}
