"""Agents reject a meter only where the readings around it show that it is plainly the cause."""

import math
import random
from collections import Counter
from itertools import islice, product

import msgpack
import pytest

from edgebp.emulation.network import Conditions
from edgebp.errors import ProtocolError
from edgebp.measurement.reading import Quantity
from edgebp.protocol.area.hosted import HostedArea
from edgebp.protocol.plan import Rules
from edgebp.protocol.wire import codec
from edgebp.protocol.wire.messages import Answer, Question
from edgebp.protocol.wire.topics import Publication
from edgebp.quality.diagnosis.evidence import Measurement
from harness.census import CAUSES, Planted, Scene, faults, outcome
from harness.moving import key_of
from harness.simulated import WatchedFleet
from tests.protocol.test_bad_messages import fuzzed
from tests.quality.test_diagnosis import long_feeder

pytestmark = pytest.mark.filterwarnings("ignore")  # PYPOWER's

LINE, FLOW = 3, ("flow", 2, 4, 1)


class AskingFleet(WatchedFleet):
    """Of 14 agents. `asked` has each question and answer, with its topic."""

    def __init__(self, seed=0):
        self.scene, self.asked = Scene(14, 0), []
        super().__init__(self.scene.grid, rules=Rules(bad_data="reject"), seed=seed)
        self.listeners.append(self._overhear)

    def _overhear(self, sent):
        if "/bp/" in sent.topic and isinstance(
            said := codec.decode(sent.payload), Question | Answer
        ):
            self.asked.append((sent.topic, said))

    def read(self, values, seconds=3):
        self.give(*self.scene.readings(Planted("meter", None, values, values), noise=0.3))
        return self.outcome(seconds)

    def misread(self, seconds=3):
        return self.read(self.scene.normal | {FLOW: 90.0}, seconds)

    def outcome(self, seconds):
        result = self.after(seconds)
        return result["verdict"], [key_of(e) for e in result["readings"] if e["rejected"]]


def test_a_sound_fleet_asks_nothing_and_one_bad_meter_costs_one_question():
    fleet = AskingFleet()
    assert (fleet.read(fleet.scene.normal), fleet.asked) == (("good", []), [])
    assert fleet.misread() == ("good", [FLOW])
    assert len({(said.asker, said.serial) for _, said in fleet.asked}) == 1


def test_a_wrong_breaker_costs_no_meter_and_is_not_asked_about_again():
    fleet = AskingFleet()
    assert fleet.read(fleet.scene.truth([LINE])) == ("suspect", [])
    assert fleet.diagnosis()[0]["text"].startswith("Line 2-4 is reported closed, but")
    count = len(fleet.asked)
    assert (fleet.outcome(20), len(fleet.asked)) == (("suspect", []), count)
    assert fleet.misread() == ("good", [FLOW])


def test_independent_bad_meters_are_all_rejected():
    fleet = AskingFleet()
    errors = {FLOW: 30, ("flow", 6, 13, 1): -12, ("injection", 10, None, None): 9}
    normal = fleet.scene.normal
    verdict, rejected = fleet.read(normal | {k: normal[k] + e for k, e in errors.items()})
    assert (verdict, set(rejected)) == ("good", set(errors))


def test_a_meter_that_only_distant_ones_contradict_is_rejected_after_a_second_question():
    grid, readings, angles = long_feeder()
    fleet, heard = WatchedFleet(grid, 5, rules=Rules(bad_data="reject")), []
    fleet.listeners.append(heard.append)
    fleet.give(*readings)
    result = fleet.after(3)
    rejected = [(each["kind"], each["bus"]) for each in result["readings"] if each["rejected"]]
    assert (result["verdict"], rejected) == ("good", [("angle", 51)])
    assert [each["angle_deg"] for each in result["buses"]] == pytest.approx(angles, abs=1e-4)
    said = (codec.decode(sent.payload) for sent in heard if "/bp/" in sent.topic)
    asked = [set(each.buses) for each in said if isinstance(each, Question)]
    assert asked[0] <= set(range(31, 72))
    assert {26, 76, 101} <= set().union(*asked)


