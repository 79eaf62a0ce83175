"""An agent's forecast file, which may be replaced while the agent runs.

The last good forecast stays in use until the file holds a better one. A copy of it is kept beside
the state file, so that a faulty file does not keep the agent from starting again either.

Heartbeats go on while a file is read. A million rows took 48 s and 390 MB on a busy x86-64 core.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import time
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

from edgebp.errors import InputError
from edgebp.formats.forecast import is_a_shape, read_forecast
from edgebp.formats.settings import Section
from edgebp.formats.text import write_atomically
from edgebp.grid.network import Grid
from edgebp.measurement.forecast import Forecast, utc
from edgebp.protocol.agent import Agent

log = logging.getLogger("edgebp")

CHECK_S = 1.0  # A file is read once it has not changed for this long.
_LINE_ENDS = b"\n", b"\r", b"\0"  # the last is how a line ends in UTF-16


class _Stamp(NamedTuple):
    """What tells one version of a file from the next, even if their times were copied along."""

    inode: int = -1
    size: int = 0
    changed_ns: int = 0
    modified_ns: int = 0
    ends_a_line: bool = False

    @classmethod
    def of(cls, path: Path) -> _Stamp:
        with contextlib.suppress(OSError):
            if path.is_file():
                found = path.stat()
                with path.open("rb") as file:
                    file.seek(max(found.st_size - 1, 0))
                    whole = file.read(1) in _LINE_ENDS
                return cls(found.st_ino, found.st_size, found.st_ctime_ns, found.st_mtime_ns, whole)
        return cls()


def span(forecast: Forecast) -> tuple[float, float]:
    """Return the Unix times between which every part of a forecast has a value."""
    dated = (c for each in forecast.curves.values() for c in each if c.period_s == math.inf)
    return max((curve.times_s.item(0) for curve in dated), default=-math.inf), forecast.end_s


def lapse(forecast: Forecast, time_s: float) -> str:
    """Return why some of a forecast has no value at a Unix time, or "" if all of it has."""
    start_s, end_s = span(forecast)
    if time_s > end_s:
        return f"ran out at {utc(end_s)}"
    return f"starts only at {utc(start_s)}" if time_s < start_s else ""


def validity(forecast: Forecast) -> str:
    """Return the words for how long a forecast lasts."""
    return "never runs out" if forecast.end_s == math.inf else f"runs out at {utc(forecast.end_s)}"


class ForecastFile:
    """The `forecast` that a configuration names. `path` is None for a built-in shape."""

    def __init__(
        self, file: Section, grid: Grid, zone: tzinfo | None, copy: Path | None = None
    ) -> None:
        """Read the forecast, or raise InputError. `copy` is where the last good one is kept."""
        name = file.text("forecast")
        self.path = None if is_a_shape(name) else file.file("forecast")
        self._grid, self._zone, self._copy = grid, zone, copy
        stamp = _Stamp.of(self.path) if self.path else _Stamp()
        self._stamp: _Stamp | None = stamp  # of the file as it was last read
        self._ends_a_line = _Stamp.of(copy).ends_a_line if copy else False  # the last good one
        self._waiting: Forecast | None = None  # read, and not yet in use
        self._fault = ""
        try:
            self.forecast = read_forecast(self.path or name, grid, zone)
        except InputError:
            if not (kept := self._kept()):
                raise
        else:
            doubtful = _lapse_now(self.forecast) or self._half_written(stamp)
            kept = self._kept() if doubtful else None
            if not kept or kept.parts != self.forecast.parts or _lapse_now(kept):
                self._ends_a_line = stamp.ends_a_line
                return
        self.forecast, self._stamp = kept, None  # So `follow` reads the file, and says why not.

    def _half_written(self, stamp: _Stamp) -> bool:
        """Whether a file breaks off within a line, which the last good one did not."""
        return bool(stamp.size and self._ends_a_line and not stamp.ends_a_line)

    def _kept(self) -> Forecast | None:
        with contextlib.suppress(InputError):
            if self._copy and self.path:
                return read_forecast(self._copy, self._grid, self._zone)
        return None

    async def follow(self, agent: Agent) -> None:
        """Give the agent each new forecast that the file comes to hold, until cancelled."""
        if not (path := self.path):
            return
        if self._stamp and not (self._fault or self._waiting):
            await asyncio.to_thread(self._keep, path)
        seen = self._stamp
        while True:
            before, seen = seen, _Stamp.of(path)
            if seen == before != self._stamp:
                await self._read(path, seen)
            if self._waiting and self._offer(self._waiting, agent):
                await asyncio.to_thread(self._keep, path)
            if self._fault:
                problem = f"the last good forecast stays in use: {self._fault}"
                agent.problems.note("forecast", problem, time.monotonic())
            else:
                agent.problems.clear("forecast")
            await asyncio.sleep(CHECK_S)

    async def _read(self, path: Path, stamp: _Stamp) -> None:
        forecast, fault = None, ""
        try:
            if self._half_written(stamp):
                raise InputError(f"{path}: it seems half written, as its last line has no end")
            if path.exists() and not path.is_file():  # A pipe would never be read to its end.
                raise InputError(f"{path}: not a file")
            forecast = await asyncio.to_thread(read_forecast, path, self._grid, self._zone)
        except InputError as error:
            fault = _first_line(error)
        except (OSError, MemoryError) as error:
            fault = f"{path}: cannot be read: {getattr(error, 'strerror', None) or 'too large'}"
        if _Stamp.of(path) == stamp:  # Or it has changed meanwhile, and is read again.
            self._stamp, self._waiting, self._fault = stamp, forecast, fault

    def _offer(self, forecast: Forecast, agent: Agent) -> bool:
        """Put a forecast to use, unless it is for another plan, or lacks a time that the one in use
        has. So tomorrow's file can come today. Return whether it was taken."""
        why = _lapse_now(forecast)
        if why and forecast.parts == self.forecast.parts and not _lapse_now(self.forecast):
            self._fault = f"{forecast.source} {why}"
            return False
        self._waiting = None
        try:
            agent.take_forecast(forecast)
        except InputError as error:
            self._fault = str(error)
            return False
        assert self._stamp
        self.forecast, self._fault, self._ends_a_line = forecast, "", self._stamp.ends_a_line
        log.info("%s: has taken %s, which %s", agent.name, forecast.source, validity(forecast))
        return True

    def _keep(self, path: Path) -> None:
        if not self._copy:
            return
        try:
            content = path.read_bytes()
            same = self._copy.is_file() and self._copy.read_bytes() == content
            if not same and _Stamp.of(path) == self._stamp:
                write_atomically(self._copy, content)
        except OSError as error:
            log.warning("cannot keep a copy of %s as %s: %s", path, self._copy, error.strerror)


def _lapse_now(forecast: Forecast) -> str:
    return lapse(forecast, forecast.in_use(time.time()))


def _first_line(error: InputError) -> str:
    first, *more = str(error).splitlines()
    return first + " (and more: run `edgebp agent --check`)" * bool(more)
