"""Picks the tables of a MATPOWER case from the variables that its file defines.

The columns that are read, counted from 1, are 1 to 6, 8 and 9 of `bus`, and if present 10, 12 and
13; 1 to 3, 6 and 8 of `gen`; and 1 to 6 and 9 to 11 of `branch`. Others may hold any number, and
those after the last that is needed may be absent.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from edgebp.errors import InputError
from edgebp.formats.grids.matpower.expressions import Numeric, Value
from edgebp.formats.grids.matpower.matrices import Matrix
from edgebp.formats.grids.matpower.scanner import Refusal, Scanner
from edgebp.formats.grids.matpower.statements import Interpreter
from edgebp.grid.build import COLUMNS, Case, Table

_REQUIRED = ("baseMVA", "bus", "gen", "branch")
_DC_LINE_STATUS = slice(2, 3)
_BASE_KV, _VMAX, _VMIN, _RATE_A = 10, 12, 13, 6  # columns, counted from 1

# Equipment that MATPOWER and the tools that extend its format keep in tables of their own.
_LEFT_OUT = {
    "dcline": "DC lines",
    "branchdc": "DC branches",
    "dcbranch": "DC grid branches",
    "convdc": "converters",
    "dcconv": "DC grid converters",
    "storage": "storage units",
    "switch": "switches",
    "bus3p": "three-phase buses",
}
# Where such tables name buses of the grid.
_BUS_COLUMNS = {
    "dcline": (1, 2),
    "convdc": (2,),
    "dcconv": (2,),
    "storage": (1,),
    "switch": (1, 2),
    "buslink": (2,),
}


def parse_case(text: str, *, source: str) -> Case:
    """Return the tables of a MATPOWER case of version 1 or 2, which messages call `source`."""
    interpreter = _interpret(text, source)
    variables, outputs = interpreter.evaluator.variables, interpreter.outputs
    if len(outputs) >= len(_REQUIRED):  # version 1 returns the tables one by one
        prefix, names = "", outputs[: len(_REQUIRED)]
    else:
        prefix = f"{outputs[0]}." if outputs else "mpc."
        names = [prefix + field for field in _REQUIRED]

    found = [value for name in names if isinstance(value := variables.get(name), Numeric)]
    if len(found) < len(names):
        missing = [name for name in names if not isinstance(variables.get(name), Numeric)]
        raise InputError(f"{source}: not a MATPOWER case: no numbers for {', '.join(missing)}")
    version = variables.get(f"{prefix}version")
    if isinstance(version, str) and version not in ("1", "2"):
        raise InputError(f"{source}: format version {version[:40]!r} is unknown: 1 and 2 are read")
    base, *tables = found
    if base.matrix.size != 1:
        raise InputError(f"{source}: {names[0]} must be a single number")

    bus, gen, branch = (Table(np.asarray(t.matrix, dtype=float), t.lines) for t in tables)
    fields = {key.removeprefix(prefix): v for key, v in variables.items() if key.startswith(prefix)}
    left_out: dict[str, int | list[str]] = {
        what: _count(key, fields.get(key)) for key, what in _LEFT_OUT.items()
    }
    names_given = fields.get("bus_name", ())
    bus_names = names_given if isinstance(names_given, tuple) else ()
    if len(bus_names) != len(bus.values):
        if names_given:
            left_out["bus_name"] = [f"it is not a cell array of {len(bus.values)} names"]
        bus_names = (None,) * len(bus.values)
    equipped = set(_equipped(fields))
    columns = (_column(bus.values, number) for number in (1, _BASE_KV, _VMIN, _VMAX))
    ratios = _column(branch.values, COLUMNS["branch"]["ratio"])
    return Case(
        source,
        float(base.matrix.item()),
        bus,
        gen,
        branch,
        left_out,
        interpreter.evaluator.uneven_rows,
        bus_details=[
            {"name": name, "base_kv": base_kv, "has_other_equipment": number in equipped}
            | {"min_voltage_pu": low, "max_voltage_pu": high}
            for name, number, base_kv, low, high in zip(bus_names, *columns, strict=True)
        ],
        branch_details=[{"rating_mva": rating} for rating in _column(branch.values, _RATE_A)],
        # A line's ratio is 0, except in the files of programs that write 1 for every line.
        transformers=[] if all(ratios) else list(map(bool, ratios)),
    )


def _column(table: Matrix, number: int) -> list[float]:
    """Return a table's column, counted from 1, or zeros if the table has too few."""
    column: list[float] = table[:, number - 1].tolist() if table.shape[1] >= number else []
    return column or [0.0] * len(table)


def _equipped(fields: Mapping[str, Value]) -> Iterator[float]:
    """Yield the buses at which equipment that is left out may draw or inject power."""
    tables = {key: value.matrix for key, value in fields.items() if isinstance(value, Numeric)}
    if (lines := tables.get("dcline")) is not None:
        tables["dcline"] = lines[np.array(_column(lines, 3)) != 0]
    for key in _BUS_COLUMNS.keys() & tables.keys():
        for column in _BUS_COLUMNS[key]:
            yield from _column(tables[key], column)


def _interpret(text: str, source: str) -> Interpreter:
    scanner = None
    try:
        scanner = Scanner(text)
        interpreter = Interpreter(scanner)
        interpreter.run()
    except Refusal as refusal:
        line = refusal.line or (scanner.line if scanner else 1)
        raise InputError(f"{source}:{line}: {refusal}") from None
    return interpreter


def _count(field: str, table: Value | None) -> int | list[str]:
    if not isinstance(table, Numeric):
        return ["in a cell array"] if isinstance(table, tuple) and table else 0
    if field == "dcline":
        return int(np.count_nonzero(table.matrix[:, _DC_LINE_STATUS]))
    return len(table.matrix)
