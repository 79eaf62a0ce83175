"""The traffic to expect of each agent of a plan, to within about a third.

It is the payload that the agent publishes and takes in, with every injection and from-end flow
metered, and in AC every voltage. The sizes below are those of typical payloads, in bytes.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

from edgebp.measurement.forecast import DAY_S
from edgebp.protocol.area.sweep import REST
from edgebp.protocol.membership.liveness import REPEAT_BEATS
from edgebp.protocol.plan import Plan
from edgebp.solver.unknowns import Layout

STATUS, AUDIT, MESSAGE_HEAD, ESTIMATE_HEAD, READING_ROW = 450, 65, 60, 350, 260
DC_ROW, AC_ROW = 220, 600  # of a bus or a branch


class Traffic(NamedTuple):
    idle_mb_a_day: float  # for heartbeats and repeats
    change_kb: float  # for each change that reaches the agent, and that it passes on


def expected(plan: Plan) -> dict[str, Traffic]:
    """Return each agent's traffic, by name."""
    prior, rules = plan.prior, plan.rules
    ac, found = not prior.model.linear, {}
    beats = DAY_S / rules.heartbeat_s
    repeats = beats / REPEAT_BEATS / (REST if rules.resolution else 1)
    branches = Counter(plan.area_of[branch.from_bus] for branch in plan.grid.branches)
    for area, links in plan.tree.items():
        buses = len(plan.buses[area])
        rows = buses + branches[area]
        brief = ESTIMATE_HEAD + rows * (AC_ROW if ac else DC_ROW)
        full = brief + READING_ROW * (2 * rows + buses if ac else rows)
        # A layer has a triangle of precisions, a mean for each row, and a few entries in each.
        widths = (Layout(prior, separator).width for separator in links.values())
        layer = sum(20 + 4 * width**2 + 32 * width for width in widths)
        heads, messages = MESSAGE_HEAD * len(links), prior.layers * layer
        repeat = full + 2 * (heads + messages + AUDIT * len(links))
        idle = repeats * repeat + beats * STATUS * (2 + len(links))  # Its own status comes back.
        # A change comes in on one link, and goes out on each of the others.
        of_values = layer * math.ceil(prior.layers / 2)
        change = heads + (brief + of_values if rules.resolution else full + messages)
        found[plan.name[area]] = Traffic(_rounded(idle / 1e6), _rounded(change / 1e3))
    return found


def _rounded(number: float) -> float:
    return float(f"{number:.2g}")
