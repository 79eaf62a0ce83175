"""Taps, shunts and currents among agents."""

import json
import random
from dataclasses import replace

import pytest

from edgebp import Reading
from edgebp.emulation.fed import FedReadings
from edgebp.emulation.network import Conditions
from edgebp.measurement.ageing import Ageing
from edgebp.measurement.models import AC
from edgebp.protocol import memory
from edgebp.protocol.agent import Agent
from edgebp.protocol.wire import documents
from edgebp.protocol.wire.topics import Publication
from harness.ac_peers import state_of
from harness.equipped import TRANSFORMER, EquippedCase, shunt, tap
from harness.simulated import WatchedFleet

pytestmark = pytest.mark.filterwarnings("ignore")  # the peers'

BEFORE, AFTER = EquippedCase(), EquippedCase(-6, 2)


def running(**options):
    fleet = WatchedFleet(BEFORE.grid, model=AC, **options)
    fleet.give(*BEFORE.scada(), tap(0), shunt(1))
    fleet.after(2)
    return fleet


def verdicts(fleet):
    return {estimate["verdict"] for estimate in fleet.estimates().values()}


def ratios(fleet, *names):
    boards = (fleet.devices[name].agent.equipment for name in names)
    return [round(board.grid_state.branches[TRANSFORMER].tap, 6) for board in boards]


@pytest.mark.slow(victim=[7, 9])
@pytest.mark.parametrize(("reader", "victim"), [(4, 4), (7, 7), (4, 7), (4, 9)])
def test_a_fleet_follows_a_move_and_keeps_it_when_an_agent_dies(reader, victim):
    fleet, readings = running(), AFTER.scada(rng=random.Random(0))
    fleet.conditions = Conditions(delay_s=(0, 0.01), duplication=0.1)
    fleet.give(tap(-6, reader), shunt(2), *readings)
    assert AFTER.verdict(readings, fleet.after(4)) == "right"
    assert verdicts(fleet) == {"good"}

    fleet.kill(f"bus{victim}", will=False)
    assert AFTER.verdict([r for r in readings if r.bus != victim], fleet.after(6)) == "right"
    fleet.start(f"bus{victim}")  # with no memory
    fleet.after(4)
    fleet.give(*(r for r in readings if r.bus == victim))
    assert AFTER.verdict(readings, fleet.after(4)) == "right"


def test_of_two_ends_that_read_one_changer_the_later_counts():
    fleet = running()
    for position, bus, ratio in (2, 4, 1.003), (4, 7, 1.028), (-2, 4, 0.953), (0, 7, 0.978):
        fleet.give(tap(position, bus))
        fleet.after(0.2)
        assert ratios(fleet, "bus4", "bus7") == [ratio, ratio]


def test_a_position_read_after_a_restart_beats_its_echo():
    fleet = running()
    for position in (1, 2, 3):
        fleet.give(tap(position))
    fleet.after(1)
    fleet.kill("bus4")
    fleet.start("bus4")
    fleet.give(tap(8))
    fleet.after(6)
    assert ratios(fleet, "bus4", "bus7") == [1.078, 1.078]


def test_a_move_is_an_event_for_the_agents_near_it():
    fleet, rng = WatchedFleet(BEFORE.grid, 4, model=AC, ageing=Ageing()), random.Random(1)
    for _ in range(8):
        fleet.give(*BEFORE.scada(rng=rng))
        fleet.after(1)
    assert verdicts(fleet) == {"good"}
    fleet.give(tap(-6), shunt(2))
    result = fleet.after(0.3)
    assert verdicts(fleet) == {"settling"}
    for bus, true in zip(result["buses"], AFTER.voltages, strict=True):
        assert abs(bus["voltage_pu"] - true) < 4 * bus["std_pu"]
    for _ in range(6):
        fleet.give(*AFTER.scada(rng=rng))
        fleet.after(1)
    assert verdicts(fleet) == {"good"}


