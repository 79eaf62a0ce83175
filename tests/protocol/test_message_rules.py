"""The numbered rules of docs/reference/protocol.md, tried with altered copies of a real message."""

import json
import struct

import msgpack
import pytest

from edgebp import Branch, Bus, Grid, Reading
from edgebp.protocol.wire.topics import Publication
from harness.simulated import WatchedFleet

BUSES = Bus(1, reference=True), Bus(2), Bus(3)
LINE = Grid("line", 100.0, BUSES, (Branch(1, 2, 0.1), Branch(2, 3, 0.1)))
BELIEF, AUDIT = 0, 2
PLACES = {"boot": 5, "sequence": 6, "form": 7, "digest": 8, "means": 10, "shapes": 11, "notes": 12}
PLACES |= {"findings": 9}


class Tapped(WatchedFleet):
    """Settled, and just past a repeat. The test speaks on the link from bus 3 to bus 2."""

    def __init__(self):
        super().__init__(LINE)
        self.last, self.published = {}, {}
        self.listeners.append(self._record)
        self.after(1.6)
        self.real = dict(self.last)
        self.boot, self.sequence, self.form = self.real[BELIEF][5:8]

    def estimate(self, name):
        """Its last, even if that is not current."""
        return json.loads(self.published[self.plan.topic("estimate", name)])

    def _record(self, sent):
        self.published[sent.topic] = sent.payload
        if sent.topic.endswith("bp/bus3/bus2"):
            fields = msgpack.unpackb(sent.payload)
            self.last[fields[1]] = fields

    def say(self, kind=BELIEF, publisher="bus3", **changes):
        """Gives the estimate of bus 2 that follows."""
        fields = list(self.real[kind])
        for name, value in ({"sequence": self.sequence + 100} | changes).items():
            fields[PLACES[name]] = value
        self.publish(Publication(self.plan.topic("bp", publisher, "bus2"), msgpack.packb(fields)))
        self.after(0.05)
        return self.estimate("bus2")

    def takes(self, **changes):
        before = self.estimate("bus2")["digest"]
        return self.say(digest=self.real[BELIEF][8] ^ 1, **changes)["digest"] != before

    def dropped(self):
        self.after(0.5)
        return self.status("bus2")["dropped"]


@pytest.fixture
def fleet():
    return Tapped()


@pytest.mark.parametrize(("ahead", "taken"), [(-1, False), (0, False), (1, True)])
def test_within_one_boot_the_highest_sequence_wins(fleet, ahead, taken):
    assert fleet.takes(sequence=fleet.sequence + ahead) == taken


@pytest.mark.parametrize("apart", [-1, 1])
def test_another_boot_starts_its_sequence_anew(fleet, apart):
    assert fleet.takes(boot=fleet.boot + apart, sequence=0)


def test_a_late_audit_does_not_replace_a_newer_one(fleet):
    for sequence, chi_square in ((900, 7.0), (899, 3.0)):
        fleet.say(AUDIT, sequence=sequence, findings=struct.pack("<5d", chi_square, 1, 0, 0, 0))
    fleet.after(1)
    assert fleet.estimate("bus2")["chi_square"]["value"] == 7.0


def test_nobody_speaks_for_a_live_agent(fleet):
    assert not fleet.takes(publisher="bus1", boot=fleet.boot + 1)
    assert fleet.dropped() == {}


def test_another_agent_may_speak_for_a_dead_one():
    fleet = WatchedFleet(LINE)
    fleet.after(1.2)
    fleet.kill("bus2")
    fleet.after(3)
    assert fleet.status("bus1")["hosts"] == ["bus2"]
    assert (fleet.estimate("bus3")["current"], fleet.estimate("bus3")["missing"]) == (
        True,
        ["bus2"],
    )


@pytest.mark.parametrize(("boot", "form", "taken"), [(0, 0, True), (1, 0, False), (0, 1, False)])
def test_means_alone_need_a_message_of_the_same_boot_and_form(fleet, boot, form, taken):
    assert fleet.takes(shapes=None, boot=fleet.boot + boot, form=fleet.form + form) == taken
    assert fleet.dropped() == {}


