"""Gauss-Newton without a centre: each cluster linearises its own measurements at its own belief.

Belief propagation solves the linearised problem exactly. Once no cluster's belief lies away from
the point at which it linearised, they all share one point, and it is the least-squares estimate.

A gross error can lead anywhere, and the equations repeat every 360 degrees. So a search that goes
astray is given up, and the area returns to its historical values, where residuals still show which
reading is to blame.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from edgebp.arrays import Floats
from edgebp.inference.area import Area, Cluster
from edgebp.measurement.equations import AcEquations

# A step is the largest change in a voltage (p.u.) or in the angle across a branch (radians).
TOLERANCE = 1e-8
NEAR = 0.01  # so short that it hardly changes a residual
LONGEST_STEP = 0.3
ASTRAY = 2.0  # from the historical values
MOST_STEPS, MOST_FAR_STEPS = 200, 60
LOWEST_VOLTAGE_PU = 0.01  # a dead bus is linearised here, since at 0 its angle means nothing
SHARES = 0.05, 1.0  # the least and the most of a step that is taken
UPSET = 10.0
NOT_CONVERGED = "the AC estimate has not converged: look for gross errors"


class _Stride(NamedTuple):
    step: Floats
    share: float


class Newton:
    """Needs a message from every neighbour."""

    def __init__(self, area: Area, most_steps: int = MOST_STEPS) -> None:
        self._area, self._most_steps = area, most_steps
        self._last: dict[Cluster, _Stride] = {}
        self._steps = 0  # since it converged, or the readings changed
        self._far_steps = 0  # since it was near, whatever the readings have done
        self.failed = False

    def begin(self) -> None:
        """The readings have changed."""
        self._steps, self.failed = 0, False
        self._last.clear()

    def pending(self) -> float:
        """The step from where the area has linearised to what it believes."""
        return max((_length(step) for _, _, step in self._moves()), default=0.0)

    def advance(self) -> bool:
        """Returns whether it has linearised anew. If not, it has converged or failed."""
        moves = [] if self.failed else self._moves()
        pending = max((_length(step) for _, _, step in moves), default=0.0)
        if pending <= TOLERANCE:
            self._steps = self._far_steps = 0
            self._last.clear()
            return False
        self._steps += 1
        self._far_steps = self._far_steps + 1 if pending > NEAR else 0
        if self._far_steps == 1 and pending > LONGEST_STEP and self._return_to_history():
            return True  # after such a jump, the last estimate may be the worse place to start
        astray = False
        for each, move, step in moves:
            share = self._share(each, step)
            if (length := _length(step)) > TOLERANCE / 10:
                share = min(share, LONGEST_STEP / length)
                self._last[each] = _Stride(step, share)
                self._area.linearise(each, each.linear.point + share * move)
                astray |= _length(_step(each, each.linear.point - each.linear.start)) > ASTRAY
        if astray or self._steps > self._most_steps or self._far_steps > MOST_FAR_STEPS:
            self.failed, self._far_steps = True, 0
            self._return_to_history()
        return True

    def converge(self) -> None:
        """For an area with no links."""
        self.begin()
        while self.advance():
            pass

    def _return_to_history(self) -> bool:
        away = [each for each in self._area.clusters if each.linear.point is not each.linear.start]
        for each in away:
            self._area.linearise(each, each.linear.start)
        self._last.clear()
        return bool(away)

    def _share(self, each: Cluster, step: Floats) -> float:
        """Aitken's relaxation, which stills the swinging that few and noisy readings cause."""
        last = self._last.get(each)
        if last is None or len(last.step) != len(step):
            return 1.0
        if _length(step) > UPSET * _length(last.step):  # that is news from elsewhere, and no swing
            return min(2 * last.share, 1.0)
        change = step - last.step
        gain = -float(last.step @ change)
        share = last.share * gain / float(change @ change) if gain > 0 else math.inf
        return min(max(share, SHARES[0], last.share / 2), SHARES[1], 1.25 * last.share)

    def _moves(self) -> list[tuple[Cluster, Floats, Floats]]:
        """All are found before any cluster moves."""
        found = []
        for each, believed in self._area.beliefs():
            believed[1::2] = np.maximum(believed[1::2], LOWEST_VOLTAGE_PU)
            move = believed - each.linear.point
            found.append((each, move, _step(each, move)))
        return found


def _step(each: Cluster, move: Floats) -> Floats:
    """Turning all angles together is no step."""
    equations = each.linear.equations
    assert isinstance(equations, AcEquations)
    return np.concatenate([np.radians(move[equations.near] - move[equations.far]), move[1::2]])


def _length(step: Floats) -> float:
    return float(np.abs(step).max())
