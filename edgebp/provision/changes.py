"""What a run of `provision` is about to change for the whole fleet."""

from __future__ import annotations

import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import asdict

from edgebp.formats.tables.table import listed
from edgebp.protocol.plan import Rules
from edgebp.provision.contents import FORECAST, Settings
from edgebp.provision.devices import MONITOR, Device
from edgebp.provision.order import MONITORS_FILE
from edgebp.provision.output import Files, Output

_DEFAULTS = {"model": "dc", "zero_injection": False, "grid_name": None, "broker": None}
_DEFAULTS |= {"grid": None, "history": None, "model_error": None, **asdict(Rules())}
_DEFAULTS |= {"forecast": None, "timezone": None}


def fleet_changes(
    output: Output, files: Files, before: Sequence[str], members: Sequence[Device], regrouped: bool
) -> list[str]:
    """Return a line for each change to the whole fleet. `before` has the last run's identities.
    `regrouped` says that the forecast has other buses or groups."""
    if not (old := output.settings(MONITORS_FILE)):
        return []
    new = tomllib.loads(files[MONITORS_FILE].content.decode())
    had = {device.name for device in map(Device.identified, before) if device.role == "agent"}
    has = {device.name for device in members if device.role == "agent"}
    return [
        *_settings(output, files, old, new),
        *_forecast(output, files, old, new, regrouped=regrouped),
        *_agents(output, files, old, new, had, has),
    ]


def _settings(output: Output, files: Files, old: Settings, new: Settings) -> Iterator[str]:
    for key, default in _DEFAULTS.items():
        was, now = old.get(key, default), new.get(key, default)
        copy = f"{MONITOR.folder}/{now}" if key in ("grid", "history") else ""
        if was != now:
            yield f"{key}: from {_shown(was)} to {_shown(now)}"
        elif copy in files and files[copy].content != output.read(copy):
            yield f"{key}: its file has changed"
    for key in sorted(
        {"model_error", "forecast", "outputs", "resolution"} & (new.keys() - old.keys())
    ):
        yield f"earlier releases refuse {key}: give their devices the new kit with the bundle"


def _forecast(
    output: Output, files: Files, old: Settings, new: Settings, *, regrouped: bool
) -> Iterator[str]:
    if "forecast" not in old.keys() & new.keys():
        return
    copy = f"{MONITOR.folder}/{FORECAST}"
    replaced = copy in files and files[copy].content != output.read(copy)
    if regrouped:
        yield "forecast: other buses or groups, which is a change of plan"
    elif replaced or any(old.get(key) != new.get(key) for key in ("forecast", "timezone")):
        yield "forecast: new values, which is no change of plan"


def _agents(
    output: Output, files: Files, old: Settings, new: Settings, had: set[str], has: set[str]
) -> Iterator[str]:
    kept = sorted(had & has)
    areas = old.get("areas", {}), new.get("areas", {})
    own = {
        name: (output.settings(path), tomllib.loads(files[path].content.decode()))
        for name in kept
        for path in [f"{name}/agent.toml"]
    }
    groups = {
        "agents that leave": sorted(had - has),
        "agents that join": sorted(has - had),
        "agents with other buses": [n for n in kept if areas[0].get(n) != areas[1].get(n)],
        "agents on another broker": [
            name
            for name, (was, now) in own.items()
            if was.get("broker") != now["broker"] and now["broker"] != new["broker"]
        ],
        "agents that lose all their sources": [
            name for name, (was, now) in own.items() if was.get("sources") and "sources" not in now
        ],
        "agents that gain outputs, which earlier releases refuse": [
            name for name, (was, now) in own.items() if "outputs" in now.keys() - was.keys()
        ],
    }
    yield from (f"{what}: {listed(names)}" for what, names in groups.items() if names)
    for was, now in ([each.get("phase_from") for each in own[name]] for name in kept[:1]):
        if was != now:
            yield f"phase_from: from {_shown(was)} to {_shown(now)}"


def _shown(value: object) -> str:
    if isinstance(value, list):
        return " and ".join(map(str, value))
    return str(value).lower() if isinstance(value, bool | None) else str(value)
