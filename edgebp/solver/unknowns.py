"""What is estimated: the unknowns, who owns each, and where each stands in a point.

Unknowns that always appear together form a *variable*. A bus's variable is its angle, and in AC its
voltage, and is known by the bus's number. A parameter is a variable of its own, and the one at
index i is known by the negative number ~i. Trees, clusters and separators hold variables.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from operator import invert

import numpy as np

from edgebp.arrays import Floats, Indices
from edgebp.grid.equations import Equations, Linear
from edgebp.grid.figures import UncertainEquations
from edgebp.grid.state import GridState
from edgebp.measurement.codes import NUMBERS, PARAMETER, code_of
from edgebp.measurement.kinds import KINDS
from edgebp.measurement.prior import Prior


def scope_of(prior: Prior, bus: int) -> list[int]:
    """Return the variables that the measurements at a bus can involve."""
    return [bus, *prior.grid.neighbours[bus], *map(invert, prior.parameters_at.get(bus, ()))]


def owner_of(prior: Prior, variable: int) -> int:
    """Return the bus whose area holds the variable's pseudo-measurements, and reports it."""
    return variable if variable >= 0 else prior.parameters[~variable].bus


class Layout:
    """The columns of a point, which has the unknowns of each scope of variables in turn.

    An area has a scope for each cluster, so an unknown that two clusters share has two columns.
    """

    def __init__(self, prior: Prior, *scopes: Sequence[int]) -> None:
        self.prior = prior
        at_a_bus = [KINDS[kind].number for kind in prior.model.state]
        listed = [
            [(each, kind) for each in scope for kind in (at_a_bus if each >= 0 else [PARAMETER])]
            for scope in scopes
        ]
        self.variables = [variable for scope in listed for variable, _ in scope]  # of each column
        self.kinds = np.array([kind for scope in listed for _, kind in scope], dtype=np.intp)
        self.widths = [len(scope) for scope in listed]
        self.spans = [slice(*ends) for ends in pairwise(accumulate(self.widths, initial=0))]
        self.width = len(self.variables)

    @cached_property
    def scopes(self) -> Indices:
        """The index of the scope that each column belongs to."""
        return np.arange(len(self.widths)).repeat(self.widths)

    @cached_property
    def codes(self) -> Indices:
        """The quantity that each column stands for."""
        position = self.prior.grid.position
        places = [position[each] if each >= 0 else ~each for each in self.variables]
        return NUMBERS * np.array(places, dtype=np.intp) + self.kinds

    @cached_property
    def start(self) -> Floats:
        """The point at which every unknown has the value of its pseudo-measurement."""
        return np.asarray(self.prior.pseudo_measurements(self.codes)[0])

    def of_kind(self, kind: str) -> Indices:
        """Return the columns of every angle, or of every voltage."""
        return np.flatnonzero(self.kinds == KINDS[kind].number)

    def errors_among(self, codes: Indices) -> tuple[Indices, Indices]:
        """Return which of those codes are of the grid file's errors, and the index of each."""
        count = len(self.prior.errors.errors) if self.prior.errors else 0
        found = np.flatnonzero((codes % NUMBERS == PARAMETER) & (codes < NUMBERS * count))
        return found, codes[found] // NUMBERS

    def among(self, scope: int, variables: Container[int]) -> tuple[int, ...]:
        """Return the columns of those variables, counted from the first of that scope."""
        listed = self.variables[self.spans[scope]]
        return tuple([column for column, each in enumerate(listed) if each in variables])

    def equations(
        self,
        state: GridState,
        codes: Indices,
        scopes: Indices,
        meters: Mapping[int, str] = {},
        more: Sequence[Linear] = (),
    ) -> Equations:
        """Return the equations of those quantities, each over the columns of its own scope.

        `meters` names the meters of some rows, for the parameters that belong to single meters.
        """
        keys, columns = self._first_columns

        def column_of(rows: Indices, variables: Indices) -> Indices:
            return columns[keys.searchsorted(variables * len(self.widths) + scopes[rows])]

        terms = [*self.prior.model.terms(state, codes), *more]
        if self.prior.parameters:
            terms.append(self._parameter_terms(state, codes, meters))
        if self.prior.errors and not self.prior.model.linear:
            figures = self.prior.errors.figures
            return UncertainEquations(len(codes), terms, column_of, state, figures)
        return Equations(len(codes), terms, column_of)

    @cached_property
    def _first_columns(self) -> tuple[Indices, Indices]:
        """A sorted key for each variable of each scope, and its first column there. In a key, as
        in a term, a bus is known by its position and a parameter by its negative number."""
        places = self.codes // NUMBERS
        keys = np.where(self.kinds == PARAMETER, ~places, places) * len(self.widths) + self.scopes
        return np.unique(keys, return_index=True)

    def _parameter_terms(
        self, state: GridState, codes: Indices, meters: Mapping[int, str]
    ) -> Linear:
        rows_of = defaultdict[int, list[int]](list)
        for row, code in enumerate(codes.tolist()):
            rows_of[code].append(row)
        terms: list[tuple[int, int, float]] = []
        for variable in sorted({each for each in self.variables if each < 0}):
            terms += ((row, variable, 1.0) for row in rows_of[NUMBERS * ~variable + PARAMETER])
            parameter = self.prior.parameters[~variable]
            closed = parameter.branch < 0 or state.closed(parameter.branch)
            for quantity, meter, slope in parameter.terms() if closed else ():
                rows = rows_of[code_of(self.prior.grid, quantity)]
                terms += (
                    (row, variable, slope) for row in rows if meter in (None, meters.get(row))
                )
        *places, slopes = np.reshape(terms, (-1, 3)).T
        return Linear(places[0].astype(np.intp), places[1].astype(np.intp), slopes)
