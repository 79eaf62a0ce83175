"""What every Grid must satisfy, however it was made.

A file is checked earlier too, in `build`, where a fault can still be told by its line.
"""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from numbers import Integral
from typing import TYPE_CHECKING, Any

from edgebp.errors import raise_faults
from edgebp.grid.equipment import TAPPED, TapChanger

if TYPE_CHECKING:
    from edgebp.grid.network import Branch, Bus, Grid

# Below this, a branch's row cancels against its neighbours' in float64 and estimates lose accuracy.
MIN_REACTANCE_PU = 1e-6
MAX_BUS_NUMBER = 2**53 - 1  # tables are float64, in which larger numbers run together
MAX_NAME = 256
MAX_POSITION = 10_000  # of a tap changer either way, and of a shunt bank

_BUS_FIGURES = (
    *("angle_deg", "load_mw", "generation_mw", "shunt_mw"),
    *("voltage_pu", "load_mvar", "generation_mvar", "shunt_mvar"),
)
_BRANCH_FIGURES = ("reactance_pu", "tap", "shift_deg", "resistance_pu", "charging_pu")


def validate(grid: Grid) -> None:
    """Raise one InputError for all of a grid's faults, found in one pass over it."""
    raise_faults(grid.name, _faults(grid))


def _faults(grid: Grid) -> Iterator[str]:
    if not (_finite(grid.base_mva) and grid.base_mva > 0):
        yield f"base_mva must be a positive number, not {grid.base_mva!r:.40}"
    if not grid.buses:
        yield "a grid needs at least one bus"

    first: dict[int, int] = {}
    for index, bus in enumerate(grid.buses):
        causes = [*_not_finite(bus, _BUS_FIGURES), *_bus_details(bus)]
        if not _is_bus_number(bus.number):
            causes.append(f"number {bus.number!r:.40} is not an integer from 0 to 2^53 - 1")
        elif (earlier := first.setdefault(bus.number, index)) != index:
            causes.append(f"bus {bus.number} is already defined in buses[{earlier}]")
        yield from (f"buses[{index}]: {cause}" for cause in causes)

    for index, branch in enumerate(grid.branches):
        causes = [*_not_finite(branch, _BRANCH_FIGURES), *_branch_details(branch)]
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


def _bus_details(bus: Bus) -> Iterator[str]:
    yield from _texts(bus, "name", "id")
    yield from _positive(bus, "base_kv", "min_voltage_pu", "max_voltage_pu")
    for index, bank in enumerate(bus.shunt_banks):
        causes = list(_texts(bank, "name"))
        if not 2 <= len(bank.mvar) <= MAX_POSITION + 1 or len(bank.mw) not in (0, len(bank.mvar)):
            causes.append(f"mvar needs 2 to {MAX_POSITION + 1} figures, and mw as many or none")
        elif not all(map(_finite, (*bank.mvar, *bank.mw))):
            causes.append("its figures must be finite numbers")
        elif not (isinstance(bank.sections, Integral) and bank.sections in bank.positions):
            causes.append(f"sections is {bank.sections!r:.40}: it has 0 to {len(bank.mvar) - 1}")
        yield from (f"shunt_banks[{index}]: {cause}" for cause in causes)


def _branch_details(branch: Branch) -> Iterator[str]:
    ends, reverse = (branch.from_bus, branch.to_bus), branch.reverse_impedance_pu
    yield from _texts(branch, "name", "id", "label")
    yield from _positive(branch, "rating_mva", "from_rating_a", "to_rating_a")
    for name in ("from_shunt_pu", "to_shunt_pu"):
        if not _finite(value := getattr(branch, name), cmath):
            yield f"{name} is {value!r:.40}: it must be a finite number"
    if branch.uncertainty is not None:
        yield from _uncertainty(branch.uncertainty)
    if reverse is not None and not (_finite(reverse, cmath) and abs(reverse) >= MIN_REACTANCE_PU):
        yield f"reverse_impedance_pu is {reverse!r:.40}: it must be finite, and at least 1e-06"
    if branch.energised_from is not None and (
        branch.in_service or branch.energised_from not in ends
    ):
        yield "energised_from must be one of its ends, and is only for a branch out of service"
    if branch.tap_changers:
        at = [changer.bus for changer in branch.tap_changers]
        if len(set(at) & set(ends)) < len(at):
            yield "each tap changer must be at a different one of its ends"
        for index, changer in enumerate(branch.tap_changers):
            yield from (f"tap_changers[{index}]: {cause}" for cause in _changer(changer, branch))


