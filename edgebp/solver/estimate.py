"""The result: the state, the flows and the injections, with their standard deviations."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from edgebp.arrays import Flags, Floats
from edgebp.frames import frame
from edgebp.grid.network import Grid
from edgebp.grid.ratings import Ratings
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.models import DC, Model

T = TypeVar("T")

_VALUES, _STDS, _OBSERVABLE = range(3)

# What is worked out from the estimated kinds, and has no standard deviation.
BRANCH_KEYS = ("loading_percent",)
AC_BRANCH_KEYS = "to_flow_mw", "to_flow_mvar", "current_a", "to_current_a"
AC_BUS_KEYS = ("voltage_kv",)
# Only a branch whose first or second tap changer is estimated has these.
TAP_KEYS = ("tap_position", "tap_position_std"), ("second_tap_position", "second_tap_position_std")


class EstimatedTap(NamedTuple):
    """The nearest position of a tap changer that has not reported, and the std of it in steps."""

    branch: int
    bus: int  # that would read it
    position: int
    std: float


class _Column(Generic[T]):
    def __init__(self, kind: str, which: int) -> None:
        self._kind, self._which = kind, which

    def __get__(self, estimate: Estimate, owner: object = None) -> T:
        if estimate is None:
            return self
        if self._kind not in estimate._spans:
            raise AttributeError(f'a DC estimate has no {self._kind}: use model="ac"')
        column: T = estimate._arrays[self._which][estimate._spans[self._kind]]
        return column


def spans(model: Model, buses: int, branches: int) -> dict[str, slice]:
    """Return where each kind stands among the values of an estimate."""
    found, start = {}, 0
    for kind, _ in model.estimated:
        found[kind.name] = slice(start, start := start + (branches if kind.at_branch else buses))
    return found


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate of some buses, and of the branches that start there.

    The arrays follow `buses` (their numbers) and `branches` (their positions in the grid), which
    are in file order. A flow is the one that leaves the branch's from end.
    """

    grid: Grid
    buses: Sequence[int] = field(repr=False)
    branches: Sequence[int] = field(repr=False)
    _spans: dict[str, slice] = field(repr=False)
    _arrays: tuple[Any, Any, Any] = field(repr=False)
    converged: bool = True  # only an AC estimate may not have
    loopy_stds_deg: Floats | None = field(default=None, repr=False)  # as the loops have them
    _ends_pu: Floats | None = field(default=None, repr=False)  # each branch's voltages, in AC
    _kept_ratings: Ratings | None = field(default=None, repr=False)  # saves making them anew
    taps: Sequence[EstimatedTap] = field(default=(), repr=False)  # only with a model error

    angles_deg = _Column[Floats]("angle", _VALUES)
    angle_stds_deg = _Column[Floats]("angle", _STDS)
    angles_observable = _Column[Flags]("angle", _OBSERVABLE)
    flows_mw = _Column[Floats]("flow", _VALUES)
    flow_stds_mw = _Column[Floats]("flow", _STDS)
    flows_observable = _Column[Flags]("flow", _OBSERVABLE)
    injections_mw = _Column[Floats]("injection", _VALUES)
    injection_stds_mw = _Column[Floats]("injection", _STDS)
    injections_observable = _Column[Flags]("injection", _OBSERVABLE)

    voltages_pu = _Column[Floats]("voltage", _VALUES)
    voltage_stds_pu = _Column[Floats]("voltage", _STDS)
    voltages_observable = _Column[Flags]("voltage", _OBSERVABLE)
    flows_mvar = _Column[Floats]("q_flow", _VALUES)
    flow_stds_mvar = _Column[Floats]("q_flow", _STDS)
    flows_mvar_observable = _Column[Flags]("q_flow", _OBSERVABLE)
    injections_mvar = _Column[Floats]("q_injection", _VALUES)
    injection_stds_mvar = _Column[Floats]("q_injection", _STDS)
    injections_mvar_observable = _Column[Flags]("q_injection", _OBSERVABLE)
    losses_mw = _Column[Floats]("loss", _VALUES)
    losses_mvar = _Column[Floats]("q_loss", _VALUES)

    # These are NaN where the grid file lacks the base voltage or the rating.

    @property
    def voltages_kv(self) -> Floats:
        bases_kv = np.array([self.grid.bus(bus).base_kv for bus in self.buses], dtype=float)
        return np.asarray(self.voltages_pu * bases_kv)

    @property
    def currents_a(self) -> Floats:
        return np.asarray(self._ac_ends()[1][0])

    @property
    def to_currents_a(self) -> Floats:
        return np.asarray(self._ac_ends()[1][1])

    @property
    def loadings_percent(self) -> Floats:
        if self._ends_pu is None:  # at nominal voltage
            return np.asarray(100 * np.abs(self.flows_mw) / self._ratings.least_mva)
        return self._ratings.loading_percent(*self._ac_ends())

    @property
    def loadings_observable(self) -> Flags:
        reactive = self._ends_pu is None or self.flows_mvar_observable
        return np.asarray(self.flows_observable & reactive)

    @property
    def _ratings(self) -> Ratings:
        return self._kept_ratings or Ratings(self.grid, self.branches)

    def _ac_ends(self) -> tuple[Floats, Floats]:
        """Return the MVA and the amperes at each branch's ends."""
        if self._ends_pu is None:
            raise AttributeError('a DC estimate has no current: use model="ac"')
        mw, mvar = self.flows_mw, self.flows_mvar
        mva = np.hypot([mw, self.losses_mw - mw], [mvar, self.losses_mvar - mvar])
        return mva, self._ratings.amperes(mva, self._ends_pu)

    def _of_kind(self, kind: str) -> tuple[Floats, Floats, Flags]:
        values, stds, observable = (array[self._spans[kind]] for array in self._arrays)
        return values, stds, observable

    def _with_values(self, values: Floats, **changes: Any) -> Estimate:
        return replace(self, _arrays=(values, *self._arrays[1:]), **changes)

    def to_json(self) -> dict[str, Any]:
        """Return `buses` and `branches` as `--json` prints them, and in AC `converged`."""
        grid = self.grid
        buses, branches = entries(grid, self.buses, self.branches)
        values, stds, observable = [array.tolist() for array in self._arrays]
        for name, span in self._spans.items():
            keys = KINDS[name].keys
            assert keys
            for at, entry in enumerate(branches if KINDS[name].at_branch else buses, span.start):
                entry[keys.value], entry[keys.std] = values[at], stds[at]
                entry[keys.observable] = observable[at]
        if self.loopy_stds_deg is not None:
            for entry, std in zip(buses, self.loopy_stds_deg.tolist(), strict=True):
                entry["loopy_std_deg"] = std
        for tap in self.taps:
            second = grid.branches[tap.branch].tap_changers[0].bus != tap.bus
            branches[self.branches.index(tap.branch)].update(
                zip(TAP_KEYS[second], (tap.position, tap.std), strict=True)
            )
        loadings, *amperes = self._listed_loads()
        for entry, loading in zip(branches, loadings, strict=True):
            entry["loading_percent"] = loading
        if self._ends_pu is None:
            return {"buses": buses, "branches": branches}
        for entry in buses:
            base_kv = grid.bus(entry["bus"]).base_kv
            entry["voltage_kv"] = base_kv and base_kv * entry["voltage_pu"]
        for entry, near_a, far_a in zip(branches, *amperes, strict=True):
            entry["to_flow_mw"] = entry["loss_mw"] - entry["flow_mw"]
            entry["to_flow_mvar"] = entry["loss_mvar"] - entry["flow_mvar"]
            entry["current_a"], entry["to_current_a"] = near_a, far_a
        return {"buses": buses, "branches": branches, "converged": self.converged}

    def _listed_loads(self) -> list[list[float | None]]:
        """Return each branch's loading, and in AC the amperes at its ends."""
        if self._ratings.silent:
            return [[None] * len(self.branches)] * 3
        if self._ends_pu is None:
            return [_nulled(self.loadings_percent)]
        mva, amperes = self._ac_ends()
        return [*map(_nulled, (self._ratings.loading_percent(mva, amperes), *amperes))]

    def to_pandas(self) -> tuple[Any, Any]:
        """Return the estimate as two DataFrames: by `bus`, and by `bus`, `to_bus` and `circuit`."""
        tables = self.to_json()
        return frame(tables["buses"], "bus"), frame(tables["branches"], "bus", "to_bus", "circuit")


def _nulled(values: Floats) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]


def entries(
    grid: Grid, buses: Iterable[int], branches: Iterable[int]
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Return the JSON objects of these buses and branches, with no values yet."""
    return [{"bus": bus, "name": grid.bus(bus).name} for bus in buses], [
        {
            "bus": branch.from_bus,
            "to_bus": branch.to_bus,
            "circuit": grid.circuits[index],
            "name": branch.name,
        }
        for index in branches
        for branch in [grid.branches[index]]
    ]


def unknown(grid: Grid, model: Model) -> dict[str, Any]:
    """Return the tables of an estimate that nobody gives."""
    buses, branches = entries(grid, grid.position, range(len(grid.branches)))
    for kind, keys in model.estimated:
        for entry in branches if kind.at_branch else buses:
            entry.update(zip(keys, (None, None, False), strict=True))
    for entry in () if model is DC else buses:
        entry.update(dict.fromkeys(AC_BUS_KEYS))
    for entry in branches:
        entry.update(dict.fromkeys(BRANCH_KEYS + AC_BRANCH_KEYS * (model is not DC)))
    return {"buses": buses, "branches": branches}
