"""Scenario files, as docs/reference/scenarios.md describes them."""

from __future__ import annotations

import heapq
import math
import os
import random
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path

from edgebp.emulation import any_grid, happenings, places, true_figures
from edgebp.emulation.meters import SimulatedMeter, listed, readings
from edgebp.emulation.switching import Switching, reports
from edgebp.emulation.timeline import BROKER, SAMPLE_S, Event, Fault, Timeline
from edgebp.emulation.true_grid import LoadChange, Operation, TrueGrid
from edgebp.emulation.true_loads import TrueLoads
from edgebp.errors import InputError
from edgebp.formats.grids import load
from edgebp.formats.history import read_history
from edgebp.formats.readings.points import PointList
from edgebp.formats.settings import Section, SettingsFile
from edgebp.grid.names import as_number
from edgebp.grid.network import Grid
from edgebp.measurement.ageing import Ageing
from edgebp.measurement.forecast import Forecast
from edgebp.measurement.kinds import KINDS, metered
from edgebp.measurement.models import AC, DC, Model
from edgebp.measurement.prior import Pseudo
from edgebp.measurement.reading import (
    MAX_METER_NAME,
    MAX_STD,
    MIN_STD,
    Quantity,
    Reading,
    checked,
    locate,
)
from edgebp.protocol.agent import AGE_STEP_S

VERSION = 4
FOLDER = Path(__file__).with_name("scenarios")
BUILT_IN = tuple(sorted(path.stem for path in FOLDER.glob("*.toml")))
MAX_RATE_HZ = 1000.0

# It gives each agent's buses by its name, which takes planning the fleet.
Agents = Callable[[], Mapping[str, Collection[int]]]
_time = attrgetter("time_s")
_HAPPENINGS = ("switching", "silences", "errors")
_KEYS = (
    "version",
    "grid",
    "any_grid",
    "duration_s",
    "seed",
    "age_step_s",
    "sample_s",
    "history",
    "true_grid",
    "loads",
    "drift",
    "meters",
    "faults",
    *_HAPPENINGS,
)
_LOAD = ("scale", "load_mw", "generation_mw")
_FAULT = ("at_s", "action", "target")
_SCHEDULES = ("times_s", "every_s", "rate_hz", "scan_s")
_METER_ERRORS = ("noise_std", "bias_std", "gain_std_percent")
_METERS = (
    *("kind", "at", "name", "std", "noise", "bias", *_METER_ERRORS, "lifetime_s", "end_std"),
    *(*_SCHEDULES, "from_s", "until_s", "stagger_s"),
)


class Scenario:
    """A scenario, loaded by a built-in name or from a file."""

    def __init__(self, source: str) -> None:
        path = FOLDER / f"{source}.toml" if source in BUILT_IN else Path(source)
        if not path.exists():
            raise InputError(f"{source}: no such file or built-in scenario ({', '.join(BUILT_IN)})")
        # Unknown keys wait for `timeline`, to be reported with the faults that need a grid.
        self._file = SettingsFile(path, None, version=VERSION)
        if source in BUILT_IN:
            self._file.path = Path(source)  # for messages: it names no other file

    @property
    def grid(self) -> str:
        """The name or path of the grid that the scenario is written for, or ""."""
        with self._file as file:
            source = file.grid()
            if source and source not in load.BUILT_IN and not os.path.lexists(source):
                with file.blaming("grid"):
                    load.load_grid(source)
            if not file.sound("grid"):  # `timeline` will not be reached, so its faults come now.
                file.allow(_KEYS)
                _timeline(file, None, None, DC, None)
        return source

    def timeline(
        self,
        grid: Grid,
        seed: int | None = None,
        model: Model = DC,
        agents: Agents | None = None,
        *,
        losses: bool = False,
        forecast: tuple[Forecast, float] | None = None,
        points: PointList | None = None,
    ) -> Timeline:
        """Return the timeline on a grid, without meters that the model lacks: one file fits all.

        With `losses` the truth is the AC power flow in DC too, unless the file says otherwise. The
        true loads follow a `forecast` from the Unix time that comes with it. With `points`, only
        the meters of that list report.
        """
        with self._file as file:
            file.allow(_KEYS)
            if _carry_over(file, grid, agents):
                timeline = _timeline(file, grid, seed, model, agents, losses, forecast, points)
            else:
                timeline = _timeline(file, None, None, DC, None)
        assert timeline
        return timeline


