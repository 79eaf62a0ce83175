"""The whole grid as one area: the agents' engine, with no network."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Container, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

from edgebp.errors import EdgebpError, InputError
from edgebp.formats.history import read_history
from edgebp.grid.network import Grid
from edgebp.grid.state import GridState
from edgebp.inference.area import Area
from edgebp.inference.audit import MODES, THRESHOLD, Audit, Residual
from edgebp.inference.diagnosis.evidence import Evidence
from edgebp.inference.diagnosis.inquest import Inquest
from edgebp.inference.doubts import EVERYWHERE, Cause, Doubt, Judgement
from edgebp.inference.estimate import Estimate
from edgebp.inference.examination import Examination
from edgebp.inference.flags import BadDataFlags
from edgebp.inference.intake import TIMELESS, Intake
from edgebp.inference.loopy import Loopy, Referee
from edgebp.inference.newton import Newton, not_converged
from edgebp.inference.plausibility import Plausibility
from edgebp.inference.rejection import reject_bad_data
from edgebp.inference.scan import Deferred, Scan, ScanIntake, Scanned
from edgebp.measurement.ageing import LIFETIME_S, Ageing, Fading
from edgebp.measurement.meters import Meter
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
        self._inquest: Inquest | None = None  # that rejection has held, for the audit to reuse
        self._up_to_date = False
        # The loopy method reads the meters themselves.
        self._scans = ScanIntake(self._area, self._intake, overlays=method == "tree")
        self._timed = False  # whether it has had a reading that may age

    def feed(self, reading: Reading) -> None:
        """Take a reading in place of the same meter's last, unless that one is newer.

        Raises InputError if the reading is faulty, and then nothing has changed.
        """
        reading, quantity = self._intake.check(reading)
        self._scans.make_way(quantity, reading)
        if reading.time is not None:
            self._now, self._timed = max(self._now, reading.time), True
        self._up_to_date = False
        self._intake.take(reading, quantity, TIMELESS if reading.time is None else reading.time)
        self._intake.shed(self._now)

    def withdraw(self, reading: Reading) -> None:
        """Drop the last reading of that one's meter, if there is any."""
        reading, quantity = self._intake.check(reading)
        self._scans.make_way(quantity, reading)
        if meter := self._area.meters.get((quantity, reading.meter)):
            self._up_to_date = False
            self._intake.withdraw(meter)

    def _switch(self, quantity: Quantity, position: int) -> None:
        area = self._area
        if not apply(self._ahead, quantity, position):
            apply(area.grid_state, quantity, position)
            return
        if sudden := any(m.ages and m.taken_at < self._now for m in area.meters.values()):
            area.linearisation()  # for what flows as things stand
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
        self._advance(time)
        exact = self._area.estimate()
        if self._newton and self._newton.failed:
            conflicts = Examination(self._area, self._threshold).conflicts
            log.warning("%s", not_converged(conflicts=bool(conflicts)))
            return replace(exact, converged=False)
        return exact if self._method == "tree" else self._iterate(exact)

    def audit(self, time: float | None = None) -> Audit:
        """Each reading's residual, the bad ones, and a test of the whole, for the same estimate."""
        self._advance(time)
        return self._audit or self._examine()

    def _examine(self) -> Audit:
        examined, scanned = Examination(self._area, self._threshold), self._scans.untold
        self._flags.update(examined, self._now, frozen=self._unsettled())
        doubts = self._flags.doubts + self._intake.events.doubts(self._now)
        doubts += self._plausibility.doubts(
            self._area.estimate(), conflicts=bool(examined.conflicts)
        )
        if self._newton and self._newton.failed:
            doubts.append(Doubt(Cause.NOT_CONVERGED, self._area.buses[0], EVERYWHERE))
        verdict, reasons = Judgement.of(doubts)
        flagged = self._flags.flagged
        residuals = partial(_residuals, examined, flagged, scanned)
        self._audit = Audit(
            Deferred(residuals) if scanned else residuals(),
            *(self._threshold, examined.findings, verdict, list(reasons)),
            _none_flagged=not (flagged or examined.jumped),
        )
        scored = [(s, m.quantity.bus) for m, s in examined.conflicts.items() if m in flagged]
        if verdict == "suspect" and examined.worst:
            scored.append((examined.findings.worst, examined.worst.quantity.bus))
        if scored:
            inquest, inquire = self._inquest, self._inquiry(examined)
            self._audit = replace(
                self._audit, _diagnose=lambda: (inquest or inquire()).diagnosis(scored)
            )
        return self._audit

    def _inquiry(self, examined: Examination) -> Callable[[], Inquest]:
        """Into those readings and the equipment as it is now, however much later it is held."""
        then = self._area.prior, self._area.grid_state.copy()
        return lambda: Inquest(Evidence.of(*then, examined.testimonies()), self._threshold)

    def _unsettled(self) -> bool:
        events = self._intake.events
        return events.waiting(self._now) or bool(events.doubts(self._now))

    def _feed_scan(self, scanned: Scanned) -> None:
        self._up_to_date = False
        self._scans.take(scanned)

    def _advance(self, time: float | None) -> None:
        if time is not None and time != self._now:
            if not self._now <= time < math.inf:
                raise InputError(f"time is {time}: it must be finite, and {self._now} or later")
            self._now, self._up_to_date = time, False
        if self._up_to_date:
            return
        self._scans.bring_into_force()
        self._inquest = None
        if self._timed:
            self._intake.age(self._area.meters.values(), self._now)
        if self._rejecting and not self._unsettled():
            self._reject()
        else:
            self._converge()
        self._up_to_date, self._audit = True, None
        if self._rejecting and self._timed:
            self._examine()  # so that how long a conflict has lasted does not depend on `audit`

    def _converge(self) -> None:
        if self._newton:
            self._newton.converge()

    def _reject(self) -> None:
        events = self._intake.events
        ripe = partial(self._flags.ripe, events=events, now=self._now, patience_s=0.0)

        def inquire(examined: Examination) -> Inquest:
            self._scans.tell_meters()  # since one that is rejected is judged by its own variance
            return self._inquiry(examined)()

        self._inquest = reject_bad_data(self._area, self._threshold, self._converge, ripe, inquire)

    def _iterate(self, exact: Estimate) -> Estimate:
        loopy = Loopy(self._area, damping=self._damping)
        referee = Referee(loopy, exact)
        while (progress := referee.progress()) == "iterating":
            loopy.update_factors()
        if progress != "converged":
            raise EdgebpError(referee.complaint(progress))
        return referee.estimate()


def _residuals(
    examined: Examination, flagged: Container[Meter], scanned: Scanned | None
) -> list[Residual]:
    residuals = examined.residuals(flagged, dict(scanned.readings()) if scanned else None)
    return sorted(residuals, key=lambda each: each.reading.row or 0)
