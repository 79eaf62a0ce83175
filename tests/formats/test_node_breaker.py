"""Nodes and switches: one substation in every format, against pypowsybl's power flow of it."""

import cmath
import math
import random
from collections import Counter
from functools import cache

import pytest

from edgebp import Estimator, Reading, load_grid, save_grid
from edgebp.cli import main
from edgebp.formats.grids.topology.assembly import assemble
from edgebp.formats.grids.topology.wiring import (
    Attachment,
    FiledBus,
    Switch,
    SwitchNode,
    Terminal,
    TwoPort,
    Wiring,
)
from edgebp.grid.build import build_grid
from edgebp.measurement.models import AC
from harness import switchyard
from harness.simulated import WatchedFleet

KINDS = ["xiidm", "raw", "16 EQ,TP,SSH,SV", "100 EQ,TP,SSH,SV", "16 EQ,SSH", "100 EQ,SSH"]

solved = cache(lambda *opened: switchyard.build(opened))


def named(grid, name):
    (branch,) = (branch for branch in grid.branches if branch.name == name)
    return branch


def breaker(grid, name, closed):
    branch = named(grid, name)
    circuit = grid.circuits[grid.branches.index(branch)]
    return Reading("breaker", branch.from_bus, closed, to_bus=branch.to_bus, circuit=circuit)


def assert_right(result, network, grid):
    expected = switchyard.voltages(network, grid)
    found = {
        bus["bus"]: cmath.rect(bus["voltage_pu"], math.radians(bus["angle_deg"]))
        for bus in result["buses"]
        if bus["bus"] in expected
    }
    assert found == pytest.approx(expected, abs=2e-6)  # a closed coupler is of 1e-6 p.u.
    assert result["bad_data"] == []


def estimated(estimator, readings):
    for reading in readings:
        estimator.feed(reading)
    return estimator.estimate().to_json() | estimator.audit().to_json()


@pytest.mark.parametrize("kind", KINDS)
def test_a_coupler_that_opens_makes_two_buses_with_no_reading_lost(kind, tmp_path):
    grid = load_grid(switchyard.write(solved(), kind, tmp_path), couplers=True)
    assert (len(grid.buses), len(grid.branches)) == (4, 5)
    estimator = Estimator(grid, model="ac")
    for closed, network in (1, solved()), (0, solved("COUPLER")), (1, solved()):
        readings = switchyard.readings(network, grid)
        assert_right(
            estimated(estimator, [breaker(grid, "COUPLER", closed), *readings]), network, grid
        )
        assert len(estimator.audit().residuals) == len(readings)
    apart = switchyard.voltages(solved("COUPLER"), grid)
    assert abs(apart[named(grid, "W1").from_bus] - apart[named(grid, "W2").from_bus]) > 0.005


@pytest.mark.parametrize("agents", [None, 2], ids=["an agent to a busbar", "two agents"])
def test_a_fleet_follows_a_coupler(agents, tmp_path):
    raw = switchyard.write(solved(), "raw", tmp_path)
    assert main(["convert", str(raw), "--couplers", "-o", str(tmp_path / "grid.json")]) == 0
    grid = load_grid(tmp_path / "grid.json")
    fleet = WatchedFleet(grid, agents, model=AC)
    for closed, network in (1, solved()), (0, solved("COUPLER")), (1, solved()):
        readings = switchyard.readings(network, grid)
        fleet.give(breaker(grid, "COUPLER", closed), *readings)
        result = fleet.after(8)
        assert_right(result, network, grid)
        assert result["verdict"] == "good"
        assert result["chi_square"]["degrees_of_freedom"] == len(readings) - 7


@pytest.mark.parametrize("kind", KINDS)
def test_a_closed_coupler_is_one_bus_unless_it_is_asked_for(kind, tmp_path):
    path = switchyard.write(solved(), kind, tmp_path)
    grid, parted = load_grid(path), load_grid(path, couplers=True)
    assert (len(grid.buses), len(grid.branches)) == (3, 4)
    assert [bus.id for bus in parted.buses[:3]] == [bus.id for bus in grid.buses]
    result = estimated(Estimator(grid, model="ac"), switchyard.readings(solved(), grid))
    assert_right(result, solved(), grid)


