"""Sums of hashes that say which readings and which branch states lie behind an estimate.

Whoever fed the readings can work out the sum to expect, and so knows that an estimate is final
without waiting to see whether it moves.
"""

from __future__ import annotations

import hashlib
import struct
from collections.abc import Iterable

from edgebp.grid.state import GridState
from edgebp.measurement.meters import Meter
from edgebp.measurement.reading import Quantity, Reading

MODULUS = 1 << 64


def of_text(text: str, *numbers: float) -> int:
    data = text.encode(errors="replace") + struct.pack(f"<{len(numbers)}d", *numbers)
    return int.from_bytes(hashlib.sha256(data).digest()[:8], "big")


def of_reading(quantity: Quantity, reading: Reading) -> int:
    kind, bus, branch = quantity
    return of_text(f"{kind} {bus} {branch} {reading.meter}", reading.value, reading.std or 0.0)


def of_rejection(meter: Meter) -> int:
    return of_text("rejected {} {} {} {}".format(*meter.quantity, meter.reading.meter))


def of_grid_state(grid_state: GridState, buses: Iterable[int]) -> tuple[int, int]:
    """These buses' share of the digest, and of the balance.

    Each switched branch adds its hash to the balance at its from end and takes it away at its to
    end. So the balance of a whole tree is 0 just when all branches' ends agree on their state.
    """
    grid = grid_state.grid
    digest = balance = 0
    for bus in buses:
        if grid_state.holds(bus):
            digest += of_text(f"held {bus}")
        for index in grid_state.altered.intersection(grid.incident[bus]):
            share = of_text(f"switched {index}")
            starts_here = grid.branches[index].from_bus == bus
            digest += share if starts_here else 0
            balance += share if starts_here else -share
    return digest % MODULUS, balance % MODULUS