def _carry_over(file: Section, grid: Grid, agents: Agents | None) -> bool:
    """Move the file's places to this grid if it asks for that. Return False if a fault hinders."""
    if not (source := file.grid()) or not file.flag("any_grid", False):
        return True
    with file.blaming("grid"):
        home = load.load_grid(source)
    if not file.sound("grid"):
        return False
    if any_grid.same_layout(home, grid):
        return True
    _timeline(file, home, None, DC, lambda: {f"bus{bus}": (bus,) for bus in home.position})
    if file.faulty_file:
        return False

    def host_of(bus: int) -> str:
        return next(n for n, buses in agents().items() if bus in buses) if agents else f"bus{bus}"

    file.table = any_grid.carried_over(file.table, home, grid, host_of)
    return True


def _timeline(
    file: Section,
    grid: Grid | None,
    seed: int | None,
    model: Model,
    agents: Agents | None,
    losses: bool = False,
    forecast: tuple[Forecast, float] | None = None,
    points: PointList | None = None,
) -> Timeline | None:
    """Read a scenario's tables into a timeline. Without a grid, only check what can be checked."""
    own_seed = file.integer("seed", 0)
    seed = own_seed if seed is None else seed
    duration_s = file.number("duration_s", math.inf, 0, math.inf)
    age_step_s = file.number("age_step_s", AGE_STEP_S, 0.01, 3600)
    sample_s = file.number("sample_s", SAMPLE_S, 0.001, 86400)
    history = _history(file.section("history", ("file", *_LOAD)), grid, model)
    loads = [_load_change(each, grid) for each in file.sections("loads", ("at_s", *_LOAD))]
    drift = file.section("drift", ("share", "period_s"))
    share, period_s = drift.number("share", 0.0, 0, 1), drift.number("period_s", 60.0, 1)
    differences = file.section("true_grid", true_figures.KEYS)
    physics = AC if differences.flag("losses", losses) else model
    branch_errors, positions = true_figures.read(differences, grid, seed)
    switched = [
        (each, happenings.read_switching(each, grid))
        for each in file.sections("switching", happenings.SWITCHING)
    ]
    switchings = [each for _, each in switched]
    closing = {each.moved for each in switchings if each.closed and each.moved is not None}
    scale: any_grid.Scale = any_grid.as_written
    if file.flag("any_grid", False) and grid:
        scale = any_grid.MeterRanges(grid).scale
    groups = list(file.sections("meters", _METERS))
    meters = [meter for group in groups for meter in _meters(group, grid, closing, seed, scale)]
    known = file.sound("meters") and all(group.sound(*_METERS) for group in groups)
    if points and grid and known:
        meters = listed(points, grid, meters)
    silences = [
        happenings.read_silence(each, grid)
        for each in file.sections("silences", happenings.SILENCE)
    ]
    lies = list(file.sections("errors", happenings.ERROR))
    errors = [
        error.scaled(scale(error.meter[0]))
        for each in lies
        for error in happenings.read_errors(each, grid, meters if known else None)
    ]
    faults = [_fault(each, agents) for each in file.sections("faults", _FAULT)]
    _check_version(file, groups, lies)
    if not grid:
        return None
    operations = [operation for each in switchings for operation in each.operations(grid)]
    operations += [Operation(0.0, tap, position) for tap, position in positions.items()]
    true_loads = forecast and TrueLoads(*forecast, seed)
    true_grid = TrueGrid(
        grid, physics, loads, share, period_s, seed, operations, branch_errors, true_loads
    )
    # If it plays nothing, the readings are others', and of a grid that it knows nothing of.
    plays = groups or loads or switchings or share or differences.table
    if plays and not file.faulty_file and (differences.table or physics is not model):
        _check_start(true_grid, file, for_losses=physics is not model)
    if not file.faulty_file:
        _check_power_flows(true_grid, switched)
    meters = [meter for meter in meters if model.measures(meter.quantity.kind)]
    return Timeline(
        heapq.merge(  # within an instant, in this order
            sorted(faults, key=_time),
            reports(grid, switchings, silences),
            readings(true_grid, meters, silences, errors, seed),
            key=_time,
        ),
        duration_s,
        true_grid.at if plays else None,
        history,
        age_step_s,
        sample_s,
        frozenset(event.fault.target for event in faults if event.fault),
        true_grid.operate,
        start_s=forecast[1] if forecast else None,
    )


