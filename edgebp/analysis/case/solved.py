"""Makes the grid whose own power flow is an estimate, and lists what is doubtful about it."""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from edgebp.analysis.case import figures
from edgebp.errors import InputError
from edgebp.grid.build import some
from edgebp.grid.network import Branch, Bus, Grid
from edgebp.grid.power_flow import ac_flow, dc_flow
from edgebp.grid.solved import drawn_pu, injection_of, shared_out, voltage_of, worst_difference
from edgebp.grid.state import BranchState, GridState
from edgebp.measurement.model_error import Error, ModelError, filed
from edgebp.solver.basis import basis
from edgebp.solver.estimate import TAP_KEYS
from edgebp.solver.gauss_newton.tuning import DEAD

Row = Mapping[str, Any]

DIGITS = 12  # of a power in MW, so that a zero injection is exactly 0
MOST_SIGMAS = 10.0  # A figure that is further from the file's would have made the verdict suspect.
RECONCILED_SIGMAS = 0.5  # by which an injection may be moved, so that it fits the voltages
POWER_SIGMAS = 4.0  # An injection that is further from 0 shows that its island is live.


class SolvedCase(NamedTuple):
    """A grid as it was estimated. Each live island has a reference bus, and the others are dead."""

    grid: Grid
    ac: bool
    verdict: str
    doubts: list[str]


def solved_case(state: GridState, result: Row, model_error: float) -> SolvedCase:
    """Return the case of a result, which has a verdict and a row for each bus and branch in file
    order, and was estimated with the equipment in that state."""
    maker = _Maker(state, result, model_error)
    branches = tuple(map(maker.branch, range(len(state.branches))))
    grid = replace(state.grid, buses=tuple(map(maker.bus, state.grid.buses)), branches=branches)
    doubts, rows = [*maker.doubts()], [r for r in result["buses"] if r["bus"] not in maker.dead]
    mismatch = _mismatch(grid, maker.dead, ac=maker.ac)
    if mismatch and (changes := _reconciling(grid, rows, ac=maker.ac)):
        buses = (_injecting(b, changes[b.number]) if b.number in changes else b for b in grid.buses)
        grid, most_mva = replace(grid, buses=tuple(buses)), max(map(abs, changes.values()))
        doubts.append(f"injections have been moved by up to {most_mva:.1g} MVA to fit the voltages")
        mismatch = _mismatch(grid, maker.dead, ac=maker.ac)
    return SolvedCase(grid, maker.ac, result["verdict"], [*doubts, *filter(None, [mismatch])])


