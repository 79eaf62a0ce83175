"""Field devices on free loopback ports: pymodbus's server, c104's, opendnp3's, and a simulated PMU.

Each is an asynchronous context manager that serves `values`, a list of Readings. `table()` is the
`[[sources]]` table that reads them back, `set(index, value)` changes one, and `stop()` and
`start()` take the device away and bring it back on the same port.
"""

import asyncio
import cmath
import contextlib
import math
import socket
import struct
import threading
import time
from datetime import UTC, datetime, timedelta
from importlib import import_module
from importlib.util import find_spec
from types import SimpleNamespace

from edgebp.runtime.broker import free_port
from harness.needs import need

HOST = "127.0.0.1"


def library(name):
    need(find_spec(name.partition(".")[0]), name)
    return import_module(name)


def meter(reading, **keys):
    """The `[[sources.meters]]` table of a reading's meter."""
    names = "kind", "bus", "to_bus", "circuit", "std", "meter", "lifetime_s", "end_std"
    return {name: value for name in names if (value := getattr(reading, name))} | keys


class Device:
    def __init__(self, values=()):
        self.readings, self.port = list(values), free_port()
        self.values = [reading.value for reading in self.readings]

    def table(self, **keys):
        meters = [meter(r, **self._address(i, r)) for i, r in enumerate(self.readings)]
        return self._keys() | {"host": HOST, "port": self.port, "meters": meters} | keys

    async def __aenter__(self):
        await self.start()
        return self

    async def __aexit__(self, *error):
        await self.stop()


class ModbusDevice(Device):
    """Unit 1, with 1,000 of each table. Value i is a float32 at holding 2i, or coil i."""

    def _keys(self):
        return {"type": "modbus", "interval_s": 0.1}

    def _address(self, index, reading):
        if reading.kind == "breaker":
            return {"table": "coil", "address": index}
        return {"address": 2 * index, "format": "float32"}

    async def start(self):
        sim = library("pymodbus.simulator")
        bits = {"values": [False] * 1000, "datatype": sim.DataType.BITS}
        words = {"count": 1000, "datatype": sim.DataType.REGISTERS}
        tables = tuple([sim.SimData(0, **kind)] for kind in (bits, bits, words, words))
        self.server = library("pymodbus.server").ModbusTcpServer(
            sim.SimDevice(1, tables), address=(HOST, self.port), ignore_missing_devices=True
        )
        for index, value in enumerate(self.values):
            await self.set(index, value)
        await self.server.serve_forever(background=True)

    async def stop(self):
        await self.server.shutdown()

    async def set(self, index, value):
        self.values[index] = value
        if self.readings[index].kind == "breaker":
            await self.server.async_setValues(1, 15, index, [bool(value)])
        else:
            await self.write(2 * index, *struct.unpack(">2H", struct.pack(">f", value)))

    async def write(self, address, *words):
        await self.server.async_setValues(1, 16, address, list(words))


class Iec104Device(Device):
    """Station 1. Value i is at IOA 100 + i: a short float, or a double point."""

    def __init__(self, values=(), *, tagged=False):
        super().__init__(values)
        self.c104 = c104 = library("c104")
        self.server = c104.Server(ip=HOST, port=self.port, tick_rate_ms=50)
        self.station = self.server.add_station(common_address=1)
        types = ("M_ME_TF_1", "M_DP_TB_1") if tagged else ("M_ME_NC_1", "M_DP_NA_1")
        self.points = [
            self.station.add_point(100 + i, getattr(c104.Type, types[r.kind == "breaker"]))
            for i, r in enumerate(self.readings)
        ]
        for index, value in enumerate(self.values):
            self._put(index, value)

    def _keys(self):
        return {"type": "iec104", "common_address": 1, "interval_s": 1}

    def _address(self, index, reading):
        return {"ioa": 100 + index}

    async def start(self):
        await asyncio.to_thread(self.server.start)

    async def stop(self):
        await asyncio.to_thread(self.server.stop)

    async def set(self, index, value, quality=None, *, late_s=0):
        """Sends it spontaneously. `quality` names a flag of c104's, such as Invalid."""
        self._put(index, value, quality, late_s)
        self.points[index].transmit(self.c104.Cot.SPONTANEOUS)

    def _put(self, index, value, quality=None, late_s=0):
        tag = datetime.now(UTC) - timedelta(seconds=late_s)
        c104, self.values[index] = self.c104, value
        flags = getattr(c104.Quality, quality) if quality else c104.Quality()
        if self.readings[index].kind == "breaker":
            state = {0: c104.Double.OFF, 1: c104.Double.ON}.get(value, c104.Double.INTERMEDIATE)
            self.points[index].info = c104.DoubleInfo(state, flags, tag)
        else:
            self.points[index].info = c104.ShortInfo(float(value), flags, tag)


