"""What agents say to their neighbours.

Every message but a question or an answer is state: it replaces the last of its kind.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple

from edgebp.arrays import Floats
from edgebp.grid.sensitivity import Origin
from edgebp.measurement.reading import Quantity
from edgebp.protocol.wire.digest import MODULUS
from edgebp.quality.diagnosis.evidence import Measurement
from edgebp.quality.residuals import ResidualSummary
from edgebp.quality.verdict import Doubt

MOST_DOUBTS = 32  # in one message

TAG_MODULUS = 1 << 32

_NO_SETS = (frozenset[int](),) * 5

Shapes = tuple[tuple[Floats, Floats], ...]  # each layer's rows and precision


class Envelope(NamedTuple):
    fingerprint: int
    source: int  # the link, as the areas at its ends
    target: int
    boot: int  # drawn anew each time the publishing agent starts
    sequence: int

    def follows(self, held: Envelope) -> bool:
        """Whether this message is later than `held`. Only one boot's numbers can be compared."""
        return self.boot != held.boot or self.sequence > held.sequence


class Provenance(NamedTuple):
    """The readings, switching and absences behind a message or estimate, summed along the tree."""

    digest: int = 0  # the sum of the hashes of the readings, and of the equipment's positions
    balance: int = 0  # over a tree, 0 when both ends of every branch agree on its state
    rejected: int = 0  # the sum of the hashes of the meters left out as bad
    aged: int = 0  # changes whenever a variance ages, or an equation is linearised anew
    missing: frozenset[int] = frozenset()  # areas that another agent stands in for
    stale: frozenset[int] = frozenset()  # areas whose last message is overdue
    older: frozenset[int] = frozenset()  # areas of the agents that older_agents.py describes
    switched: frozenset[int] = frozenset()  # branches that are not as the grid file has them
    idle: frozenset[int] = frozenset()  # closed branches between areas whose meters read 0

    @classmethod
    def total(cls, shares: Sequence[Provenance]) -> Provenance:
        if len(shares) == 1:
            return shares[0]
        digest = balance = rejected = aged = 0
        sets: tuple[frozenset[int], ...] = _NO_SETS
        for share in shares:
            digest, balance = digest + share[0], balance + share[1]
            rejected, aged = rejected + share[2], aged + share[3]
            if share[4:] != _NO_SETS:
                sets = tuple(map(frozenset.union, sets, share[4:]))
        return cls(
            digest % MODULUS, balance % MODULUS, rejected % MODULUS, aged % TAG_MODULUS, *sets
        )

    @property
    def sound(self) -> bool:
        """Whether all of a whole tree's messages are on time, and all agree on the breakers."""
        return not self.stale and not self.balance

    @property
    def standing(self) -> object:
        """All of it but the readings' values and weights."""
        return self.balance, self.rejected, self[4:]

    @property
    def state(self) -> int:
        """A hash that is equal for two areas' totals of a tree just when they believe the same."""
        return (self.digest + self.rejected + self.aged) % MODULUS

    @property
    def tag(self) -> int:
        """The low bits of `state`, which add up along the tree."""
        return self.state % TAG_MODULUS


class Tally(NamedTuple):
    """A summary of residuals, with hashes of the state behind it, each None where areas differ."""

    state: int | None
    rejected: int | None
    summary: ResidualSummary

    @classmethod
    def total(cls, shares: Iterable[Tally]) -> Tally:
        states, rejected, summary = zip(*shares, strict=True)
        return cls(
            states[0] if len(set(states)) == 1 else None,
            rejected[0] if len(set(rejected)) == 1 else None,
            ResidualSummary.total(summary),
        )


class Position(NamedTuple):
    """The position of a breaker (1 if closed), a tap changer or a shunt bank, as read at a bus."""

    quantity: Quantity
    version: int
    value: int


class EventNote(NamedTuple):
    origin: Origin
    size_mw: float
    age_s: float
    serial: int
    usual: bool = False
    stamp: float | None = None
    answered: bool = False  # whether every area on the sender's side has allowed for it


class News(NamedTuple):
    events: tuple[EventNote, ...] = ()
    doubts: tuple[Doubt, ...] = ()


class Found(IntEnum):
    """The greatest change that a sweep of the tree has found since the one before."""

    NOTHING = 1
    STEPS = 2  # of Gauss-Newton
    READINGS = 3  # or their weights


class BeliefMessage(NamedTuple):
    envelope: Envelope
    form: int  # changes whenever the rows or a precision do
    means: tuple[Floats, ...]  # one for each layer
    shapes: Shapes | None  # None if as before
    provenance: Provenance
    oldest_s: float | None  # the age of the oldest reading behind it
    positions: tuple[Position, ...] = ()
    news: News | None = None  # None from an agent that has no part in it
    sweep: Found | None = None  # only on the message by which a sweep crosses the link


class LoopyMessage(NamedTuple):
    envelope: Envelope
    step: int
    precisions: Floats  # one for each angle on the border
    means: Floats


class AuditMessage(NamedTuple):
    envelope: Envelope
    tally: Tally


class Question(NamedTuple):
    """A request for the readings at some buses, from an area about to reject one of its own."""

    envelope: Envelope
    asker: int
    serial: int
    buses: tuple[int, ...]


class Answer(NamedTuple):
    envelope: Envelope
    asker: int
    serial: int
    buses: tuple[int, ...]
    readings: tuple[Measurement, ...] | None  # None if an older agent is in the way
    positions: tuple[Position, ...]


Message = BeliefMessage | LoopyMessage | AuditMessage | Question | Answer
