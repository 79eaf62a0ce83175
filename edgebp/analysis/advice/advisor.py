"""Advice on meters, from a grid and the readings of those that it has.

What is observable and what is critical is asked of the estimator's own engine, so that advice and
estimate cannot disagree on either.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from edgebp.analysis.advice.checks import choose_checks, observable_candidates
from edgebp.analysis.advice.metering import Metering
from edgebp.analysis.advice.placement import complete, sources_first, unseen_moves
from edgebp.analysis.advice.results import Advice, CriticalMeter, NewMeter, WeakHold
from edgebp.analysis.advice.sharpening import best_further_meter, firm_up
from edgebp.arrays import Flags, Indices
from edgebp.errors import EdgebpError, InputError
from edgebp.grid.network import Grid
from edgebp.grid.state import GridState
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.meters import MeterKey
from edgebp.measurement.model_error import checked_percent, warn_of_slips
from edgebp.measurement.models import MODELS
from edgebp.measurement.prior import OBSERVABLE_STD, Prior
from edgebp.measurement.reading import Reading, apply, placed
from edgebp.quality.residuals import ResidualAnalysis
from edgebp.quality.tuning import THRESHOLD
from edgebp.solver.area import Area
from edgebp.solver.gauss_newton.newton import Newton

MOST_UNKNOWNS = 6000  # the null space is a dense square of this side
WEAK_STDS = {"angle": 2.0, "voltage": 0.02}  # in AC, a hold that leaves more is weak


def advise(
    grid: Grid,
    readings: Iterable[Reading],
    *,
    model: Literal["dc", "ac"] = "dc",
    zero_injection: bool = False,
    model_error: float | None = None,
) -> Advice:
    """Return the meters that the grid lacks, its critical meters, and the best to add next.

    Every meter counts, however old its reading. Equipment is as it last reported.
    With `model_error`, in percent, the standard deviations include the grid file's errors.
    """
    check_size(grid, model)
    warn_of_slips(grid, percent := checked_percent(model_error))
    area = _area(Prior(grid, {}, zero_injection, MODELS[model], model_error=percent), readings)
    metering = Metering(area)
    in_use = set(metering.meters)
    set_aside = [meter.reading for meter in area.meters if meter not in in_use]
    unobservable = {metering.quantities[row].bus for row in _unobservable(area, metering)}
    critical = _critical(area, metering)

    space = unseen_moves(metering)
    candidates = observable_candidates(metering, space) if critical else metering.candidates[:0]
    added = complete(metering, space) if unobservable else []
    checks = choose_checks(metering, metering.covariance(added), critical, candidates)
    added += _still_needed(area, metering, added)

    bare = [sources_first(metering, each)[0] for each in metering.without_voltage_meter(added)]
    weak, firm = ([], []) if metering.model.linear else _weak_holds(metering, added, bare)
    installed = [*added, *firm, *metering.jacobian.ambiguous]
    improvements = (best_further_meter(metering, installed, k) for k in metering.model.state)
    return Advice(
        unobservable=[bus for bus in grid.position if bus in unobservable],
        add=_listed(metering, added),
        weak=weak,
        no_voltage_meter=[metering.quantities[row].bus for row in bare],
        firm=_listed(metering, firm),
        critical=[
            CriticalMeter(metering.meters[row].reading, check)
            for row, check in zip(critical, checks, strict=True)
        ],
        improve=[each for each in improvements if each],
        set_aside=set_aside,
        assumed=metering.assumed,
    )


def check_size(grid: Grid, model: str) -> None:
    if model not in MODELS:
        raise InputError(f"model is dc or ac, not {model!r}")
    if len(grid.buses) > (most := MOST_UNKNOWNS // len(MODELS[model].state)):
        raise InputError(
            f"{grid.name} has {len(grid.buses):,} buses: "
            f"advice in {model.upper()} is for grids of up to {most:,}"
        )


def _area(prior: Prior, readings: Iterable[Reading]) -> Area:
    """Return the whole grid as one area, with each meter's latest reading, which does not age."""
    latest: dict[MeterKey, tuple[float, int, Reading]] = {}
    for position, given in enumerate(readings):
        try:
            reading, quantity = placed(given, prior.grid)
            prior.model.check(reading.kind)
        except InputError as error:
            raise InputError(f"reading {position}: {error}") from None
        key = quantity, "" if KINDS[reading.kind].is_state else reading.meter
        time = math.inf if reading.time is None else reading.time
        if key not in latest or not time < latest[key][0] < math.inf:
            latest[key] = time, position, reading
    state = GridState(prior.grid)
    for (quantity, _), (_, _, reading) in sorted(latest.items(), key=lambda item: item[1][:2]):
        if KINDS[reading.kind].is_state:
            apply(state, quantity, int(reading.value))
    area = Area(prior, state, list(prior.grid.position), {})
    for (quantity, _), (_, _, reading) in latest.items():
        if not KINDS[reading.kind].is_state:
            area.meters.put(quantity, reading)
    return area


