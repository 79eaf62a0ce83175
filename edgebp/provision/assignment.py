"""The file that gives substations their buses and meters, as docs/security.md describes it."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path

from edgebp.errors import InputError
from edgebp.formats.settings import Section
from edgebp.grid.network import Grid
from edgebp.measurement.prior import Prior
from edgebp.protocol.plan import Plan
from edgebp.provision.devices import check_name

VERSION = 1
CARRIED = ("ageing", "sources")  # into the agent's file, whose loader is the judge of them


@dataclass(frozen=True)
class Assignment:
    agents: list[str]
    areas: dict[str, list[int]] = field(default_factory=dict)
    substations: dict[str, Section] = field(default_factory=dict)
    monitors: list[str] = field(default_factory=list)
    phase_from: str = ""


def read_assignment(path: Path | None, grid: Grid) -> Assignment:
    """A bus that the file does not mention has an agent of its own, as all do without a file."""
    if path is None:
        return Assignment([f"bus{number}" for number in sorted(grid.position)])
    file = Section.read(path, ("substations", "monitors", "phase_from"), version=VERSION)
    if not file.table:  # Taken at its word, it would strip every agent of its meters.
        raise InputError(f"{path}: the file is empty")
    listed = file.section("substations", None)
    substations: dict[str, Section] = {}
    areas: dict[str, list[int]] = {}
    for name in listed.table:
        with file.blaming("substations"):
            check_name(name, list(substations))
        substation = substations[name] = listed.section(name, ("buses", *CARRIED))
        if "buses" in substation:
            areas[name] = substation.items("buses", "bus numbers", int)
            with substation.blaming("buses"):
                for bus in areas[name]:
                    grid.bus(bus)
        elif not re.fullmatch(r"bus\d+", name):
            raise substation.fault("buses", "missing")
    with file.blaming("substations"):
        agents = list(Plan(Prior(grid), areas).area_named)
        for name in areas:
            check_name(name, [other for other in agents if other != name])
    for name in substations:
        if name not in agents:
            raise listed.fault(name, "that bus is in another substation, or not in the grid")
    monitors = file.items("monitors", "names", str)
    with file.blaming("monitors"):
        for position, name in enumerate(monitors):
            check_name(name, monitors[:position])
    if (phase_from := file.text("phase_from")) and phase_from not in agents:
        raise file.fault("phase_from", f"there is no agent {phase_from!r}")
    return Assignment(agents, areas, substations, monitors, phase_from)