class Dnp3Device(Device):
    """Outstation 10, for master 1. Value i is analog input i in steps of STEP, or double-bit
    input i. Every other type has as many points, group 50 variation 4 among them.
    `confirm_s` is how long it waits for an unsolicited response to be confirmed."""

    STEP = 2**-16

    def __init__(self, values=(), *, points=8, unsolicited=True, confirm_s=5):
        super().__init__(values)
        self._confirm_ms = round(1000 * confirm_s)
        self.dnp3, self._points, self._unsolicited = library("opendnp3"), points, unsolicited

    def _keys(self):
        return {"type": "dnp3", "outstation": 10, "interval_s": 1}

    def _address(self, index, reading):
        return (
            {"double_bit": index}
            if reading.kind == "breaker"
            else {"analog": index, "scale": self.STEP}
        )

    async def start(self):
        dnp3 = self.dnp3
        self._manager = dnp3.DNP3Manager(1)
        self._kept = dnp3.ICommandHandler(), dnp3.IOutstationApplication()
        endpoint, mode = dnp3.IPEndpoint(HOST, self.port), dnp3.ServerAcceptMode.CloseExisting
        channel = self._manager.AddTCPServer("tcp", dnp3.LogLevels(0), mode, endpoint, None)
        config = dnp3.OutstationStackConfig(dnp3.DatabaseConfig(self._points))
        config.outstation.eventBufferConfig = dnp3.EventBufferConfig.AllTypes(50)
        config.outstation.params.allowUnsolicited = self._unsolicited
        config.outstation.params.unsolConfirmTimeout = dnp3.TimeDuration.Milliseconds(
            self._confirm_ms
        )
        config.link.LocalAddr, config.link.RemoteAddr = 10, 1
        config.link.KeepAliveTimeout = dnp3.TimeDuration.Milliseconds(300)
        self.outstation = channel.AddOutstation("rtu", *self._kept, config)
        for index, value in enumerate(self.values):
            await self.set(index, value)
        await asyncio.to_thread(self.outstation.Enable)

    async def stop(self):
        await asyncio.to_thread(self._manager.Shutdown)

    async def set(self, index, value, flags=1, *, event=True):
        dnp3, self.values[index] = self.dnp3, value
        if self.readings[index].kind == "breaker":
            state = {0: "DETERMINED_OFF", 1: "DETERMINED_ON"}.get(value, "INTERMEDIATE")
            self.update(index, dnp3.DoubleBitBinary(getattr(dnp3.DoubleBit, state)), event)
        else:
            self.update(index, dnp3.Analog(round(value / self.STEP), dnp3.Flags(flags)), event)

    def update(self, index, measurement, event=True):
        updates, modes = self.dnp3.UpdateBuilder(), self.dnp3.EventMode
        updates.Update(measurement, index, modes.Detect if event else modes.Suppress)
        self.outstation.Apply(updates.Build())


