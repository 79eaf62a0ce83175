"""Scenario files, as docs/scenarios.md describes them."""

from __future__ import annotations

import heapq
import math
import os
import random
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path

from edgebp.emulation.timeline import BROKER, SAMPLE_S, Disruption, Instant, Timeline
from edgebp.emulation.true_grid import LoadChange, SimulatedMeter, TrueGrid
from edgebp.errors import InputError
from edgebp.formats.grids import load
from edgebp.formats.history import read_history
from edgebp.formats.settings import Section, SettingsFile
from edgebp.grid.network import Grid
from edgebp.measurement.ageing import Ageing
from edgebp.measurement.kinds import KINDS, metered
from edgebp.measurement.models import DC, Model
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

VERSION = 1
FOLDER = Path(__file__).with_name("scenarios")
BUILT_IN = tuple(sorted(path.stem for path in FOLDER.glob("*.toml")))
MAX_RATE_HZ = 1000.0

_KEYS = (
    "version",
    "grid",
    "duration_s",
    "seed",
    "age_step_s",
    "sample_s",
    "history",
    "loads",
    "drift",
    "meters",
    "faults",
)
_LOAD = ("scale", "load_mw", "generation_mw")
_SCHEDULES = ("times_s", "every_s", "rate_hz")
_METERS = (
    *("kind", "at", "name", "std", "noise", "bias", "lifetime_s", "end_std"),
    *(*_SCHEDULES, "from_s", "until_s", "stagger_s"),
)


class Scenario:
    """A built-in scenario, by its name, or a file."""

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
        """The one that it is written for, if any."""
        with self._file as file:
            source = file.grid()
            if source and source not in load.BUILT_IN and not os.path.lexists(source):
                with file.blaming("grid"):
                    load.load_grid(source)
            if not file.sound("grid"):  # `timeline` will not be reached, so its faults come now.
                file.allow(_KEYS)
                _timeline(file, None, None, DC)
        return source

    def timeline(self, grid: Grid, seed: int | None = None, model: Model = DC) -> Timeline:
        """Meters of a kind that the model lacks are left out, so one file serves both."""
        with self._file as file:
            file.allow(_KEYS)
            file.grid()
            timeline = _timeline(file, grid, seed, model)
        assert timeline
        return timeline


def _timeline(file: Section, grid: Grid | None, seed: int | None, model: Model) -> Timeline | None:
    """Without a grid, it only checks what can be checked."""
    own_seed = file.integer("seed", 0)
    seed = own_seed if seed is None else seed
    duration_s = file.number("duration_s", math.inf, 0, math.inf)
    age_step_s = file.number("age_step_s", AGE_STEP_S, 0.01, 3600)
    sample_s = file.number("sample_s", SAMPLE_S, 0.001, 86400)
    history = _history(file.section("history", ("file", *_LOAD)), grid, model)
    loads = [_load_change(each, grid) for each in file.sections("loads", ("at_s", *_LOAD))]
    drift = file.section("drift", ("share", "period_s"))
    share, period_s = drift.number("share", 0.0, 0, 1), drift.number("period_s", 60.0, 1)
    meters = [m for group in file.sections("meters", _METERS) for m in _meters(group, grid)]
    faults = [_fault(each) for each in file.sections("faults", ("at_s", "action", "target"))]
    if not grid:
        return None
    true_grid = TrueGrid(grid, model, loads, share, period_s, seed)
    readings = _readings(true_grid, [m for m in meters if model.measures(m.quantity.kind)], seed)
    return Timeline(
        heapq.merge(sorted(faults, key=_time), readings, key=_time),
        duration_s,
        true_grid.at,
        history,
        age_step_s,
        sample_s,
        frozenset(event.fault.target for event in faults if event.fault),
    )


def _time(event: Instant) -> float:
    return event.time_s


def _readings(true_grid: TrueGrid, meters: list[SimulatedMeter], seed: int) -> Iterator[Instant]:
    # A generator for each meter, so that adding one to a file leaves the draws of those before it.
    streams = [
        meter.reports(random.Random(f"{seed} {number}")) for number, meter in enumerate(meters)
    ]
    merged = heapq.merge(*streams, key=lambda timed: timed[0])
    for time_s, group in groupby(merged, lambda timed: timed[0]):
        yield Instant(
            time_s, [meter.reading(true_grid.at(time_s), error) for _, meter, error in group]
        )


