"""The most that any flow should move when a branch switches or its tap does."""

from __future__ import annotations

import cmath
import math

from edgebp.grid.ac import admittances_at
from edgebp.grid.network import Branch
from edgebp.grid.reach import impedance_pu
from edgebp.measurement.reading import Quantity
from edgebp.solver.area import Area
from edgebp.solver.unknowns import Layout


def switched_mw(area: Area, index: int, before: Branch, believed_at: int | None) -> float:
    """Size a branch's change by the area's belief at one bus, or else by pseudo-measurements."""
    prior, after = area.prior, area.grid_state.branches[index]
    linear, ends = prior.model.linear, (before.from_bus, before.to_bus)
    near, far = (_phasor(area, end, believed_at) for end in ends)

    def across_pu(branch: Branch) -> complex:
        ratio = cmath.rect(1.0 if linear else branch.tap, math.radians(branch.shift_deg))
        return near / ratio - far

    def series_pu(branch: Branch) -> complex:
        if linear:
            return 1j * branch.reactance_pu * branch.tap
        return complex(branch.resistance_pu, branch.reactance_pu)

    if before.in_service and after.in_service:
        change_pu = across_pu(after) / series_pu(after) - across_pu(before) / series_pu(before)
        return abs(change_pu) * prior.grid.base_mva
    charging_pu = 0.0 if linear else max(_charging_pu(before), _charging_pu(after))
    if before.in_service == after.in_service:
        moved = before.energised_from != after.energised_from
        return charging_pu * moved * prior.grid.base_mva
    loop_pu, floor_mw = abs(series_pu(before)), 0.0
    if after.in_service:
        loop_pu += _return_pu(area, index)
        floor_mw = abs(prior.expected(Quantity("flow", before.from_bus, index)))
    return max((abs(across_pu(before)) / loop_pu + charging_pu) * prior.grid.base_mva, floor_mw)


def _phasor(area: Area, bus: int, at: int | None) -> complex:
    angle_deg, *pu = Layout(area.prior, [bus]).start if at is None else area.unknowns(at, bus)
    return cmath.rect(pu[0] if pu else 1.0, math.radians(angle_deg))


def _charging_pu(branch: Branch) -> float:
    if branch.energised_from is not None:
        return abs(admittances_at(branch, branch.energised_from)[0])
    return abs(1j * branch.charging_pu + branch.from_shunt_pu + branch.to_shunt_pu)


def _return_pu(area: Area, index: int) -> float:
    """Return the least impedance through which a closing branch's current can come back.

    It must pass through the other branches at each end, or else it feeds an island.
    """
    state = area.grid_state
    branch, incident = state.branches[index], state.grid.incident
    ends = branch.from_bus, branch.to_bus
    others = [[i for i in incident[end] if i != index and state.closed(i)] for end in ends]
    weaker = min(sum(1 / impedance_pu(state.branches[i]) for i in each) for each in others)
    return 1 / weaker if weaker else math.inf
