"""One connection, through hat-drivers, which this imports."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import Any

from hat.drivers import iec104, net
from hat.drivers.iec60870 import apci
from hat.drivers.iec60870.apci.common import APDUU, ApduFunction
from hat.drivers.iec60870.apci.transport import Transport

from edgebp.sources.source import Endpoint

_STATION_INTERROGATION = 20


class _Overheard(Transport):  # type: ignore[misc]
    """The library sends test frames, but keeps their answers to itself."""

    def __init__(self, connection: Any) -> None:
        super().__init__(connection)
        self.confirmed: set[object] = set()

    async def read(self) -> Any:
        frame = await super().read()
        if isinstance(frame, APDUU):
            self.confirmed.add(frame.function)
        return frame


class StationLink:
    def __init__(self, transport: _Overheard, timeout_s: float, test_s: float) -> None:
        self._transport = transport
        frames = apci.Connection(
            transport=transport,
            always_enabled=True,
            response_timeout=timeout_s,  # t1
            supervisory_timeout=min(timeout_s / 2, 5),  # t2, well within a station's t1
            test_timeout=test_s,  # t3
            send_window_size=12,  # k and w, as the standard suggests
            receive_window_size=8,
            send_queue_size=16,
            receive_queue_size=64,
        )
        self._connection = iec104.Connection(frames)

    async def start(self) -> None:
        await self._transport.write(APDUU(ApduFunction.STARTDT_ACT))
        while ApduFunction.STARTDT_CON not in self._transport.confirmed:
            if not self._transport.is_open:
                raise ConnectionError
            await asyncio.sleep(0.005)

    async def interrogate(self, common_address: int) -> None:
        request = iec104.InterrogationMsg(
            is_test=False,
            originator_address=0,
            asdu_address=common_address,
            request=_STATION_INTERROGATION,
            is_negative_confirm=False,
            cause=iec104.CommandReqCause.ACTIVATION,
        )
        await self._connection.send([request])

    async def receive(self, wait_s: float) -> list[Any]:
        # An unknown type is a private one, or a file transfer.
        with contextlib.suppress(TimeoutError, iec104.AsduTypeError):
            async with asyncio.timeout(wait_s):
                return list(await self._connection.receive())
        return []

    def answered_a_test(self) -> bool:
        """Since this was last asked."""
        answered = ApduFunction.TESTFR_CON in self._transport.confirmed
        self._transport.confirmed.discard(ApduFunction.TESTFR_CON)
        return answered


@contextlib.asynccontextmanager
async def connect(
    endpoint: Endpoint, timeout_s: float, test_s: float
) -> AsyncIterator[StationLink]:
    async with contextlib.AsyncExitStack() as stack:
        async with asyncio.timeout(timeout_s):
            transport = _Overheard(await net.connect(net.TcpAddress(*endpoint)))
            stack.push_async_callback(transport.async_close)
            link = StationLink(transport, timeout_s, test_s)
            await link.start()
        yield link
