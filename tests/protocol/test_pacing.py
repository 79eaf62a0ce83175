"""How often an agent publishes, at the most and at the least, as the protocol has it."""

import msgpack
import pytest

from edgebp import Branch, Bus, Grid, Reading
from edgebp.protocol.wire.topics import Publication
from harness.simulated import WatchedFleet

BUSES = Bus(1, reference=True), Bus(2), Bus(3)
LINE = Grid("line", 100.0, BUSES, (Branch(1, 2, 0.1), Branch(2, 3, 0.1)))
BELIEF, AUDIT = 0, 2


def settled():
    """A fleet at rest, and a list that gathers all that it publishes."""
    fleet, sent = WatchedFleet(LINE), []
    fleet.give(Reading("breaker", 3, 1, to_bus=2), Reading("angle", 3, 0.0, 1.0))
    fleet.after(1.9)
    fleet.listeners.append(sent.append)
    return fleet, sent


def on(sent, topic):
    return [each.payload for each in sent if each.topic == f"edgebp/line/{topic}"]


def messages(sent, link, kind):
    return [fields for fields in map(msgpack.unpackb, on(sent, f"bp/{link}")) if fields[1] == kind]


def test_at_rest_all_state_is_repeated_in_full_every_second_heartbeat():
    fleet, sent = settled()
    fleet.after(6)
    assert len(on(sent, "status/bus3")) == 12
    assert len(on(sent, "estimate/bus3")) == len(on(sent, "breaker/bus3")) == 6
    assert len(messages(sent, "bus3/bus2", AUDIT)) == 6
    assert [bool(fields[11]) for fields in messages(sent, "bus3/bus2", BELIEF)] == [True] * 6


@pytest.mark.parametrize(
    ("apart_s", "count", "beliefs", "estimates"),
    [(0.0001, 30, 8, 4), (0.003, 135, 8 + 50, 4 + 16)],  # a burst, and just over 0.4 s
)
def test_after_a_burst_beliefs_go_125_times_a_second_and_estimates_40(
    apart_s, count, beliefs, estimates
):
    fleet, sent = settled()
    for step in range(1, count + 1):
        fleet.give(Reading("angle", 3, step / 100, 1.0))
        fleet.run(fleet.now + apart_s)
    assert len(messages(sent, "bus3/bus2", BELIEF)) == beliefs
    assert len(on(sent, "estimate/bus3")) == estimates
    # What was held back follows, with no wait for a repeat.
    assert fleet.after(0.05)["buses"][2]["angle_deg"] == pytest.approx(count / 100)


def test_after_a_burst_of_4_audits_are_passed_on_10_times_a_second():
    fleet, sent = settled()
    fleet.after(1.05)
    fields = messages(sent, "bus3/bus2", AUDIT)[-1]
    sent.clear()
    for _ in range(45):
        fields[6] += 1
        fields[10] = not fields[10]
        fleet.publish(Publication("edgebp/line/bp/bus3/bus2", msgpack.packb(fields)))
        fleet.run(fleet.now + 0.01)
    assert len(messages(sent, "bus2/bus1", AUDIT)) == 4 + 4
