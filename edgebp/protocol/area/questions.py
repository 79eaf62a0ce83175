"""Whether an area's worst reading is plainly the cause of its conflict.

Beliefs cannot tell, since they are made under the very breaker states that may be wrong. So the
area asks for the readings at the nearest buses, and runs the diagnosis that one process would. That
may call for a wider window, and so for a second question.
Questions and answers are passed along the tree by areas that keep nothing of them. The asker
repeats what goes unanswered.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from edgebp.errors import ProtocolError
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.meters import Meter
from edgebp.protocol import older_agents
from edgebp.protocol.equipment import EquipmentStatus
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.messages import Answer, Envelope, Question
from edgebp.quality.diagnosis.evidence import EvidenceNeededError, Measurement, nearest
from edgebp.quality.judge import Judge
from edgebp.quality.residuals import ResidualSummary
from edgebp.quality.tuning import CLEAR_LEAD, WINDOW_BUSES
from edgebp.solver.area import Area

REPEAT_S = 0.2
VALID_S = 3.0  # for which answers are gathered and used

_UNSEALED = Envelope(0, 0, 0, 0, 0)


def alike(score: float, other: float) -> bool:
    """Whether two normalized residuals are of much the same conflict."""
    return abs(score - other) < CLEAR_LEAD + 0.1 * min(score, other)


@dataclass
class _Open:
    meter: Meter
    score: float
    asked_at: float
    equipment: EquipmentStatus
    wanted: set[int]  # the buses that it has asked about, and has yet to hear of
    known: set[int] = field(default_factory=set)
    readings: list[Measurement] = field(default_factory=list)
    withheld: bool = False
    repeat_at: float = math.inf


class Questions:
    """An area's own open question, and those that it answers or passes on.

    `answers` says whether the agent on a link knows of questions.
    """

    def __init__(
        self,
        plan: Plan,
        area_id: int,
        area: Area,
        equipment: EquipmentStatus,
        judge: Judge,
        answers: Callable[[int], bool],
    ) -> None:
        self._plan, self._area_id, self._area, self._judge = plan, area_id, area, judge
        self._equipment, self._answers = equipment, answers
        self._open: _Open | None = None
        self._serial = 0
        self._outbox: list[tuple[int, Question | Answer]] = []  # with their links

    def plainly_wrong(self, meter: Meter, total: ResidualSummary, now: float) -> bool | None:
        """Whether the meter may be rejected, or None until the answers are `ready`."""
        held = self._open
        same = held and held.meter == meter and alike(held.score, total.worst)
        if not (held and same and now - held.asked_at <= VALID_S):
            held = self._begin(meter, total.worst, now)
        while not held.wanted:
            self._open = None
            if held.withheld:
                return older_agents.plainly_wrong_unanswered(total)
            found = self._judge.identification(held.equipment.grid_state, held.readings, held.known)
            try:
                return meter.key in found.plainly_wrong([(held.score, meter.quantity.bus)])
            except EvidenceNeededError as needed:
                self._open, held.wanted = held, needed.buses
                self._ask(held, now)
        return None

    @property
    def ready(self) -> bool:
        return self._open is not None and not self._open.wanted

    def drop(self) -> None:
        """Give up the open question, since no reading of the area's is to be rejected any more."""
        self._open = None

    def receive(self, message: Question | Answer) -> None:
        plan, toward = self._plan, self._plan.toward(self._area_id)
        areas = [message.asker, *(plan.area_of.get(bus) for bus in message.buses)]
        if not all(area in toward for area in areas):
            raise ProtocolError("shape", "it names an area or a bus that is not of this tree")
        back = toward[message.asker]
        if isinstance(message, Answer):
            if back == message.envelope.source:
                raise ProtocolError("link", "an answer comes from its asker's side")
            self._reply(message)
        elif back != message.envelope.source or back in (
            toward[area] for area in areas[1:] if area is not None
        ):
            raise ProtocolError("link", "a question does not lead away from its asker")
        else:
            self._pass_on(message)

    @property
    def due(self) -> float:
        if self._outbox:
            return -math.inf
        return self._open.repeat_at if self._open and self._open.wanted else math.inf

    def messages(self, seal: Callable[[int], Envelope], now: float) -> Iterator[Question | Answer]:
        held = self._open
        if held and held.wanted and held.repeat_at <= now:
            if now - held.asked_at > VALID_S:
                self._begin(held.meter, held.score, now)
            else:
                self._ask(held, now)
        outbox, self._outbox = self._outbox, []
        return (message._replace(envelope=seal(link)) for link, message in outbox)

    def _begin(self, meter: Meter, score: float, now: float) -> _Open:
        # From the clock, so that an agent that restarts does not repeat one.
        self._serial = max(self._serial + 1, round(1000 * now)) % 2**32
        buses = nearest(self._plan.grid, meter.quantity.bus, WINDOW_BUSES)
        self._open = held = _Open(meter, score, now, self._equipment.copy(), set(buses))
        self._ask(held, now)
        return held

    def _ask(self, held: _Open, now: float) -> None:
        held.repeat_at = now + REPEAT_S
        self._pass_on(Question(_UNSEALED, self._area_id, self._serial, tuple(sorted(held.wanted))))

    def _pass_on(self, question: Question) -> None:
        toward, sides = self._plan.toward(self._area_id), defaultdict[int, list[int]](list)
        for bus in question.buses:
            sides[toward[self._plan.area_of[bus]]].append(bus)
        for link, buses in sides.items():
            part = question._replace(buses=tuple(buses))
            if link == self._area_id:
                meters = self._area.meters.counting(buses)
                positions = self._equipment.touching(buses)
                self._reply(Answer(*part, tuple(map(Measurement.of, meters)), positions))
            elif self._answers(link):
                self._outbox.append((link, part))
            else:
                self._reply(Answer(*part, None, ()))

    def _reply(self, answer: Answer) -> None:
        held = self._open
        if answer.asker != self._area_id:
            self._outbox.append((self._plan.toward(self._area_id)[answer.asker], answer))
        elif held and answer.serial == self._serial and held.wanted.issuperset(answer.buses):
            self._check(answer.readings or (), answer.buses)
            held.equipment.hear(answer.positions)
            held.readings += answer.readings or ()
            held.withheld |= answer.readings is None
            held.wanted.difference_update(answer.buses)
            held.known.update(answer.buses)

    def _check(self, readings: Iterable[Measurement], buses: tuple[int, ...]) -> None:
        grid, model = self._plan.grid, self._plan.prior.model
        for kind, bus, branch in (each.quantity for each in readings):
            if not (
                bus in buses
                and model.measures(kind)
                and (branch in grid.incident[bus] if KINDS[kind].at_branch else branch < 0)
                and (grid.bus(bus).base_kv or not KINDS[kind].in_amperes)
            ):
                raise ProtocolError("shape", f"there can be no such {kind} meter at bus {bus}")