@contextlib.asynccontextmanager
async def dnp3_centre(port):
    """A control centre: opendnp3's master, which enables unsolicited responses as it does by
    default. It keeps the analog `events` that it gets, and whether it was told of a `restart`."""
    dnp3, seen = library("opendnp3"), SimpleNamespace(events=[], restart=False)
    started = threading.Event()

    class Handler(dnp3.ISOEHandler):
        def Process(self, info, values):
            if info.isEventVariation and info.gv == dnp3.GroupVariation.Group32Var1:
                seen.events += [each.value.value * Dnp3Device.STEP for each in values]

    class Application(dnp3.IMasterApplication):
        def OnReceiveIIN(self, iin):
            seen.restart |= iin.IsSet(dnp3.IINBit.DEVICE_RESTART)

        def OnTaskComplete(self, info):
            if info.type == dnp3.MasterTaskType.ENABLE_UNSOLICITED:
                started.set()

    manager, config, kept = (
        dnp3.DNP3Manager(1),
        dnp3.MasterStackConfig(),
        (Handler(), Application()),
    )
    config.link.LocalAddr, config.link.RemoteAddr = 1, 10
    hosts, retry = [dnp3.IPEndpoint(HOST, port)], dnp3.ChannelRetry.Default()
    channel = manager.AddTCPClient("tcp", dnp3.LogLevels(0), retry, hosts, HOST, None)
    master = await asyncio.to_thread(channel.AddMaster, "centre", *kept, config)
    try:
        await asyncio.to_thread(master.Enable)
        assert await asyncio.to_thread(started.wait, 30), "the centre could not start"
        yield seen
    finally:
        await asyncio.to_thread(manager.Shutdown)


def crc(data):
    """CRC-CCITT, bit by bit, so as not to share the product's."""
    total = 0xFFFF
    for byte in data:
        total ^= byte << 8
        for _ in range(8):
            total = (total << 1 ^ 0x1021 * (total >> 15)) & 0xFFFF
    return total


