"""One link of the tree, from one end: what was last heard on it, and what was last said.

Every second layer of a message holds no values, and only tells what is determined. Between two
areas that take part in sweeps, a *brief* message leaves those layers as they were.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from edgebp.arrays import Floats
from edgebp.errors import ProtocolError
from edgebp.protocol import older_agents
from edgebp.protocol.area.resolution import MessageGate
from edgebp.protocol.pacing import Pacer
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.messages import BeliefMessage, Envelope, Found, Provenance, Shapes
from edgebp.solver.area import Area, Layers
from edgebp.solver.messages.gaussian import Gaussian
from edgebp.solver.unknowns import Layout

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
    """An area's link to a `neighbour`, which carries the unknowns of `separator`."""

    def __init__(self, plan: Plan, neighbour: int, separator: Sequence[int], *, paced: bool):
        prior, share = plan.prior, plan.rules.resolution
        self.separator, self._neighbour = frozenset(separator), neighbour
        self._shape = prior.layers, (width := Layout(prior, separator).width)
        self.pacer = Pacer(INTERVAL_S * paced, BURST)
        self.heard: Heard | None = None
        self.overdue = False
        self._version, self._form = -1, 0  # of the last message that was sent
        self._in_full = True  # the next message must stand on its own
        # The rest is only for a resolution.
        self._gate = MessageGate(share, width, drifting=not prior.model.linear) if share else None
        self._sweep: Found | None = None  # for the next message to carry
        self._sweeping_boot = -1  # the last that has sent a sweep on this link
        self._rows_version = -1  # behind the last layers that hold no values, while those stand

    def read(self, message: BeliefMessage) -> Layers | None:
        """Return a message's Gaussians, or None if it is to be ignored. Raises ProtocolError."""
        held = self.heard
        if held and not message.envelope.follows(held.message.envelope):
            return None
        return layers_of(message, (held.message, held.layers) if held else None, *self._shape)

    def hear(self, heard: Heard) -> None:
        self.heard, self.overdue = heard, False
        if heard.message.sweep:
            self._sweeping_boot = heard.message.envelope.boot
        if self._gate and self._gate.holding:  # What it holds back may count for more now.
            self.pacer.pending = True

    def forget(self, now: float) -> None:
        self.heard = None
        self.pacer.sent(now)

    def provenance(self) -> list[Provenance]:
        """Return what the link adds to the provenance at this end."""
        if not self.heard:
            return []
        shares = [self.heard.message.provenance]
        if self.overdue:
            shares.append(Provenance(stale=frozenset([self._neighbour])))
        if older_agents.sent(self.heard.message):
            shares.append(Provenance(older=frozenset([self.heard.publisher])))
        return shares

    def hurry(self) -> None:
        """Have a message sent, however little has changed."""
        self.pacer.pending = True
        if self._gate:
            self._gate.open()

    def repeat(self, sweep: Found | None = None) -> None:
        self._in_full, self._sweep = True, sweep or self._sweep
        self.hurry()

    def redetermine(self) -> None:
        """Take note that another link has brought new layers of those that hold no values."""
        self._rows_version = -1

    def holds_back(self, area: Area, notes: object) -> bool:
        """Leave the message that is due to the next sweep if it can wait, and return whether it
        can. No change in its `notes` can."""
        if self._gate and self.heard:
            due, _ = area.message(self._neighbour, brief=True)
            self.pacer.pending = not self._gate.holds(due, self.heard.layers[::2], notes)
        return not self.pacer.pending

    def say(
        self, envelope: Envelope, area: Area, notes: object
    ) -> tuple[int, tuple[Floats, ...], Shapes | None, Found | None]:
        """Return the form, the means, the shapes and the sweep of the next message."""
        brief, rows_version = False, area.meters.rows_version
        if self._gate and self.heard and self.heard.message.envelope.boot == self._sweeping_boot:
            self._in_full |= self._rows_version != rows_version
            self._rows_version, brief = rows_version, not self._in_full
        layers, version = area.message(self._neighbour, brief=brief)
        if self._gate:
            self._gate.sent(layers if brief else layers[::2], notes)
        if version != self._version:
            self._form, self._in_full = envelope.sequence, True
        shapes = tuple([gaussian[:2] for gaussian in layers]) if self._in_full else None
        sweep, self._sweep = self._sweep, None
        self._version, self._in_full, self.pacer.pending = version, False, False
        return self._form, tuple([gaussian.mean for gaussian in layers]), shapes, sweep