def _check_version(file: Section, groups: list[Section], errors: list[Section]) -> None:
    since = [(2, file, key) for key in _HAPPENINGS]
    since += [(2, group, "scan_s") for group in groups]
    since += [(2, group, "at") for group in groups if group.table.get("at") == "both_ends"]
    since += [(3, file, "true_grid"), *((3, each, "bias") for each in errors)]
    since += [(3, group, key) for group in groups for key in _METER_ERRORS]
    since.append((4, file, "any_grid"))
    for version, section, key in since:
        if key in section and file.integer("version", 1) < version:
            section.refuse(key, f"this needs version = {version} at the top of the file")


def _check_start(true_grid: TrueGrid, file: Section, *, for_losses: bool) -> None:
    """Refuse a true grid that has no power flow, and say why a DC run needs one in AC."""
    try:
        true_grid.at(0.0)
    except InputError as error:
        why = ": a DC run takes its losses from that, unless this table has losses = false"
        file.refuse("true_grid", f"{error}{why * for_losses}")


def _check_power_flows(true_grid: TrueGrid, switched: list[tuple[Section, Switching]]) -> None:
    """Refuse switching that leaves no power flow before the run, and not in the middle of it."""
    for section, each in switched:
        if each.moved is not None:
            with section.blaming("branch"):
                true_grid.at(each.at_s)


def _history(section: Section, grid: Grid | None, model: Model) -> dict[Quantity, Pseudo]:
    history = {}
    change, path = _load_change(section, grid), section.file("file")
    if grid and (given := [key for key in _LOAD if key in section]) and not section.faulty_file:
        with section.blaming(given[0]):
            flow = TrueGrid(grid, model, [change]).at(0.0)
            everything = [
                locate(reading, grid)
                for kind in model.state + model.injections + model.flows
                for reading in places.everywhere(kind, grid)
            ]
            history = {quantity: Pseudo(flow[quantity]) for quantity in everything}
    if grid and path:
        with section.blaming("file"):
            history |= read_history(path, grid)
    return history


def _load_change(section: Section, grid: Grid | None) -> LoadChange:
    def by_bus(key: str) -> dict[int, float]:
        table, megawatts = section.section(key, None), {}
        for bus in table.table:
            if grid and isinstance(number := as_number(bus), int) and number not in grid.position:
                table.refuse(bus, f"{grid.name} has no such bus")
            value = table.number(bus, 0.0, -1e9, 1e9)
            if grid and table.sound(bus):
                with table.blaming(bus):
                    if (number := grid.find_bus(bus)) in megawatts:
                        raise InputError(f"bus {number} is given twice")
                    megawatts[number] = value
        return megawatts

    at_s, scale = section.number("at_s", 0.0), section.number("scale", 1.0, 0, 1000)
    return LoadChange(at_s, scale, by_bus("load_mw"), by_bus("generation_mw"))


