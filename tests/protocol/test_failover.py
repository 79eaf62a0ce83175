"""Who counts as alive, and who stands in for the rest, as docs/reference/fleet.md has it."""

import json
from itertools import pairwise

import pytest

from edgebp import Branch, Bus, Grid
from edgebp.measurement.prior import Prior
from edgebp.protocol.agent import Agent
from edgebp.protocol.plan import Plan
from harness.simulated import WatchedFleet


def radial(*ends):
    """A grid with no loop is its own tree."""
    numbers = sorted({bus for pair in ends for bus in pair})
    buses = [Bus(number, reference=number == numbers[0]) for number in numbers]
    return Grid("radial", 100.0, buses, [Branch(*pair, 0.1) for pair in ends])


def hosts(fleet):
    online = fleet.view.online(fleet.now)
    return {name: found for name in online if (found := fleet.status(name)["hosts"])}


@pytest.mark.parametrize("will", [True, False])
@pytest.mark.parametrize(
    ("ends", "dead", "host"),
    [
        ([(1, 2), (2, 3)], [2], 1),
        ([(7, 1), (1, 10)], [1], 7),  # by number, not by name
        ([(9, 5), (9, 3), (9, 8)], [9], 3),
        (list(pairwise([1, 6, 2, 3, 4, 5])), [2, 3, 4], 5),  # bus 1 does not border on them
    ],
)
def test_the_lowest_live_bus_around_a_silent_group_hosts_all_of_it(ends, dead, host, will):
    fleet, names, claims = WatchedFleet(radial(*ends)), [f"bus{bus}" for bus in dead], set()
    fleet.after(1.2)
    for name in names:
        fleet.kill(name, will=will)
    for _ in range(50):
        fleet.after(0.1)
        claims |= hosts(fleet).keys()
    assert claims == {f"bus{host}"}
    assert hosts(fleet) == {f"bus{host}": names}
    assert all(each["missing"] == names for each in fleet.estimates().values())
    for name in names:
        fleet.start(name)
    fleet.after(1)
    assert hosts(fleet) == {}


class Watcher:
    """The agent of bus 1. The test plays its broker and its only neighbour."""

    def __init__(self):
        self.plan, self.now = Plan(Prior(radial((1, 2)))), 0.0
        self.agent = Agent(self.plan, "bus1", boot=1, now=0.0)
        self.agent.connected(0.0)
        self.status = {}
        self.beat()
        self.hear()

    def poll(self, echo=True):
        sent = self.agent.poll(self.now, self.now)
        for topic, payload, _ in sent:
            if "/status/" in topic:
                self.status = json.loads(payload)
                if echo:
                    self.agent.receive(topic, payload, self.now)
        return sent + self.poll(echo) if sent else []

    def beat(self, count=1, echo=True):
        sent = []
        for _ in range(count):
            self.now += 0.5
            sent += self.poll(echo)
        return sent

    def hear(self, name="bus2", retained=False, **fields):
        status = {"state": "online", "version": 1, "fingerprint": self.plan.fingerprint_hex}
        status |= {"boot": 7, "beat": 10, "connections": 2, "uptime_s": 5.0} | fields
        topic = self.plan.topic("status", name)
        self.agent.receive(topic, json.dumps(status).encode(), self.now, retained=retained)
        return self.poll()

    @property
    def standing_in(self):
        return self.status["hosts"] == ["bus2"]


@pytest.fixture
def watcher():
    return Watcher()


def test_a_neighbour_is_silent_once_it_has_missed_five_heartbeats(watcher):
    watcher.beat(4)
    assert not watcher.standing_in
    watcher.beat()
    assert watcher.standing_in


@pytest.mark.parametrize(
    ("boot", "connections", "counts"), [(7, 2, True), (7, 1, False), (8, 2, False)]
)
def test_a_will_counts_only_if_it_is_of_the_last_heartbeat(watcher, boot, connections, counts):
    watcher.hear(state="offline", boot=boot, connections=connections)
    assert watcher.standing_in == counts


