"""The paper's synchronous rounds, between physical neighbours.

A round takes two steps. In the even one an area tells each neighbour what its own measurements say
of that neighbour's angles. In the odd one it answers with what everything else says of its own.
No area gets more than a step ahead of another. An area takes a step while its estimate is unsettled
or a neighbour is ahead, so the fleet falls quiet by itself, and one new reading sets it going.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.errors import ProtocolError
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.messages import Envelope, LoopyMessage
from edgebp.solver.area import Area
from edgebp.solver.estimate import Estimate
from edgebp.solver.loopy import Loopy, Referee


class Rounds:
    def __init__(self, plan: Plan, area_id: int, area: Area) -> None:
        # For each neighbour, the gates at its angles and those at this area's.
        self._gates: dict[int, tuple[Indices, Indices]] = {}
        angles: list[int] = []
        border = [(bus, other) for bus in area.buses for other in plan.grid.neighbours[bus]]
        for neighbour in plan.adjacent[area_id]:
            pairs = [pair for pair in border if plan.area_of[pair[1]] == neighbour]
            theirs, ours = sorted({pair[1] for pair in pairs}), sorted({pair[0] for pair in pairs})
            places = len(angles) + np.arange(len(theirs) + len(ours))
            self._gates[neighbour] = places[: len(theirs)], places[len(theirs) :]
            angles += theirs + ours
        self.loopy = Loopy(area, angles, damping=plan.rules.damping, seed=area_id)
        self.referee: Referee | None = None
        self.progress = "iterating"
        self._step = 0
        self._heard: dict[tuple[int, int], LoopyMessage] = {}  # by neighbour and parity
        self._said: dict[int, tuple[int, Floats, Floats]] = {}  # by parity
        self._unsent: set[int] = set()
        self._say()

    def aim_at(self, exact: Estimate) -> None:
        """Go on toward a new exact estimate, since the measurements have changed."""
        self.loopy.restart() if self.progress == "diverged" else self.loopy.reload()
        self.referee = Referee(self.loopy, exact)
        self.progress = self.referee.progress()

    def repeat(self) -> None:
        self._unsent = set(self._said)

    def receive(self, message: LoopyMessage) -> None:
        envelope, parity = message.envelope, message.step % 2
        if len(message.means) != len(self._gates[envelope.source][1 - parity]):
            raise ProtocolError("shape", "it does not fit the border between the two areas")
        held = self._heard.get((envelope.source, parity))
        if not held or held.envelope.boot != envelope.boot or held.step < message.step:
            self._heard[envelope.source, parity] = message
        if message.step > self._step + 1:  # this area has joined late
            for self._step in (message.step - 1, message.step):
                self._say()

    @property
    def due(self) -> bool:
        return bool(self._unsent) or self._may_step()

    def messages(self, envelope: Callable[[int], Envelope]) -> Iterator[LoopyMessage]:
        """Yield the messages that are due, after one step at most, so as to hold up no work."""
        if self._may_step():
            self._take_step()
        for step, precisions, means in sorted(self._said[parity] for parity in self._unsent):
            for neighbour, gates in self._gates.items():
                at = gates[step % 2]
                yield LoopyMessage(envelope(neighbour), step, precisions[at], means[at])
        self._unsent.clear()

    def _may_step(self) -> bool:
        inputs = (self._heard.get((neighbour, self._step % 2)) for neighbour in self._gates)
        if self.referee is None or not all(m and m.step >= self._step for m in inputs):
            return False
        return self.progress == "iterating" or any(
            m.step > self._step for m in self._heard.values()
        )

    def _take_step(self) -> None:
        loopy, parity = self.loopy, self._step % 2
        for neighbour, gates in self._gates.items():
            _, _, precisions, means = self._heard[neighbour, parity]
            loopy.precisions[gates[1 - parity]], loopy.means[gates[1 - parity]] = precisions, means
        loopy.update_variables()
        if parity:
            assert self.referee
            loopy.update_factors()
            self.progress = self.referee.progress()
        self._step += 1
        self._say()

    def _say(self) -> None:
        self._said[self._step % 2] = self._step, self.loopy.out_precisions, self.loopy.out_means
        self._unsent.add(self._step % 2)
