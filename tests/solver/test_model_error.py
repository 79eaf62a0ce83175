"""The grid file's errors as unknowns: against a dense solve, and among agents."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest

from edgebp import Estimator, InputError, Reading, TapChanger, Uncertainty, load_grid
from edgebp.measurement.models import AC, MODELS
from edgebp.measurement.prior import Prior
from edgebp.protocol.plan import Plan
from harness import dense, liars
from harness.ac_peers import AcCase
from harness.cases import fed
from harness.equipped import TRANSFORMER, EquippedCase, tap
from harness.feeders import Feeder
from harness.imperfect import Imperfect
from harness.simulated import WatchedFleet

pytestmark = pytest.mark.filterwarnings("ignore")  # PYPOWER's

KEYS = {
    "angle": ("angle_deg", "std_deg"),
    "voltage": ("voltage_pu", "std_pu"),
    "injection": ("injection_mw", "injection_std_mw"),
    "q_injection": ("injection_mvar", "injection_std_mvar"),
    "flow": ("flow_mw", "std_mw"),
    "q_flow": ("flow_mvar", "std_mvar"),
}
OWN = Uncertainty(resistance_pu=0.0, reactance_pu=0.03, tap=0.02, iron_loss_pu=0.002)


def columns(result):
    """Return the values and the standard deviations of each kind that the result has."""
    tables = {kind: result["branches" if "flow" in kind else "buses"] for kind in KEYS}
    return {
        kind: np.array([[row[key] for row in rows] for key in KEYS[kind]])
        for kind, rows in tables.items()
        if KEYS[kind][0] in rows[0]
    }


def assert_alike(result, expected):
    """Values and standard deviations agree to 1e-6, of their unit or of a larger deviation."""
    for kind, found in columns(result).items():
        due = np.array(expected[kind])[:, : found.shape[1]]
        assert (np.abs(found - due) / np.maximum(due[1], 1.0)).max() < 1e-6, kind


def changed(grid, index, **figures):
    branches = list(grid.branches)
    branches[index] = replace(branches[index], **figures)
    return replace(grid, branches=branches)


def askew(case):
    rng = np.random.default_rng(0)
    case["branch"][:, 2:5] *= rng.normal(1, 0.05, (20, 3))
    case["branch"][:, 8] *= rng.normal(1, 0.01, 20)


def dense_ac(case, grid, readings):
    metered, loose = {each.row for each in readings}, {"angle": math.degrees(1), "voltage": 0.1}
    pseudo = [
        replace(place, value=value, std=loose.get(place.kind, 100.0))
        for row, (place, value) in enumerate(zip(case.places, case.history(), strict=True))
        if row < case._pseudo and row not in metered
    ]
    return dense.in_ac(grid, 5, readings, pseudo, case.true)


@pytest.mark.slow(share=[1.0])
@pytest.mark.parametrize("share", [1.0, 0.5])
def test_in_ac_it_equals_a_dense_minimisation(share):
    case = AcCase("case14", operate=askew, opened=[4])
    grid = changed(changed(case.grid, 2, uncertainty=OWN), 13, transformer=True)
    readings = case.readings(share, random.Random(1))
    found = fed(grid, [*readings, Reading("breaker", 2, 0, to_bus=5)], model="ac", model_error=5)
    expected = dense_ac(case, changed(grid, 4, in_service=False), readings)
    assert_alike(found.estimate().to_json(), expected)
    assert found.audit().verdict == "good"


def test_so_it_does_with_currents_and_a_tap_that_nothing_reports():
    case, rng = EquippedCase(position=3), random.Random(2)
    stds = {"current": 2.0, "current_angle": 0.3}
    readings = case.scada(0.7, rng) + case.meters(stds, [4, 6], stds, rng)
    result = fed(case.grid, readings, model="ac", model_error=5).estimate().to_json()
    assert_alike(result, expected := dense_ac(case, case.grid, readings))
    row, (steps, std) = result["branches"][TRANSFORMER], np.array(expected["position"])[:, 7]
    assert (row["tap_position"], row["tap_position_std"]) == (round(steps), pytest.approx(std))
    assert abs(steps - 3) < 2 * std < 2.5


def test_in_dc_it_equals_the_fixed_point_of_a_dense_solve():
    case, grid = AcCase("case14"), load_grid("ieee14")
    mvar = np.array(
        [v for p, v in zip(case.places, case.history(), strict=True) if p.kind == "q_flow"]
    )
    filed = Estimator(grid).estimate().flows_mw, (mvar[:20] - mvar[20:]) / 2
    grid, world = changed(grid, 2, uncertainty=OWN), Imperfect(14, 0, "dc")
    readings = [r for r in world.readings(world.truth([4])) if r.bus != 9]
    found = fed(grid, [*readings, world.breaker(4, 0, None)], model_error=5)
    expected = dense.in_dc(changed(grid, 4, in_service=False), 5, readings, *filed)
    assert_alike(found.estimate().to_json(), expected)


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_a_branchs_own_uncertainty_counts_only_with_a_model_error(model):
    world = Imperfect(14, 0, model)
    readings = world.readings(world.normal)
    grids = world.grid, changed(world.grid, 2, uncertainty=OWN, transformer=True)
    for percent in None, 5:
        plain, own = (fed(g, readings, model=model, model_error=percent).estimate() for g in grids)
        assert (plain.to_json() == own.to_json()) == (percent is None)


@pytest.mark.slow(agents=[None])
@pytest.mark.parametrize("agents", [None, 3])
@pytest.mark.parametrize("model", ["dc", "ac"])
def test_a_fleet_equals_one_process_and_passes_the_monitors_check(model, agents):
    world = Imperfect(14, 1, model)
    fleet = WatchedFleet(world.grid, agents, model=MODELS[model], model_error=5)
    alone = Estimator(world.grid, model=model, model_error=5)
    fleet.check()
    tripped = [world.breaker(4, 0, None), *world.readings(world.truth([4]))]
    for readings in world.readings(world.normal), tripped:
        fleet.give(*readings)
        for reading in readings:
            alone.feed(reading)
        result = fleet.after(4)
        assert_alike(result, columns(alone.estimate().to_json()))
        assert (result["verdict"], alone.audit().verdict) == ("good", "good")
        assert result["chi_square"]["value"] == pytest.approx(alone.audit().chi_square)
        assert set(fleet.check().agents.values()) == {True}


@pytest.mark.slow
@pytest.mark.parametrize("model", ["dc", "ac"])
def test_the_monitor_names_a_liar_and_no_sound_agent(model):
    took_s, wronged = liars.each_in_turn(model, ["bus4"], model_error=5)
    assert max(took_s.values()) < 10 and not wronged
    rounds = liars.play("events", model, 25, model_error=5)
    assert not any(liars.named(found) for _, found in rounds)


@pytest.mark.seeds(2, 12)
def test_a_feeder_with_switches_converges_in_one_process_and_among_agents(seed):
    feeder = Feeder(seed)
    options = {"zero_injection": bool(seed % 2), "model_error": 5}
    alone = fed(feeder.grid, readings := feeder.readings(), model="ac", **options)
    fleet = WatchedFleet(feeder.grid, 4, model=AC, **options)
    fleet.give(*readings)
    result, (values, stds) = fleet.after(8), columns(alone.estimate().to_json())["flow"]
    assert (result["verdict"], alone.audit().verdict) == ("good", "good")
    alike = np.abs(columns(result)["flow"][0] - values) <= 0.01 * stds + 1e-9
    # Under a cap on its pseudo-measurements, one process has other values for what is unobservable.
    assert alike[alone.estimate().flows_observable | (alone._area.prior.cap == math.inf)].all()


@pytest.mark.slow
def test_messages_about_errors_that_no_reading_sees_hold_no_rounding_of_rounding():
    world = Imperfect(57, 0, "ac")
    fleet = WatchedFleet(world.grid, model=AC, model_error=5)
    fleet.give(*world.readings(world.normal))
    assert fleet.after(1.5)["verdict"] == "good"
    homes = (device.agent.home for device in fleet.devices.values())
    sent = (h.area.message(other)[0][0] for h in homes for other in fleet.plan.tree[h.area_id])
    assert min(each.precision.diagonal().min() for each in sent) > 1e-45


@pytest.mark.parametrize("read_at", [4, 7])
def test_a_tap_is_estimated_until_it_reports(read_at):
    case = EquippedCase(position=-5)
    readings = case.scada(rng=random.Random(0))
    alone = fed(case.grid, readings, model="ac", model_error=2)
    fleet = WatchedFleet(case.grid, model=AC, model_error=2)
    fleet.give(*readings)
    for result in alone.estimate().to_json() | alone.audit().to_json(), fleet.after(3):
        assert [row.get("tap_position") for row in result["branches"]].count(None) == 19
        assert (result["branches"][TRANSFORMER]["tap_position"], result["verdict"]) == (-5, "good")
    # The file's own position changes no equation, and yet the ratio is then no longer free.
    for position, verdict in (0, "suspect"), (-5, "good"):
        alone.feed(tap(position, read_at))
        fleet.give(tap(position, read_at))
        for result in alone.estimate().to_json() | alone.audit().to_json(), fleet.after(4):
            assert result["branches"][TRANSFORMER].get("tap_position") is None
            assert result["verdict"] == verdict


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_so_is_a_phase_shifters(model):
    world, shifts = Imperfect(14, 0, model), tuple(2.0 * np.arange(-8, 9))
    changer = TapChanger(bus=4, lowest=-8, position=0, shift_deg=shifts)
    world.case["branch"][TRANSFORMER, 9] = 8.0
    grid = changed(world.grid, TRANSFORMER, tap_changers=(changer,))
    found = fed(grid, world.readings(world.truth()), model=model, model_error=5)
    (estimated,) = found.estimate().taps
    assert abs(estimated.position - 4) <= 1 and estimated.std < 1
    assert found.audit().verdict == "good"


@pytest.mark.parametrize("model", ["dc", "ac"])
@pytest.mark.parametrize("factor", [-1, 1e3, 1e9])
def test_a_gross_error_is_rejected_and_leaves_no_trace(model, factor):
    world = Imperfect(14, 2, model)
    readings = world.readings(world.normal)
    at = next(i for i, r in enumerate(readings) if (r.kind, r.bus, r.to_bus) == ("flow", 2, 4))
    wrong, options = readings.pop(at), {"model": model, "model_error": 5}
    wrong = replace(wrong, value=factor * wrong.value)
    found = fed(world.grid, [*readings, wrong], bad_data="reject", **options)
    without = fed(world.grid, readings, **options).estimate()
    assert found.estimate().flows_mw == pytest.approx(without.flows_mw, abs=1e-4)
    assert found.audit().verdict == "good"


def test_faulty_uncertainties_are_refused():
    with pytest.raises(InputError, match=r"branches\[2\]: the uncertainty of tap is -1"):
        changed(load_grid("ieee14"), 2, uncertainty=Uncertainty(tap=-1))


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_the_fingerprint_covers_what_the_errors_follow_from_but_only_with_the_option(model):
    grid, changer = load_grid("ieee14"), TapChanger(bus=2, lowest=0, position=0, tap=(1.0, 1.1))
    alike = [{}, {"uncertainty": OWN}, {"transformer": True}, {"tap_changers": (changer,)}]
    grids = [changed(grid, 2, **each) for each in [*alike, {"resistance_pu": 0.1}]]
    exact, five, ten = (
        [Plan(Prior(each, model=model, model_error=percent)).fingerprint for each in grids]
        for percent in (0, 5, 10)
    )
    assert len({*exact[: len(alike)]}) == 1
    assert len({exact[0], *five, *ten}) == 1 + 2 * len(grids)
