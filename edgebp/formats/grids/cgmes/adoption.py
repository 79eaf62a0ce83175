"""Replaces pypowsybl's figures by powerio's, wherever the two agree but for rounding.

A fingerprint sums every bit of a grid, and two importers never round alike. Without this, a fleet
on a model that powerio reads rightly could not be upgraded one device at a time.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace

from edgebp.grid.build import ISOLATED, PV, REFERENCE, Case, Row, Table, rows_of

_AGREEMENT = 1e-9


def adopt(case: Case, earlier: Case) -> Case:
    """Return `case` with the figures of `earlier` where they agree. Bus numbers must match."""
    buses, gens = rows_of(case, "bus"), _by_bus(case)
    theirs, their_gens = {row["bus_i"]: row for row in rows_of(earlier, "bus")}, _by_bus(earlier)
    details = [dict(each) for each in case.bus_details]
    has_reference = any(row["type"] == REFERENCE for row in theirs.values())
    for row, own in zip(buses, details, strict=True):
        number = row["bus_i"]
        if (old := theirs.get(number)) is None:
            continue
        _take(row, old, "Gs", "Bs")
        row |= {"Vm": old["Vm"], "Va": old["Va"]}
        # What is a load and what a generator is a matter of habit, and only their sum is used.
        alike = _agree(_injected(row, gens[number]), _injected(old, their_gens[number]))
        if alike:
            if gens[number] and not their_gens[number]:
                own["has_other_equipment"] = True
            row |= {"Pd": old["Pd"], "Qd": old["Qd"]}
            gens[number] = their_gens[number]
        if row["type"] == REFERENCE and has_reference:
            row["type"] = PV
        if ISOLATED not in (row["type"], old["type"]) and (alike or old["type"] == REFERENCE):
            row["type"] = old["type"]

    branches, known = rows_of(case, "branch"), dict(_keyed(earlier, rows_of(earlier, "branch")))
    for key, row in _keyed(case, branches):
        if old := known.get(key):
            _take(row, old, "r", "x", "b", "ratio", "angle")
    return replace(
        case,
        bus=Table.of("bus", buses),
        gen=Table.of("gen", (gen for at_bus in gens.values() for gen in at_bus)),
        branch=Table.of("branch", branches),
        bus_details=details,
    )


def _keyed(case: Case, branches: list[Row]) -> list[tuple[object, Row]]:
    pairs = zip(branches, case.branch_details, strict=True)
    return [((details["id"], row["fbus"], row["tbus"]), row) for row, details in pairs]


def _by_bus(case: Case) -> dict[float, list[Row]]:
    gens = defaultdict(list)
    for row in rows_of(case, "gen"):
        gens[row["bus"]].append(row)
    return gens


def _injected(bus: Row, gens: list[Row]) -> complex:
    return sum(complex(gen["Pg"], gen["Qg"]) for gen in gens) - complex(bus["Pd"], bus["Qd"])


def _take(row: Row, old: Row, *names: str) -> None:
    for name in names:
        theirs = old[name] or float(name == "ratio")  # a ratio of 0 means 1
        if math.isclose(row[name], theirs, rel_tol=_AGREEMENT, abs_tol=1e-14):
            row[name] = theirs


def _agree(first: complex, second: complex) -> bool:
    return abs(first - second) <= _AGREEMENT * max(abs(first), 1.0)
