"""How long a reading lasts, and whether its user has given it a law of fading."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from edgebp.measurement.reading import Reading

LIFETIME_S = 60.0


@dataclass(frozen=True)
class Fading:
    """A rule for how readings age. A field that is None is left to a more general rule."""

    lifetime_s: float | None = None
    end_std: float | None = None


@dataclass(frozen=True)
class Ageing:
    """The rules for ageing, by meter, by kind and by default. A reading's own fields come first."""

    default: Fading = Fading()
    kinds: Mapping[str, Fading] = field(default_factory=dict)
    meters: Mapping[str, Fading] = field(default_factory=dict)

    def apply(self, reading: Reading) -> Reading:
        """Return the reading with its lifetime filled in, and its `end_std` if a rule has one."""
        if reading.std is None or None not in (reading.lifetime_s, reading.end_std):
            return reading
        lifetime_s, end_std = reading.lifetime_s, reading.end_std
        for rule in (self.meters.get(reading.meter), self.kinds.get(reading.kind), self.default):
            if rule:
                lifetime_s, end_std = lifetime_s or rule.lifetime_s, end_std or rule.end_std
        if reading.lifetime_s and not end_std:
            return reading
        return replace(reading, lifetime_s=lifetime_s or LIFETIME_S, end_std=end_std)


def faded_linearly(variance: float, end_std: float, share: float) -> float:
    """Return the variance of a reading that has an `end_std`, after that share of its lifetime."""
    return variance + max(end_std**2 - variance, 0.0) * share


NO_AGEING = Ageing(Fading(lifetime_s=math.inf))
