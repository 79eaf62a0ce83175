"""IEEE C37.118 synchrophasors, from a PMU or a concentrator, over TCP, UDP or both."""

from __future__ import annotations

import asyncio
import contextlib
import math
import time

from edgebp.errors import EdgebpError
from edgebp.formats.settings import Section
from edgebp.sources.c37118 import frames
from edgebp.sources.c37118.channels import CHANNEL_KEYS, Channel
from edgebp.sources.c37118.sockets import Sockets
from edgebp.sources.c37118.stream import Stream, Subscription
from edgebp.sources.source import Endpoint, Outlet, Site, Source, whole

_TRANSPORTS = ("tcp", "udp", "tcp+udp")
_CONFIGURATIONS = {2: frames.CFG_2, 3: frames.CFG_3}


class C37118(Source):
    KEYS = (
        *("host", "port", "id", "transport", "local_port", "commands", "configuration"),
        *("interval_s", "timeout_s", "max_age_s"),
    )
    METER_KEYS = CHANNEL_KEYS

    def _configure(self, table: Section, site: Site) -> None:
        self._transport = transport = table.text("transport", "tcp", among=_TRANSPORTS)
        self._endpoint = Endpoint.read(table, 4713 if transport == "udp" else 4712)
        stream_id = whole(table, "id", None, 0, 65535)
        commands = table.flag("commands", True)
        if "local_port" in table and transport == "tcp" and table.sound("transport"):
            table.refuse("local_port", 'is only for transport = "udp" or "tcp+udp"')
        fixed = transport == "tcp+udp" or (transport == "udp" and not commands)
        self._local_port = whole(table, "local_port", None if fixed else 0, 0, 65535)
        interval_s = table.number("interval_s", 0.1, 0, 1)
        self._timeout_s = table.number("timeout_s", 3.0, 0.05, 120)
        given = [whole(table, "configuration", 2, 2, 3)] if "configuration" in table else [2, 3]
        channels = [Channel(point) for point in self.points]
        self._subscription = Subscription(
            stream_id,
            channels,
            commands,
            [_CONFIGURATIONS[each] for each in given],
            interval_s,
            table.number("max_age_s", 10.0, 0.01, math.inf),
        )
        self.angles = [channel.point for channel in channels if channel.is_angle]
        self.where = str(self._endpoint)
        self.silence_s = self._timeout_s + interval_s

    async def run(self, outlet: Outlet) -> None:
        with contextlib.closing(Sockets(self._endpoint)) as sockets:
            async with asyncio.timeout(self._timeout_s):
                await sockets.open(self._transport, self._local_port)

            def command(code: int) -> None:
                if self._subscription.commands:
                    sockets.send(frames.command(self._subscription.id, code, time.time()))

            stream = Stream(self._subscription, command, outlet)
            try:
                await self._listen(stream, sockets, outlet)
            except TimeoutError:
                raise EdgebpError(f"{self.where}: {stream.lack}") from None
            finally:
                # Many devices stop for everyone. Only a stream to a port that was picked for this
                # connection is surely its own, and would otherwise run on for ever.
                own = self._transport == "udp" and not self._local_port and stream.flowing
                if own and not outlet.trial:
                    command(frames.STOP)

    async def _listen(self, stream: Stream, sockets: Sockets, outlet: Outlet) -> None:
        loop, unasked = asyncio.get_running_loop(), not self._subscription.commands
        async with asyncio.timeout(self._timeout_s) as limit:
            while True:
                stream.ask_for_what_it_lacks(loop.time())
                received, damaged = await sockets.receive(stream.ASK_AGAIN_S)
                for frame in received:
                    used = stream.take(frame, loop.time())
                    # A device that takes no commands may send its configuration once a minute.
                    if not used and unasked and frame.type == frames.DATA:
                        outlet.trouble(stream.lack)
                    if used or unasked:
                        limit.reschedule(loop.time() + self._timeout_s)
                if damaged:
                    outlet.trouble("data arrived that are no frame, or fail their CRC")
                await asyncio.sleep(0)
