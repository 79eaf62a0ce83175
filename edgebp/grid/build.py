"""Builds a Grid from numeric tables in MATPOWER's columns.

Every importer ends here, so that a grid is checked and warned about in one place.
"""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgebp.errors import raise_by_line
from edgebp.grid.names import as_number
from edgebp.grid.network import Branch, Bus, Grid
from edgebp.grid.validation import MAX_BUS_NUMBER, MIN_REACTANCE_PU, tidy_name

log = logging.getLogger("edgebp")

MAX_EXAMPLES = 5

PQ, PV, REFERENCE, ISOLATED = BUS_TYPES = (1, 2, 3, 4)

# The columns in use, by MATPOWER's headings, counted from 1 as its manual counts them.
COLUMNS = {
    "bus": {"bus_i": 1, "type": 2, "Pd": 3, "Qd": 4, "Gs": 5, "Bs": 6, "Vm": 8, "Va": 9},
    "gen": {"bus": 1, "Pg": 2, "Qg": 3, "Vg": 6, "status": 8},
    "branch": {"fbus": 1, "tbus": 2, "r": 3, "x": 4, "b": 5, "ratio": 9, "angle": 10, "status": 11},
}

Row = dict[str, float]
Details = Mapping[str, Any]  # the fields of a Bus or a Branch that MATPOWER's columns lack


@dataclass(frozen=True)
class Table:
    values: NDArray[np.float64]
    lines: Sequence[int] = ()  # where each row stands in its file, if that is known

    @classmethod
    def of(cls, name: str, rows: Iterable[Row]) -> Table:
        """Build a table from rows keyed by the headings in COLUMNS. A missing heading is 0."""
        columns, rows = COLUMNS[name], list(rows)
        values = np.zeros((len(rows), max(columns.values())))
        for heading, column in columns.items():
            values[:, column - 1] = [row.get(heading, 0.0) for row in rows]
        return cls(values)


@dataclass(frozen=True)
class Case:
    source: str  # what messages call the file
    base_mva: float
    bus: Table
    gen: Table
    branch: Table
    # How many of each kind, or which: {"DC lines": 2, "converters": ["'C1' at bus 4"]}
    left_out: Mapping[str, int | Sequence[str]] = field(default_factory=dict)
    faults: Mapping[int, str] = field(default_factory=dict)  # the importer's own, by line
    bus_details: Sequence[Details] = ()  # for each row, or for none
    branch_details: Sequence[Details] = ()
    transformers: Sequence[bool] = ()  # whether the file calls each branch one


class Fault(NamedTuple):
    line: int  # 0 where none is known
    cause: str


def build_grid(name: str, case: Case) -> Grid:
    """Build a grid and log its warnings, or raise one InputError for all the faults in `case`."""
    raise_by_line(case.source, list(_check_shape(case)))
    buses, gens, branches = (rows_of(case, table) for table in COLUMNS)
    numbers = {row["bus_i"] for row in buses}
    faults = [
        *_check_base(case),
        *_check_buses(case.bus, buses),
        *_check_gens(case.gen, gens, numbers),
        *_check_branches(case.branch, branches, numbers),
    ]
    # A row that the importer could not read has had its say: its columns would only add noise.
    faults = [fault for fault in faults if fault.line not in case.faults]
    raise_by_line(case.source, [*case.faults.items(), *faults])

    running = defaultdict(list)
    for row in gens:
        if row["status"] > 0:
            running[row["bus"]].append(row)
    isolated = {row["bus_i"] for row in buses if row["type"] == ISOLATED}
    grid = Grid(
        name,
        case.base_mva,
        tuple(
            _bus(row, running[row["bus_i"]], details)
            for row, details in _detailed(buses, case.bus_details)
        ),
        tuple(
            _branch(row, isolated, details)
            for row, details in _detailed(branches, case.branch_details)
        ),
    )
    grid = _with_transformers(grid, case.transformers)
    warn_of(case.source, _doubts(grid, branches, isolated))
    left_out = [
        f"{what} ({which if isinstance(which, int) else some(list(which))})"
        for what, which in case.left_out.items()
        if which
    ]
    if left_out:
        log.warning("%s: the model leaves out %s", case.source, ", ".join(left_out))
    return grid


def warn_of(source: str, doubts: Mapping[str, list[str]]) -> None:
    """Log a warning for each kind of doubt that applies somewhere, with the first few places."""
    for what, places in doubts.items():
        if places:
            log.warning("%s: %s: %s", source, what, some(places))


