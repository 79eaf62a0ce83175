"""What passes between an agent and systemd. Elsewhere this does nothing."""

from __future__ import annotations

import asyncio
import contextlib
import os
import re
import socket
import sys
from collections.abc import Callable, Sequence

STALL_S = 120.0  # twice the longest heartbeat that an agent may be given

_USB_DRIVERS = {"ttyUSB": "usbserial", "ttyACM": "cdc_acm"}
_PRIVILEGED_PORTS = """
# For an output on a port below 1024. In a private user namespace the capability would not count.
[Service]
PrivateUsers=no
CapabilityBoundingSet=CAP_NET_BIND_SERVICE
AmbientCapabilities=CAP_NET_BIND_SERVICE
"""


def unit_settings(serial_ports: Sequence[str], tcp_ports: Sequence[int] = ()) -> str:
    """Return the lines to append to the unit of an agent that opens these, and listens on those."""
    privileged = any(port < 1024 for port in tcp_ports)
    return _serial_settings(serial_ports) + _PRIVILEGED_PORTS * privileged


def _serial_settings(serial_ports: Sequence[str]) -> str:
    """Return the lines that let those ports through, and no other device.

    systemd looks a path up as the unit starts. An adapter that is plugged in later, or comes back
    under another number, can be allowed only with all of its class.
    """
    if not serial_ports:
        return ""
    on_usb = any(re.search("ttyUSB|ttyACM|/serial/by-", port) for port in serial_ports)
    drivers = _USB_DRIVERS if on_usb else {}
    loaded = " ".join(f"modprobe@{module}.service" for module in drivers.values())
    lines = ["[Unit]", f"Wants={loaded}", f"After={loaded}"] * on_usb
    lines += [
        "[Service]",
        "PrivateDevices=no",
        "DevicePolicy=closed",
        "SupplementaryGroups=dialout",
    ]
    devices = [port for port in serial_ports if port.startswith("/dev/")]
    lines += (f"DeviceAllow={each} rw" for each in [*devices, *(f"char-{c}" for c in drivers)])
    return "\n".join(["", "# For the serial ports of this agent's sources.", *lines, ""])


async def report_to_systemd(progress: Callable[[], int], *, stall_s: float = STALL_S) -> None:
    """Tell systemd at once that the agent is ready, as the broker may come later. Then feed its
    watchdog while the event loop turns and `progress` advances at least every `stall_s`."""
    _notify("READY=1")
    if not (limit_s := _watchdog_s()):
        return
    seen, idle_s, step_s = progress(), 0.0, limit_s / 4
    while True:
        await asyncio.sleep(step_s)
        before, seen = seen, progress()
        idle_s = idle_s + step_s if seen == before else 0.0
        if idle_s < stall_s:
            _notify("WATCHDOG=1")


def _watchdog_s() -> float:
    """Return the watchdog's time limit, or 0 if there is none or it watches another process."""
    limit_us, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    ours = limit_us.isdecimal() and os.environ.get("WATCHDOG_PID", pid) == pid
    return int(limit_us) / 1e6 if ours else 0.0


def _notify(state: str) -> None:
    if sys.platform != "win32" and (address := os.environ.get("NOTIFY_SOCKET")):
        with (
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender,
            contextlib.suppress(OSError),
        ):
            sender.setblocking(False)
            sender.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
