"""Calibration, on days whose truth is PYPOWER's power flow."""

from dataclasses import replace

import numpy as np
import pytest

from edgebp import InputError, Reading, TapChanger, Uncertainty, calibrate, load_grid
from edgebp.analysis.calibration.scans import Scans
from edgebp.formats.readings.log import ReadingLog
from harness.miscalibrated import World, coverage, feeder, key_of, sigmas

pytestmark = pytest.mark.slow

GAIN = "flow", 1, 5, 1
PLANTED = {("ratio", 4, 9), ("reactance", 2, 4), ("gain", 1, 5)}


def planted(seed=1, grid="ieee14", **options):
    world = World(grid, seed, **{"percent": 2, "gain": 0.003, **options})
    world.scale(2, 4, "reactance", 1.3)
    world.scale(4, 9, "ratio", 1.05)
    world.gains[GAIN] = 1.03
    return world


def named(result):
    return {(each.cause, each.bus, each.to_bus) for each in result.findings}


def figure(result, name, *ends):
    return next(f for f in result.branches if (f.figure, f.bus, f.to_bus) == (name, *ends))


def meter(result, key):
    return next(each for each in result.meters if key_of(each) == key)


def assert_right(world, result, findings):
    assert result.converged and named(result) == findings
    assert max(each.max() for each in sigmas(world, result)) < 4


@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_tap_reactance_and_gain_are_found_and_not_smeared(seed):
    world = planted(seed)
    result = calibrate(world.grid, world.day())
    assert_right(world, result, PLANTED)
    assert {f.figure for f in result.branches[:2]} == {"ratio", "reactance"}
    assert key_of(result.meters[0]) == GAIN and result.meters[0].gain_std < 0.006
    assert figure(result, "reactance", 2, 4).std < 0.03 * 0.17632
    ranked = [each.sigmas for each in result.findings]
    assert ranked == sorted(ranked, reverse=True)


def test_errors_far_outside_their_priors_are_found_whole():
    world = World("ieee14", 2)
    world.gains |= {("flow", 2, 3, 1): 1000, ("injection", 9, None, None): -1}
    world.scale(6, 13, "reactance", 3)
    world.scale(5, 6, "ratio", 1.12)
    findings = {("gain", 2, 3), ("gain", 9, None), ("reactance", 6, 13), ("ratio", 5, 6)}
    assert_right(world, calibrate(world.grid, world.day()), findings)


@pytest.mark.parametrize("grid", ["ieee14", "ieee57", feeder()], ids=["14", "57", "feeder"])
@pytest.mark.parametrize("share", [1.0, 0.5])
def test_nothing_is_accused_on_a_sound_grid(grid, share):
    world = World(grid, 3, share=share)
    result = calibrate(world.grid, world.day())
    assert_right(world, result, set())
    assert not result.smaller and not any(each.off for each in result.branches + result.meters)


def test_bands_hold_and_so_do_those_of_later_estimates():
    found = coverage("ieee14", range(20))
    assert 0.9 <= found["figures"] <= 0.99 and 0.9 <= found["gains"] <= 0.99
    assert found["noise"] == pytest.approx(1, abs=0.03) and found["good"] >= 0.98
    assert min(found[kind] for kind in ("flow", "voltage", "angle")) >= 0.9


def test_a_feeder_is_calibrated():
    world = World(feeder(), 3, percent=2, gain=0.003)
    world.scale(1, 2, "ratio", 1.04)
    world.gains["flow", 2, 3, 1] = 1.03
    assert_right(world, calibrate(world.grid, world.day(48)), {("ratio", 1, 2), ("gain", 2, 3)})


def test_a_switch_and_zero_injections_lose_no_digits():
    grid = feeder()
    switch = replace(grid.branches[4], reactance_pu=1e-6, resistance_pu=0.0)
    buses = [replace(b, load_mw=0.0, load_mvar=0.0) if b.number == 5 else b for b in grid.buses]
    grid = replace(grid, buses=buses, branches=(*grid.branches[:4], switch, *grid.branches[5:]))
    world = World(grid, 1)
    world.gains["flow", 2, 3, 1] = 1.05
    assert_right(world, calibrate(grid, world.day(), zero_injection=True), {("gain", 2, 3)})


