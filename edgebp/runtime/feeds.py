"""Keeps an agent's sources running, and turns what they report into readings and status."""

from __future__ import annotations

import asyncio
import os
import random
import socket
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import monotonic

from edgebp.errors import EdgebpError, InputError
from edgebp.measurement.reading import Quantity, Reading, checked
from edgebp.protocol.agent import Agent
from edgebp.protocol.phase import Angle, Phase, unwrap
from edgebp.protocol.problems import Problems
from edgebp.protocol.wire.status import SourceStatus
from edgebp.runtime.config import Config
from edgebp.sources.health import Health, printable
from edgebp.sources.point import Point
from edgebp.sources.source import Source, cancelled

FIRST_RETRY_S, LONGEST_RETRY_S = 0.1, 5.0
UNPAIRED_S = 2.0  # for which a PMU's angles may go without the reference's before that is said
CHECK_S = 4.0


class Feed:
    """The outlet of one source."""

    def __init__(self, source: Source, take: Callable[[Point, Reading], object]) -> None:
        self.source, self.health, self._take = source, Health(source, monotonic()), take

    def value(self, point: Point, raw: float, time: float | None = None) -> None:
        try:
            self.reading(point, replace(point.reading(raw), time=time))
        except InputError as error:
            self.bad(point, str(error))

    def reading(self, point: Point, reading: Reading) -> None:
        try:
            self._take(point, reading)
        except InputError as error:
            self.bad(point, str(error))
        else:
            self.health.good(point, monotonic())

    def angle(self, point: Point, raw_deg: float, time_us: int) -> None:
        self.value(point, raw_deg)

    def bad(self, point: Point, why: str) -> None:
        self.health.bad(point, why, monotonic())

    def trouble(self, what: str) -> None:
        self.health.troubled(what, monotonic())

    async def attempt(self) -> None:
        """One connection. Whatever ends it is the source's failure, and never the agent's."""
        try:
            await self.source.prepare()
            await self.source.run(self)
        except Exception as error:
            self.health.failed(_cause(error, self.source.where))

    async def keep(self) -> None:
        retry_s = FIRST_RETRY_S
        while True:
            began, readings = monotonic(), self.health.readings
            await self.attempt()
            if cancelled():
                return
            if self.health.readings > readings and monotonic() - began > LONGEST_RETRY_S:
                retry_s = FIRST_RETRY_S
            await asyncio.sleep(retry_s * random.uniform(0.5, 1))
            retry_s = min(2 * retry_s, LONGEST_RETRY_S)


class PhasorFeed(Feed):
    """One whose angles are taken against the reference PMU's, or are that PMU's own."""

    def __init__(
        self,
        source: Source,
        take: Callable[[Point, Reading], object],
        config: Config,
        phase: Phase,
        wake: Callable[[], None],
    ) -> None:
        super().__init__(source, take)
        assert config.phase
        self._reference, self._plan = config.phase, config.plan
        self._phase, self._wake = phase, wake
        self._takers = {point: partial(self._paired, point) for point in source.angles}
        self._unpaired_since: dict[Point, float] = {}

    def angle(self, point: Point, raw_deg: float, time_us: int) -> None:
        angle, now = Angle(time_us, point.reading(raw_deg).value), monotonic()
        if point is self._reference.point:  # against itself it would tell nothing
            self._phase.publish(angle, now)
            self.health.good(point, now)
            self._wake()
            return
        if now - self._unpaired_since.setdefault(point, now) > UNPAIRED_S:
            self.bad(point, self._phase.lack(angle, now))
        self._phase.offer(angle, self._takers[point], now)

    def _paired(self, point: Point, difference: Angle, waited_s: float) -> None:
        self._unpaired_since.pop(point, None)
        held_deg = self._plan.grid.bus(self._reference.bus).angle_deg
        bus = self._plan.grid.find_bus(point.template.bus)
        expected_deg = self._plan.prior.pseudo(Quantity("angle", bus)).value
        value = unwrap(held_deg + difference.degrees, expected_deg)
        stamp = difference.time_us / 1e6
        self.reading(point, replace(point.template, value=value, time=stamp, age_s=waited_s))


