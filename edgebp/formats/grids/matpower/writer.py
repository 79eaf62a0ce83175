"""Writes a solved grid as a MATPOWER case of version 2.

A branch there is a symmetrical π section with no conductance, and is open or closed. Whatever more
a branch draws becomes a shunt at its bus, so that the power flow stays the same.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from edgebp.grid.ac import is_charged
from edgebp.grid.build import ISOLATED, PQ, PV, REFERENCE, some
from edgebp.grid.network import Branch, Bus, Grid
from edgebp.grid.solved import drawn_pu, shunt_for, voltage_of

NO_LIMIT = 99999  # Infinite limits would make a power flow's reactive powers NaN.

_HEADINGS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max "
    "ramp_agc ramp_10 ramp_30 ramp_q apf",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax Pf Qf Pt Qt",
}
_GENERATORS = "A bus's generators are one, with no limits and no costs."


def dump_case(grid: Grid, name: str, notes: Sequence[str], *, ac: bool) -> tuple[str, list[str]]:
    """Return the text of a case with those comments, and sentences on what it cannot hold.

    An island with no reference bus is written as isolated.
    """
    tables, function = _Tables(grid, ac=ac), re.sub(r"\W", "_", name, flags=re.ASCII)
    lost = list(_lost(grid, ac=ac))
    if not re.match("[A-Za-z]", function):
        function = f"case_{function}"
    if function != name:
        lost.append(f"MATLAB cannot load a file of this name: call it {function}.m")
    lines = [f"function mpc = {function}"]
    lines += (f"% {_plain(note)}" for note in (*notes, *lost, _GENERATORS))
    lines += "", "mpc.version = '2';", f"mpc.baseMVA = {_number(grid.base_mva)};"
    branches = [*map(tables.branch, range(len(grid.branches)))]  # which add to the buses' shunts
    gens = [tables.gen(bus) for bus in grid.buses if _generates(bus)]
    rows = {"bus": [*map(tables.bus, grid.buses)], "gen": gens, "branch": branches}
    for table, heading in _HEADINGS.items():
        lines += "", "%\t" + heading.replace(" ", "\t"), f"mpc.{table} = ["
        lines += ("\t" + "\t".join(map(_number, row)) + ";" for row in rows[table])
        lines.append("];")
    lines += _names("bus_name", [bus.name or bus.id for bus in grid.buses])
    lines += _names("branch_name", [branch.name or branch.id for branch in grid.branches])
    return "\n".join(lines) + "\n", lost


class _Tables:
    def __init__(self, grid: Grid, *, ac: bool) -> None:
        self._grid, self._ac = grid, ac
        self._numbers = {bus: bus or max(grid.position) + 1 for bus in grid.position}
        self._voltages = {bus.number: voltage_of(bus) for bus in grid.buses}
        self._shunts = defaultdict[int, complex](complex)
        dead = (each for each in grid.filed_islands if grid.first_reference(each) is None)
        self._dead = {bus for island in dead for bus in island}

    def branch(self, index: int) -> list[float]:
        grid, ac, whole = self._grid, self._ac, self._grid.branches[index]
        branch, ends, flows = _as_held(whole), (whole.from_bus, whole.to_bus), list[float]()
        for bus in ends:
            held, true = (drawn_pu(each, bus, self._voltages, ac=ac) for each in (branch, whole))
            more_mva = grid.base_mva * (true - held) if branch != whole else 0j
            self._shunts[bus] += shunt_for(more_mva, self._voltages[bus], ac=ac)
            flow_mva = grid.base_mva * held * (bus not in self._dead)
            flows += flow_mva.real, flow_mva.imag
        ratio = branch.tap if branch.transformer or grid.transforms(index) else 0
        return [
            *(self._numbers[bus] for bus in ends),
            *(branch.resistance_pu, branch.reactance_pu, branch.charging_pu),
            *(self._rating_mva(branch), 0, 0, ratio, branch.shift_deg, branch.in_service),
            *(-360, 360, *flows),
        ]

    def _rating_mva(self, branch: Branch) -> float:
        ratings = [branch.rating_mva]
        for bus, amperes in (
            (branch.from_bus, branch.from_rating_a),
            (branch.to_bus, branch.to_rating_a),
        ):
            per_mva = self._grid.bus(bus).amperes_per_mva
            ratings.append(amperes and per_mva and amperes / per_mva)
        return min(filter(None, ratings), default=0)

    def bus(self, bus: Bus) -> list[float]:
        kind = REFERENCE if bus.reference else PV if bus.regulated else PQ
        shunt = complex(bus.shunt_mw, bus.shunt_mvar) + self._shunts[bus.number]
        return [
            *(self._numbers[bus.number], ISOLATED if bus.number in self._dead else kind),
            *(bus.load_mw, bus.load_mvar, shunt.real, shunt.imag, 1, bus.voltage_pu, bus.angle_deg),
            *(bus.base_kv or 0, 1, bus.max_voltage_pu or 2, bus.min_voltage_pu or 0),
        ]

    def gen(self, bus: Bus) -> list[float]:
        return [
            *(self._numbers[bus.number], bus.generation_mw, bus.generation_mvar),
            *(NO_LIMIT, -NO_LIMIT, bus.voltage_pu or 1, self._grid.base_mva),
            *(bus.number not in self._dead, NO_LIMIT, -NO_LIMIT, *[0] * 11),
        ]


def _generates(bus: Bus) -> bool:
    return bool(bus.has_generator or bus.regulated or bus.generation_mw or bus.generation_mvar)


def _as_held(branch: Branch) -> Branch:
    """Return as much of a branch as MATPOWER's columns hold."""
    near, far = complex(branch.from_shunt_pu).imag, complex(branch.to_shunt_pu).imag
    charging_pu = branch.charging_pu + 2 * min(near, far, key=abs) * (near * far > 0)
    branch = replace(branch, charging_pu=charging_pu, from_shunt_pu=0j, to_shunt_pu=0j)
    return replace(branch, reverse_impedance_pu=None, energised_from=None)


