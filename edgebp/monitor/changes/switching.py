"""Breakers, taps and shunts that move, and what a branch carried when it opened."""

from __future__ import annotations

from collections.abc import Iterator

from msgspec import Struct

from edgebp.monitor.changes.look import Look, News, place_of, sentence
from edgebp.monitor.known_grid import Key, key_of
from edgebp.monitor.wording import FORECAST, called
from edgebp.protocol.wire.documents import Document
from edgebp.protocol.wire.estimate import basis

CLOSED = "is reported closed"
RECENT_S = 60.0  # within which a good estimate tells what a branch carried


class Switching(Struct):
    positions: dict[tuple[Key, str], str] = {}  # by place and piece of equipment
    flows: dict[Key, tuple[float, bool, float]] = {}  # the last good one; if forecast; and when

    def changes(self, look: Look) -> News:
        for row, what, position in _positions(look.state):
            before = self.positions.get(key := (key_of(row), what))
            self.positions[key] = position
            if before in (None, position):
                continue
            words, about = sentence(f"{called(row)} {position}"), place_of(row)
            flow_mw, forecast, at = self.flows.get(key[0], (0.0, False, 0.0))
            if before == CLOSED and look.time - at < RECENT_S:
                unit = look.wording.scale.at("flow", row["bus"], row["to_bus"])
                words += f" It carried {FORECAST * forecast}{unit.amount(abs(flow_mw))}."
                about["flow_mw"] = flow_mw
            yield words, about
        for row in look.state["branches"]:
            if (
                row["closed"]
                and look.is_good(row)
                and (rests_on := basis(row, "flow_mw")) != "none"
            ):
                self.flows[key_of(row)] = row["flow_mw"], rests_on == "forecast", look.time


def _positions(state: Document) -> Iterator[tuple[Document, str, str]]:
    """Yield each known position: its bus or branch, which equipment it is of, and it in words."""
    for branch in state["branches"]:
        if branch.get("presumed_open") and branch["closed"] is None:
            yield branch, "breaker", "is presumed open"
        elif branch["closed"] is not None:
            at = " and ".join(f"bus {bus}" for bus in sorted(branch["open_at"]))
            opened = f"is reported open at {at}" if at else "is open"
            yield branch, "breaker", CLOSED if branch["closed"] else opened
        for tap in branch["taps"]:
            yield branch, f"tap {tap['bus']}", f"has its tap at {tap['position']}"
    for bus in state["buses"]:
        for shunt in bus["shunts"]:
            name = shunt["name"] or shunt["circuit"]
            words = f"has {shunt['sections']} of the sections of shunt {name!r} in"
            yield bus, f"shunt {shunt['circuit']}", words
