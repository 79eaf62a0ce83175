"""Modbus over TCP or a serial line: registers and bits, polled. It never writes to a device."""

from __future__ import annotations

import asyncio
import re
from time import monotonic

from edgebp.errors import EdgebpError
from edgebp.formats.settings import Section
from edgebp.sources.modbus.line import ModbusLine, SerialPort
from edgebp.sources.modbus.polling import MOST_SILENCES, Poller
from edgebp.sources.modbus.registers import ORDERS, SHARED_KEYS, Defaults, read_register
from edgebp.sources.source import Endpoint, Outlet, Site, Source, cancelled, load_library, whole

_NETWORK_KEYS = ("host", "port", "framing")
_SERIAL_KEYS = ("serial", "baud", "parity", "stop_bits")
_PARITIES = {"even": "E", "odd": "O", "none": "N"}


class Modbus(Source):
    KEYS = (*_NETWORK_KEYS, *_SERIAL_KEYS, *SHARED_KEYS, "interval_s", "timeout_s")
    METER_KEYS = ("address", "table", "format", *SHARED_KEYS, "bit", "missing", "scale_address")

    def _configure(self, table: Section, site: Site) -> None:
        serial = "serial" in table
        for key in _NETWORK_KEYS if serial else _SERIAL_KEYS:
            if key in table:
                table.refuse(key, f"is {'not' if serial else 'only'} for a source with `serial`")
        self._target = _serial_port(table) if serial else Endpoint.read(table, 502)
        self._rtu = serial or table.text("framing", "tcp", among=("tcp", "rtu")) == "rtu"
        self.where = str(self._target)
        if serial:
            self.line = self.serial_port = self.where
        self._interval_s = table.number("interval_s", 1.0, 0.02, 3600)
        self._timeout_s = table.number("timeout_s", 3.0, 0.05, 60)
        # Long enough to find out which address it is that gets no answer.
        self.check_s += MOST_SILENCES * self._timeout_s * (1 + self._rtu)
        least = int(self._rtu)  # on a serial line, unit 0 is a broadcast
        orders = (table.text(key, ORDERS[0], among=ORDERS) for key in SHARED_KEYS[1:])
        defaults = Defaults(whole(table, "unit", 1, least, 255), *orders)
        self._poller = Poller([read_register(point, defaults, least) for point in self.points])

    async def prepare(self) -> None:
        for module in ["serial"] * bool(self.serial_port) + ["pymodbus.client"]:
            await load_library(module, "modbus")

    async def run(self, outlet: Outlet) -> None:
        line = ModbusLine(self._target, self._rtu, self._timeout_s)
        try:
            while not cancelled():
                due = monotonic() + self._interval_s
                if (unit := await self._poller.round(line, outlet)) is not None:
                    raise EdgebpError(f"no answer from unit {unit} at {self.where}")
                await asyncio.sleep(due - monotonic())
        finally:
            line.close()


def _serial_port(table: Section) -> SerialPort:
    path = table.text("serial")
    if not re.fullmatch(r"(/[\w.:+@,=-]+)+|COM\d+", path, re.ASCII):  # It goes into a systemd unit.
        table.refuse("serial", "must be a port's full name, such as /dev/ttyUSB0")
    parity = _PARITIES[table.text("parity", "even", among=_PARITIES)]
    baud = whole(table, "baud", 19200, 300, 4_000_000)
    return SerialPort(path, baud, parity, whole(table, "stop_bits", 1, 1, 2))
