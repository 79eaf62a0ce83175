"""DNP3 over TCP, as a master that only reads. It never sends a control, and writes nothing."""

from __future__ import annotations

import asyncio

from edgebp.errors import EdgebpError
from edgebp.formats.settings import Section
from edgebp.sources.dnp3.inputs import GROUPS, Input
from edgebp.sources.dnp3.polling import OutstationPoller
from edgebp.sources.source import Endpoint, Outlet, Site, Source, load_library, whole

_LAST_ADDRESS = 65519  # the rest are for broadcasts


class Dnp3(Source):
    KEYS = (
        *("host", "port", "outstation", "master"),
        *("dedicated", "unsolicited", "interval_s", "timeout_s"),
    )
    METER_KEYS = (*GROUPS, "allow_forced", "on_change")
    HARM = "connecting can throw it off, and the events that the agent takes are lost to it"

    def _configure(self, table: Section, site: Site) -> None:
        self.line = self._endpoint = Endpoint.read(table, 20000)
        self.where = str(self._endpoint)
        self._addresses = (
            whole(table, "master", 1, 0, _LAST_ADDRESS),
            whole(table, "outstation", None, 0, _LAST_ADDRESS),
        )
        self._unsolicited = table.flag("unsolicited", True)
        self._interval_s = table.number("interval_s", 10.0, 0.1, 3600)
        self._timeout_s = table.number("timeout_s", 5.0, 0.05, 120)
        self.silence_s = 2 * self._interval_s + self._timeout_s
        self.check_s = max(self.check_s, self._timeout_s + 1)
        self._inputs = [Input.read(point) for point in self.points]

    async def prepare(self) -> None:
        await load_library("dnp3.master", "dnp3")

    async def run(self, outlet: Outlet) -> None:
        from edgebp.sources.dnp3.link import OutstationLink

        async with asyncio.timeout(self._timeout_s):
            reader, writer = await asyncio.open_connection(*self._endpoint)
        outlet.connected()
        polling = OutstationPoller(self._inputs, outlet)
        link = OutstationLink(reader, writer, *self._addresses, self._timeout_s, polling.overhear)
        try:
            await polling.run(link, self._interval_s, self._unsolicited)
        except TimeoutError:
            master, outstation = self._addresses
            raise EdgebpError(
                f"no answer from outstation {outstation} at {self.where} to master {master}: "
                "check both addresses"
            ) from None
        finally:
            writer.close()
