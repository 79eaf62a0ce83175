"""How agents settle a breaker's state, seen on their topics and in the flow of its branch."""

import json

import pytest

from edgebp import Branch, Bus, Grid, Reading
from edgebp.protocol.wire.topics import Publication
from harness.simulated import WatchedFleet


class Pair(WatchedFleet):
    def __init__(self, in_service=True):
        buses = Bus(1, reference=True), Bus(2)
        super().__init__(Grid("pair", 100.0, buses, [Branch(1, 2, 0.1, in_service=in_service)]))
        self.retained = {}
        self.listeners.append(lambda sent: self.retained.update({sent.topic: sent.payload}))
        self.give(Reading("flow", 1, 30.0, 1.0, to_bus=2))
        self.after(0.1)

    def read(self, closed, bus=2):
        self.give(Reading("breaker", bus, int(closed), to_bus=3 - bus))

    def replay(self, closed, version, fingerprint=None):
        """What an earlier run of bus 2 left on its topic."""
        row = {"bus": 2, "to_bus": 1, "circuit": 1, "closed": closed, "version": version}
        document = {"fingerprint": fingerprint or self.plan.fingerprint_hex, "breakers": [row]}
        self.publish(Publication(self.plan.topic("breaker", "bus2"), json.dumps(document).encode()))
        self.after(0.1)

    def listed(self, name="bus2"):
        self.after(1)
        rows = json.loads(self.retained[self.plan.topic("breaker", name)])["breakers"]
        return [(row["bus"], row["closed"], row["version"]) for row in rows]

    def conducts(self):
        self.after(1)
        assert all(each["current"] for each in self.estimates().values())
        return self.estimate("bus1")["branches"][0]["flow_mw"] != 0


def test_a_version_rises_with_each_change_and_not_with_each_reading():
    fleet = Pair()
    for closed, version in ((True, 1), (True, 1), (False, 2), (False, 2), (True, 3)):
        fleet.read(closed)
        assert fleet.listed() == [(2, closed, version)]
        assert fleet.conducts() == closed


def test_an_agent_lists_only_its_own_breakers():
    fleet = Pair()
    fleet.read(False, bus=1)
    fleet.read(False, bus=2)
    assert fleet.listed("bus1") == [(1, False, 1)]
    assert fleet.listed("bus2") == [(2, False, 1)]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("winner", "loser"),
    [((True, 4), (False, 3)), ((False, 4), (True, 3)), ((False, 3), (True, 3))],
)
def test_the_highest_version_wins_and_between_equals_open(winner, loser, order):
    fleet = Pair()
    for state in (winner, loser)[::order]:
        fleet.replay(*state)
    assert fleet.listed() == [(2, *winner)]
    assert fleet.conducts() == winner[0]


def test_what_an_agent_has_read_since_it_started_outbids_an_echo_from_before():
    fleet = Pair()
    fleet.read(True)
    fleet.replay(False, 6)
    assert fleet.listed() == [(2, True, 7)]
    assert fleet.conducts()


def test_the_breakers_of_another_plan_are_ignored():
    fleet = Pair()
    fleet.replay(False, 6, fingerprint="00000000")
    assert fleet.conducts()


def test_a_first_report_closes_a_branch_that_the_file_has_out_of_service():
    fleet = Pair(in_service=False)
    assert not fleet.conducts()
    fleet.read(True)
    assert fleet.conducts()
