"""One link of the tree, from one end: what was last heard on it, and what was last said."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import repeat
from operator import is_not

from edgebp.arrays import Floats
from edgebp.errors import ProtocolError
from edgebp.inference.area import Layers
from edgebp.inference.gaussian import Gaussian
from edgebp.protocol.pacing import Pacer
from edgebp.protocol.wire.messages import BeliefMessage, Envelope, Provenance, Shapes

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
        """When the oldest reading behind it was taken, on this agent's clock."""
        return math.inf if self.message.oldest_s is None else self.at - self.message.oldest_s


class Link:
    """`shape` is the layers and the unknowns that each of its messages must have."""

    def __init__(self, separator: Collection[int], shape: tuple[int, int], *, paced: bool) -> None:
        self.separator, self._shape = frozenset(separator), shape
        self.pacer = Pacer(INTERVAL_S * paced, BURST)
        self.heard: Heard | None = None
        self.overdue = False
        self._sent: Layers = ()
        self._form = 0
        self._in_full = True  # the next message must stand on its own

    def read(self, message: BeliefMessage) -> Layers | None:
        """Its Gaussians, or None if it is to be ignored. They are the very ones last heard if
        nothing in them has changed, since the caches go by identity. Raises ProtocolError."""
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
        layers = tuple(map(_gaussian, shapes, message.means, held.layers if held else repeat(None)))
        return held.layers if held and not any(map(is_not, layers, held.layers)) else layers

    def hear(self, heard: Heard) -> None:
        self.heard, self.overdue = heard, False

    def fall_overdue(self) -> None:
        self.overdue = True

    def forget(self, now: float) -> None:
        self.heard = None
        self.pacer.sent(now)

    def repeat(self) -> None:
        self._in_full = self.pacer.pending = True

    def provenance(self, neighbour: int) -> list[Provenance]:
        """What it adds to this end's."""
        if not self.heard:
            return []
        shares = [self.heard.message.provenance]
        if self.overdue:
            shares.append(Provenance(stale=frozenset([neighbour])))
        if self.heard.message.news is None:
            shares.append(Provenance(older=frozenset([self.heard.publisher])))
        return shares

    def say(self, envelope: Envelope, layers: Layers) -> tuple[int, Shapes | None]:
        """The form and the shapes of the message that is to carry these."""
        if not self._sent or any(
            new.rows is not old.rows or new.precision is not old.precision
            for new, old in zip(layers, self._sent, strict=True)
        ):
            self._form, self._in_full = envelope.sequence, True
        shapes = tuple(gaussian[:2] for gaussian in layers) if self._in_full else None
        self._sent, self._in_full, self.pacer.pending = layers, False, False
        return self._form, shapes


def _gaussian(shape: Sequence[Floats], mean: Floats, old: Gaussian | None) -> Gaussian:
    if old is None:
        return Gaussian(shape[0], shape[1], mean)
    rows, precision = _kept(old.rows, shape[0]), _kept(old.precision, shape[1])
    if rows is old.rows and precision is old.precision and _kept(old.mean, mean) is old.mean:
        return old
    return Gaussian(rows, precision, mean)


def _kept(old: Floats, new: Floats) -> Floats:
    return old if old is new or old.tobytes() == new.tobytes() else new
