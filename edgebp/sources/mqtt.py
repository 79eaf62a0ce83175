"""JSON over MQTT: numbers picked out of whatever a gateway already publishes."""

from __future__ import annotations

from collections import defaultdict
from itertools import cycle
from typing import Any

from edgebp.errors import InputError, ProtocolError
from edgebp.formats.readings.values import BREAKER_WORDS
from edgebp.formats.settings import Section
from edgebp.protocol.wire import documents
from edgebp.sources.point import Point
from edgebp.sources.source import Outlet, Site, Source
from edgebp.transport import mqtt
from edgebp.transport.brokers import BROKER_KEYS, read_brokers


class Mqtt(Source):
    KEYS = (*BROKER_KEYS, "silence_s")
    METER_KEYS = TEXT_KEYS = ("topic", "field", "valid")

    def _configure(self, table: Section, site: Site) -> None:
        table.require("broker")
        brokers = read_brokers(table)
        self._brokers = cycle(brokers)
        self._on: dict[str, list[Point]] = defaultdict(list)
        for point in self.points:
            meter = point.section
            meter.require("topic")
            topic = meter.text("topic")
            if not 0 < len(topic) < 1024 or set(topic) & set("+#") or not topic.isprintable():
                meter.refuse("topic", "must be one topic, without + or #")
            self._on[topic].append(point)
        self._paths = {p: (p.section.text("field"), p.section.text("valid")) for p in self.points}
        self.where = ", ".join(map(str, brokers))
        self.silence_s = table.number("silence_s", 60.0, 0.05)

    async def run(self, outlet: Outlet) -> None:
        def hear(topic: str, payload: bytes, retained: bool) -> None:
            # A retained value may be of any age, which matters to everything but a position.
            points = [p for p in self._on.get(topic, ()) if p.is_state or not retained]
            if points and payload:
                self._take(topic, payload, points, outlet)

        async with mqtt.connect(next(self._brokers), on_message=hear) as client:
            await client.listen([*self._on])
            await mqtt.until_lost(client)

    def _take(self, topic: str, payload: bytes, points: list[Point], outlet: Outlet) -> None:
        try:
            document = documents.load(payload)
        except ProtocolError:
            document = payload[:80].decode(errors="replace")  # perhaps a bare word, such as open
        for point in points:
            field, valid = self._paths[point]
            try:
                if valid and _pick(document, valid) not in (True, 1):
                    raise InputError(f"`{valid}` is not true")
                outlet.value(point, _number(_pick(document, field), point))
            except InputError as error:
                outlet.bad(point, f"on {topic}, {error}")


def _pick(document: Any, path: str) -> Any:
    """Return the value at a dotted path in JSON. The rest of a path may also be one whole key."""
    rest = path
    while rest:
        whole_key = isinstance(document, dict) and rest in document
        step, _, rest = (rest, "", "") if whole_key else rest.partition(".")
        try:
            document = document[int(step) if isinstance(document, list) else step]
        except (LookupError, TypeError, ValueError):
            raise InputError(f"the payload is not JSON with a field `{path}`") from None
    return document


def _number(value: Any, point: Point) -> float:
    if point.may_be_a_bit and (word := str(value).strip().lower()) in BREAKER_WORDS:
        return BREAKER_WORDS[word]
    try:
        if not isinstance(value, bool):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{value!r:.40} is not a number")
