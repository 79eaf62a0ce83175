"""Gives a pandapower network's branches the figures that a grid has, as far as they can hold them.

`held` is what the network converts to as it stands, with the same branches in the same order.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from edgebp.formats.grids.pandapower.branches import closed_couplers, element_of
from edgebp.formats.grids.pandapower.library import Net, Places
from edgebp.grid.network import Branch, Grid
from edgebp.grid.solved import Voltage, drawn_pu, shunt_for, voltage_of

Pair = tuple[Branch, Branch]  # as the network has it, and as it should be

NEGLIGIBLE_PU = 1e-10  # of a shunt
_FIGURES = "resistance_pu", "reactance_pu", "charging_pu", "tap", "shift_deg"
_WINDINGS = "hv", "mv", "lv"


def set_figures(net: Net, held: Grid, grid: Grid) -> bool:
    """Set impedances, charging, ratios and phase shifts, and return whether any has changed."""
    elements, changed = defaultdict[tuple[str, int], list[Pair]](list), False
    for pair in zip(held.branches, grid.branches, strict=True):
        elements[element_of(pair[0])[:2]].append(pair)
    for (table, index), pairs in elements.items():
        figures = ((getattr(old, f), getattr(new, f)) for old, new in pairs for f in _FIGURES)
        if all(math.isclose(*each, rel_tol=1e-12) for each in figures):
            continue
        if table == "trafo3w":
            _set_windings(net, index, pairs)
        elif table == "trafo":
            _set_trafo(net, index, *pairs[0])
        else:
            _set_section(net, table, index, *pairs[0], held)
        changed = True
    return changed


def _factors(old: Branch, new: Branch) -> tuple[float, float]:
    """Return the factors of a branch's resistance and of its reactance."""
    of_resistance = new.resistance_pu / old.resistance_pu if old.resistance_pu else 1.0
    return of_resistance, new.reactance_pu / old.reactance_pu


def _set_section(net: Net, table: str, index: int, old: Branch, new: Branch, held: Grid) -> None:
    r, x = _factors(old, new)
    b = new.charging_pu / old.charging_pu if old.charging_pu else 1.0
    factors = {
        "line": {"r_ohm_per_km": r, "x_ohm_per_km": x, "c_nf_per_km": b},
        "impedance": {"rft_pu": r, "xft_pu": x},
        "xward": {"r_ohm": r, "x_ohm": x},
        "switch": {"z_ohm": x},  # Its resistance is in a fixed ratio to its reactance.
    }
    for column, factor in factors[table].items():
        net[table].at[index, column] *= factor
    if table == "impedance":
        reverse = new.reverse_impedance_pu or complex(new.resistance_pu, new.reactance_pu)
        reverse *= net.impedance.at[index, "sn_mva"] / held.base_mva
        net.impedance.loc[index, ["rtf_pu", "xtf_pu"]] = reverse.real, reverse.imag


def _set_trafo(net: Net, index: int, old: Branch, new: Branch) -> None:
    """The impedance is referred to the low side, so the high side's voltage sets the ratio."""
    _scale(net.trafo, index, "vn_hv_kv", new.tap / old.tap)
    _scale(net.trafo, index, "shift_degree", 1.0, new.shift_deg - old.shift_deg)
    r, x = _factors(old, new)
    for table, rows in _with_short_circuit_voltages(net, "trafo", index):
        impedance = _impedance(table, rows, "")
        _put_impedance(table, rows, "", r * impedance.real + 1j * x * impedance.imag)


def _set_windings(net: Net, index: int, pairs: Sequence[Pair]) -> None:
    """The hv winding has no ratio of its own, so the star point's voltage takes that up."""
    units, (old_hv, new_hv) = net.trafo3w, pairs[0]
    star, star_deg = new_hv.tap / old_hv.tap, new_hv.shift_deg - old_hv.shift_deg
    ratios = [star]
    for side, (old, new) in zip(_WINDINGS[1:], pairs[1:], strict=True):
        ratios.append(star * new.tap / old.tap)
        _scale(units, index, f"vn_{side}_kv", 1 / ratios[-1])
        _scale(units, index, f"shift_{side}_degree", 1.0, star_deg + new.shift_deg - old.shift_deg)
    ratings = [units.at[index, f"sn_{side}_mva"] for side in _WINDINGS]
    bases = [min(ratings[at], ratings[at - 2]) for at in range(3)]  # of each winding and the next
    for table, rows in _with_short_circuit_voltages(net, "trafo3w", index):
        delta = [
            _impedance(table, rows, f"_{w}") / b for w, b in zip(_WINDINGS, bases, strict=True)
        ]
        wye = []
        for at, (pair, ratio) in enumerate(zip(pairs, ratios, strict=True)):
            (r, x), own = _factors(*pair), (delta[at] + delta[at - 1] - delta[at - 2]) / 2
            wye.append((r * own.real + 1j * x * own.imag) * ratio**2)
        for at, side in enumerate(_WINDINGS):
            _put_impedance(table, rows, f"_{side}", (wye[at] + wye[at - 2]) * bases[at])


