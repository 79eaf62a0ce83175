"""Gauss-Newton without a centre: each cluster linearises its own measurements at its own belief.

Belief propagation solves the linearised problem exactly. Once no cluster's belief lies away from
the point at which it linearised, they all share one point, and it is the least-squares estimate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from edgebp.grid.ac import Equations
from edgebp.inference.area import Area, Part
from edgebp.inference.gaussian import Floats

# A step is the largest change in a voltage (p.u.) or in the angle across a branch (radians).
TOLERANCE = 1e-8
LONGEST_STEP = 0.3
MOST_STEPS = 200
LOWEST_VOLTAGE_PU = 0.1
NOT_CONVERGED = f"the AC estimate has not converged in {MOST_STEPS} steps: look for gross errors"
SHARES = 0.05, 1.0  # the least and the most of a step that is taken


@dataclass(slots=True)
class _Stride:
    step: Floats
    share: float


class Newton:
    """Needs a message from every neighbour."""

    def __init__(self, area: Area) -> None:
        self._area = area
        self._last: dict[Part, _Stride] = {}
        self.steps = 0  # since the readings last changed

    @property
    def exhausted(self) -> bool:
        return self.steps >= MOST_STEPS

    def begin(self) -> None:
        """The readings have changed. After a failure, the last point is no place to start from."""
        if self.exhausted:
            for each in self._area.clusters:
                self._area.linearise(each, each.sheet.start)
        self.steps = 0
        self._last.clear()

    def pending(self) -> float:
        """The step from where the area has linearised to what it believes."""
        return max((_length(step) for _, _, step in self._steps()), default=0.0)

    def advance(self) -> None:
        self.steps += 1
        for each, move, step in self._steps():
            share = self._share(each, step)
            if (length := _length(step)) > TOLERANCE / 10:
                share = min(share, LONGEST_STEP / length)
                self._last[each] = _Stride(step, share)
                point = each.sheet.point + share * move
                point[1::2] = np.maximum(point[1::2], LOWEST_VOLTAGE_PU)
                self._area.linearise(each, point)

    def converge(self) -> None:
        """For an area with no links."""
        self.begin()
        while self.pending() > TOLERANCE and not self.exhausted:
            self.advance()

    def _share(self, each: Part, step: Floats) -> float:
        """Aitken's relaxation, which stills the swinging that few and noisy readings cause."""
        last = self._last.get(each)
        if last is None or len(last.step) != len(step):
            return 1.0
        change = step - last.step
        gain = -float(last.step @ change)
        share = last.share * gain / float(change @ change) if gain > 0 else math.inf
        return min(max(share, SHARES[0]), SHARES[1], 1.25 * last.share)

    def _steps(self) -> list[tuple[Part, Floats, Floats]]:
        """All are found before any cluster moves. Turning all angles together is no step."""
        found = []
        for each, believed in self._area.beliefs():
            move, equations = believed - each.sheet.point, each.sheet.equations
            assert isinstance(equations, Equations)
            across = np.radians(move[equations.near] - move[equations.far])
            found.append((each, move, np.concatenate([across, move[1::2]])))
        return found


def _length(step: Floats) -> float:
    return float(np.abs(step).max())
