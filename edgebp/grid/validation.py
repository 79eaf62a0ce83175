"""What every Grid must satisfy, however it was made.

A file is checked earlier too, in `build`, where a fault can still be told by its line.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import TYPE_CHECKING, Any

from edgebp.errors import InputError

if TYPE_CHECKING:
    from edgebp.grid.network import Grid

# Below this, a branch's row cancels against its neighbours' in float64 and estimates lose accuracy.
MIN_REACTANCE_PU = 1e-6
MAX_BUS_NUMBER = 2**53 - 1  # tables are float64, in which larger numbers run together
MAX_FAULTS = 20

_BUS_FIGURES = (
    *("angle_deg", "load_mw", "generation_mw", "shunt_mw"),
    *("voltage_pu", "load_mvar", "generation_mvar", "shunt_mvar"),
)
_BRANCH_FIGURES = ("reactance_pu", "tap", "shift_deg", "resistance_pu", "charging_pu")


def validate(grid: Grid) -> None:
    """Raises one InputError for all the faults. Takes one pass over the buses and branches."""
    faults = list(_faults(grid))
    if len(faults) > MAX_FAULTS:
        faults[MAX_FAULTS:] = [f"and {len(faults) - MAX_FAULTS} more"]
    if faults:
        raise InputError("\n".join(f"{grid.name}: {fault}" for fault in faults))


def _faults(grid: Grid) -> Iterator[str]:
    if not (_finite(grid.base_mva) and grid.base_mva > 0):
        yield f"base_mva must be a positive number, not {grid.base_mva!r:.40}"
    if not grid.buses:
        yield "a grid needs at least one bus"

    first: dict[int, int] = {}
    for index, bus in enumerate(grid.buses):
        causes = _not_finite(bus, _BUS_FIGURES)
        if not _is_bus_number(bus.number):
            causes.append(f"number {bus.number!r:.40} is not an integer from 0 to 2^53 - 1")
        elif (earlier := first.setdefault(bus.number, index)) != index:
            causes.append(f"bus {bus.number} is already defined in buses[{earlier}]")
        yield from (f"buses[{index}]: {cause}" for cause in causes)

    for index, branch in enumerate(grid.branches):
        causes = _not_finite(branch, _BRANCH_FIGURES)
        for end in (branch.from_bus, branch.to_bus):
            if not _is_bus_number(end) or end not in first:
                causes.append(f"bus {end!r:.40} is not among the buses")
        if branch.from_bus == branch.to_bus:
            causes.append(f"it joins bus {branch.from_bus} to itself")
        if _finite(branch.reactance_pu) and abs(branch.reactance_pu) < MIN_REACTANCE_PU:
            causes.append(
                f"reactance_pu is {branch.reactance_pu:g}: "
                f"its size must be at least {MIN_REACTANCE_PU:g}, which suits a switch"
            )
        if _finite(branch.tap) and branch.tap <= 0:
            causes.append(f"tap is {branch.tap:g}: it must be positive, and is 1 for a line")
        yield from (f"branches[{index}]: {cause}" for cause in causes)


def _is_bus_number(value: Any) -> bool:
    # `int` comes first because the test against an abstract class is slow.
    return isinstance(value, (int, Integral)) and 0 <= int(value) <= MAX_BUS_NUMBER


def _finite(value: Any) -> bool:
    try:
        return math.isfinite(value)
    except (TypeError, OverflowError):
        return False


def _not_finite(element: object, fields: Iterable[str]) -> list[str]:
    return [
        f"{name} is {value!r:.40}: it must be a finite number"
        for name in fields
        if not _finite(value := getattr(element, name))
    ]
