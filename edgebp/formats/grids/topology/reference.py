"""Chooses reference buses for a file that names none, as many XIIDM and UCTE files do not."""

from __future__ import annotations

from collections import defaultdict

from edgebp.formats.grids.topology.wiring import Groups
from edgebp.grid.build import COLUMNS, REFERENCE, Case, rows_of


def choose_references(case: Case) -> None:
    """Make the bus that generates most in each island its reference, if the case has none."""
    buses = rows_of(case, "bus")
    if any(bus["type"] == REFERENCE for bus in buses):
        return
    islands, generated = Groups(), defaultdict[float, float](float)
    for branch in rows_of(case, "branch"):
        if branch["status"]:
            islands.join(branch["fbus"], branch["tbus"])
    for gen in rows_of(case, "gen"):
        generated[gen["bus"]] += gen["Pg"]
    rising = sorted(generated, key=lambda bus: (generated[bus], -bus))
    chosen = set({islands.of(bus): bus for bus in rising}.values())
    for at, bus in enumerate(buses):
        if bus["bus_i"] in chosen:
            case.bus.values[at, COLUMNS["bus"]["type"] - 1] = REFERENCE
