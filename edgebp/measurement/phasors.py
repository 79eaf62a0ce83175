"""The current of one branch end, as a function of some buses' unknowns."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from edgebp.grid.ac import Current

_J_RADIANS = 1j * math.radians(1)
LEAST_PU = 1e-4  # a current under this has no angle to speak of


class Phasor(NamedTuple):
    """In p.u., at a point."""

    value: complex
    slopes: tuple[complex, ...]  # by the unknowns of its `columns`


class BranchCurrent:
    """`column` says where each bus's angle stands in a point. Its voltage comes next."""

    def __init__(self, equation: Current, column: Mapping[int, int]) -> None:
        (near, far, self._own, self._mutual), self.amperes = equation.terms[0], equation.amperes
        self.columns = column[near], column[near] + 1, column[far], column[far] + 1

    @property
    def impedance_pu(self) -> float:
        return 1 / abs(self._mutual or self._own)

    def at(self, point: Sequence[float]) -> Phasor:
        near_deg, near_pu, far_deg, far_pu = (point[column] for column in self.columns)
        own = self._own * cmath.exp(_J_RADIANS * near_deg)
        mutual = self._mutual * cmath.exp(_J_RADIANS * far_deg)
        near, far = own * near_pu, mutual * far_pu
        return Phasor(near + far, (_J_RADIANS * near, own, _J_RADIANS * far, mutual))

    def reads(self, point: Sequence[float]) -> float:
        """In amperes, or in degrees."""
        value = self.at(point).value
        return abs(value) * self.amperes if self.amperes else math.degrees(cmath.phase(value))

    def slopes(self, point: Sequence[float]) -> list[float]:
        """Of what it reads, by the unknowns of its `columns`."""
        value, slopes = self.at(point)
        direction = value / abs(value) if value else 1 + 0j
        if self.amperes:
            return [(slope / direction).real * self.amperes for slope in slopes]
        return [
            math.degrees((slope / value).imag) if abs(value) > LEAST_PU else 0.0 for slope in slopes
        ]
