"""The whole grid as one area: the agents' engine, with no network."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

from edgebp.errors import EdgebpError, InputError
from edgebp.formats.history import read_history
from edgebp.grid.network import Grid
from edgebp.grid.state import GridState
from edgebp.inference.area import Area
from edgebp.inference.audit import MODES, THRESHOLD, Audit, Examination
from edgebp.inference.diagnosis.evidence import Evidence, Testimony
from edgebp.inference.diagnosis.inquest import Inquest, Scored
from edgebp.inference.doubts import EVERYWHERE, Cause, Doubt, Judgement
from edgebp.inference.estimate import Estimate
from edgebp.inference.flags import BadDataFlags
from edgebp.inference.intake import TIMELESS, Intake
from edgebp.inference.loopy import Loopy, Referee
from edgebp.inference.newton import NOT_CONVERGED, Newton
from edgebp.inference.plausibility import Plausibility
from edgebp.inference.rejection import reject_bad_data
from edgebp.inference.scan import Scan, Scanned, Shortcut
from edgebp.measurement.ageing import LIFETIME_S, Ageing, Fading
from edgebp.measurement.meters import MeterKey
from edgebp.measurement.models import MODELS, Model
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import Quantity, Reading, apply

log = logging.getLogger("edgebp")

METHODS = ("tree", "loopy")


def check_method(method: str, model: Model) -> None:
    if method not in METHODS:
        raise InputError(f"method is tree or loopy, not {method!r}")
    if method == "loopy" and not model.linear:
        raise InputError("the loopy method is for the DC model only")


class Estimator:
    """Takes readings one at a time, and gives the least-squares estimate of them at any moment.

    A reading that has a `time` ages, and expires after `lifetime_s` unless it gives its own. One
    without does neither.
    `history` is a CSV file of historical values. `zero_injection` holds buses with nothing
    attached at 0 MW. A reading is bad when its normalized residual is over `threshold`.
    """

    def __init__(
        self,
        grid: Grid,
        *,
        model: Literal["dc", "ac"] = "dc",
        history: str | Path | None = None,
        lifetime_s: float = LIFETIME_S,
        zero_injection: bool = False,
        bad_data: Literal["flag", "reject"] = "flag",
        threshold: float = THRESHOLD,
        method: Literal["tree", "loopy"] = "tree",
        damping: bool = True,
    ) -> None:
        if model not in MODELS:
            raise InputError(f"model is dc or ac, not {model!r}")
        self._model = MODELS[model]
        check_method(method, self._model)
        if bad_data not in MODES:
            raise InputError(f"bad_data is flag or reject, not {bad_data!r}")
        if not threshold > 0:
            raise InputError(f"threshold is {threshold}: it must be positive")
        if not lifetime_s > 0:
            raise InputError(f"lifetime_s is {lifetime_s}: it must be positive, or inf")
        self.grid = grid
        self._method, self._damping = method, damping
        self._rejecting, self._threshold = bad_data == "reject", threshold
        prior = Prior(
            grid, read_history(history, grid) if history else {}, zero_injection, self._model
        )
        self._area = Area(prior, GridState(grid), list(grid.position), {})
        self._ahead = GridState(grid)  # is told first, to see whether a reading changes anything
        self._intake = Intake(self._area, Ageing(Fading(lifetime_s)), self._switch)
        self._newton = None if self._model.linear else Newton(self._area)
        self._now = -math.inf
        self._flags = BadDataFlags(threshold)
        self._plausibility = Plausibility(self._area)
        self._audit: Audit | None = None
        self._inquest: Inquest | None = None
        self._up_to_date = False
        self._scanned: Scanned | None = None  # values that the area has yet to take
        self._shortcut: Shortcut | None = None

    def feed(self, reading: Reading) -> None:
        """Take a reading in place of the same meter's last, unless that one is newer.

        Raises InputError if the reading is faulty, and then nothing has changed.
        """
        reading, quantity = self._intake.check(reading)
        self._take_scan()
        self._now = max(self._now, -math.inf if reading.time is None else reading.time)
        self._up_to_date, self._shortcut = False, None
        self._intake.take(reading, quantity, TIMELESS if reading.time is None else reading.time)

    def withdraw(self, reading: Reading) -> None:
        """Drop the last reading of that one's meter, if there is any."""
        reading, quantity = self._intake.check(reading)
        self._take_scan()
        if meter := self._area.meters.get((quantity, reading.meter)):
            self._up_to_date, self._shortcut = False, None
            self._intake.withdraw(meter)

    def _switch(self, quantity: Quantity, position: int) -> None:
        area = self._area
        if not apply(self._ahead, quantity, position):
            apply(area.grid_state, quantity, position)
            return
        if sudden := any(m.ages and m.taken_at < self._now for m in area.meters.values()):
            area.build()  # for what flows as things stand
        apply(area.grid_state, quantity, position)
        if sudden:
            self._intake.events.switching(self._now, believed=True)
        area.follow_equipment()

    def scan(self, readings: Iterable[Reading]) -> Scan:
        """Take these readings, and give a way to feed all their meters at once from now on."""
        return Scan(self, readings)

    def estimate(self, time: float | None = None) -> Estimate:
        """The estimate at that time, or else at the latest so far. Time cannot go back.

        The loopy method raises EdgebpError if it does not converge. In AC, see `converged`.
        """
        scanned, shortcut = self._scanned, self._open_shortcut(time)
        if scanned and shortcut and (not self._rejecting or shortcut.audit(scanned)):
            return shortcut.estimate(scanned)
        self._advance(time)
        exact = self._area.estimate()
        if self._newton and self._newton.failed:
            log.warning("%s", NOT_CONVERGED)
            return replace(exact, converged=False)
        return exact if self._method == "tree" else self._iterate(exact)

    def audit(self, time: float | None = None) -> Audit:
        """Each reading's residual, the bad ones, and a test of the whole, for the same estimate."""
        scanned, shortcut = self._scanned, self._open_shortcut(time)
        if scanned and shortcut and (audit := shortcut.audit(scanned)):
            return audit
        self._advance(time)
        return self._audit or self._examine()

    def _examine(self) -> Audit:
        examined = Examination(self._area, self._threshold)
        self._flags.update(examined, self._now, frozen=self._unsettled())
        doubts = self._flags.doubts + self._intake.events.doubts(self._now)
        doubts += self._plausibility.doubts(
            self._area.estimate(), conflicts=bool(examined.conflicts)
        )
        if self._newton and self._newton.failed:
            doubts.append(Doubt(Cause.NOT_CONVERGED, self._area.buses[0], EVERYWHERE))
        verdict, reasons = Judgement.of(doubts)
        in_order = sorted(self._flags.residuals, key=lambda each: each.reading.row or 0)
        self._audit = Audit(in_order, self._threshold, examined.findings, verdict, list(reasons))
        scored = [
            (s, m.quantity.bus) for m, s in examined.conflicts.items() if self._flags.raised(m)
        ]
        if verdict == "suspect" and examined.worst:
            scored.append((examined.findings.worst, examined.worst.quantity.bus))
        if scored:
            self._audit = replace(self._audit, _diagnose=partial(self._inquire().diagnosis, scored))
        return self._audit

    def _inquire(self) -> Inquest:
        """Into the readings as they stand now."""
        if self._inquest is None:
            readings = map(Testimony.of, self._area.counting(self._area.buses))
            evidence = Evidence.of(self._area.prior, self._area.grid_state, readings)
            self._inquest = Inquest(evidence, self._threshold)
        return self._inquest

    def _plainly_wrong(self, scored: Scored) -> list[MeterKey]:
        return self._inquire().plainly_wrong(scored)

    def _unsettled(self) -> bool:
        events = self._intake.events
        return events.waiting(self._now) or bool(events.doubts(self._now))

    def _open_shortcut(self, time: float | None) -> Shortcut | None:
        """If it leads to the present estimate."""
        scanned, shortcut = self._scanned, self._shortcut
        return (
            shortcut
            if time is None and scanned and shortcut and scanned.scan is shortcut.scan
            else None
        )

    def _take_scan(self) -> None:
        if scanned := self._scanned:
            shortcut, self._scanned = self._open_shortcut(None), None
            for reading in scanned.readings():
                self.feed(reading)
            self._shortcut = shortcut

    def _advance(self, time: float | None) -> None:
        scanned = self._scanned
        self._take_scan()
        self._solve(time)
        area, linear = self._area, self._method == "tree" and not self._newton
        if (
            scanned
            and linear
            and not (self._shortcut or any(m.rejected for m in area.meters.values()))
        ):
            self._shortcut = Shortcut(area, scanned.scan, self._threshold, self._plausibility)

    def _solve(self, time: float | None) -> None:
        if time is not None and time != self._now:
            if not self._now <= time < math.inf:
                raise InputError(f"time is {time}: it must be finite, and {self._now} or later")
            self._now, self._up_to_date, self._shortcut = time, False, None
        if self._up_to_date:
            return
        self._inquest = None
        if self._now > -math.inf:
            self._intake.age(self._area.meters.values(), self._now)
        converge = self._newton.converge if self._newton else lambda: None
        if self._rejecting and not self._unsettled():
            events = self._intake.events
            ripe = partial(self._flags.ripe, events=events, now=self._now, patience_s=0.0)
            reject_bad_data(self._area, self._threshold, converge, ripe, self._plainly_wrong)
        else:
            converge()
        self._up_to_date, self._audit = True, None
        if self._rejecting and self._now > -math.inf:
            self._examine()  # so that how long a conflict has lasted does not depend on `audit`

    def _iterate(self, exact: Estimate) -> Estimate:
        loopy = Loopy(self._area, damping=self._damping)
        referee = Referee(loopy, exact)
        while (progress := referee.progress()) == "iterating":
            loopy.update_factors()
        if progress != "converged":
            raise EdgebpError(referee.complaint(progress))
        return referee.estimate()