def rows_of(case: Case, table: str) -> list[Row]:
    values, columns = getattr(case, table).values, COLUMNS[table]
    if not values.size:
        return []
    used = values[:, [column - 1 for column in columns.values()]]
    return [dict(zip(columns, row, strict=True)) for row in used.tolist()]


def _detailed(rows: list[Row], details: Sequence[Details]) -> Iterator[tuple[Row, Details]]:
    """Yield each row with its details: names tidied, and None for a senseless base or limit."""
    for row, given in zip(rows, details or [{}] * len(rows), strict=True):
        tidy = dict(given)
        for name in tidy.keys() & {"name", "id", "label"}:
            tidy[name] = tidy_name(tidy[name])
        for name in tidy.keys() & {"base_kv", "rating_mva", "from_rating_a", "to_rating_a"}:
            tidy[name] = float(tidy[name]) if 1e-9 <= (tidy[name] or 0) <= 1e12 else None
        for name in tidy.keys() & {"min_voltage_pu", "max_voltage_pu"}:
            # pandapower writes 0 and 2 for no limits.
            tidy[name] = float(tidy[name]) if 0 < (tidy[name] or 0) < 2 else None
        yield row, tidy


def _bus(row: Row, gens: list[Row], details: Details) -> Bus:
    regulated = bool(gens) and row["type"] in (PV, REFERENCE)
    return Bus(
        number=int(row["bus_i"]),
        reference=row["type"] == REFERENCE,
        angle_deg=row["Va"],
        load_mw=row["Pd"],
        generation_mw=sum((gen["Pg"] for gen in gens), 0.0),
        shunt_mw=row["Gs"],
        has_generator=bool(gens),
        regulated=regulated,
        # Where set points at one bus differ, MATPOWER's power flow takes the last.
        voltage_pu=gens[-1]["Vg"] if regulated else row["Vm"],
        load_mvar=row["Qd"],
        generation_mvar=sum((gen["Qg"] for gen in gens), 0.0),
        shunt_mvar=row["Bs"],
        **details,
    )


def _branch(row: Row, isolated: set[float], details: Details) -> Branch:
    branch = Branch(
        from_bus=int(row["fbus"]),
        to_bus=int(row["tbus"]),
        reactance_pu=_workable(row["x"]),
        tap=row["ratio"] or 1.0,
        shift_deg=row["angle"],
        in_service=row["status"] == 1 and isolated.isdisjoint((row["fbus"], row["tbus"])),
        resistance_pu=row["r"],
        charging_pu=row["b"],
        **details,
    )
    if branch.energised_from in isolated:
        branch = replace(branch, energised_from=None)
    if branch.tap_changers:
        changers = (
            replace(each, reactance_pu=tuple(map(_workable, each.reactance_pu)))
            for each in branch.tap_changers
        )
        branch = replace(branch, tap_changers=tuple(changers))
    return branch


def _with_transformers(grid: Grid, called: Sequence[bool]) -> Grid:
    """Mark the branches that are `called` transformers, where their figures do not show it."""
    hidden = {at for at, each in enumerate(called) if each and not grid.transforms(at)}
    marked = (
        replace(b, transformer=True) if at in hidden else b for at, b in enumerate(grid.branches)
    )
    return replace(grid, branches=tuple(marked)) if hidden else grid


def _workable(reactance_pu: float) -> float:
    size = max(abs(reactance_pu), MIN_REACTANCE_PU)
    return -size if reactance_pu < 0 else size


def _check_shape(case: Case) -> Iterator[Fault]:
    """Yield the faults of whole tables, which leave no sense in checking their rows."""
    if not case.bus.values.size:
        yield Fault(0, "the bus table is empty")
    for name, columns in COLUMNS.items():
        table, needed = getattr(case, name), max(columns.values())
        if table.values.size and (found := table.values.shape[1]) < needed:
            yield from _in_row(name, table, 0, [f"{found} columns, where {needed} are needed"])


def _check_base(case: Case) -> Iterator[Fault]:
    if not 0 < case.base_mva < math.inf:
        yield Fault(0, f"baseMVA must be a positive number, not {_show(case.base_mva)}")