def _scale(table: Net, index: int, column: str, factor: float, more: float = 0.0) -> None:
    table[column] = table[column].astype(float)
    table.at[index, column] = factor * table.at[index, column] + more


def _with_short_circuit_voltages(net: Net, table: str, index: int) -> list[tuple[Net, Any]]:
    """Return the tables, with their rows, that give a transformer's short-circuit voltages."""
    unit, found = net[table].loc[index], [(net[table], [index])]
    if unit.get("tap_dependency_table") in (True,):
        steps = net.trafo_characteristic_table
        found.append((steps, steps.index[steps.id_characteristic == unit.id_characteristic_table]))
    return found


def _impedance(table: Net, rows: Any, side: str) -> Any:
    whole, real = (table.loc[rows, f"{k}{side}_percent"].to_numpy(float) for k in ("vk", "vkr"))
    return real + 1j * np.sign(whole) * np.sqrt(whole**2 - real**2)


def _put_impedance(table: Net, rows: Any, side: str, impedance: Any) -> None:
    table.loc[rows, f"vk{side}_percent"] = np.sign(impedance.imag) * np.abs(impedance)
    table.loc[rows, f"vkr{side}_percent"] = impedance.real


def add_shunts(
    net: Net, held: Grid, grid: Grid, live: set[int], places: Places, *, ac: bool
) -> None:
    """Add a shunt at each bus for what the grid's branches draw there and the network's do not."""
    from pandapower import create_shunts

    voltages = {bus.number: voltage_of(bus) for bus in grid.buses}
    theirs = voltages | {
        bus: _inner_voltage(held, bus, voltages, ac=ac) for bus in live.difference(net.bus.index)
    }
    shunts, fused = {}, closed_couplers(net, grid)
    for bus in sorted(live.intersection(net.bus.index)):
        more_pu = sum(
            drawn_pu(grid.branches[at], bus, voltages, ac=ac)
            - drawn_pu(held.branches[at], bus, theirs, ac=ac)
            for at in grid.incident[bus]
            if at not in fused
        )
        ours, own = (complex(b.shunt_mw, b.shunt_mvar * ac) for b in (grid.bus(bus), held.bus(bus)))
        shunt = ours - own + shunt_for(grid.base_mva * more_pu, voltages[bus], ac=ac)
        if abs(shunt) > NEGLIGIBLE_PU * grid.base_mva:
            shunts[bus] = shunt
    if shunts:
        sizes = np.array([*shunts.values()])
        create_shunts(net, [*shunts], -sizes.imag, sizes.real, name="edgebp")
        what = "shunts named edgebp draw what the branches cannot hold of the estimate"
        largest = sorted(shunts, key=lambda bus: -abs(shunts[bus]))
        places[what] += (f"{abs(shunts[bus]):.2g} MVA at bus {bus}" for bus in largest)


def _inner_voltage(held: Grid, bus: int, voltages: dict[int, Voltage], *, ac: bool) -> Voltage:
    """Return the voltage that pandapower gives a star point or an xward's source, where no active
    power enters. A source keeps its magnitude, and at a star point no reactive power enters."""
    branches = [held.branches[at] for at in held.incident[bus]]
    near = {end: voltages[end] for branch in branches for end in (branch.from_bus, branch.to_bus)}
    point, count = np.array(voltages[bus]), 1 + (ac and len(branches) > 1)

    def injected(at: Any) -> Any:
        power = sum(drawn_pu(branch, bus, near | {bus: tuple(at)}, ac=ac) for branch in branches)
        return np.array([power.real, power.imag][:count])

    for _ in range(8):  # of Newton's method, from close by
        left, nudges = injected(point), 1e-6 * np.eye(2)[:count]
        slopes = np.transpose([(injected(point + each) - left) / 1e-6 for each in nudges])
        point[:count] -= np.linalg.lstsq(slopes, left, rcond=None)[0]
    return float(point[0]), float(point[1])
