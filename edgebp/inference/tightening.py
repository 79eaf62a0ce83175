"""Firmer pseudo-measurements, for when the history's are too loose for a minimum to be found.

Noise can make a line's loss read negative. If nothing else holds the voltage, the sum of squares
then falls for ever as the voltage rises. And where powers and voltages have one huge standard
deviation, each in its own unit, unobservable voltages are all but free to fit historical powers.
So a search that fails is tried again under a cap on the standard deviations, a lower one each time.

On a feeder even the default for powers, 1 p.u., may be a thousand times its load, and unobservable
flows of that size can explain any noise as a loss. So the last cap is the largest injection that
the history has. A cap under 1 applies to powers alone.
"""

from __future__ import annotations

import logging
import math
from functools import cached_property

from edgebp.inference.area import Area

log = logging.getLogger("edgebp")

CAPS = 1000.0, 10.0, 1.0  # times the default standard deviation; the first is still negligible
WEAK = 0.1  # readings hold a quantity weakly if they leave more than this of that default


class Tightening:
    def __init__(self, area: Area) -> None:
        self._area, self._given = area, area.prior
        self._weak = 0  # how many quantities were weakly held when it last tightened
        self._told = math.inf

    @cached_property
    def caps(self) -> tuple[float, ...]:
        largest_pu = self._given.largest_injection_pu
        return (*CAPS, largest_pu) if 0 < largest_pu < CAPS[-1] else CAPS

    @property
    def next_cap(self) -> float | None:
        below = min(self._area.prior.cap, self._given.loosest)
        return next((cap for cap in self.caps if cap < below), None)

    def tighten(self) -> bool:
        """Lower the cap, or return False if it is the lowest already."""
        if (cap := self.next_cap) is None:
            return False
        self._weak = self._count_weak()
        self._set(cap)
        return True

    @property
    def outgrown(self) -> bool:
        """Whether the readings may by now do without the cap."""
        return self._area.prior is not self._given and self._count_weak() < max(self._weak, 1)

    def release(self) -> None:
        if self._area.prior is not self._given:
            self._set(math.inf)

    def tell(self) -> None:
        """Warn of the cap that an estimate rests on, once."""
        if (cap := self._area.prior.cap) < self._told:
            mw = cap * self._given.grid.base_mva
            log.warning(
                "no AC minimum was found with the history's std: it is capped at %s",
                f"{mw:.3g} MW or Mvar (more readings of power would lift that)"
                if cap < 1
                else f"{cap:g} times the default "
                "(more readings, above all of voltage, would lift that)",
            )
            self._told = cap

    def _set(self, cap: float) -> None:
        self._area.prior = self._given.capped(cap) if cap < math.inf else self._given
        for bus in self._area.buses:
            self._area.rebuild(bus)

    def _count_weak(self) -> int:
        """By the layer that has no pseudo-measurements, so the cap has no say in it."""
        linear = self._area.linearisation()
        variances = linear.strict.variances().tolist()
        return sum(
            variances[row] > (WEAK * self._given.default_std(quantity.kind)) ** 2
            for quantity, row in linear.row_of.items()
        )