class _Maker:
    """The parts of one case. It notes its doubts as it makes them."""

    def __init__(self, state: GridState, result: Row, model_error: float) -> None:
        self._state, self._grid, self._result = state, state.grid, result
        self._rows: dict[int, Row] = {row["bus"]: row for row in result["buses"]}
        self.ac, self._model_error = "voltage_pu" in result["buses"][0], model_error
        self._voltages = {
            bus: (row["angle_deg"], row.get("voltage_pu", 1.0)) for bus, row in self._rows.items()
        }
        self._places = defaultdict[str, list[str]](list)  # that each doubt applies to
        self._outflows_mw = defaultdict[int, float](float)  # by bus, in DC with a model error
        self._errors = defaultdict[int, list[Error]](list)
        if model_error and self.ac:
            for error in ModelError(self._grid, model_error, None).errors:
                if not (error.changer and error.changer.bus in state[error.branch].taps):
                    self._errors[error.branch].append(error)
        self.dead, self._slacks = set[int](), set[int]()
        for island in self._grid.islands(state.closed):
            self._supply(island)

    def _supply(self, island: list[int]) -> None:
        """Give an island its slack bus, or else count it as dead."""
        buses = [self._grid.bus(bus) for bus in island]
        if max(self._voltages[bus][1] for bus in island) < DEAD:
            why = "buses that are dead, whose unserved loads are the grid file's"
        elif references := [bus.number for bus in buses if bus.reference]:
            self._slacks.update(references)
            return
        elif any(bus.regulated or self._shows_life(self._rows[bus.number]) for bus in buses):
            slack = max(buses, key=lambda b: (b.regulated, self._rows[b.number]["injection_mw"]))
            self._slacks.add(slack.number)
            what = "buses that have been made the slack of an island with no reference"
            self._places[what].append(str(slack.number))
            return
        else:
            why = "buses that no source reaches, taken as dead, with the grid file's loads unserved"
        self.dead.update(island)
        self._places[why] += map(str, island)

    def _shows_life(self, row: Row) -> bool:
        if self.ac and basis(row, "voltage_pu") == "readings":
            return True
        known = basis(row, "injection_mw") == "readings"
        return known and abs(row["injection_mw"]) > POWER_SIGMAS * row["injection_std_mw"] + 1e-9

    def branch(self, index: int) -> Branch:
        row, as_filed = self._result["branches"][index], self._grid.branches[index]
        branch, positions = self._state.branches[index], dict(self._state[index].taps)
        place = f"{branch.from_bus}-{branch.to_bus}"
        if self._state[index].presumed_open:
            self._places["branches that are only presumed open"].append(place)
        for changer, (key, _) in zip(as_filed.tap_changers, TAP_KEYS, strict=False):
            if row.get(key) in changer.positions and changer.bus not in positions:
                positions[changer.bus] = row[key]
                self._places["taps whose positions are only estimated"].append(place)
        closed_end = branch.from_bus if branch.in_service else branch.energised_from
        if self._model_error and closed_end is not None and closed_end not in self.dead:
            if self.ac:
                branch = self._in_ac(index, row, place)
            elif branch.in_service:
                tapped = replace(self._state[index], taps=positions)
                branch = self._in_dc(index, tapped, row, place)
        return figures.with_changers(branch, as_filed, positions)

    def _in_ac(self, index: int, row: Row, place: str) -> Branch:
        branch, base_mva = self._state.branches[index], self._grid.base_mva
        if not (errors := self._errors[index]):
            return branch
        flow, loss = (complex(row[f"{k}_mw"], row[f"{k}_mvar"]) for k in ("flow", "loss"))
        powers = flow / base_mva, (loss - flow) / base_mva
        most = math.inf if self._result["verdict"] == "suspect" else MOST_SIGMAS
        found = figures.fitted_in_ac(branch, errors, self._voltages, powers, most)
        if not found:
            what = "branches that keep the file's figures, since no credible ones fit their flows"
            self._places[what].append(place)
        elif any(filed(found, f) * filed(branch, f) < 0 for f in ("resistance", "reactance")):
            self._places["branches whose estimated impedance has changed its sign"].append(place)
        return found or branch

    def _in_dc(self, index: int, state: BranchState, row: Row, place: str) -> Branch:
        branch = state.applied_to(self._grid.branches[index])
        found = figures.fitted_in_dc(branch, self._voltages, row["flow_mw"] / self._grid.base_mva)
        if found.shift_deg != branch.shift_deg:
            self._places["branches whose flows take a phase shift to explain"].append(place)
        self._outflows_mw[branch.from_bus] += row["flow_mw"]
        self._outflows_mw[branch.to_bus] -= row["flow_mw"]
        return found

    def bus(self, bus: Bus) -> Bus:
        """Return a bus as estimated. Its branches must have been made."""
        number, row, shunt = bus.number, self._rows[bus.number], self._state.shunt(bus.number)
        if self._model_error and not self.ac and number not in self.dead:
            # What the flows leave of the injection is its own shunt, and the branches' losses.
            shunt = complex(
                round(row["injection_mw"] - self._outflows_mw[number], DIGITS), shunt.imag
            )
        banks = (
            replace(bank, sections=self._state.sections(number, at))
            for at, bank in enumerate(bus.shunt_banks)
        )
        bus = replace(bus, shunt_mw=shunt.real, shunt_mvar=shunt.imag, shunt_banks=tuple(banks))
        if number in self.dead:
            return replace(bus, reference=False, regulated=False, voltage_pu=0.0, angle_deg=0.0)
        if number in self._slacks and not (bus.reference and bus.regulated):
            bus = replace(bus, reference=True, regulated=True, has_generator=True)
        self._note_basis(row)
        voltage_pu = row.get("voltage_pu", bus.voltage_pu)
        bus = replace(bus, angle_deg=row["angle_deg"], voltage_pu=voltage_pu)
        filed_mva = injection_of(bus)
        estimated = complex(row["injection_mw"], row.get("injection_mvar", filed_mva.imag))
        return _injecting(bus, estimated - filed_mva)

    def _note_basis(self, row: Row) -> None:
        columns = ("injection_mw", "injection_mvar", "voltage_pu") if self.ac else ("injection_mw",)
        bases = {basis(row, column) for column in columns}
        if "none" in bases:
            what = "buses that are not observable, whose values are guesses"
            self._places[what].append(str(row["bus"]))
        elif "forecast" in bases:
            self._places["buses whose values rest on forecasts"].append(str(row["bus"]))

    def doubts(self) -> Iterator[str]:
        if (verdict := self._result["verdict"]) != "good":
            yield " ".join([f"the verdict is {verdict}.", *self._result["reasons"]])
        if not self.ac:
            yield "the estimate is in DC, so voltages and reactive powers are the grid file's" + (
                ", and the branches' losses are shunts" * bool(self._model_error)
            )
        yield from (f"{what}: {some(places)}" for what, places in self._places.items())


