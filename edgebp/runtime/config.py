"""An agent's configuration file, as docs/reference/fleet.md describes it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from edgebp.formats.grids.load import load_grid
from edgebp.formats.settings import Section, SettingsFile
from edgebp.formats.tables.zones import zone_named
from edgebp.grid.network import Grid
from edgebp.measurement.ageing import Ageing
from edgebp.measurement.kinds import metered
from edgebp.measurement.model_error import MOST_PERCENT, warn_of_slips
from edgebp.measurement.models import MODELS, Model
from edgebp.measurement.prior import Prior
from edgebp.protocol.agent import AGE_STEP_S
from edgebp.protocol.plan import COARSEST_RESOLUTION, HEARTBEATS_S, Plan, Rules
from edgebp.quality.judge import MODES
from edgebp.solver.loopy import METHODS, check_method
from edgebp.transport.brokers import BROKER_KEYS, read_brokers
from edgebp.transport.mqtt import Address

if TYPE_CHECKING:
    from edgebp.outputs.output import Output
    from edgebp.runtime.forecast import ForecastFile
    from edgebp.sources.catalog import PhaseReference
    from edgebp.sources.source import Source

VERSION = 1

OWN_KEYS = ("name", "state", "ageing", "sources", "phase_from")
_PLAN_KEYS = (
    *("grid", "grid_name", "history", "zero_injection", "model", "model_error", "areas"),
    *("forecast", "timezone"),
)
KEYS = (*OWN_KEYS, "outputs", *BROKER_KEYS, *_PLAN_KEYS, *(rule.name for rule in fields(Rules)))
_FADING = ("lifetime_s", "end_std")


@dataclass(frozen=True)
class Config:
    name: str
    plan: Plan
    brokers: tuple[Address, ...]  # in order of preference
    ageing: Ageing = field(default_factory=Ageing)
    age_step_s: float = AGE_STEP_S
    state: Path | None = None
    sources: tuple[Source, ...] = ()
    phase: PhaseReference | None = None  # only where it has PMU angles
    state_folder: Path = Path()  # for markers, which are kept even without a state file
    forecast: ForecastFile | None = None
    outputs: tuple[Output, ...] = ()


class Known(NamedTuple):
    """The grid, model, plan and forecast that a file gives. Each is None if a fault hides it."""

    grid: Grid | None
    model: Model | None
    plan: Plan | None
    forecast: ForecastFile | None


def load_config(
    path: str | os.PathLike[str], broker: str | None = None, *, running: bool = False
) -> Config:
    """Read an agent's configuration file. `broker` is an address in place of the file's. An agent
    that is `running` keeps a copy of its last good forecast, and falls back on that."""
    with SettingsFile(Path(path), KEYS, version=VERSION) as file:
        file.require("name")
        beside = _state(file) if running and "forecast" in file else None
        known = read_plan(file, beside and beside.with_name(f"{beside.name}.forecast"))
        name, phase_from = (_agent(file, key, known.plan) for key in ("name", "phase_from"))
        brokers, state = read_brokers(file, broker), _state(file)
        ageing, age_step_s = read_ageing(file)
        sources, phase = read_sources(file, known, name, phase_from)
        outputs = read_outputs(file, known, name)
    assert name and known.plan
    folder = state.parent if state else _usual_folder(file)
    own = ageing, age_step_s, state, sources, phase, folder
    return Config(name, known.plan, brokers, *own, known.forecast, outputs)


def _agent(file: Section, key: str, plan: Plan | None) -> str | None:
    """Return the agent that a key names: "" if it is absent, None if it is not known to be one."""
    agent = file.text(key)
    if plan and key in file and agent not in plan.area_named:
        some = ", ".join(list(plan.area_named)[:3])
        file.refuse(key, f"{plan.grid.name} has no agent {agent!r} (it has {some}, ...)")
    return agent if plan and file.sound(key) else None


def read_ageing(file: Section) -> tuple[Ageing, float]:
    """Return the rules of `[ageing]`, and the step in which readings age, in seconds."""
    ageing = file.section("ageing", ("step_s", "lifetime_s", "meters", *metered()))
    meters = ageing.section("meters", None)
    rules = Ageing(
        ageing.fading(),
        {kind: ageing.section(kind, _FADING).fading() for kind in metered()},
        {meter: meters.section(meter, _FADING).fading() for meter in meters.table},
    )
    return rules, ageing.number("step_s", AGE_STEP_S, 0.01, 3600)


def read_sources(
    file: Section, known: Known, agent: str | None, phase_from: str | None
) -> tuple[tuple[Source, ...], PhaseReference | None]:
    """Return the file's sources and phase reference, as `sources.catalog.read_sources` does."""
    if "sources" not in file:
        return (), None
    from edgebp.sources import catalog, source  # an agent without any does not pay for them

    site = source.Site(known.grid, known.model, known.plan, agent)
    return catalog.read_sources(file, site, phase_from)


