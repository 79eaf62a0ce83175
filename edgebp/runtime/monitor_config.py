"""A monitor's configuration file: an agent's, without the keys that belong to one device."""

from __future__ import annotations

import logging
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from edgebp.errors import InputError
from edgebp.formats.settings import SettingsFile
from edgebp.protocol.plan import Plan
from edgebp.runtime import config
from edgebp.runtime.earlier import check_filed, earlier_files
from edgebp.transport.brokers import read_brokers
from edgebp.transport.mqtt import Address

if TYPE_CHECKING:
    from edgebp.outputs.output import Output

log = logging.getLogger("edgebp")


@dataclass
class MonitorConfig:
    _file: SettingsFile
    brokers: tuple[Address, ...]  # in order of preference
    checks: frozenset[str] | None  # the agents on its own broker, unless all are

    @property
    def plan(self) -> Plan:
        """The fleet's plan, made on first use, as a large one takes seconds. Raises InputError."""
        assert self._known.plan
        return self._known.plan

    @cached_property
    def _known(self) -> config.Known:
        with self._file as file:
            return config.read_plan(file)

    def outputs(self) -> tuple[Output, ...]:
        """Read the file's outputs, which only a watcher has a use for. Raises InputError."""
        known = self._known
        with self._file as file:
            return config.read_outputs(file, known, None)

    def earlier_plan(self, fingerprint: str) -> Plan | None:
        """Return the earlier plan with that fingerprint, if the monitor's bundle holds it."""
        try:
            if path := earlier_files(self._file.path).get(fingerprint):
                check_filed(plan := load_monitor_config(path, needs_grid=True).plan, path)
                return plan
        except InputError as error:
            log.warning("cannot follow plan %s: %s", fingerprint, error)
        return None


def load_monitor_config(
    path: str | os.PathLike[str], broker: str | None = None, *, needs_grid: bool = False
) -> MonitorConfig:
    """Read a monitor's file. `broker` is an address in place of the file's. A caller that will want
    the plan says `needs_grid`, so that a missing grid is reported with the other faults."""
    settings = SettingsFile(Path(path), (*config.KEYS, "checks"), version=config.VERSION)
    with settings as file:
        # With an agent's credentials, a monitor would push that agent off.
        for key in ("name",) if "name" in file else config.OWN_KEYS:  # a wrong file is one fault
            if key in file:
                file.refuse(key, "only an agent's file has this: give a monitor.toml")
        brokers = read_brokers(file, broker)
        checks = frozenset(file.items("checks", "names", str)) if "checks" in file else None
        # A faulty file has no first use to report these.
        if file.faulty_file and (needs_grid or "grid" in file):
            config.read_plan(file)
    return MonitorConfig(settings, brokers, checks)
