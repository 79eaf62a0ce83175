"""The current of one branch end, as a function of some buses' unknowns."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

_J_RADIANS = 1j * math.radians(1)
LEAST_PU = 1e-4  # a current under this has no angle to speak of


class Phasor(NamedTuple):
    """A current in p.u. at some point, with its slopes there."""

    value: complex
    slopes: tuple[complex, ...]  # by the unknowns of its `columns`


class BranchCurrent:
    """The magnitude of a current, given the `amperes` in 1 p.u. of it, or else its angle.

    `near` and `far` are the columns of the two buses' angles. Each one's voltage comes next.
    """

    def __init__(
        self, near: int, far: int, admittances: Sequence[complex], amperes: float | None
    ) -> None:
        (self._own, self._mutual), self.amperes = admittances, amperes
        self.columns: tuple[int, ...] = near, near + 1, far, far + 1

    @property
    def impedance_pu(self) -> float:
        return 1 / abs(self._mutual or self._own)

    def at(self, point: Sequence[float]) -> Phasor:
        return self._with(point, self._own, self._mutual)

    def _with(self, point: Sequence[float], own: complex, mutual: complex) -> Phasor:
        near_deg, near_pu, far_deg, far_pu = (point[column] for column in self.columns[:4])
        own = own * cmath.exp(_J_RADIANS * near_deg)
        mutual = mutual * cmath.exp(_J_RADIANS * far_deg)
        near, far = own * near_pu, mutual * far_pu
        return Phasor(near + far, (_J_RADIANS * near, own, _J_RADIANS * far, mutual))

    def reads(self, point: Sequence[float]) -> float:
        """Return what a perfect meter would read, in amperes or in degrees."""
        value = self.at(point).value
        return abs(value) * self.amperes if self.amperes else math.degrees(cmath.phase(value))

    def slopes(self, point: Sequence[float]) -> list[float]:
        """Return the slopes of that reading by the unknowns in `columns`."""
        value, slopes = self.at(point)
        direction = value / abs(value) if value else 1 + 0j
        if self.amperes:
            return [(slope / direction).real * self.amperes for slope in slopes]
        return [
            math.degrees((slope / value).imag) if abs(value) > LEAST_PU else 0.0 for slope in slopes
        ]
