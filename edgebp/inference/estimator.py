"""The whole grid as one area: the agents' engine, with no network."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Literal

from edgebp.errors import EdgebpError, InputError
from edgebp.grid.ageing import LIFETIME_S, Ageing, Fading
from edgebp.grid.breakers import Topology
from edgebp.grid.history import read_history
from edgebp.grid.model import Grid
from edgebp.grid.prior import Prior
from edgebp.grid.reading import Reading, checked, locate
from edgebp.inference.area import Area
from edgebp.inference.audit import MODES, THRESHOLD, Audit, Examination, reject_bad_data
from edgebp.inference.estimate import Estimate
from edgebp.inference.loopy import Loopy, Referee

METHODS = ("tree", "loopy")


class Estimator:
    """Takes readings one at a time, and gives the least-squares estimate of them at any moment.

    A reading that has a `time` ages, over `lifetime_s` unless it gives its own. One without does
    not. `history` is a CSV file of historical values. `zero_injection` holds buses with nothing
    attached at 0 MW. A reading is bad when its normalized residual is over `threshold`.
    """

    def __init__(
        self,
        grid: Grid,
        *,
        history: str | Path | None = None,
        lifetime_s: float = LIFETIME_S,
        zero_injection: bool = False,
        bad_data: Literal["flag", "reject"] = "flag",
        threshold: float = THRESHOLD,
        method: Literal["tree", "loopy"] = "tree",
        damping: bool = True,
    ) -> None:
        if method not in METHODS:
            raise InputError(f"method is tree or loopy, not {method!r}")
        if bad_data not in MODES:
            raise InputError(f"bad_data is flag or reject, not {bad_data!r}")
        if not threshold > 0:
            raise InputError(f"threshold is {threshold}: it must be positive")
        if not lifetime_s > 0:
            raise InputError(f"lifetime_s is {lifetime_s}: it must be positive, or inf")
        self.grid = grid
        self._method, self._damping = method, damping
        self._rejecting, self._threshold = bad_data == "reject", threshold
        self._ageing = Ageing(Fading(lifetime_s))
        self._topology = Topology(grid)
        prior = Prior(grid, read_history(history, grid) if history else {}, zero_injection)
        self._area = Area(prior, self._topology, list(grid.position), {})
        self._newest: dict[object, float] = {}  # each timed meter's last time
        self._now = -math.inf
        self._up_to_date = False

    def feed(self, reading: Reading) -> None:
        """Take a reading in place of the same meter's last, unless that one is newer.

        Raises InputError if the reading is faulty, and then nothing has changed.
        """
        reading = checked(reading, self.grid)
        quantity = locate(reading, self.grid)
        key = quantity if reading.kind == "breaker" else (quantity, reading.meter)
        taken_at = math.inf  # so that it never comes of age
        if reading.time is None:
            self._newest.pop(key, None)
        elif reading.time < self._newest.get(key, -math.inf):
            return
        else:
            self._newest[key], self._now = reading.time, max(self._now, reading.time)
            taken_at = reading.time - reading.age_s
            reading = self._ageing.apply(reading)
        self._up_to_date = False
        if reading.kind != "breaker":
            self._area.put(quantity, reading, taken_at)
        elif self._topology.report(quantity.branch, quantity.bus, bool(reading.value)):
            self._area.switched(quantity.branch)

    def estimate(self, time: float | None = None) -> Estimate:
        """The estimate at that time, or else at the latest so far. Time cannot go back.

        The loopy method raises EdgebpError if it does not converge.
        """
        self._advance(time)
        exact = self._area.estimate()
        return exact if self._method == "tree" else self._iterate(exact)

    def audit(self, time: float | None = None) -> Audit:
        """Each reading's residual, the bad ones, and a test of the whole, for the same estimate."""
        self._advance(time)
        examined = Examination(self._area, self._threshold)
        in_order = sorted(examined.residuals, key=lambda each: each.reading.row or 0)
        return Audit(in_order, self._threshold, examined.findings)

    def _advance(self, time: float | None) -> None:
        if time is not None and time != self._now:
            if not self._now <= time < math.inf:
                raise InputError(f"time is {time}: it must be finite, and {self._now} or later")
            self._now, self._up_to_date = time, False
        if self._up_to_date:
            return
        if self._newest:
            for meter in list(self._area.meters.values()):
                if meter.taken_at < math.inf:
                    self._area.age(meter, self._now)
        if self._rejecting:
            reject_bad_data(self._area, self._threshold)
        self._up_to_date = True

    def _iterate(self, exact: Estimate) -> Estimate:
        loopy = Loopy(self._area, damping=self._damping)
        referee = Referee(loopy, exact)
        while (verdict := referee.verdict()) == "iterating":
            loopy.update_factors()
        if verdict != "converged":
            raise EdgebpError(referee.complaint(verdict))
        return referee.estimate()
