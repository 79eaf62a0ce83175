"""How far a grid file may be wrong: an unknown for each error, and what is known of it.

In AC the unknowns are errors in each branch's figures. In DC they are two powers for each branch:
an error that adds to its flow, and its loss. What is expected of those depends on the flow.
In both, the position of a tap that has not reported is unknown too.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.errors import InputError
from edgebp.grid.equipment import TapChanger
from edgebp.grid.figures import Change, FigureErrors
from edgebp.grid.network import Branch, Grid, Uncertainty
from edgebp.grid.reach import impedance_pu
from edgebp.grid.state import GridState
from edgebp.grid.validation import MIN_REACTANCE_PU
from edgebp.measurement import plain
from edgebp.measurement.models import AC
from edgebp.measurement.operating_point import OperatingPoint

log = logging.getLogger("edgebp")

MOST_PERCENT = 30.0  # With more, an impedance could well be negative.

# Standard deviations of a transformer's figures, for each unit of model error.
RATIO = 0.2  # of the ratio
MAGNETISING, IRON_LOSS = 0.01, 0.0025  # in p.u., of 1 / reactance

# Standard deviations in DC.
FLOW = 2.0  # of the flow, for each unit of error in the reactance,
LEAST_FLOW = 0.1  # but at least this, since the model takes every voltage for 1 p.u.,
REACTIVE = 0.4  # and this times r / x, since reactive power turns the angles too
LOSS = 0.3  # of the expected loss
FLOW_FLOOR = 0.4  # of the usual flow at that base voltage, which counts as flowing besides
LOSS_FLOOR = 0.004  # of the same, which adds to a loss's
USUAL_RAD = 0.03  # across a branch, which gives its usual flow where the file has no loads

SWITCH_PU = 10 * MIN_REACTANCE_PU  # A smaller impedance only stands for none, and has no error.
SHORT_PU = 1e-3  # The impedance of a shorter branch is known only to rounding as a share of it.
REPORTED = 1e-6  # the standard deviation of a tap's position, once it has reported

FIGURES = {  # what each error is called, with its field in an `Uncertainty` and the change it makes
    "resistance": ("resistance_pu", Change(impedance=1.0)),
    "reactance": ("reactance_pu", Change(impedance=1j)),
    "charging": ("charging_pu", Change(shunt=1j)),
    "ratio": ("tap", Change(ratio=1.0)),
    "magnetising": ("magnetising_pu", Change(shunt=-1j)),
    "iron_loss": ("iron_loss_pu", Change(shunt=1.0)),
}


class Error(NamedTuple):
    """One unknown of a branch: one of `FIGURES`, a tap's `position`, or in DC `flow` or `loss`."""

    branch: int
    name: str
    std: float  # when nothing flows
    change: Change = Change()  # that one unit of it makes to the branch's figures
    mw: tuple[float, float] = 0.0, 0.0  # in DC, what one unit adds to the flow into each end
    share: float = 0.0  # of the flow, which adds to its standard deviation
    expected: tuple[float, float] = 0.0, 0.0  # a constant, and a factor of the flow squared
    changer: TapChanger | None = None


def checked_percent(percent: object) -> float:
    """Return a model error as a number, which is 0 for none. Raises InputError if it is faulty."""
    number = 0.0 if percent is None else plain.real("model_error", percent)
    if not 0 <= number <= MOST_PERCENT:
        raise InputError(f"model_error is {number:g}: it is a percentage, from 0 to 30")
    return number


_warned: WeakValueDictionary[tuple[int, float], Grid] = WeakValueDictionary()


def warn_of_slips(grid: Grid, percent: float) -> None:
    """Log, once for each grid, that its own uncertainties go unused for want of a model error, or
    that the model error looks like a share and not a percentage."""
    if (id(grid), percent) in _warned:
        return
    _warned[id(grid), percent] = grid
    if 0 < percent <= MOST_PERCENT / 100:
        text = "the model error is taken as %g%%: for %g%%, give %g"
        log.warning(text, percent, 100 * percent, 100 * percent)
    elif not percent and (count := sum(bool(each.uncertainty) for each in grid.branches)):
        log.warning(
            "%s gives uncertainties for %d of its branches, but they count only with "
            "--model-error (model_error in a file or in Python): its figures are taken as exact",
            *(grid.name, count),
        )


