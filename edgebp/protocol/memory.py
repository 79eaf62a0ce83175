"""What an agent carries over a restart, or to another plan: its readings, what ageing knows of
them, and the equipment. Earlier releases saved no ageing, and pass over it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import msgspec

from edgebp.errors import InputError, ProtocolError
from edgebp.grid.network import Grid
from edgebp.grid.sensitivity import Origin, Sign
from edgebp.grid.succession import successor
from edgebp.measurement.drift import Drift
from edgebp.measurement.meters import FADING_PER_S, Jump, Meter
from edgebp.measurement.reading import Quantity, Reading, locate, numbers
from edgebp.measurement.stuck import Repeats
from edgebp.protocol.agent import Agent
from edgebp.protocol.wire import documents
from edgebp.protocol.wire.breakers import BreakerRow, PositionRow
from edgebp.protocol.wire.typed import Typed
from edgebp.quality.events import Event, Wait
from edgebp.quality.intake import Intake
from edgebp.quality.verdict import Cause, Doubt


class _Wait(Typed, frozen=True):
    age_s: float
    near: tuple[int, int] | None  # the event's bus, and for how many branches it is near
    patient: bool


class _Ageing(Typed, frozen=True, omit_defaults=True):
    drift: Drift
    repeats: Repeats | None = None
    peak: float = 0.0
    widening: float = 0.0
    jump: Jump | None = None
    wait: _Wait | None = None


class _Stuck(Typed, frozen=True):
    kind: str
    bus: int
    to_bus: int | None
    circuit: int | None
    meter: str
    value: float
    left_s: float
    repeats: Repeats


class _Event(Typed, frozen=True):
    bus: int
    to_bus: int | None
    circuit: int | None
    sign: Sign
    size_mw: float
    age_s: float
    serial: int
    usual: bool


def remember(agent: Agent, now: float) -> dict[str, Any]:
    grid, intake = agent.plan.grid, agent.home.readings.intake
    readings = [
        documents.reading_to_json(replace(meter.reading, age_s=now - meter.taken_at, time=None))
        | ({"ageing": _ageing_of(meter, intake, now).to_json()} if meter.ages else {})
        for meter in agent.home.area.meters
    ]
    breakers, positions = agent.equipment.rows(grid.position)
    stuck = [
        _Stuck(key[0].kind, *numbers(key[0], grid), key[1], value, left_s, repeats)
        for key, value in intake.stuck.values.items()
        for left_s, repeats in [(intake.stuck.until[key] - now, intake.stuck.repeats[key])]
    ]
    events = [
        _Event(*_place(e.origin, grid), e.origin.sign, e.size_mw, now - e.at, e.serial, e.usual)
        for e in intake.events.known.values()
    ]
    more: dict[str, Sequence[Typed]] = {"positions": positions, "stuck": stuck, "events": events}
    return {"readings": readings, "breakers": [row.to_json() for row in breakers]} | {
        key: [row.to_json() for row in rows] for key, rows in more.items() if rows
    }


def hand_over(old: Agent, new: Agent, now: float) -> list[str]:
    """Move readings and positions to a new plan's agent and circuits. Return why any are lost."""
    memory, grid, complaints = remember(old, now), old.plan.grid, []
    for entries in memory.values():
        for entry in [each for each in entries if each.get("to_bus") is not None]:
            ends = entry["bus"], entry["to_bus"]
            circuit = grid.circuits[grid.find_branch(*ends, entry.get("circuit"))]
            entry["circuit"] = successor(grid, new.plan.grid, *ends, circuit)
            if entry["circuit"] is None:
                entries.remove(entry)
                complaints.append(f"branch {ends[0]}-{ends[1]}/{circuit} is no longer known")
    return complaints + recall(new, memory, 0.0, now)


def recall(agent: Agent, memory: dict[str, Any], downtime_s: float | None, now: float) -> list[str]:
    """Give an agent what `remember` returned, and return why any entry no longer fits.

    Readings come back older by the downtime, or not at all if that is unknown.
    """
    complaints = []
    for key, row in (("breakers", BreakerRow), ("positions", PositionRow)):
        for entry in memory.get(key, ()):
            try:
                agent.equipment.hear_rows([row.from_json(entry)])
            except ProtocolError as error:
                complaints.append(str(error))
    if downtime_s is None:
        return complaints
    # Events come last, since the readings have been widened by them already.
    for key, restore in (
        ("readings", _recall_reading),
        ("stuck", _recall_stuck),
        ("events", _recall_event),
    ):
        for entry in memory.get(key, ()):
            try:
                restore(agent, entry, now - downtime_s, now)
            except (InputError, msgspec.ValidationError) as error:
                complaints.append(str(error))
    return complaints


def _ageing_of(meter: Meter, intake: Intake, now: float) -> _Ageing:
    wait = None
    if held := intake.events.awaited.get(meter):
        wait = _Wait(now - held.since, held.doubt and held.doubt[1:], held.patient)
    repeats = intake.stuck.repeats.get(meter.key)
    return _Ageing(meter.drift, repeats, meter.peak, meter.widening, meter.jump, wait)


def _place(origin: Origin, grid: Grid) -> tuple[int, int | None, int | None]:
    bus, _, branch = origin
    return (bus, None, None) if branch < 0 else numbers(Quantity("flow", bus, branch), grid)


def _recall_reading(agent: Agent, entry: dict[str, Any], saved_at: float, now: float) -> None:
    reading, intake = documents.reading_from_json(entry), agent.home.readings.intake
    known = msgspec.convert(entry["ageing"], _Ageing) if "ageing" in entry else None
    agent.feed(replace(reading, age_s=reading.age_s + now - saved_at), now)
    table = agent.home.area.meters
    if not (known and (meter := table.get((locate(reading, agent.plan.grid), reading.meter)))):
        return
    meter.drift, meter.jump, meter.peak = known.drift, known.jump, known.peak
    # The whole fleet may have been down, and then nobody can tell what has happened meanwhile.
    meter.widening = known.widening + meter.stated_variance * FADING_PER_S * (now - saved_at)
    table.reweigh(meter, now)
    if known.repeats:
        intake.stuck.repeats[meter.key] = known.repeats
    if known.jump:
        intake.events.note_jump(meter)
    if wait := known.wait:
        near = wait.near if wait.near and wait.near[0] in agent.plan.area_of else None
        doubt = Doubt(Cause.EVENT, *near) if near else None
        intake.events.awaited[meter] = Wait(saved_at - wait.age_s, doubt, wait.patient)


def _recall_stuck(agent: Agent, entry: dict[str, Any], saved_at: float, now: float) -> None:
    row, stuck = msgspec.convert(entry, _Stuck), agent.home.readings.intake.stuck
    reading = Reading(row.kind, row.bus, row.value, to_bus=row.to_bus, circuit=row.circuit)
    key = locate(reading, agent.plan.grid), row.meter
    # It has had no chance to repeat itself while the agent was down.
    stuck.values[key], stuck.until[key], stuck.repeats[key] = (
        row.value,
        now + row.left_s,
        row.repeats,
    )


def _recall_event(agent: Agent, entry: dict[str, Any], saved_at: float, now: float) -> None:
    row, grid = msgspec.convert(entry, _Event), agent.plan.grid
    branch = -1 if row.to_bus is None else grid.find_branch(row.bus, row.to_bus, row.circuit)
    origin = Origin(grid.find_bus(row.bus), row.sign, branch)
    event = Event(origin, row.size_mw, saved_at - row.age_s, row.serial, row.usual)
    agent.home.readings.events.keep(event)
