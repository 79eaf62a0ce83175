"""Trying each source once, and setting what it reads against the grid."""

from __future__ import annotations

import asyncio
from collections.abc import Container, Iterator
from time import monotonic

from edgebp.errors import InputError
from edgebp.measurement.magnitudes import misscaled
from edgebp.measurement.reading import Reading, checked, locate
from edgebp.protocol.wire.typed import printable
from edgebp.runtime.config import Config
from edgebp.runtime.feeds import Feed
from edgebp.runtime.finding import Finding, Verdict
from edgebp.sources.health import Health
from edgebp.sources.point import Point
from edgebp.sources.source import Source


async def check_sources(config: Config, allowed: Container[Source] = ()) -> list[Finding]:
    """Try each source, and return a finding for each meter, or one for a source that gave none."""
    trials = (_Trial(source, config).run(allowed) for source in config.sources if source.sharers)
    reports = await asyncio.gather(*trials)
    return [Finding(verdict, printable(text)) for report in reports for verdict, text in report]


class _Trial(Feed):
    trial = True

    def __init__(self, source: Source, config: Config) -> None:
        super().__init__(source, self._keep, config)
        self._prior = config.plan.prior
        self._values: dict[Point, float] = {}
        self._odd: dict[Point, str] = {}

    def _keep(self, point: Point, reading: Reading) -> None:
        self._odd.pop(point, None)
        if odd := misscaled(self._prior, locate(reading, self._prior.grid), reading):
            if odd.certain:
                raise InputError(f"it reads {reading.value:.7g}, which {odd.words}")
            self._odd[point] = f"it {odd.words}"
        self._values[point] = checked(reading, self._prior.grid).value

    async def run(self, allowed: Container[Source]) -> list[Finding]:
        source = self.source
        if self.left_alone:
            self._failed(self.left_alone)
            return self._findings()
        if source.HARM and source not in allowed:
            why = f"connecting to {source.where} may cut another master off (--yes allows it)"
            return [
                Finding(Verdict.NOTE, f"source {s.name}: not tried: {why}") for s in self.healths
            ]
        if source.sample(self):
            return self._findings()
        attempt, deadline = asyncio.create_task(self.attempt()), monotonic() + source.check_s
        try:
            while not (attempt.done() or self._complete()) and monotonic() < deadline:
                await asyncio.wait([attempt], timeout=0.02)
            return self._findings()
        finally:
            attempt.cancel()
            await asyncio.wait([attempt], timeout=1)

    def _complete(self) -> bool:
        return all(p in self._values or p in h.complaints for p, h in self._health_of.items())

    def _findings(self) -> list[Finding]:
        return [
            Finding(verdict, f"source {source.name}: {text}")
            for source, health in self.healths.items()
            for verdict, text in self._of(source, health)
        ]

    def _of(self, source: Source, health: Health) -> Iterator[Finding]:
        if health.failure:
            yield Finding(Verdict.FAIL, health.failure)
            return
        now = monotonic()
        silence = health.trouble(now) or f"nothing from {source.where} within {source.check_s:g} s"
        for point in source.points:
            if point in health.complaints or point not in self._values:
                yield Finding(Verdict.FAIL, f"{point}: {health.complaints.get(point, silence)}")
                continue
            yield Finding(Verdict.OK, f"{point} {_in_words(point, self._values[point], source)}")
            for note in filter(None, (self._odd.get(point), health.caution(point, now))):
                yield Finding(Verdict.NOTE, f"{point}: {note}")


def _in_words(point: Point, value: float, source: Source) -> str:
    if point.is_breaker:
        return "is closed" if value else "is open"
    if point in source.angles:
        return f"= {value:.7g} (the PMU's own, before the reference's is taken off)"
    return f"= {value:.7g}"
