"""One master's connection, through the APCI layer of hat-drivers, which this module imports."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator, Iterable
from typing import Any

from hat import aio
from hat.drivers import net
from hat.drivers.iec60870 import apci
from hat.drivers.iec60870.apci import encoder

from edgebp.outputs.listener import PACE_S

_SEND_WINDOW, _RECEIVE_WINDOW = 12, 8  # k and w, as the standard suggests


class _Transport:
    """The library's view of a stream. Its own waits without end to close on a master that does
    not read, and takes frames as fast as they come."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self.async_group = aio.Group(log_exceptions=False)
        ends = (writer.get_extra_info(end) or ("", 0) for end in ("sockname", "peername"))
        self.info = net.TcpConnectionInfo(None, *(net.TcpAddress(*end[:2]) for end in ends))

    async def read(self) -> Any:
        await asyncio.sleep(PACE_S)
        frame = b""
        while (size := encoder.get_next_apdu_size(frame)) > len(frame):
            frame += await self._reader.readexactly(size - len(frame))
        return encoder.decode(memoryview(frame))

    async def write(self, frame: Any) -> None:
        self._writer.write(bytes(encoder.encode(frame)))
        await self.drain()

    async def drain(self) -> None:
        await self._writer.drain()


class MasterLink:
    def __init__(self, frames: Any) -> None:
        self._frames = frames
        self.switches = 0  # how often the master has started or stopped the transfer of data
        frames.register_enabled_cb(self._count)

    def _count(self, started: bool) -> None:
        self.switches += 1

    @property
    def started(self) -> bool:
        return bool(self._frames.is_enabled)

    async def receive(self, wait_s: float) -> bytes:
        """Return the next ASDU, or nothing if none comes in time."""
        try:
            async with asyncio.timeout(wait_s):
                return bytes(await self._frames.receive())
        except TimeoutError:
            return b""

    async def send(self, asdus: Iterable[bytes]) -> None:
        """Send each ASDU that is not empty. The next is made only once this one has gone out."""
        for asdu in asdus:
            if asdu:
                await self._frames.send(asdu)
                await self._frames.drain()
            else:
                await asyncio.sleep(0)


@contextlib.asynccontextmanager
async def accept(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, timeout_s: float
) -> AsyncIterator[MasterLink]:
    frames = apci.Connection(
        transport=_Transport(reader, writer),
        always_enabled=False,
        response_timeout=timeout_s,  # t1, t2 and t3 in the standard's proportions: 15, 10 and 20
        supervisory_timeout=timeout_s * 2 / 3,
        test_timeout=timeout_s * 4 / 3,
        send_window_size=_SEND_WINDOW,
        receive_window_size=_RECEIVE_WINDOW,
        send_queue_size=1,
        receive_queue_size=256,
    )
    try:
        yield MasterLink(frames)
    finally:
        await frames.async_close()
