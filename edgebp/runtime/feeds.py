"""Keeps an agent's sources running, and turns what they report into readings and status."""

from __future__ import annotations

import asyncio
import logging
import math
import socket
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import monotonic

from edgebp.errors import EdgebpError, InputError, describe_errno
from edgebp.measurement.reading import Quantity, Reading
from edgebp.protocol.agent import Agent
from edgebp.protocol.phase import Angle, Phase, unwrap
from edgebp.protocol.plan import Plan
from edgebp.protocol.problems import Problems
from edgebp.protocol.wire.status import SourceStatus
from edgebp.runtime.config import Config
from edgebp.runtime.left_alone import LeftAlone
from edgebp.runtime.retries import Retries
from edgebp.sources.health import Health
from edgebp.sources.point import Point
from edgebp.sources.source import DisplacedError, Source, cancelled
from edgebp.sources.sums import Sums

log = logging.getLogger("edgebp")

UNPAIRED_S = 2.0  # for which a PMU's angles may go without the reference's before that is said

Take = Callable[[Point, Reading], object]


class Feed:
    """The receiver of one source's reports, and of those of sources that share its connection."""

    trial = False

    def __init__(self, source: Source, take: Take, config: Config) -> None:
        self.source, self._take = source, take
        self._left_alone = LeftAlone(config.state_folder, config.name, source.where)
        ageing = config.ageing
        self.healths = {s: Health(s, self.lifetime_s, monotonic()) for s in source.sharers}
        self._health_of = {p: health for s, health in self.healths.items() for p in s.points}
        self._lifetimes_s = {p: ageing.apply(p.template).lifetime_s for p in self._health_of}
        self._connected_at: float | None = None
        self._readings = 0

    @property
    def left_alone(self) -> str:
        """Why the agent keeps away from this source's device, or "" if it does not."""
        return "" if self.source.dedicated else self._left_alone.reason

    def lifetime_s(self, point: Point) -> float:
        return self._lifetimes_s[point] or math.inf

    def connected(self) -> None:
        self._connected_at = monotonic()

    def value(
        self,
        point: Point,
        raw: float,
        time: float | None = None,
        age_s: float = 0.0,
        *,
        held: bool = False,
    ) -> None:
        held = held or point.template.held
        try:
            self.reading(point, replace(point.reading(raw), time=time, age_s=age_s, held=held))
        except InputError as error:
            self.bad(point, str(error))

    def reading(self, point: Point, reading: Reading) -> None:
        try:
            self._take(point, reading)
        except InputError as error:
            self.bad(point, str(error))
        else:
            self._readings += 1
            self._health_of[point].good(point, monotonic())

    def angle(self, point: Point, raw_deg: float, time_us: int, age_s: float = 0.0) -> None:
        self.value(point, raw_deg)

    def bad(self, point: Point, why: str) -> None:
        self._health_of[point].bad(point, why, monotonic())

    def caution(self, point: Point, why: str) -> None:
        self._health_of[point].cautioned(point, why, monotonic())

    def trouble(self, what: str) -> None:
        for health in self.healths.values():
            health.troubled(what, monotonic())

    def _failed(self, why: str) -> None:
        for health in self.healths.values():
            health.failed(why)

    async def attempt(self) -> Exception | None:
        """Run one connection, and return the error that ended it, which never ends the agent."""
        self._connected_at = None
        try:
            await self.source.prepare()
            await self.source.run(self)
        except Exception as error:
            self._failed(_cause(error, self.source.where))
            return error
        return None

    async def keep(self) -> None:
        retries, where = Retries(), self.source.where
        if self.source.warning:
            log.warning("source %s: %s", self.source.name, self.source.warning)
        while True:
            if self.left_alone:
                self._failed(self.left_alone)
                await self._left_alone.cleared()
                retries = Retries()
            began, readings = monotonic(), self._readings
            error = await self.attempt()
            if cancelled():
                return
            if isinstance(error, DisplacedError) and not self.source.dedicated:
                await self._left_alone.begin()
                continue
            worked = self._readings > readings
            pause_s = retries.pause_s(worked_s=(monotonic() - began) * worked)
            # A gateway takes connections, and says nothing, while the station behind it reboots.
            since = self._connected_at if worked or isinstance(error, ConnectionError) else None
            if stand_down_s := retries.stand_down_s(held_s=since and monotonic() - since):
                self._failed(
                    f"standing down for {stand_down_s / 60:.0f} minutes, as connections keep "
                    f"ending soon after they are made, and another master may need {where}"
                )
            await asyncio.sleep(stand_down_s or pause_s)


