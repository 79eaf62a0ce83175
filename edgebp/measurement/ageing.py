"""How a reading fades: its variance rises linearly over its lifetime, and then it is gone."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from edgebp.measurement.reading import MAX_STD, Reading

LIFETIME_S = 60.0
END_STD_RATIO = 10.0


@dataclass(frozen=True)
class Fading:
    """Either field may be left to a wider rule."""

    lifetime_s: float | None = None
    end_std: float | None = None


@dataclass(frozen=True)
class Ageing:
    """A reading's own fields come first, then its meter's rule, its kind's, and the default."""

    default: Fading = Fading()
    kinds: Mapping[str, Fading] = field(default_factory=dict)
    meters: Mapping[str, Fading] = field(default_factory=dict)

    def apply(self, reading: Reading) -> Reading:
        """The reading with its lifetime and end standard deviation filled in."""
        if reading.std is None or None not in (reading.lifetime_s, reading.end_std):
            return reading
        lifetime_s, end_std = reading.lifetime_s, reading.end_std
        for rule in (self.meters.get(reading.meter), self.kinds.get(reading.kind), self.default):
            if rule:
                lifetime_s, end_std = lifetime_s or rule.lifetime_s, end_std or rule.end_std
        return replace(
            reading,
            lifetime_s=lifetime_s or LIFETIME_S,
            end_std=end_std or min(END_STD_RATIO * reading.std, MAX_STD),
        )


NO_AGEING = Ageing(Fading(lifetime_s=math.inf))


def variance_at(reading: Reading, age_s: float) -> float | None:
    """None once the reading has expired. It never becomes more accurate with age."""
    assert reading.std and reading.end_std and reading.lifetime_s
    if age_s >= reading.lifetime_s:
        return None
    growth = max(reading.end_std**2 - reading.std**2, 0.0)
    return reading.std**2 + growth * (max(age_s, 0.0) / reading.lifetime_s)
