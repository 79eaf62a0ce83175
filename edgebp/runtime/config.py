"""An agent's configuration file, as docs/agents.md describes it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from edgebp.formats.grids.load import load_grid
from edgebp.formats.history import read_history
from edgebp.formats.settings import Section
from edgebp.inference.audit import MODES
from edgebp.inference.estimator import METHODS, check_method
from edgebp.measurement.ageing import Ageing
from edgebp.measurement.models import MODELS
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import METER_KINDS
from edgebp.protocol.agent import AGE_STEP_S
from edgebp.protocol.plan import Plan, Rules
from edgebp.transport.brokers import BROKER_KEYS, read_brokers
from edgebp.transport.mqtt import Address

if TYPE_CHECKING:
    from edgebp.sources.catalog import PhaseReference
    from edgebp.sources.source import Source

VERSION = 1

OWN_KEYS = ("name", "state", "ageing", "sources", "phase_from")
_PLAN_KEYS = ("grid", "grid_name", "history", "zero_injection", "model", "areas")
KEYS = (*OWN_KEYS, *BROKER_KEYS, *_PLAN_KEYS, *(rule.name for rule in fields(Rules)))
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


def load_config(path: str | os.PathLike[str], broker: str | None = None) -> Config:
    """`broker` is an address in place of the file's."""
    file = Section.read(Path(path), KEYS, version=VERSION)
    file.require("name", "grid")
    plan, name = read_plan(file), file.text("name")
    for key in ("name", "phase_from"):
        if (agent := file.text(key, name)) not in plan.area_named:
            some = ", ".join(list(plan.area_named)[:3])
            raise file.fault(key, f"{plan.grid.name} has no agent {agent!r} (it has {some}, ...)")
    ageing = file.section("ageing", ("step_s", "lifetime_s", "meters", *METER_KINDS))
    meters = ageing.section("meters", None)
    return Config(
        name,
        plan,
        read_brokers(file, broker),
        Ageing(
            ageing.fading(),
            {kind: ageing.section(kind, _FADING).fading() for kind in METER_KINDS},
            {meter: meters.section(meter, _FADING).fading() for meter in meters.table},
        ),
        ageing.number("step_s", AGE_STEP_S, 0.01, 3600),
        _state(file),
        *_sources(file, plan, name),
    )


def _sources(
    file: Section, plan: Plan, name: str
) -> tuple[tuple[Source, ...], PhaseReference | None]:
    if "sources" not in file:
        return (), None
    from edgebp.sources.catalog import read_sources  # an agent without any does not pay for them

    return read_sources(file, plan, name)


def _state(file: Section) -> Path | None:
    if file.table.get("state") is False:
        return None
    folder = os.environ.get("STATE_DIRECTORY", "").split(":")[0]  # as systemd sets it
    return file.file("state") or Path(folder or file.path.parent, f"{file.text('name')}.state")


def read_plan(file: Section) -> Plan:
    source, history_file = file.grid(), file.file("history")
    with file.blaming("grid"):
        grid = load_grid(source)
    grid = replace(grid, name=file.text("grid_name") or grid.name)
    with file.blaming("history"):
        history = read_history(history_file, grid) if history_file else {}
    rules = Rules(
        heartbeat_s=file.number("heartbeat_s", Rules.heartbeat_s, 0.05, 60),
        bad_data=file.text("bad_data", Rules.bad_data, among=MODES),
        threshold=file.number("threshold", Rules.threshold, 1e-3),
        method=file.text("method", Rules.method, among=METHODS),
        damping=file.flag("damping", Rules.damping),
    )
    listed = file.section("areas", None)
    areas = {name: listed.items(name, "bus numbers", int) for name in listed.table}
    model = MODELS[file.text("model", "dc", among=MODELS)]
    with file.blaming("method"):
        check_method(rules.method, model)
    prior = Prior(grid, history, file.flag("zero_injection", False), model)
    with file.blaming("areas"):
        return Plan(prior, areas, rules)


def write_config(path: Path, settings: Mapping[str, Any]) -> None:
    """Write a file that `load_config` reads back as these settings."""
    import tomli_w  # an agent only reads

    path.write_text(tomli_w.dumps({"version": VERSION, **settings}), encoding="utf-8")
