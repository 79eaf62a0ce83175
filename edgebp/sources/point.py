"""One meter of a source: where it sits on the grid, and how its raw value becomes a reading."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from edgebp.errors import InputError
from edgebp.formats.settings import Section
from edgebp.grid.network import Grid
from edgebp.measurement.kinds import KINDS, readable
from edgebp.measurement.reading import MAX_METER_NAME, MAX_STD, MIN_STD, Reading, checked

_ANALOG_KEYS = ("std", "scale", "sign", "offset", "lifetime_s", "end_std")
_PLACE_KEYS = ("kind", "bus", "to_bus", "circuit")
POINT_KEYS = (*_PLACE_KEYS, "meter", *_ANALOG_KEYS, "invert")


@dataclass(frozen=True, eq=False)
class Point:
    template: Reading  # all but the value
    section: Section = field(repr=False)  # its table, for the source's own keys and for faults
    scale: float = 1.0  # with the sign
    offset: float = 0.0
    invert: bool = False
    placed: bool = True  # False if a fault in the file hides where on the grid it sits

    @property
    def is_breaker(self) -> bool:
        """Whether it reads a state, 0 or 1. A point whose kind is faulty has none."""
        return self.template.kind in KINDS and KINDS[self.template.kind].is_state

    def reading(self, raw: float) -> Reading:
        """Raises InputError if the raw value is none that this meter can have."""
        if not math.isfinite(raw):
            raise InputError(f"it reads {raw}")
        if not self.is_breaker:
            return replace(self.template, value=self.scale * raw + self.offset)
        if raw not in (0, 1):
            raise InputError(f"it reads {raw:g}, where a breaker reads 0 or 1")
        return replace(self.template, value=float(bool(raw) != self.invert))

    def __str__(self) -> str:
        at = self.template
        place = f"at bus {at.bus}" if at.to_bus is None else f"{at.bus}-{at.to_bus}"
        circuit = f" circuit {at.circuit}" if "circuit" in self.section else ""
        return f"{at.kind} {place}{circuit}" + (f" ({at.meter})" * ("meter" in self.section))


def read_point(table: Section, grid: Grid | None, source: str) -> Point:
    """A meter without a name takes its source's, so that two sources of one quantity both count."""
    table.require("kind", "bus")
    name, bus = table.text("kind", among=readable()), table.integer("bus", 0)
    kind = KINDS.get(name)
    if kind:
        hint = "invert = true swaps open and closed" if kind.is_state else "use sign = -1"
        for key in _ANALOG_KEYS if kind.is_state else ("invert",):
            if key in table:
                table.refuse(key, f"does not apply to kind {name} ({hint})")
        if not kind.is_state:
            table.require("std")
    if len(table.text("meter")) > MAX_METER_NAME:
        table.refuse("meter", f"has at most {MAX_METER_NAME} characters")
    fading = table.fading()
    template = Reading(
        name,
        bus,
        kind.limits[0] if kind else 0.0,  # any that passes the checks
        table.number("std", None if kind and kind.is_state else 1.0, MIN_STD, MAX_STD),
        to_bus=table.integer("to_bus", 0) if "to_bus" in table else None,
        circuit=table.integer("circuit", 0) if "circuit" in table else None,
        meter=table.text("meter", source),
        lifetime_s=fading.lifetime_s,
        end_std=fading.end_std,
    )
    if grid and table.sound("bus"):
        with table.blaming("bus"):
            grid.bus(bus)
    if grid and kind and table.sound(*_PLACE_KEYS):
        with table.blaming("to_bus" if kind.at_branch or "to_bus" in table else "circuit"):
            template = checked(template, grid)
    sign, scale = table.integer("sign", 1), table.number("scale", 1.0, -1e12)
    if sign not in (1, -1):
        table.refuse("sign", f"must be 1 or -1, not {sign}")
    if scale <= 0:
        table.refuse("scale", "must be positive (sign = -1 reverses a meter)")
    offset = table.number("offset", 0.0, -1e12)
    placed = grid is not None and table.sound(*_PLACE_KEYS)
    return Point(template, table, sign * scale, offset, table.flag("invert", False), placed)