def _check_buses(table: Table, buses: list[Row]) -> Iterator[Fault]:
    first: dict[float, int] = {}
    for index, row in enumerate(buses):
        causes = _not_finite(row)
        number, kind = row["bus_i"], row["type"]
        if math.isfinite(number) and not (number.is_integer() and 0 <= number <= MAX_BUS_NUMBER):
            causes.append(f"bus number {_show(number)} is not a whole number from 0 to 2^53 - 1")
        if (earlier := first.setdefault(number, index)) != index:
            place = f"on line {table.lines[earlier]}" if table.lines else f"in row {earlier + 1}"
            causes.append(f"bus {_show(number)} is already defined {place}")
        if math.isfinite(kind) and kind not in BUS_TYPES:
            causes.append(f"type {_show(kind)} is not 1 (PQ), 2 (PV), 3 (reference), 4 (isolated)")
        yield from _in_row("bus", table, index, causes)


def _check_gens(table: Table, gens: list[Row], numbers: set[float]) -> Iterator[Fault]:
    for index, row in enumerate(gens):
        # Nothing is taken from a generator out of service, so its figures may be missing.
        used = {"bus": row["bus"]} if row["status"] <= 0 else row
        causes = _not_finite(used) + _unknown({row["bus"]}, numbers)
        yield from _in_row("gen", table, index, causes)


def _check_branches(table: Table, branches: list[Row], numbers: set[float]) -> Iterator[Fault]:
    for index, row in enumerate(branches):
        causes = _not_finite(row) + _unknown({row["fbus"], row["tbus"]}, numbers)
        if row["fbus"] == row["tbus"]:
            causes.append(f"it joins bus {_show(row['fbus'])} to itself")
        if row["ratio"] < 0:
            causes.append(f"ratio {_show(row['ratio'])} is negative")
        if math.isfinite(row["status"]) and row["status"] not in (0, 1):
            causes.append(f"status {_show(row['status'])} is not 1 (in service) or 0 (out)")
        yield from _in_row("branch", table, index, causes)


def _not_finite(row: Row) -> list[str]:
    return [f"{name} is {_show(value)}" for name, value in row.items() if not math.isfinite(value)]


def _unknown(buses: set[float], numbers: set[float]) -> list[str]:
    missing = sorted(filter(math.isfinite, buses - numbers))
    return [f"bus {_show(bus)} is not in the bus table" for bus in missing]


def _in_row(name: str, table: Table, index: int, causes: list[str]) -> list[Fault]:
    line = table.lines[index] if table.lines else 0
    return [Fault(line, f"{name} row {index + 1}: {cause}") for cause in causes]


def _doubts(grid: Grid, branches: list[Row], isolated: set[float]) -> dict[str, list[str]]:
    """Return each kind of warning, with the places that it applies to."""
    floating, crowded = [], []
    for island in grid.islands(lambda index: grid.branches[index].in_service):
        references = [str(bus) for bus in island if grid.bus(bus).reference]
        if len(references) > 1:
            crowded.append(f"bus {references[0]} (not {some(references[1:])})")
        elif not references and island[0] not in isolated:
            floating.append(f"around bus {island[0]}")
    return {
        f"reactance raised to {MIN_REACTANCE_PU:g} p.u.": [
            f"branch {branch.from_bus}-{branch.to_bus}"
            for branch, row in zip(grid.branches, branches, strict=True)
            if branch.reactance_pu != row["x"]
        ],
        "`circuit` in a reading counts in file order, which differs from the file's labels": [
            f"branch {branch.from_bus}-{branch.to_bus} labelled {branch.label} is circuit {circuit}"
            for branch, circuit in zip(grid.branches, grid.circuits, strict=True)
            if _mistakable(grid, branch, circuit)
        ],
        "an island has several reference buses, and only the first is held": crowded,
        "an island has no reference bus, so its angles float": floating,
    }


def _mistakable(grid: Grid, branch: Branch, circuit: int) -> bool:
    """Whether a branch's label is the circuit number of a parallel branch."""
    label = as_number(branch.label)
    parallel = grid.between[branch.from_bus, branch.to_bus]
    return isinstance(label, int) and label != circuit and 1 <= label <= len(parallel)


def some(examples: list[str]) -> str:
    more = len(examples) - MAX_EXAMPLES
    return ", ".join(examples[:MAX_EXAMPLES]) + (f" and {more} more" if more > 0 else "")


def _show(value: float) -> str:
    return f"{value:.16g}".replace("nan", "NaN").replace("inf", "Inf")
