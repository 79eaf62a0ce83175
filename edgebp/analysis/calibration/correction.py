"""A grid and a point list with a calibration's corrections in them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from edgebp.analysis.calibration.results import CalibratedFigure
from edgebp.grid.equipment import TAPPED
from edgebp.grid.network import Branch, Grid, Uncertainty
from edgebp.measurement.model_error import FIGURES


def corrected_grid(grid: Grid, figures: Iterable[CalibratedFigure], silent: Iterable[int]) -> Grid:
    """Return the grid with the figures that were found, and their uncertainties.

    The branches that are `silent` have a tap that never reported, whose position is corrected too.
    """
    branches, silent = list(grid.branches), set(silent)
    for each in figures:
        index = grid.find_branch(each.bus, each.to_bus, each.circuit)
        branch, (field, unit) = branches[index], FIGURES[each.figure]
        change = each.found - each.filed
        if hasattr(branch, field):
            new = {field: each.found}
        else:
            shunts = "from_shunt_pu", "to_shunt_pu"
            new = {name: getattr(branch, name) + unit.shunt * change / 2 for name in shunts}
        if branch.reverse_impedance_pu:
            new["reverse_impedance_pu"] = branch.reverse_impedance_pu + unit.impedance * change
        own = replace(branch.uncertainty or Uncertainty(), **{field: each.std})
        branches[index] = replace(branch, uncertainty=own, **new)  # type: ignore[arg-type]
    paired = enumerate(zip(grid.branches, branches, strict=True))
    return replace(grid, branches=tuple(_retabled(*both, at in silent) for at, both in paired))


def nearest_position(branch: Branch, ratio: float) -> int | None:
    """Return the tap position that comes nearest to a ratio, if one tap changer alone sets it."""
    if len(branch.tap_changers) != 1 or not (changer := branch.tap_changers[0]).tap:
        return None
    return changer.lowest + int(np.abs(np.subtract(changer.tap, ratio)).argmin())


def _retabled(filed: Branch, found: Branch, silent: bool) -> Branch:
    """Return the found branch with its tap changers' tables moved as far as its figures have."""
    changers = []
    for changer in filed.tap_changers:
        position = nearest_position(filed, found.tap) if silent else None
        if position is not None:
            changer = replace(changer, position=position)
        tables = {}
        for name in (name for name in TAPPED if getattr(changer, name)):
            column = getattr(changer, name)
            old = getattr(filed, name) if position is None else column[position - changer.lowest]
            tables[name] = tuple(each + (getattr(found, name) - old) for each in column)
        changers.append(replace(changer, **tables))  # type: ignore[arg-type]
    return replace(found, tap_changers=tuple(changers))