def _meters(
    group: Section, grid: Grid | None, closing: Collection[int], seed: int, scale: any_grid.Scale
) -> list[SimulatedMeter]:
    group.require("kind", "std")
    kind = group.text("kind", among=metered())
    if group.sound(*_SCHEDULES) and sum(key in group for key in _SCHEDULES) != 1:
        group.refuse("times_s", "give exactly one of times_s, every_s, rate_hz and scan_s")
    times_s = group.items("times_s", "numbers", int, float)
    if not all(0 <= time_s <= sys.float_info.max for time_s in times_s):
        group.refuse("times_s", "times are seconds from the start, 0 or more")
    from_s, stagger_s = group.number("from_s", 0.0), group.number("stagger_s", 0.0)
    ageing, std = Ageing(group.fading()), group.number("std", 1.0, MIN_STD, MAX_STD)
    if len(group.text("name")) > MAX_METER_NAME:
        group.refuse("name", f"a meter's name has at most {MAX_METER_NAME} characters")
    meter = partial(
        SimulatedMeter,
        noise_std=_noise_std(group, std),
        bias=group.number("bias", 0.0, -1e9, 1e9),
        times_s=sorted(map(float, times_s)) if group.sound("times_s") else [],
        every_s=group.number("every_s", None, 1 / MAX_RATE_HZ),
        rate_hz=group.number("rate_hz", None, 1e-9, MAX_RATE_HZ),
        from_s=from_s,
        until_s=group.number("until_s", math.inf, from_s, math.inf),
    )
    name, periods, meters = group.text("name"), _scan_periods(group), []
    found = _places(group, kind, grid, closing) if group.sound("kind") else []
    for number, place in enumerate(found):
        if grid:
            with group.blaming("at"):
                value = KINDS[kind].limits[0]  # any that passes: the true grid gives the real one
                template = replace(place, value=value, std=std, meter=name)
                reading = ageing.apply(checked(template, grid))
                meters.append(meter(reading, locate(reading, grid), delay_s=number * stagger_s))
    spread = group.number("gain_std_percent", 0.0, 0, 20), group.number("bias_std", 0.0, 0, 1e9)
    if any(spread):
        meters = [_miscalibrated(each, *spread, seed) for each in meters]
    meters = [each.scaled(scale(each.quantity)) for each in meters]
    return [_scanned(each, periods, seed) for each in meters] if periods else meters


def _noise_std(group: Section, std: float) -> float:
    noisy = group.flag("noise", True)
    if not noisy and "noise_std" in group:
        group.refuse("noise_std", "does not go with noise = false")
    return group.number("noise_std", std, 0, MAX_STD) if noisy else 0.0


def _miscalibrated(
    meter: SimulatedMeter, gain_std_percent: float, bias_std: float, seed: int
) -> SimulatedMeter:
    """Give the meter a random gain and bias, drawn alike in every group that it is in."""
    kind, bus, branch = meter.quantity
    draw = random.Random(f"{seed} meter {kind} {bus} {branch} {meter.template.meter}")
    gain = draw.gauss(1.0, gain_std_percent / 100)
    return replace(meter, gain=gain, bias=draw.gauss(meter.bias, bias_std))


def _places(
    group: Section, kind: str, grid: Grid | None, closing: Collection[int]
) -> list[Reading]:
    at = group.table.get("at", "all")
    if at not in ("all", "both_ends"):
        return places.listed(group, kind, grid)
    if at == "both_ends" and not KINDS[kind].at_branch:
        group.refuse("at", f'"both_ends" is for flows: write "all" for every {kind}')
    return places.everywhere(kind, grid, closing, both_ends=at == "both_ends") if grid else []


def _scan_periods(group: Section) -> tuple[float, float] | None:
    """Return the shortest and the longest period that `scan_s` allows, if it is given."""
    if "scan_s" not in group:
        return None
    given = group.table["scan_s"]
    span = given if type(given) is list else [given, given]
    numbers = len(span) == 2 and all(type(each) in (int, float) for each in span)
    if numbers and 1 / MAX_RATE_HZ <= span[0] <= span[1] <= 1e12:
        return span[0], span[1]
    group.refuse("scan_s", f"must be a period or [shortest, longest], of {1 / MAX_RATE_HZ} or more")
    return None


def _scanned(meter: SimulatedMeter, periods: tuple[float, float], seed: int) -> SimulatedMeter:
    """Give the meter its bus's random period and phase, so that a bus's meters report together."""
    draw = random.Random(f"{seed} scan {meter.quantity.bus}")
    every_s = draw.uniform(*periods)
    return replace(meter, every_s=every_s, delay_s=meter.delay_s + every_s * draw.random())


def _fault(section: Section, agents: Agents | None) -> Event:
    section.require("at_s", "action", "target")
    target = section.text("target")
    if agents and section.sound("target") and target != BROKER and target not in agents():
        section.refuse("target", f"this fleet has no agent {target!r:.60}")
    actions = ("kill", "start") if target == BROKER else ("kill", "start", "freeze", "thaw")
    fault = Fault(section.text("action", among=actions), target)
    return Event(section.number("at_s", 0.0), fault=fault)
