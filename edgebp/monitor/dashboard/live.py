"""A fleet under watch: its state and history, kept up to date however many are looking."""

from __future__ import annotations

import asyncio
import contextlib
import math
import time
from collections.abc import AsyncIterator, Container, Sequence
from functools import partial
from itertools import cycle
from pathlib import Path
from urllib.parse import unquote

from edgebp.errors import EdgebpError, InputError
from edgebp.measurement.operating_point import OperatingPoint
from edgebp.monitor.changes.look import Look
from edgebp.monitor.check.checker import CheckResult, FleetChecker
from edgebp.monitor.clock import Clock
from edgebp.monitor.dashboard import outages
from edgebp.monitor.dashboard.event_log import EventLog
from edgebp.monitor.dashboard.history import SPAN_S
from edgebp.monitor.dashboard.past import Past
from edgebp.monitor.dashboard.state import Connection, FleetState
from edgebp.monitor.known_grid import Key, key_of
from edgebp.monitor.snapshot import Snapshot
from edgebp.monitor.store.database import Store, time_of
from edgebp.monitor.view import FleetView
from edgebp.monitor.wording import Wording
from edgebp.outputs.output import Output, serve
from edgebp.outputs.snapshot import Latest, of_fleet
from edgebp.protocol.problems import Problems
from edgebp.protocol.wire.documents import Document
from edgebp.protocol.wire.typed import printable
from edgebp.quality.limits import Limits
from edgebp.transport import mqtt

REFRESH_S = 0.4
REST = 4  # the pause after a refresh, in times its length, which leaves time to listen
CHECK_S, CHECK_REST = 1.0, 3  # the same for a round of checks
STORE_S = 1.0  # and for a write to the store
STALL_S, STALLS_S = 1.0, 10.0  # how late a refresh is after a stall, and how often that counts
RETRY_S, KEEPALIVE_S = 0.5, 10  # of the connection to the broker
STOPPED, ENDED = "The watcher has stopped.", "the run has ended"