def _uncertainty(given: object) -> Iterator[str]:
    from edgebp.grid.network import Uncertainty

    if not isinstance(given, Uncertainty):
        yield f"uncertainty is {given!r:.40}: it must be an Uncertainty, or None"
        return
    for name, std in asdict(given).items():
        if std is not None and not (_finite(std) and (std == 0 or 1e-20 <= std <= 1e6)):
            yield f"the uncertainty of {name} is {std!r:.40}: it must be 0, or from 1e-20 to 1e6"


def _changer(changer: TapChanger, branch: Branch) -> Iterator[str]:
    columns = {name: column for name in TAPPED if (column := getattr(changer, name))}
    lowest, position = changer.lowest, changer.position
    if len({len(column) for column in columns.values()}) != 1:
        yield "it must move something, and give each such figure for every position"
    elif not isinstance(lowest, Integral) or max(map(abs, changer.positions)) > MAX_POSITION:
        yield f"its positions must be integers within ±{MAX_POSITION}"
    elif not all(
        _finite(value, cmath if name.endswith("shunt_pu") else math)
        for name, column in columns.items()
        for value in column
    ):
        yield "its figures must be finite numbers"
    elif min(changer.tap, default=1) <= 0:
        yield "every tap must be positive"
    elif min(map(abs, changer.reactance_pu), default=1) < MIN_REACTANCE_PU:
        yield f"every reactance must be at least {MIN_REACTANCE_PU:g} in size"
    elif position is not None:
        if not (isinstance(position, Integral) and position in changer.positions):
            yield f"position is {position!r:.40}: it has {lowest} to {changer.positions[-1]}"
            return
        for name, column in columns.items():
            tabled, filed = column[position - lowest], getattr(branch, name)
            if _finite(filed, cmath) and abs(tabled - filed) > 1e-4 * max(abs(filed), 1e-4):
                yield f"{name} is {tabled:g} at position {position}, but the branch's is {filed:g}"


def _texts(element: object, *fields: str) -> Iterator[str]:
    for name in fields:
        text = getattr(element, name)
        if text != tidy_name(text):
            yield (
                f"{name} is {text!r:.40}: it must be 1 to {MAX_NAME} printable characters, "
                "with no space at either end"
            )


def tidy_name(name: object) -> str | None:
    """Return a name trimmed, with spaces for unprintable characters, or None if it is empty."""
    text = "" if name is None else str(name)
    if not text.isprintable():
        text = "".join(c if c.isprintable() or c in "\u200c\u200d" else " " for c in text)
    return text.strip()[:MAX_NAME].rstrip() or None


def _positive(element: object, *fields: str) -> Iterator[str]:
    for name in fields:
        value = getattr(element, name)
        if value is not None and not (_finite(value) and 1e-9 <= value <= 1e12):
            yield f"{name} is {value!r:.40}: it must be from 1e-9 to 1e12, or absent"


def _is_bus_number(value: Any) -> bool:
    # `int` comes first because the test against an abstract class is slow.
    return isinstance(value, (int, Integral)) and 0 <= int(value) <= MAX_BUS_NUMBER


def _finite(value: Any, numbers: Any = math) -> bool:
    try:
        return bool(numbers.isfinite(value))
    except (TypeError, OverflowError):
        return False


def _not_finite(element: object, fields: Iterable[str]) -> list[str]:
    return [
        f"{name} is {value!r:.40}: it must be a finite number"
        for name in fields
        if not _finite(value := getattr(element, name))
    ]
