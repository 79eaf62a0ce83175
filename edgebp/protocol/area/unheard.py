"""Branches that may have tripped at an end that cannot be heard.

Taking such a branch for closed would tie its far bus to the near one, and every flow beyond would
be wrong with a small standard deviation. Taking it for open only gives up what it says of angles.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Container

from edgebp.inference.area import Area
from edgebp.measurement.meters import Meter

ZERO_SIGMAS = 5.0  # within which a meter reads 0
LOADED_SIGMAS = 10.0  # and from which it plainly does not


def presumed_open(area: Area, unheard: Callable[[int], bool], already: Container[int]) -> list[int]:
    """Of the area's branches with an `unheard` far bus, those whose meters read 0. One that is
    never loaded, as to a synchronous condenser, shows nothing by that."""
    state, meters = area.grid_state, defaultdict[int, list[Meter]](list)
    for meter in area.meters.values():
        kind, bus, index = meter.quantity
        if kind == "flow" and not meter.rejected and unheard(state.branches[index].far_end(bus)):
            meters[index].append(meter)
    return [
        index
        for index, at_this_end in meters.items()
        if state.reported_closed(index)
        and all(_reads_zero(meter, index in already) for meter in at_this_end)
        and any(_has_carried(area, meter) for meter in at_this_end)
    ]


def _reads_zero(meter: Meter, already: bool) -> bool:
    return abs(meter.reading.value) <= (ZERO_SIGMAS + already) * math.sqrt(meter.reading_variance)


def _has_carried(area: Area, meter: Meter) -> bool:
    most = max(meter.peak, abs(area.prior.pseudo(meter.quantity).value))
    return most > LOADED_SIGMAS * math.sqrt(meter.reading_variance)
