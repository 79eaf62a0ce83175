"""The hypothesis that nothing is wrong but the grid file, a little and everywhere.

Where the file is taken for exact, such errors look like any number of faulty meters. So the window
is solved again with a model error. That always fits better, so it is charged for its freedom as
Bayes's rule has it: by how much more the readings could have spread. It has no penalty besides,
since a file with errors is at least as likely as one without.
"""

from __future__ import annotations

import numpy as np

from edgebp.quality.diagnosis import explanations
from edgebp.quality.diagnosis.search import Conflict, Search
from edgebp.quality.diagnosis.window import Fit, Window
from edgebp.quality.tuning import USUAL_MODEL_ERRORS


def explained_by_small_errors(
    window: Window, fit: Fit, faults: list[Conflict], cost: float
) -> list[Conflict]:
    """Return that explanation and the faults that it leaves, if cheaper than `faults` at `cost`."""
    if cost < (freedom := window.freedom(fit)) + window.penalties.meter:
        return []  # One fault leaves nothing more to explain.
    found: list[Conflict] = []
    for percent in USUAL_MODEL_ERRORS:
        loose = window.with_model_error(percent)
        loose_fit = loose.fit(fit.state, fit.dropped)
        charge = loose.spread(loose_fit) - window.spread(fit)
        if charge + freedom / 4 > cost:  # Hardly any fit leaves less of chi-square.
            break
        if np.median(loose_fit.residuals[: len(loose.readings)] ** 2) > window.penalties.meter / 4:
            continue  # Most readings are still in conflict.
        search = Search(loose)
        left = [each._replace(plain=False) for each in search.conflicts(loose_fit)]
        # Where impedances hardly matter, as on a feeder, it would win half the time by a hair.
        same = bool(left) and [each.readings for each in left] == [each.readings for each in faults]
        limit = cost - window.penalties.alternative * (same and not found)
        if charge + search.cost < limit and not any(each.widespread for each in left):
            said = explanations.small_errors(window.buses[0], percent, dc=window.model.linear)
            cost, found = charge + search.cost, [Conflict([said], float("inf"), [], False), *left]
            if not left:
                break
    return found
