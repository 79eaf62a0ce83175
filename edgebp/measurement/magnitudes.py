"""Whether one reading is of the size that its grid suggests, or seems to be in another unit."""

from __future__ import annotations

import math
from typing import NamedTuple

from edgebp.measurement.kinds import AMPERES, KINDS, MVAR, MW
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import Quantity, Reading

FAR = 100.0  # times, which no ordinary change of load explains
BUS_SHARE = 0.1  # of the largest flow at its bus, which any meter there may well read
IDLE_PU = 0.2  # the same, at a bus where nothing flows
ALIKE = 1.5  # the factor within which a voltage is taken for its bus's base
IN_SERVICE = 1.15  # the factor within which a live bus stays of its base voltage
SQRT_3 = math.sqrt(3)  # a voltage between phases, over that from phase to neutral


class Misscaled(NamedTuple):
    certain: bool  # a small value may be a light load, or a dead bus
    words: str


def misscaled(prior: Prior, quantity: Quantity, reading: Reading) -> Misscaled | None:
    unit, size = KINDS[quantity.kind].unit, abs(reading.value)
    if quantity.kind == "voltage":
        return _voltage(size, prior.grid.bus(quantity.bus).base_kv)
    if unit not in (MW, MVAR, AMPERES) or not size or not prior.model.measures(quantity.kind):
        return None
    expected = prior.expected(quantity)
    said = f"the grid has {expected:.4g} {unit.symbol} here: check its unit and scale"
    if size > FAR * (usual := max(abs(expected), _usual_at_its_bus(prior, quantity))):
        return Misscaled(True, f"looks {_thousands(size / usual)} times too large, as {said}")
    if size * FAR < abs(expected) and abs(expected) > _usual_at_its_bus(prior, quantity):
        factor = _thousands(abs(expected) / size)
        return Misscaled(False, f"looks {factor} times too small, as {said}")
    return None


def _usual_at_its_bus(prior: Prior, quantity: Quantity) -> float:
    grid, bus = prior.grid, quantity.bus
    flows = (prior.expected(Quantity("flow", bus, index)) for index in grid.incident[bus])
    largest_mw = max(map(abs, flows), default=0.0)
    mw = BUS_SHARE * largest_mw if largest_mw > 1e-9 * grid.base_mva else IDLE_PU * grid.base_mva
    return mw * (grid.bus(bus).amperes_per_mva or 1.0) if KINDS[quantity.kind].in_amperes else mw


def _voltage(size: float, base_kv: float | None) -> Misscaled | None:
    for unit, base in (("kV", base_kv), ("V", 1000 * base_kv)) if base_kv else ():
        if size > ALIKE and _near(size, base, ALIKE):
            return Misscaled(True, f"looks like {unit}: for p.u., divide its scale by {base:g}")
        if size > ALIKE and _near(size, base / SQRT_3, IN_SERVICE):
            remedy = f"for p.u., divide its scale by {base:g} / √3 = {base / SQRT_3:.6g}"
            return Misscaled(True, f"looks like {unit} from phase to neutral: {remedy}")
    if _near(size, 1 / SQRT_3, IN_SERVICE):
        cause = "as if from phase to neutral on a base between phases"
        return Misscaled(True, f"looks √3 times too small, {cause}: multiply its scale by 1.73205")
    if _near(size, SQRT_3, IN_SERVICE):
        cause = "as if between phases on a base from phase to neutral"
        return Misscaled(True, f"looks √3 times too large, {cause}: divide its scale by 1.73205")
    if size > FAR:
        return Misscaled(True, "is far too large for p.u.: check its unit and scale")
    if _near(size, 1e-3, ALIKE):
        return Misscaled(False, "looks 1,000 times too small, unless the bus is dead")
    if _near(size, 1e-3 / SQRT_3, IN_SERVICE):
        return Misscaled(False, "looks 1,000 √3 times too small, unless the bus is dead")
    return None


def _near(size: float, expected: float, factor: float) -> bool:
    return expected / factor < size < expected * factor


def _thousands(ratio: float) -> str:
    return f"{1000 ** max(round(math.log(min(ratio, 1e30), 1000)), 1):,}"
