"""Who is alive, and whom this agent must stand in for.

Time is counted in this agent's own heartbeats as they come back from the broker. A peer is silent
once several have come back with none of its own among them. An agent that was frozen, is flooded or
has lost its broker therefore takes nobody for dead: its own heartbeats are held up just as theirs.

An agent watches only its tree neighbours, until one goes quiet. Then it looks outward, to find the
whole connected group of silent agents and the live ones around it. Each of those finds the same,
and the one with the lowest bus number hosts the group. The tree itself never changes.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from edgebp.protocol.membership.liveness import SILENT_BEATS, ends, supersedes
from edgebp.protocol.wire.status import Heartbeat, Will

SUSPECT_BEATS = 3
LOOK_AHEAD = 32  # agents watched beyond a quiet one, so that a chain of them is found at once


@dataclass(slots=True)
class Peer:
    missed: int = 0
    last: Heartbeat | None = None
    doubted: bool = False  # not heard since this agent connected
    deaf: bool = False  # its heartbeats come, but do not count

    @property
    def suspect(self) -> bool:
        return self.missed >= SUSPECT_BEATS - self.doubted


class Failover:
    def __init__(self, tree: Mapping[int, Iterable[int]], me: int) -> None:
        self._tree, self._me = tree, me
        self.peers = {area: Peer() for area in tree[me]}
        self.hosted: frozenset[int] = frozenset()
        self.changed = False  # whether `review` may find something new
        self._echoed = -1

    def echo(self, beat: int) -> None:
        # After a gap, the peers' heartbeats may have been dropped as well.
        if beat == self._echoed + 1:
            for peer in self.peers.values():
                peer.missed += 1
                self.changed |= peer.suspect and peer.missed <= SILENT_BEATS
        self._echoed = max(self._echoed, beat)

    def heard(self, area: int, heartbeat: Heartbeat, *, deaf: bool) -> bool:
        """Take a live heartbeat. Returns whether the peer may have missed messages."""
        peer = self.peers.get(area)
        if peer is None:
            return False
        last = peer.last
        if not supersedes(heartbeat, last, live=not self.silent(area)):
            return False  # a late copy, or one that a bridge has replayed
        peer.deaf = deaf
        if peer.deaf:
            return False
        same = last and _session(last) == _session(heartbeat)
        news = peer.suspect or not same
        peer.missed, peer.last, peer.doubted = 0, heartbeat, False
        self.changed |= news
        return news

    def gone(self, area: int, will: Will) -> None:
        peer = self.peers.get(area)
        if peer and ends(will, peer.last):
            peer.missed = SILENT_BEATS
            self.changed = True

    def reconnected(self) -> None:
        """The others may need a moment to find the broker again too."""
        for peer in self.peers.values():
            if peer.missed < SILENT_BEATS:
                peer.missed, peer.doubted = 0, True

    def silent(self, area: int | None) -> bool:
        return area in self.peers and self.peers[area].missed >= SILENT_BEATS

    def deaf(self, area: int) -> bool:
        """Whether it is taken for silent because it hears nobody. It can only hold the tree up."""
        return self.silent(area) and self.peers[area].deaf

    def alive(self, area: int) -> bool:
        peer = self.peers.get(area)
        return peer is not None and peer.last is not None and peer.missed < SILENT_BEATS

    def review(self) -> None:
        """Bring `peers` and `hosted` up to date."""
        self.changed = False
        # Those further out start a beat behind, so that a whole group is found within 5 s.
        self.peers = {area: self.peers.get(area) or Peer(1) for area in self._worth_watching()}
        hosted: set[int] = set()
        for first in filter(self.silent, self._tree[self._me]):
            group = [first]
            around: list[int] = []
            seen = {self._me, first}
            for area in group:
                for other in set(self._tree[area]) - seen:
                    seen.add(other)
                    (group if self.silent(other) else around).append(other)
            if not all(map(self.alive, around)):
                hosted |= self.hosted.intersection(group)  # too soon to tell
            elif all(self._me < other for other in around):
                hosted.update(group)
        self.hosted = frozenset(hosted)

    def _worth_watching(self) -> list[int]:
        watched = list(self._tree[self._me])
        seen = {self._me, *watched}
        neighbours, spare = len(watched), LOOK_AHEAD
        for position, area in enumerate(watched):
            peer = self.peers.get(area) or Peer()
            beyond = [other for other in self._tree[area] if other not in seen]
            if peer.suspect:
                spare += 4  # so that the search speeds up through a large group
            elif peer.last is None and position >= neighbours and spare > 0:
                spare -= len(beyond)
            else:
                continue
            watched += beyond
            seen.update(beyond)
        return watched


def _session(heartbeat: Heartbeat) -> object:
    """Changes when the agent may have begun to listen for something anew."""
    return heartbeat.boot, heartbeat.connections, heartbeat.hosts
