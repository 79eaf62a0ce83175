"""The belief messages that a monitor has overheard lately. Most are never decoded."""

from __future__ import annotations

import contextlib
import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import NamedTuple

from edgebp.errors import ProtocolError
from edgebp.protocol.area.link import layers_of
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire import codec
from edgebp.protocol.wire.messages import BeliefMessage
from edgebp.solver.messages.gaussian import Gaussian
from edgebp.solver.unknowns import Layout

MOST_PAYLOADS, MOST_BYTES = 320, 1 << 21  # on one topic: two seconds at the highest rate
MOST_TOPICS = 50_000

Moment = tuple[float, float]  # a time, and the order of arrival within it
END = math.inf, math.inf


@dataclass(eq=False)
class _Payload:
    at: Moment
    publisher: str
    data: bytes

    @cached_property
    def belief(self) -> BeliefMessage | None:
        try:
            message = codec.decode(self.data)
        except ProtocolError:
            return None
        return message if isinstance(message, BeliefMessage) else None


class Overheard(NamedTuple):
    at: Moment
    publisher: str
    message: BeliefMessage


class Traffic:
    def __init__(self) -> None:
        self._topics: dict[tuple[str, str], deque[_Payload]] = {}
        self._order = count()

    def hear(self, publisher: str, to: str, data: bytes, now: float) -> None:
        if (publisher, to) not in self._topics and len(self._topics) >= MOST_TOPICS:
            return
        payloads = self._topics.setdefault((publisher, to), deque(maxlen=MOST_PAYLOADS))
        payloads.append(_Payload((now, next(self._order)), publisher, data))
        while len(payloads) > 4 and len(payloads) * len(data) > MOST_BYTES:
            payloads.popleft()

    def transcript(self, plan: Plan, since: float) -> Transcript:
        """Return all that was overheard from `since` on, and forget what is older."""
        by_receiver: dict[str, list[_Payload]] = {}
        for topic, payloads in list(self._topics.items()):
            while payloads and payloads[0].at[0] < since:
                payloads.popleft()
            by_receiver.setdefault(topic[1], []).extend(payloads)
            if not payloads:
                del self._topics[topic]
        return Transcript(plan, by_receiver)


class Transcript:
    def __init__(self, plan: Plan, by_receiver: Mapping[str, Sequence[_Payload]]) -> None:
        self._plan = plan
        self._payloads = {
            name: sorted(each, key=lambda payload: payload.at)[::-1]
            for name, each in by_receiver.items()
        }

    def on(self, source: int, target: int, until: Moment = END) -> Iterator[Overheard]:
        """Yield the belief messages on that link, the newest first."""
        plan = self._plan
        for payload in self._payloads.get(plan.name[target], ()):
            belief = payload.at <= until and payload.belief
            if belief and belief.envelope[:3] == (plan.fingerprint, source, target):
                yield Overheard(payload.at, payload.publisher, belief)

    def layers(self, heard: Overheard) -> tuple[Gaussian, ...] | None:
        """Return a message's Gaussians, or None if its shapes were missed or do not fit."""
        _, source, target, boot, _ = heard.message.envelope
        prior, needed = self._plan.prior, [heard.message]
        for earlier in (each.message for each in self.on(source, target, heard.at)):
            if needed[-1].shapes and len(needed[-1].means) == prior.layers:
                break
            whole = len(earlier.means) == prior.layers
            builds_on = whole if needed[-1].shapes else earlier.form == needed[-1].form
            if earlier.shapes and builds_on and earlier.envelope.boot == boot:
                needed.append(earlier)
        width, last = Layout(prior, self._plan.tree[source][target]).width, None
        with contextlib.suppress(ProtocolError):
            for message in reversed(needed):
                layers = layers_of(message, last, prior.layers, width)
                last = (message, layers) if layers else None
            return layers
        return None
