"""Sources as an agent's file gives them, run with or without the agent."""

import asyncio
import contextlib
import time

from edgebp.measurement.reading import Reading
from edgebp.runtime.config import load_config, write_config
from edgebp.runtime.feeds import Feed, check_sources
from harness.commands import until

FLOW = Reading("flow", 4, -61.25, 1.0, to_bus=5)
INJECTION = Reading("injection", 4, -47.75, 0.5)
ANGLE = Reading("angle", 4, -10.5, 0.01)
BREAKER = Reading("breaker", 4, 1, to_bus=5)


def written(folder, *sources, name="bus4", **keys):
    path = folder / f"{name}.toml"
    settings = {"name": name, "grid": "ieee14", "state": False, "sources": list(sources)}
    write_config(path, settings | keys)
    return path


async def check(folder, *sources):
    return await check_sources(load_config(written(folder, *sources)))


class Watched:
    """One source, kept running. `values` has each meter's latest."""

    def __init__(self, source):
        self.values, self.taken = [None] * len(source.points), []
        self.feed = Feed(source, self._take)

    def _take(self, point, reading):
        self.values[self.feed.source.points.index(point)] = reading.value
        self.taken.append(reading)

    @property
    def status(self):
        return self.feed.health.status(time.monotonic())

    async def becomes(self, state, words=""):
        try:
            async with asyncio.timeout(20):
                await until(
                    lambda: (
                        self.status["state"] == state and words in (self.status["problem"] or "")
                    )
                )
        except TimeoutError:
            raise AssertionError(self.status) from None

    async def reads(self, values):
        try:
            async with asyncio.timeout(20):
                await until(lambda: self.values == values)
        except TimeoutError:
            raise AssertionError((self.values, self.status)) from None


@contextlib.asynccontextmanager
async def watching(folder, table):
    watched = Watched(load_config(written(folder, table)).sources[0])
    task = asyncio.create_task(watched.feed.keep())
    try:
        yield watched
    finally:
        task.cancel()
        assert (await asyncio.wait([task], timeout=10))[0], "it would not stop"


@contextlib.asynccontextmanager
async def mute_server():
    """The port of a server that accepts, and never answers."""
    writers = []
    server = await asyncio.start_server(lambda _, writer: writers.append(writer), "127.0.0.1", 0)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        for closable in (server, *writers):
            closable.close()
