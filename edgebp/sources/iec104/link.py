"""One connection to a station, through hat-drivers, which this module imports.

A station that another master has taken may leave this connection open, answer its test frames,
send it no data, and close it at its next I-frame. So each interrogation directly follows an
answered test frame. A station that closes between the two has not rebooted: it has another master.
"""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator
from time import monotonic
from typing import Any

from hat.drivers import iec101, iec104, net
from hat.drivers.iec101.encoder import Encoder as SerialEncoder
from hat.drivers.iec104.encoder import Encoder
from hat.drivers.iec60870 import apci
from hat.drivers.iec60870.apci.common import APDUI, APDUU, ApduFunction
from hat.drivers.iec60870.apci.transport import Transport

from edgebp.sources.iec104.station import Unreadable
from edgebp.sources.source import DisplacedError, Endpoint

_STATION_INTERROGATION = 20
_NEVER_S = 1e9
_ENCODER = Encoder()
# Types with short time tags belong to IEC 101, but gateways pass them on.
_SERIAL = SerialEncoder(
    iec101.CauseSize.TWO, iec101.AsduAddressSize.TWO, iec101.IoAddressSize.THREE
)


class _Overheard(Transport):  # type: ignore[misc]
    """A transport that notes the control frames which the library keeps to itself."""

    def __init__(self, connection: Any) -> None:
        super().__init__(connection)
        self.confirmed: set[object] = set()
        self.tested = asyncio.Event()
        self.has_had_data = False
        self.asked_at = -math.inf  # of an I-frame that the station is not known to have accepted
        self._acknowledged = 0

    async def read(self) -> Any:
        frame = await super().read()
        if isinstance(frame, APDUU):
            self.confirmed.add(frame.function)
            if frame.function is ApduFunction.TESTFR_CON:
                self.asked_at = -math.inf
                self.tested.set()
        elif frame.rsn != self._acknowledged:
            self.asked_at, self._acknowledged = -math.inf, frame.rsn
        self.has_had_data |= isinstance(frame, APDUI)
        return frame


class StationLink:
    def __init__(self, transport: _Overheard, timeout_s: float) -> None:
        self._transport, self._timeout_s = transport, timeout_s
        self._requests: asyncio.Queue[bytes] = asyncio.Queue()
        self._frames = apci.Connection(
            transport=transport,
            always_enabled=True,
            response_timeout=timeout_s,  # t1
            supervisory_timeout=min(timeout_s / 2, 5),  # t2, well within a station's t1
            test_timeout=_NEVER_S,  # t3: test frames are sent here, in turn with interrogations
            send_window_size=12,  # k and w, as the standard suggests
            receive_window_size=8,
            send_queue_size=16,
            receive_queue_size=64,
        )

    async def start(self, test_s: float) -> None:
        """Start the transfer of data, and from then on test the link every `test_s`."""
        await self._transport.write(APDUU(ApduFunction.STARTDT_ACT))
        while ApduFunction.STARTDT_CON not in self._transport.confirmed:
            if not self._transport.is_open:
                raise ConnectionError
            await asyncio.sleep(0.005)
        self._frames.async_group.spawn(self._test_and_ask, test_s)

    def interrogate(self, common_address: int) -> None:
        request = iec104.InterrogationMsg(
            is_test=False,
            originator_address=0,
            asdu_address=common_address,
            request=_STATION_INTERROGATION,
            is_negative_confirm=False,
            cause=iec104.CommandReqCause.ACTIVATION,
        )
        (asdu,) = _ENCODER.encode([request])
        self._requests.put_nowait(asdu)

    async def receive(self, wait_s: float) -> list[Any]:
        """Return the messages of the next ASDU, or none if it does not come in time."""
        transport = self._transport
        if ApduFunction.STOPDT_CON in transport.confirmed:  # which this side never asks for
            raise DisplacedError
        try:
            async with asyncio.timeout(wait_s):
                return _decode(bytes(await self._frames.receive()))
        except TimeoutError:
            return []
        except ConnectionError:
            refused = monotonic() - transport.asked_at < self._timeout_s
            if refused or ApduFunction.STOPDT_CON in transport.confirmed:
                raise DisplacedError from None
            raise

    def answered_a_test(self) -> bool:
        """Whether the station has answered a test frame since this was last asked."""
        answered = ApduFunction.TESTFR_CON in self._transport.confirmed
        self._transport.confirmed.discard(ApduFunction.TESTFR_CON)
        return answered

    async def _test_and_ask(self, test_s: float) -> None:
        transport = self._transport
        with contextlib.closing(transport), contextlib.suppress(OSError):
            while True:
                request = None
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(test_s):
                        request = await self._requests.get()
                transport.tested.clear()
                async with asyncio.timeout(self._timeout_s):
                    await transport.write(APDUU(ApduFunction.TESTFR_ACT))
                    await transport.tested.wait()
                if request:
                    # A station that is still starting may hang up on its first request.
                    transport.asked_at = monotonic() if transport.has_had_data else -math.inf
                    await self._frames.send(request)


def _decode(asdu: bytes) -> list[Any]:
    for encoder in _ENCODER, _SERIAL:
        with contextlib.suppress(Exception):  # The library has no one error for a damaged ASDU.
            return list(encoder.decode(asdu))
    head = asdu.ljust(6, b"\0")
    return [Unreadable(head[0], head[2] & 0x3F, int.from_bytes(head[4:6], "little"))]


@contextlib.asynccontextmanager
async def connect(
    endpoint: Endpoint, timeout_s: float, test_s: float
) -> AsyncIterator[StationLink]:
    async with contextlib.AsyncExitStack() as stack:
        async with asyncio.timeout(timeout_s):
            transport = _Overheard(await net.connect(net.TcpAddress(*endpoint)))
            stack.push_async_callback(transport.async_close)
            link = StationLink(transport, timeout_s)
            await link.start(test_s)
        yield link