class Feeds:
    """All of an agent's sources. `wake` is called whenever the agent has something new."""

    def __init__(self, config: Config, agent: Agent, wake: Callable[[], None]) -> None:
        angles = {point for source in config.sources for point in source.angles}

        def take(point: Point, reading: Reading) -> None:
            try:
                if config.phase and point in angles:
                    agent.feed_phasor(reading, config.phase.bus, monotonic())
                else:
                    agent.feed(reading, monotonic())
            finally:
                wake()

        self._agent = agent
        if config.phase:
            agent.follow(Phase(config.plan, config.phase.publisher, config.name))
        self._feeds = [
            PhasorFeed(source, take, config, agent.phase, wake)
            if agent.phase and source.angles
            else Feed(source, take)
            for source in config.sources
        ]
        # One each, so that many failed sources crowd out neither each other nor the agent's own.
        self._problems = [Problems(config.name) for _ in self._feeds]
        self._report()

    async def run(self) -> None:
        """Until cancelled."""
        async with asyncio.TaskGroup() as group:
            for feed in self._feeds:
                group.create_task(feed.keep())
            while True:
                await asyncio.sleep(self._agent.plan.rules.heartbeat_s / 2)
                self._report()

    def _report(self) -> None:
        now = monotonic()
        statuses = [SourceStatus(**feed.health.status(now)) for feed in self._feeds]
        self._agent.describe_sources(statuses)
        for status, problems in zip(statuses, self._problems, strict=True):
            if status.problem:
                text = f"source {status.name} is {status.state}: {status.problem}"
                problems.note("source", text, now)


async def check_sources(config: Config) -> list[tuple[bool, str]]:
    """Try each source once. There is a line for each meter or failed source, and if it is well."""
    reports = await asyncio.gather(*(_check(source, config) for source in config.sources))
    return [(well, printable(line)) for report in reports for well, line in report]


async def _check(source: Source, config: Config) -> list[tuple[bool, str]]:
    values: dict[Point, float] = {}
    feed = Feed(source, lambda p, r: values.update({p: checked(r, config.plan.grid).value}))
    health, name = feed.health, f"source {source.name}"
    if not source.sample(feed):
        attempt, deadline = asyncio.create_task(feed.attempt()), monotonic() + CHECK_S
        try:
            while not attempt.done() and monotonic() < deadline:
                if len(values.keys() | health.complaints.keys()) == len(source.points):
                    break
                await asyncio.wait([attempt], timeout=0.02)
            if health.failure:
                return [(False, f"{name}: {health.failure}")]
            complaints = dict(health.complaints)
        finally:
            attempt.cancel()
            await asyncio.wait([attempt], timeout=1)
    else:
        complaints = health.complaints
    silence = health.trouble(monotonic()) or f"nothing from {source.where} within {CHECK_S:g} s"
    return [
        (True, f"{name}: {point} {_in_words(point, values[point], source)}")
        if point in values and point not in complaints
        else (False, f"{name}: {point}: {complaints.get(point, silence)}")
        for point in source.points
    ]


def _in_words(point: Point, value: float, source: Source) -> str:
    if point.is_breaker:
        return "is closed" if value else "is open"
    if point in source.angles:
        return f"= {value:.7g} (the PMU's own, before the reference's is taken off)"
    return f"= {value:.7g}"


def _cause(error: Exception, where: str) -> str:
    if isinstance(error, EdgebpError):
        return str(error)
    if isinstance(error, TimeoutError):
        return f"no answer from {where}"
    if isinstance(error, socket.gaierror):
        return f"cannot find the address of {where}"
    if isinstance(error, OSError) and error.errno:
        return f"{where}: {os.strerror(error.errno).lower()}"
    if isinstance(error, ConnectionError):
        return f"{where} hung up or stopped answering"
    return f"{where}: {type(error).__name__}: {error}"
