"""A Modbus TCP server that can only be read.

A point is three registers: a float32, and then its status. One request reads one snapshot, so a
value and its status always belong together. A register between points holds all ones, which is NaN
as a value and every fault as a status.
"""

from __future__ import annotations

import asyncio
import math
import struct

from edgebp.formats.settings import Section
from edgebp.outputs.listener import LISTENER_KEYS, PACE_S, Listener
from edgebp.outputs.output import Complain
from edgebp.outputs.point import Point
from edgebp.outputs.snapshot import Latest, Snapshot
from edgebp.sources.modbus.registers import ORDERS

_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length and unit
_READS = 3, 4  # of holding registers and of input registers, which are the same here
_MOST_REGISTERS, _MOST_PDU_BYTES = 125, 253
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE = 1, 2, 3
_UNUSED = b"\xff\xff"


class Modbus(Listener):
    KEYS = (*LISTENER_KEYS, "word_order", "timeout_s")
    ADDRESSES, WIDTH, PORT = range(65536), 3, 502

    def _configure(self, table: Section) -> None:
        super()._configure(table)
        self._low_first = table.text("word_order", ORDERS[0], among=ORDERS) == ORDERS[1]
        self._timeout_s = table.number("timeout_s", 120.0, 0.05, 86400)
        self._at = {point.address: point for point in self.points}

    async def _attend(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        latest: Latest,
        complain: Complain,
    ) -> None:
        while True:
            async with asyncio.timeout(self._timeout_s):  # or a dead client would keep its place
                header = await reader.readexactly(_HEADER.size)
                transaction, protocol, length, unit = _HEADER.unpack(header)
                if protocol or not 1 <= length - 1 <= _MOST_PDU_BYTES:
                    complain("client", "has dropped a client that does not speak Modbus TCP")
                    return
                request = await reader.readexactly(length - 1)
                if request[0] not in _READS:
                    complain("command", f"has refused function {request[0]}: it serves 3 and 4")
                answer = self._answer(request, latest.snapshot())
                writer.write(_HEADER.pack(transaction, 0, len(answer) + 1, unit) + answer)
                await writer.drain()
            await asyncio.sleep(PACE_S)

    def _answer(self, request: bytes, snapshot: Snapshot) -> bytes:
        function = request[0]
        if function not in _READS:
            return bytes([function | 0x80, _ILLEGAL_FUNCTION])
        start, count = struct.unpack(">HH", request[1:]) if len(request) == 5 else (0, 0)
        if not 1 <= count <= _MOST_REGISTERS:
            return bytes([function | 0x80, _ILLEGAL_VALUE])
        registers = {
            address + offset: word
            for address in range(start - self.WIDTH + 1, start + count)
            if address in self._at
            for offset, word in enumerate(self._registers(self._at[address], snapshot))
        }
        if not registers or start + count > len(self.ADDRESSES):
            return bytes([function | 0x80, _ILLEGAL_ADDRESS])
        words = (registers.get(address, _UNUSED) for address in range(start, start + count))
        return bytes([function, 2 * count]) + b"".join(words)

    def _registers(self, point: Point, snapshot: Snapshot) -> tuple[bytes, bytes, bytes]:
        value, _, status = point.sample(snapshot)
        packed = struct.pack(">fH", math.nan if status & self.barring else value, status)
        high, low = packed[:2], packed[2:4]
        return (low, high, packed[4:]) if self._low_first else (high, low, packed[4:])
