"""IEC 60870-5-104, as a controlling station, through hat-drivers. It sends only interrogations.

A station reports a value when it changes, so a steady one would age away. Repeating the general
interrogation keeps it fresh, and shows that the station still vouches for it.
"""

from __future__ import annotations

import asyncio
import contextlib
from collections import defaultdict
from typing import Any

from edgebp.errors import EdgebpError
from edgebp.formats.settings import Section
from edgebp.sources.point import Point
from edgebp.sources.source import Endpoint, Outlet, Site, Source, cancelled, load_library, whole

_STATION_INTERROGATION = 20
_MEASURED = ("NormalizedData", "ScaledData", "FloatingData")
_BITS = ("SingleData", "DoubleData")
_STEPS = ("StepPositionData",)
_TYPES = {
    "breaker": (_BITS, "a single or double point"),
    "tap": (_STEPS + _MEASURED, "a step position or a measured value"),
    "shunt": (_STEPS + _MEASURED + _BITS, "a position or a measured value"),
}


class Iec104(Source):
    KEYS = ("host", "port", "common_address", "interval_s", "timeout_s")
    METER_KEYS = ("ioa", "allow_substituted")

    def _configure(self, table: Section, site: Site) -> None:
        self._endpoint = Endpoint.read(table, 2404)
        self._station = whole(table, "common_address", None, 1, 65534)
        self._interval_s = table.number("interval_s", 10.0, 0.1, 3600)
        self._timeout_s = table.number("timeout_s", 15.0, 0.05, 255)
        self._at: dict[int, list[Point]] = defaultdict(list)
        for point in self.points:
            self._at[whole(point.section, "ioa", None, 1, 2**24 - 1)].append(point)
        self._lenient = {p for p in self.points if p.section.flag("allow_substituted", False)}
        self.where = str(self._endpoint)
        self.silence_s = 2 * self._interval_s + self._timeout_s

    async def prepare(self) -> None:
        await load_library("hat.drivers.iec104", "iec104")

    async def run(self, outlet: Outlet) -> None:
        from hat.drivers import iec104, net

        async with asyncio.timeout(self._timeout_s):
            connection = await iec104.connect(
                net.TcpAddress(*self._endpoint),
                response_timeout=self._timeout_s,  # t1
                supervisory_timeout=min(self._timeout_s / 2, 5),  # t2, well within a station's t1
            )
        again = asyncio.Event()
        asking = asyncio.create_task(self._interrogate(connection, again))
        unheard = set(self._at)
        try:
            while not cancelled():
                try:
                    async with asyncio.timeout(self._interval_s + self._timeout_s):
                        messages = await connection.receive()
                except iec104.AsduTypeError:
                    messages = []  # a private type, or a file transfer
                for message in messages:
                    if message.is_test or message.asdu_address != self._station:
                        continue
                    if isinstance(message, iec104.DataMsg):
                        unheard.discard(message.io_address)
                        for point in self._at.get(message.io_address, ()):
                            self._report(point, message, outlet)
                    elif isinstance(message, iec104.InitializationMsg):
                        again.set()
                    elif isinstance(message, iec104.InterrogationMsg):
                        self._follow_interrogation(message, unheard, outlet)
                await asyncio.sleep(0)
        finally:
            asking.cancel()
            await connection.async_close()

    async def _interrogate(self, connection: Any, again: asyncio.Event) -> None:
        from hat.drivers import iec104

        request = iec104.InterrogationMsg(
            is_test=False,
            originator_address=0,
            asdu_address=self._station,
            request=_STATION_INTERROGATION,
            is_negative_confirm=False,
            cause=iec104.CommandReqCause.ACTIVATION,
        )
        with contextlib.suppress(ConnectionError):  # the receiver meets it too
            while True:
                again.clear()
                await connection.send([request])
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self._interval_s):
                        await again.wait()

    def _follow_interrogation(self, message: Any, unheard: set[int], outlet: Outlet) -> None:
        cause = getattr(message.cause, "name", "")
        if cause.startswith("UNKNOWN") or message.is_negative_confirm:
            refusal = f"{self.where} refuses to interrogate station {self._station}"
            if cause == "UNKNOWN_ASDU_ADDRESS":
                raise EdgebpError(f"{refusal}: check common_address")
            # It may only be busy with the last one, and its spontaneous values are still good.
            outlet.trouble(f"{refusal}: check common_address, or raise interval_s")
        elif cause == "ACTIVATION_TERMINATION":
            for address in unheard:
                for point in self._at[address]:
                    outlet.bad(point, f"station {self._station} does not report IOA {address}")
            unheard.update(self._at)

    def _report(self, point: Point, message: Any, outlet: Outlet) -> None:
        data, name = message.data, f"IOA {message.io_address}"
        types, wanted = _TYPES.get(point.template.kind, (_MEASURED, "a measured value"))
        if (sent := type(data).__name__) not in types:
            return outlet.bad(point, f"{name} is not {wanted}")
        flags = [
            flag for flag, on in (data.quality._asdict() if data.quality else {}).items() if on
        ]
        if point in self._lenient and "substituted" in flags:
            flags.remove("substituted")
        if flags:
            return outlet.bad(point, f"{name} is flagged {', '.join(flags).replace('_', ' ')}")
        if sent == "NormalizedData":
            # The standard's step is 1/32768, where hat-drivers takes 1/32767.
            return outlet.value(point, round(data.value.value * 32767) / 32768)
        if sent in _STEPS and data.value.transient:
            return outlet.bad(point, f"{name} is moving between positions")
        if sent not in _BITS:
            return outlet.value(point, data.value.value)
        if data.value.name not in ("ON", "OFF"):
            return outlet.bad(point, f"{name} is neither open nor closed")
        return outlet.value(point, data.value.name == "ON")
