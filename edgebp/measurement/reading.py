"""A meter's reading, and the checks that every reading passes, wherever it came from."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from itertools import repeat
from operator import contains
from types import NoneType
from typing import Any, NamedTuple

from edgebp.errors import InputError
from edgebp.grid.network import Grid
from edgebp.grid.state import GridState
from edgebp.kernel import twinned
from edgebp.measurement import kinds, plain
from edgebp.measurement.kinds import MAX_VALUE

MIN_STD, MAX_STD = 1e-30, 1e30  # those of the reference angle and of a pseudo-measurement
MAX_METER_NAME = 200
NOISE_SIGMAS = 5.0  # by which a current may read below 0
Z95 = 1.96  # standard deviations to either side, for a band of 95%

Place = int | str  # a number or a name


class Quantity(NamedTuple):
    """The quantity that a meter reads. `branch` is an index in `Grid.branches`, or -1 at a bus. For
    a shunt it is an index in `Bus.shunt_banks`."""

    kind: str
    bus: int
    branch: int = -1


_new = tuple.__new__  # makes a named tuple in half the time of its own constructor


@dataclass(frozen=True, slots=True)
class Reading:
    """One value from one meter, in MW, Mvar, degrees, p.u. or A. A breaker reads 1 if closed, or
    0, a tap its position, and a shunt the sections that are in.

    A bus or a circuit may be given by its name, and any field as a numpy value or the like.
    A reading that has been checked has numbers for places, and only plain Python values.
    """

    kind: str
    bus: Place
    value: float
    std: float | None = None  # a breaker, a tap and a shunt go without
    _: KW_ONLY
    to_bus: Place | None = None
    circuit: Place | None = None
    meter: str = ""  # tells apart the meters of one quantity
    time: float | None = None  # seconds; it orders one meter's readings
    age_s: float = 0.0  # how old it is already when it is handed over
    lifetime_s: float | None = None  # inf for a reading that does not age
    end_std: float | None = None  # what its std has grown to when its lifetime ends
    row: int | None = None  # in the file that it came from, counting data rows from 1
    held: bool = False  # its source repeats a value until it has changed by a deadband


# Each field's plain types, and what converts any other.
_FIELDS: dict[str, tuple[tuple[type, ...], Callable[[str, object], object]]] = {
    "kind": ((str,), plain.text),
    "bus": ((int, str), plain.place),
    "value": ((float,), plain.real),
    "std": ((float, NoneType), plain.real),
    "to_bus": ((int, str, NoneType), plain.place),
    "circuit": ((int, str, NoneType), plain.place),
    "meter": ((str,), plain.text),
    "time": ((float, NoneType), plain.real),
    "age_s": ((float,), plain.real),
    "lifetime_s": ((float, NoneType), plain.real),
    "end_std": ((float, NoneType), plain.real),
    "row": ((int, NoneType), plain.whole),
    "held": ((bool,), plain.truth),
}
NAMES = tuple(sorted(_FIELDS, key="value".__ne__))  # of the fields, with the value first
TYPES = tuple(_FIELDS[name][0] for name in NAMES)

Label = tuple[object, ...]  # all that a reading says besides its value


@twinned
def label_of(
    reading: Reading, names: tuple[str, ...], types: tuple[tuple[type, ...], ...], /
) -> Label | None:
    """Return the fields of those names but the first, or None unless each has one of its types."""
    fields = tuple(map(getattr, repeat(reading), names))
    return fields[1:] if all(map(contains, types, map(type, fields))) else None


def _in_plain_values(reading: Reading) -> Reading:
    if not isinstance(reading, Reading):
        raise InputError(f"a reading must be a Reading, not a {type(reading).__name__}")
    converted: dict[str, Any] = {
        name: given if type(given := getattr(reading, name)) in types else convert(name, given)
        for name, (types, convert) in _FIELDS.items()
    }
    return Reading(**converted)


def checked(reading: Reading, grid: Grid) -> Reading:
    """Return the reading with its place in numbers, or raise an InputError that names its fault."""
    return placed(reading, grid)[0]


def placed(reading: Reading, grid: Grid) -> tuple[Reading, Quantity]:
    """Return the reading as `checked` does, and the quantity that it measures."""
    if not (isinstance(reading, Reading) and label_of(reading, NAMES, TYPES)):
        reading = _in_plain_values(reading)
    quantity = locate(reading, grid)
    kind, value, std = kinds.KINDS[reading.kind], reading.value, reading.std
    if not abs(value) <= MAX_VALUE:
        raise InputError(f"value is {value:g}: it must be a number within ±{MAX_VALUE:g}")
    if kind.equipment:
        check_position(grid, quantity, value)
    elif std is None:
        raise InputError("std is missing")
    elif not MIN_STD <= std <= MAX_STD:
        check_std("std", std)
    low, high = limits(reading) if kind.in_amperes else kind.limits
    if not low <= value <= high:
        within = "in {}, from {:g} to {:g}".format(kind.unit.symbol, *kind.limits)
        raise InputError(f"{kind.name} is {value:g}: it must be {within}")
    if kind.in_amperes and value < 0:
        reading = replace(reading, value=0.0)
    if reading.time is not None and not math.isfinite(reading.time):
        raise InputError(f"time is {reading.time}: it must be finite")
    if not 0 <= reading.age_s <= MAX_VALUE:
        raise InputError(f"age_s is {reading.age_s:g}: it must be from 0 to {MAX_VALUE:g}")
    if reading.lifetime_s is not None and not reading.lifetime_s > 0:
        raise InputError(f"lifetime_s is {reading.lifetime_s:g}: it must be positive, or inf")
    if reading.end_std is not None:
        check_std("end_std", reading.end_std)
    if reading.row and abs(reading.row) > plain.LARGEST_WHOLE:
        raise InputError(f"row must be within ±{plain.LARGEST_WHOLE}")
    if len(reading.meter) > MAX_METER_NAME:
        raise InputError(f"a meter's name has at most {MAX_METER_NAME} characters")
    if not reading.meter.isascii() and any("\ud800" <= c <= "\udfff" for c in reading.meter):
        raise InputError("a meter's name is not valid Unicode")
    numbered = type(reading.circuit) is int and type(reading.to_bus) is not str
    if type(reading.bus) is str or (quantity.branch >= 0 and not numbered):
        bus, to_bus, circuit = numbers(quantity, grid)
        reading = replace(reading, bus=bus, to_bus=to_bus, circuit=circuit)
    return reading, quantity


def numbers(quantity: Quantity, grid: Grid) -> tuple[int, int | None, int | None]:
    """Return the `bus`, `to_bus` and `circuit` by which a reading names that quantity."""
    kind, bus, index = quantity
    if kinds.KINDS[kind].at_branch:
        return bus, grid.branches[index].far_end(bus), grid.circuits[index]
    return bus, None, None if index < 0 else index + 1


def equipment_of(quantity: Quantity, grid: Grid) -> Quantity:
    """Return one key for all readings of one piece of equipment: both ends may read one tap."""
    kind, bus, index = quantity
    changer = kind == "tap" and grid.branches[index].changer_at(bus)
    return quantity._replace(bus=changer.bus) if changer else quantity


def limits(reading: Reading) -> tuple[float, float]:
    """Return the least and the greatest value that the reading's meter may give."""
    kind = kinds.KINDS[reading.kind]
    low, high = kind.limits
    return low - NOISE_SIGMAS * (reading.std or 0.0) * kind.in_amperes, high


