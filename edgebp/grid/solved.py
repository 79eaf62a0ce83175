"""The powers of a solved grid, whose buses carry their own voltages and angles."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping

from edgebp.grid.ac import admittances_at
from edgebp.grid.network import Branch, Bus

TOLERANCE_PU = 1e-6  # between the phasors of an estimate and those of its case's power flow

Voltage = tuple[float, float]  # an angle in degrees, and a magnitude in p.u.


def voltage_of(bus: Bus) -> Voltage:
    return bus.angle_deg, bus.voltage_pu


def injection_of(bus: Bus) -> complex:
    """Return a bus's generation less its load, in MW + j Mvar."""
    return complex(bus.generation_mw - bus.load_mw, bus.generation_mvar - bus.load_mvar)


def phasor(voltage: Voltage) -> complex:
    return cmath.rect(voltage[1], math.radians(voltage[0]))


def drawn_pu(branch: Branch, bus: int, voltages: Mapping[int, Voltage], *, ac: bool) -> complex:
    """Return the power that flows from a bus into a branch, by the AC or the DC model."""
    near, far = voltages[bus], voltages[branch.far_end(bus)]
    if ac:
        own, mutual = admittances_at(branch, bus)
        return phasor(near) * (own * phasor(near) + mutual * phasor(far)).conjugate()
    shift_deg = branch.shift_deg if bus == branch.from_bus else -branch.shift_deg
    turn = math.radians(near[0] - far[0] - shift_deg)
    return branch.in_service * turn / (branch.reactance_pu * branch.tap)


def shunt_for(drawn_mva: complex, voltage: Voltage, *, ac: bool) -> complex:
    """Return the shunt that draws that power, as MW drawn + j Mvar injected at 1 p.u."""
    if not ac:
        return drawn_mva.real
    return drawn_mva.conjugate() / voltage[1] ** 2 if voltage[1] else 0j


def shared_out(change: float, sizes: list[float]) -> list[float]:
    """Return each unit's part of a change: in proportion to their sizes, or else equal."""
    total = sum(map(abs, sizes))
    return [change * (abs(size) / total if total else 1 / len(sizes)) for size in sizes]


def worst_difference(
    estimated: Mapping[int, Voltage], found: Mapping[int, Voltage], *, ac: bool
) -> str | None:
    """Say where a power flow is furthest from the estimate, unless it is within the tolerance."""

    def distance(bus: int) -> float:
        ours, theirs = (phasor((a, v if ac else 1.0)) for a, v in (estimated[bus], found[bus]))
        return math.inf if cmath.isnan(theirs) else abs(ours - theirs)

    worst = max(found, key=distance, default=None)
    if worst is None or distance(worst) <= TOLERANCE_PU:
        return None
    return f"its power flow is up to {distance(worst):.1e} p.u. from the estimate, at bus {worst}"
