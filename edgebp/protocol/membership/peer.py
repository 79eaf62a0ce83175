"""What an agent knows of one peer: whether it is heard, and whether it is of any use.

The tree needs each of its links to work both ways. So a peer that is heard is *shunned*, and stood
in for as if it were silent, for as long as its heartbeats show one of these faults:

- It is deaf to this agent, or to another that this agent hears.
- Its estimate leaves this agent out. It is then on the far side of a split, as a deaf agent finds
  all the others to be.

A heartbeat never names those that its agent shuns for the second fault alone. Otherwise two agents
could go on shunning each other once the cause had gone.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from edgebp.protocol.membership.liveness import SILENT_BEATS
from edgebp.protocol.wire.status import Heartbeat

SUSPECT_BEATS = 3  # of silence before an agent looks further, and of a fault before it shuns


class Account(NamedTuple):
    """What a peer's heartbeat says of whom it hears, as that bears on the agent that reads it."""

    deaf: bool = False  # to every other agent
    unheard: frozenset[int] = frozenset()
    leaves_me_out: bool = False
    speaks_to_me: bool = False


@dataclass(slots=True)
class Peer:
    missed: int = 0
    last: Heartbeat | None = None
    doubted: bool = False  # not heard since this agent connected
    account: Account = Account()  # noqa: RUF009 (it is immutable)
    witness: int | None = None  # an agent that it does not hear, though this one does
    faulty_beats: int = 0  # its heartbeats in a row that have shown a fault
    mute_beats: int = 0  # those that have spoken of messages to this agent, since one came

    @property
    def quiet(self) -> bool:
        return self.missed >= SUSPECT_BEATS - self.doubted

    @property
    def lost(self) -> bool:
        """Whether the peer's heartbeats have stopped coming."""
        return self.missed >= SILENT_BEATS

    @property
    def shunned(self) -> bool:
        return self.faulty_beats > SUSPECT_BEATS and not self.lost

    @property
    def deaf(self) -> bool:
        return self.account.deaf or self.witness is not None

    @property
    def mute(self) -> bool:
        """Whether the peer's heartbeats come, but the messages that they speak of do not."""
        return self.mute_beats > SILENT_BEATS and not self.lost

    def hear(self, heartbeat: Heartbeat, account: Account, witness: int | None) -> None:
        later = self.last is None or heartbeat.beat != self.last.beat
        self.account, self.witness = account, witness
        if account.deaf and self.lost:
            self.faulty_beats = SUSPECT_BEATS + 1  # It has no business coming back to life.
        self.faulty_beats = self.faulty_beats + later if self.deaf or account.leaves_me_out else 0
        self.mute_beats = self.mute_beats + later if account.speaks_to_me else 0
        self.missed, self.last, self.doubted = 0, heartbeat, False
