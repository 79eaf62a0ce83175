"""A user's own source: an asynchronous generator, found by its entry point."""

from __future__ import annotations

import asyncio
import contextlib
import copy
import inspect
from collections.abc import Collection, Container
from typing import Any, SupportsFloat

from edgebp.errors import EdgebpError, InputError
from edgebp.formats.settings import Section
from edgebp.formats.text import read_text
from edgebp.measurement import plain
from edgebp.sources.source import Outlet, Site, Source

GROUP = "edgebp.sources"


def installed(group: str = GROUP) -> dict[str, Any]:
    """Return a group's entry points by name, without importing them."""
    from importlib.metadata import entry_points

    return {entry.name: entry for entry in entry_points(group=group)}


def read_type(table: Section, built_in: Collection[str], group: str = GROUP) -> str | None:
    """Return a source's or an output's `type`, unless it is neither built in nor installed."""
    table.require("type")
    if table.text("type") not in built_in:
        table.text("type", among=[*built_in, *installed(group)])
    if "password" in table:
        table.refuse("password", "keep it in a file of its own, and give password_file")
    return table.text("type") if table.sound("type") else None


class Options:
    """A table's keys for a user's own code, with `file` as a path and the password read in."""

    def __init__(self, table: Section, *, but: Container[str]) -> None:
        self._given = {key: value for key, value in table.table.items() if key not in but}
        self._given |= {key: table.file(key) for key in ("file", "password_file") if key in table}

    def copy(self) -> dict[str, Any]:
        options = copy.deepcopy(self._given)
        if path := options.pop("password_file", None):
            options["password"] = read_text(path, limit_bytes=4096).rstrip("\n")
        return options


class Custom(Source):
    KEYS = METER_KEYS = None

    def _configure(self, table: Section, site: Site) -> None:
        self._entry = installed()[self.type]
        self._options = Options(table, but=("type", "meters"))
        self.where = self._entry.value
        self.silence_s = table.number("silence_s", 60.0, 0.05)

    async def prepare(self) -> None:
        self._read = await asyncio.to_thread(self._entry.load)

    async def run(self, outlet: Outlet) -> None:
        meters = [copy.deepcopy(point.section.table) for point in self.points]
        points = {id(meter): point for meter, point in zip(meters, self.points, strict=True)}
        values = self._read(self._options.copy(), list(meters))
        if not inspect.isasyncgen(values):
            raise EdgebpError(f"{self.where} must be an `async def` that yields")
        async with contextlib.aclosing(values):
            while True:
                async with asyncio.timeout(self.silence_s):
                    item: Any = await anext(values, None)
                match item:
                    case None:
                        raise EdgebpError(f"{self.where} has returned")
                    case (meter, str(why)) if id(meter) in points:
                        outlet.bad(points[id(meter)], plain.text("the reason", why))
                    case (meter, SupportsFloat() as value) if id(meter) in points:
                        try:
                            outlet.value(points[id(meter)], plain.real("its value", value))
                        except InputError as error:
                            outlet.bad(points[id(meter)], str(error))
                    case _:
                        raise EdgebpError(f"{self.where} must yield one of its meters and a value")
                await asyncio.sleep(0)  # in case it never waits for anything itself
