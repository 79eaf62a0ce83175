"""The whole grid as one area: the agents' engine, with no network."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Any, Literal

from edgebp.analysis.audit import Audit, Deferred
from edgebp.analysis.scan import Scan
from edgebp.errors import EdgebpError, InputError
from edgebp.formats.forecast import as_forecast, warn_of_gaps
from edgebp.formats.history import read_history
from edgebp.grid.network import Grid
from edgebp.grid.state import GridState
from edgebp.measurement.ageing import LIFETIME_S, Ageing, Fading
from edgebp.measurement.forecast import Forecast, InUse
from edgebp.measurement.meters import TIMELESS, MeterGroup, MeterKey
from edgebp.measurement.model_error import checked_percent, warn_of_slips
from edgebp.measurement.models import MODELS
from edgebp.measurement.prior import UNKNOWN_STD, Parameter, Prior
from edgebp.measurement.reading import NAMES, TYPES, Quantity, Reading, apply, label_of
from edgebp.quality.diagnosis.identification import Identification
from edgebp.quality.intake import Intake
from edgebp.quality.judge import MODES, Judge
from edgebp.quality.residuals import Residual
from edgebp.quality.tuning import THRESHOLD
from edgebp.quality.verdict import merged, not_converged, sentences, verdict_of
from edgebp.solver.area import Area
from edgebp.solver.estimate import Conditions, Estimate
from edgebp.solver.gauss_newton.reweighting import iteration
from edgebp.solver.loopy import Loopy, Referee, check_method

log = logging.getLogger("edgebp")


class Estimator:
    """Takes readings one at a time, and gives the least-squares estimate of them at any moment.

    A reading that has a `time` ages, and expires after `lifetime_s` unless it gives its own. One
    without does neither.
    `history` is a CSV file of pseudo-measurements. `zero_injection` holds buses with nothing
    attached at 0 MW. A reading is bad when its normalized residual is over `threshold`.
    `model_error` says by how many percent the grid's figures may be off. `forecast` is a file of
    expected injections, whose times are in `timezone` unless they give their own.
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
        model_error: float | None = None,
        forecast: str | Path | Forecast | None = None,
        timezone: str | tzinfo | None = None,
        _floating: Sequence[MeterKey] = (),  # angle meters that share an unknown offset
    ) -> None:
        if model not in MODELS:
            raise InputError(f"model is dc or ac, not {model!r}")
        self._model = MODELS[model]
        check_method(method, self._model, percent := checked_percent(model_error), bool(forecast))
        if bad_data not in MODES:
            raise InputError(f"bad_data is flag or reject, not {bad_data!r}")
        if not threshold > 0:
            raise InputError(f"threshold is {threshold}: it must be positive")
        if not lifetime_s > 0:
            raise InputError(f"lifetime_s is {lifetime_s}: it must be positive, or inf")
        warn_of_slips(grid, percent)
        self.grid = grid
        self._method, self._damping = method, damping
        self._rejecting = bad_data == "reject"
        pseudo = read_history(history, grid) if history else {}
        forecast = as_forecast(forecast, grid, timezone)
        self._forecast = forecast and InUse(forecast, grid, grid.position)
        self._forecast_s, self._run_out = -math.inf, False
        parts = forecast.parts if forecast else ()
        if _floating and method == "loopy":
            raise InputError("the loopy method needs a PMU at the reference bus")
        slopes: dict[Any, float] = dict.fromkeys(_floating, 1.0)
        offsets = [Parameter("offset", key[0].bus, UNKNOWN_STD, slopes) for key in _floating[:1]]
        more: dict[str, Any] = {"model_error": percent, "forecast": parts, "parameters": offsets}
        prior = Prior(grid, pseudo, zero_injection, self._model, **more)
        if forecast:
            warn_of_gaps(forecast, prior)
        self._area = Area(prior, GridState(grid), list(grid.position), {})
        self._ahead = GridState(grid)  # is told first, to see whether a reading changes anything
        self._intake = Intake(self._area, Ageing(Fading(lifetime_s)), self._switch)
        self._newton = iteration(self._area)
        self._now = -math.inf
        self._judge = Judge(self._area, self._intake.events, self._newton, threshold)
        self._audit: Audit | None = None
        self._conditions: Conditions | None = None  # which estimates share until something moves
        self._identification: Identification | None = None  # that rejection began, for the audit
        self._up_to_date = False
        self._scanned: MeterGroup | None = None  # the meters that were last written as arrays
        self._timed = False  # whether it has had a reading that may age

    def feed(self, reading: Reading) -> None:
        """Take a reading in place of the same meter's last, unless that one is newer.

        Raises InputError if the reading is faulty, and then nothing has changed.
        """
        label = None
        if type(reading) is Reading and reading.time is None:
            label = label_of(reading, NAMES, TYPES)
            if self._area.meters.renew(label, reading):
                self._up_to_date = False
                return
        reading, quantity = self._intake.check(reading)
        if reading.time is not None:
            self._now, self._timed = max(self._now, reading.time), True
        self._up_to_date, now = False, TIMELESS if reading.time is None else reading.time
        if (meter := self._intake.take(reading, quantity, now)) and label:
            self._area.meters.label(meter, label)
        if self._timed:
            self._intake.shed(self._now)

    def withdraw(self, reading: Reading) -> None:
        """Drop the last reading of the meter that this reading is from, if there is one."""
        reading, quantity = self._intake.check(reading)
        self._up_to_date = False
        self._intake.stuck.forget((quantity, reading.meter))
        if meter := self._area.meters.get((quantity, reading.meter)):
            self._intake.withdraw(meter)

    def _switch(self, quantity: Quantity, position: int) -> None:
        area, self._conditions = self._area, None
        if not apply(self._ahead, quantity, position):
            apply(area.grid_state, quantity, position)
            if area.prior.errors and quantity.kind == "tap":  # It is no longer to be estimated.
                area.follow_equipment()
            return
        if sudden := any(m.ages and m.taken_at < self._now for m in area.meters):
            area.linearisation()  # for what flows as things stand
        apply(area.grid_state, quantity, position)
        if sudden:
            self._intake.events.switching(self._now, believed=True)
        area.follow_equipment()

    def scan(self, readings: Iterable[Reading]) -> Scan:
        """Take these readings, and give a way to feed all their meters at once from now on."""
        return Scan(self, readings)

    def estimate(self, time: float | None = None) -> Estimate:
        """Return the estimate at that time, or else at the latest so far. Time cannot go back.

        The loopy method raises EdgebpError if it does not converge. In AC, see `converged`.
        """
        self._advance(time)
        area = self._area
        if not self._conditions:
            self._conditions = Conditions(area.grid_state.copy(), area.prior.model_error)
        exact = area.estimate()
        # Nobody else has it yet, and a copy would add a tenth to the time of a small scan.
        object.__setattr__(exact, "_conditions", self._conditions)
        if self._newton and self._newton.failed:
            conflicts = self._judge.analyse().conflicts
            log.warning("%s", not_converged(conflicts=bool(conflicts)))
            return replace(exact, converged=False)
        return exact if self._method == "tree" else self._iterate(exact)

    def audit(self, time: float | None = None) -> Audit:
        """Return the verdict on the estimate at that time, with each reading's residual."""
        self._advance(time)
        return self._audit or self._review()

    def _review(self) -> Audit:
        judge, analysis = self._judge, self._judge.review(self._now)
        reasons = merged(doubt.reason for doubt in judge.doubts(self._now))
        verdict, flagged = verdict_of(reasons), judge.flags.flagged

        def residuals() -> list[Residual]:
            return sorted(analysis.residuals(flagged), key=lambda each: each.reading.row or 0)

        self._audit = Audit(
            Deferred(residuals) if self._scanned and self._scanned.intact else residuals(),
            *(judge.threshold, analysis.summary, verdict, sentences(reasons)),
            _none_flagged=not (flagged or analysis.jumped),
            _diagnose=judge.diagnosis(self._identification, suspect=verdict == "suspect"),
        )._with_stuck(self.grid, self._intake.stuck)
        return self._audit

    def _advance(self, time: float | None) -> None:
        if time is not None and time != self._now:
            if not self._now <= time < math.inf:
                raise InputError(f"time is {time}: it must be finite, and {self._now} or later")
            self._now, self._up_to_date = time, False
        if self._up_to_date:
            return
        self._identification = None
        if self._forecast:
            self._follow(self._forecast)
        if self._timed:
            self._intake.age(self._area.meters, self._now)
        if self._rejecting and not self._judge.is_frozen(self._now):
            self._identification = self._judge.reject_bad_data(self._now)
        elif self._newton:
            self._newton.converge()
        self._up_to_date, self._audit = True, None
        if self._rejecting and self._timed:
            self._review()  # so that how long a conflict has lasted does not depend on `audit`

    def _expect(self, time: float) -> None:
        """Take the forecasts of that time, without letting any time pass for the readings."""
        if self._forecast and time != self._forecast_s:
            self._forecast_s, self._up_to_date = time, False

    def _follow(self, in_use: InUse) -> None:
        state, time = self._area.grid_state, max(self._now, self._forecast_s)
        if in_use.follow(time if time > -math.inf else None, state.switched_branches()):
            self._area.meters.expect(in_use.values)
            if in_use.run_out and not self._run_out:
                log.warning("%s", in_use.complaint())
            self._run_out = bool(in_use.run_out)

    def _iterate(self, exact: Estimate) -> Estimate:
        loopy = Loopy(self._area, damping=self._damping)
        referee = Referee(loopy, exact)
        while (progress := referee.progress()) == "iterating":
            loopy.update_factors()
        if progress != "converged":
            raise EdgebpError(referee.complaint(progress))
        return referee.estimate()
