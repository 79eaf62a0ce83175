"""Modbus TCP: registers and bits, polled through pymodbus. It never writes to a device."""

from __future__ import annotations

import asyncio
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from edgebp.errors import EdgebpError
from edgebp.formats.settings import Section
from edgebp.sources.point import Point
from edgebp.sources.source import Endpoint, Outlet, Site, Source, cancelled, load_library, whole

if TYPE_CHECKING:
    from pymodbus.client import AsyncModbusTcpClient

_FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f"}
_WORD_ORDERS = ("high_first", "low_first")
_READS = {
    "holding": "read_holding_registers",
    "input": "read_input_registers",
    "coil": "read_coils",
    "discrete": "read_discrete_inputs",
}
_BIT_TABLES = ("coil", "discrete")
_MOST_IN_A_REQUEST = 125
_ILLEGAL_ADDRESS, _ILLEGAL_VALUE = 2, 3
_EXCEPTIONS = {
    1: "illegal function: check `table`",
    _ILLEGAL_ADDRESS: "illegal address: check `table`, and count from 0 (40001 is holding 0)",
    _ILLEGAL_VALUE: "illegal value: check `format`",
    4: "device failure",
    6: "device busy",
    10: "the gateway has no path to it: check `unit`",
    11: "the gateway got no answer from it: check `unit`",
}


@dataclass(frozen=True)
class _Register:
    point: Point
    unit: int
    table: str
    address: int
    layout: str
    low_first: bool
    bit: int | None
    missing: float | None

    @property
    def end(self) -> int:
        return self.address + struct.calcsize(self.layout) // 2

    def decode(self, words: Sequence[int]) -> float:
        data = struct.pack(f">{len(words)}H", *(words[::-1] if self.low_first else words))
        (raw,) = struct.unpack(self.layout, data)
        return float(raw if self.bit is None else raw >> self.bit & 1)

    def __str__(self) -> str:
        return f"unit {self.unit}, {self.table} {self.address}"


class Modbus(Source):
    KEYS = ("host", "port", "unit", "word_order", "interval_s", "timeout_s")
    METER_KEYS = ("address", "table", "format", "word_order", "unit", "bit", "missing")

    def _configure(self, table: Section, site: Site) -> None:
        self._endpoint = Endpoint.read(table, 502)
        self._interval_s = table.number("interval_s", 1.0, 0.02, 3600)
        self._timeout_s = table.number("timeout_s", 3.0, 0.05, 60)
        unit = whole(table, "unit", 1, 0, 255)
        order = table.text("word_order", "high_first", among=_WORD_ORDERS)
        self._registers = [_register(point, unit, order) for point in self.points]
        self.where = str(self._endpoint)

    async def prepare(self) -> None:
        await load_library("pymodbus.client", "modbus")

    async def run(self, outlet: Outlet) -> None:
        from pymodbus.client import AsyncModbusTcpClient

        host, port = self._endpoint
        # The time-outs are kept here, where they can be told from the library's other failures.
        client = AsyncModbusTcpClient(
            host, port=port, timeout=2 * self._timeout_s, retries=0, reconnect_delay=0
        )
        try:
            async with asyncio.timeout(self._timeout_s):
                if not await client.connect():
                    # pymodbus keeps the cause to itself, and a plain attempt raises it.
                    (await asyncio.open_connection(host, port))[1].close()
                    raise ConnectionError
            blocks = _blocks(self._registers)
            while not cancelled():
                due = time.monotonic() + self._interval_s
                blocks = await self._round(client, blocks, outlet)
                await asyncio.sleep(due - time.monotonic())
        finally:
            client.close()

    async def _round(
        self, client: AsyncModbusTcpClient, blocks: list[list[_Register]], outlet: Outlet
    ) -> list[list[_Register]]:
        """Behind a gateway, one dead unit must not cost the others their turn."""
        silent: set[int] = set()
        following = []
        for block in blocks:
            try:
                if block[0].unit not in silent:
                    following += await self._poll(client, block, outlet)
                    continue
            except TimeoutError:
                silent.add(block[0].unit)
            following.append(block)
        if all(register.unit in silent for register in self._registers):
            raise EdgebpError(f"no answer from unit {min(silent)} at {self.where}")
        for register in self._registers:
            if register.unit in silent:
                outlet.bad(register.point, f"no answer from unit {register.unit}")
        return following

    async def _poll(
        self, client: AsyncModbusTcpClient, block: list[_Register], outlet: Outlet
    ) -> list[list[_Register]]:
        """Returns the blocks in which to ask for these registers next time."""
        from pymodbus.exceptions import ConnectionException, ModbusException

        first = block[0]
        count = max(register.end for register in block) - first.address
        try:
            async with asyncio.timeout(self._timeout_s):
                read = getattr(client, _READS[first.table])
                answer = await read(first.address, count=count, device_id=first.unit)
        except ConnectionException:
            raise ConnectionError from None
        except (TimeoutError, ModbusException):
            if client.connected and not cancelled():
                raise TimeoutError from None
            raise ConnectionError from None
        if answer.isError():
            code = answer.exception_code
            if code in (_ILLEGAL_ADDRESS, _ILLEGAL_VALUE) and len(block) > 1:
                # One wrong address must not silence its neighbours.
                return [b for one in block for b in await self._poll(client, [one], outlet)]
            for register in block:
                outlet.bad(register.point, f"{register}: {_EXCEPTIONS.get(code, f'error {code}')}")
            return [block]
        words = answer.bits[:count] if first.table in _BIT_TABLES else answer.registers
        if len(words) != count:
            raise EdgebpError(f"{first}: {len(words)} values came where {count} were asked for")
        for register in block:
            raw = register.decode(
                words[register.address - first.address : register.end - first.address]
            )
            if raw == register.missing:
                outlet.bad(register.point, f"{register} holds its mark for a missing value")
            else:
                outlet.value(register.point, raw)
        return [block]


