"""The agents' estimates joined into one for the grid."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import islice

from edgebp.monitor.known_grid import Key, key_of
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.documents import Document
from edgebp.protocol.wire.estimate import ChiSquare, EstimateDocument
from edgebp.quality.chi_square import chi_square_json
from edgebp.solver.estimate import unknown


def merged(
    plan: Plan, live: Mapping[str, EstimateDocument], rows: Mapping[Key, Document]
) -> Document:
    """Return the tables of the whole grid from live estimates, with null for what none gives."""
    model, estimates = plan.prior.model, live.values()
    tables = {
        table: [rows.get(key_of(blank), blank) for blank in blanks]
        for table, blanks in unknown(plan.grid, model).items()
    }
    bad_data = [row for estimate in estimates for row in estimate.bad_data]
    readings = [row for estimate in estimates for row in estimate.readings]
    bad_data.sort(key=lambda row: -(row.normalized_residual or 0.0))
    readings.sort(key=lambda row: (row.row or 0, row.bus))
    converged = bool(estimates) and all(estimate.converged for estimate in estimates)
    return {
        **tables,
        "bad_data": [row.to_json() for row in bad_data],
        "chi_square": _chi_square(plan, live),
        "readings": [row.to_json() for row in readings],
    } | ({} if model.linear and not plan.prior.model_error else {"converged": converged})


def _chi_square(plan: Plan, live: Mapping[str, EstimateDocument]) -> Document | None:
    """Return the chi-square test of the whole grid. Each agent gives that of its whole tree."""
    tests: list[ChiSquare] = []
    for part in plan.parts:
        given = (live[name].chi_square for area in part if (name := plan.name[area]) in live)
        tests += islice(filter(None, given), 1)
    if not tests:
        return None
    return chi_square_json(sum(t.value for t in tests), sum(t.degrees_of_freedom for t in tests))
