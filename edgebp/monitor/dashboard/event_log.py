"""The event log: what has changed from one look at a fleet to the next, with the time."""

from __future__ import annotations

import json
import zlib
from collections import deque
from collections.abc import Iterable
from pathlib import Path

import msgspec
from msgspec import Struct, field

from edgebp.errors import InputError
from edgebp.monitor.changes.alarms import AlarmChanges
from edgebp.monitor.changes.coverage import Coverage
from edgebp.monitor.changes.faults import Faults, Rejections
from edgebp.monitor.changes.fleet import Presence, Sources, Verdicts
from edgebp.monitor.changes.look import Look, News, duration, place_of, sentence
from edgebp.monitor.changes.meters import Meters
from edgebp.monitor.changes.steps import Steps
from edgebp.monitor.changes.switching import Switching
from edgebp.monitor.dashboard.alarms import described, live_rows
from edgebp.protocol.wire.documents import Document

VERSION = 1
MOST_EVENTS = 1000
MOST_AT_ONCE = 50  # of one kind, beyond which the rest are only counted
GAP_S = 30.0  # between two looks, from which the watcher says that it has missed something


class Memory(Struct):
    """All that the log has told and must not tell again. A store keeps it across a restart."""

    presence: Presence = field(default_factory=Presence)
    sources: Sources = field(default_factory=Sources)
    meters: Meters = field(default_factory=Meters)
    switching: Switching = field(default_factory=Switching)
    steps: Steps = field(default_factory=Steps)
    verdicts: Verdicts = field(default_factory=Verdicts)
    faults: Faults = field(default_factory=Faults)
    rejections: Rejections = field(default_factory=Rejections)
    alarms: AlarmChanges = field(default_factory=AlarmChanges)
    coverage: Coverage = field(default_factory=Coverage)
    plan: str | None = None

    def unheard(self, time: float) -> None:
        """Note that no agent could be heard until that time, so that no wait has run meanwhile."""
        self.meters.unheard(time)
        self.coverage.unheard(time)
        self.switching.flows.clear()


class EventLog:
    """A fleet's recent events. Each is also appended to `path`, as a line of JSON."""

    def __init__(self, path: Path | None = None) -> None:
        self.events: deque[Document] = deque(maxlen=MOST_EVENTS)
        self.count = 0
        self.problem: str | None = None  # with the file
        self.memory = Memory()
        self.gaps = 0  # counts the times that it has not looked for a while
        self._path, self._unwritten = path, deque[Document](maxlen=MOST_EVENTS)
        self._connected = self._restarted = False
        self._looked_at: float | None = None
        self._blind = False  # whether it has yet to see the fleet since a gap or a lost broker
        if problem := self._write():
            raise InputError(problem)

    def resume(self, events: Iterable[Document], memory: bytes | None, until: float) -> None:
        """Go on from the last events and the memory of a watcher that ran until that time."""
        self.events.extend(events)
        self.count = self.events[-1]["number"]
        self._looked_at, self._restarted = until, True
        if memory:
            self.memory = msgspec.msgpack.decode(zlib.decompress(memory), type=Memory)

    def to_json(self) -> Document:
        return {"version": VERSION, "count": self.count, "events": list(self.events)}

    def record(self, look: Look) -> list[Document]:
        """Log what has changed since the last look, and return those events."""
        state, memory = look.state, self.memory
        new = self._add(look, "watcher", self._gap(look)) + self._add(
            look, "broker", self._broker(look)
        )
        heard = state["broker"]["connected"] and not state["listening"]
        if not (heard and (memory.presence.states or state["agents"])):
            self._blind = self._blind or bool(memory.presence.states)
            return new
        if self._blind:
            memory.unheard(look.time)
        news = {"plan": self._plan(look), "agent": memory.presence.changes(look)}
        if any(agent["state"] == "online" for agent in state["agents"]):
            news |= {
                "source": memory.sources.changes(look),
                "meters": memory.meters.changes(look),
                "switching": memory.switching.changes(look),
                "step": memory.steps.changes(look),
                "coverage": memory.coverage.changes(look),
            }
        else:
            memory.unheard(look.time)
        news |= {
            "verdict": memory.verdicts.changes(look),
            "diagnosis": memory.faults.changes(look),
            "rejection": memory.rejections.changes(look),
            "alarm": self._alarms(look),
        }
        for kind, found in news.items():
            new += self._add(look, kind, found, unseen=self._blind)
        self._blind = False
        return new

    def stop(self, look: Look, words: str) -> list[Document]:
        """Log that the watcher stops, and return that event."""
        return self._add(look, "watcher", [(words, {"state": "stopped"})])

    def _add(
        self, look: Look, kind: str, news: Iterable[tuple[str, Document]], *, unseen: bool = False
    ) -> list[Document]:
        listed, added = list(news), []
        if (more := len(listed) - MOST_AT_ONCE) > 1:
            listed[MOST_AT_ONCE:] = [(f"And {more:,} more.", {})]
        times = {key: look.state[key] for key in ("time", "data_time") if look.state[key]}
        for text, about in listed:
            self.count += 1
            event = {"version": VERSION, "number": self.count, **times, "event": kind, "text": text}
            if unseen:
                event |= {"text": f"Changed during the gap: {text}", "during_gap": True}
            added.append(event | about)
        self.events += added
        self._unwritten += added
        if self._unwritten:
            self.problem = self._write()
        return added

    def _write(self) -> str | None:
        """Append the unwritten events, or return why not. Reopening lets the file be rotated."""
        try:
            if self._path:
                with self._path.open("a", encoding="utf-8") as file:
                    file.writelines(json.dumps(event) + "\n" for event in self._unwritten)
        except OSError as error:
            return f"{self._path}: cannot append to the event log: {error.strerror}"
        self._unwritten.clear()
        return None

    def _gap(self, look: Look) -> News:
        last, self._looked_at = self._looked_at, look.time
        restarted, self._restarted = self._restarted, False
        if last is None or not (restarted or abs(look.time - last) > GAP_S):
            return
        self.gaps, self._blind = self.gaps + 1, bool(self.memory.presence.states)
        words = "The watcher has started again. " * restarted
        if look.time >= last:
            words += f"Nothing was recorded for {duration(look.time - last)}."
        else:
            words += f"Its clock has gone back by {duration(last - look.time)}."
        yield words, {"state": "gap", "since": last}

    def _broker(self, look: Look) -> News:
        broker = look.state["broker"]
        if broker["connected"] != self._connected:
            self._connected = broker["connected"]
            words = "Connected to" if self._connected else "Lost the connection to"
            yield f"{words} {broker['url'] or 'the broker'}.", {"connected": self._connected}

    def _plan(self, look: Look) -> News:
        before, now = self.memory.plan, look.state["fingerprint"]
        self.memory.plan = now or before
        if before and now and before != now:
            yield f"The fleet has changed over to plan {now}, from {before}.", {"fingerprint": now}

    def _alarms(self, look: Look) -> News:
        tables, wording = live_rows(look.state), look.wording
        changes = self.memory.alarms.since_last(tables, wording, look.time, look.clock.speed)
        for kind, row, text, alarm in changes:
            about = {"alarm": kind} | place_of(row) | (described(alarm, wording) if alarm else {})
            doubt = f" The estimate is {look.state['verdict']}." * bool(
                alarm and not look.is_good(row)
            )
            yield sentence(text) + doubt, about | {"cleared": alarm is None}