def test_it_says_when_it_cannot_tell_which_meter_is_off():
    world = World(feeder(), 1)
    ends = ("flow", 11, 12, 1), ("injection", 12, None, None)
    world.gains = {key: 1.0 for key in world.gains if key[1] == 1} | dict.fromkeys(ends, 1.0)
    world.gains |= {(f"q_{kind}", *place): 1.0 for kind, *place in ends}
    world.gains[ends[0]] = 1.4
    result = calibrate(world.grid, world.day())
    (finding,) = result.findings
    assert all(words in finding.text for words in ("cannot tell", "flow.11.12.1", "injection.12"))
    assert sigmas(world, result)[1].max() < 2
    assert any(text.startswith("Nothing checks the voltage meter") for text in result.inseparable)


def test_bad_samples_are_left_out_and_a_noisy_meter_is_measured():
    world, held = planted(), {}

    def spoilt(r):
        if r.meter == "flow.2.3.1" and r.time > 9000:
            return replace(r, value=held.setdefault(r.meter, r.value))
        if (draw := world.rng.random()) < 0.01:
            return replace(r, value=0.0, std=world.std(key_of(r), 0))
        if draw < 0.02 and r.kind != "voltage":
            return replace(r, value=r.value + r.std * world.rng.choice([-10, 30, 1e4]))
        return replace(r, value=r.value + (r.meter == "flow.4.5.1") * 2 * world.rng.normal())

    result = calibrate(world.grid, [*map(spoilt, world.day(48))])
    assert_right(world, result, PLANTED | {("samples", 2, 3), ("noise", 4, 5)})
    assert meter(result, ("flow", 4, 5, 1)).noise == pytest.approx(2.06, rel=0.25)
    assert meter(result, ("flow", 2, 3, 1)).left_out >= 36


def test_the_repeats_of_a_meter_that_is_marked_as_held_are_not_left_out():
    def usable(held):
        values = [50 + 0.1 * min(n, 20) for n in range(30)]
        readings = [
            Reading("injection", 3, x, 1.0, time=n, held=held) for n, x in enumerate(values)
        ]
        return Scans(ReadingLog.of(readings, load_grid("ieee14"))).usable.sum()

    assert (usable(False), usable(True)) == (21, 30)


def test_a_phase_error_and_an_offset_are_found():
    world, readings = World("ieee14", 4), []
    for at in range(24):
        true = world.truth()
        turned = complex(true["flow", 2, 3, 1], true["q_flow", 2, 3, 1]) * np.exp(0.05j)
        true |= {("flow", 2, 3, 1): turned.real, ("q_flow", 2, 3, 1): turned.imag}
        true["q_flow", 12, 13, 1] += 1.5
        readings += world.scan(900.0 * at, true)
    result = calibrate(world.grid, readings)
    assert named(result) == {("phase", 2, 3), ("offset", 12, 13)}
    pair, shifted = meter(result, ("q_flow", 2, 3, 1)), meter(result, ("q_flow", 12, 13, 1))
    assert abs(pair.phase_deg - np.degrees(0.05)) < 3 * pair.phase_std_deg < 1
    assert abs(shifted.offset - 1.5) < 3 * shifted.offset_std < 0.5


@pytest.mark.parametrize(("open_", "reported"), [(6, False), (24, False), (10, True)])
def test_switching_misleads_nothing(open_, reported):
    world = World("ieee14", 2, percent=2)
    readings = world.day(24 - open_)
    world.case["branch"][world.grid.find_branch(2, 4), 10] = 0
    readings += world.day(open_, 24 - open_)
    readings += [Reading("breaker", 2, 0, to_bus=4, time=900.0 * (24 - open_) - 60)] * reported
    result = calibrate(world.grid, readings)
    assert_right(world, result, set() if reported else {("breaker", 2, 4)})
    assert result.scans == 24 and (reported or f"in {open_} of 24" in result.findings[0].text)


def test_a_spur_that_is_switched_off_has_no_bad_meters():
    world, spur = World(feeder(), 3), {10, 11, 12}
    readings = [*world.day(16), Reading("breaker", 4, 0, to_bus=10, time=900.0 * 16)]
    world.case["bus"][9:, 2:4] = 0
    readings += (replace(r, value=0.0) if {r.bus, r.to_bus} & spur else r for r in world.day(8, 16))
    assert_right(world, calibrate(world.grid, readings), set())


def with_changer():
    grid = load_grid("ieee14")
    at = grid.find_branch(4, 9)
    steps = range(-8, 9)
    changer = TapChanger(
        bus=4, lowest=-8, position=0, tap=tuple(0.969 + 0.0125 * step for step in steps)
    )
    tapped = replace(grid.branches[at], tap_changers=(changer,))
    return replace(grid, branches=(*grid.branches[:at], tapped, *grid.branches[at + 1 :])), at


