"""Standard deviations are worked out when they are asked for, and are those of their own moment."""

import gc
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from edgebp import Branch, Bus, Grid, Reading
from edgebp.solver.linearisation import Given
from edgebp.solver.spread import Spread
from harness.cases import fed

RING = Grid(
    "ring",
    10.0,
    [Bus(n, reference=n == 1, load_mw=1.0, base_kv=20.0) for n in range(1, 5)],
    [Branch(n, n % 4 + 1, 0.02, resistance_pu=0.01, rating_mva=5.0) for n in range(1, 5)],
)
FIRST = [Reading("flow", 1, 1.5, 0.1, to_bus=2), Reading("injection", 2, -1.0, 0.1)]
CHANGES = [
    replace(FIRST[0], value=1.9, std=0.3),
    Reading("injection", 3, -1.2, 0.05),
    Reading("breaker", 4, 0, to_bus=1),
]


@pytest.fixture(params=["dc", "ac", "model error", "forecast", "ammeter"])
def start(request, tmp_path):
    options, readings = {}, FIRST
    if request.param != "dc":
        options, readings = {"model": "ac"}, [*FIRST, Reading("voltage", 1, 1.0, 0.01)]
    if request.param == "model error":
        options["model_error"] = 5
    if request.param == "forecast":
        options["forecast"] = tmp_path / "forecast.csv"
        options["forecast"].write_text("kind,bus,value,std\ninjection,3,-1,0.5\n")
    if request.param == "ammeter":
        readings.append(Reading("current", 1, 45.0, 1.0, to_bus=4))
    return lambda: fed(RING, readings, **options)


def cells(estimate):
    tables = estimate.to_json()
    return [cell for row in tables["buses"] + tables["branches"] for cell in row.values()]


def alike(expected):
    return [pytest.approx(x, rel=1e-7) if isinstance(x, float) else x for x in expected]


@pytest.mark.parametrize("change", CHANGES, ids=["std", "meter", "breaker"])
def test_a_held_estimate_keeps_its_own_figures(start, change):
    expected, estimator = cells(start().estimate()), start()
    held = estimator.estimate()
    estimator.feed(change)
    assert cells(estimator.estimate()) != alike(expected)
    assert cells(held) == alike(expected)


def test_it_outlasts_its_estimator_and_can_be_pickled(start, monkeypatch):
    expected, held = cells(start().estimate()), start().estimate()
    gc.collect(1)
    monkeypatch.setattr(Given, "remade", None)  # which would round differently
    assert cells(held) == expected
    assert cells(pickle.loads(pickle.dumps(start().estimate()))) == alike(expected)


def counted(monkeypatch, owner, name):
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(1) or method(*given))
    return calls


def test_only_estimates_that_are_kept_for_long_are_worked_out_unasked(monkeypatch):
    calls, estimator = counted(monkeypatch, Spread, "_read_off"), fed(RING, FIRST, model="ac")
    for keeping, expected in (False, 0), (True, 3):
        kept = []
        for std in range(1, 6):
            estimator.feed(replace(FIRST[0], std=std / 10))
            kept = [*kept * keeping, estimator.estimate()]
            assert kept[-1].loadings_percent[0] > 0
        assert len(calls) == expected


def test_another_thread_keeps_off_the_estimators_layers(monkeypatch):
    calls, estimators = counted(monkeypatch, Given, "remade"), [fed(RING, FIRST) for _ in "ab"]
    expected = cells(estimators[0].estimate())
    assert not calls
    with ThreadPoolExecutor() as pool:
        assert pool.submit(cells, estimators[1].estimate()).result() == alike(expected)
    assert len(calls) == 1


def test_an_ammeters_new_reading_does_not_reach_a_held_estimate():
    readings = [
        *FIRST,
        Reading("voltage", 1, 1.0, 0.01),
        Reading("current", 1, 45.0, 1.0, to_bus=2),
    ]
    expected = cells(fed(RING, readings, model="ac").estimate())
    held = (estimator := fed(RING, readings, model="ac")).estimate()
    estimator.feed(replace(readings[-1], value=0.0))
    estimator.estimate()
    assert cells(held) == alike(expected)
