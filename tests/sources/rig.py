"""Sources as an agent's file gives them, run with or without the agent."""

import asyncio
import contextlib
import struct
import time
from itertools import groupby
from types import SimpleNamespace

from edgebp.measurement.reading import Reading
from edgebp.runtime.config import load_config, write_config
from edgebp.runtime.feeds import Feed
from edgebp.runtime.finding import Verdict
from edgebp.runtime.source_check import check_sources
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
    return await checked(written(folder, *sources))


async def checked(path):
    """Each line, with whether it is well: None for a note."""
    config = load_config(path)
    wellness = {Verdict.OK: True, Verdict.NOTE: None, Verdict.FAIL: False}
    return [(wellness[v], text) for v, text in await check_sources(config, config.sources)]


class Watched:
    """One source, kept running. `values` has each meter's latest."""

    def __init__(self, config):
        source = config.sources[0]
        self.points = [point for each in source.sharers for point in each.points]
        self.values, self.taken = [None] * len(self.points), []
        self.feed = Feed(source, self._take, config)

    def _take(self, point, reading):
        self.values[self.points.index(point)] = reading.value
        self.taken.append(reading)

    def changes(self, kind):
        """The values that it has had, without repeats."""
        return [value for value, _ in groupby(r.value for r in self.taken if r.kind == kind)]

    @property
    def status(self):
        return self.feed.healths[self.feed.source].status(time.monotonic())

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
async def watching(folder, *tables, **keys):
    watched = Watched(load_config(written(folder, *tables, **keys)))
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


@contextlib.asynccontextmanager
async def relay(port):
    """Stands between a source and a device. It keeps what is `sent` and `received`, and passes
    nothing while `frozen`. `alter` may change what the device says, and `alter_sent` what it
    hears."""
    writers = []
    state = SimpleNamespace(sent=b"", received=b"", frozen=False, connections=0)
    state.alter = state.alter_sent = None

    async def pump(reader, writer, way):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(65536):
                setattr(state, way, getattr(state, way) + data)
                await until(lambda: not state.frozen)
                alter = state.alter if way == "received" else state.alter_sent
                writer.write(alter(data) if alter else data)

    async def serve(reader, writer):
        state.connections += 1
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        writers.extend([writer, far_writer])
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.gather(
                pump(reader, far_writer, "sent"), pump(far_reader, writer, "received")
            )

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    state.port = server.sockets[0].getsockname()[1]
    try:
        yield state
    finally:
        state.frozen = False
        for closable in (server, *writers):
            closable.close()


def capture(path, port, payloads, *, tcp=False):
    """A file for tshark, of raw IP packets."""
    data, sequence = struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101), 1
    for payload in payloads:
        if tcp:
            segment = struct.pack(">2H2I2BH4x", 40000, port, sequence, 1, 0x50, 0x18, 65535)
        else:
            segment = struct.pack(">3H2x", port, port, len(payload) + 8)
        size, sequence = 20 + len(segment + payload), sequence + len(payload)
        head = struct.pack(">BxH4xBB2x2I", 0x45, size, 64, 6 if tcp else 17, 0x7F000001, 0x7F000001)
        data += struct.pack("<4I", 0, 0, size, size) + head + segment + payload
    path.write_bytes(data)
    return path
