"""A monitor's configuration file: an agent's, without the keys that belong to one device."""

from __future__ import annotations

import os
from functools import cached_property
from pathlib import Path

from edgebp.formats.settings import Section
from edgebp.protocol.plan import Plan
from edgebp.runtime import config
from edgebp.transport.brokers import read_brokers
from edgebp.transport.mqtt import Address


class MonitorConfig:
    def __init__(self, file: Section, brokers: tuple[Address, ...]) -> None:
        self._file = file
        self.brokers = brokers  # in order of preference

    @cached_property
    def plan(self) -> Plan:
        """Worked out on first use, which takes seconds for a large grid. Raises InputError."""
        self._file.require("grid")
        return config.read_plan(self._file)


def load_monitor_config(path: str | os.PathLike[str], broker: str | None = None) -> MonitorConfig:
    """`broker` is an address in place of the file's."""
    file = Section.read(Path(path), config.KEYS, version=config.VERSION)
    for key in config.OWN_KEYS:
        if key in file:  # With an agent's credentials, a monitor would push that agent off.
            raise file.fault(key, "only an agent's file has this: give a monitor.toml")
    return MonitorConfig(file, read_brokers(file, broker))
