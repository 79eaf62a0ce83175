"""Naming the cause in one process. Each fault is planted in PYPOWER's truth, or in its reading."""

import math
import random
from collections import Counter
from dataclasses import replace
from itertools import islice, product

import pytest

from edgebp import Branch, Bus, Estimator, Grid, Reading
from edgebp.quality.diagnosis import identification, search
from edgebp.quality.diagnosis.explanations import OF_METERS
from harness.census import CAUSES, Planted, Scene, faults, outcome
from harness.equipped import EquippedCase
from harness.moving import FEEDER, sigmas

pytestmark = pytest.mark.filterwarnings("ignore")  # PYPOWER's

MODELS = ["dc", "ac"]
LINE = 3  # from bus 2 to bus 4
FLOW = "flow", 2, 4, 1


def audited(scene, read=None, reports=(), change=lambda reading: reading, **options):
    """Under `reject`. The readings have a third of their noise, so that none is bad by chance."""
    read = read or scene.normal
    readings = scene.readings(Planted("meter", None, read, read, reports), noise=0.3)
    return scene.estimator(map(change, readings), bad_data="reject", **options).audit()


def texts(audit):
    return [each.text for each in audit.diagnosis]


def rejected(audit):
    readings = (each.reading for each in audit.residuals if each.rejected)
    return {(each.kind, each.bus, each.to_bus, each.circuit) for each in readings}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("reported", "really"), [("closed", "open"), ("open", "closed")])
def test_a_wrong_breaker_is_named_and_costs_no_meter(model, reported, really):
    scene = Scene(14, 0, model)
    report = scene.breaker(LINE, reported == "closed", None)
    audit = audited(scene, scene.truth([LINE] * (really == "open")), [report])
    assert audit.to_json()["diagnosis"] == [
        {"cause": "breaker", "bus": 2, "to_bus": 4, "circuit": 1, "fault": 1}
        | {"text": f"Line 2-4 is reported {reported}, but the readings fit it being {really}."}
        | {"kind": None, "meter": None, "agent": None}
    ]
    assert (audit.verdict, rejected(audit)) == ("suspect", set())


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("times", "cause", "ending"),
    [
        (1.5, "meter", " MW."),
        (-1, "sign", ": its sign looks reversed."),
        (1000, "scale", ": it looks 1,000 times too large, so check its unit and scale."),
        (0.1, "scale", ": it looks 10 times too small, so check its unit and scale."),
    ],
)
def test_a_wrong_meter_is_named_and_rejected(model, times, cause, ending):
    scene = Scene(14, 0, model)
    audit = audited(scene, scene.normal | {FLOW: times * scene.normal[FLOW]})
    (found,) = audit.diagnosis
    assert (found.cause, found.kind, found.bus, found.to_bus, found.circuit) == (cause, *FLOW)
    assert found.text.startswith("The flow meter at bus 2 on line 2-4 reads ")
    assert found.text.endswith(ending)
    given = float(found.text.split(" give ")[1].split()[0])
    assert given == pytest.approx(scene.normal[FLOW], abs=0.5)
    assert (audit.verdict, rejected(audit)) == ("good", {FLOW})


@pytest.mark.parametrize("model", MODELS)
def test_independent_wrong_meters_are_all_rejected(model):
    scene = Scene(14, 0, model)
    errors = {FLOW: 30, ("flow", 6, 13, 1): -12, ("injection", 10, None, None): 9}
    audit = audited(scene, scene.normal | {k: scene.normal[k] + e for k, e in errors.items()})
    assert (audit.verdict, rejected(audit)) == ("good", set(errors))
    assert [each.fault for each in audit.diagnosis] == [1, 2, 3]


def test_a_wrong_meter_far_from_a_wrong_breaker_is_named_too():
    scene = Scene(118, 0)
    key, true = ("flow", 100, 103, 1), scene.truth([LINE])
    audit = audited(scene, true | {key: true[key] + 40})
    found = {(each.cause, each.bus, each.to_bus) for each in audit.diagnosis}
    assert found == {("breaker", *scene.ends[LINE][:2]), ("meter", 100, 103)}
    assert (audit.verdict, rejected(audit)) == ("suspect", {key})


