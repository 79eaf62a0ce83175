"""Equipment that moves in steps: tap changers and shunt banks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

# The figures of a Branch that a tap changer may move.
TAPPED = ("tap", "shift_deg", "resistance_pu", "reactance_pu", "from_shunt_pu", "to_shunt_pu")


@dataclass(frozen=True, slots=True, kw_only=True)
class TapChanger:
    """A tap changer, as its branch's figures at each position from `lowest` up.

    A figure that it does not move is an empty tuple. Where a branch has two changers, each one's
    figures have the other at its position in the grid file.
    """

    bus: int  # the end that reads it, if the branch has two
    lowest: int
    position: int | None  # in the grid file, or None if the file's figures are between two
    tap: tuple[float, ...] = ()
    shift_deg: tuple[float, ...] = ()
    resistance_pu: tuple[float, ...] = ()
    reactance_pu: tuple[float, ...] = ()
    from_shunt_pu: tuple[complex, ...] = ()
    to_shunt_pu: tuple[complex, ...] = ()

    @property
    def positions(self) -> range:
        return range(self.lowest, self.lowest + max(len(getattr(self, name)) for name in TAPPED))

    def at(self, position: int) -> dict[str, Any]:
        """Return the branch's figures that differ from the grid file's at that position."""
        if position == self.position:
            return {}
        columns = ((name, getattr(self, name)) for name in TAPPED)
        return {name: column[position - self.lowest] for name, column in columns if column}


@dataclass(frozen=True, slots=True, kw_only=True)
class ShuntBank:
    """A switched bank of capacitors or reactors. Its bus's shunt includes `sections` of it."""

    name: str | None = None
    sections: int
    mvar: tuple[float, ...]  # injected at 1 p.u., with 0, 1, 2... sections in
    mw: tuple[float, ...] = ()  # drawn then, if anything

    @property
    def positions(self) -> range:
        return range(len(self.mvar))

    def change(self, sections: int) -> complex:
        """Return how that many sections change the bus's `shunt_mw` + j `shunt_mvar` as filed."""
        mw = self.mw[sections] - self.mw[self.sections] if self.mw else 0.0
        return complex(mw, self.mvar[sections] - self.mvar[self.sections])


def compounded(name: str, filed: complex, first: complex, second: complex) -> complex:
    """Return a figure that two tap changers have each moved: shifts add, and others multiply."""
    if name == "shift_deg":
        return first + second - filed

    def part(filed: float, first: float, second: float) -> float:
        return first * second / filed if filed else first + second

    real = part(filed.real, first.real, second.real)
    if name.endswith("shunt_pu"):
        return complex(real, part(filed.imag, first.imag, second.imag))
    return real
