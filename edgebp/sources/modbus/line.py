"""One request at a time to the units on a connection or a serial line, through pymodbus."""

from __future__ import annotations

import asyncio
import errno
from typing import Any, NamedTuple

from edgebp.errors import EdgebpError
from edgebp.sources.modbus.registers import BIT_TABLES, TABLES
from edgebp.sources.source import Endpoint, cancelled

_FRAME_GAP_BITS, _LEAST_FRAME_GAP_S = 3.5 * 11, 0.00175  # of silence between RTU frames


class SerialPort(NamedTuple):
    path: str
    baud: int
    parity: str
    stop_bits: int

    def __str__(self) -> str:
        return self.path


class RequestFailed(Exception):
    """A request that got a Modbus exception code, or with no code, no answer in time."""

    def __init__(self, code: int | None = None) -> None:
        self.code = code


class ModbusLine:
    """A Modbus client that connects on first use, and again if the device hangs up in between."""

    def __init__(self, target: Endpoint | SerialPort, rtu: bool, timeout_s: float) -> None:
        self._target, self._rtu, self._timeout_s = target, rtu, timeout_s
        self._client: Any = None
        self._used = False  # whether a request has gone out on this connection

    async def read(self, unit: int, table: str, addresses: range) -> list[int]:
        """Return registers or bits. Any error but RequestFailed is the line's."""
        if self._used:
            try:
                return await self._ask(unit, table, addresses)
            except ConnectionError:
                self.close()
        await self._connect()
        return await self._ask(unit, table, addresses)

    def close(self) -> None:
        if self._client:
            self._client.close()
        self._client, self._used = None, False

    async def _ask(self, unit: int, table: str, addresses: range) -> list[int]:
        from pymodbus.exceptions import ConnectionException, ModbusException

        if isinstance(self._target, SerialPort):
            await asyncio.sleep(max(_FRAME_GAP_BITS / self._target.baud, _LEAST_FRAME_GAP_S))
        self._used, count, client = True, len(addresses), self._client
        try:
            request = getattr(client, TABLES[table])(addresses.start, count=count, device_id=unit)
            asking = asyncio.ensure_future(request)
        except ConnectionException:
            raise ConnectionError from None
        try:
            await asyncio.wait(
                [asking, self._lost], timeout=self._timeout_s, return_when=asyncio.FIRST_COMPLETED
            )
            if not asking.done():  # A last reply is read before the hang-up that follows it.
                await asyncio.wait([asking], timeout=0.01)
        finally:
            asking.cancel()
            (answer,) = await asyncio.gather(asking, return_exceptions=True)
        if isinstance(answer, asyncio.CancelledError | ModbusException):
            if cancelled() or self._lost.done():
                raise ConnectionError
            if self._rtu:  # A late reply names no request, and would pass for the next one's.
                await asyncio.sleep(self._timeout_s)
                self.close()
            raise RequestFailed
        if isinstance(answer, BaseException):
            raise answer
        if answer.isError():
            raise RequestFailed(answer.exception_code)
        words: list[int] = answer.bits[:count] if table in BIT_TABLES else answer.registers
        if len(words) != count:
            asked = f"unit {unit}, {table} {addresses.start}"
            raise EdgebpError(f"{asked}: {len(words)} values came where {count} were asked for")
        return words

    async def _connect(self) -> None:
        from pymodbus import FramerType
        from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient

        target, lost = self._target, asyncio.get_running_loop().create_future()
        options: dict[str, Any] = {
            "framer": FramerType.RTU if self._rtu else FramerType.SOCKET,
            # The time-outs are kept here, where they can be told from the library's other failures.
            "timeout": 2 * self._timeout_s + 1,
            "retries": 0,
            "reconnect_delay": 0,
            "trace_connect": lambda up: None if up or lost.done() else lost.set_result(None),
        }
        self._lost = lost
        if isinstance(target, SerialPort):
            self._client = AsyncModbusSerialClient(target.path, **_settings(target), **options)
        else:
            self._client = AsyncModbusTcpClient(target.host, port=target.port, **options)
        async with asyncio.timeout(self._timeout_s):
            if not await self._client.connect():
                await _raise_the_cause(target)


def _settings(port: SerialPort) -> dict[str, Any]:
    return {"baudrate": port.baud, "parity": port.parity, "stopbits": port.stop_bits}


async def _raise_the_cause(target: Endpoint | SerialPort) -> None:
    """Raise the reason why connecting failed, which pymodbus hides, by trying it directly."""
    if isinstance(target, Endpoint):
        (await asyncio.open_connection(*target))[1].close()
        raise ConnectionError
    import serial

    try:
        serial.Serial(target.path, exclusive=True, **_settings(target)).close()
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EBUSY):
            raise EdgebpError(f"{target} is in use, perhaps by a running agent") from None
        raise
    raise ConnectionError
