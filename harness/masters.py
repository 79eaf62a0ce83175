"""The clients that read edgebp's outputs: c104 as an IEC 104 master, and mbpoll for Modbus."""

import asyncio
import re
import struct
import subprocess
import time

from harness.commands import PATIENCE_S, until
from harness.devices import HOST, library
from harness.needs import program


class Master:
    """It interrogates station 1 as it connects, and from then on only listens."""

    def __init__(self, port, floats, bits=()):
        self.c104 = c104 = library("c104")
        self._client = c104.Client(tick_rate_ms=50, command_timeout_ms=5000)
        self.connection = self._client.add_connection(HOST, port, c104.Init.INTERROGATION)
        self.station = self.connection.add_station(common_address=1)
        types = "M_ME_NC_1", "M_SP_NA_1"
        self.points = {
            ioa: self.station.add_point(ioa, getattr(c104.Type, name))
            for name, addresses in zip(types, (floats, bits), strict=True)
            for ioa in addresses
        }
        self.heard = []  # the address and the cause of each value, in order

        def hear(
            point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage
        ) -> c104.ResponseState:
            self.heard.append((point.io_address, message.cot.name))
            return c104.ResponseState.NONE

        for point in self.points.values():
            point.on_receive(hear)

    async def __aenter__(self):
        await asyncio.to_thread(self._client.start)
        try:
            await until(lambda: {ioa for ioa, _ in list(self.heard)} >= self.points.keys())
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *error):
        await asyncio.to_thread(self._client.stop)

    def flags(self, ioa):
        quality, names = self.points[ioa].quality, ("Invalid", "NonTopical", "Substituted")
        return {name for name in names if getattr(self.c104.Quality, name) in quality}

    def value(self, ioa):
        return self.points[ioa].value


async def mbpoll(port, *args):
    """Poll or write once, with addresses from 0."""
    command = program("mbpoll"), "-1", "-0", "-o", "10", "-p", port, *args
    return await asyncio.to_thread(
        subprocess.run, list(map(str, command)), capture_output=True, text=True, timeout=PATIENCE_S
    )


async def polled(port, address, table=3):
    """A point's value and status, from one request, or None if nothing listens."""
    done = await mbpoll(port, "-t", f"{table}:hex", "-r", address, "-c", 3, HOST)
    words = re.findall(r"^\[\d+\]:\s+0x(\w{4})", done.stdout, re.M)
    return struct.unpack(">fH", bytes.fromhex("".join(words))) if words else None


async def polled_when(port, address, condition):
    deadline = time.monotonic() + PATIENCE_S
    while not ((found := await polled(port, address)) and condition(*found)):
        assert time.monotonic() < deadline, found
        await asyncio.sleep(0.05)
    return found