def read_outputs(file: Section, known: Known, agent: str | None) -> tuple[Output, ...]:
    """Return the outputs of that agent's file, or with no agent those of a monitor's."""
    if "outputs" not in file:
        return ()
    from edgebp.outputs import catalog  # an agent without any does not pay for them
    from edgebp.sources.source import Site

    return catalog.read_outputs(file, Site(known.grid, known.model, known.plan, agent))


def _state(file: Section) -> Path | None:
    if file.table.get("state") is False:
        return None
    return file.file("state") or _usual_folder(file) / f"{file.text('name')}.state"


def _usual_folder(file: Section) -> Path:
    """Return the folder that systemd gives for state, or else that of the file."""
    return Path(os.environ.get("STATE_DIRECTORY", "").split(":")[0] or file.path.parent)


def _forecast(file: Section, grid: Grid | None, copy: Path | None) -> ForecastFile | None:
    zone, name = None, file.text("timezone")
    if "timezone" in file and file.sound("timezone"):
        with file.blaming("timezone"):
            zone = zone_named(name)
    if file.file("forecast") and grid and file.sound("timezone"):
        from edgebp.runtime.forecast import ForecastFile  # an agent without one does not pay for it

        with file.blaming("forecast"):
            return ForecastFile(file, grid, zone, copy)
    return None


def read_plan(file: Section, forecast_copy: Path | None = None) -> Known:
    file.require("grid")
    source, name, history_file = file.grid(), file.text("grid_name"), file.file("history")
    grid, history = None, {}
    if source:
        with file.blaming("grid"):
            grid = load_grid(source)
            grid = replace(grid, name=name or grid.name)
    if grid and history_file:
        from edgebp.formats.history import read_history  # an agent without one does not pay for it

        with file.blaming("history"):
            history = read_history(history_file, grid)
    forecast = _forecast(file, grid, forecast_copy)
    rules = Rules(
        heartbeat_s=file.number("heartbeat_s", Rules.heartbeat_s, *HEARTBEATS_S),
        bad_data=file.text("bad_data", Rules.bad_data, among=MODES),
        threshold=file.number("threshold", Rules.threshold, 1e-3),
        method=file.text("method", Rules.method, among=METHODS),
        damping=file.flag("damping", Rules.damping),
        resolution=file.number("resolution", Rules.resolution, 0, COARSEST_RESOLUTION),
    )
    with file.blaming("resolution"):
        rules.check()
    listed = file.section("areas", None)
    areas = {name: listed.buses(name, grid) for name in listed.table}
    model = MODELS[file.text("model", "dc", among=MODELS)]
    percent = file.number("model_error", 0.0, 0, MOST_PERCENT)
    if file.sound("model"):
        with file.blaming("method"):
            check_method(rules.method, model, percent, "forecast" in file)
    zero_injection, plan = file.flag("zero_injection", False), None
    if grid:
        whole = {name: buses for name, buses in areas.items() if listed.sound(name)}
        if file.sound("model_error"):
            warn_of_slips(grid, percent)
        parts = forecast.forecast.parts if forecast else ()
        prior = Prior(grid, history, zero_injection, model, model_error=percent, forecast=parts)
        plan = plan_areas(file, "areas", prior, whole, rules)
    plan = plan if listed.sound(*areas) else None
    return Known(grid, model if file.sound("model") else None, plan, forecast)


def plan_areas(
    file: Section,
    key: str,
    prior: Prior,
    areas: Mapping[str, Sequence[int]],
    rules: Rules | None = None,
) -> Plan | None:
    """Return the plan with these areas, or None after noting their faults under `key`."""
    plan = None
    with file.blaming(key):
        plan = Plan(prior, areas, rules)
    return plan if file.sound(key) else None


def write_config(path: Path, settings: Mapping[str, Any]) -> None:
    """Write a file that `load_config` reads back as these settings."""
    import tomli_w  # an agent only reads

    path.write_text(tomli_w.dumps({"version": VERSION, **settings}), encoding="utf-8")
