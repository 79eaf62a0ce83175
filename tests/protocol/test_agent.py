import json
import random
import statistics

import pytest

from edgebp.emulation.network import Conditions
from edgebp.formats.grids.load import load_grid
from edgebp.measurement.reading import Reading
from edgebp.protocol.wire import codec
from edgebp.protocol.wire.messages import BeliefMessage
from edgebp.protocol.wire.topics import Publication, Topic, level
from harness import oracle
from harness.cases import random_grid, random_readings, scada
from harness.simulated import WatchedFleet

IEEE14 = load_grid("ieee14")


def beliefs(fleet):
    """Fills with the topic, the size and the content of each belief message from now on."""
    found = []

    def hear(publication):
        topic = Topic.parse(publication.topic)
        if topic.to and isinstance(message := codec.decode(publication.payload), BeliefMessage):
            found.append((topic, len(publication.payload), message))

    fleet.listeners.append(hear)
    return found


def send(fleet, agent, document):
    fleet.publish(Publication(f"edgebp/ieee14/reading/{agent}", json.dumps(document).encode()))


@pytest.mark.seeds(15, 100)
def test_agents_reach_the_exact_estimate_in_any_order_of_delivery(seed):
    rng = random.Random(seed)
    grid = random_grid(rng)
    readings = random_readings(rng, grid)
    fleet = WatchedFleet(grid, rng.choice([None, None, rng.randint(1, len(grid.buses))]), seed=seed)
    fleet.conditions = Conditions(delay_s=(0, 0.03), duplication=0.1)
    for reading in rng.sample(readings, len(readings)):
        fleet.give(reading)
        fleet.run(fleet.now + rng.uniform(0, 0.005))
    oracle.assert_agrees(fleet.after(1.9), oracle.solve(grid, readings))
    assert not any(fleet.status(name)["dropped"] for name in fleet.devices)


def test_an_agent_hears_only_its_own_readings_and_its_neighbours():
    fleet = WatchedFleet(IEEE14)
    messages = beliefs(fleet)
    fleet.after(2)
    links = {(int(topic.agent[3:]), int(topic.to[3:])) for topic, _, _ in messages}
    assert len(links) == 2 * 13
    assert all(b in IEEE14.neighbours[a] for a, b in links)
    for name, device in fleet.devices.items():
        for topic in map(Topic.parse, device.subscribed):
            if topic.channel == "status":
                assert topic.agent == name or (int(name[3:]), int(topic.agent[3:])) in links
            else:
                assert name == (topic.to or topic.agent)


def test_the_median_belief_message_is_at_most_300_bytes_even_in_full():
    fleet = WatchedFleet(IEEE14)
    fleet.give(*scada(IEEE14, rng=random.Random(0)))
    fleet.after(1)
    messages = beliefs(fleet)
    fleet.after(1)
    assert len(messages) == 26
    assert all(message.shapes for _, _, message in messages)
    assert statistics.median(size for _, size, _ in messages) <= 300


def test_a_new_value_crosses_each_link_once_as_means_alone():
    fleet = WatchedFleet(IEEE14)
    fleet.give(*scada(IEEE14))
    fleet.after(1.1)
    messages = beliefs(fleet)
    fleet.give(Reading("injection", 3, -90.0, 1.0))
    fleet.after(0.1)
    assert [message.shapes for _, _, message in messages] == [None] * 13


def test_readings_come_as_json_singly_or_in_lists_and_a_bad_one_spoils_no_other():
    fleet = WatchedFleet(IEEE14)
    fleet.after(0.1)
    send(fleet, "bus1", {"kind": "flow", "bus": 1, "to_bus": 2, "value": 150, "std": 1})
    send(fleet, "bus3", [
        {"kind": "flow", "bus": 3, "to_bus": 9, "value": 1, "std": 1},
        {"kind": "Angle", "bus": "3", "to_bus": "", "circuit": None, "value": "-12", "std": 0.1},
        {"kind": "angle", "bus": 4, "value": 1, "std": 1},
    ])  # fmt: skip
    good = [Reading("flow", 1, 150, 1, to_bus=2), Reading("angle", 3, -12, 0.1)]
    oracle.assert_agrees(fleet.after(1), oracle.solve(IEEE14, good))
    assert fleet.status("bus3")["dropped"] == {"reading": 2}
    assert "a reading at bus 4 must go to bus4" in fleet.status("bus3")["problems"][0]


def test_a_late_reading_does_not_replace_a_newer_one_unless_the_clock_was_set_back():
    fleet = WatchedFleet(IEEE14)
    fleet.after(0.1)
    for time, value, wait_s, shown in [
        ("2030-01-01T00:00:10Z", -1, 1, -1),
        ("2030-01-01T00:00:05Z", -2, 6, -1),
        ("2029-01-01T00:00:00Z", -3, 1, -3),
    ]:
        send(fleet, "bus2", {"kind": "angle", "bus": 2, "value": value, "std": 1, "time": time})
        assert fleet.after(wait_s)["buses"][1]["angle_deg"] == pytest.approx(shown)


def test_a_grids_name_stays_one_topic_level():
    assert level("north/south+#1 é\n") == "north%2Fsouth%2B%231 é%0A"
