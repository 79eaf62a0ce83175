"""What every meter reads, given one scan's state and the errors that all scans share.

A meter reads (1 + gain) times its quantity, plus an offset. A pair of P and Q meters first turns
its power by a phase error. The quantities and their slopes are the estimator's own.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from edgebp.analysis.calibration.scans import Scans
from edgebp.arrays import Floats
from edgebp.grid.equations import Equations
from edgebp.grid.reach import impedance_pu
from edgebp.grid.state import GridState
from edgebp.grid.validation import MIN_REACTANCE_PU
from edgebp.measurement.codes import code_of
from edgebp.measurement.kinds import DEGREES, KINDS
from edgebp.measurement.model_error import Error, filed
from edgebp.measurement.prior import Prior
from edgebp.measurement.reading import Quantity
from edgebp.solver.unknowns import Layout

# What is expected of a meter's errors, until the others of its family show what is usual.
GAIN, VOLTAGE_GAIN, PHASE_RAD = 0.01, 0.005, math.radians(0.5)
OFFSET = 0.5  # of its least stated standard deviation
# An error that is certain is a fault from this many of those standard deviations, or of a figure's
# at a model error of at least MODEL_ERROR. For a ratio it takes fewer: under two steps of a tap.
TOLERATED, TOLERATED_RATIO, MODEL_ERROR = 2.0, 1.0, 10.0
FAINT = 5.0  # standard deviations, within which a value may be all noise
REACTIVE = {"flow": "q_flow", "injection": "q_injection"}


class Unknown(NamedTuple):
    """A shared error: one of a branch's `FIGURES`, or a meter's `gain`, `offset` or `phase`."""

    name: str
    owner: int  # the index of its branch, or of its meter
    std: float  # before any reading
    tolerated: float
    family: str = ""  # of meters' errors that are of one size


class Tangent(NamedTuple):
    """One scan's equations at some point, with a row for each meter and each zero injection."""

    values: Floats
    by_point: Floats
    by_shared: Floats  # at the model's `cells`, for one standard deviation of each unknown