def long_feeder():
    """Return a line of 101 buses that carries 10 MW, its readings, and its true angles.

    Only its PMUs check each other, and they are 25 buses apart. So the 40 buses around the one at
    bus 51, which reads 2° too much, show no conflict.
    """
    buses = [Bus(number, reference=number == 1) for number in range(1, 102)]
    grid = Grid("long", 100.0, buses, [Branch(n, n + 1, 0.01) for n in range(1, 101)])
    angles = {n: -math.degrees(0.1 * 0.01 * (n - 1)) for n in range(1, 102)}
    readings = [Reading("flow", n, 10.0, 1.0, to_bus=n + 1) for n in range(1, 101) if n != 51]
    readings.append(Reading("flow", 52, -10.0, 1.0, to_bus=51))  # or bus 51 could be stuck
    readings += [Reading("angle", n, angles[n] + 2 * (n == 51), 0.05) for n in (26, 51, 76, 101)]
    return grid, readings, list(angles.values())


def test_a_meter_that_only_distant_ones_contradict_is_named_and_rejected():
    grid, readings, angles = long_feeder()
    estimator = Estimator(grid, bad_data="reject")
    for reading in readings:
        estimator.feed(reading)
    audit = estimator.audit()
    assert [(each.cause, each.kind, each.bus) for each in audit.diagnosis] == [
        ("meter", "angle", 51)
    ]
    assert (audit.verdict, rejected(audit)) == ("good", {("angle", 51, None, None)})
    assert estimator.estimate().angles_deg == pytest.approx(angles, abs=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_a_stuck_substation_is_named(model):
    scene = Scene(14, 0, model)
    true = scene.truth(loads=1.2 * scene.loads)
    audit = audited(scene, true | {k: v for k, v in scene.normal.items() if k[1] == 4})
    assert texts(audit) == [
        "The readings at bus 4 agree with each other, but not with the rest of the grid: "
        "check whether that substation's values are stuck, late or wrongly mapped."
    ]
    assert (audit.verdict, rejected(audit)) == ("suspect", set())


def thinly_metered(seed):
    """Return a scene and a stuck substation in it, of which only one meter is in plain conflict."""
    scene = Scene(14, [seed, CAUSES.index("substation")], thin=True)
    return scene, scene.plant("substation")


@pytest.mark.parametrize("seed", [289, 367])
def test_a_stuck_substation_that_looks_like_one_wrong_meter_holds_its_rejection_back(seed):
    scene, planted = thinly_metered(seed)
    readings = scene.readings(planted)
    audit = scene.estimator(readings, bad_data="reject").audit()
    assert (audit.verdict, rejected(audit)) == ("suspect", set())
    first, *others = audit.diagnosis
    assert first.cause in OF_METERS
    assert ("substation", planted.key[1], 1) in [(e.cause, e.bus, e.fault) for e in others]
    # Without that meter nothing would object, and the estimate would be far off.
    blamed = first.kind, first.bus, first.to_bus
    rest = scene.estimator(r for r in readings if (r.kind, r.bus, r.to_bus) != blamed)
    flows = [row for row in rest.estimate().to_json()["branches"] if row["observable"]]
    assert rest.audit().verdict == "good"
    assert max(each for row in flows for each in sigmas(row, planted.true)) > 6


@pytest.mark.slow
def test_small_errors_in_the_file_are_not_blamed_where_they_explain_nothing():
    for scene, planted in islice(faults("sign", FEEDER, "ac"), 10):
        audit = scene.estimator(scene.readings(planted), bad_data="reject").audit()
        assert (audit.verdict, planted.key in rejected(audit)) == ("good", True)


@pytest.mark.parametrize(
    ("case", "text"),
    [
        ((2, 1), "Transformer 4-7 'T1' is taken to have tap position 0, but the readings fit 2."),
        ((-6, 1), "Transformer 4-7 'T1' is taken to have tap position 0, but the readings fit -6."),
        (
            (0, 2),
            "Shunt 'C1' at bus 9 'Maple' is taken to have 1 of its sections in, but the readings "
            "fit 2.",
        ),
    ],
)
def test_equipment_that_has_moved_unreported_is_named_with_its_position(case, text):
    readings = EquippedCase(*case).scada(rng=random.Random(0))
    audit = EquippedCase().estimator(readings, bad_data="reject").audit()
    assert texts(audit)[0] == text
    assert (audit.verdict, rejected(audit)) == ("suspect", set())


def test_a_tap_with_no_changer_is_named_with_its_ratio():
    scene = Scene(14, 0, "ac")
    scene.case["branch"][9, 8] += 0.025
    audit = audited(scene, scene.truth())
    assert texts(audit) == [
        "Transformer 5-6 is taken to have tap ratio 0.932, but the readings fit 0.957."
    ]
    assert rejected(audit) == set()


def test_a_wrong_impedance_is_laid_to_the_grid_file():
    scene = Scene(14, 0)
    scene.case["branch"][LINE, 3] *= 2
    (found,) = audited(scene, scene.truth()).diagnosis
    assert (found.cause, found.bus, found.to_bus) == ("model", 2, 4)
    assert float(found.text.split(" with ")[1].split()[0]) == pytest.approx(2, abs=0.02)


def test_a_load_where_the_file_has_none_is_laid_to_the_grid_file():
    scene = Scene(14, 0)
    scene.keys.remove(("injection", 7, None, None))
    true = scene.truth(loads=scene.loads + 20 * (scene.case["bus"][:, 0] == 7))
    audit = audited(scene, true, zero_injection=True)
    assert texts(audit)[0].startswith("The injection at bus 7 is held at zero, but")
    assert (audit.verdict, rejected(audit)) == ("suspect", set())


@pytest.mark.parametrize("times", [0.5, 2, 4, 8])
@pytest.mark.parametrize("cause", ["breaker", "tap"])
def test_larger_stds_under_a_threshold_that_much_lower_give_the_same_diagnosis(cause, times):
    """Chi-square falls with the square of that factor, and so must each penalty.

    The texts are left out: their figures are fitted only as finely as the stds warrant.
    """
    scene, planted = next(faults(cause, 14, "dc", seed=1))
    readings = scene.readings(planted, noise=0.3)

    def diagnosis(times):
        scaled = (replace(each, std=each.std and times * each.std) for each in readings)
        found = scene.estimator(scaled, threshold=4 / times).audit().diagnosis
        return [each.to_json() | {"text": None} for each in found]

    assert planted.is_named_by(diagnosis(times)[0])
    assert diagnosis(times) == diagnosis(1)


@pytest.mark.parametrize("threshold", [4, 8])
def test_two_wrong_meters_at_one_bus_cost_less_than_a_garbled_substation(threshold):
    scene, errors = Scene(14, 0), {FLOW: 40, ("flow", 2, 5, 1): 25}
    read = scene.normal | {key: scene.normal[key] + error for key, error in errors.items()}
    audit = audited(scene, read, threshold=threshold)
    assert [each.cause for each in audit.diagnosis] == ["meter", "meter"]
    assert rejected(audit) == set(errors)


def test_a_stuck_substation_is_named_under_a_lower_threshold_with_larger_stds():
    scene, planted = next(faults("substation", 14, "dc", seed=1))
    readings = (replace(each, std=2 * each.std) for each in scene.readings(planted, noise=0.3))
    (found,) = scene.estimator(readings, threshold=2).audit().to_json()["diagnosis"]
    assert planted.is_named_by(found)


def test_causes_that_cannot_be_told_apart_are_both_given():
    pair = Grid("pair", 100.0, (Bus(1, reference=True), Bus(2)), (Branch(1, 2, 0.1),))
    estimator = Estimator(pair, bad_data="reject")
    estimator.feed(Reading("flow", 1, 50.0, 1.0, to_bus=2, meter="old"))
    estimator.feed(Reading("flow", 1, 80.0, 1.0, to_bus=2, meter="new"))
    audit = estimator.audit()
    assert {(each.meter, each.fault) for each in audit.diagnosis} == {("old", 1), ("new", 1)}
    assert (audit.verdict, rejected(audit)) == ("suspect", set())


@pytest.mark.parametrize("load", [2, 3])
def test_a_cause_that_makes_a_large_generator_of_a_load_comes_last(load):
    """The three meters tie. Without its own, either of buses 2 and 3 would give 65 MW."""
    buses = [Bus(n, load_mw=10, has_generator=n != load) for n in (2, 3)]
    branches = Branch(1, 2, 0.1), Branch(1, 3, 0.1)
    estimator = Estimator(Grid("fork", 100.0, [Bus(1, reference=True), *buses], branches))
    for bus, value in {1: -55.0, 2: -10.0, 3: -10.0}.items():
        estimator.feed(Reading("injection", bus, value, 1.0))
    *_, last = found = estimator.audit().diagnosis
    assert ([each.fault for each in found], last.bus) == ([1, 1, 1], load)


@pytest.mark.parametrize("model", MODELS)
def test_a_wrong_meter_that_claims_to_be_perfect_is_caught(model):
    scene = Scene(14, 0, model)
    scene.std[FLOW] = 1e-12
    audit = audited(scene, scene.normal | {FLOW: scene.normal[FLOW] + 30})
    assert (audit.verdict, rejected(audit)) == ("good", {FLOW})
    assert not audited(scene).bad_data


WIDESPREAD = {
    "stds": lambda each: replace(each, std=each.std / 30),
    "kilowatts": lambda each: replace(each, value=each.value * 1000 ** (each.kind != "voltage")),
    "signs": lambda each: replace(each, value=each.value * (-1) ** ("injection" in each.kind)),
}


@pytest.mark.parametrize(("size", "model"), [(14, "dc"), (14, "ac"), (118, "dc")])
@pytest.mark.parametrize("fault", WIDESPREAD)
def test_what_is_wrong_everywhere_tests_no_hypothesis(monkeypatch, fault, size, model):
    monkeypatch.setattr(search, "_Account", None)
    audit = audited(Scene(size, 0, model), change=WIDESPREAD[fault])
    (found,) = audit.diagnosis
    assert found.cause == "model" and "no one fault explains it" in found.text
    assert (audit.verdict, rejected(audit)) == ("suspect", set())


def test_a_gross_meter_stands_out_of_readings_that_are_noisier_than_they_claim():
    scene = Scene(14, 0)
    read = scene.normal | {FLOW: scene.normal[FLOW] + 30}
    audit = audited(scene, read, change=lambda each: replace(each, std=each.std / 10))
    assert [each.cause for each in audit.diagnosis] == ["meter", "model"]
    assert (audit.verdict, rejected(audit)) == ("suspect", {FLOW})


def test_nothing_is_tried_while_no_test_fails_or_until_it_is_asked_for(monkeypatch):
    monkeypatch.setattr(identification, "Window", None)
    scene = Scene(14, 0)
    assert audited(scene).diagnosis == []
    wrong = scene.normal | {FLOW: 0.0}
    audit = scene.estimator(scene.readings(Planted("meter", None, wrong, wrong))).audit()
    assert audit.verdict == "suspect"
    with pytest.raises(TypeError, match="not callable"):
        audit.diagnosis  # noqa: B018


def test_a_diagnosis_is_of_the_readings_at_its_audit():
    scene = Scene(14, 0)
    true = scene.truth([LINE])
    estimator = scene.estimator(scene.readings(Planted("breaker", None, true, true)))
    before = estimator.audit()
    estimator.feed(scene.breaker(LINE, 0, None))
    assert (estimator.audit().verdict, estimator.audit().diagnosis) == ("good", [])
    assert before.diagnosis[0].cause == "breaker"


@pytest.mark.slow(model=["ac"])
@pytest.mark.parametrize(
    ("cause", "model"), [each for each in product(CAUSES, MODELS) if each != ("device", "dc")]
)
def test_a_small_census(cause, model):
    drawn = islice(faults(cause, 14, model, seed=1), 10)
    counts = Counter(word for scene, planted in drawn for word in outcome(scene, planted))
    assert counts["all"] == 10 and counts["first"] >= 9
    assert not (counts["wrong and good"] or counts["sound rejected"])
    assert counts["not a meter" if cause in OF_METERS else "good"] == 0
