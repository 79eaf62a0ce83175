"""The share of the estimate that one set of buses computes: a bus, a substation or a whole grid."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from weakref import ref

import numpy as np

from edgebp import kernel
from edgebp.arrays import Floats
from edgebp.errors import Breakdown
from edgebp.grid.ac import admittances_at
from edgebp.grid.network import Branch
from edgebp.grid.ratings import Ratings
from edgebp.grid.state import GridState
from edgebp.measurement.codes import NUMBERS
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.meters import MeterTable
from edgebp.measurement.prior import Prior
from edgebp.solver.estimate import LOAD_KINDS, Estimate, EstimatedTap, spans
from edgebp.solver.linearisation import Linearisation
from edgebp.solver.messages.gaussian import Gaussian, check_finite
from edgebp.solver.rows import Rows, RowTemplate
from edgebp.solver.spread import Arrays, BranchRows, Spread
from edgebp.solver.trees.clusters import CLUSTER_SIZE
from edgebp.solver.trees.junction import JunctionTree

COMPILED_CLUSTER_SIZE = 20  # with no cost to each call, small clusters are quicker

Layers = tuple[Gaussian, ...]  # a message, with one Gaussian for each layer of a linearisation


class Area:
    """Some buses' meters, and the messages and the estimate that follow from them.

    `separators` gives the variables that the link to each neighbouring area carries. A message
    needs one from each of the other neighbours, and every other result needs one from all.
    """

    def __init__(
        self,
        prior: Prior,
        grid_state: GridState,
        buses: Sequence[int],
        separators: Mapping[int, Sequence[int]],
        *,
        cluster_size: int | None = None,
    ) -> None:
        grid = prior.grid
        self.prior, self.grid_state = prior, grid_state
        self.buses = sorted(buses, key=grid.position.__getitem__)
        ends = grid.arrays.ends_at(np.array([grid.position[bus] for bus in buses], np.intp))[1]
        self.branches: list[int] = np.sort(ends[ends % 2 == 0] // 2).tolist()
        self.meters = MeterTable(prior.model, grid_state, buses)
        self.ratings = Ratings(grid, self.branches)
        # An agent's clusters are the same with either kernel, for a monitor to check its work.
        large = len(buses) * len(prior.model.state) > CLUSTER_SIZE
        split = kernel.NAME == "c" and large and not separators
        size = cluster_size or (COMPILED_CLUSTER_SIZE if split else CLUSTER_SIZE)
        self.tree = JunctionTree(prior, self.buses, list(separators.values()), size)
        self.template = RowTemplate(prior, self.tree, self.buses, self.branches)
        self._linear = Linearisation(prior, self.tree, self.meters, self.branches)
        self._links = {neighbour: link for link, neighbour in enumerate(separators)}
        sizes = len(self.buses), len(self.branches)
        self._head = grid, self.buses, self.branches, spans(prior.model, *sizes)
        self._rows_version, self._spread_version = -1, (-1, -1)
        self._branch_rows: tuple[Rows, BranchRows] | None = None
        self._spread: Spread | None = None
        self._earlier: ref[Spread] | None = None  # the spread before that
        self._altered: dict[int, Branch] = {}  # as its equations have them,
        self._shunt_changes: dict[int, complex] = {}  # and these
        self._unreported = self._unreported_taps()

    # What changes the estimate, besides its meters.

    def receive(self, neighbour: int, message: Layers) -> bool:
        """Take a neighbour's message, and return whether it differs from the last."""
        link, layers = self._links[neighbour], zip(self._linear.outward, message, strict=True)
        return any([layer.receive(link, *gaussian) for layer, gaussian in layers])  # noqa: C419

    def regularise(self, prior: Prior) -> None:
        """Go on under the same prior with another cap."""
        self.prior = prior
        self.meters.rows_version += 1

    def unfollowed(self) -> dict[int, Branch]:
        """Return the branches that have changed in the grid's state, as the equations have them."""
        filed, live = self.prior.grid.branches, self.grid_state.branches
        either = sorted(self._altered.keys() | self.grid_state.altered)
        had = ((index, self._altered.get(index, filed[index])) for index in either)
        return {index: branch for index, branch in had if branch != live[index]}

    def unfollowed_shunts(self) -> dict[int, complex]:
        """Return how much each of the area's shunts has changed, unknown to the equations."""
        had, live = self._shunt_changes, self.grid_state.shunt_changes
        own = sorted(bus for bus in had.keys() | live.keys() if bus in self.meters.at)
        changes = ((bus, live.get(bus, 0j) - had.get(bus, 0j)) for bus in own)
        return {bus: change for bus, change in changes if change}

    def follow_equipment(self) -> None:
        """Bring the equations up to date with the grid's state."""
        state, changed = self.grid_state, self.unfollowed().values()
        buses = [
            *self.unfollowed_shunts(),
            *(bus for b in changed for bus in (b.from_bus, b.to_bus)),
        ]
        # Any branch at all may change which references are held.
        self.meters.follow_equipment(buses + self.template.references * bool(changed))
        self._altered = {index: state.branches[index] for index in state.altered}
        self._shunt_changes = dict(state.shunt_changes)
        if (unreported := self._unreported_taps()) != self._unreported:
            self._unreported = unreported
            self.meters.rows_version += 1

    def _unreported_taps(self) -> list[int]:
        """Return the indices among the model's errors of the positions that the area estimates."""
        if not (errors := self.prior.errors):
            return []
        unknown = sorted({*errors.positions} - {*errors.reported(self.grid_state)})
        return [at for at in unknown if self.prior.parameters[at].bus in self.meters.at]

    # What follows from it.

    def linearisation(self) -> Linearisation:
        """Return the area's linearisation, brought up to date with all that it has been given."""
        if self._rows_version != self.meters.rows_version:
            self._linear.take_rows(Rows(self.prior, self.grid_state, self.template, self.meters))
            self._rows_version = self.meters.rows_version
        self._linear.update_layers()
        return self._linear

    def version(self) -> tuple[int, int]:
        """Return what changes whenever the belief or the point of linearisation does."""
        linear = self.linearisation()
        return linear.version, linear.layer.version()

    def message(self, neighbour: int, *, brief: bool = False) -> tuple[Layers, int]:
        """Return the message for a neighbour, and the version of its rows and weights. A `brief`
        one has only the layers that hold values, which are every second."""
        linear, link = self.linearisation(), self._links[neighbour]
        layers = tuple([Gaussian(*layer.message(link)) for layer in linear.outward[:: 1 + brief]])
        return layers, linear.form(link)

    def estimate(self) -> Estimate:
        linear = self.linearisation()
        rows, fitted = linear.rows, linear.layer.fitted() + linear.offsets
        if linear.dead:  # What the rows make of their meters' noise is not power.
            fitted[linear.dead.powers] = 0.0
        values = fitted.take(rows.reported)
        check_finite(values)
        if len(rows.unreported):  # An open branch has no row, and its flow is exactly 0.
            values[rows.unreported] = 0.0
        if (version := linear.weights_version()) != self._spread_version:
            self._renew_spread(linear)
            self._spread_version = version
        ends_pu = None if self.prior.model.linear else fitted.take(rows.end_voltages)
        taps = tuple(self._taps()) if self._unreported else ()
        most_mva = self._as_read(linear, fitted) if linear.widened else None
        spread = self._spread
        assert spread
        return Estimate(
            *self._head, Arrays(values, spread), True, None, ends_pu, self.ratings, taps, None,
            spread, most_mva,
        )  # fmt: skip

    def _renew_spread(self, linear: Linearisation) -> None:
        rated = not (self.prior.model.linear or self.ratings.silent)
        spread = Spread(linear, self._rows_of_branches(linear.rows) if rated else None)
        # One that is put off keeps whole matrices, which is too much for a long list of estimates.
        if held := self._earlier and self._earlier():
            with suppress(Breakdown):  # which its holder gets on asking
                held.figures()
        self._earlier, self._spread = ref(self._spread) if self._spread else None, spread

    def _rows_of_branches(self, rows: Rows) -> BranchRows:
        if not self._branch_rows or self._branch_rows[0] is not rows:
            powers = [rows.reported[self._head[-1][kind]] for kind in LOAD_KINDS]
            near, far = rows.end_voltages
            order = near.argsort()  # by cluster, which is quickest
            own = self.grid_state.at_ends(admittances_at, 2 * np.array(self.branches, np.intp))
            own_mva = self.prior.grid.base_mva * own.reshape(-1, 2)[:, :1].conj()
            ammeters = rows.metered[rows.codes[rows.metered] % NUMBERS == KINDS["current"].number]
            on = np.isin(branches := rows.codes[ammeters] // NUMBERS // 2, self.branches)
            self._branch_rows = rows, BranchRows(
                np.column_stack([*powers, near])[order], order.argsort(), far, own_mva.view(float),
                np.ones(len(far)), ammeters[on], np.searchsorted(self.branches, branches[on]),
            )  # fmt: skip
        return self._branch_rows[1]

    def _as_read(self, linear: Linearisation, fitted: Floats) -> Floats:
        """Return how far from the truth widened ammeters put their ends' currents, or else NaN."""
        grid, found = self.prior.grid, np.full((2, len(self.branches)), np.nan)
        for meter in linear.widened:
            _, bus, branch = meter.quantity
            at = bisect_left(self.branches, branch)
            if self.branches[at : at + 1] == [branch]:
                error_a = math.hypot(
                    fitted[linear.rows.row_of[meter]] - meter.value, meter.variance**0.5
                )
                end = int(bus != grid.branches[branch].from_bus)
                found[end, at] = error_a / (grid.bus(bus).amperes_per_mva or math.nan)
        return found

    def _taps(self) -> Iterator[EstimatedTap]:
        errors, found = self.prior.errors, self.parameters(self._unreported)
        assert errors
        for at in self._unreported:
            error, (value, std) = errors.errors[at], found[at]
            assert error.changer
            position = errors.nearest_position(at, value)
            yield EstimatedTap(error.branch, error.changer.bus, position, std)

    def parameters(self, indices: Sequence[int] = ()) -> dict[int, tuple[float, float]]:
        """Return the estimate and standard deviation of those of the area's own parameters, or
        else of all, by index."""
        linear, codes = self.linearisation(), self.template.parameters
        if indices:
            codes = codes[np.isin(codes // NUMBERS, indices)]
        values, variances = linear.layer.fitted() + linear.offsets, linear.layer.variances()
        return {
            code // NUMBERS: (float(values[row]), float(variances[row]) ** 0.5)
            for code, row in zip(codes.tolist(), linear.rows.find(codes), strict=True)
        }

    def unknowns(self, at: int, bus: int) -> list[float]:
        """Return roughly a bus's unknowns, as believed `at` that bus or at a neighbour of it."""
        cluster = next(index for index, held in enumerate(self.tree.buses) if at in held)
        rows, _, mean = self.linearisation().outward[0].belief(cluster)
        values = np.linalg.lstsq(rows, mean, rcond=None)[0].tolist()
        return [values[column] for column in self.tree.layout.among(cluster, [bus])]