class PhasorFeed(Feed):
    """The outlet of a source of PMU angles, which it takes against the reference PMU's."""

    def __init__(
        self, source: Source, take: Take, config: Config, phase: Phase, wake: Callable[[], None]
    ) -> None:
        super().__init__(source, take, config)
        assert config.phase
        self._reference, self._plan = config.phase, config.plan
        self._phase, self._wake = phase, wake
        self._takers = {point: partial(self._paired, point) for point in source.angles}
        self._unpaired_since: dict[Point, float] = {}
        self._ages_s: dict[Point, float] = {}  # of the last frames, as they arrived

    def angle(self, point: Point, raw_deg: float, time_us: int, age_s: float = 0.0) -> None:
        self._ages_s[point] = age_s
        angle, now = Angle(time_us, point.reading(raw_deg).value), monotonic()
        if point is self._reference.point:  # against itself it would tell nothing
            self._phase.publish(angle, now)
            self._health_of[point].good(point, now)
            self._wake()
            return
        if now - self._unpaired_since.setdefault(point, now) > UNPAIRED_S:
            self.bad(point, self._phase.lack(angle, now))
        self._phase.offer(angle, self._takers[point], now)

    def _paired(self, point: Point, difference: Angle, waited_s: float) -> None:
        self._unpaired_since.pop(point, None)
        held_deg = self._plan.grid.bus(self._reference.bus).angle_deg
        bus = self._plan.grid.find_bus(point.template.bus)
        expected_deg = self._plan.prior.expected(Quantity("angle", bus))
        value = unwrap(held_deg + difference.degrees, expected_deg)
        stamp, age_s = difference.time_us / 1e6, max(waited_s, self._ages_s[point])
        self.reading(point, replace(point.template, value=value, time=stamp, age_s=age_s))


class Feeds:
    """All of an agent's sources. `wake` is called whenever the agent has something new."""

    def __init__(self, config: Config, agent: Agent, wake: Callable[[], None]) -> None:
        angles = {point for source in config.sources for point in source.angles}
        sums = Sums(point for source in config.sources for point in source.points)

        def take(point: Point, reading: Reading) -> None:
            reading = agent.dated(reading, now := monotonic())
            try:
                if config.phase and point in angles:
                    agent.feed_phasor(reading, config.phase.bus, now)
                elif whole := sums.whole(point, _unwrapped(reading, config.plan), now):
                    agent.feed(whole, now)
            finally:
                wake()

        self._agent = agent
        if config.phase:
            agent.follow(Phase(config.plan, config.phase.publisher, config.name))
        self._feeds = [
            PhasorFeed(source, take, config, agent.phase, wake)
            if agent.phase and source.angles
            else Feed(source, take, config)
            for source in config.sources
            if source.sharers
        ]
        healths = {source: h for feed in self._feeds for source, h in feed.healths.items()}
        self._healths = [healths[source] for source in config.sources]
        # One each, so that many failed sources crowd out neither each other nor the agent's own.
        self._problems = [Problems(config.name) for _ in self._healths]
        self._report()

    async def run(self) -> None:
        """Keep every source running, and its status up to date, until cancelled."""
        async with asyncio.TaskGroup() as group:
            for feed in self._feeds:
                group.create_task(feed.keep())
            while True:
                await asyncio.sleep(self._agent.plan.rules.heartbeat_s / 2)
                self._report()

    def _report(self) -> None:
        now = monotonic()
        statuses = [SourceStatus(**health.status(now)) for health in self._healths]
        self._agent.describe_sources(statuses)
        for status, problems in zip(statuses, self._problems, strict=True):
            if status.problem:
                text = f"source {status.name} is {status.state}: {status.problem}"
                problems.note("source", text, now)
            elif status.state == "ok":
                problems.clear("source", f"source {status.name} is ok")


def _unwrapped(reading: Reading, plan: Plan) -> Reading:
    """Return a reading, with a bus's angle in the turn that is nearest to the expected one."""
    if reading.kind != "angle":
        return reading
    expected = plan.prior.expected(Quantity("angle", plan.grid.find_bus(reading.bus)))
    return replace(reading, value=reading.value - 360 * round((reading.value - expected) / 360))


def _cause(error: Exception, where: str) -> str:
    if isinstance(error, EdgebpError):
        return str(error)
    if isinstance(error, DisplacedError):
        return f"another master has taken {where}"
    if isinstance(error, TimeoutError):
        return f"no answer from {where}"
    if isinstance(error, socket.gaierror):
        return f"cannot find the address of {where}"
    if isinstance(error, OSError) and error.errno:
        return f"{where}: {describe_errno(error.errno).lower()}"
    if isinstance(error, ConnectionError):
        return f"{where} hung up or stopped answering"
    return f"{where}: {type(error).__name__}: {error}"