class Pmu(Device):
    """A C37.118 stream in which value i is station i + 1, with a phasor V, an analog A and a
    digital D1. An angle turns V, a voltage (in p.u.) sets its magnitude, a breaker is D1, and the
    rest are A. For a current or its angle, V is a current phasor.
    Frames are stamped on the computer's clock, so all simulators share their instants.

    `status` is the STAT word of every station. Integer analogs are in tenths.
    """

    ID, VOLTS, TIME_BASE = 7, 76_210.0, 2**24 - 1

    def __init__(
        self, values=(), *, transport="tcp", hertz=50.02, rate=50, polar=True, floats=True
    ):
        super().__init__(values)
        self.transport, self.hertz, self.rate = transport, hertz, rate
        self.polar, self.floats, self.volts_a_bit = polar, floats, 3.0
        self.status = self.time_quality = self.late_s = 0
        self.mask, self.cfg_3, self.udp_port = 0xFFFF, False, None  # the last for "tcp+udp"
        self.commands = []  # all that it has been sent
        self.listeners = {}  # for each that has turned the data on, how to send to it
        self._writers = []

    def _keys(self):
        return {"type": "c37118", "id": self.ID, "transport": self.transport}

    def _address(self, index, reading):
        channel = {
            "angle": {"phasor": "V"},
            "voltage": {"phasor": "V", "scale": 1 / self.VOLTS},
            "current": {"phasor": "V"},
            "current_angle": {"phasor": "V"},
            "breaker": {"digital": "D1"},
        }.get(reading.kind, {"analog": "A", "scale": 1 if self.floats else 0.1})
        return {"station": index + 1} | channel

    async def set(self, index, value):
        self.values[index] = value

    def _frame(self, kind, count, body):
        second, part = divmod(count, self.rate)
        fraction = self.time_quality << 24 | round(part * self.TIME_BASE / self.rate)
        head = struct.pack(
            ">BBHHII", 0xAA, kind << 4 | 1 + (kind == 5), len(body) + 16, self.ID, second, fraction
        )
        return head + body + crc(head + body).to_bytes(2)

    def configuration(self):
        body = struct.pack(">IH", self.TIME_BASE, len(self.values))
        for station in range(1, len(self.values) + 1):
            names = f"PMU {station}", "V", "A", *(f"D{bit}" for bit in range(1, 17))
            name, *channels = (text.ljust(16).encode() for text in names)
            body += name + struct.pack(">5H", station, self.polar + 14 * self.floats, 1, 1, 1)
            body += b"".join(channels)
            unit = ("current" in self.readings[station - 1].kind) << 24
            body += struct.pack(">3I2H", unit | round(self.volts_a_bit * 1e5), 1, self.mask, 1, 0)
        return self._frame(3, int(time.time()) * self.rate, body + struct.pack(">h", self.rate))

    def configuration_3(self, parts=1):
        """Its frames. Names are long, and integers have an angle to take off and an offset."""
        body = struct.pack(">IH", self.TIME_BASE, len(self.values))
        for station, reading in enumerate(self.readings, 1):
            names = f"Umspannwerk Süd, PMU {station}", "V", "A", *(f"D{n}" for n in range(1, 17))
            name, *channels = (bytes([len(text.encode())]) + text.encode() for text in names)
            body += name + struct.pack(">H16x4H", station, self.polar + 14 * self.floats, 1, 1, 1)
            factors = (1, 0, 1, 0) if self.floats else (self.volts_a_bit, 0.5, 0.1, 7)
            body += b"".join(channels)
            body += struct.pack(">2xBx4f", 8 * ("current" in reading.kind) + 1, *factors)
            body += struct.pack(">I3fc2i2H", self.mask, 48, 11, 500, b"M", 0, 0, 1, 0)
        body += struct.pack(">h", self.rate)
        size, count = -(-len(body) // parts), int(time.time()) * self.rate
        indices = [*range(1, parts), 0xFFFF] if parts > 1 else [0]
        return [
            self._frame(5, count, index.to_bytes(2) + body[at * size : (at + 1) * size])
            for at, index in enumerate(indices)
        ]

    def data(self, count):
        """The frame that is `count` frames after 1970."""
        slip, body = self.hertz - 50, b""
        turned = math.tau * (slip * (count % (10**6 * self.rate)) / self.rate % 1)
        for reading, value in zip(self.readings, self.values, strict=True):
            given = {reading.kind: value}
            angle = turned + math.radians(given.pop("angle", 0) + given.pop("current_angle", 0))
            phasor = cmath.rect(given.pop("current", self.VOLTS * given.pop("voltage", 1)), angle)
            digital, analog = int(given.pop("breaker", 0)), sum(given.values())
            pair = cmath.polar(phasor) if self.polar else (phasor.real, phasor.imag)
            if self.floats:
                body += struct.pack(">H5fH", self.status, *pair, self.hertz, 0, analog, digital)
            else:
                steps = self.volts_a_bit, 1e-4 if self.polar else self.volts_a_bit
                numbers = pair[0] / steps[0], pair[1] / steps[1], 1000 * slip, 0, 10 * analog
                layout = ">HH4hH" if self.polar else ">H5hH"
                body += struct.pack(layout, self.status, *map(round, numbers), digital)
        return self._frame(0, count, body)

    def _obey(self, frame, who, send):
        sync, size, stream, code = struct.unpack(">3H8xH2x", frame)
        if (sync, size, stream, crc(frame)) == (0xAA41 + (code == 6), 18, self.ID, 0):
            self.commands.append(code)
            if code == 1:
                self.listeners.pop(who, None)
            elif code == 2:
                self.listeners[who] = self._send_datagram if self.udp_port else send
            elif code == 5 and not self.cfg_3:
                send(self.configuration())
            elif code == 6 and self.cfg_3:
                for part in self.configuration_3(parts=3):
                    send(part)

    def _send_datagram(self, frame):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(frame, (HOST, self.udp_port))

    async def _serve(self, reader, writer):
        self._writers.append(writer)
        with contextlib.suppress(OSError, EOFError, asyncio.CancelledError):
            while True:
                self._obey(await reader.readexactly(18), writer, writer.write)
        self.listeners.pop(writer, None)
        writer.close()

    async def _stream(self):
        count = math.ceil(time.time() * self.rate)
        while True:  # when late it catches up, and skips nothing
            await asyncio.sleep(count / self.rate - time.time())
            for send in self.listeners.values():
                send(self.data(count - self.late_s * self.rate))
            count += 1

    async def start(self):
        pmu = self

        class Datagrams(asyncio.DatagramProtocol):
            def datagram_received(self, data, sender):
                pmu._obey(data, sender, lambda frame: pmu.server.sendto(frame, sender))

        if self.transport == "udp":
            loop = asyncio.get_running_loop()
            self.server, _ = await loop.create_datagram_endpoint(Datagrams, (HOST, self.port))
        else:
            self.server = await asyncio.start_server(self._serve, HOST, self.port)
        self._streaming = asyncio.create_task(self._stream())

    async def stop(self):
        self._streaming.cancel()
        self.listeners.clear()
        for closable in (self.server, *self._writers):
            closable.close()
        await asyncio.wait([self._streaming])
