"""A coupler that the grid file has open closes, against PYPOWER's power flow of one busbar."""

import numpy as np
import pytest
from pypower import api

from edgebp import Branch, Bus, Estimator, Grid, Reading
from edgebp.measurement.models import AC
from harness.simulated import WatchedFleet

pytestmark = pytest.mark.filterwarnings("ignore")  # PYPOWER's
# Two lines feed two busbars, each of two buses that a closed switch joins.
GRID = Grid(
    "coupled",
    100.0,
    [
        Bus(1, reference=True, regulated=True),
        Bus(2),
        Bus(3, load_mw=10),
        Bus(4),
        Bus(5, load_mw=90),
    ],
    [
        *(Branch(1, bus, 0.1, resistance_pu=0.02) for bus in (2, 4)),
        *(Branch(bus, bus + 1, 1e-6) for bus in (2, 4)),
        Branch(3, 5, 1e-6, in_service=False),
    ],
)


def one_busbar():
    buses = [[1, 3, 0.0], [2, 1, 100.0]]
    case = {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array([[*bus, 0, 0, 0, 1, 1, 0, 110, 1, 2, 0] for bus in buses]),
        "gen": np.array([[1, 0, 0, 900, -900, 1.0, 100, 1, 900, 0, *[0] * 11]]),
        "branch": np.array([[1, 2, 0.01, 0.05, 0, 0, 0, 0, 0, 0, 1, -360, 360]]),
    }
    return api.runpf(case, api.ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"][1, 7:9]


@pytest.mark.parametrize("agents", [0, 2, 5])
def test_the_search_starts_with_the_busbars_joined(agents):
    readings = [Reading("voltage", 1, 1.0, 0.002), Reading("breaker", 3, 1, to_bus=5)]
    for bus in GRID.buses[1:]:
        readings += [Reading("injection", bus.number, -bus.load_mw, 1.0)]
        readings += [Reading("q_injection", bus.number, 0.0, 1.0)]
    if agents:
        fleet = WatchedFleet(GRID, agents, model=AC)
        fleet.after(1)
        fleet.give(*readings)
        result = fleet.after(3)
    else:
        estimator = Estimator(GRID, model="ac")
        for reading in readings:
            estimator.feed(reading)
        result = estimator.estimate().to_json()
    assert result["converged"]
    for row in result["buses"][1:]:
        assert (row["voltage_pu"], row["angle_deg"]) == pytest.approx(one_busbar(), abs=1e-4)
