"""The file that gives substations their buses and meters: see docs/reference/fleet.md."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from edgebp.errors import InputError
from edgebp.formats.settings import Section, SettingsFile
from edgebp.grid.network import Grid
from edgebp.measurement.models import DC, Model
from edgebp.measurement.prior import Prior
from edgebp.protocol.plan import Plan
from edgebp.provision.contents import CARRIED, Settings, of_substation
from edgebp.provision.devices import MONITOR, REGIONAL, Device, check_name
from edgebp.provision.order import MONITORS_FILE
from edgebp.provision.output import Files, Output
from edgebp.provision.point_lists import of_outputs
from edgebp.provision.regions import Region, read_regions
from edgebp.runtime.config import plan_areas, read_ageing
from edgebp.sources.catalog import has_point_list, read_sources
from edgebp.sources.source import Site

VERSION = 1
_KEYS = ("substations", "regions", "monitors", "phase_from", "outputs")


@dataclass(frozen=True)
class Assignment:
    agents: list[str]
    areas: dict[str, list[int]] = field(default_factory=dict)
    carried: dict[str, tuple[Settings, Files]] = field(default_factory=dict)
    monitors: list[str] = field(default_factory=list)
    phase_from: str = ""
    regions: list[Region] = field(default_factory=list)
    phases: dict[str, str] = field(default_factory=dict)  # whose reference angle each agent needs
    watched: tuple[Settings, Files] = field(default_factory=lambda: ({}, {}))  # the monitor's own


def read_assignment(
    path: str | Path | None, grid: Grid, model: Model = DC, output: Output | None = None
) -> Assignment:
    """Read the assignment file. A bus that it omits has its own agent, as all do without a file.
    Points keep the addresses that they have in the bundles of `output`."""
    if path is None:
        return Assignment([f"bus{number}" for number in sorted(grid.position)])
    with SettingsFile(Path(path), _KEYS, version=VERSION) as file:
        if not file.table:  # Taken at its word, it would strip every agent of its meters.
            raise InputError(f"{path}: the file is empty")
        listed = file.section("substations", None)
        substations = {
            name: listed.section(name, ("buses", "broker", "listen", "outputs", *CARRIED))
            for name in listed.table
        }
        areas, plan = _areas(file, substations, grid)
        agents = list(plan.area_named) if plan else []
        monitors = file.items("monitors", "names", str)
        for position, name in enumerate(monitors):
            with file.blaming("monitors"):
                check_name(name, monitors[:position])
        if (phase_from := file.text("phase_from")) and plan and phase_from not in agents:
            file.refuse("phase_from", f"there is no agent {phase_from!r}")
        publisher = phase_from if file.sound("phase_from") else None
        carried, phases, readers = {}, dict[str, str](), _list_readers(substations.values())
        for name, substation in substations.items():
            if "listen" in substation and "broker" not in substation:
                substation.refuse("listen", "is only for a substation with its own `broker`")
            if plan and name not in agents:
                listed.refuse(name, "that bus is in another substation, or not in the grid")
            # As its agent will read them, so that their faults come with all the others.
            agent = name if name in agents else None
            read_ageing(substation)
            site = Site(grid, model, plan, agent, readers)
            sources, phase = read_sources(substation, site, publisher)
            phases |= {name: phase.publisher} if phase else {}
            own = of_substation(substation, sources)
            carried[name] = _with_outputs(own, substation, site, name, output)
        watched = _with_outputs(({}, {}), file, Site(grid, model, plan, None), MONITOR.name, output)
        regions = read_regions(file, substations, plan, monitors)
        if regions and REGIONAL in map(str.lower, agents):
            file.refuse("regions", f"their folder is {REGIONAL}: rename the agent of that name")
    return Assignment(agents, areas, carried, monitors, phase_from, regions, phases, watched)


def _with_outputs(
    own: tuple[Settings, Files], device: Section, site: Site, folder: str, output: Output | None
) -> tuple[Settings, Files]:
    def earlier(name: str) -> bytes | None:
        return output.read(f"{folder}/{name}") if output else None

    settings, files = of_outputs(device, site, earlier)
    return own[0] | settings, own[1] | files


def _list_readers(substations: Iterable[Section]) -> dict[Path | None, list[str]]:
    """Return the named sources that read each point list, so that one list can serve a fleet."""
    readers: dict[Path | None, list[str]] = {}
    for table in (table for each in substations for table in each.sections("sources", None)):
        if has_point_list(table) and "name" in table:
            readers.setdefault(table.file("points"), []).append(table.text("name"))
    return readers


def bundled_assignment(output: Output, grid: Grid) -> Assignment:
    """Return the assignment that the existing bundles show, for a folder that has no record."""
    if output.register.regions:
        raise InputError(f"{output.folder}: regions cannot be read from bundles: give --assign")
    areas = output.settings(MONITORS_FILE).get("areas", {})
    members = [Device.identified(identity) for identity in output.register.members]
    carried, phase_from, site = {}, "", Site(grid, None, None, None)
    for device in (device for device in members if device.role == "agent"):
        with SettingsFile(output.folder / device.folder / "agent.toml", None, version=1) as file:
            carried[device.name] = _with_outputs(of_substation(file, ()), file, site, "", None)
            phase_from = phase_from or file.text("phase_from")
    with SettingsFile(output.folder / MONITORS_FILE, None, version=1) as file:
        watched = _with_outputs(({}, {}), file, site, "", None)
    monitors = [each.name for each in members if each.role == "monitor" and each != MONITOR]
    agents = list(Plan(Prior(grid), areas).area_named)
    return Assignment(agents, areas, carried, monitors, phase_from, watched=watched)


def _areas(
    file: Section, substations: dict[str, Section], grid: Grid
) -> tuple[dict[str, list[int]], Plan | None]:
    """Return the substations' buses and their plan, which is None if a fault hides the agents."""
    areas: dict[str, list[int]] = {}
    names: list[str] = []
    for name, substation in substations.items():
        buses = substation.buses("buses", grid)
        for bus in buses:
            with substation.blaming("buses"):
                grid.bus(bus)
        with file.blaming("substations"):
            check_name(name, names)
            names.append(name)
        if name in names and not re.fullmatch(r"bus\d+", name):
            substation.require("buses")
        if name in names and "buses" in substation and substation.sound("buses"):
            areas[name] = buses
    plan = plan_areas(file, "substations", Prior(grid), areas)
    if not plan or not all(substation.sound("buses") for substation in substations.values()):
        return areas, None
    for name in areas:
        with file.blaming("substations"):
            check_name(name, [other for other in plan.area_named if other != name])
    return areas, plan
