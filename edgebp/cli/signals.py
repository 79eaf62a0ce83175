"""Runs a command's coroutine until it ends, or until a signal ends it."""

import asyncio
import contextlib
import signal
from collections.abc import Coroutine
from typing import Any, TypeVar

from edgebp.transport.mqtt import new_loop

T = TypeVar("T")


def run_until_signalled(work: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine. Ctrl-C or SIGTERM cancels it, once, and then raises KeyboardInterrupt."""

    async def main() -> T:
        task = asyncio.ensure_future(work)
        for each in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(NotImplementedError):  # on Windows, Ctrl-C works as it is
                asyncio.get_running_loop().add_signal_handler(
                    each, lambda: task.cancelling() or task.cancel()
                )
        return await task

    try:
        with asyncio.Runner(loop_factory=new_loop) as runner:
            return runner.run(main())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