@pytest.mark.seeds(1, 5)
def test_questions_and_answers_may_be_lost_repeated_and_reordered(seed):
    fleet = AskingFleet(seed)
    fleet.conditions = Conditions((0.001, 0.03), loss=0.1, duplication=0.2)
    fleet.misread(8)
    fleet.conditions = Conditions()
    assert fleet.outcome(1.5) == ("good", [FLOW])
    assert not any(device.agent.problems.dropped for device in fleet.devices.values())


def test_a_stand_in_answers_for_a_dead_agent():
    fleet = AskingFleet()
    fleet.read(fleet.scene.normal)
    fleet.kill("bus9")
    fleet.after(5)
    wrong = fleet.scene.normal | {FLOW: 90.0}
    readings = fleet.scene.readings(Planted("meter", None, wrong, wrong), noise=0.3)
    fleet.give(*(each for each in readings if each.bus != 9))
    assert fleet.outcome(3) == ("good", [FLOW])


def test_where_nobody_answers_the_worst_goes_only_if_all_is_well_without_it(monkeypatch):
    monkeypatch.setattr(HostedArea, "_answers", lambda *_: False)
    fleet = AskingFleet()
    assert fleet.read(fleet.scene.truth([LINE])) == ("suspect", [])
    assert (fleet.misread(), fleet.asked) == (("good", [FLOW]), [])


@pytest.fixture(scope="module")
def asked():
    fleet = AskingFleet()
    fleet.misread()
    return fleet.asked


@pytest.mark.parametrize(
    ("reason", "kind", "change"),
    [
        ("shape", Question, {"asker": 99}),
        ("shape", Question, {"buses": (99,)}),
        ("oversized", Question, {"buses": tuple(range(300))}),
        ("link", Question, {"buses": (2,)}),
        ("numbers", Answer, {"readings": (Measurement(Quantity("angle", 1), "", math.nan, 1.0),)}),
        ("numbers", Answer, {"readings": (Measurement(Quantity("angle", 1), "", 1.0, 0.0),)}),
    ],
)
def test_a_bad_one_is_dropped_and_counted(asked, reason, kind, change):
    fleet = AskingFleet()
    fleet.listeners.pop()
    fleet.after(1)
    topic, said = next(each for each in asked if isinstance(each[1], kind))
    fleet.publish(Publication(topic, codec.encode(said._replace(**change))))
    fleet.after(0.6)
    assert fleet.status(topic.split("/")[-1])["dropped"] == {reason: 1}


def test_any_bytes_decode_or_raise_the_protocol_error(asked):
    rng, outcomes = random.Random(0), set()
    payloads = [codec.encode(said) for _, said in asked]
    assert {msgpack.unpackb(each)[1] for each in payloads} == {3, 4}
    for _ in range(5000):
        try:
            outcomes.add(type(codec.decode(fuzzed(rng, rng.choice(payloads)))))
        except ProtocolError:
            outcomes.add(ProtocolError)
    assert {Question, Answer, ProtocolError} <= outcomes


@pytest.mark.seeds(1, 4)
def test_no_spoilt_answer_stops_an_agent(seed):
    fleet, rng = AskingFleet(), random.Random(seed)
    publish = fleet.publish

    def spoil(sent, sender=None):
        if "/bp/" in sent.topic and sent.payload[2] in (3, 4) and rng.random() < 0.15:
            sent = sent._replace(payload=fuzzed(rng, sent.payload))
        publish(sent, sender)

    fleet.listeners.pop()
    fleet.publish = spoil
    for _ in range(5):
        fleet.misread(1)
        fleet.read(fleet.scene.normal, 1)
    fleet.publish = publish
    assert any(device.agent.problems.dropped for device in fleet.devices.values())
    assert fleet.misread(7) == ("good", [FLOW])


@pytest.mark.slow(model=["ac"])
@pytest.mark.parametrize(
    ("cause", "model"), [*product(["meter", *CAUSES[3:-1]], ["dc", "ac"]), ("device", "ac")]
)
def test_a_small_census(cause, model):
    drawn = islice(faults(cause, 14, model, seed=1), 3)
    counts = Counter(word for scene, planted in drawn for word in outcome(scene, planted, 5))
    assert counts["named"] == 3 and counts["good"] == 3 * (cause in ("meter", "device"))
    assert not (counts["wrong and good"] or counts["sound rejected"])