def _register(point: Point, unit: int, order: str) -> _Register:
    meter = point.section
    table = meter.text("table", "holding", among=_READS)
    analog = meter.sound("kind") and not point.is_breaker
    if table in _BIT_TABLES and analog and not point.may_be_a_bit:
        meter.refuse("table", f"a {table} is one bit, which only a breaker or a shunt can be")
    elif table in _BIT_TABLES:
        for key in ("format", "bit", "word_order"):
            if key in meter:
                meter.refuse(key, f"does not apply to a {table}")
    elif analog and not ("bit" in meter and point.may_be_a_bit):
        meter.require("format")
    layout = _FORMATS[meter.text("format", "uint16", among=_FORMATS)]
    words = struct.calcsize(layout) // 2
    bits = 16 * words if meter.sound("format") else 32
    if "bit" in meter and ((analog and not point.may_be_a_bit) or layout == ">f"):
        meter.refuse("bit", "is only for a breaker or a shunt in an integer register")
    missing = meter.number("missing", None, -3.4e38, 3.4e38)
    if missing is not None and layout == ">f":
        (missing,) = struct.unpack(layout, struct.pack(layout, missing))
    return _Register(
        point,
        whole(meter, "unit", unit, 0, 255),
        table,
        whole(meter, "address", None, 0, 65536 - words),
        layout,
        meter.text("word_order", order, among=_WORD_ORDERS) == "low_first",
        whole(meter, "bit", None, 0, bits - 1) if "bit" in meter else None,
        missing,
    )


def _blocks(registers: list[_Register]) -> list[list[_Register]]:
    """Neighbours share a request. Gaps are never read: many devices refuse them."""
    blocks: list[list[_Register]] = []
    for register in sorted(registers, key=lambda r: (r.unit, r.table, r.address)):
        block = blocks[-1] if blocks else []
        if (
            block
            and (register.unit, register.table) == (block[0].unit, block[0].table)
            and register.address <= max(other.end for other in block)
            and register.end - block[0].address <= _MOST_IN_A_REQUEST
        ):
            block.append(register)
        else:
            blocks.append([register])
    return blocks
