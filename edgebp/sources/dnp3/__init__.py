"""DNP3 over TCP, as a master that sends no control.

Only on a dedicated association does it take events, enable unsolicited responses and clear the
restart flag. Elsewhere all three belong to the control centre.
"""

from __future__ import annotations

import asyncio
import logging

from edgebp.errors import EdgebpError
from edgebp.formats.settings import Section
from edgebp.sources.dnp3.inputs import GROUPS, LONGEST_HOLD_S, Input
from edgebp.sources.dnp3.polling import EventPoller, StaticPoller
from edgebp.sources.source import Endpoint, Outlet, Site, Source, load_library, whole

log = logging.getLogger("edgebp")

_LAST_ADDRESS = 65519  # the rest are for broadcasts


class Dnp3(Source):
    KEYS = (
        *("host", "port", "outstation", "master"),
        *("dedicated", "unsolicited", "interval_s", "timeout_s"),
    )
    METER_KEYS = (*GROUPS, "allow_forced", "on_change")
    HARM = "connecting can throw it off, and keep it off for as long as the agent is connected"

    def _configure(self, table: Section, site: Site) -> None:
        self.line = self._endpoint = Endpoint.read(table, 20000)
        self.where = str(self._endpoint)
        self._addresses = (
            whole(table, "master", 1, 0, _LAST_ADDRESS),
            whole(table, "outstation", None, 0, _LAST_ADDRESS),
        )
        self._unsolicited = table.flag("unsolicited", True)
        if self._unsolicited and "unsolicited" in table and not self.dedicated:
            log.warning("%s: has no effect without dedicated = true", table.where("unsolicited"))
        self._interval_s = table.number("interval_s", 10.0, 0.1, 3600)
        self._timeout_s = table.number("timeout_s", 5.0, 0.05, 120)
        self.silence_s = 2 * self._interval_s + self._timeout_s
        self.check_s += self._timeout_s + LONGEST_HOLD_S  # A silent outstation fails sooner.
        self._inputs = [Input.read(point) for point in self.points]

    async def prepare(self) -> None:
        await load_library("dnp3.master", "dnp3")

    async def run(self, outlet: Outlet) -> None:
        from edgebp.sources.dnp3.link import OutstationLink

        async with asyncio.timeout(self._timeout_s):
            reader, writer = await asyncio.open_connection(*self._endpoint)
        outlet.connected()
        link = OutstationLink(reader, writer, *self._addresses, self._timeout_s, outlet.trouble)
        try:
            if self.dedicated and not outlet.trial:
                await EventPoller(self._inputs, outlet, link).run(
                    self._interval_s, self._unsolicited
                )
            else:
                await StaticPoller(self._inputs, outlet, link).run(self._interval_s)
        except TimeoutError:
            master, outstation = self._addresses
            raise EdgebpError(
                f"no answer from outstation {outstation} at {self.where} to master {master}: "
                "check both addresses"
            ) from None
        finally:
            writer.close()