def check_position(grid: Grid, quantity: Quantity, value: float) -> None:
    kind, bus, index = quantity
    equipment = kinds.KINDS[kind].equipment
    assert equipment
    positions = equipment.positions(grid, bus, index)
    if value % 1 or int(value) not in positions:
        if kind == "breaker":
            raise InputError(f"a breaker's value is 1 (closed) or 0 (open), not {value:g}")
        whole = f"a whole number from {positions[0]} to {positions[-1]}"
        raise InputError(f"{kind} is {value:g}: by the grid file it must be {whole}")


def check_std(name: str, std: float) -> None:
    if not MIN_STD <= std <= MAX_STD:
        raise InputError(f"{name} is {std:g}: it must be positive, from {MIN_STD:g} to {MAX_STD:g}")


def locate(reading: Reading, grid: Grid) -> Quantity:
    """Return the quantity that a reading measures, or raise InputError if the grid has none."""
    kind = reading.kind
    known = kinds.KINDS.get(kind) if isinstance(kind, str) else None
    if known is None or known.is_derived:
        raise InputError(f"unknown kind {kind!r:.40} (the kinds are {', '.join(kinds.readable())})")
    if known.at_branch and reading.to_bus is None:
        raise InputError(f"a {kind} needs to_bus")
    if type(bus := reading.bus) is not int or bus not in grid.position:
        bus = grid.find_bus(bus)
    if known.in_amperes and not grid.bus(bus).base_kv:
        raise InputError(f"a {kind} needs a base voltage, and the grid file has none for bus {bus}")
    if known.at_branch and reading.to_bus is not None:
        quantity = _new(
            Quantity, (kind, bus, grid.find_branch(bus, reading.to_bus, reading.circuit))
        )
        if known.equipment:
            known.equipment.positions(grid, bus, quantity.branch)
        return quantity
    if reading.to_bus is not None or (reading.circuit is not None and not known.at_bank):
        article = "an" if kind[0] in "aeiou" else "a"
        empty = "to_bus" if known.at_bank else "to_bus and circuit"
        raise InputError(f"{article} {kind} belongs to one bus: leave {empty} empty")
    return _new(
        Quantity, (kind, bus, grid.find_bank(bus, reading.circuit) if known.at_bank else -1)
    )


def apply(state: GridState, quantity: Quantity, position: int) -> bool:
    """Set the equipment that a checked reading is of, and return whether an equation changed."""
    equipment = kinds.KINDS[quantity.kind].equipment
    assert equipment
    return equipment.move(state, quantity.branch, quantity.bus, position)
