"""Shunts, as banks whose sections can be switched."""

from __future__ import annotations

from collections import defaultdict

from edgebp.errors import InputError
from edgebp.formats.grids.pandapower.library import Element, Net, called, cell
from edgebp.formats.grids.pandapower.omissions import Omissions
from edgebp.grid.equipment import ShuntBank
from edgebp.grid.validation import MAX_POSITION, tidy_name


def read_banks(net: Net, source: str, omissions: Omissions) -> dict[int, dict[int, ShuntBank]]:
    """Return the shunt banks by bus, and then by their indices. A tabled shunt stays in `net` as
    one step of its size now."""
    banks = defaultdict[int, dict[int, ShuntBank]](dict)
    for shunt in list(net.shunt.itertuples()):
        step = shunt.step if shunt.in_service else 0
        if cell(shunt, "step_dependency_table"):
            drawn = _tabled(net, shunt)
            if step not in range(len(drawn)):
                raise InputError(
                    f"{source}: {called('shunt', shunt)}: "
                    f"shunt_characteristic_table lacks a step from 1 to its {step:g}"
                )
            now = drawn[int(step)]
            net.shunt.loc[shunt.Index, ["p_mw", "q_mvar", "step"]] = now.real, now.imag, 1
        else:
            most = int(min(max(cell(shunt, "max_step") or 1, shunt.step), MAX_POSITION))
            drawn = [complex(shunt.p_mw, shunt.q_mvar) * each for each in range(most + 1)]
        if step not in range(len(drawn)):
            omissions.add("the steps of shunts that stand between two", called("shunt", shunt))
        elif any(drawn[1:]) and net.bus.in_service[shunt.bus]:
            base_kv = net.bus.vn_kv[shunt.bus]
            scale = float(base_kv / (cell(shunt, "vn_kv") or base_kv)) ** 2
            mw = tuple(scale * each.real for each in drawn)
            banks[shunt.bus][shunt.Index] = ShuntBank(
                name=tidy_name(cell(shunt, "name")),
                sections=int(step),
                mvar=tuple(0.0 - scale * each.imag for each in drawn),
                mw=mw if any(mw) else (),
            )
    net.shunt = net.shunt.drop(columns="step_dependency_table", errors="ignore")
    return banks


def _tabled(net: Net, shunt: Element) -> list[complex]:
    """Return a shunt's MW + j Mvar at each step from 0, as far as its table has no gap."""
    table, steps = net.get("shunt_characteristic_table"), {0: 0j}
    if table is not None and (key := cell(shunt, "id_characteristic_table")) is not None:
        for row in table[table.id_characteristic == key].itertuples():
            if row.step or shunt.in_service:
                steps[row.step] = complex(cell(row, "p_mw") or 0, cell(row, "q_mvar") or 0)
    return [steps[step] for step in range(min(set(range(len(steps) + 1)) - steps.keys()))]
