"""How a scenario's true grid differs from its grid file: the `[true_grid]` table.

Without a grid, the readers only check what can be checked.
"""

from __future__ import annotations

import math
import random
from collections.abc import Mapping
from dataclasses import replace

from edgebp.emulation import places
from edgebp.errors import InputError
from edgebp.formats.settings import Section
from edgebp.grid.network import Branch, Grid
from edgebp.grid.validation import MIN_REACTANCE_PU
from edgebp.measurement.model_error import FIGURES, MOST_PERCENT, filed, stds
from edgebp.measurement.reading import Quantity, Reading, placed

KEYS = "losses", "error_percent", "figures"
_FIGURE = "branch", "figure", "percent", "value"
_LEAST = {"reactance": MIN_REACTANCE_PU, "ratio": 0.01}  # in size
MOST_SIGMAS = 3.0  # so that a seeded error of 30% leaves something of an impedance

BranchErrors = Mapping[int, Mapping[str, float]]  # by branch and figure: what adds to the file's


def read(
    section: Section, grid: Grid | None, seed: int
) -> tuple[BranchErrors, dict[Quantity, int]]:
    """Return the errors of the branches, and the true positions of taps that do not report."""
    percent = section.number("error_percent", 0.0, 0, MOST_PERCENT)
    errors = _seeded(grid, percent, seed) if grid and percent else {}
    positions: dict[Quantity, int] = {}
    named: dict[object, str] = {}
    for each in section.sections("figures", _FIGURE):
        each.require("branch", "figure")
        index = places.branch(each, "branch", grid)
        figure = each.text("figure", among=(*FIGURES, "position"))
        by_percent = "percent" in each
        if each.sound("percent", "value") and by_percent == ("value" in each):
            each.refuse("value", "give exactly one of value and percent")
        if by_percent and figure == "position":
            each.refuse("percent", "a tap's position is a whole number: give it in value")
        number = each.number("percent", 0.0, -99, 1e4) + each.number("value", 0.0, -1e4, 1e4)
        if not (grid and index is not None and each.sound(*_FIGURE)):
            continue
        with each.blaming("percent" if by_percent else "value"):
            branch, changer = grid.branches[index], None
            if figure == "position":
                bus, to_bus = each.table["branch"][:2]
                tap = Reading("tap", bus, number, to_bus=to_bus, circuit=grid.circuits[index])
                _, quantity = placed(tap, grid)
                positions[quantity], changer = int(number), branch.changer_at(quantity.bus)
            else:
                error = _named(filed(branch, figure), figure, number, by_percent=by_percent)
                errors.setdefault(index, {})[figure] = error
            if (earlier := named.setdefault((index, figure, changer), each.title)) != each.title:
                each.refuse("figure", f"{earlier} gives this branch's {figure} already")
    return errors, positions


def _seeded(grid: Grid, percent: float, seed: int) -> dict[int, dict[str, float]]:
    """Draw each figure's error, of the size that `--model-error` allows for. No figure changes its
    sign, so magnetising and iron loss that the file leaves out are positive."""
    errors: dict[int, dict[str, float]] = {}
    for index, branch in enumerate(grid.branches):
        draw, errors[index] = random.Random(f"{seed} branch {index}"), {}
        for figure, std in stds(grid, index, percent).items():
            value, sigmas = filed(branch, figure), draw.gauss()
            true = value + std * min(max(sigmas, -MOST_SIGMAS), MOST_SIGMAS)
            if value or figure in ("magnetising", "iron_loss"):
                true = math.copysign(true, value or 1.0)
            errors[index][figure] = true - value
    return errors


def _named(value: float, figure: str, number: float, *, by_percent: bool) -> float:
    """Return the error of a figure that the file has at `value`."""
    if by_percent and not value:
        raise InputError(f"the grid file's {figure} is 0, so give the true one in value")
    true = value * (1 + number / 100) if by_percent else number
    if (true if figure == "ratio" else abs(true)) < _LEAST.get(figure, 0.0):
        raise InputError(f"the {figure} would be {true:g}, and the least is {_LEAST[figure]:g}")
    return true - value


def with_errors(grid: Grid, errors: BranchErrors) -> Grid:
    """Return the grid with those errors added to its figures, wherever its taps stand now."""
    if not errors:
        return grid
    branches = list(grid.branches)
    for index, own in errors.items():
        branches[index] = _changed(branches[index], dict.fromkeys(FIGURES, 0.0) | dict(own))
    return replace(grid, branches=tuple(branches))


def _changed(branch: Branch, by: Mapping[str, float]) -> Branch:
    def series(impedance: complex) -> complex:
        true = impedance + complex(by["resistance"], by["reactance"])
        # A switch has the least reactance that a grid may have.
        return complex(true.real, math.copysign(max(abs(true.imag), MIN_REACTANCE_PU), true.imag))

    impedance = series(complex(branch.resistance_pu, branch.reactance_pu))
    half_shunt = complex(by["iron_loss"], -by["magnetising"]) / 2
    return replace(
        branch,
        resistance_pu=impedance.real,
        reactance_pu=impedance.imag,
        reverse_impedance_pu=branch.reverse_impedance_pu and series(branch.reverse_impedance_pu),
        charging_pu=branch.charging_pu + by["charging"],
        tap=branch.tap + by["ratio"],
        from_shunt_pu=branch.from_shunt_pu + half_shunt,
        to_shunt_pu=branch.to_shunt_pu + half_shunt,
        tap_changers=(),
    )
