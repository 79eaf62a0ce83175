"""A scenario file's `[[switching]]`, `[[silences]]` and `[[errors]]` tables.

Without a grid, each reader only checks what can be checked.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from edgebp.emulation import places
from edgebp.emulation.meters import MeterError, Silence, SimulatedMeter
from edgebp.emulation.switching import Switching
from edgebp.errors import InputError
from edgebp.formats.settings import Section
from edgebp.grid.network import Grid
from edgebp.measurement.kinds import metered
from edgebp.measurement.reading import Reading, locate

SWITCHING = "at_s", "branch", "action", "report", "reported_as"
SILENCE = "buses", "from_s", "until_s"
ERROR = "kind", "at", "name", "spike", "at_s", "percent", "bias", "from_s", "until_s"


def read_switching(section: Section, grid: Grid | None) -> Switching:
    section.require("at_s", "branch", "action")
    closed = section.text("action", among=("trip", "close")) == "close"
    report = section.text("report", "sent", among=("sent", "lost", "spurious"))
    branch, named = (places.branch(section, key, grid) for key in ("branch", "reported_as"))
    if "reported_as" in section and report != "sent":
        section.refuse("reported_as", f'does not go with report = "{report}"')
    moved = None if report == "spurious" else branch
    reported = None if report == "lost" else branch if named is None else named
    return Switching(section.number("at_s", 0.0), closed, moved, reported)


def read_silence(section: Section, grid: Grid | None) -> Silence:
    section.require("buses")
    buses = section.buses("buses", grid)
    if not section.table.get("buses"):
        section.refuse("buses", "name at least one bus")
    for bus in buses:
        with section.blaming("buses"):
            if grid:
                grid.bus(bus)
    return Silence(frozenset(buses), *_span(section))


def _span(section: Section) -> tuple[float, float]:
    from_s = section.number("from_s", 0.0)
    until_s = section.number("until_s", math.inf, 0, math.inf)
    if section.sound("from_s") and until_s <= from_s:
        section.refuse("until_s", f"must be after from_s, which is {from_s:g}")
    return from_s, until_s


def read_errors(
    section: Section, grid: Grid | None, meters: Sequence[SimulatedMeter] | None
) -> list[MeterError]:
    """Read one `[[errors]]` table. `meters` is None if some of the scenario's are faulty."""
    section.require("kind", "at")
    kind, name = section.text("kind", among=metered()), section.text("name")
    spike = section.number("spike", 0.0, -1e9, 1e9)
    percent = section.number("percent", 0.0, -1e6, 1e6)
    bias = section.number("bias", 0.0, -1e9, 1e9)
    from_s, until_s = _when(section)
    listed = places.listed(section, kind, grid) if section.sound("kind") else []
    if not section.table.get("at") and section.sound("kind"):
        section.refuse("at", "name at least one place")
    errors: list[MeterError] = []
    for place in listed:
        with section.blaming("at"):
            if grid:
                meter = locate(place, grid), name
                error = MeterError(meter, from_s, until_s, spike, percent, bias)
                if any(each.meter == error.meter for each in errors):
                    raise InputError(f"it names the {_label(place)} twice")
                if meters is not None and section.sound("name", "at_s", "from_s", "until_s"):
                    _check_aim(error, _label(place), meters)
                errors.append(error)
    return errors


def _when(section: Section) -> tuple[float, float]:
    if ("spike" in section) == ("percent" in section or "bias" in section):
        if section.sound("spike", "percent", "bias"):
            section.refuse("spike", "give either a spike, or a lasting percent or bias")
    elif "spike" in section:
        section.require("at_s")
        for key in ("from_s", "until_s"):
            if key in section:
                section.refuse(key, "a spike is in one reading, the first from at_s on")
        return section.number("at_s", 0.0), math.inf
    elif "at_s" in section:
        lasting = "percent error" if "percent" in section else "bias"
        section.refuse("at_s", f"a {lasting} lasts: give from_s, and until_s if it ends")
    return _span(section)


def _label(place: Reading) -> str:
    toward = "" if place.to_bus is None else f" toward {place.to_bus}"
    return f"{place.kind} meter at bus {place.bus}{toward}"


def _check_aim(error: MeterError, label: str, meters: Sequence[SimulatedMeter]) -> None:
    quantity, name = error.meter
    there = [meter for meter in meters if meter.quantity == quantity]
    if not there:
        raise InputError(f"this scenario has no {label}")
    if not (named := [meter for meter in there if meter.key == error.meter]):
        names = ", ".join(sorted({repr(meter.template.meter) for meter in there}))
        raise InputError(f"no {label} has the name {name!r} (there is {names})")
    if not any(meter.may_report(error.from_s, error.until_s) for meter in named):
        until = f"to {error.until_s:g} s" if error.until_s < math.inf else "on"
        raise InputError(f"the {label} gives no reading from {error.from_s:g} s {until}")
