"""IEC 60870-5-104, as a controlled station that takes no command. Every master gets all data."""

from __future__ import annotations

import asyncio

from edgebp.formats.settings import Section
from edgebp.outputs.iec104.station import Station
from edgebp.outputs.listener import LISTENER_KEYS, Listener
from edgebp.outputs.output import LOOK_S, Complain
from edgebp.outputs.snapshot import Latest
from edgebp.sources.source import load_library, whole


class Iec104(Listener):
    KEYS = (*LISTENER_KEYS, "common_address", "time_tags", "timeout_s")
    ADDRESSES, PORT = range(1, 2**24), 2404

    def _configure(self, table: Section) -> None:
        super()._configure(table)
        self._address = whole(table, "common_address", 1, 1, 65534)
        # Off by default: some masters drop a change whose type is not the interrogation's.
        self._time_tags = table.flag("time_tags", False)
        self._timeout_s = table.number("timeout_s", 15.0, 0.05, 255)

    async def prepare(self) -> None:
        await load_library("hat.drivers.iec60870.apci", "iec104")

    async def _attend(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        latest: Latest,
        complain: Complain,
    ) -> None:
        from edgebp.outputs.iec104.link import accept

        own = self._address, self.points, self.barring
        station = Station(*own, latest, complain, time_tags=self._time_tags)
        async with accept(reader, writer, self._timeout_s) as link:
            switches = 0
            while True:
                request = await link.receive(LOOK_S)
                if switches != link.switches:  # What was sent during a stop has been discarded.
                    switches = link.switches
                    station.forget()
                if request:
                    await link.send(station.answer(request))
                if link.started:
                    await link.send(station.changes())