def _history(section: Section, grid: Grid | None, model: Model) -> dict[Quantity, Pseudo]:
    history = {}
    change, path = _load_change(section, grid), section.file("file")
    if grid and (given := [key for key in _LOAD if key in section]) and not section.faulty_file:
        with section.blaming(given[0]):
            flow = TrueGrid(grid, model, [change]).at(0.0)
            everything = [
                locate(reading, grid)
                for kind in model.state + model.injections + model.flows
                for reading in _everywhere(kind, grid)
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
            if grid and (not bus.isdecimal() or int(bus[:18]) not in grid.position):
                table.refuse(bus, f"{grid.name} has no such bus")
            value = table.number(bus, 0.0, -1e9, 1e9)
            if grid and table.sound(bus):
                megawatts[int(bus)] = value
        return megawatts

    at_s, scale = section.number("at_s", 0.0), section.number("scale", 1.0, 0, 1000)
    return LoadChange(at_s, scale, by_bus("load_mw"), by_bus("generation_mw"))


def _meters(group: Section, grid: Grid | None) -> list[SimulatedMeter]:
    group.require("kind", "std")
    kind = group.text("kind", among=metered())
    if group.sound(*_SCHEDULES) and sum(key in group for key in _SCHEDULES) != 1:
        group.refuse("times_s", "give exactly one of times_s, every_s and rate_hz")
    times_s = group.items("times_s", "numbers", int, float)
    if not all(0 <= time_s <= sys.float_info.max for time_s in times_s):
        group.refuse("times_s", "times are seconds from the start, 0 or more")
    from_s, stagger_s = group.number("from_s", 0.0), group.number("stagger_s", 0.0)
    ageing, std = Ageing(group.fading()), group.number("std", 1.0, MIN_STD, MAX_STD)
    if len(group.text("name")) > MAX_METER_NAME:
        group.refuse("name", f"a meter's name has at most {MAX_METER_NAME} characters")
    meter = partial(
        SimulatedMeter,
        noise=group.flag("noise", True),
        bias=group.number("bias", 0.0, -1e9, 1e9),
        times_s=sorted(map(float, times_s)) if group.sound("times_s") else [],
        every_s=group.number("every_s", None, 1 / MAX_RATE_HZ),
        rate_hz=group.number("rate_hz", None, 1e-9, MAX_RATE_HZ),
        from_s=from_s,
        until_s=group.number("until_s", math.inf, from_s, math.inf),
    )
    name, meters = group.text("name"), []
    places = _places(group, kind, grid) if group.sound("kind") else []
    for number, place in enumerate(places):
        if grid:
            with group.blaming("at"):
                value = KINDS[kind].limits[0]  # any that passes: the true grid gives the real one
                template = replace(place, value=value, std=std, meter=name)
                reading = ageing.apply(checked(template, grid))
                meters.append(meter(reading, locate(reading, grid), delay_s=number * stagger_s))
    return meters


def _places(group: Section, kind: str, grid: Grid | None) -> list[Reading]:
    if group.table.get("at", "all") == "all":
        return _everywhere(kind, grid) if grid else []
    if not KINDS[kind].at_branch:
        return [Reading(kind, bus, 0.0) for bus in group.items("at", "bus numbers", int)]
    form, places = "[bus, to_bus] or [bus, to_bus, circuit]", []
    for end in group.items("at", form, list):
        if len(end) not in (2, 3) or any(type(number) is not int for number in end):
            group.refuse("at", f"a flow is at {form}, not {end!r:.60}")
        else:
            circuit = end[2] if end[2:] else None
            places.append(Reading(kind, end[0], 0.0, to_bus=end[1], circuit=circuit))
    return places


def _everywhere(kind: str, grid: Grid) -> list[Reading]:
    if not KINDS[kind].at_branch:
        return [Reading(kind, bus, 0.0) for bus in grid.position]
    return [
        Reading(kind, branch.from_bus, 0.0, to_bus=branch.to_bus, circuit=circuit)
        for branch, circuit in zip(grid.branches, grid.circuits, strict=True)
        if branch.in_service
    ]


def _fault(section: Section) -> Instant:
    section.require("at_s", "action", "target")
    target = section.text("target")
    actions = ("kill", "start") if target == BROKER else ("kill", "start", "freeze", "thaw")
    fault = Disruption(section.text("action", among=actions), target)
    return Instant(section.number("at_s", 0.0), fault=fault)
