"""The result: the state, the flows and the injections, with their standard deviations."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from edgebp.arrays import Flags, Floats, Indices
from edgebp.errors import InputError
from edgebp.frames import frame, identity
from edgebp.grid.network import Grid
from edgebp.grid.ratings import Ratings
from edgebp.grid.state import GridState
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.models import DC, Model
from edgebp.solver.basis import BASES, basis_key
from edgebp.solver.limits import Limits
from edgebp.solver.losses import Losses, total_losses
from edgebp.solver.magnitudes import loads
from edgebp.solver.spread import Arrays, Spread

T = TypeVar("T")

_VALUES, _STDS, _OBSERVABLE = range(3)

LOAD_KINDS = "flow", "q_flow", "loss", "q_loss"  # from which the powers at both ends follow

# What is worked out from the estimated kinds.
BRANCH_KEYS = "loading_percent", "loading_std_percent", "overload_probability"
CURRENT_KEYS = "current_a", "to_current_a", "current_std_a", "to_current_std_a"
AC_BRANCH_KEYS = "to_flow_mw", "to_flow_mvar", *CURRENT_KEYS
AC_BUS_KEYS = "voltage_kv", "low_voltage_probability", "high_voltage_probability"
# Only a branch whose first or second tap changer is estimated has these.
TAP_KEYS = ("tap_position", "tap_position_std"), ("second_tap_position", "second_tap_position_std")


class EstimatedTap(NamedTuple):
    """The nearest position of a tap changer that has not reported, and the std of it in steps."""

    branch: int
    bus: int  # that would read it
    position: int
    std: float


class Conditions(NamedTuple):
    """What an estimate was made under, which its case needs besides its values."""

    equipment: GridState
    model_error: float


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
    _arrays: tuple[Any, Any, Any] | Arrays = field(repr=False)
    converged: bool = True  # only an AC estimate may not have
    loopy_stds_deg: Floats | None = field(default=None, repr=False)  # as the loops have them
    _ends_pu: Floats | None = field(default=None, repr=False)  # each branch's voltages, in AC
    _kept_ratings: Ratings | None = field(default=None, repr=False)  # saves making them anew
    taps: Sequence[EstimatedTap] = field(default=(), repr=False)  # only with a model error
    _determined: Flags | None = field(default=None, repr=False)  # with forecasts, and no spread
    _spread: Spread | None = field(default=None, repr=False)
    _most_mva: Floats | None = field(default=None, repr=False)  # if ammeters have been widened
    limits: Limits = field(default=Limits(), repr=False)  # that its probabilities refer to
    _conditions: Conditions | None = field(default=None, repr=False)  # if it is an Estimator's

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
        return np.array(self._loads_alone[2])

    @property
    def to_currents_a(self) -> Floats:
        return np.array(self._loads_alone[3])

    @property
    def current_stds_a(self) -> Floats:
        return np.array(self._loads[4])

    @property
    def to_current_stds_a(self) -> Floats:
        return np.array(self._loads[5])

    @property
    def loadings_percent(self) -> Floats:
        if self._ends_pu is None:  # at nominal voltage
            return np.asarray(100 * np.abs(self.flows_mw) / self._ratings.least_mva)
        return np.array(self._loads_alone[0])

    @property
    def loading_stds_percent(self) -> Floats:
        return self._loading_stds.copy()

    @cached_property
    def _loading_stds(self) -> Floats:
        if self._ends_pu is None:
            return np.asarray(100 * self.flow_stds_mw / self._ratings.least_mva)
        return np.asarray(self._loads[1])

    @property
    def loadings_observable(self) -> Flags:
        return np.asarray(self._ranks("loading") == 0)

    # These are NaN also where the basis is none.

    @property
    def overload_probabilities(self) -> Floats:
        loadings, bases = self.loadings_percent, self.basis("loading")
        columns = (each.tolist() for each in (loadings, self._loading_stds, bases))
        found = list(map(self.limits.overload_probability, *columns))
        return np.where((bases == "none") | np.isnan(loadings), np.nan, found)

    @property
    def low_voltage_probabilities(self) -> Floats:
        return np.asarray(self._voltage_probabilities()[0])

    @property
    def high_voltage_probabilities(self) -> Floats:
        return np.asarray(self._voltage_probabilities()[1])

    def _voltage_probabilities(self) -> Floats:
        columns = self.voltages_pu, self.voltage_stds_pu, (bases := self.basis("voltage"))
        of_bus = partial(self.limits.voltage_probabilities, self.grid)
        found = np.array([*map(of_bus, self.buses, *(each.tolist() for each in columns))])
        return np.where(bases == "none", np.nan, found.T)

    @property
    def total_losses(self) -> Losses:
        if self._ends_pu is None:
            raise AttributeError('a DC estimate has no loss: use model="ac"')
        return total_losses(self)

    def with_limits(self, limits: Limits) -> Estimate:
        """Return the same estimate, with the probabilities of passing the user's own limits."""
        if not isinstance(limits, Limits):
            raise InputError(f"limits is {limits!r:.40}: give an edgebp.Limits")
        return self if limits == self.limits else replace(self, limits=limits)

    def basis(self, kind: str) -> NDArray[np.str_]:
        """Return what each value of a kind rests on: `readings`, `forecast` or `none`.

        The kind is one of an output file's, such as `voltage`, `q_flow` or `loading`.
        """
        kinds = [*self._spans, "loading", *["current"] * (self._ends_pu is not None)]
        if kind not in kinds:
            raise InputError(f"kind is {kind!r:.40}: this estimate has {', '.join(kinds)}")
        return np.array(BASES).take(self._ranks(kind))

    @property
    def bus_basis(self) -> NDArray[np.str_]:
        """The basis of each bus's voltage, or in DC of its angle."""
        return self.basis("angle" if self._ends_pu is None else "voltage")

    @property
    def branch_basis(self) -> NDArray[np.str_]:
        """The basis of each branch's active flow."""
        return self.basis("flow")

    def _ranks(self, kind: str) -> Indices:
        """Return where the basis of each value of a kind stands in BASES."""
        if kind in ("loading", "current"):
            reactive = 0 if self._ends_pu is None else self._ranks("q_flow")
            return np.asarray(np.maximum(self._ranks("flow"), reactive))
        span, observable = self._spans[kind], self._arrays[_OBSERVABLE]
        determined = self._spread.figures().determined if self._spread else self._determined
        return np.where(observable[span], 0, 2 if determined is None else 2 - determined[span])

    @property
    def _ratings(self) -> Ratings:
        return self._kept_ratings or Ratings(self.grid, self.branches)

    @cached_property
    def _loads(self) -> Floats:
        return self._find_loads(self._spread)

    @cached_property
    def _loads_alone(self) -> Floats:
        """The loads without their standard deviations."""
        return self._find_loads(None)

    def _find_loads(self, spread: Spread | None) -> Floats:
        if self._ends_pu is None:
            raise AttributeError('a DC estimate has no current: use model="ac"')
        flows = np.array([self._values_of(kind) for kind in LOAD_KINDS])
        errors = spread.figures().errors if spread else None
        return loads(flows, self._ends_pu, self._ratings.table, errors, self._most_mva)

    def _values_of(self, kind: str) -> Floats:
        values: Floats = self._arrays[_VALUES][self._spans[kind]]
        return values

    def _of_kind(self, kind: str) -> tuple[Floats, Floats, Flags]:
        values, stds, observable = (array[self._spans[kind]] for array in self._arrays)
        return values, stds, observable

    def _with_values(self, values: Floats, **changes: Any) -> Estimate:
        _, stds, observable = self._arrays
        return replace(self, _arrays=(values, stds, observable), **changes)

    def to_json(self) -> dict[str, Any]:
        """Return `buses` and `branches` as `--json` prints them, and in AC `converged`."""
        grid, ac = self.grid, self._ends_pu is not None
        buses, branches = entries(grid, self.buses, self.branches)
        tables: dict[str, Any] = {"buses": buses, "branches": branches}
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
        loadings, loading_stds, *amperes = self._listed_loads()
        for entry, loading in zip(branches, loadings, strict=True):
            entry["loading_percent"] = loading
        if ac:
            tables["converged"] = self.converged
            for entry in buses:
                base_kv = grid.bus(entry["bus"]).base_kv
                entry["voltage_kv"] = base_kv and base_kv * entry["voltage_pu"]
            for entry, *currents in zip(branches, *amperes, strict=True):
                entry["to_flow_mw"] = entry["loss_mw"] - entry["flow_mw"]
                entry["to_flow_mvar"] = entry["loss_mvar"] - entry["flow_mvar"]
                entry.update(zip(CURRENT_KEYS, currents, strict=True))
        for entry, std in zip(branches, loading_stds, strict=True):
            entry["loading_std_percent"] = std
        determined = self._spread.figures().determined if self._spread else self._determined
        for name in () if determined is None else self._spans:
            key, ranks = basis_key(name, ac), self._ranks(name).tolist()
            for entry, rank in zip(
                branches if KINDS[name].at_branch else buses, ranks, strict=True
            ):
                entry[key] = BASES[rank]
        self.limits.apply(grid, tables)
        return tables

    def _listed_loads(self) -> list[list[float | None]]:
        """Return each branch's loading and its std, and in AC the values of CURRENT_KEYS."""
        if self._ratings.silent:
            return [[None] * len(self.branches)] * (2 + len(CURRENT_KEYS))
        ac = self._ends_pu is not None
        rows = self._loads if ac else np.array([self.loadings_percent, self._loading_stds])
        return [[None if math.isnan(each) else each for each in row] for row in rows.tolist()]

    def to_pandas(self) -> tuple[Any, Any]:
        """Return the estimate as two DataFrames: by `bus`, and by `bus`, `to_bus` and `circuit`."""
        tables = self._with_ids()
        return frame(tables["buses"], "bus"), frame(tables["branches"], "bus", "to_bus", "circuit")

    def _with_ids(self) -> dict[str, Any]:
        """Return the tables of `to_json`, with what the grid's source knows each row by."""
        tables, grid = self.to_json(), self.grid
        buses = [grid.bus(bus).id for bus in self.buses]
        branches = [grid.branches[index].id for index in self.branches]
        for rows, ids in (tables["buses"], buses), (tables["branches"], branches):
            for row, columns in zip(rows, identity(ids), strict=True):
                row.update(columns)
        return tables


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
    for entry in buses + branches:
        entry["basis"] = "none"
    return {"buses": buses, "branches": branches}
