"""IEEE C37.118 synchrophasors, from a PMU or a concentrator, over TCP or UDP."""

from __future__ import annotations

import asyncio
import contextlib
import math
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable

from edgebp.errors import EdgebpError, InputError, ProtocolError
from edgebp.formats.settings import Section
from edgebp.protocol.phase import TICKS_PER_S, tick
from edgebp.sources import frames
from edgebp.sources.channels import CHANNEL_KEYS, Channel
from edgebp.sources.frames import Configuration, Frame, Splitter
from edgebp.sources.source import Endpoint, Outlet, Site, Source, whole

_ASK_AGAIN_S = 0.5

_Link = tuple[Callable[[bytes], object], Callable[[], Awaitable[bytes]]]  # send, and receive


class C37118(Source):
    KEYS = ("host", "port", "id", "transport", "local_port", "commands", "interval_s", "timeout_s")
    METER_KEYS = CHANNEL_KEYS

    def _configure(self, table: Section, site: Site) -> None:
        self._udp = table.text("transport", "tcp", among=("tcp", "udp")) == "udp"
        self._endpoint = Endpoint.read(table, 4713 if self._udp else 4712)
        self._id = whole(table, "id", None, 0, 65535)
        self._commands = table.flag("commands", True)
        if "local_port" in table and not self._udp and table.sound("transport"):
            table.refuse("local_port", 'is only for transport = "udp"')
        self._local_port = whole(
            table, "local_port", None if self._udp and not self._commands else 0, 0, 65535
        )
        self._interval_s = table.number("interval_s", 0.1, 0, 1)
        self._timeout_s = table.number("timeout_s", 3.0, 0.05, 120)
        self._channels = [Channel(point) for point in self.points]
        self.angles = [channel.point for channel in self._channels if channel.is_angle]
        self.where = str(self._endpoint)
        self.silence_s = self._timeout_s + self._interval_s

    async def run(self, outlet: Outlet) -> None:
        async with contextlib.AsyncExitStack() as stack:
            async with asyncio.timeout(self._timeout_s):
                link = self._over_udp() if self._udp else self._over_tcp()
                send, receive = await stack.enter_async_context(link)

            def command(code: int) -> None:
                if self._commands:
                    send(frames.command(self._id, code, time.time()))

            stack.callback(command, frames.STOP)
            stream = Stream(self._id, self._channels, self._interval_s, command, outlet)
            try:
                await self._listen(stream, receive, outlet)
            except TimeoutError:
                raise EdgebpError(f"{self.where}: {stream.lack}") from None

    async def _listen(
        self, stream: Stream, receive: Callable[[], Awaitable[bytes]], outlet: Outlet
    ) -> None:
        splitter, loop = Splitter(), asyncio.get_running_loop()
        async with asyncio.timeout(self._timeout_s) as limit:
            while True:
                if self._udp:  # a frame never spans datagrams, so damage must not either
                    splitter = Splitter()
                damaged = splitter.damaged
                for frame in splitter.feed(await receive()):
                    used = stream.take(frame, loop.time())
                    # A device that takes no commands may send its configuration once a minute.
                    if not used and not self._commands and frame.type == frames.DATA:
                        outlet.trouble(stream.lack)
                    if used or not self._commands:
                        limit.reschedule(loop.time() + self._timeout_s)
                if splitter.damaged > damaged:
                    outlet.trouble("data arrived that are no frame, or fail their CRC")
                await asyncio.sleep(0)

    @contextlib.asynccontextmanager
    async def _over_tcp(self) -> AsyncIterator[_Link]:
        reader, writer = await asyncio.open_connection(*self._endpoint)

        async def receive() -> bytes:
            if data := await reader.read(4096):
                return data
            raise ConnectionError

        with contextlib.closing(writer):
            yield writer.write, receive

    @contextlib.asynccontextmanager
    async def _over_udp(self) -> AsyncIterator[_Link]:
        loop = asyncio.get_running_loop()
        family, *_, device = (await loop.getaddrinfo(*self._endpoint, type=socket.SOCK_DGRAM))[0]
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect(device)  # sends nothing, but finds the interface that faces the device
            here, _, *scope = probe.getsockname()
        # Not connected, as some devices send from another port than they listen on.
        with socket.socket(family, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.bind((here, self._local_port, *scope))

            def send(data: bytes) -> None:
                with contextlib.suppress(OSError):  # as good as lost, and silence will tell
                    sock.sendto(data, device)

            async def receive() -> bytes:
                data, sender = await loop.sock_recvfrom(sock, 65535)
                return data if sender[0] == device[0] else b""

            yield send, receive


class Stream:
    """One connection's dialogue: get the configuration, start the data, and follow changes."""

    def __init__(
        self,
        stream_id: int,
        channels: list[Channel],
        interval_s: float,
        command: Callable[[int], None],
        outlet: Outlet,
    ) -> None:
        self._id, self._channels, self._command, self._outlet = stream_id, channels, command, outlet
        self._ticks_apart = max(round(interval_s * TICKS_PER_S), 1)
        self._configuration: Configuration | None = None
        self._reconfiguring: set[int] | None = None
        self._slot: tuple[int, int] | None = None
        self._asked_at = -math.inf
        self._started = False
        self.lack = f"no configuration frame has come for stream {stream_id}: check `id`"
        command(frames.SEND_CONFIGURATION)

    def take(self, frame: Frame, now: float) -> bool:
        """Returns whether it was a data frame that could be understood."""
        if frame.stream != self._id:
            if not self._started:
                self.lack = f"its stream's id is {frame.stream}, not {self._id}"
        elif frame.type == frames.CONFIGURATION:
            self._configuration = Configuration.parse(frame.body)
            self.lack = "no data frames are coming"
            if not self._started:
                self._started = True
                self._command(frames.START)
        elif frame.type == frames.DATA:
            if self._configuration:
                try:
                    self._take_data(frame, self._configuration)
                    return True
                except ProtocolError as error:
                    self._configuration, self.lack = None, str(error)
            elif not self._started:
                self.lack = "data frames are coming, but no configuration frame yet"
            if now - self._asked_at >= _ASK_AGAIN_S:
                self._asked_at = now
                self._command(frames.SEND_CONFIGURATION)
        return False

    def _take_data(self, frame: Frame, configuration: Configuration) -> None:
        # The first frame of each slot of the second, so that all agents keep the same instants.
        time_us = configuration.time_us(frame)
        second, ticks = divmod(tick(time_us), TICKS_PER_S)
        slot = second, ticks // self._ticks_apart
        if slot == self._slot:
            return
        stations, samples = configuration.stations, configuration.samples(frame)
        # The 2005 edition raises this flag after a change. That of 2011 lowers it then.
        before = self._reconfiguring
        self._reconfiguring = {i for i, sample in enumerate(samples) if sample.reconfiguring}
        if before not in (None, self._reconfiguring):
            raise ProtocolError("shape", "its configuration has changed, and the new has not come")
        self._slot = slot
        for channel in self._channels:
            try:
                raw = channel.read(stations, samples)
            except InputError as error:
                self._outlet.bad(channel.point, str(error))
            else:
                if channel.is_angle:
                    self._outlet.angle(channel.point, raw, time_us)
                else:
                    self._outlet.value(channel.point, raw, time_us / 1e6)
