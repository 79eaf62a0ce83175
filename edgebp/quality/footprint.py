"""How far an event may have moved each meter's quantity.

That is the larger of two figures. One is the quantity's sensitivity, which on a feeder carries the
whole change to the source. The other fades with each branch, and allows for the event being only
somewhere near the meter that has shown it.

The sensitivity is the DC power transfer or line outage distribution factor, with the branches as
they are switched. For angles, voltages and currents it is converted through the branches'
impedances and base voltages. Where supply is lost or regained, a reading may move by its whole
value.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from edgebp.grid.reach import Reach
from edgebp.grid.sensitivity import Origin
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.meters import Meter
from edgebp.measurement.prior import Prior
from edgebp.quality.tuning import CARRIED, EVENT_HOPS, FADE, FELT_PU, REACH
from edgebp.quality.verdict import EVERYWHERE

_LOST_SUPPLY = {"voltage": 1.0, "angle": 180.0}  # by how much these may move when a bus is cut off


class Footprint:
    """Where a change is felt, given the branches that are `switched` from the grid file's state."""

    def __init__(self, prior: Prior, origin: Origin, switched: frozenset[int]) -> None:
        self._grid, self._reach, self._bus = prior.grid, prior.reach, origin.bus
        self._sensitivity = prior.sensitivities.of(origin, switched)
        self._around = self._reach.around(origin.bus, REACH)
        self.sized = self._sensitivity.sized

    @cached_property
    def hops(self) -> int:
        """The number of branches within which a bus is *near* the change."""
        return min(max(self._sensitivity.carried(CARRIED), EVENT_HOPS), EVERYWHERE)

    def is_near(self, bus: int) -> bool:
        return self.hops == EVERYWHERE or bus in self._reach.around(self._bus, self.hops)

    def moved(self, meter: Meter, size_mw: float) -> float:
        """Return the most that a change of that size has moved the meter, in the meter's unit."""
        (kind, bus, branch), known = meter.quantity, self._sensitivity
        at, hops = self._grid.position[bus], self._around.get(bus)
        unit = per_mw(self._reach, meter, self._bus)
        faded = 0.0 if hops is None else FADE ** max(hops - 1, 0) * unit
        if kind == "voltage":
            share = known.voltages_pu.item(at)
        elif kind == "angle":
            share = math.degrees(known.angles_pu.item(at))
        else:
            share = unit * (known.injections.item(at) if branch < 0 else known.flows.item(branch))
        lost = _LOST_SUPPLY.get(kind, abs(meter.value)) if known.cut_off[at] else 0.0
        return max(size_mw * max(faded, share), lost)

    def felt(self, size_mw: float) -> set[int]:
        """Return the buses at which a change of that size may matter to some meter."""
        known, least = self._sensitivity, FADE**REACH
        felt = (known.injections > least) | (known.angles_pu * size_mw > FELT_PU)
        felt[self._grid.arrays.near[(known.flows > least).repeat(2)]] = True
        return {*self._around, *(self._grid.buses[at].number for at in np.flatnonzero(felt))}


def per_mw(reach: Reach, meter: Meter, source: int | None = None) -> float:
    """Return how far one MW at its own bus moves a meter, in the meter's unit."""
    kind, bus, _ = meter.quantity
    # A voltage that moves at the source takes those beyond it along, however stiffly joined.
    buses = (bus, source) if kind == "voltage" and source is not None else (bus,)
    return max(KINDS[kind].unit.per_mw(reach, each) for each in buses)