@pytest.mark.parametrize("case", ["no table", "silent", "reported"])
def test_a_tap_may_move(case):
    grid, at = with_changer()
    world = World("ieee14" if case == "no table" else grid, 2)
    readings = world.day(16)
    world.case["branch"][at, 8] += 0.025
    readings += world.day(8, 16)
    if case == "reported":
        readings += [Reading("tap", 4, 2 * (n >= 16), to_bus=9, time=900.0 * n) for n in range(24)]
    result = calibrate(world.grid, readings)
    assert named(result) == (set() if case == "reported" else {("tap", 4, 9)})
    ratio = figure(result, "ratio", 4, 9)
    assert ratio.found == pytest.approx(0.969 + 0.025 / 3 * (case != "reported"), abs=0.005)
    assert (ratio.std > 0.01) == (case != "reported")


def test_the_corrected_grid_has_the_taps_position_and_nothing_else_is_changed():
    grid, at = with_changer()
    exact = replace(grid.branches[0], uncertainty=Uncertainty(reactance_pu=0.0), name="kept")
    world = World(replace(grid, branches=(exact, *grid.branches[1:])), 2)
    world.case["branch"][at, 8] -= 4 * 0.0125
    result = calibrate(world.grid, world.day())
    assert "tap position -4" in result.findings[0].text
    found, ratio = result.grid.branches[at], figure(result, "ratio", 4, 9)
    (changer,) = found.tap_changers
    assert changer.position == -4 and changer.tap[4] == pytest.approx(found.tap)
    assert np.diff(changer.tap) == pytest.approx(0.0125)
    assert found.tap == ratio.found and ratio.std <= found.uncertainty.tap < 2 * ratio.std
    first = result.grid.branches[0]
    assert first.uncertainty.reactance_pu == 0 and result.grid.buses == grid.buses
    free = {name: getattr(exact, name) for name in ("resistance_pu", "charging_pu", "uncertainty")}
    assert replace(first, **free) == exact


def test_tags_with_their_own_timestamps_and_periods_make_scans():
    world = planted()
    slow = (r for r in world.day() if r.bus != 14 or r.time % 3600 == 0)
    result = calibrate(world.grid, [replace(r, time=r.time + 5 * world.rng.random()) for r in slow])
    assert_right(world, result, PLANTED)
    assert result.scans == 24 and meter(result, ("voltage", 14, None, None)).samples == 6


def test_ammeters_and_angles_are_calibrated_too():
    world, readings = World(feeder(), 5), []
    for at in range(24):
        readings += world.scan(900.0 * at, true := world.truth())
        for bus in range(2, 9):
            mva = np.hypot(true["flow", bus, bus + 1, 1], true["q_flow", bus, bus + 1, 1])
            amperes = mva / true["voltage", bus, None, None] / (3**0.5 * 20) * 1000
            read = amperes * (1.04 if bus == 3 else 1) + 0.5 * world.rng.normal()
            angle = true["angle", bus, None, None] + 0.02 * world.rng.normal()
            readings.append(Reading("current", bus, read, 0.5, to_bus=bus + 1, time=900.0 * at))
            readings.append(Reading("angle", bus, angle, 0.02, time=900.0 * at))
    world.gains["current", 3, 4, 1] = 1.04
    assert_right(world, calibrate(world.grid, readings), {("gain", 3, 4)})


def test_readings_without_noise_give_back_the_truth():
    world = planted(percent=0, gain=0, noise=0)
    result = calibrate(world.grid, world.day())
    assert named(result) == PLANTED  # though some values never change, and one is always 0
    assert figure(result, "reactance", 2, 4).found == pytest.approx(1.3 * 0.17632, rel=1e-3)
    assert meter(result, GAIN).gain == pytest.approx(1.03, abs=1e-3)


def test_what_is_too_large_or_no_series_is_refused():
    grid = load_grid("ieee14")
    with pytest.raises(InputError, match="many times"):
        calibrate(grid, [Reading("voltage", 1, 1.0, 0.01)])
    with pytest.raises(InputError, match="model_error is 0"):
        calibrate(grid, [], model_error=0)
    with pytest.raises(InputError, match="the limit is 500 buses"):
        calibrate(feeder(501), "no such file")
    with pytest.raises(InputError, match="the limit is 10,000 scans"):
        calibrate(grid, [Reading("voltage", 1, 1.0, 0.01, time=at) for at in range(10_001)])
    many = [(at, f"m{n}") for at in range(2) for n in range(4000)]
    with pytest.raises(InputError, match="the limit is 8,000 errors"):
        calibrate(grid, [Reading("injection", 1, 9.0, 1.0, time=t, meter=m) for t, m in many])