def filed(branch: Branch, figure: str) -> float:
    """Return the value that a branch has for one of `FIGURES`."""
    shunt = complex(branch.from_shunt_pu + branch.to_shunt_pu)
    others = {"magnetising": 0.0 - shunt.imag, "iron_loss": shunt.real}
    return float(others[figure] if figure in others else getattr(branch, FIGURES[figure][0]))


def stds(grid: Grid, index: int, percent: float) -> dict[str, float]:
    """Return the standard deviation of each of a branch's `FIGURES`: its own, or the usual one."""
    branch, e = grid.branches[index], percent / 100
    found = {name: e * abs(filed(branch, name)) for name in ("resistance", "reactance", "charging")}
    if impedance_pu(branch) < SWITCH_PU:
        found["resistance"] = found["reactance"] = 0.0
    transformer = branch.transformer or grid.transforms(index)
    if not transformer:  # A line whose ends differ has its charging in their shunts.
        found["charging"] += e * (abs(branch.from_shunt_pu.imag) + abs(branch.to_shunt_pu.imag))
    by_reactance = transformer * e / abs(branch.reactance_pu)
    found["ratio"] = transformer * e * RATIO * branch.tap
    found |= {"magnetising": MAGNETISING * by_reactance, "iron_loss": IRON_LOSS * by_reactance}
    own = branch.uncertainty or Uncertainty()
    given = ((name, getattr(own, field)) for name, (field, _) in FIGURES.items())
    return found | {name: std for name, std in given if std is not None}


class ModelError:
    """The unknowns of an imperfect grid file, by branch. DC needs the file's own `flows_mw`.

    With `only` some branches it does without the AC power flow, which can take seconds.
    """

    def __init__(
        self, grid: Grid, percent: float, flows_mw: Floats | None, only: Collection[int] = ()
    ) -> None:
        self._grid, self.flows_mw = grid, flows_mw
        usual = None if flows_mw is None else _usual_flows(grid, flows_mw)
        if usual is not None and not only:
            usual = usual + 1j * _reactive_flows(grid)
        self.errors: list[Error] = []
        for index in sorted(only) or range(len(grid.branches)):
            own = stds(grid, index, percent)
            if usual is None:
                listed = [Error(index, name, std, FIGURES[name][1]) for name, std in own.items()]
            else:
                listed = [*_in_dc(grid, index, own, complex(usual[index]))]
            listed += _positions(grid, index, linear=usual is not None)
            self.errors += (each for each in listed if each.std > 0)
        self.branches = np.array([each.branch for each in self.errors], dtype=np.intp)
        self.figures = FigureErrors(self.branches.tolist(), [each.change for each in self.errors])
        self.positions = [at for at, each in enumerate(self.errors) if each.changer]
        self._table = np.reshape([(e.std, e.share, *e.expected) for e in self.errors], (-1, 4))

    def sizes(self, indices: Indices) -> Floats:
        """Return what a unit of each of those errors amounts to: a share of its branch's impedance,
        or else the drop in voltage or the turn that it causes."""
        impedances = [impedance_pu(self._grid.branches[at]) for at in self.branches[indices]]
        scales = np.power.outer(np.maximum(impedances, SHORT_PU), [-1.0, 1.0, 0.0, 0.0])
        return np.asarray((np.abs(self.figures.changes[indices]) * scales).max(axis=1, initial=0))

    def expected(
        self, indices: Indices, state: GridState, flows_mw: Floats | float = 0.0
    ) -> tuple[Floats, Floats]:
        """Return the expected values and standard deviations of those errors, given the flow on
        each one's branch in DC."""
        (floors, shares, constants, factors), flows = self._table[indices].T, np.abs(flows_mw)
        # Without a limit, a gross error's loss would feed the flow that causes it.
        losses = np.minimum(factors * flows**2, flows / 4)
        found = floors + shares * flows + LOSS * losses
        if self.positions:
            found[np.isin(indices, self.reported(state))] = REPORTED
        return constants + losses, found

    def reported(self, state: GridState) -> list[int]:
        """Return the indices of the positions whose taps have reported."""
        errors = ((at, self.errors[at]) for at in self.positions)
        return [at for at, e in errors if e.changer and e.changer.bus in state[e.branch].taps]

    def nearest_position(self, index: int, error: float) -> int:
        """Return the tap position that comes nearest to that value of an error."""
        branch, _, _, step, *_, changer = self.errors[index]
        assert changer
        found = _offsets(self._grid.branches[branch], changer)
        return changer.lowest + int(np.abs(found - error * complex(*step[2:])).argmin())


