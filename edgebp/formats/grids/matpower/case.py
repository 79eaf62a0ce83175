"""From the variables that a case file leaves behind to its tables."""

from __future__ import annotations

import numpy as np

from edgebp.errors import InputError
from edgebp.formats.grids.matpower.expressions import Numeric, Value
from edgebp.formats.grids.matpower.scanner import Refusal, Scanner
from edgebp.formats.grids.matpower.statements import Interpreter
from edgebp.grid.build import Case, Table

_REQUIRED = ("baseMVA", "bus", "gen", "branch")
_DC_LINE_STATUS = slice(2, 3)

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


def parse_case(text: str, *, source: str) -> Case:
    """The tables of a case in format version 1 or 2. `source` names the file in messages."""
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
    left_out = {what: _count(key, variables.get(prefix + key)) for key, what in _LEFT_OUT.items()}
    faults = interpreter.evaluator.uneven_rows
    return Case(source, float(base.matrix.item()), bus, gen, branch, left_out, faults)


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


def _count(field: str, table: Value) -> int:
    if not isinstance(table, Numeric):
        return 0
    if field == "dcline":
        return int(np.count_nonzero(table.matrix[:, _DC_LINE_STATUS]))
    return len(table.matrix)
