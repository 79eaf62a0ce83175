"""An IEC 104 station that treats its masters as lib60870's server does, and a control centre.

The behaviour is that of `cs104_slave.c` in lib60870 2.3.6, with its default of one redundancy
group. A STARTDT deactivates every other connection. One that is deactivated stays open, answers
test frames, gets no data, and is closed at its next I-frame. Its first S-frame is answered by an
unasked STOPDT_CON, and its second closes it. From 2.4.1 on it is closed at once instead.
"""

import asyncio
import contextlib
import struct
from collections import deque

from harness.devices import HOST, Device, library

STARTDT_ACT, STARTDT_CON, STOPDT_CON, TESTFR_ACT, TESTFR_CON = 0x07, 0x0B, 0x23, 0x43, 0x83
SPONTANEOUS, ACTIVATION_CON, ACTIVATION_TERMINATION, INTERROGATED = 3, 7, 10, 20
DOUBLE_POINT, SHORT_FLOAT, INTERROGATION = 3, 13, 100


def asdu(type_id, cause, ioa, body):
    """Return an ASDU of station 1 with one information object."""
    return struct.pack("<4BH", type_id, 1, cause, 0, 1) + ioa.to_bytes(3, "little") + body


class _Connection:
    def __init__(self, writer):
        self.writer, self.state, self.sent, self.received = writer, "stopped", 0, 0

    def control(self, function):
        self.writer.write(bytes([0x68, 4, function, 0, 0, 0]))

    def send(self, data):
        head = struct.pack("<2B2H", 0x68, len(data) + 4, self.sent << 1, self.received << 1)
        self.writer.write(head + data)
        self.sent = (self.sent + 1) % 2**15


class Lib60870Station(Device):
    """Station 1. Value i is at IOA 100 + i: a short float, or a double point.

    It counts its `starts`, `tests` and `interrogations`. `on_request` is called between accepting
    an interrogation and answering it.
    """

    def __init__(self, values=(), *, closes_older=False):
        super().__init__(values)
        self._closes_older, self._connections, self._events = closes_older, set(), deque()
        self.starts = self.tests = self.interrogations = 0
        self.on_request = lambda: None

    def _keys(self):
        return {"type": "iec104", "common_address": 1}

    def _address(self, index, reading):
        return {"ioa": 100 + index}

    async def start(self):
        self._server = await asyncio.start_server(self._serve, HOST, self.port)

    async def stop(self):
        self._server.close()
        for connection in self._connections:
            connection.writer.close()

    def lose_power(self):
        """Forget every connection without a word, so that each is reset at its next frame."""
        for connection in self._connections:
            connection.state = "forgotten"

    def deactivate(self):
        """Do to every connection what a new master's STARTDT does."""
        for connection in self._connections:
            connection.state = "unconfirmed stopped"

    async def set(self, index, value):
        self.values[index] = value
        self.report(self._object(index, SPONTANEOUS))

    def report(self, *events):
        """Send ASDUs on the active connection, or keep them until there is one."""
        self._events += events
        for connection in self._connections:
            while self._events and connection.state == "started":
                connection.send(self._events.popleft())

    def _object(self, index, cause):
        if self.readings[index].kind == "breaker":
            return asdu(DOUBLE_POINT, cause, 100 + index, bytes([1 + int(self.values[index])]))
        return asdu(SHORT_FLOAT, cause, 100 + index, struct.pack("<fB", self.values[index], 0))

    async def _serve(self, reader, writer):
        self._connections.add(connection := _Connection(writer))
        with contextlib.suppress(OSError, EOFError, asyncio.CancelledError):
            while True:
                _, length = await reader.readexactly(2)
                if not self._handle(connection, await reader.readexactly(length)):
                    break
        self._connections.discard(connection)
        writer.close()

    def _handle(self, connection, frame):
        """Answer one frame, and return whether its connection stays open."""
        if connection.state == "forgotten":
            return False
        if frame[0] & 1 == 0:
            if connection.state != "started":
                return False
            connection.received = (connection.received + 1) % 2**15
            self._interrogate(connection)
        elif frame[0] == TESTFR_ACT:
            self.tests += 1
            connection.control(TESTFR_CON)
        elif frame[0] == STARTDT_ACT:
            self._activate(connection)
        elif frame[0] == 1 and connection.state == "unconfirmed stopped":
            connection.state = "stopped"
            connection.control(STOPDT_CON)
        elif frame[0] == 1 and connection.state == "stopped":
            return False
        return True

    def _activate(self, connection):
        self.starts += 1
        self.deactivate()
        for older in self._connections - {connection} if self._closes_older else ():
            older.writer.close()
        connection.state = "started"
        connection.control(STARTDT_CON)
        self.report()

    def _interrogate(self, connection):
        self.interrogations += 1
        self.on_request()
        if connection.state != "started":  # It is acknowledged after t2, and never answered.
            connection.writer.write(struct.pack("<4BH", 0x68, 4, 1, 0, connection.received << 1))
            return
        connection.send(asdu(INTERROGATION, ACTIVATION_CON, 0, b"\x14"))
        for index in range(len(self.values)):
            connection.send(self._object(index, INTERROGATED))
        connection.send(asdu(INTERROGATION, ACTIVATION_TERMINATION, 0, b"\x14"))


class ControlCentre:
    """A master, through hat-drivers, that keeps the `events` it gets as (IOA, value)."""

    def __init__(self, port):
        self._port, self.events = port, []
        self._iec104, self._net = library("hat.drivers.iec104"), library("hat.drivers.net")

    async def __aenter__(self):
        await self.connect()
        return self

    async def __aexit__(self, *error):
        await self.connection.async_close()

    async def connect(self):
        address = self._net.TcpAddress(HOST, self._port)
        self.connection = await self._iec104.connect(address, test_timeout=0.05)
        self.connection.async_group.spawn(self._listen, self.connection)

    async def interrogate(self):
        cause = self._iec104.CommandReqCause.ACTIVATION
        await self.connection.send([self._iec104.InterrogationMsg(False, 0, 1, 20, False, cause)])

    async def _listen(self, connection):
        with contextlib.suppress(ConnectionError):
            while True:
                for message in await connection.receive():
                    if message.cause.name == "SPONTANEOUS":
                        value = message.data.value
                        self.events.append((message.io_address, value.value))
