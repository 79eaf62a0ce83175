"""What an agent carries over a restart, or to another plan: its readings and the equipment."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from edgebp.errors import InputError, ProtocolError
from edgebp.grid.succession import successor
from edgebp.protocol.agent import Agent
from edgebp.protocol.wire import documents
from edgebp.protocol.wire.breakers import BreakerRow, PositionRow


def remember(agent: Agent, now: float) -> dict[str, Any]:
    readings = (
        replace(meter.reading, age_s=now - meter.taken_at, time=None)
        for meter in agent.home.area.meters
    )
    breakers, others = agent.equipment.rows(agent.plan.grid.position)
    return {
        "readings": [documents.reading_to_json(reading) for reading in readings],
        "breakers": [row.to_json() for row in breakers],
    } | ({"positions": [row.to_json() for row in others]} if others else {})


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
    for entry in memory["readings"] if downtime_s is not None else ():
        try:
            reading = documents.reading_from_json(entry)
            agent.feed(replace(reading, age_s=reading.age_s + (downtime_s or 0.0)), now)
        except InputError as error:
            complaints.append(str(error))
    return complaints
