import random

import pytest

from edgebp.analysis.estimator import Estimator
from edgebp.emulation.network import Conditions
from edgebp.errors import EdgebpError
from edgebp.formats.grids.load import load_grid
from edgebp.measurement.reading import Reading
from edgebp.protocol.plan import Rules
from harness import oracle
from harness.cases import random_grid, random_readings, scada
from harness.simulated import WatchedFleet

IEEE14 = load_grid("ieee14")
METERED = scada(IEEE14, rng=random.Random(1))


def loopy(grid, readings, **options):
    estimator = Estimator(grid, method="loopy", **options)
    for reading in readings:
        estimator.feed(reading)
    return estimator.estimate().to_json()


def test_as_printed_it_diverges_on_fully_metered_ieee14():
    with pytest.raises(EdgebpError, match="diverged"):
        loopy(IEEE14, METERED, damping=False)


def test_damped_it_converges_there_but_is_too_sure_of_itself():
    result = loopy(IEEE14, METERED)
    oracle.assert_agrees(result, oracle.solve(IEEE14, METERED))
    assert all(bus["loopy_std_deg"] < bus["std_deg"] for bus in result["buses"][1:])


def test_a_wrong_value_that_has_stopped_moving_is_not_an_estimate():
    """Accurate flows around a loop that floats convince each other of where it lies."""
    loop = [Reading("flow", a, 40.0, 1e-6, to_bus=b) for a, b in ((6, 12), (12, 13), (13, 6))]
    with pytest.raises(EdgebpError, match="stalled"):
        loopy(IEEE14, loop)


def test_on_random_grids_it_is_right_or_says_that_it_is_not():
    converged = 0
    for seed in range(25):
        rng = random.Random(seed)
        grid = random_grid(rng, 6)
        readings = random_readings(rng, grid)
        try:
            result = loopy(grid, readings)
        except EdgebpError:
            continue
        converged += 1
        oracle.assert_agrees(result, oracle.solve(grid, readings))
    assert converged >= 10


@pytest.mark.slow(agents=[14])
@pytest.mark.parametrize("agents", [1, 3, 14])
def test_across_agents_it_converges_shows_nothing_before_and_then_falls_quiet(agents):
    fleet = WatchedFleet(IEEE14, agents, rules=Rules(method="loopy"))
    fleet.conditions = Conditions(delay_s=(0.0001, 0.002), duplication=0.05)
    fleet.after(0.1)
    fleet.give(*METERED)
    if agents > 1:
        assert not any(bus["angle_deg"] for bus in fleet.after(0.15)["buses"][1:])
    oracle.assert_agrees(fleet.after(6), oracle.solve(IEEE14, METERED))
    rounds = {name: fleet.estimate(name)["loopy"]["rounds"] for name in fleet.devices}
    fleet.after(2)
    assert rounds == {name: fleet.estimate(name)["loopy"]["rounds"] for name in fleet.devices}


def test_across_agents_it_survives_a_restart_and_a_death():
    grid = load_grid("ieee14")
    fleet = WatchedFleet(grid, 3, rules=Rules(method="loopy"))
    fleet.give(*METERED)
    fleet.after(1)
    for name in fleet.plan.area_named:
        fleet.kill(name) if name == "area2" else fleet.start(name, amnesic=True)
    left = [reading for reading in METERED if fleet.owner(reading) == "area3"]
    left = [reading for reading in left if reading.kind == "injection"][:1]
    fleet.give(*left)
    oracle.assert_agrees(fleet.after(12), oracle.solve(grid, left))