def test_xiidm_keeps_a_coupler_that_it_marks_as_retained(tmp_path):
    network = switchyard.build()
    network.update_switches(id="COUPLER", retained=True)
    assert named(load_grid(switchyard.write(network, "xiidm", tmp_path)), "COUPLER").in_service


@pytest.mark.parametrize("kind", KINDS)
def test_a_coupler_that_the_file_has_open_is_open_and_can_close(kind, tmp_path):
    grid = load_grid(switchyard.write(solved("COUPLER"), kind, tmp_path))
    estimator = Estimator(grid, model="ac")
    readings = switchyard.readings(solved("COUPLER"), grid)
    assert_right(estimated(estimator, readings), solved("COUPLER"), grid)
    readings = [breaker(grid, "COUPLER", 1), *switchyard.readings(solved(), grid)]
    assert_right(estimated(estimator, readings), solved(), grid)


def test_a_line_behind_an_open_breaker_charges_from_its_far_end_and_can_close(tmp_path):
    grid = load_grid(switchyard.write(solved("E1 CB"), "xiidm", tmp_path))
    assert named(grid, "E1").energised_from == grid.find_bus("EAST")
    estimator = Estimator(grid, model="ac")
    readings = switchyard.readings(solved("E1 CB"), grid)
    assert_right(estimated(estimator, readings), solved("E1 CB"), grid)
    readings = [breaker(grid, "E1", 1), *switchyard.readings(solved(), grid)]
    assert_right(estimated(estimator, readings), solved(), grid)


@pytest.mark.parametrize("kind", ["xiidm", "raw", "100 EQ,SSH"])
def test_busbars_keep_their_numbers_when_converted_with_the_coupler_open(kind, tmp_path):
    (tmp_path / "later").mkdir()
    before = load_grid(switchyard.write(solved(), kind, tmp_path), couplers=True)
    save_grid(before, out := tmp_path / "grid.json")
    later = switchyard.write(solved("COUPLER"), kind, tmp_path / "later")
    assert main(["convert", str(later), "--couplers", "-o", str(out)]) == 0
    for line in switchyard.LINES:
        was, now = named(before, line), named(load_grid(out), line)
        assert (now.from_bus, now.to_bus) == (was.from_bus, was.to_bus)


def joined(pairs, members):
    """The groups of `members` that the pairs make, through anything."""
    group = {}
    for first, second in pairs:
        merged = group.get(first, {first}) | group.get(second, {second})
        group |= dict.fromkeys(merged, merged)
    groups = {frozenset(group.get(each, {each}) & members) for each in members}
    return {each for each in groups if len(each) > 1}


@pytest.mark.parametrize("couplers", [False, True])
def test_in_any_switchyard_the_same_lines_are_joined_as_by_its_switches(couplers):
    sizes = Counter()
    for seed in range(300):
        rng = random.Random(seed)
        nodes = [
            SwitchNode(id=str(n), busbar=rng.random() < 0.15) for n in range(rng.randint(2, 9))
        ]
        yard, far = FiledBus(number=1, nodes=nodes), FiledBus(number=2, kind=3)
        pairs = [(node, rng.choice(nodes[:at])) for at, node in enumerate(nodes) if at]
        pairs += [rng.sample(nodes, 2) for _ in range(rng.randint(0, 3))]
        switches = [
            Switch(tuple(Terminal(yard, n) for n in pair), rng.random() < 0.7, rng.random() < 0.5)
            for pair in pairs
        ]
        places = {f"line {n}": rng.choice(nodes) for n in range(rng.randint(2, 6))}
        lines = [
            TwoPort((Terminal(yard, node), Terminal(far)), {"x": 0.1}, {"name": name})
            for name, node in places.items()
        ]
        wiring = Wiring("yard", 100, [yard, far], [Attachment(Terminal(far))], lines + switches)
        grid = build_grid("yard", assemble(wiring, couplers=couplers))

        closed = [[end.node for end in each.ends] for each in switches if each.closed]
        links = [(b.name or b.to_bus, b.from_bus) for b in grid.branches if b.in_service]
        assert joined(links, set(places)) == joined([*closed, *places.items()], set(places)), seed
        sizes[len(grid.buses)] += 1
    assert len(sizes) > 2
