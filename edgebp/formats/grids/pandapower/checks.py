"""Reports a network's faults by table, index and column, where pandapower gives a traceback."""

from __future__ import annotations

import math
from collections.abc import Iterator
from numbers import Real

from edgebp.errors import raise_faults
from edgebp.formats.grids.pandapower.library import Element, Net, called, cell

SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}  # by a switch's `et`

ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "dcline": ("from_bus", "to_bus"),
}

_WINDINGS = ("hv", "mv", "lv")
_PHASES = " ".join(f"p_{phase}_mw q_{phase}_mvar" for phase in "abc")
# The figures that each table needs. One marked + must be positive.
_FIGURES = {
    "bus": "+vn_kv",
    "line": "length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km +parallel",
    "trafo": "+sn_mva +vn_hv_kv +vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent shift_degree "
    "+parallel",
    "trafo3w": "pfe_kw i0_percent shift_mv_degree shift_lv_degree "
    + " ".join(f"+sn_{w}_mva +vn_{w}_kv vk_{w}_percent vkr_{w}_percent" for w in _WINDINGS),
    "impedance": "+sn_mva rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu",
    "xward": "ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm vm_pu",
    "shunt": "p_mw q_mvar step",
    "ward": "ps_mw qs_mvar pz_mw qz_mvar",
    "load": "p_mw q_mvar scaling",
    "storage": "p_mw q_mvar scaling",
    "motor": "pn_mech_mw loading_percent cos_phi +efficiency_percent scaling",
    "asymmetric_load": f"{_PHASES} scaling",
    "asymmetric_sgen": f"{_PHASES} scaling",
    "sgen": "p_mw q_mvar scaling",
    "gen": "p_mw vm_pu scaling",
    "ext_grid": "vm_pu va_degree",
    "dcline": "p_mw loss_percent loss_mw vm_from_pu vm_to_pu",
}
_ONLY_IN_SERVICE = ("sgen", "gen", "ext_grid", "dcline", "asymmetric_load", "asymmetric_sgen")

MODELLED = (*_FIGURES, "switch")


def check(net: Net, source: str) -> None:
    """Raise one InputError for all the faults in a pandapower network."""
    raise_faults(source, _in_tables(net))
    raise_faults(source, _in_elements(net))


def _in_tables(net: Net) -> Iterator[str]:
    for name in ("sn_mva", "f_hz"):
        if not (isinstance(net[name], Real) and 0 < net[name] < 1e12):
            yield f"{name} is {net[name]!r:.40}: it must be a positive number"
    if net.bus.empty:
        yield "the bus table is empty"
    for table in MODELLED:
        needed = ["bus", "element", "et", "closed", "z_ohm"]
        if table != "switch":
            needed = [*_places(table), *_FIGURES[table].replace("+", "").split(), "in_service"]
        if missing := [column for column in needed if column not in net[table]]:
            yield f"the {table} table has no column {', '.join(missing)}"
        for index in net[table].index[net[table].index.duplicated()]:
            yield f"{table} {index} stands twice"


def _in_elements(net: Net) -> Iterator[str]:
    buses = set(net.bus.index)
    for table, figures in _FIGURES.items():
        for element in net[table].itertuples():
            causes = list(_unknown(buses, [getattr(element, end) for end in _places(table)]))
            if element.in_service or table not in _ONLY_IN_SERVICE:
                causes += _unusable(element, figures.split())
            sound_trafo = table == "trafo" and not causes
            if sound_trafo and abs(element.vkr_percent) > abs(element.vk_percent):
                causes.append("vkr_percent is more than vk_percent")
            yield from (f"{called(table, element)}: {cause}" for cause in causes)
    for switch in net.switch.itertuples():
        yield from (f"{called('switch', switch)}: {each}" for each in _switch(net, switch, buses))


def _places(table: str) -> tuple[str, ...]:
    return () if table == "bus" else ENDS.get(table, ("bus",))


def _unknown(buses: set[int], ends: list[int]) -> Iterator[str]:
    yield from (f"bus {bus} is not in the bus table" for bus in ends if bus not in buses)
    if len(ends) == 2 and ends[0] == ends[1]:
        yield f"it joins bus {ends[0]} to itself"


def _unusable(element: Element, figures: list[str]) -> Iterator[str]:
    for figure in figures:
        value = getattr(element, column := figure.lstrip("+"))
        if not (isinstance(value, (float, Real)) and math.isfinite(value)):
            yield f"{column} is {'empty' if cell(element, column) is None else repr(value):.40}"
        elif column != figure and value <= 0:
            yield f"{column} is {float(value):g}: it must be positive"


def _switch(net: Net, switch: Element, buses: set[int]) -> Iterator[str]:
    if switch.et == "b":
        yield from _unknown(buses, [switch.bus, switch.element])
    elif not (table := SWITCHED.get(switch.et)):
        yield f"et is {switch.et!r:.40}: it must be b, l, t or t3"
    elif switch.closed:
        return
    elif switch.element not in net[table].index:
        yield f"{table} {switch.element} is not in the {table} table"
    elif all(net[table].at[switch.element, end] != switch.bus for end in ENDS[table]):
        yield f"bus {switch.bus} is not an end of {table} {switch.element}"
