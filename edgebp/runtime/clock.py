"""How long an agent was down, which a device without a battery-backed clock may not know."""

from __future__ import annotations

import contextlib
import ctypes
import sys
import time
from pathlib import Path
from typing import NamedTuple

_TIME_ERROR = 5  # what adjtimex returns until a time service has synchronised the clock


class Moment(NamedTuple):
    boot: str  # names this run of the operating system, where that can be known
    uptime_s: float
    unix_time: float
    synchronised: bool

    @classmethod
    def now(cls) -> Moment:
        if sys.platform != "linux":  # desktop systems keep their time
            return cls("", 0.0, time.time(), True)
        boot = ""
        with contextlib.suppress(OSError):
            boot = Path("/proc/sys/kernel/random/boot_id").read_text("ascii").strip()
        # With all of its modes zero, the call only reads. A sandbox that forbids it gives -1.
        state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(512))
        uptime_s = time.clock_gettime(time.CLOCK_BOOTTIME)
        return cls(boot, uptime_s, time.time(), 0 <= state < _TIME_ERROR)

    def since(self, earlier: Moment) -> float | None:
        """Return the seconds since an earlier moment, or None if the clocks cannot tell."""
        if self.boot and self.boot == earlier.boot:
            elapsed_s = self.uptime_s - earlier.uptime_s
        elif self.synchronised and earlier.synchronised:
            elapsed_s = self.unix_time - earlier.unix_time
        else:
            return None
        return elapsed_s if elapsed_s >= 0 else None
