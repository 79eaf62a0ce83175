"""An agent that is sent more than it can read."""

import pytest

from edgebp import load_grid
from edgebp.measurement.prior import Prior
from edgebp.protocol.agent import SHED_OVER_BYTES, Agent
from edgebp.protocol.plan import Plan


@pytest.mark.parametrize("flooded", [False, True])
def test_heartbeats_that_are_stuck_behind_a_flood_do_not_make_it_deaf(flooded):
    agent = Agent(Plan(Prior(load_grid("ieee14"))), "bus4", boot=1, now=0.0)
    agent.connected(0.0)
    for now in range(12):
        agent.poll(now, now)
        agent.receive("edgebp/ieee14/reading/bus4", b" " * SHED_OVER_BYTES * flooded, now)
    assert agent.heartbeats.deaf != flooded
