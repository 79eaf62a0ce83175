"""One link of the tree, from one end: what was last heard on it, and what was last said."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

from edgebp.errors import ProtocolError
from edgebp.protocol import older_agents
from edgebp.protocol.pacing import Pacer
from edgebp.protocol.wire.messages import BeliefMessage, Envelope, Found, Provenance, Shapes
from edgebp.solver.area import Layers
from edgebp.solver.messages.gaussian import Gaussian

INTERVAL_S = 0.008
BURST = 8


@dataclass(frozen=True, slots=True)
class Heard:
    """The latest belief message on a link."""

    publisher: int  # its own area
    message: BeliefMessage
    layers: Layers
    at: float

    @property
    def oldest(self) -> float:
        """The time of the oldest reading behind the message, on this agent's clock."""
        return math.inf if self.message.oldest_s is None else self.at - self.message.oldest_s


class Link:
    """One end of a link, whose messages must have `shape`: so many layers and unknowns."""

    def __init__(self, separator: Collection[int], shape: tuple[int, int], *, paced: bool) -> None:
        self.separator, self._shape = frozenset(separator), shape
        self.pacer = Pacer(INTERVAL_S * paced, BURST)
        self.heard: Heard | None = None
        self.overdue = False
        self._version, self._form = -1, 0  # of the last message that was sent
        self._in_full = True  # the next message must stand on its own
        self.sweep: Found | None = None  # for the next message to carry
        # What a resolution goes by: the last message that was sent, unless the next may not wait.
        self.said: tuple[Layers, object] | None = None
        self.holding = False  # whether a change has been held back since

    def read(self, message: BeliefMessage) -> Layers | None:
        """Return a message's Gaussians, or None if it is to be ignored. Raises ProtocolError."""
        held, shapes = self.heard, message.shapes
        if held and not message.envelope.follows(held.message.envelope):
            return None
        if shapes is None:
            base = held and (held.message.envelope.boot, held.message.form)
            if not held or base != (message.envelope.boot, message.form):
                return None  # the message that it builds on was lost; the next repeat mends that
            shapes = tuple(layer[:2] for layer in held.layers)
        count, width = self._shape
        expected = [(len(mean), width) for mean in message.means]
        if [rows.shape for rows, _ in shapes] != expected or len(expected) != count:
            raise ProtocolError("shape", f"it does not fit the link's {width} unknowns")
        return tuple([Gaussian(*s, mean) for s, mean in zip(shapes, message.means, strict=True)])

    def hear(self, heard: Heard) -> None:
        self.heard, self.overdue = heard, False

    def forget(self, now: float) -> None:
        self.heard = None
        self.pacer.sent(now)

    def hurry(self) -> None:
        """Have a message sent, however little it has changed."""
        self.pacer.pending, self.said = True, None

    def repeat(self) -> None:
        self._in_full = True
        self.hurry()

    def provenance(self, neighbour: int) -> list[Provenance]:
        """Return what the link adds to the provenance at this end."""
        if not self.heard:
            return []
        shares = [self.heard.message.provenance]
        if self.overdue:
            shares.append(Provenance(stale=frozenset([neighbour])))
        if older_agents.sent(self.heard.message):
            shares.append(Provenance(older=frozenset([self.heard.publisher])))
        return shares

    def say(self, envelope: Envelope, layers: Layers, version: int) -> tuple[int, Shapes | None]:
        """Return the form and the shapes of a message whose rows and weights have that version."""
        if version != self._version:
            self._form, self._in_full = envelope.sequence, True
        shapes = tuple(gaussian[:2] for gaussian in layers) if self._in_full else None
        self._version, self._in_full, self.pacer.pending = version, False, False
        self.sweep, self.holding = None, False
        return self._form, shapes
