"""Overloads and voltages past their limits, each with its beginning and its end."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from msgspec import Struct

from edgebp.monitor.changes.look import LASTING_S, duration, place_of
from edgebp.monitor.known_grid import Key, key_of
from edgebp.monitor.wording import STATES, Wording, called
from edgebp.protocol.wire.documents import Document
from edgebp.quality.limits import WATCHED, Alarm, AlarmKind, alarms
from edgebp.solver.basis import basis


class AlarmChange(NamedTuple):
    kind: AlarmKind
    row: Document
    text: str
    alarm: Alarm | None  # None if it has ended


class Raised(Struct):
    place: Document
    began: float
    known_at: float
    worst: float


class AlarmChanges(Struct):
    """Tells which alarms have begun or ended. One that has begun stands while it is more likely
    than not, so that a value near its limit does not raise it again and again."""

    standing: dict[tuple[AlarmKind, Key], Raised] = {}

    def since_last(
        self, tables: Document, wording: Wording, time: float, speed: float = 1.0
    ) -> Iterator[AlarmChange]:
        """Yield the changes. A row that `tables` lacks counts as unknown."""
        for alarm in alarms(tables):
            if (key := (alarm.kind, key_of(alarm.row))) not in self.standing:
                place = place_of(alarm.row) | {"name": alarm.row.get("name")}
                self.standing[key] = Raised(place, time, time, alarm.value)
                yield AlarmChange(alarm.kind, alarm.row, wording.alarm(alarm), alarm)
        if not self.standing:
            return
        rows = {key_of(row): row for row in (*tables["buses"], *tables["branches"])}
        for (kind, place_key), raised in list(self.standing.items()):
            row, column, state = rows.get(place_key, {}), WATCHED[kind][1], STATES[kind]
            loading, probability = kind == "overload", row.get(f"{kind}_probability")
            what = called(raised.place) if loading else f"the voltage at {called(raised.place)}"
            if probability is None or basis(row, column) == "none":
                if time - raised.known_at < LASTING_S:
                    continue
                words = f"{what} was {state}, and {'its loading ' * loading}is now unknown"
            elif probability > 0.5:
                worse = min if kind == "low_voltage" else max
                raised.known_at, raised.worst = time, worse(raised.worst, row[column])
                continue
            else:
                worst = wording.unit(kind, place_key[0]).amount(raised.worst)
                lasted = duration((time - raised.began) * speed)
                words = f"{what} is no longer {state}: it lasted {lasted}, and reached {worst}"
            del self.standing[kind, place_key]
            yield AlarmChange(kind, raised.place, words, None)
