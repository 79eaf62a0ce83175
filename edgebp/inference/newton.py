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
from edgebp.inference.tightening import CAPS, Tightening
from edgebp.measurement.equations import AcEquations

# A step is the largest change in a voltage (p.u.) or in the angle across a branch (radians).
TOLERANCE = 1e-8
NEAR = 0.01  # so short that it hardly changes a residual
LONGEST_STEP = 0.3
ASTRAY = 2.0  # from the historical values
MOST_STEPS, MOST_FAR_STEPS = 200, 60
LOWEST_VOLTAGE_PU = 0.01  # a dead bus is linearised here, since at 0 its angle means nothing
BELOW_ZERO_PU = -0.1  # more than noise explains at a dead bus
SHARES = 0.05, 1.0  # the least and the most of a step that is taken
UPSET = 10.0
CREEPING, MOST_LEAPT, LONGEST_LEAP = 0.7, 50, 1e-3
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
        self._news = False  # whether the next step is the first with these readings
        self._patience = 0  # steps before it may start from history again, unless it converges
        self._tightening = Tightening(area)
        self._may_release = False  # not under the readings that called for tightening
        self._alone = len(area.buses) == len(area.prior.grid.buses)
        self._grace = 0  # steps in which it may be astray only since others have yet to tighten
        self.failed = False

    def begin(self) -> None:
        """The readings have changed."""
        self._steps, self.failed = 0, False
        self._news = self._may_release = True
        self._last.clear()

    def pending(self) -> float:
        """The step from where the area has linearised to what it believes."""
        return max((_length(step) for _, _, step in self._moves()), default=0.0)

    def advance(self) -> bool:
        """Returns whether it has linearised anew. If not, it has converged or failed."""
        if self.failed:
            return False
        moves = self._moves()
        pending = max((_length(step) for _, _, step in moves), default=0.0)
        news, self._news = self._news, False
        if self._may_release and pending <= NEAR and self._tightening.outgrown:
            self._tightening.release()
            return True
        if pending <= TOLERANCE:
            if any(believed[1::2].min() < BELOW_ZERO_PU for _, believed in self._area.beliefs()):
                self._give_up()  # it rests against the lowest voltage, and not at a minimum
                return True
            self._steps = self._far_steps = self._patience = 0
            self._last.clear()
            self._tightening.tell()
            return False
        self._steps += 1
        self._grace = max(self._grace - 1, 0)
        self._far_steps = self._far_steps + 1 if pending > NEAR else 0
        # After a jump in the readings, the last estimate may be the worse place to start. But a
        # long step that the search itself has led to would come again, even as readings change.
        jumped = news and self._far_steps == 1 and pending > LONGEST_STEP and not self._patience
        self._patience = max(self._patience - 1, 0)
        if jumped and self._return_to_history():
            self._patience = MOST_FAR_STEPS
            return True
        astray = False
        for each, move, step in moves:
            share = self._share(each, step)
            if (length := _length(step)) > TOLERANCE / 10:
                share = min(share, LONGEST_STEP / length)
                self._last[each] = _Stride(step, share)
                point = each.linear.point + share * move
                if currents := each.linear.currents:
                    currents.review_braces(point, each.nodes[0].belief().variances)
                self._area.linearise(each, point)
                astray |= _length(_step(each, point - each.linear.start)) > ASTRAY
        most_steps = MOST_STEPS if self._tightening.next_cap else self._most_steps
        if astray or self._steps > most_steps or self._far_steps > MOST_FAR_STEPS:
            self._give_up()
        return True

    def converge(self) -> None:
        """For an area with no links."""
        self._tightening.release()
        self._patience = 0
        self.begin()
        while self.advance():
            pass

    def _give_up(self) -> None:
        """For good, unless there are firmer pseudo-measurements to try."""
        self._return_to_history()
        self._steps = self._far_steps = 0
        self._may_release = False
        if self._tightening.tighten():
            self._grace = 0 if self._alone else len(CAPS) * MOST_FAR_STEPS
        else:
            self.failed = not self._grace

    def _return_to_history(self) -> bool:
        away = [
            e for e in self._area.clusters if not np.array_equal(e.linear.point, e.linear.start)
        ]
        for each in away:
            self._area.linearise(each, each.linear.start)
        self._last.clear()
        return bool(away)

    def _share(self, each: Cluster, step: Floats) -> float:
        """Aitken's relaxation, which stills the swinging that few and noisy readings cause."""
        last = self._last.get(each)
        if last is None or len(last.step) != len(step) or last.share > 1:
            return 1.0
        if each.linear.currents and last.share == 1 and (leap := _leap(last.step, step)) > 1:
            return leap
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
            step = _step(each, move)
            if currents := each.linear.currents:
                step = np.concatenate([step, currents.step(move, each.linear.point)])
            found.append((each, move, step))
        return found


def _leap(last: Floats, step: Floats) -> float:
    """Steps creep along the circle of an ammeter that reads more than the other meters predict.
    This is how many times the present one all those to come should add up to."""
    before, now = float(np.linalg.norm(last)), float(np.linalg.norm(step))
    if now <= CREEPING * before or last @ step < 0.999 * before * now:
        return 1.0
    return min(1 / max(1 - now / before, 1 / MOST_LEAPT), LONGEST_LEAP / _length(step))


def _step(each: Cluster, move: Floats) -> Floats:
    """Turning all angles together is no step."""
    equations = each.linear.equations
    assert isinstance(equations, AcEquations)
    return np.concatenate([np.radians(move[equations.near] - move[equations.far]), move[1::2]])


def _length(step: Floats) -> float:
    return float(np.abs(step).max())