class Model:
    """The shared `unknowns`, and the equations. A scan's point has its buses' unknowns, and then
    its `moves`: how far each ratio or unreported tap is at that time from the shared value."""

    def __init__(self, prior: Prior, scans: Scans) -> None:
        assert prior.errors
        self.grid, self.prior, errors = prior.grid, prior, prior.errors.errors
        grid, quantities = prior.grid, [meter.quantity for meter in scans.meters]
        self._layout = Layout(prior, [*grid.position, *(~at for at in range(len(errors)))])
        self.width = 2 * len(grid.buses)
        start, variances = prior.pseudo_measurements(self._layout.codes[: self.width])
        self.start_stds = np.sqrt(variances)
        empty = filter(prior.injects_nothing, grid.position)
        self.rows = quantities + [Quantity(k, b) for b in empty for k in prior.model.injections]
        self.wraps = np.array([KINDS[each.kind].wraps for each in self.rows])
        self._faint = np.pad(FAINT * scans.least, (0, len(self.rows) - len(quantities)))
        self._codes = np.array([code_of(grid, each) for each in self.rows], dtype=np.intp)
        self._equations = lru_cache(maxsize=16)(self._equations_of)

        # A ratio stands for the position of a tap that never reports, unless that shifts the phase.
        last, ratios = scans.states[-1], {e.branch for e in errors if e.name == "ratio"}
        self.silent = {
            e.branch: e
            for e in errors
            if e.changer and e.changer.bus not in last[e.branch].taps and not e.change.shift
            if e.branch in ratios
        }
        self._figures = np.array([at for at, e in enumerate(errors) if not e.changer], np.intp)
        moving = (at for at, e in enumerate(errors) if e.changer or e.name == "ratio")
        self._moves = np.array([a for a in moving if errors[a] not in self.silent.values()], int)
        self.moves = [errors[at] for at in self._moves]
        self.start = np.r_[start, np.zeros(len(self.moves))]
        self.pairs = np.reshape([*_pairs(quantities)], (-1, 2)).astype(np.intp).T
        self.unknowns = [*map(self._of_figure, (errors[at] for at in self._figures))]
        self.unknowns += _of_meters(scans, self.pairs[0].tolist())
        self.index = {(each.name, each.owner): at for at, each in enumerate(self.unknowns)}
        self.names = np.array([each.name for each in self.unknowns])
        self.owners = np.array([each.owner for each in self.unknowns], dtype=np.intp)
        self.stds = np.array([each.std for each in self.unknowns])
        self._own = [np.flatnonzero(self.names == name) for name in ("gain", "offset", "phase")]
        # The share by which one standard deviation of each changes its own slopes.
        sizes = [
            {"ratio": 1.0, "gain": 1.0, "phase": 1.0}.get(name)
            or (impedance_pu(grid.branches[at]) if name in ("resistance", "reactance") else np.inf)
            for name, at, *_ in self.unknowns
        ]
        self.curvatures = self.stds / sizes
        self._place_cells()

    def _of_figure(self, error: Error) -> Unknown:
        std, times = error.std, TOLERATED_RATIO if error.name == "ratio" else TOLERATED
        tolerated = times * std * max(MODEL_ERROR / self.prior.model_error, 1.0)
        if error.name == "ratio" and (tap := self.silent.get(error.branch)):
            step = abs(tap.change.ratio)
            std, tolerated = math.hypot(std, tap.std * step), min(tolerated, 0.75 * step)
        return Unknown(error.name, error.branch, std, tolerated)

    def _place_cells(self) -> None:
        """List the rows and columns of the slopes by shared unknowns that can be other than 0."""
        self._rows_of = rows_of = defaultdict[int, list[int]](list)
        for row, (kind, bus, branch) in enumerate(self.rows):
            sums = self.grid.incident[bus] if kind in self.prior.model.injections else []
            for index in sums if branch < 0 else [branch]:
                rows_of[index].append(row)
        owners = self.owners[: len(self._figures)].tolist()
        cells = [(row, at) for at, branch in enumerate(owners) for row in rows_of[branch]]
        self._of_figures = rows, columns = np.reshape(cells, (-1, 2)).astype(np.intp).T
        gains, offsets, phases = self._own
        rows = np.r_[rows, self.owners[gains], self.owners[offsets], self.pairs.ravel()]
        self.cells = rows, np.r_[columns, gains, offsets, phases, phases]

    def _equations_of(self, state: GridState) -> Equations:
        return self._layout.equations(state, self._codes, np.zeros_like(self._codes))

    def through(self, index: int) -> Floats:
        """Return what one more MW, and one more Mvar, through a branch would add to each row."""
        columns = np.zeros((len(self.rows), 2))
        for row in self._rows_of[index]:
            kind, bus, _ = self.rows[row]
            sign = 1 if bus == self.grid.branches[index].from_bus else -1
            columns[row] = sign * (kind in REACTIVE), sign * (kind in REACTIVE.values())
        return columns

    def physical(self, shared: Floats) -> Floats:
        """Return shared errors that leave every ratio and reactance with its sign, and some size."""
        shared = shared.copy()
        for at in np.flatnonzero(np.isin(self.names, ("ratio", "reactance"))).tolist():
            value = filed(self.grid.branches[self.owners[at]], self.names[at])
            least = 0.5 if self.names[at] == "ratio" else max(0.05, MIN_REACTANCE_PU / abs(value))
            shared[at] = value * max(shared[at] / value, least * (1 + 1e-9) - 1)
        return shared

    def tangent(self, state: GridState, point: Floats, shared: Floats) -> Tangent:
        whole = np.r_[point[: self.width], np.zeros(self._layout.width - self.width)]
        whole[self.width + self._figures] = shared[: len(self._figures)]
        whole[self.width + self._moves] += point[self.width :]
        values, slopes = self._equations(state).linearised(whole)
        (gains, offsets, phases), (p, q) = self._own, self.pairs
        factors, partners = np.ones(len(values)), np.arange(len(values))
        factors[self.owners[gains]] += shared[gains]
        turns = np.zeros(len(values))
        partners[p], partners[q], turns[p], turns[q] = q, p, -shared[phases], shared[phases]
        cos, sin = np.cos(turns), np.sin(turns)
        true, own, other = cos * values + sin * values[partners], factors * cos, factors * sin
        values = factors * true
        values[self.owners[offsets]] += shared[offsets]
        # A value that may be all noise says nothing of a gain, which would only drift toward 0.
        true[np.abs(true) * np.abs(factors).clip(1) < self._faint] = 0.0
        rows, columns = self._of_figures[0], self.width + self._figures[self._of_figures[1]]
        by_shared = np.r_[
            own[rows] * slopes[rows, columns] + other[rows] * slopes[partners[rows], columns],
            true[self.owners[gains]],
            np.ones(len(offsets)),
            -factors[p] * true[q],
            factors[q] * true[p],
        ]
        slopes = np.hstack([slopes[:, : self.width], slopes[:, self.width + self._moves]])
        by_point = own[:, None] * slopes + other[:, None] * slopes[partners]
        return Tangent(values, by_point, by_shared * self.stds[self.cells[1]])


def _pairs(quantities: list[Quantity]) -> Iterator[tuple[int, int]]:
    """Yield the P and Q meters of each place in pairs, in the order in which they first report."""
    at = defaultdict[Quantity, list[int]](list)
    for index, quantity in enumerate(quantities):
        at[quantity].append(index)
    for quantity, meters in at.items():
        if quantity.kind in REACTIVE:
            others = at.get(quantity._replace(kind=REACTIVE[quantity.kind]), [])
            yield from zip(meters, others, strict=False)


def _of_meters(scans: Scans, paired: list[int]) -> Iterator[Unknown]:
    """Yield meters' errors. A voltage hardly varies, so its gain is its offset too."""
    for at, meter in enumerate(scans.meters):
        kind, offset = KINDS[meter.quantity.kind], OFFSET * float(scans.least[at])
        if kind.name == "voltage":
            yield Unknown("gain", at, VOLTAGE_GAIN, TOLERATED * VOLTAGE_GAIN, "voltage")
            continue
        if kind.unit.symbol != DEGREES.symbol:
            yield Unknown("gain", at, GAIN, TOLERATED * GAIN, "gain")
        yield Unknown("offset", at, offset, 3 * float(scans.stated[at]), "offset")
    yield from (Unknown("phase", at, PHASE_RAD, TOLERATED * PHASE_RAD, "phase") for at in paired)
