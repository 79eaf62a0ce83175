"""The verdict and the diagnosis on a grid whose file is wrong."""

import re
from dataclasses import replace

import pytest

from harness.cases import fed
from harness.census import Planted, Scene
from harness.imperfect import TRIALS, Imperfect

pytestmark = pytest.mark.filterwarnings("ignore")  # PYPOWER's


@pytest.mark.slow(size=[57, 118], agents=[4])
@pytest.mark.parametrize(("size", "agents"), [(14, 0), (57, 0), (118, 0), (14, 4)])
@pytest.mark.parametrize("trial", TRIALS)
def test_the_trials_hold(trial, size, agents):
    held, figures = TRIALS[trial](size, 0, agents)
    assert held, figures


@pytest.mark.slow(agents=[4])
@pytest.mark.parametrize("agents", [0, 4])
@pytest.mark.parametrize(
    ("index", "column", "times", "cause", "words"),
    [
        (3, 3, 1.6, "model", "of reactance"),
        (2, 2, 2.5, "model", "of resistance"),
        (1, 4, 5.0, "model", "of charging"),
        (9, 8, 1.1, "tap", "tap ratio"),
    ],
)
def test_a_figure_far_outside_its_uncertainty_is_named(index, column, times, cause, words, agents):
    world = Imperfect(14, 0, "ac")
    world.case["branch"][index, column] *= times
    result = world.result(world.readings(world.truth()), agents)
    first = result["diagnosis"][0]
    assert (result["verdict"], first["cause"]) == ("suspect", cause)
    assert (first["bus"], first["to_bus"], first["circuit"]) == world.ends[index]
    assert words in first["text"]
    fitting = float(re.search(r"readings fit (\d+\.\d+)", first["text"])[1])
    true = world.case["branch"][index, column]
    assert fitting == pytest.approx(true, abs=0.3 * true * (1 - 1 / times))


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_without_a_model_error_nothing_is_rejected_and_only_a_gross_fault_is_named(model):
    world = Imperfect(14, 0, model)
    readings = world.readings(world.normal)
    at = next(i for i, r in enumerate(readings) if (r.kind, r.bus, r.to_bus) == ("flow", 2, 4))
    for sign, causes in (1, ["model"]), (-1, ["model", "sign"]):
        readings[at] = replace(readings[at], value=sign * readings[at].value)
        audit = fed(world.grid, readings, model=model, bad_data="reject").audit()
        assert [each.cause for each in audit.diagnosis] == causes
        assert "--model-error 5" in audit.diagnosis[0].text
        assert audit.verdict == "suspect" and not any(each.rejected for each in audit.residuals)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["dc", "ac"])
def test_with_few_meters_small_errors_are_seldom_put_down_to_anything_else(model):
    blamed = 0
    for seed in range(30):
        scene = Scene(14, seed, model, thin=True, model_error=5)
        readings = scene.readings(Planted("none", None, scene.normal, scene.normal))
        diagnosis = fed(scene.grid, readings, model=model).audit().diagnosis
        blamed += any("--model-error" not in each.text for each in diagnosis)
    assert blamed <= 4


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_without_a_model_error_a_wrong_breaker_is_named_after_the_small_errors(model):
    world = Imperfect(14, 0, model)
    diagnosis = world.result(world.readings(world.truth([3])), model_error=0)["diagnosis"]
    assert "--model-error" in diagnosis[0]["text"]
    assert (diagnosis[1]["cause"], diagnosis[1]["bus"], diagnosis[1]["to_bus"]) == ("breaker", 2, 4)
