"""A dashboard on an emulation, with a page or a store or both."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import AsyncIterator
from datetime import UTC

from edgebp.emulation.clock import PlayClock
from edgebp.emulation.fleet import Fleet, SimulatedFleet
from edgebp.emulation.processes import ProcessFleet
from edgebp.errors import InputError
from edgebp.monitor.dashboard import drawing
from edgebp.monitor.dashboard.live import CHECK_S, REFRESH_S, Dashboard
from edgebp.monitor.dashboard.past import MOST_WAITING
from edgebp.monitor.snapshot import Snapshot
from edgebp.monitor.store.database import Store
from edgebp.monitor.store.export import label
from edgebp.monitor.view import FleetView
from edgebp.protocol.plan import Plan
from edgebp.quality.limits import Limits

log = logging.getLogger("edgebp")

OPEN_S = 90.0  # for which a page counts as open: a browser slows a hidden tab to a turn a minute
JUST_NOW_S = 4.0  # within which a page that is being looked at has asked for the state


class EmulationWatcher:
    """Watches real processes through their broker, and a simulated fleet at each sample."""

    def __init__(
        self, plan: Plan, fleet: Fleet, clock: PlayClock, limits: Limits, store: Store | None
    ) -> None:
        if store and (last := store.before(math.inf)) and last.time > clock.start_s:
            raise InputError(
                f"{store.path}: this store goes up to {label(last.time, UTC)}, which is after "
                "this run begins: give another file"
            )
        self._plan, self._fleet, simulated = plan, fleet, isinstance(fleet, SimulatedFleet)
        view = FleetView(plan)
        self.board = Dashboard(view, check=not simulated, limits=limits, store=store, clock=clock)
        self._refreshed = self._checked = -math.inf
        self._url: str | None = None
        if isinstance(fleet, SimulatedFleet):
            listeners = fleet.network.listeners
            listeners.append(lambda heard: view.receive(heard.topic, heard.payload, fleet.now()))

    def observe(self, snapshot: Snapshot) -> None:
        board, now = self.board, self._fleet.now()
        board.observe(snapshot)
        if not isinstance(self._fleet, SimulatedFleet) or now - self._refreshed < REFRESH_S:
            return
        if self._fleet.network.broker_up and not board.connection.connected:
            board.connection.begin(now)
        board.connection.connected = self._fleet.network.broker_up
        if now - self._checked >= CHECK_S:
            board.found, self._checked = board.checker.round(now)(), now
        self._refreshed = now
        board.refresh(now)
        if board.past.waiting >= MOST_WAITING - 1:
            board.past.flush()

    @contextlib.asynccontextmanager
    async def watching(self) -> AsyncIterator[None]:
        """Watch the open fleet during the block, and then store the end."""
        fleet, end = self._fleet, "The run has ended."
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self._warn)
            if isinstance(fleet, ProcessFleet) and fleet.address:
                await stack.enter_async_context(self.board.watching([fleet.address], end))
            else:
                stack.callback(lambda: self.board.finish(fleet.now(), end))
            if self._url:
                log.info("dashboard at %s", self._url)
            yield

    def _warn(self) -> None:
        if self.board.past.problem:
            log.warning("%s", self.board.past.problem)

    @contextlib.asynccontextmanager
    async def serving(self, linger_s: float) -> AsyncIterator[None]:
        """Serve the page during the block, and after it for that long or while it is open."""
        from edgebp.monitor.dashboard.server import serving  # slow to import

        drawing.prepare(self._plan.grid)
        async with serving(self.board) as page:
            self._url = page.url
            yield
            task, until = asyncio.current_task(), time.monotonic() + linger_s
            if task and task.cancelling():  # A signal has ended an endless run.
                return
            if linger_s or time.monotonic() < page.asked_at + JUST_NOW_S:
                log.info("the run has ended, and its page stays at %s: Ctrl-C ends it", page.url)
                with contextlib.suppress(asyncio.CancelledError):
                    while time.monotonic() < max(until, page.asked_at + OPEN_S):
                        await asyncio.sleep(1)