def test_whoever_fed_the_positions_knows_the_digest_and_each_changes_it():
    fleet, seen = WatchedFleet(BEFORE.grid, 5, model=AC), set()
    fed, (areas,) = FedReadings(fleet.plan), fleet.plan.parts
    opened, closed = Reading("breaker", 2, 0, to_bus=3), Reading("breaker", 3, 1, to_bus=2)
    for reading in (tap(2), tap(3, 7), shunt(0), opened, closed):
        fleet.give(reading)
        fed.record(reading, fleet.now)
        fleet.after(1)
        (digest,) = {estimate["digest"] for estimate in fleet.estimates().values()}
        assert digest == fed.digest(areas, (), fleet.now)
        assert digest not in seen
        seen.add(digest)


def test_a_line_that_opens_at_one_end_is_estimated_as_in_one_process():
    fleet = WatchedFleet(BEFORE.grid, model=AC)
    readings = [r for r in BEFORE.scada() if r.to_bus is None]
    readings += Reading("breaker", 3, 1, to_bus=2), Reading("breaker", 2, 0, to_bus=3)
    for reading in readings:
        fleet.give(reading)
        fleet.after(0.01)
    result, alone = fleet.after(4), BEFORE.estimator(readings).estimate().to_json()
    assert state_of(result) == pytest.approx(state_of(alone), abs=1e-6)
    assert alone["branches"][2]["to_flow_mvar"] < -3
    expected = alone["branches"][2] | {"energised_from": 3}
    assert result["branches"][2] == pytest.approx(expected, abs=1e-5)


def test_positions_are_retained_and_remembered():
    fleet, retained = running(), {}
    fleet.listeners.append(lambda sent: retained.update({sent.topic: sent.payload}))
    fleet.give(tap(-6), shunt(2))
    fleet.after(1)
    assert json.loads(retained[fleet.plan.topic("breaker", "bus9")])["positions"] == [
        {"kind": "shunt", "bus": 9, "to_bus": None, "circuit": 1, "position": 2, "version": 2}
    ]
    saved = documents.dump(memory.remember(fleet.devices["bus7"].agent, fleet.now))
    restarted = Agent(fleet.plan, "bus7", boot=1, now=0.0)
    assert memory.recall(restarted, json.loads(saved), 1.0, 0.0) == []
    assert restarted.equipment.grid_state.branches[TRANSFORMER].tap == pytest.approx(0.903)


def test_an_agent_whose_file_lacks_the_changer_says_so_and_nobody_is_good():
    fleet = running()
    grid = BEFORE.grid
    bare = replace(grid, branches=[replace(b, tap_changers=()) for b in grid.branches])
    fleet.devices["bus7"].agent.equipment.grid = bare
    fleet.give(tap(1))
    fleet.after(3)
    assert "good" not in verdicts(fleet)
    assert "no tap changer" in fleet.status("bus7")["problems"][0]


def test_readings_over_mqtt_may_name_their_places():
    fleet = WatchedFleet(BEFORE.grid, model=AC)
    fleet.after(1)
    given = [
        {"kind": "tap", "bus": "Elm", "to_bus": "larch", "circuit": "T1", "value": 2},
        {"kind": "current", "bus": "Elm", "to_bus": 5, "value": 250, "std": 2},
        {"kind": "voltage", "bus": "Elms", "value": 1, "std": 0.01},
    ]
    fleet.publish(Publication(fleet.plan.topic("reading", "bus4"), json.dumps(given).encode()))
    (held,) = fleet.after(3)["readings"]
    assert (held["kind"], held["bus"], held["to_bus"]) == ("current", 4, 5)
    assert ratios(fleet, "bus7") == [1.003]
    assert "did you mean 'Elm'" in fleet.status("bus4")["problems"][0]


@pytest.mark.seeds(1, 6)
def test_agents_reach_the_least_squares_estimate_with_current_phasors(seed):
    rng = random.Random(seed)
    stds = {"voltage": 0.002, "angle": 0.02, "current": 2.0, "current_angle": 0.2}
    readings = [r for r in BEFORE.scada(0.5, rng) if r.kind != "voltage"]
    readings += BEFORE.meters(stds, (2, 6, 9), stds, rng) + BEFORE.meters(
        ["current"], (3, 13), stds, rng
    )
    fleet = WatchedFleet(BEFORE.grid, seed=seed, model=AC)
    fleet.conditions = Conditions(delay_s=(0, 0.01))
    fleet.give(*readings)
    assert BEFORE.verdict(readings, fleet.after(8)) == "right"