class Dashboard:
    """A watched fleet's state, history and events. A thread may read `state`: none is altered."""

    def __init__(
        self,
        fleet: FleetView,
        *,
        check: bool = True,
        only: Container[str] | None = None,
        log: Path | None = None,
        limits: Limits | None = None,
        store: Store | None = None,
        clock: Clock | None = None,
        outputs: Sequence[Output] = (),
    ) -> None:
        self._outputs, self._latest, self.problems = outputs, Latest(), Problems("watch")
        self.fleet, self.connection = fleet, Connection()
        self.checker, self.found = FleetChecker(fleet, messages=check, only=only), CheckResult()
        self.log, self.wording = EventLog(log), Wording(fleet.grid, limits)
        self.past, self.clock = Past(store or Store(), self.log), clock or Clock()
        stored, name = self.past.store.about("grid"), fleet.name and printable(unquote(fleet.name))
        if stored not in (None, name):
            cause = f"this store is of grid {stored}, and not of {name}: give another file"
            raise InputError(f"{self.past.store.path}: {cause}")
        self._known_version, self._stalled_at = fleet.known_version, -math.inf
        self._truth: OperatingPoint | None = None
        look = self._look(time.monotonic())  # Nothing is logged or stored until it watches.
        lost = outages.summary(look, self.log.memory.meters, self.log.memory.coverage)
        self.state: Document = look.state | lost
        self.state |= {"events": self.log.count, "store": self.past.summary()}

    def subscriptions(self) -> frozenset[str]:
        return self.fleet.subscriptions() | self.checker.subscriptions()

    def receive(self, topic: str, payload: bytes, now: float, *, retained: bool = False) -> None:
        self.fleet.receive(topic, payload, now, retained=retained)
        self.checker.receive(topic, payload, now, retained=retained)

    def observe(self, snapshot: Snapshot) -> None:
        """Keep the truth from an emulation's snapshot, for the history."""
        self._truth = snapshot.truth

    @contextlib.asynccontextmanager
    async def watching(
        self, brokers: Sequence[mqtt.Address], end: str = STOPPED
    ) -> AsyncIterator[None]:
        """Keep the state fresh during the block, or fail it: a frozen state would look live.

        The log then gets `end` as its last event.
        """
        try:
            async with asyncio.TaskGroup() as group:
                jobs = self._keep_fresh(), self._keep_checking(), self._keep_storing()
                tasks = [group.create_task(job) for job in (self._keep_connected(brokers), *jobs)]
                serving = serve(self._outputs, self._latest, lambda: self.problems)
                tasks.append(group.create_task(serving))
                yield
                for task in tasks:
                    task.cancel()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        finally:
            self.finish(time.monotonic(), end)

    async def _keep_connected(self, brokers: Sequence[mqtt.Address]) -> None:
        task = asyncio.current_task()
        assert task
        for attempt, address in enumerate(cycle(brokers)):
            if task.cancelling():  # the client can swallow a cancellation
                return
            self.connection.url = str(address)
            try:
                await self._listen(address)
            except EdgebpError as error:
                if isinstance(error, InputError) and not attempt:
                    raise  # unusable credentials. Later on, they are probably being renewed
                self.connection.problem = str(error)
            self.connection.connected = False
            await asyncio.sleep(RETRY_S)

    async def _listen(self, address: mqtt.Address) -> None:
        topics = self.subscriptions()  # they change only on hearing a status

        def hear(topic: str, payload: bytes, retained: bool) -> None:
            nonlocal topics
            self.receive(topic, payload, time.monotonic(), retained=retained)
            if "/status/" in topic and (wanted := self.subscriptions()) != topics:
                client.resubscribe(topics, wanted)
                topics = wanted

        async with mqtt.connect(address, on_message=hear, keepalive_s=KEEPALIVE_S) as client:
            await client.listen(sorted(topics), any_will_do=True)
            self.connection.begin(time.monotonic())
            client.when_readable(client.drain)  # One message a turn falls behind in a busy loop.
            await mqtt.until_lost(client)

    async def _keep_fresh(self) -> None:
        while True:
            began = time.thread_time()
            self.refresh(time.monotonic())
            pause_s = max(REFRESH_S, REST * (time.thread_time() - began))
            due = time.monotonic() + pause_s
            self._latest.offer(partial(of_fleet, self.state), pause_s + STALL_S)
            await asyncio.sleep(pause_s)
            # After a stall, what the agents have said is still unread. Stalls that never cease
            # must not hide an agent that has died.
            now, connection = time.monotonic(), self.connection
            if connection.connected and now - due > STALL_S and now - self._stalled_at > STALLS_S:
                connection.begin(now)
                self._stalled_at = now

    async def _keep_storing(self) -> None:
        while True:
            began = time.monotonic()
            await asyncio.to_thread(self.past.flush)
            await asyncio.sleep(max(STORE_S, REST * (time.monotonic() - began)))

    async def _keep_checking(self) -> None:
        while True:
            await self._check_and_rest()

    async def _check_and_rest(self) -> None:
        """Run a round of checks. A diagnosis can take a minute, so neither it nor the rest after it
        outlasts the conflict, or the watcher."""
        began = time.monotonic()
        conflict = asyncio.ensure_future(
            self._conflict_ends() if self.checker.in_conflict(began) else asyncio.Future()
        )
        try:
            work = self.checker.round(began, wanted=lambda: not conflict.done())
            self.found = await asyncio.to_thread(work)
            rest_s = CHECK_REST * (time.monotonic() - began)
            await asyncio.sleep(CHECK_S)
            await asyncio.wait([conflict], timeout=max(rest_s - CHECK_S, 0))
        finally:
            conflict.cancel()

    async def _conflict_ends(self) -> None:
        while self.checker.in_conflict(time.monotonic()):
            await asyncio.sleep(REFRESH_S)

    def refresh(self, now: float) -> None:
        """Look at the fleet: make its state, log what has changed, and set both aside to store."""
        self._publish(look := self._look(now), self.log.record(look))

    def _look(self, now: float) -> Look:
        present = FleetState(self.fleet, self.connection, self.found, now)
        if self._known_version != self.fleet.known_version:
            self._known_version = self.fleet.known_version
            self.wording = Wording(self.fleet.grid, self.wording.limits)
        state = present.document(self.clock.unix(now), self.wording) | self.clock.fields(now)
        return Look(state, self.wording, self.clock, now, present.listed_s())

    def _publish(self, look: Look, events: Sequence[Document]) -> None:
        state, memory, past = look.state, self.log.memory, self.past
        state |= outages.summary(look, memory.meters, memory.coverage) | {"events": self.log.count}
        state["notices"] += filter(
            None, [self.log.problem, past.problem, *self.problems.recent(look.now)]
        )
        past.keep(state, events, self.fleet.grid, self._truth)
        self.state = state | {"store": past.summary()}

    def finish(self, now: float, words: str = STOPPED) -> None:
        """Log the end, and store all that waits. No value of the state is live from here on."""
        if self.log.count:
            look = self._look(now)
            self._publish(look, self.log.record(look) + self.log.stop(look, words))
            self.past.flush()
        ended, self.connection = time_of(self.state), Connection(self.connection.url, problem=ENDED)
        self.state = self.state | self._look(now).state | {"ended": ended}

    def detail(
        self, wanted: Key, span_s: float = SPAN_S, at: float | None = None
    ) -> Document | None:
        """Return the readings at a bus or a branch, and its history over a span: now, or around a
        past moment. It reads the store, so it is for a thread."""
        self.past.catch_up()
        state = self.state if at is None else self.past.state(at)
        known = {key_of(row) for row in state["buses"] + state["branches"]} if state else set()
        ends = [wanted, (*wanted[1::-1], *wanted[2:])]
        if not state or (key := next((each for each in ends if each in known), None)) is None:
            return None
        end = time_of(self.state) if at is None else min(at + span_s / 2, time_of(self.state))
        nearby = (row for row in state["readings"] if row["bus"] in key[:2])
        return {
            "history": self.past.history.of(key, end - span_s, end),
            "readings": [row for row in nearby if len(key) == 1 or key_of(row) in ends],
        }
