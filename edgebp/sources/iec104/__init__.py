"""IEC 60870-5-104, as a controlling station. It sends only interrogations and test frames."""

from __future__ import annotations

import asyncio
from collections import defaultdict
from time import monotonic

from edgebp.formats.settings import Section
from edgebp.sources.iec104.chronology import Lags
from edgebp.sources.iec104.station import ControlledStation, InformationObject
from edgebp.sources.source import Endpoint, Outlet, Site, Source, cancelled, load_library, whole

_TICK_S = 0.05


class Iec104(Source):
    KEYS = ("host", "port", "common_address", "dedicated", "interval_s", "timeout_s")
    METER_KEYS = ("ioa", "common_address", "allow_substituted", "on_change")
    HARM = "connecting can cut it off, trips included, with no alarm on either side"

    def _configure(self, table: Section, site: Site) -> None:
        self.line = self._endpoint = Endpoint.read(table, 2404)
        self.where = str(self._endpoint)
        interval_s = table.number("interval_s", 10.0, 0.1, 3600)
        self._timeout_s = table.number("timeout_s", 15.0, 0.05, 255)
        self.silence_s = 2 * interval_s + self._timeout_s
        self.check_s = max(self.check_s, min(self._timeout_s, 15))
        each_has_one = self.points and all("common_address" in p.section for p in self.points)
        usual = whole(table, "common_address", 1 if each_has_one else None, 1, 65534)
        self._objects: dict[int, list[InformationObject]] = defaultdict(list)
        for point in self.points:
            meter = point.section
            ioa = whole(meter, "ioa", None, 1, 2**24 - 1)
            flags = meter.flag("allow_substituted", False), meter.flag("on_change", True)
            self._objects[whole(meter, "common_address", usual, 1, 65534)].append(
                InformationObject(point, ioa, interval_s, *flags)
            )
        self._lags: dict[int, Lags] = defaultdict(Lags)

    def share(self, other: Source) -> None:
        assert isinstance(other, Iec104)
        if self.dedicated != other.dedicated:
            cause = f"must be as in {self.table.title}, whose connection to {self.where} it shares"
            other.table.refuse("dedicated", cause)
        self.sharers, other.sharers = [*self.sharers, other], []
        self._timeout_s = max(self._timeout_s, other._timeout_s)
        for address, objects in other._objects.items():
            self._objects[address] += objects

    async def prepare(self) -> None:
        await load_library("hat.drivers.iec104", "iec104")

    async def run(self, outlet: Outlet) -> None:
        from edgebp.sources.iec104.link import connect

        stations = {
            address: ControlledStation(
                address, objects, self._lags[address], outlet, dedicated=self.dedicated
            )
            for address, objects in self._objects.items()
        }
        period_s = min(station.period_s for station in stations.values())
        async with connect(self._endpoint, self._timeout_s, period_s) as link:
            outlet.connected()
            while not cancelled():
                if not any(station.interrogating for station in stations.values()):
                    first = min(stations.values(), key=lambda station: station.due)
                    if first.due <= monotonic():
                        link.interrogate(first.address)
                        first.asked(monotonic())
                for message in await link.receive(_TICK_S):
                    if not message.is_test and message.asdu_address in stations:
                        stations[message.asdu_address].take(message, monotonic())
                tested = link.answered_a_test()
                for station in stations.values():
                    station.keep_time(monotonic(), self._timeout_s, tested=tested)
                if all(station.mute for station in stations.values()):
                    raise TimeoutError
                await asyncio.sleep(0)
