"""Branches that may have tripped at an end that cannot be heard.

Taking such a branch for closed would tie its far bus to the near one, and every flow beyond would
be wrong with a small standard deviation. Taking it for open only gives up what it says of angles.

An area tells of its *idle* branches whether or not their far ends are heard. So whoever learns that
an agent is missing knows at once what to presume, and whether the others have done so yet.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Container

from edgebp.measurement.meters import Meter
from edgebp.protocol import older_agents
from edgebp.protocol.plan import Plan
from edgebp.protocol.wire.messages import Provenance
from edgebp.solver.area import Area

ZERO_SIGMAS = 5.0  # within which a meter reads 0
LOADED_SIGMAS = 10.0  # and from which it plainly does not


def idle_branches(area: Area, already: Container[int]) -> frozenset[int]:
    """Return the branches to other areas that are said to be closed, but whose meters read 0.

    One that is never loaded, as to a synchronous condenser, shows nothing by that.
    """
    state, meters = area.grid_state, defaultdict[int, list[Meter]](list)
    for meter in area.meters:
        kind, bus, index = meter.quantity
        leaves = kind == "flow" and state.branches[index].far_end(bus) not in area.meters.at
        if leaves and not meter.rejected:
            meters[index].append(meter)
    return frozenset(
        index
        for index, at_this_end in meters.items()
        if all(_reads_zero(meter, index in already) for meter in at_this_end)
        and any(_has_carried(area, meter) for meter in at_this_end)
        and state.reported_closed(index)
    )


def maybe_tripped(plan: Plan, basis: Provenance) -> list[int]:
    """Return the idle branches with an end that cannot be heard."""
    return [
        index
        for index in sorted(basis.idle)
        for branch in [plan.grid.branches[index]]
        if {plan.area_of[branch.from_bus], plan.area_of[branch.to_bus]} & basis.missing
    ]


def to_presume_open(plan: Plan, basis: Provenance) -> frozenset[int]:
    allowed = basis.idle and not older_agents.forbid_presuming(basis)
    return frozenset(maybe_tripped(plan, basis) if allowed else ())


def _reads_zero(meter: Meter, already: bool) -> bool:
    return abs(meter.value) <= (ZERO_SIGMAS + already) * math.sqrt(meter.stated_variance)


def _has_carried(area: Area, meter: Meter) -> bool:
    most = max(meter.peak, abs(area.prior.expected(meter.quantity)))
    return most > LOADED_SIGMAS * math.sqrt(meter.stated_variance)
