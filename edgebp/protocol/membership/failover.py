"""Who is alive, and whom this agent must stand in for.

Time is counted in this agent's own heartbeats as they come back from the broker. A peer is silent
once several have come back with none of its own among them. An agent that was frozen, is flooded or
has lost its broker therefore takes nobody for dead: its own heartbeats are held up just as theirs.

An agent watches only its tree neighbours, until one goes quiet. Then it looks outward, to find the
whole connected group of silent agents and the live ones around it. Each of those finds the same,
and the one with the lowest bus number hosts the group. The tree itself never changes. A peer that
is shunned counts as silent.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from edgebp.protocol.membership.liveness import SILENT_BEATS, ends, supersedes
from edgebp.protocol.membership.peer import Account, Peer
from edgebp.protocol.wire.status import Heartbeat, Will

LOOK_AHEAD = 32  # agents watched beyond a quiet one, so that a chain of them is found at once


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
                self.changed |= peer.quiet and peer.missed <= SILENT_BEATS
        self._echoed = max(self._echoed, beat)

    def heard(self, area: int, heartbeat: Heartbeat, account: Account) -> bool:
        """Take a live heartbeat. Returns whether the peer may have missed messages."""
        peer = self.peers.get(area)
        if peer is None:
            return False
        last = peer.last
        if not supersedes(heartbeat, last, live=not peer.lost):
            return False  # a late copy, or one that a bridge has replayed
        news = peer.quiet or not last or _session(last) != _session(heartbeat)
        before = peer.shunned, peer.faulty_beats > 0, peer.account, peer.witness
        peer.hear(heartbeat, account, min(filter(self._hears, account.unheard), default=None))
        news |= before[0] and not peer.shunned
        after = peer.shunned, peer.faulty_beats > 0, peer.account, peer.witness
        self.changed |= news or before != after
        return news

    def _hears(self, area: int) -> bool:
        peer = self.peers.get(area)
        return area == self._me or bool(peer and peer.last and not peer.quiet)

    def spoken_to(self, area: int) -> None:
        """Note that a message from that peer has reached this agent's own area."""
        if area in self.peers:
            self.peers[area].mute_beats = 0

    def gone(self, area: int, will: Will) -> None:
        peer = self.peers.get(area)
        if peer and ends(will, peer.last):
            peer.missed = SILENT_BEATS
            self.changed = True

    def reconnected(self) -> None:
        """Restart the count of each peer's silence: it too may need a moment to find the broker."""
        for peer in self.peers.values():
            if not peer.lost:
                peer.missed, peer.doubted, peer.mute_beats = 0, True, 0

    def silent(self, area: int | None) -> bool:
        """Whether the area's agent needs a stand-in, being either lost or shunned."""
        return area in self.peers and (self.peers[area].lost or self.peers[area].shunned)

    def shunned(self, area: int) -> bool:
        return area in self.peers and self.peers[area].shunned

    def alive(self, area: int) -> bool:
        return area in self.peers and self.peers[area].last is not None and not self.silent(area)

    def unheard(self) -> list[int]:
        """Return the peers that this agent needs to hear and does not."""

        def lost(area: int) -> bool:
            return area in self.peers and self.peers[area].lost

        groups = (self._group(first, lost)[0] for first in filter(lost, self._tree[self._me]))
        mute = (area for area, peer in self.peers.items() if peer.mute)
        return sorted({*mute}.union(*groups))

    def left_out(self, absent: Iterable[int]) -> list[int]:
        """Return the `absent` areas that this agent would refuse even if they were willing."""

        def welcome(area: int) -> bool:
            return self.alive(area) or (self.shunned(area) and not self.peers[area].deaf)

        return sorted(area for area in absent if area != self._me and not welcome(area))

    def review(self) -> None:
        """Bring `peers` and `hosted` up to date."""
        self.changed = False
        # Those further out start a beat behind, so that a whole group is found within 5 s.
        self.peers = {area: self.peers.get(area) or Peer(1) for area in self._worth_watching()}
        hosted: set[int] = set()
        for first in filter(self.silent, self._tree[self._me]):
            group, around = self._group(first, self.silent)
            if not all(map(self.alive, around)):
                hosted |= self.hosted.intersection(group)  # too soon to tell
            elif all(self._me < other for other in around):
                hosted.update(group)
        self.hosted = frozenset(hosted)

    def _group(self, first: int, belongs: Callable[[int], bool]) -> tuple[list[int], list[int]]:
        """Return the connected group that begins at a neighbour, and the others around it."""
        group, seen = [first], {self._me, first}
        around: list[int] = []
        for area in group:
            for other in set(self._tree[area]) - seen:
                seen.add(other)
                (group if belongs(other) else around).append(other)
        return group, around

    def _worth_watching(self) -> list[int]:
        watched = list(self._tree[self._me])
        seen = {self._me, *watched}
        neighbours, spare = len(watched), LOOK_AHEAD
        witnesses: set[int] = set()  # whose heartbeats would show that a peer is deaf
        for position, area in enumerate(watched):
            peer = self.peers.get(area) or Peer()
            if not (peer.lost or peer.account.deaf):
                witnesses |= peer.account.unheard if peer.witness is None else {peer.witness}
            beyond = [other for other in self._tree[area] if other not in seen]
            if peer.quiet or peer.faulty_beats:
                spare += 4  # so that the search speeds up through a large group
            elif peer.last is None and position >= neighbours and spare > 0:
                spare -= len(beyond)
            else:
                continue
            watched += beyond
            seen.update(beyond)
        return watched + sorted(witnesses - seen)


def _session(heartbeat: Heartbeat) -> object:
    """Return a value that changes when the agent may have begun to listen for something anew."""
    return heartbeat.boot, heartbeat.connections, heartbeat.hosts
