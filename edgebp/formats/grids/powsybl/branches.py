"""pypowsybl's lines and transformers, in per unit.

In IIDM a transformer is an ideal ratio at side 1, then its admittance, then its impedance, which is
on the voltage of side 2. That is edgebp's branch, with the reciprocal ratio and the opposite angle.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from edgebp.formats.grids.powsybl.library import Element, ImportedNetwork
from edgebp.formats.grids.topology.wiring import FiledBus, Terminal, TwoPort
from edgebp.grid.equipment import TapChanger

BASE_MVA = 100.0
SIDES = {"1": "ONE", "2": "TWO", "3": "THREE"}
UNLIKE_VOLTAGES = "a line joins very different base voltages, and is not taken for a transformer"

Ends = tuple[Terminal, Terminal]


class _Changer(NamedTuple):
    steps: dict[int, Element]  # by position
    position: int


def base_kv(end: Terminal) -> float:
    assert end.bus.base_kv
    return end.bus.base_kv


def name_of(row: Element) -> str:
    return str(row["name"] or row["id"])


class Branches:
    def __init__(
        self, network: ImportedNetwork, doubts: dict[str, list[str]], *, solved: bool
    ) -> None:
        """Read the taps and limits. With `solved`, taps stand where a power flow left them."""
        self._doubts, self._solved = doubts, solved
        self._limits = _permanent_limits(network)
        self._changers: dict[tuple[str, str], list[tuple[Element, dict[int, Element]]]]
        self._changers = defaultdict(list)
        for kind in ("ratio", "phase"):
            steps: dict[tuple[str, str], dict[int, Element]] = defaultdict(dict)
            for step in network.rows(f"{kind}_tap_changer_steps"):
                steps[step["id"], step["side"]][step["position"]] = step
            for changer in network.rows(f"{kind}_tap_changers"):
                key = changer["id"], changer["side"]
                self._changers[key].append((changer, steps[key]))

    def line(self, row: Element, ends: Ends) -> TwoPort:
        if not 0.8 < base_kv(ends[0]) / base_kv(ends[1]) < 1.25:
            self._doubts[UNLIKE_VOLTAGES].append(repr(name_of(row)))
        shunts = complex(row["g1"], row["b1"]), complex(row["g2"], row["b2"])
        return _pi_section(row, ends, shunts, self._details(row, "ONE", "TWO"))

    def boundary_line(self, row: Element, ends: Ends, *, outwards: bool) -> TwoPort:
        """Convert a boundary line. `ends` starts with the network's, which has all the shunt."""
        shunt = complex(row["g"], row["b"])
        if outwards:
            return _pi_section(row, ends, (shunt, 0j), self._details(row, "NONE", ""))
        return _pi_section(row, (ends[1], ends[0]), (0j, shunt), self._details(row, "", "NONE"))

    def transformer(self, row: Element, ends: Ends) -> TwoPort:
        details = self._details(row, "ONE", "TWO", row["rated_s"])
        return self._winding(
            row, "", ends, row["rated_u1"] / row["rated_u2"], base_kv(ends[1]), details
        )

    def windings(self, row: Element, ends: list[Terminal], star: FiledBus) -> Iterator[TwoPort]:
        for side, end in zip(SIDES, ends, strict=True):
            details = self._details(row, SIDES[side], "", row[f"rated_s{side}"])
            turns = row[f"rated_u{side}"] / row["rated_u0"]
            yield self._winding(row, side, (end, Terminal(star)), turns, row["rated_u0"], details)

    def _winding(
        self, row: Element, side: str, ends: Ends, turns: float, to_kv: float, details: Element
    ) -> TwoPort:
        ohms, rated_tap = to_kv**2 / BASE_MVA, turns * to_kv / base_kv(ends[0])
        found = self._changers.get((row["id"], SIDES.get(side, "")), ())
        changers = [_Changer(steps, self._position(each, steps, row)) for each, steps in found]

        def at(steps: list[Element]) -> dict[str, Any]:
            r, x, g, b = (
                row[name + side] * math.prod(1 + step[name] / 100 for step in steps)
                for name in "rxgb"
            )
            return {
                "tap": rated_tap / math.prod(step["rho"] for step in steps),
                "shift_deg": 0.0 - sum(step.get("alpha", 0.0) for step in steps),
                "resistance_pu": r / ohms,
                "reactance_pu": x / ohms,
                "from_shunt_pu": complex(g, b) * ohms,
            }

        standing = [changer.steps[changer.position] for changer in changers]
        filed, tabled = at(standing), list[TapChanger]()
        for index, (steps, position) in enumerate(changers):
            others = standing[:index] + standing[index + 1 :]
            figures = [at([steps[each], *others]) for each in sorted(steps)]
            moved: Any = {
                name: tuple(each[name] for each in figures)
                for name in filed
                if any(each[name] != figures[0][name] for each in figures)
            }
            if moved:
                end = len(tabled)
                tabled.append(TapChanger(bus=end, lowest=min(steps), position=position, **moved))
        details |= {"from_shunt_pu": filed["from_shunt_pu"], "tap_changers": tuple(tabled)}
        impedance = {"r": filed["resistance_pu"], "x": filed["reactance_pu"]}
        ratio = {"ratio": filed["tap"], "angle": filed["shift_deg"], "transformer": True}
        return TwoPort(ends, impedance | ratio, details)

    def _position(self, changer: Element, steps: dict[int, Element], row: Element) -> int:
        given, solved = changer["tap"], changer["solved_tap_position"]
        if solved in steps and (self._solved or given not in steps):
            return int(solved)
        if given not in steps:
            what = "a tap changer has no position, and is taken to be at its middle one"
            self._doubts[what].append(repr(name_of(row)))
            return sorted(steps)[len(steps) // 2]
        if solved in steps and solved != given:
            what = "a tap is taken where it is set, though the file's solved state has it elsewhere"
            self._doubts[what].append(f"{name_of(row)!r} at {given:g} (not {solved:g})")
        return int(given)

    def _details(self, row: Element, near: str, far: str, rated_mva: float = math.nan) -> Element:
        amperes = [self._limits.get((row["id"], side, "CURRENT")) for side in (near, far)]
        powers = (self._limits.get((row["id"], side, "APPARENT_POWER")) for side in (near, far))
        return {
            "name": name_of(row),
            "id": row["id"],
            "from_rating_a": amperes[0],
            "to_rating_a": amperes[1],
            "rating_mva": min(filter(None, powers), default=None if any(amperes) else rated_mva),
        }


def _pi_section(
    row: Element, ends: Ends, shunts: tuple[complex, complex], details: Element
) -> TwoPort:
    """Convert a line to per unit, with a ratio if its ends have different base voltages."""
    ohms = base_kv(ends[1]) ** 2 / BASE_MVA
    figures = {"r": row["r"] / ohms, "x": row["x"] / ohms}
    figures["ratio"] = base_kv(ends[1]) / base_kv(ends[0])
    near, far = (shunt * ohms for shunt in shunts)
    if near.imag == far.imag:
        figures["b"], near, far = 2 * near.imag, complex(near.real), complex(far.real)
    return TwoPort(ends, figures, details | {"from_shunt_pu": near, "to_shunt_pu": far})


def _permanent_limits(network: ImportedNetwork) -> dict[tuple[str, str, str], float]:
    """Return the permanent limits by element, side and type: the selected set's, or the lowest."""
    rows = network.rows("loading_limits", show_inactive_sets=True)
    permanent = [row for row in rows if row["acceptable_duration"] == -1 and row["value"] > 0]
    permanent.sort(key=lambda row: (row["selected"], -row["value"]))
    return {(row["element_id"], row["side"], row["type"]): row["value"] for row in permanent}
