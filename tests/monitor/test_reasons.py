"""A monitor merges its agents' reasons by their `causes`, and quotes those that it cannot read."""

import pytest

from edgebp import Branch, Bus, Grid, Reading
from edgebp.quality.verdict import Cause
from harness.simulated import WatchedFleet
from tests.monitor.watched import MARKUP, Watcher, estimate, status

CONFLICT_AT_1 = "Readings at bus 1 conflict with the rest."


def saying(*causes, verdict="suspect"):
    """Return the fields of an agent whose sentences are of no use to a monitor."""
    rows = [{"cause": cause, "places": places} for cause, places in causes]
    return {"verdict": verdict, "reasons": ["In other words."] * len(rows), "causes": rows}


def watching(*agents):
    watcher = Watcher()
    for number, fields in enumerate(agents):
        watcher.hear(f"two/status/agent{number}", status())
        watcher.hear(f"two/estimate/agent{number}", estimate(**fields))
    return watcher


def verdict(*agents):
    state = watching(*agents).at(0.0)
    return state["verdict"], list(state["reasons"])


def test_an_agent_gives_a_cause_for_each_reason_and_none_when_it_is_good():
    fleet = WatchedFleet(Grid("pair", 100.0, (Bus(1, True), Bus(2)), (Branch(1, 2, 0.1),)))
    fleet.give(*(Reading("flow", 1, 50.0, 1.0, to_bus=2, meter=name) for name in "abcd"))
    fleet.after(2)
    assert "causes" not in fleet.estimate("bus2")
    fleet.give(Reading("flow", 1, 80.0, 1.0, to_bus=2, meter="d"))
    fleet.after(2)
    said = fleet.estimate("bus2")
    assert said["reasons"] == [CONFLICT_AT_1]
    assert said["causes"] == [{"cause": "conflict", "places": [1]}]


def test_like_causes_become_one_sentence_and_the_gravest_comes_first():
    assert verdict(
        saying(("overdue", ["west"]), verdict="settling"),
        saying(("overdue", ["east", "west"]), ("conflict", [10, 2])),
        saying(("conflict", [2, 7])),
    ) == (
        "suspect",
        [
            "Readings at buses 2, 7 and 10 conflict with the rest.",
            "Messages from east and west are overdue.",
        ],
    )


def test_causes_whose_places_are_no_list_stay_apart():
    pairs = ["a", "b"], ["b", "a"], ["a", "b"]
    assert verdict(*(saying(("deaf_to", pair), verdict="good") for pair in pairs)) == (
        "good",
        ["a does not hear b, and is left out.", "b does not hear a, and is left out."],
    )


def test_an_unknown_cause_is_quoted_and_keeps_its_agents_verdict():
    later = saying(("solar_storm", [1]), ("crossing", []))
    later["reasons"][0] = "A storm disturbs {buses} 1."
    assert verdict(later) == (
        "suspect",
        ["A storm disturbs {buses} 1.", "News is still crossing the fleet."],
    )


def test_the_reasons_of_agents_that_give_no_causes_are_quoted_once_each():
    older = {"verdict": "suspect", "reasons": [CONFLICT_AT_1]}
    assert verdict(older, older, saying(("conflict", [1]))) == ("suspect", [CONFLICT_AT_1])
    assert verdict(older, saying(("conflict", [2]))) == (
        "suspect",
        [CONFLICT_AT_1, "Readings at bus 2 conflict with the rest."],
    )


@pytest.mark.parametrize(
    ("reasons", "causes", "expected"),
    [
        (["First.", "Second."], [("conflict", [1])], ["Second.", CONFLICT_AT_1]),
        ([], [("conflict", [1]), ("unheard_of", [])], [CONFLICT_AT_1]),
    ],
)
def test_reasons_and_causes_may_differ_in_number(reasons, causes, expected):
    assert verdict(saying(*causes) | {"reasons": reasons}) == ("suspect", expected)


ODD_PLACES = [], [""], ["{", "}"], ["{0.__class__}", "{buses}"], [1, "1", MARKUP], [*range(1000)]


@pytest.mark.parametrize("places", ODD_PLACES, ids=lambda places: str(places)[:30])
def test_odd_places_give_a_sentence_for_every_cause(places):
    for name in Cause.__members__:
        graded, (sentence,) = verdict(saying((name.lower(), places)))
        assert graded == "suspect" and sentence.endswith(".") and len(sentence) < 200


@pytest.mark.parametrize(
    ("cause", "sentence"),
    [
        ("deaf_to", "{0.__class__} does not hear {names}, and is left out."),
        ("overdue", "Messages from {names} and {0.__class__} are overdue."),
    ],
)
def test_braces_in_places_stay_text(cause, sentence):
    assert verdict(saying((cause, ["{0.__class__}", "{names}"])))[1] == [sentence]


@pytest.mark.parametrize("cause", ["", "{}", "__class__", "words", "1"])
def test_an_odd_name_is_an_unknown_cause(cause):
    assert verdict(saying((cause, [1]))) == ("suspect", ["In other words."])


@pytest.mark.parametrize("places", [None, "1", [-1], [1.5], [[1]], [{"bus": 1}]], ids=str)
def test_an_estimate_with_places_of_another_type_is_unusable(places):
    watcher = watching(saying(("conflict", places)))
    assert watcher.fleet.unusable == 1
    assert watcher.fleet.verdict(0.0) == ("settling", ["No agent gives an estimate."])
