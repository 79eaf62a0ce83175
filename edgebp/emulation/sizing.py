"""How many agent processes this computer should run, and how patient they must be."""

from __future__ import annotations

import os
from pathlib import Path

from edgebp.errors import InputError
from edgebp.grid.network import Grid
from edgebp.protocol.plan import Rules

AGENT_MB = 40.0
MB_PER_BUS = 0.005  # every agent holds the whole grid file


def default_agents(grid: Grid) -> int:
    buses = len(grid.buses)
    return buses if buses <= 40 else 16 if buses <= 3000 else 8


def check_memory(grid: Grid, agents: int) -> None:
    each_mb, free_mb = AGENT_MB + MB_PER_BUS * len(grid.buses), _available_mb()
    if free_mb is not None and agents * each_mb > free_mb:
        raise InputError(
            f"{agents} agents need about {agents * each_mb / 1000:.1f} GB, and "
            f"{free_mb / 1000:.1f} GB is free: use --agents {int(free_mb / each_mb)} or fewer"
        )


def heartbeat_s(grid: Grid, agents: int) -> float:
    """Return a heartbeat long enough that agents waiting for a shared core do not seem dead."""
    load = (agents / 40 + len(grid.buses) / 1000) / (os.cpu_count() or 1)
    return min(max(Rules.heartbeat_s, round(load, 1)), 60.0)


def screen_interval_s(grid: Grid) -> float:
    """Return the least time between samples for display, which leaves time to serve the page."""
    return len(grid.buses) / 500 if len(grid.buses) > 200 else 0.0


def _available_mb() -> float | None:
    """Return the free memory, within a container's limit, or None except on Linux."""
    try:
        lines = Path("/proc/meminfo").read_text("ascii").splitlines()
    except OSError:
        return None
    free = [int(line.split()[1]) / 1024 for line in lines if line.startswith("MemAvailable:")]
    limit = Path("/sys/fs/cgroup/memory.max")
    if limit.exists() and (text := limit.read_text("ascii").strip()).isdecimal():
        free.append(int(text) / 2**20)
    return min(free, default=None)
