"""An island loses its supply and gets it back, while its meters go on reading noise."""

import pytest

from edgebp import Reading, load_grid
from harness.scanned import AT_BRANCHES, AT_BUSES, Scanned, feeder, power_flow

pytestmark = pytest.mark.filterwarnings("ignore")  # the peer's

FEEDER, FAR_END = feeder(8), (5, 6, 7, 8)


def meters(grid, std, *, ammeters=False, no_voltmeter=()):
    stds = {(kind, bus, None): std for bus in grid.position for kind in AT_BUSES[1:]}
    stds |= {("voltage", bus, None): 0.004 for bus in grid.position if bus not in no_voltmeter}
    for b in grid.branches:
        stds |= {(kind, b.from_bus, b.to_bus): std for kind in AT_BRANCHES}
        stds |= {("current", b.from_bus, b.to_bus): 1.0} if ammeters else {}
    return stds


CASES = {
    "feeder": (FEEDER, FAR_END, meters(FEEDER, 0.02), {}),
    "ammeters": (FEEDER, FAR_END, meters(FEEDER, 0.02, ammeters=True), {}),
    "one voltmeter": (FEEDER, FAR_END, meters(FEEDER, 0.02, no_voltmeter=(5, 6, 7)), {}),
    "mesh": (IEEE14 := load_grid("ieee14"), (12, 13, 14), meters(IEEE14, 0.5), {}),
    "model error": (FEEDER, FAR_END, meters(FEEDER, 0.02), {"model_error": 5}),
}


def breakers(grid, island, closed):
    ends = [(b.from_bus, b.to_bus) for b in grid.branches]
    cut = [(near, far) for near, far in ends if (near in island) != (far in island)]
    return [Reading("breaker", near, closed, to_bus=far) for near, far in cut]


@pytest.mark.slow(agents=[4])
@pytest.mark.parametrize("agents", [0, 4])
@pytest.mark.parametrize("case", CASES)
def test_the_grid_is_good_and_right_while_an_island_is_dead_and_once_it_is_back(case, agents):
    grid, island, stds, prior = CASES[case]
    scanned = Scanned(grid, stds, 1, agents=agents, timed=True, **prior)
    scanned.scan(power_flow(grid))
    for dead in island, ():
        true = power_flow(grid, dead)
        scanned.give(*breakers(grid, island, closed=int(not dead)))
        first = scanned.scan(true, looks=4)
        later = [look for _ in range(4) for look in scanned.scan(true, looks=4)]
        assert {look.verdict for look in later} == {"good"}
        assert max(look.worst(true) for look in first + later if look.verdict == "good")[0] < 5
        assert all(later[-1].values["injection", bus, None][0] == 0 for bus in dead)


def test_a_dead_islands_voltmeters_are_not_biased_toward_the_grid_file():
    scanned = Scanned(FEEDER, meters(FEEDER, 0.02) | {("voltage", b, None): 0.02 for b in FAR_END})
    scanned.give(*breakers(FEEDER, FAR_END, closed=0))
    [look] = scanned.scan(power_flow(FEEDER, FAR_END))
    assert [look.values["voltage", b, None][0] for b in FAR_END] == pytest.approx([0] * 4, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("key", [("flow", 6, 7), ("injection", 7, None), ("current", 6, 7)])
def test_power_in_a_dead_island_is_a_conflict(key):
    scanned = Scanned(FEEDER, stds := meters(FEEDER, 0.02, ammeters=True), 0)
    scanned.give(*breakers(FEEDER, FAR_END, closed=0))
    [look] = scanned.scan(power_flow(FEEDER, FAR_END) | {key: 20 * stds[key]})
    assert (look.verdict, look.bad_data[0]) == ("suspect", key)


def test_a_dead_island_behind_breakers_that_read_closed_is_suspect():
    [look] = Scanned(FEEDER, meters(FEEDER, 0.02), 0).scan(power_flow(FEEDER, FAR_END))
    assert look.verdict == "suspect"


@pytest.mark.slow
@pytest.mark.parametrize("case", ["feeder", "ammeters"])
def test_a_monitor_confirms_the_work_of_agents_in_a_dead_island(case):
    scanned = Scanned(FEEDER, CASES[case][2], 1, agents=4)
    scanned.fleet.check()
    scanned.give(*breakers(FEEDER, FAR_END, closed=0))
    for _ in range(3):
        scanned.scan(power_flow(FEEDER, FAR_END))
        scanned.fleet.after(4)
        assert list(scanned.fleet.check().agents.values()) == [True] * 4