def _in_dc(grid: Grid, index: int, own: dict[str, float], usual: complex) -> Iterator[Error]:
    branch, base_mva = grid.branches[index], grid.base_mva
    reactance, resistance = abs(branch.reactance_pu), max(branch.resistance_pu, 0.0)
    share = max(FLOW * own["reactance"], LEAST_FLOW * reactance, REACTIVE * resistance) / reactance
    floor = math.hypot(share * FLOW_FLOOR * usual.real, resistance / reactance * usual.imag)
    yield Error(index, "flow", floor, mw=(1.0, -1.0), share=share)
    expected = filed(branch, "iron_loss") * base_mva, resistance / base_mva
    if any(expected) or own["iron_loss"]:
        std = math.hypot(LOSS_FLOOR * usual.real, expected[1] * usual.imag**2)
        std += own["iron_loss"] * base_mva + LOSS * abs(expected[0])
        yield Error(index, "loss", std, mw=(0.5, 0.5), expected=expected)


def _usual_flows(grid: Grid, flows_mw: Floats) -> np.ndarray:
    """Return for each branch the median flow in the file at the lower of its base voltages."""
    kv = np.array([bus.base_kv or 0.0 for bus in grid.buses])[grid.arrays.near]
    levels, flows = kv.reshape(-1, 2).min(axis=1), np.abs(flows_mw)
    by_angle = np.array([USUAL_RAD * grid.base_mva / impedance_pu(b) for b in grid.branches])
    usual = np.zeros(len(flows))
    for level in (levels == each for each in np.unique(levels)):
        carried = flows[level & (flows > 1e-6 * flows.max())]
        usual[level] = np.median(carried) if len(carried) else np.quantile(by_angle[level], 0.25)
    return usual


def _reactive_flows(grid: Grid) -> Floats:
    """Return the Mvar through each branch in the file's AC power flow, or 0 if it has none."""
    in_ac = OperatingPoint(grid, AC)
    mvar = in_ac.of_kind("q_flow") if in_ac.solved else np.zeros(2 * len(grid.branches))
    return np.asarray(mvar[::2] - mvar[1::2]) / 2


def _positions(grid: Grid, index: int, *, linear: bool) -> Iterator[Error]:
    """Yield an error for each tap changer, in steps from the file's position. Any position is as
    likely as any other. The DC model sees only those that shift the phase."""
    branch = grid.branches[index]
    for changer in branch.tap_changers:
        offsets = _offsets(branch, changer)
        step = complex(offsets[-1] - offsets[0]) / max(len(offsets) - 1, 1)
        if step.imag if linear else step:
            std = math.sqrt(np.mean(np.abs(offsets / step) ** 2))
            mw = linear * step.imag * grid.base_mva / (branch.reactance_pu * branch.tap)
            change = Change(ratio=step.real, shift=step.imag)
            yield Error(index, "position", std, change, (-mw, mw), changer=changer)


def _offsets(branch: Branch, changer: TapChanger) -> np.ndarray:
    """Return how far each position moves the file's ratio, plus j times its shift in radians."""
    ratios = np.subtract(changer.tap or branch.tap, branch.tap)
    shifts = np.subtract(changer.shift_deg or branch.shift_deg, branch.shift_deg)
    return np.asarray(ratios + 1j * np.radians(shifts) + np.zeros(len(changer.positions)))