def _lost(grid: Grid, *, ac: bool) -> Iterator[str]:
    """Yield a sentence for each kind of thing in the grid that MATPOWER's format cannot hold."""
    fate = "which become shunts at their buses" if ac else "which DC does without"
    of_branches: dict[str, Callable[[Branch], object]] = {
        f"branches that are open at one end, {fate}": is_charged,
        "the closed end of an open branch": lambda b: (
            b.energised_from is not None and not is_charged(b)
        ),
        f"iron losses and unequal end shunts, {fate}": lambda b: (
            b.from_shunt_pu.real or b.from_shunt_pu != b.to_shunt_pu
        ),
        f"impedances that differ by direction, {fate}": lambda b: b.reverse_impedance_pu,
        "tap changers, which become fixed ratios": lambda b: b.tap_changers,
        "ratings in amperes, which become MVA at the base voltage": lambda b: (
            b.from_rating_a or b.to_rating_a
        ),
        "uncertainties": lambda b: b.uncertainty,
        "circuits' labels, and ids beside names": lambda b: b.label or (b.id and b.name),
    }
    of_buses: dict[str, Callable[[Bus], object]] = {
        "switched shunts, which become fixed": lambda bus: bus.shunt_banks,
        "other equipment, whose power becomes load": lambda bus: bus.has_other_equipment,
        "buses' ids beside their names": lambda bus: bus.id and bus.name,
    }
    found = {
        what: [f"{branch.from_bus}-{branch.to_bus}" for branch in grid.branches if applies(branch)]
        for what, applies in of_branches.items()
    } | {
        what: [f"bus {bus.number}" for bus in grid.buses if applies(bus)]
        for what, applies in of_buses.items()
    }
    if 0 in grid.position:
        yield f"MATPOWER's format has no bus 0, so that one is bus {max(grid.position) + 1}"
    for what, places in found.items():
        if places:
            yield f"MATPOWER's format cannot hold {what}: {some(places)}"


def _names(field: str, names: Sequence[str | None]) -> Iterable[str]:
    quoted = ("\t'" + _plain(name or "").replace("'", "''") + "';" for name in names)
    return ["", f"mpc.{field} = {{", *quoted, "};"] if any(names) else []


def _plain(text: str) -> str:
    """Return text with nothing that could end its line, after which it would be run as code."""
    return "".join(each if each.isprintable() else " " for each in text)


def _number(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")