@pytest.mark.parametrize(
    ("status", "alive"),
    [
        ({"beat": 11}, True),
        ({"beat": 1, "boot": 6}, True),
        ({"beat": 10}, False),
        ({"beat": 9}, False),
        ({"beat": 11, "retained": True}, False),
        ({"beat": 11, "fingerprint": "00000000"}, False),
        ({"beat": 11, "version": 2}, False),
    ],
)
def test_only_a_new_live_heartbeat_of_this_fleet_is_a_sign_of_life(watcher, status, alive):
    watcher.beat(5)
    watcher.hear(**status)
    assert watcher.standing_in != alive


def test_an_agent_that_loses_every_other_heartbeat_of_its_own_takes_nobody_for_dead(watcher):
    for _ in range(8):
        watcher.beat(echo=False)
        watcher.beat()
    assert not watcher.standing_in


def test_after_reconnecting_an_agent_gives_its_neighbours_time_to_do_the_same(watcher):
    watcher.beat(4)
    watcher.agent.disconnected()
    watcher.agent.connected(watcher.now)
    watcher.beat(4)
    assert not watcher.standing_in
    watcher.beat()
    assert watcher.standing_in


def test_a_broker_is_given_up_after_seven_heartbeats_of_silence(watcher):
    watcher.beat(6, echo=False)
    assert not watcher.agent.heartbeats.deserted
    watcher.beat(echo=False)
    assert watcher.agent.heartbeats.deserted


@pytest.mark.parametrize("news", [{}, {"boot": 8}, {"connections": 3}, {"hosts": ["bus3"]}])
def test_a_peer_that_may_have_missed_something_is_sent_it_at_once(watcher, news):
    watcher.now += 0.1
    sent = watcher.hear(beat=11, **news)
    assert any("/bp/" in each.topic for each in sent) == bool(news)


@pytest.mark.parametrize(("uptime_s", "stands_by"), [(60.0, True), (0.1, False)])
def test_the_younger_of_two_namesakes_stands_by_while_the_elder_lives(watcher, uptime_s, stands_by):
    for beat in (10, 11):
        watcher.hear("bus1", beat=beat, uptime_s=uptime_s, pid=123)
    assert (watcher.beat(4) == []) == stands_by
    assert watcher.beat()
    problem = "a second agent is running as bus1 (process 123)"
    assert any(line.startswith(problem) for line in watcher.status["problems"])


@pytest.mark.parametrize(("behind", "dropped"), [(2, {}), (3, {"flood": 2})])
def test_three_beats_behind_an_agent_drops_what_exceeds_256_kb_a_beat(watcher, behind, dropped):
    watcher.beat(behind, echo=False)
    topic, padded = watcher.plan.topic("reading", "bus1"), b"[]".ljust(100_000)
    for _ in range(4):
        watcher.agent.receive(topic, padded, watcher.now)
    watcher.beat()
    assert watcher.status["dropped"] == dropped


@pytest.mark.parametrize(("arriving", "unheard"), [(True, []), (False, ["bus2"])])
def test_a_neighbour_whose_messages_are_dropped_in_a_flood_is_still_heard(
    watcher, arriving, unheard
):
    watcher.beat(3, echo=False)
    topic = watcher.plan.topic
    for beat in range(11, 23):
        watcher.agent.receive(topic("reading", "bus1"), b"[]".ljust(300_000), watcher.now)
        if arriving:
            watcher.agent.receive(topic("bp", "bus2", "bus1"), b"never decoded", watcher.now)
        watcher.hear(beat=beat, speaks_to=["bus1"])
        watcher.beat(echo=False)
    assert watcher.status["dropped"] == {"flood": 12 * (1 + arriving)}
    assert watcher.status.get("unheard", []) == unheard