def _unknowns(metering: Metering) -> Indices:
    return np.concatenate([metering.unknowns(kind) for kind in metering.model.state])


def _unobservable(area: Area, metering: Metering) -> Indices:
    """Return the rows of the unknowns that an estimate would call unobservable."""
    estimate = area.estimate()
    flags: list[Flags] = [estimate.angles_observable]
    if not metering.model.linear:
        flags.append(estimate.voltages_observable)
    return _unknowns(metering)[~np.concatenate(flags)]


def _critical(area: Area, metering: Metering) -> list[int]:
    if any(meter.quantity.kind in ("current", "current_angle") for meter in metering.meters):
        Newton(area).converge()  # What an ammeter can check depends on what flows.
    analysis = ResidualAnalysis(area, THRESHOLD)
    untestable = {
        meter
        for meter, residual in zip(analysis.meters, analysis.residuals(), strict=True)
        if residual.normalized is None
    }
    return [row for row, meter in enumerate(metering.meters) if meter in untestable]


def _still_needed(area: Area, metering: Metering, added: Sequence[int]) -> list[int]:
    """Return the further meters needed where the rank is full, but too weakly for an estimate."""
    more: list[int] = []
    new = added
    while True:
        for row in new:
            name = f"\0{len(area.meters)}"  # not that of any meter there
            area.meters.put(metering.quantities[row], metering.new_meter(row).reading(0.0, name))
        if not len(rows := _unobservable(area, metering)):
            return more
        limits = np.full(len(rows), OBSERVABLE_STD)
        if not (new := firm_up(metering, [*added, *more], rows, limits)):
            # The two disagree by rounding, and the estimate has the last word.
            stds = metering.covariance([*added, *more]).variances(rows) ** 0.5
            new = firm_up(metering, [*added, *more], rows[[stds.argmax()]], stds.max()[None] * 0.9)
        if not new:
            kind, bus, _ = metering.quantities[rows[0]]
            raise EdgebpError(f"no usual meter makes the {kind} at bus {bus} observable")
        more += new


def _weak_holds(
    metering: Metering, added: Sequence[int], voltages: Sequence[int]
) -> tuple[list[WeakHold], list[int]]:
    """Return the barely observable unknowns, and meters that would help, `voltages` first."""
    rows = _unknowns(metering)
    limits = np.array([WEAK_STDS[metering.quantities[row].kind] for row in rows])
    stds = metering.covariance(added).variances(rows) ** 0.5
    weakest_first = np.argsort(-stds / limits, kind="stable")[: (stds > limits).sum()]
    if not len(weakest_first):
        return [], list(voltages)
    rows, limits, stds = rows[weakest_first], limits[weakest_first], stds[weakest_first]
    firm = [*voltages, *firm_up(metering, [*added, *voltages], rows, limits)]
    firmed = metering.covariance([*added, *firm]).variances(rows) ** 0.5
    figures = zip(rows.tolist(), stds.tolist(), firmed.tolist(), strict=True)
    return [WeakHold(*metering.quantities[row][:2], *pair) for row, *pair in figures], firm


def _listed(metering: Metering, rows: Iterable[int]) -> list[NewMeter]:
    """Return new meters for those rows, bus by bus, so that P and Q stand together."""
    position, quantities = metering.grid.position, metering.quantities
    in_order = sorted(rows, key=lambda row: (position[quantities[row].bus], row))
    return [metering.new_meter(row) for row in in_order]
