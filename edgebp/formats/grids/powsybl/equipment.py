"""All of an imported network's equipment, on the terminals that its format gives it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Protocol

from edgebp.formats.grids.powsybl.branches import SIDES, Branches, base_kv, name_of
from edgebp.formats.grids.powsybl.library import Element, ImportedNetwork
from edgebp.formats.grids.topology.wiring import Attachment, FiledBus, Generator, Terminal, TwoPort
from edgebp.grid.equipment import ShuntBank
from edgebp.grid.validation import MAX_POSITION, tidy_name

_LEFT_OUT = {
    "static_var_compensators": "static var compensators",
    "batteries": "storage",
    "lcc_converter_stations": "converters",
    "vsc_converter_stations": "converters",
}


class Locator(Protocol):
    def terminal(self, row: Element, side: str = "") -> Terminal: ...

    def boundary(self, row: Element) -> tuple[Terminal, bool]:
        """Return the far end of a boundary line, and whether the line runs towards it."""


class ImportedEquipment:
    """A pypowsybl network's equipment, each kind sorted by id, for its formats have no order."""

    def __init__(self, network: ImportedNetwork, locator: Locator, *, solved: bool = False) -> None:
        self._network, self._locator, self._solved = network, locator, solved
        self.doubts: dict[str, list[str]] = defaultdict(list)
        self.ids: set[str] = set()  # of all that has been taken in, if only to be left out
        self.stars: list[FiledBus] = []
        self.attachments = [*self._injections(), *self._shunts(), *self._left_out()]
        branches = Branches(network, self.doubts, solved=solved)
        self.two_ended = sorted(self._two_ended(branches), key=lambda each: each.details["id"])
        self.windings = list(self._windings(branches))

    def _rows(self, table: str) -> list[Element]:
        rows = sorted(self._network.rows(table), key=lambda row: row["id"])
        self.ids.update(row["id"] for row in rows)
        return rows

    def _two_ended(self, branches: Branches) -> Iterator[TwoPort]:
        at = self._locator.terminal
        for row in self._rows("lines"):
            yield branches.line(row, (at(row, "1"), at(row, "2")))
        for row in self._rows("2_windings_transformers"):
            yield branches.transformer(row, (at(row, "1"), at(row, "2")))
        for row in self._rows("boundary_lines"):
            far, outwards = self._locator.boundary(row)
            yield branches.boundary_line(row, (at(row), far), outwards=outwards)

    def _windings(self, branches: Branches) -> Iterator[TwoPort]:
        for row in self._rows("3_windings_transformers"):
            self.stars.append(FiledBus(name=f"{name_of(row)} star", id=row["id"]))
            ends = [self._locator.terminal(row, side) for side in SIDES]
            yield from branches.windings(row, ends, self.stars[-1])

    def _injections(self) -> Iterator[Attachment]:
        for row in self._rows("loads"):
            stated = math.isfinite(row["p0"] + row["q0"])
            load = _power(row["p0"], row["q0"]) if stated else _power(row["p"], row["q"])
            yield Attachment(self._locator.terminal(row), load=load, other=not (stated or load))
        references = self._references()
        for row in self._rows("generators"):
            terminal, holds = self._locator.terminal(row), bool(row["voltage_regulator_on"])
            # A set point for a remote bus says nothing of the generator's own.
            local = holds and row["regulated_bus_id"] == row["bus_id"] and row["target_v"] > 0
            generator = Generator(
                _power(row["target_p"], row["target_q"]),
                row["target_v"] / base_kv(terminal) if local else None,
            )
            reference = row["id"] in references
            yield Attachment(
                terminal, generator=generator, holds_voltage=holds, reference=reference
            )
        generation = {row["id"]: row for row in self._network.rows("boundary_lines_generation")}
        for row in self._rows("boundary_lines"):
            if not row["paired"]:  # what lies beyond is then an injection, whatever its figure
                load = _power(row["p0"], row["q0"])
                if unit := generation.get(row["id"]):
                    load -= _power(unit["target_p"], unit["target_q"])
                yield Attachment(self._locator.boundary(row)[0], load=load, other=True)

    def _references(self) -> set[str]:
        """Return the id of the generator that the file prefers as the slack, if there is one."""
        ranked = [row for row in self._network.extension("referencePriorities") if row["priority"]]
        first = min(ranked, key=lambda row: (row["priority"], row["id"]), default=None)
        return {first["id"]} if first else set()

    def _shunts(self) -> Iterator[Attachment]:
        steps: dict[str, list[complex]] = defaultdict(list)  # with 1, 2... sections in
        for row in self._network.rows("linear_shunt_compensator_sections"):
            each = _power(row["g_per_section"], row["b_per_section"])
            most = min(row["max_section_count"], MAX_POSITION)
            steps[row["id"]] = [each * count for count in range(1, most + 1)]
        for row in self._network.rows("non_linear_shunt_compensator_sections"):
            steps[row["id"]].append(_power(row["g"], row["b"]))
        for row in self._rows("shunt_compensators"):
            terminal = self._locator.terminal(row)
            totals = [0j, *(step * base_kv(terminal) ** 2 for step in steps[row["id"]])]
            sections = self._sections(row, range(len(totals)))
            bank = ShuntBank(
                name=tidy_name(name_of(row)),
                sections=sections,
                mvar=tuple(total.imag for total in totals),
                mw=tuple(total.real for total in totals) * any(total.real for total in totals),
            )
            yield Attachment(terminal, shunt=totals[sections], banks=(bank,) * bool(totals[1:]))

    def _sections(self, row: Element, possible: range) -> int:
        given, solved, name = row["section_count"], row["solved_section_count"], name_of(row)
        if solved in possible and (self._solved or given not in possible):
            return int(solved)
        if given not in possible:
            what = "a shunt has no count of sections, and is taken to be off"
            self.doubts[what].append(repr(name))
            return 0
        if solved in possible and solved != given:
            what = "a shunt is taken as it is set, though the file's solved state has it otherwise"
            self.doubts[what].append(f"{name!r} at {given:g} (not {solved:g})")
        return int(given)

    def _left_out(self) -> Iterator[Attachment]:
        for table, kind in _LEFT_OUT.items():
            for row in self._rows(table):
                yield Attachment(self._locator.terminal(row), left_out=(kind, name_of(row)))


def _power(active: float, reactive: float) -> complex:
    """Return P + jQ, with 0 for a part that the file lacks."""
    return complex(*(part if math.isfinite(part) else 0.0 for part in (active, reactive)))
