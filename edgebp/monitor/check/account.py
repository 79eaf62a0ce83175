"""What a fleet's agents say that they were given, at one moment."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from edgebp.errors import InputError, ProtocolError
from edgebp.measurement.forecast import Part
from edgebp.measurement.reading import Quantity, Reading, placed
from edgebp.monitor.view import FleetView
from edgebp.protocol.equipment import EquipmentStatus
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.estimate import EstimateDocument


class Published(NamedTuple):
    """A reading that an agent has published, with its std as it has aged."""

    reading: Reading
    quantity: Quantity
    rejected: bool


def forecasts_of(estimate: EstimateDocument) -> dict[Part, tuple[float, float]]:
    """Return the value and the standard deviation of each forecast behind an estimate."""
    rows = estimate.working.forecast if estimate.working else ()
    return {Part(Quantity(kind, bus), group): (value, std) for kind, bus, group, value, std in rows}


class FleetAccount(NamedTuple):
    """A copy of the fleet's equipment and last full estimates, safe for a thread to work on."""

    plan: Plan
    estimates: Mapping[str, EstimateDocument]
    sent_at: Mapping[str, float]  # when each of those would have come, had it not been held up
    arrived_at: Mapping[str, float]
    hosts: Mapping[str, tuple[str, ...]]
    equipment: EquipmentStatus

    @classmethod
    def of(cls, view: FleetView, plan: Plan, now: float) -> FleetAccount:
        full = {name: each for name, each in view.full(now).items() if name in plan.area_named}
        latest = {name: each.estimate for name, each in full.items()}
        equipment, presumed = EquipmentStatus(plan.grid), set[int]()
        for document in (agent.breakers for agent in view.agents.values()):
            if document and document.fingerprint == plan.fingerprint_hex:
                with contextlib.suppress(ProtocolError):
                    equipment.hear_rows([*document.breakers, *document.positions])
        for row in (r for e in latest.values() for r in e.branches if r.get("presumed_open")):
            with contextlib.suppress(InputError):
                presumed.add(plan.grid.find_branch(row["bus"], row["to_bus"], row["circuit"]))
        equipment.presume_open(frozenset(presumed))
        sent_at = {name: each.sent_at for name, each in full.items()}
        arrived_at = {name: each.arrived_at for name, each in full.items()}
        hosts = {name: status.hosts for name, status in view.online(now).items()}
        return cls(plan, latest, sent_at, arrived_at, hosts, equipment)

    def forecasts(self, name: str) -> dict[Part, tuple[float, float]]:
        """Return the forecasts that an agent says it uses, less any that the plan lacks."""
        planned = set(self.plan.prior.forecast)
        given = forecasts_of(self.estimates[name])
        return {part: each for part, each in given.items() if part in planned}

    def readings(self, name: str) -> Iterator[Published]:
        """Yield an agent's readings, less any that it could not take: its messages show those."""
        plan = self.plan
        for row in self.estimates[name].readings:
            if row.value is None or row.std is None:
                continue
            given = Reading(
                row.kind, row.bus, row.value, row.std, to_bus=row.to_bus, circuit=row.circuit
            )
            try:
                reading, quantity = placed(replace(given, meter=row.meter or ""), plan.grid)
            except InputError:
                continue
            own = plan.area_of[quantity.bus] == plan.area_named[name]
            if own and plan.prior.model.measures(row.kind):
                yield Published(reading, quantity, row.rejected)
