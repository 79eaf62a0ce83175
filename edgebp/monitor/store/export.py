"""A store's estimates, readings and events as tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from datetime import datetime, tzinfo
from typing import Any

from edgebp.formats import results
from edgebp.formats.writers import Writer
from edgebp.measurement.kinds import estimated
from edgebp.monitor.changes.look import meter_of
from edgebp.monitor.store.database import Store, time_of
from edgebp.protocol.wire.documents import Document
from edgebp.protocol.wire.estimate import observable

READING_COLUMNS = "time", "kind", "bus", "to_bus", "circuit", "meter", "value", "std"
EVENT_COLUMNS = "time", "number", "event", "text", "bus", "to_bus", "circuit", "cleared"

Batch = tuple[list[str], list[list[Any]]]  # a heading, and rows under it


def label(time: float, zone: tzinfo) -> str:
    return datetime.fromtimestamp(time, zone).isoformat(" ", "milliseconds")


class Export:
    """The rows of a store from one time to another, with their cells as a writer takes them."""

    def __init__(
        self,
        store: Store,
        span: tuple[float, float],
        zone: tzinfo,
        writer: Writer,
        progress: Callable[[int, int], object] | None = None,
    ) -> None:
        self._store, self._span, self._zone = store, span, zone
        self._writer, self._progress = writer, progress

    def _time(self, time: float) -> Any:
        return self._writer.time(label(time, self._zone))

    def _states(self, *, one_a_time: bool = False) -> Iterator[Document]:
        moments = self._store.between(*self._span)
        if one_a_time:  # A replay's clock stands still before it begins and after it ends.
            moments = list({moment.time: moment for moment in moments}.values())
        for done, moment in enumerate(moments, 1):
            if state := self._store.state(moment):
                yield state
            if self._progress:
                self._progress(done, len(moments))

    def estimates(self) -> Iterator[Batch]:
        """Yield each moment's live values, in the rows of `estimate --series`."""
        for state in self._states(one_a_time=True):
            live = {t: [_whole(r) for r in state[t] if r["live"]] for t in ("buses", "branches")}
            heading, rows = results.table(live, state["verdict"], self._writer.text, named=True)
            time = self._time(time_of(state))
            yield ["time", *heading], [[time, *row] for row in rows]

    def readings(self) -> Iterator[Batch]:
        """Yield each reading once, from those in force at the start, and each new position."""
        last: dict[object, object] = {}
        for state in self._states():
            found: list[list[Any]] = []
            for row in state["readings"]:
                meter = meter_of(row)
                if row.get("time") is not None and last.get(meter) != (row["time"], row["value"]):
                    last[meter] = row["time"], row["value"]
                    name = self._writer.text(row["meter"] or "")
                    found.append([row["time"], *meter[:-1], name, row["value"], row["stated_std"]])
            # A position comes before the readings that it bears on, and makes no time of its own.
            time = min((row[0] for row in found), default=time_of(state))
            moved = [(at, p) for at, p in _positions(state) if last.get(at) != p]
            last.update(moved)
            rows: list[list[Any]] = [[time, *at, "", position, None] for at, position in moved]
            rows += sorted(found, key=lambda row: row[0])
            yield [*READING_COLUMNS], [[self._time(row[0]), *row[1:]] for row in rows]

    def events(self) -> Iterator[Batch]:
        for event in self._store.events_between(*self._span):
            cells = {"time": self._time(time_of(event)), "text": self._writer.text(event["text"])}
            yield [*EVENT_COLUMNS], [[*map((event | cells).get, EVENT_COLUMNS)]]


def _whole(row: Document) -> Document:
    """Return a row with the flags and standard deviations that an older agent leaves out."""
    lacking: Document = {}
    for _, (value, std, known) in estimated():
        if value in row:
            lacking |= {std: None, known: observable(row, value)}
    return lacking | row


def _positions(state: Document) -> Iterator[tuple[tuple[object, ...], int]]:
    """Yield each reported position, after the kind and the place of its equipment."""
    for branch in state["branches"]:
        ends = {branch["bus"]: branch["to_bus"], branch["to_bus"]: branch["bus"]}
        for bus in ends.keys() & {*branch["open_at"], *branch["closed_at"]}:
            yield ("breaker", bus, ends[bus], branch["circuit"]), int(bus in branch["closed_at"])
        for tap in branch["taps"]:
            yield ("tap", tap["bus"], ends[tap["bus"]], branch["circuit"]), tap["position"]
    for entry in state["buses"]:
        for shunt in entry["shunts"]:
            yield ("shunt", entry["bus"], None, shunt["circuit"]), shunt["sections"]
