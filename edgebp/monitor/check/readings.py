"""The diagnosis of a fleet's conflicts, from the readings that its agents publish."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable

from edgebp.errors import InputError
from edgebp.measurement.reading import Reading, locate
from edgebp.monitor.check.account import FleetAccount
from edgebp.protocol.wire.estimate import EstimateDocument, ReadingRow
from edgebp.quality.diagnosis.evidence import Evidence, Measurement, UnwantedError
from edgebp.quality.diagnosis.explanations import Explanation
from edgebp.quality.diagnosis.identification import Identification
from edgebp.quality.diagnosis.stuck import with_stuck
from edgebp.quality.tuning import FAR, THRESHOLD


def conflicts(estimates: Iterable[EstimateDocument]) -> list[tuple[float, int]]:
    """Return the normalized residual and the bus of each reading that calls for a diagnosis."""
    rows, buses = list[ReadingRow](), set[int]()
    for estimate in estimates:
        # A flag that has neither turned the verdict nor led to a rejection may be mere chance.
        suspect = estimate.verdict in ("suspect", None)
        rows += (row for row in estimate.bad_data if suspect or row.rejected)
        if estimate.verdict == "suspect" and estimate.readings:
            rows.append(max(estimate.readings, key=lambda row: row.normalized_residual or 0.0))
        # No reading need be in conflict where a branch's figures have taken up the error.
        causes = (each for each in estimate.causes or () if each.cause == "figure")
        buses.update(bus for each in causes for bus in each.places if isinstance(bus, int))
    scored = [(row.normalized_residual or 0.0, row.bus) for row in rows if not row.unconfirmed]
    return scored + [(FAR * THRESHOLD, bus) for bus in sorted(buses)]


def diagnose(account: FleetAccount, wanted: Callable[[], bool] = lambda: True) -> list[Explanation]:
    """Return the stuck meters, and the causes of conflicts unless those cease to be `wanted`."""
    grid, stuck = account.plan.grid, {}
    for row in (row for each in account.estimates.values() for row in each.stuck or ()):
        reading = Reading(row.kind, row.bus, 0.0, to_bus=row.to_bus, circuit=row.circuit)
        with contextlib.suppress(InputError):
            stuck[locate(reading, grid), row.meter or ""] = row.value or 0.0
    return with_stuck(grid, stuck, _causes_of_conflicts(account, wanted))


def _causes_of_conflicts(account: FleetAccount, wanted: Callable[[], bool]) -> list[Explanation]:
    plan = account.plan
    scored = [each for each in conflicts(account.estimates.values()) if each[1] in plan.area_of]
    if not scored:
        return []
    readings = (
        Measurement(quantity, reading.meter, reading.value, (reading.std or 0.0) ** 2)
        for name in account.estimates
        for reading, quantity, _ in account.readings(name)
    )
    evidence = Evidence.of(plan.prior, account.equipment.grid_state, readings)
    # Agents that are merely told of a conflict would each call for a window.
    least = min(plan.rules.threshold, max(scored)[0])
    identification = Identification(evidence._replace(wanted=wanted), plan.rules.threshold)
    try:
        return identification.diagnosis(s for s in scored if s[0] >= least)
    except UnwantedError:
        return []
