"""The start of a search, where a switch has closed that the grid file has open.

The start is the file's power flow, in which the switch's ends differ. A tenth of a degree across
it would carry gigawatts, and the search would halve every voltage, step after step, to be rid of
the losses. So the ends are joined first.
"""

from __future__ import annotations

import numpy as np

from edgebp.arrays import Floats
from edgebp.grid.equations import TermTable
from edgebp.solver.gauss_newton.tuning import SWITCH_ADMITTANCE, TORN


def joined(start: Floats, table: TermTable) -> Floats:
    """Return the start, with one voltage for each group of buses that a torn switch is in."""
    admittances = np.hypot(*table.admittances[:, 2:].T)
    switches = admittances > SWITCH_ADMITTANCE
    near, far = table.places[switches, 1:].T
    here, there = (start[end + 1] * np.exp(1j * np.radians(start[end])) for end in (near, far))
    torn = np.abs(here - there) * admittances[switches] > TORN
    if not torn.any():
        return start
    group = np.arange(len(start))  # for each angle's column, the lowest that is joined to it
    while (group[near] != group[far]).any():
        lowest = np.minimum(group[near], group[far])
        np.minimum.at(group, np.r_[near, far], np.r_[lowest, lowest])
    moved, point = np.flatnonzero(np.isin(group, group[near[torn]])), start.copy()
    point[moved], point[moved + 1] = start[group[moved]], start[group[moved] + 1]
    return point
