"""Readiness and the watchdog, by systemd's notification protocol. Elsewhere this does nothing."""

from __future__ import annotations

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable


async def report_to_systemd(progress: Callable[[], int]) -> None:
    """Ready at once, since the broker may come later. Then alive while `progress` advances."""
    _notify("READY=1")
    limit_us, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if not limit_us.isdecimal() or os.environ.get("WATCHDOG_PID", pid) != pid:
        return
    while True:
        before = progress()
        await asyncio.sleep(int(limit_us) / 4e6)
        if progress() != before:
            _notify("WATCHDOG=1")


def _notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with (
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender,
            contextlib.suppress(OSError),
        ):
            sender.setblocking(False)
            sender.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
