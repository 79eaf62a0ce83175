"""A meter's reading, and the checks that every reading passes, wherever it came from."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

from edgebp.errors import InputError
from edgebp.grid.network import Grid
from edgebp.measurement import kinds
from edgebp.measurement.kinds import MAX_VALUE

MIN_STD, MAX_STD = 1e-30, 1e30  # those of the reference angle and of a pseudo-measurement
MAX_METER_NAME = 200


class Quantity(NamedTuple):
    """What a meter reads. `branch` is a position in `Grid.branches`, or -1 at a bus."""

    kind: str
    bus: int
    branch: int = -1


@dataclass(frozen=True, slots=True)
class Reading:
    """One value from one meter, in MW, Mvar, degrees or p.u. A breaker reads 1 if closed, or 0."""

    kind: str
    bus: int
    value: float
    std: float | None = None  # only a breaker goes without
    _: KW_ONLY
    to_bus: int | None = None
    circuit: int | None = None
    meter: str = ""  # tells apart the meters of one quantity
    time: float | None = None  # seconds; it orders one meter's readings
    age_s: float = 0.0  # how old it is already when it is handed over
    lifetime_s: float | None = None  # inf for a reading that does not age
    end_std: float | None = None  # what its std has grown to when its lifetime ends
    row: int | None = None  # in the file that it came from, counting data rows from 1


def checked(reading: Reading, grid: Grid) -> Reading:
    """The reading with its circuit filled in, or an InputError that says what is wrong with it."""
    return placed(reading, grid)[0]


def placed(reading: Reading, grid: Grid) -> tuple[Reading, Quantity]:
    """The checked reading, and where its meter sits."""
    quantity = locate(reading, grid)
    kind, value, std = kinds.KINDS[reading.kind], reading.value, reading.std
    if not abs(value) <= MAX_VALUE:
        raise InputError(f"value is {value:g}: it must be a number within ±{MAX_VALUE:g}")
    if kind.is_state:
        if value not in (0, 1):
            raise InputError(f"a breaker's value is 1 (closed) or 0 (open), not {value:g}")
    elif std is None:
        raise InputError("std is missing")
    else:
        check_std("std", std)
    low, high = kind.limits
    if not low <= value <= high:
        limits = f"in {kind.unit.symbol}, from {low:g} to {high:g}"
        raise InputError(f"{kind.name} is {value:g}: it must be {limits}")
    if reading.time is not None and not math.isfinite(reading.time):
        raise InputError(f"time is {reading.time}: it must be finite")
    if not 0 <= reading.age_s <= MAX_VALUE:
        raise InputError(f"age_s is {reading.age_s:g}: it must be from 0 to {MAX_VALUE:g}")
    if reading.lifetime_s is not None and not reading.lifetime_s > 0:
        raise InputError(f"lifetime_s is {reading.lifetime_s:g}: it must be positive, or inf")
    if reading.end_std is not None:
        check_std("end_std", reading.end_std)
    if len(reading.meter) > MAX_METER_NAME:
        raise InputError(f"a meter's name has at most {MAX_METER_NAME} characters")
    if not reading.meter.isascii() and any("\ud800" <= c <= "\udfff" for c in reading.meter):
        raise InputError("a meter's name is not valid Unicode")
    if kind.at_branch and reading.circuit is None:
        reading = replace(reading, circuit=grid.circuits[quantity.branch])
    return reading, quantity


def check_std(name: str, std: float) -> None:
    if not MIN_STD <= std <= MAX_STD:
        raise InputError(f"{name} is {std:g}: it must be positive, from {MIN_STD:g} to {MAX_STD:g}")


def locate(reading: Reading, grid: Grid) -> Quantity:
    """Where on the grid the reading's meter sits."""
    kind, bus = reading.kind, reading.bus
    known = kinds.KINDS.get(kind) if isinstance(kind, str) else None
    if known is None or known.role is kinds.Role.DERIVED:
        raise InputError(f"unknown kind {kind!r:.40} (the kinds are {', '.join(kinds.readable())})")
    if known.at_branch:
        if reading.to_bus is None:
            raise InputError(f"a {kind} needs to_bus")
        return Quantity(kind, bus, grid.find_branch(bus, reading.to_bus, reading.circuit))
    grid.bus(bus)
    if reading.to_bus is not None or reading.circuit is not None:
        article = "an" if kind[0] in "aeiou" else "a"
        raise InputError(f"{article} {kind} belongs to one bus: leave to_bus and circuit empty")
    return Quantity(kind, bus)
