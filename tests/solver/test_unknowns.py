"""An unknown of a new kind needs no change to the solver, the diagnosis or the protocol."""

import random
from dataclasses import replace

import numpy as np
import pytest

from edgebp import load_grid
from edgebp.measurement.models import AC
from edgebp.measurement.prior import Parameter
from edgebp.measurement.reading import locate
from harness import oracle
from harness.cases import fed, scada
from harness.feeders import Feeder
from harness.simulated import WatchedFleet


def estimated(fleet):
    """The value and the standard deviation of the one parameter, from the agent that owns it."""
    (found,) = (p for d in fleet.devices.values() for p in d.agent.home.area.parameters().values())
    return found


@pytest.mark.parametrize("agents", [None, 3])
@pytest.mark.parametrize("shifted", [[20], [2, 20, 50]], ids=["one meter", "three far apart"])
def test_a_fleet_estimates_an_offset_of_meters_exactly(shifted, agents):
    grid = load_grid("ieee14")
    readings = scada(grid, rng=random.Random(0))
    for at in shifted:
        readings[at] = replace(readings[at], value=readings[at].value + 12)
    slopes = {(locate(readings[at], grid), ""): 1.0 for at in shifted}
    fleet = WatchedFleet(grid, agents, parameters=[Parameter("offset", 2, 30.0, slopes)])
    fleet.give(*readings)
    result = fleet.after(2)

    # A dense solve for the 13 free angles and the offset, whose own row comes last.
    network, rows = oracle.Network(grid, range(20)), np.zeros((len(readings) + 1, 15))
    for row, r in zip(rows, readings, strict=False):
        terms, _ = network.row(r.kind, r.bus, r.to_bus and oracle.branch_of(grid, r))
        row[:14] = [float(slope) for slope in terms]
    rows[shifted, 14], rows[-1, 14] = 1.0, 1 / 30
    inverse = np.linalg.pinv(rows[:, 1:])
    values, stds = inverse @ [*(r.value for r in readings), 0], np.linalg.norm(inverse, axis=1)

    assert estimated(fleet) == pytest.approx((values[-1], stds[-1]), rel=1e-9)
    assert [bus["angle_deg"] for bus in result["buses"][1:]] == pytest.approx(values[:-1], rel=1e-9)
    assert [bus["std_deg"] for bus in result["buses"][1:]] == pytest.approx(stds[:-1], rel=1e-9)
    assert result["verdict"] == "good"


@pytest.mark.seeds(1, 4)
def test_on_a_feeder_in_ac_one_meters_offset_comes_to_the_same_as_more_noise(seed):
    feeder = Feeder(seed)
    grid, readings = feeder.grid, feeder.readings()
    head = next(at for at, each in enumerate(readings) if each.kind == "flow")
    sound, std = readings[head], 40 * readings[head].std
    readings[head] = replace(sound, value=sound.value + std)
    offset = Parameter("offset", grid.buses[-1].number, std, {(locate(sound, grid), ""): 1.0})
    fleet = WatchedFleet(grid, 4, model=AC, zero_injection=True, parameters=[offset])
    fleet.check()
    for error in 0.0, 0.1:
        readings[0] = replace(readings[0], value=readings[0].value + error)
        fleet.give(*readings)
        noisy = [*readings[:head], replace(readings[head], std=np.hypot(sound.std, std))]
        alike = fed(grid, noisy + readings[head + 1 :], model="ac", zero_injection=True)
        result, estimate = fleet.after(6), alike.estimate()
        flows = np.array([(row["flow_mw"], row["std_mw"]) for row in result["branches"]]).T
        assert (np.abs(flows[0] - estimate.flows_mw) <= 0.01 * estimate.flow_stds_mw + 1e-9).all()
        assert flows[1] == pytest.approx(estimate.flow_stds_mw, rel=1e-3, abs=1e-9)
        assert result["verdict"] == alike.audit().verdict
        found = fleet.check()
        causes = [
            [(e.cause, e.kind, e.bus) for e in each.diagnosis[:1]]
            for each in (found, alike.audit())
        ]
        assert causes[0] == causes[1]
        assert all(found.agents.values())


def test_a_parameter_is_part_of_the_fingerprint():
    grid = load_grid("ieee14")
    options = [[], [Parameter("p", 2, 1.0, {})], [Parameter("p", 2, 2.0, {})]]
    assert (
        len({WatchedFleet(grid, parameters=p, start=False).plan.fingerprint for p in options}) == 3
    )
