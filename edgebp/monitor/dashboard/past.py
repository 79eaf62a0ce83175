"""A watcher's past: what waits to be stored, and the stored moments and events as the page asks."""

from __future__ import annotations

import math
import threading
import zlib
from collections import deque
from collections.abc import Sequence
from functools import lru_cache

import msgspec

from edgebp.errors import EdgebpError, InputError
from edgebp.formats.grids import native
from edgebp.grid.network import Grid
from edgebp.measurement.operating_point import OperatingPoint
from edgebp.monitor.dashboard.event_log import MOST_EVENTS, EventLog
from edgebp.monitor.dashboard.history import History, true_rows
from edgebp.monitor.known_grid import key_of
from edgebp.monitor.store.database import Moment, NewMoment, Store, time_of
from edgebp.protocol.wire.documents import Document

MOMENT_S = 1.0  # between moments with no event and no new reading
MEMORY_S = 30.0  # between copies of the log's memory, with no event
MOST_WAITING, MOST_WAITING_EVENTS = 16, 20_000  # while the disk is slow or full
EVENTS_A_PAGE = 100
_OF_LAYOUT = "kinds", "levels"


class Past:
    """The store behind a watcher. `keep` never waits for the disk: `flush` does, on any thread."""

    def __init__(self, store: Store, log: EventLog) -> None:
        self.store, self.history, self._log = store, History(store), log
        self.identity: str = store.about("identity")
        self.problem: str | None = None
        self._grid_name: str | None = store.about("grid")
        self._moments = deque[NewMoment](maxlen=MOST_WAITING)
        self._events = deque[Document](maxlen=MOST_WAITING_EVENTS)
        self._memory: bytes | None = None
        self._waiting, self._writing = threading.Lock(), threading.Lock()
        self._kept_at = self._remembered_at = -math.inf
        self._layout: Document = {}
        self._grid_file: tuple[Grid | None, str | None] = None, None
        self.layout = lru_cache(maxsize=2)(store.layout)
        self.grid = lru_cache(maxsize=1)(store.grid)
        first, last = store.after(-math.inf), store.newest()
        self.first = first and first.time
        self._run = last.run if last else 0
        self._readings = 0  # the log's count of them, at the last look
        self._gaps = -1  # the log's, at the last moment kept
        if events := store.events_before(math.inf, MOST_EVENTS):
            self._resume(events, (last and store.state(last)) or events[-1])

    def _resume(self, events: list[Document], last: Document) -> None:
        store = self.store
        try:
            self._log.resume(events, store.about("memory"), last["time"])
        except (zlib.error, msgspec.DecodeError) as error:
            raise InputError(f"{store.path}: this store is damaged: {error}") from None

    def summary(self) -> Document:
        """Return the state's field on the store."""
        kept = self.store.path is not None
        return {"id": self.identity, "file": kept, "first": self.first, "ok": not self.problem}

    # Keeping.

    def keep(
        self,
        state: Document,
        events: Sequence[Document],
        grid: Grid | None,
        truth: OperatingPoint | None,
    ) -> None:
        """Set a look's events aside for the next flush, and its state if that is due."""
        time, memory = state["time"], None
        before, self._readings = self._readings, self._log.memory.meters.readings
        if not (events or self._readings != before or abs(time - self._kept_at) >= MOMENT_S):
            return
        if self.store.path and (events or abs(time - self._remembered_at) >= MEMORY_S):
            memory, self._remembered_at = msgspec.msgpack.encode(self._log.memory), time
        rank = max((1 if event["event"] == "verdict" else 2 for event in events), default=0)
        own = {key: value for key, value in state.items() if key not in _OF_LAYOUT}
        own |= true_rows(state, truth) if truth else {}
        layout = self._layout_of(state, grid)
        with self._waiting:
            overflowing = self.problem and len(self._moments) == MOST_WAITING
            if self._gaps != self._log.gaps or overflowing:
                self._gaps, self._run = self._log.gaps, self._run + 1
            self._moments.append(NewMoment(time_of(state), self._run, rank, layout, own))
            self._events += events
            self._memory, self._grid_name = memory or self._memory, state["grid"] or self._grid_name
        self._kept_at, self.first = time, min(self.first or math.inf, time_of(state))

    def _layout_of(self, state: Document, grid: Grid | None) -> Document:
        if grid is not self._grid_file[0]:
            self._grid_file = grid, native.dump(native.GridFile.of(grid)) if grid else None
        keys = {table: list(map(key_of, state[table])) for table in ("buses", "branches")}
        layout = {key: state[key] for key in _OF_LAYOUT}
        layout |= {"keys": keys, "grid_file": self._grid_file[1]}
        self._layout = self._layout if layout == self._layout else layout
        return self._layout

    @property
    def waiting(self) -> int:
        return len(self._moments)

    def flush(self) -> None:
        """Write what has been set aside. If that fails it waits on, and `problem` says why."""
        with self._writing:
            with self._waiting:
                moments, events, memory = list(self._moments), list(self._events), self._memory
            if not moments:
                return
            about = {"grid": self._grid_name} | (
                {"memory": zlib.compress(memory)} if memory else {}
            )
            try:
                self.store.write(moments, events, about)
            except EdgebpError as error:
                self.problem = f"{error}. Events are held, and the state is not being stored."
                return
            with self._waiting:
                written = {*map(id, moments), *map(id, events)}
                for waiting in self._moments, self._events:
                    while waiting and id(waiting[0]) in written:
                        waiting.popleft()
                self._memory = None if self._memory is memory else self._memory
            self.problem = None
            if self.store.disk_full:
                cause = "the disk is full, so the store thins the old before it has its size"
                self.problem = f"{self.store.path}: {cause}."

    # Reading, for which a thread is needed.

    def catch_up(self) -> None:
        """Store what waits, so that it can be read. A failing store is left to the next flush."""
        if not self.problem:
            self.flush()

    def moment(self, time: float, step: int = 0) -> Moment | None:
        """Return the moment that held at that time, or else the nearest. A `step` of -1 or 1 asks
        for the one before it or after."""
        self.catch_up()
        store = self.store
        found = store.after(time) if step > 0 else store.before(time, or_at=not step)
        return found or store.before(time) or store.after(time)

    def state(self, time: float, step: int = 0) -> Document | None:
        """Return the state of such a moment. Its `gap` says that none was recorded at that time."""
        if not ((moment := self.moment(time, step)) and (state := self.store.state(moment))):
            return None
        following = self.store.after(moment.time)
        left = following is not None and following.run != moment.run and time > moment.time
        gap = not step and (left or time < moment.time)
        layout = self.layout(moment.layout)
        about = {"layout": moment.layout, "gap": gap, "next": following and following.time}
        return state | {key: layout[key] for key in _OF_LAYOUT} | {"moment": about}

    def events(self, recent: Sequence[Document], before: float, until: float, but: str) -> Document:
        """Return a page of events before a number and up to a time, `but` those of one kind. The
        `recent` ones may not be in the store yet."""
        wanted = EVENTS_A_PAGE + 1
        found = [
            e for e in recent if e["number"] < before and time_of(e) <= until and e["event"] != but
        ]
        if len(found) < wanted:
            before = min(before, recent[0]["number"]) if recent else before
            found[:0] = self.store.events_before(before, wanted - len(found), until, but)
        return {"events": found[-EVENTS_A_PAGE:], "more": len(found) >= wanted}