def test_a_message_keeps_its_form_until_a_weight_changes(fleet):
    def sent_after(seconds, *meter):
        """Return the form, the means and whether shapes go with them."""
        before = fleet.last[BELIEF]
        if meter:
            fleet.give(Reading("flow", 3, *meter, to_bus=2))
        fleet.after(seconds)
        assert fleet.last[BELIEF] is not before
        form, means, shapes = (fleet.last[BELIEF][PLACES[n]] for n in ("form", "means", "shapes"))
        return form, means, shapes is not None

    form, means, _ = sent_after(0.05, 10.0, 1.0)
    assert form != fleet.form
    assert sent_after(1) == (form, means, True)  # a repeat
    same_form, new_means, in_full = sent_after(0.05, 11.0, 1.0)
    assert (same_form, new_means != means, in_full) == (form, True, False)
    new_form, _, in_full = sent_after(0.05, 11.0, 2.0)
    assert (new_form != form, in_full) == (True, True)


def test_a_link_is_overdue_after_five_heartbeats_though_its_agent_lives(fleet):
    fleet.say(sequence=10**6)  # so that all that bus 3 sends from now on is ignored
    fleet.after(2.4)
    assert (fleet.estimate("bus1")["current"], fleet.estimate("bus1")["stale"]) == (True, [])
    fleet.after(0.5)
    assert (fleet.estimate("bus1")["current"], fleet.estimate("bus1")["stale"]) == (False, ["bus3"])


def test_an_estimate_is_not_current_while_a_breakers_news_is_on_its_way(fleet):
    assert not fleet.say(notes={"balance": 1})["current"]
    assert fleet.say(sequence=900, notes={})["current"]


@pytest.mark.parametrize("note", ["rejected", "aged"])
def test_an_audit_is_not_of_an_estimate_whose_weights_have_changed_since(fleet, note):
    assert fleet.estimate("bus2")["audited"]
    notes = fleet.real[BELIEF][12]
    fleet.say(notes=notes | {note: notes.get(note, 0) + 1})
    fleet.after(0.5)
    assert not fleet.estimate("bus2")["audited"]


@pytest.mark.parametrize(
    ("reason", "changes"),
    [
        ("link", {"publisher": "stranger"}),
        ("shape", {"notes": {"missing": [4]}}),
        ("shape", {"notes": {"stale": [4]}}),
        ("shape", {"notes": {"breakers": [[2, 3, 1, False]]}}),  # no such branch
        ("shape", {"notes": {"breakers": [[0, 3, 1, False]]}}),  # no such end
    ],
)
def test_a_message_that_names_what_the_plan_lacks_is_dropped_and_counted(fleet, reason, changes):
    assert not fleet.takes(**changes)
    assert fleet.dropped() == {reason: 1}


def test_a_message_with_a_layer_too_many_is_dropped_and_counted(fleet):
    means, shapes = fleet.real[BELIEF][10:12]
    assert not fleet.takes(means=means * 2, shapes=shapes * 2)
    assert fleet.dropped() == {"shape": 1}


def test_aged_adds_up_modulo_2_to_the_32():
    fleet = WatchedFleet(Grid("star", 100.0, [*BUSES, Bus(4)], [*LINE.branches, Branch(2, 4, 0.1)]))
    last = {}
    fleet.listeners.append(lambda sent: last.update({(sent.topic, sent.payload[2]): sent.payload}))
    fleet.after(1.6)
    for name in ("bus3", "bus4"):
        topic = fleet.plan.topic("bp", name, "bus2")
        fields = msgpack.unpackb(last[topic, BELIEF])
        fields[6] += 100
        fields[12]["aged"] = 2**31 + 3
        fleet.publish(Publication(topic, msgpack.packb(fields)))
    fleet.after(0.05)
    assert msgpack.unpackb(last[fleet.plan.topic("bp", "bus2", "bus1"), BELIEF])[12]["aged"] == 6
