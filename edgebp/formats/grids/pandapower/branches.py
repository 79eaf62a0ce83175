"""A pandapower network's branches: figures from its all-connected copy, and states from itself."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from edgebp.formats.grids.pandapower.checks import SWITCHED
from edgebp.formats.grids.pandapower.library import Element, Net, cell, option
from edgebp.formats.grids.pandapower.sections import PiSection, pi_sections
from edgebp.formats.grids.pandapower.taps import Changers
from edgebp.grid.build import Details, Row
from edgebp.grid.equipment import TapChanger
from edgebp.grid.network import Branch, Grid
from edgebp.grid.validation import MIN_REACTANCE_PU

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "xward")  # in pandapower's own order

_UNRATED = 99999  # what pandapower's converters write for no limit


def read_branches(
    net: Net, whole: Net, numbers: dict[int, int], changers: Changers
) -> tuple[list[Row], list[Details]]:
    """Return the branches' rows and details. `numbers` maps pandapower's rows to bus numbers."""
    switching, by_power = _Switching(net), option(net, "trafo_loading") == "power"
    rows, details = list[Row](), list[Details]()
    for table in (*BRANCH_TABLES, "switch"):
        parts = zip(_parts(net, table), pi_sections(whole, table), strict=True)
        for place, ((element, winding), section) in enumerate(parts):
            ends = numbers[section.from_row], numbers[section.to_row]
            if table == "switch" and not element.z_ohm > 0:
                section = section._replace(resistance_pu=0.0, reactance_pu=MIN_REACTANCE_PU)
            closed = switching.closed_ends(table, element, ends)
            tap_changers = changers.get((table, place), [])
            charging = _charging(table, section, tap_changers)
            rows.append(
                {"fbus": ends[0], "tbus": ends[1], "status": len(closed) == 2}
                | {"r": section.resistance_pu, "x": section.reactance_pu, "b": charging}
                | {"ratio": section.tap, "angle": section.shift_deg}
                | {"transformer": table in ("trafo", "trafo3w")}
            )
            details.append(
                {"energised_from": closed[0] if len(closed) == 1 else None}
                | _two_port(section, charging, tap_changers)
                | _names(table, element, winding)
                | _ratings(table, element, winding, by_power=by_power)
            )
    return rows, details


def _parts(net: Net, table: str) -> Iterator[tuple[Element, str]]:
    """Yield the element of each of a table's π sections, with its winding if it is a trafo3w."""
    elements = net.switch[net.switch.et == "b"] if table == "switch" else net[table]
    for winding in ("hv", "mv", "lv") if table == "trafo3w" else ("",):
        yield from ((element, winding) for element in elements.itertuples())


class _Switching:
    def __init__(self, net: Net) -> None:
        opened = net.switch[~net.switch.closed & (net.switch.et != "b")]
        self._open = set(zip(map(SWITCHED.get, opened.et), opened.element, opened.bus, strict=True))
        self._dead = set(net.bus.index[~net.bus.in_service])
        self._neglected = option(net, "neglect_open_switch_branches")

    def closed_ends(self, table: str, element: Element, ends: Sequence[int]) -> list[int]:
        if not (element.closed if table == "switch" else element.in_service):
            return []
        closed = [bus for bus in ends if (table, element.Index, bus) not in self._open]
        if self._neglected and len(closed) < 2:
            return []
        live = [bus for bus in closed if bus not in self._dead]
        # A bus out of service opens the end of a line, and takes any other branch out.
        return live if table == "line" or live == closed else []


def _charging(table: str, section: PiSection, changers: list[TapChanger]) -> float:
    """Return the part of the end shunts that MATPOWER's columns can hold."""
    shunt = section.from_shunt_pu
    # Two changers each scale the shunts, which must therefore be whole.
    plain = not shunt.real and shunt == section.to_shunt_pu and len(changers) < 2
    return 2 * shunt.imag if plain or table == "line" else 0.0


def _two_port(section: PiSection, charging: float, changers: list[TapChanger]) -> dict[str, Any]:
    half = 0.5j * charging
    reverse = complex(section.resistance_pu, section.reactance_pu) + section.asymmetry_pu
    if abs(reverse) < MIN_REACTANCE_PU:
        reverse = complex(reverse.real, MIN_REACTANCE_PU)
    return {
        "from_shunt_pu": section.from_shunt_pu - half,
        "to_shunt_pu": section.to_shunt_pu - half,
        "reverse_impedance_pu": reverse if section.asymmetry_pu else None,
        "tap_changers": tuple(
            replace(
                changer,
                from_shunt_pu=tuple(each - half for each in changer.from_shunt_pu),
                to_shunt_pu=tuple(each - half for each in changer.to_shunt_pu),
            )
            for changer in changers
        ),
    }


def _names(table: str, element: Element, winding: str) -> dict[str, Any]:
    name = cell(element, "name")
    return {
        "name": None if name is None else f"{name} {winding}",
        "id": f"{table} {element.Index} {winding}",
    }


def element_of(branch: Branch) -> tuple[str, int, str]:
    """Return the table, the index and any winding that a converted branch's id names."""
    table, index, *winding = (branch.id or "").split()
    return table, int(index), "".join(winding)


def closed_couplers(net: Net, grid: Grid) -> set[int]:
    """Return the branches that are closed switches with no impedance, which pandapower fuses."""
    ideal = {f"switch {index}" for index in net.switch.index[~(net.switch.z_ohm > 0)]}
    return {at for at, each in enumerate(grid.branches) if each.in_service and each.id in ideal}


def _ratings(table: str, element: Element, winding: str, *, by_power: bool) -> dict[str, Any]:
    """Return the ratings of a branch from which pandapower works out `loading_percent`."""
    column = {"line": "max_i_ka", "switch": "in_ka", "trafo": "sn_mva"}.get(table)
    rated = cell(element, column or f"sn_{winding}_mva")
    if not rated or rated == _UNRATED:
        return {}
    rated *= (cell(element, "df") or 1) * (cell(element, "parallel") or 1)
    if table in ("line", "switch"):
        return {"from_rating_a": 1000 * rated, "to_rating_a": 1000 * rated}
    if by_power:
        return {"rating_mva": rated}
    sides = {"": ("hv", "lv"), "hv": ("hv", None)}.get(winding, (None, winding))
    return {
        f"{end}_rating_a": 1000 * rated / (math.sqrt(3) * getattr(element, f"vn_{side}_kv"))
        for end, side in zip(("from", "to"), sides, strict=True)
        if side
    }
