"""The base class of outputs, and the loop that keeps them running."""

from __future__ import annotations

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from time import monotonic
from typing import ClassVar

from edgebp.errors import EdgebpError
from edgebp.formats.settings import Section
from edgebp.outputs.point import Point
from edgebp.outputs.snapshot import Latest, Status
from edgebp.protocol.problems import Problems
from edgebp.sources.source import Endpoint, cancelled

log = logging.getLogger("edgebp")

LOOK_S = 0.1  # between two looks at the estimate, for an output that reports changes
RETRY_S = 2.0
BATCH = 30  # the points that are sampled before others get a turn, and that fit into one ASDU

Complain = Callable[[str, str], object]  # takes a subject and a text


class Output(ABC):
    KEYS: ClassVar[tuple[str, ...] | None]  # of its table; None allows any
    ADDRESSES: ClassVar[range]
    WIDTH: ClassVar[int] = 1  # how many of them a point takes

    where: str  # its port or its function, in words
    endpoint: Endpoint | None = None  # on which it listens

    def __init__(self, name: str, table: Section, points: list[Point]) -> None:
        self.name, self.type, self.table, self.points = name, table.text("type"), table, points
        allowed = Status.STAND_IN if table.flag("allow_stand_in", False) else Status(0)
        self.barring = ~(Status.FORECAST | allowed)  # a value with any of these is not to be used
        self._configure(table)

    @property
    def warning(self) -> str:
        """What is unsafe in the output's settings, or "" if nothing is."""
        return ""

    @abstractmethod
    def _configure(self, table: Section) -> None:
        """Read the output's own keys."""

    async def prepare(self) -> None:  # noqa: B027 (most have nothing to prepare)
        """Load whatever `run` needs, such as the protocol's library."""

    @abstractmethod
    async def run(self, latest: Latest, complain: Complain) -> None:
        """Give out the latest estimate until something fails or the task is cancelled."""


async def serve(
    outputs: Sequence[Output], latest: Latest, problems: Callable[[], Problems]
) -> None:
    """Run the outputs until cancelled. One that fails is a problem, and is started again."""

    async def keep(output: Output) -> None:
        def complain(subject: str, text: str) -> None:
            about = f"output {output.name}"
            problems().note(f"{about} {subject}", f"{about} {text}", monotonic())

        if output.warning:
            log.warning("output %s: %s", output.name, output.warning)
        while not cancelled():
            try:
                await output.prepare()
                await output.run(latest, complain)
            except Exception as error:
                complain("failure", f"has failed: {cause(error, output)}")
            await asyncio.sleep(RETRY_S * (not cancelled()))

    async with asyncio.TaskGroup() as group:
        for output in outputs:
            group.create_task(keep(output))


def cause(error: Exception, output: Output) -> str:
    if isinstance(error, EdgebpError):
        return str(error)
    return f"{output.where}: {type(error).__name__}: {error}"
