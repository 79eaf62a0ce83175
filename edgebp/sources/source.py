"""The base class of sources, and the outlet that they report to.

A source makes one connection and reports on it until that fails. Retrying, health and the agent
are the business of whoever runs it.
"""

from __future__ import annotations

import asyncio
import logging
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import ClassVar, NamedTuple, Protocol

from edgebp.errors import EdgebpError
from edgebp.formats.settings import Section
from edgebp.grid.network import Grid
from edgebp.measurement.models import Model
from edgebp.measurement.reading import Reading
from edgebp.protocol.plan import Plan
from edgebp.sources.point import Point
from edgebp.transport.address import ip_version

DEDICATE = "Get the agent a connection of its own, and then set `dedicated = true`"
_HOST_NAME = re.compile(r"(?![\d.]+$)[\w-]{1,63}(\.[\w-]{1,63})*\.?", re.ASCII)


class DisplacedError(ConnectionError):
    """The sign from a device that it now serves another master in this one's place."""


class Outlet(Protocol):
    """The receiver of a source's values and complaints. No call waits, and none raises."""

    trial: bool  # whether this is only a check, beside which an agent may be running

    def lifetime_s(self, point: Point) -> float: ...

    def connected(self) -> None:
        """Note that the device has accepted the connection, perhaps in another master's place."""

    def value(
        self,
        point: Point,
        raw: float,
        time: float | None = None,
        age_s: float = 0.0,
        *,
        held: bool = False,
    ) -> None:
        """Take a good value as the device gave it, before scaling. `held` marks one that is
        repeated until it changes, whatever the meter's own key says."""

    def reading(self, point: Point, reading: Reading) -> None:
        """Take a good reading that needs no conversion."""

    def angle(self, point: Point, raw_deg: float, time_us: int, age_s: float = 0.0) -> None:
        """Take a synchrophasor's angle, which means nothing without the reference PMU's."""

    def bad(self, point: Point, why: str) -> None:
        """Note why the meter gives nothing usable, until its next good value."""

    def caution(self, point: Point, why: str) -> None:
        """Note a reason to doubt the meter's values, which stay in use."""

    def trouble(self, what: str) -> None:
        """Note a passing fault of the source that is no one meter's."""


class Site(NamedTuple):
    """The grid and the agent that sources belong to. A part is None if a faulty key hides it."""

    grid: Grid | None
    model: Model | None
    plan: Plan | None
    agent: str | None
    list_readers: Mapping[Path | None, Sequence[str]] = {}  # a fleet's sources, by point list

    @property
    def buses(self) -> Sequence[int]:
        """The agent's own buses, if they are known."""
        return self.plan.buses[self.plan.area_named[self.agent]] if self.plan and self.agent else ()


class Source(ABC):
    KEYS: ClassVar[tuple[str, ...] | None]  # of its table; None allows any
    METER_KEYS: ClassVar[tuple[str, ...] | None]
    TEXT_KEYS: ClassVar[tuple[str, ...]] = ()  # those meter keys whose digits are no number
    NEEDS_METERS: ClassVar[bool] = True
    # What connecting may do to another master, if this kind of device may serve only one.
    HARM: ClassVar[str] = ""

    where: str  # the device or the file, in words
    silence_s = math.inf  # a meter that gives nothing for this long is overdue
    check_s = 4.0  # how long `edgebp agent --check` waits for its meters
    line: object = None  # what it connects to, if that must not be connected to twice
    serial_port = ""  # the one that it opens, if any
    angles: Sequence[Point] = ()  # those of its points that are synchrophasor angles

    def __init__(self, name: str, table: Section, points: list[Point], site: Site) -> None:
        self.name, self.type, self.points = name, table.text("type"), points
        self.table = table
        self.sharers = [self]  # the sources whose meters it reads: none, if another reads its own
        # Whether the device's owner has given the agent a connection of its own.
        self.dedicated = bool(self.HARM) and table.flag("dedicated", False)
        self._configure(table, site)

    @property
    def warning(self) -> str:
        """How this source may harm a control centre, or "" if it cannot."""
        if self.dedicated or not self.HARM:
            return ""
        return f"if a control centre uses {self.where} too, {self.HARM}. {DEDICATE}"

    @abstractmethod
    def _configure(self, table: Section, site: Site) -> None:
        """Read the source's own keys and its meters', where the common ones may be faulty."""

    def share(self, other: Source) -> None:
        """Take on a later source with the same `line`, or refuse it."""
        other.table.refuse(
            "serial" if "serial" in other.table else "host",
            f"{self.table.title} has {self.where} too, and two would get in each other's way",
        )

    async def prepare(self) -> None:  # noqa: B027 (most have nothing to prepare)
        """Load whatever `run` needs, such as the protocol's library."""

    @abstractmethod
    async def run(self, outlet: Outlet) -> None:
        """Connect, and report to `outlet` until the connection fails or the task is cancelled."""

    def sample(self, outlet: Outlet) -> bool:
        """Report a value of each meter without connecting, and return whether that was possible."""
        return False


class Endpoint(NamedTuple):
    host: str
    port: int

    @classmethod
    def read(cls, table: Section, default_port: int) -> Endpoint:
        table.require("host")
        host = table.text("host")
        if not (ip_version(host) or _HOST_NAME.fullmatch(host)):
            cause = "must be a host name or an IP address alone (the port has its own key)"
            table.refuse("host", cause)
        return cls(host, whole(table, "port", default_port, 1, 65535))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def whole(table: Section, key: str, default: int | None, low: int, high: int) -> int:
    """Return a whole number from `low` to `high`. A key without a default must be given."""
    if default is None:
        table.require(key)
    number = table.integer(key, default or 0)
    if not low <= number <= high:
        table.refuse(key, f"must be from {low} to {high}, not {number}")
        return default or low
    return number


def cancelled() -> bool:
    """Whether this task was cancelled: a library may hide that, as Python 3.11's wait_for does."""
    task = asyncio.current_task()
    return bool(task and task.cancelling())


async def load_library(module: str, extra: str) -> None:
    """Import an extra's module in a thread: on a small computer that takes several heartbeats."""
    try:
        await asyncio.to_thread(import_module, module)
    except ImportError as error:
        raise EdgebpError(f'{error}: in the clone, run pip install ".[{extra}]"') from None
    # It would log every failed attempt, which the source reports at a bounded rate.
    logger = logging.getLogger(module.partition(".")[0])
    if logger.level == logging.NOTSET:
        logger.setLevel(logging.CRITICAL)
