"""The positions that others report to an emulation's agents, which its truth must follow."""

from __future__ import annotations

import contextlib
import math

from edgebp.errors import InputError, ProtocolError
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.reading import Quantity, Reading, placed
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire import documents
from edgebp.quality.intake import REORDERING_S


class OutsideStates:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._stamps: dict[Quantity, tuple[float, float]] = {}  # the last, and when it came

    def taken(self, agent: str, payload: bytes, now: float) -> list[tuple[Reading, Quantity]]:
        """Return the positions in a payload that the agent accepts. It reports the rest itself."""
        plan, found = self._plan, []
        try:
            entries = documents.reading_entries(payload)
        except ProtocolError:
            return []
        for entry in entries:
            with contextlib.suppress(InputError):
                reading, quantity = placed(documents.reading_from_json(entry), plan.grid)
                own = plan.name[plan.area_of[quantity.bus]] == agent
                if own and KINDS[reading.kind].is_state and not self._late(reading, quantity, now):
                    found.append((reading, quantity))
        return found

    def _late(self, reading: Reading, quantity: Quantity, now: float) -> bool:
        stamp = -math.inf if reading.time is None else reading.time
        last, arrived = self._stamps.get(quantity, (-math.inf, -math.inf))
        if -math.inf < stamp < last and now - arrived < REORDERING_S:
            return True
        self._stamps[quantity] = stamp, now
        return False