def _injecting(bus: Bus, more_mva: complex) -> Bus:
    """Return a bus that injects so much more. Readings tell only of generation less load.

    A generator takes all of a power that a power flow gives it, and else shares it with the load.
    """

    def split(more: float, generation: float, load: float, *, free: bool) -> tuple[float, float]:
        if free or (bus.has_generator and not (bus.load_mw or bus.load_mvar)):
            return generation + more, load
        own, other = shared_out(more, [generation, load]) if generation else (0.0, more)
        return generation + own, load - other

    mw = split(more_mva.real, bus.generation_mw, bus.load_mw, free=bus.reference)
    mvar = split(more_mva.imag, bus.generation_mvar, bus.load_mvar, free=bus.regulated)
    names = "generation_mw", "load_mw", "generation_mvar", "load_mvar"
    rounded: list[Any] = [round(each, DIGITS) for each in mw + mvar]
    return replace(bus, **dict(zip(names, rounded, strict=True)))


def _reconciling(grid: Grid, rows: list[Row], *, ac: bool) -> dict[int, complex] | None:
    """Return the change of each injection that makes it fit the voltages, if all are small.

    A fleet that tracks moving loads always has a step pending, so its values do not quite agree.
    """
    voltages, changes = {bus.number: voltage_of(bus) for bus in grid.buses}, {}
    for bus in (grid.bus(row["bus"]) for row in rows):
        branches = (grid.branches[at] for at in grid.incident[bus.number])
        drawn = grid.base_mva * sum(drawn_pu(b, bus.number, voltages, ac=ac) for b in branches)
        drawn += complex(bus.shunt_mw, -bus.shunt_mvar) * (bus.voltage_pu**2 if ac else 1)
        change = drawn - injection_of(bus)
        changes[bus.number] = change if ac else change.real
    stds = [math.hypot(*(r.get(f"injection_std_{u}") or 0 for u in ("mw", "mvar"))) for r in rows]
    usual = statistics.median(stds or [0.0])  # which stands in for that of a zero injection
    pairs = zip(changes.values(), stds, strict=True)
    small = all(abs(change) <= RECONCILED_SIGMAS * max(std, usual) for change, std in pairs)
    return changes if small else None


def _mismatch(grid: Grid, dead: set[int], *, ac: bool) -> str | None:
    """Say how far the case's own power flow is from the estimate, if that is worth saying."""
    if ac:
        state, converged = ac_flow(grid, dict.fromkeys(dead, 0j))
        if not converged:
            return "its power flow does not converge"
        found = [(angle, voltage) for angle, voltage in state.tolist()]
    else:
        try:
            found = [(angle, 1.0) for angle in dc_flow(grid).tolist()]
        except InputError as error:
            return str(error)
    live = {bus: each for bus, each in zip(grid.position, found, strict=True) if bus not in dead}
    return worst_difference({bus.number: voltage_of(bus) for bus in grid.buses}, live, ac=ac)
