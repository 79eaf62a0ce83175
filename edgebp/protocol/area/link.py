"""One link of the tree, from one end: what was last heard on it, and what was last said.

Every second layer of a message holds no values, and only tells what is determined. Between two
areas that take part in sweeps, a *brief* message leaves those layers as they were.
"""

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


def layers_of(
    message: BeliefMessage, last: tuple[BeliefMessage, Layers] | None, count: int, width: int
) -> Layers | None:
    """Return a message's `count` Gaussians over `width` unknowns, given the `last` on its link.

    Returns None if it builds on a message that was lost. Raises ProtocolError if it does not fit.
    """
    shapes, brief = message.shapes, 2 * len(message.means) == count
    layers: list[Gaussian] = []
    if shapes is None or brief:
        if not last or last[0].envelope.boot != message.envelope.boot:
            return None
        if shapes is None and last[0].form != message.form:
            return None
        layers += last[1]
        shapes = shapes or tuple(layer[:2] for layer in layers[:: 1 + brief])
    expected = [(len(mean), width) for mean in message.means]
    if [rows.shape for rows, _ in shapes] != expected or not (brief or len(expected) == count):
        raise ProtocolError("shape", f"it does not fit the link's {width} unknowns")
    given = [Gaussian(*shape, mean) for shape, mean in zip(shapes, message.means, strict=True)]
    layers[:: 1 + brief] = given
    return tuple(layers)


class Link:
    """An area's link of that `number`, whose messages have `shape`: so many layers and unknowns."""

    def __init__(
        self, number: int, separator: Collection[int], shape: tuple[int, int], *, paced: bool
    ) -> None:
        self.number, self.separator, self.shape = number, frozenset(separator), shape
        self.pacer = Pacer(INTERVAL_S * paced, BURST)
        self.heard: Heard | None = None
        self.overdue = False
        self._version, self._form = -1, 0  # of the last message that was sent
        self._in_full = True  # the next message must stand on its own
        self.sweep: Found | None = None  # for the next message to carry
        self._sweeping_boot = -1  # the last that has sent a sweep on this link
        self._determining: object = None  # what lay behind the last layers that hold no values

    def read(self, message: BeliefMessage) -> Layers | None:
        """Return a message's Gaussians, or None if it is to be ignored. Raises ProtocolError."""
        held = self.heard
        if held and not message.envelope.follows(held.message.envelope):
            return None
        return layers_of(message, (held.message, held.layers) if held else None, *self.shape)

    def hear(self, heard: Heard) -> None:
        self.heard, self.overdue = heard, False
        if heard.message.sweep:
            self._sweeping_boot = heard.message.envelope.boot

    def forget(self, now: float) -> None:
        self.heard = None
        self.pacer.sent(now)

    def repeat(self, sweep: Found | None = None) -> None:
        self._in_full = self.pacer.pending = True
        self.sweep = sweep or self.sweep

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

    def may_be_brief(self, determining: object) -> bool:
        """Whether the next message may be brief. `determining` changes with what is determined."""
        before, self._determining = self._determining, determining
        understood = self.heard and self.heard.message.envelope.boot == self._sweeping_boot
        self._in_full |= bool(understood) and before != determining
        return bool(understood) and not self._in_full

    def say(self, envelope: Envelope, layers: Layers, version: int) -> tuple[int, Shapes | None]:
        """Return the form and the shapes of a message whose rows and weights have that version."""
        if version != self._version:
            self._form, self._in_full = envelope.sequence, True
        shapes = tuple(gaussian[:2] for gaussian in layers) if self._in_full else None
        self._version, self._in_full, self.pacer.pending, self.sweep = version, False, False, None
        return self._form, shapes
