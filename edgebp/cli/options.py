"""What several commands share."""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import math
import signal
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


def number(low: float, high: float = math.inf) -> Callable[[str], float]:
    def convert(text: str) -> float:
        with contextlib.suppress(ValueError):
            if low <= float(text) <= high:
                return float(text)
        limits = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
        raise argparse.ArgumentTypeError(f"must be a number, {limits}, not {text!r}")

    return convert


def run_until_signalled(work: Coroutine[Any, Any, T]) -> T:
    """Ctrl-C or SIGTERM cancels the work, once, and then raises KeyboardInterrupt."""

    async def main() -> T:
        task = asyncio.ensure_future(work)
        for each in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(NotImplementedError):  # on Windows, Ctrl-C works as it is
                asyncio.get_running_loop().add_signal_handler(
                    each, lambda: task.cancelling() or task.cancel()
                )
        return await task

    try:
        return asyncio.run(main())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
