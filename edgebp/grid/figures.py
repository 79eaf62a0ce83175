"""AC equations in which branches' figures are unknowns too.

Each such unknown is an error that adds to its branch's impedance, shunt, ratio or phase shift. At a
point, the terms of power take the admittances that the errors there give. Each error then enters as
a linear term, whose slope is the same power with the admittances' derivatives in their place.

The formulas of a `Section` take single numbers and arrays alike.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.grid.ac import admittances_at, impedance_and_shunt
from edgebp.grid.equations import ColumnOf, Current, Equations, Power, Term, TermTable, drawn
from edgebp.grid.network import Branch
from edgebp.grid.phasors import BranchCurrent, Phasor
from edgebp.grid.state import GridState


class Change(NamedTuple):
    """A change of a branch's figures, in p.u. and radians. Each end has half of the shunt."""

    impedance: Any = 0.0
    shunt: Any = 0.0
    ratio: Any = 0.0
    shift: Any = 0.0


class Section(NamedTuple):
    """A branch's π section as one end sees it. `closed` and `at_from` are 1 or 0.

    A branch that is open at its far end is all shunt, and an error in its impedance is neglected.
    """

    impedance: Any
    shunt: Any
    ratio: Any
    shift: Any
    closed: Any
    at_from: Any

    @classmethod
    def of(cls, branch: Branch, bus: int) -> Section:
        (impedance, shunt), at_from = impedance_and_shunt(branch, bus), bus == branch.from_bus
        if not branch.in_service:
            shunt = admittances_at(branch, bus)[0] * branch.tap ** (2 * at_from)
        shift = math.radians(branch.shift_deg)
        return cls(impedance, shunt, branch.tap, shift, branch.in_service, at_from)

    def changed(self, by: Change) -> Section:
        shunt = self.shunt + by.shunt / (1 + self.closed)
        figures = self.impedance + by.impedance, shunt, self.ratio + by.ratio, self.shift + by.shift
        return Section(*figures, self.closed, self.at_from)

    def admittances(self) -> tuple[Any, Any]:
        """Return the end's own and mutual admittances."""
        series, (own, mutual) = self.closed / self.impedance, self._transformed()
        return (series + self.shunt) * own, -series * mutual

    def derivatives(self, by: Change) -> tuple[Any, Any]:
        """Return the derivatives of those admittances in the direction of a change."""
        series, (own, mutual) = self.closed / self.impedance, self._transformed()
        of_series, stretch = -series * series * by.impedance, by.ratio / self.ratio
        of_own = by.shunt / (1 + self.closed) - 2 * self.at_from * stretch * (series + self.shunt)
        of_mutual = series * (1j * (2 * self.at_from - 1) * by.shift - stretch)
        return (of_series + of_own) * own, -(of_series + of_mutual) * mutual

    def _transformed(self) -> tuple[Any, Any]:
        """Return what the ideal transformer multiplies the own and the mutual admittance by."""
        turn = np.exp(1j * (2 * self.at_from - 1) * self.shift)
        return 1 / (1 + self.at_from * (self.ratio**2 - 1)), turn / self.ratio


class FigureErrors:
    """The errors in a grid's figures, sorted by branch. Error i is the variable ~i.

    `changes` has a row for each, with the fields of the `Change` that one unit of it makes.
    """

    def __init__(self, branches: Sequence[int], changes: Sequence[Change]) -> None:
        self._branches = np.array(branches, dtype=np.intp)
        self.changes = np.array(changes, dtype=complex).reshape(-1, len(Change._fields))

    def at_ends(self, ends: Indices) -> tuple[Indices, Indices]:
        """Return the errors of each end's branch in turn, after the index in `ends` of each."""
        starts, stops = (self._branches.searchsorted(ends // 2 + past) for past in (0, 1))
        which = np.arange(len(ends)).repeat(stops - starts)
        return which, np.arange(len(which)) + (stops - (stops - starts).cumsum())[which]


class UncertainEquations(Equations):
    """Equations whose branches have errors that are among the unknowns."""

    def __init__(
        self,
        height: int,
        terms: Iterable[Term],
        column_of: ColumnOf,
        state: GridState,
        errors: FigureErrors,
    ) -> None:
        super().__init__(height, terms := list(terms), column_of)
        for phasors in (term.phasors for term in terms if isinstance(term, Current)):
            assert phasors.ends is not None
            sections = state.at_ends(Section.of, phasors.ends).tolist()
            which, own = errors.at_ends(phasors.ends)
            columns = column_of(phasors.rows[which], ~own)
            for at, row in enumerate(phasors.rows.tolist()):
                changes = errors.changes[own[which == at]]
                self.currents[row] = _UncertainCurrent(
                    self.currents[row], Section(*sections[at]), columns[which == at], changes
                )

        powers = [term for term in terms if isinstance(term, Power)]
        ends = [np.full(len(p.rows), -1) if p.ends is None else p.ends for p in powers]
        every = np.concatenate([np.zeros(0, np.intp), *ends])
        self._terms = np.flatnonzero(every >= 0)  # those of branches, and not of shunts
        self._factors = np.repeat([p.factor for p in powers], [*map(len, ends)])[self._terms, None]
        self._sections = Section(*state.at_ends(Section.of, every[self._terms]).reshape(-1, 6).T)
        # Each pair of such a term and an error of its branch has a slope.
        self._which, own = errors.at_ends(every[self._terms])
        self._changes = errors.changes[own]
        self._rows, self._near, self._far = self.table.places[self._terms[self._which]].T
        self._columns = column_of(self._rows, ~own)
        self._cells = np.r_[self.table.cells, np.c_[self._rows, self._columns]]

    def table_at(self, point: Floats) -> TermTable:
        table, errors, which = self.table, point[self._columns], self._which
        total = np.zeros((len(self._terms), len(Change._fields)), dtype=complex)
        np.add.at(total, which, self._changes * errors[:, None])
        sections = self._sections.changed(Change(*total.T))
        admittances = table.admittances.copy()
        admittances.view(complex)[self._terms] = self._factors * _paired(sections.admittances())
        derivatives = Section(*(each[which] for each in sections)).derivatives(
            Change(*self._changes.T)
        )
        own, mutual = (self._factors[which] * _paired(derivatives)).T
        slopes = point[self._near + 1] * drawn(own.real, mutual, point, self._near, self._far)[0]
        constants = table.constants - np.bincount(self._rows, slopes * errors, len(table.constants))
        return TermTable(
            constants, table.places, admittances, self._cells, np.r_[table.slopes, slopes]
        )


def _paired(admittances: tuple[Any, Any]) -> Any:
    return np.stack(admittances, axis=1).conj()


class _UncertainCurrent(BranchCurrent):
    """A current whose columns go on with those of its branch's errors."""

    def __init__(
        self, exact: BranchCurrent, section: Section, columns: Indices, changes: Any
    ) -> None:
        near, _, far, _ = exact.columns
        super().__init__(near, far, section.admittances(), exact.amperes)
        self._section, self._changes = section, changes
        self.columns += tuple(columns.tolist())

    def at(self, point: Sequence[float]) -> Phasor:
        errors = [point[column] for column in self.columns[4:]]
        section = self._section.changed(Change(*np.dot(errors, self._changes).tolist()))
        value, slopes = self._with(point, *map(complex, section.admittances()))
        by_errors = self._with(point, *section.derivatives(Change(*self._changes.T))).value
        return Phasor(value, (*slopes, *np.asarray(by_errors).tolist()))
