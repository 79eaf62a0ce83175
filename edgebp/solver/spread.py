"""How well an estimate's values are known, which follows from the rows and the weights alone.

That takes every cluster's own belief, and so more work than the values. It is put off until it is
asked for. If the area has moved on by then, the layers are made anew from what they had been given.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from threading import get_ident
from typing import Any, NamedTuple

import numpy as np

from edgebp.arrays import Flags, Floats, Indices
from edgebp.measurement.prior import OBSERVABLE_STD
from edgebp.solver.linearisation import Given, Linearisation
from edgebp.solver.magnitudes import BranchErrors
from edgebp.solver.messages.gaussian import check_finite
from edgebp.solver.messages.propagation import Propagation


class BranchRows(NamedTuple):
    """The rows and the figures that the errors of an area's branches are read off from."""

    groups: Indices  # each branch's rows of the five variables, cluster by cluster
    places: Indices  # of each branch among the groups
    far_voltages: Indices
    own_mva: Floats
    ones: Floats
    ammeters: Indices
    metered: Indices  # the branch of each ammeter

    def errors(self, layer: Propagation, precisions: Floats) -> BranchErrors:
        variances, unpinned = layer.variances(), self.ones
        if len(at := self.ammeters):
            pinned = np.bincount(self.metered, variances[at] * precisions[at], len(unpinned))
            unpinned = np.maximum(1 - pinned, 0.0)
        covariances = layer.covariances(self.groups).take(self.places, 0)
        return BranchErrors(covariances, variances.take(self.far_voltages), self.own_mva, unpinned)


class Figures(NamedTuple):
    """The figures of a spread. Estimates share them."""

    stds: Floats
    observable: Flags
    determined: Flags | None  # with forecasts, if there are any
    errors: BranchErrors | None  # in AC, if any branch is rated


class Spread:
    """The standard deviations and the observability of the values that an area reports now."""

    _figures: Figures

    def __init__(self, linear: Linearisation, branches: BranchRows | None) -> None:
        self._reported, self._unreported = linear.rows.reported, linear.rows.unreported
        self._branches, self._precisions = branches, linear.precisions[linear.layer]
        self._given = linear.given()
        if self._given:
            # Layers made anew round differently, so garbage collection must not decide on that.
            self._linear: Linearisation | None = linear
            self._thread, self._version = get_ident(), linear.weights_version()
        else:
            self._figures = self._read_off(linear.reporting)

    def figures(self) -> Figures:
        if given := self._given:
            self._figures = self._read_off(self._layers(given))
            self._given, self._linear = [], None
        return self._figures

    def __getstate__(self) -> dict[str, Any]:
        return {"_figures": self.figures(), "_given": []}

    def _layers(self, given: list[Given]) -> list[Propagation]:
        # Another thread keeps off the area's own layers, which may be in the middle of a change.
        linear = self._linear if self._thread == get_ident() else None
        if linear and linear.weights_version() == self._version:
            return linear.reporting
        made = {key: each.remade() for key, each in {id(g): g for g in given}.items()}
        return [made[id(each)] for each in given]

    def _read_off(self, layers: list[Propagation]) -> Figures:
        stds = np.sqrt(layers[0].variances().take(self._reported))
        check_finite(stds)
        if len(self._unreported):
            stds[self._unreported] = 0.0
        stds.setflags(write=False)
        determined = self._known(layers[2]) if len(layers) > 2 else None
        errors = self._branches and self._branches.errors(layers[0], self._precisions)
        return Figures(stds, self._known(layers[1]), determined, errors)

    def _known(self, layer: Propagation) -> Flags:
        """Return which of the reported values that layer determines."""
        found = layer.variances().take(self._reported) < OBSERVABLE_STD**2
        if len(self._unreported):
            found[self._unreported] = True
        found.setflags(write=False)
        return found


@dataclass(slots=True)
class Arrays:
    """An estimate's values, their standard deviations and their observability, read as a tuple."""

    values: Floats
    spread: Spread

    def __getitem__(self, which: int) -> Any:
        return (self.values, *self.spread.figures()[:2])[which] if which else self.values

    def __iter__(self) -> Iterator[Any]:
        return iter((self.values, *self.spread.figures()[:2]))
