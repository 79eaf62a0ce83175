"""What agents say to their neighbours. Every message is state: it replaces the last of its kind."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from edgebp.inference.gaussian import Floats
from edgebp.protocol.digest import MODULUS


class Envelope(NamedTuple):
    fingerprint: int
    source: int  # the link, as the areas at its ends
    target: int
    boot: int  # drawn anew each time the publishing agent starts
    sequence: int


class Provenance(NamedTuple):
    """What lies behind a message or an estimate. It adds up along the tree."""

    digest: int = 0
    balance: int = 0
    rejected: int = 0  # the sum of the hashes of the meters left out as bad
    missing: frozenset[int] = frozenset()  # areas that another agent stands in for
    stale: frozenset[int] = frozenset()  # areas whose last message is overdue

    @classmethod
    def total(cls, shares: Iterable[Provenance]) -> Provenance:
        digests, balances, rejected, missing, stale = zip(*shares, strict=True)
        return cls(
            sum(digests) % MODULUS,
            sum(balances) % MODULUS,
            sum(rejected) % MODULUS,
            frozenset().union(*missing),
            frozenset().union(*stale),
        )


class BreakerState(NamedTuple):
    branch: int
    bus: int
    version: int
    closed: bool


class BeliefMessage(NamedTuple):
    envelope: Envelope
    form: int  # changes whenever the rows or a precision do
    means: tuple[Floats, ...]  # one for each layer
    shapes: tuple[tuple[Floats, Floats], ...] | None  # rows and precision; None if as before
    provenance: Provenance
    oldest_s: float | None  # the age of the oldest reading behind it
    breakers: tuple[BreakerState, ...] = ()


class LoopyMessage(NamedTuple):
    envelope: Envelope
    step: int
    precisions: Floats  # one for each angle on the border
    means: Floats


Message = BeliefMessage | LoopyMessage
