"""A flag turns the verdict only if it is more than chance, in one process and among agents."""

import functools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from edgebp import Branch, Bus, Estimator, Grid, Reading, load_grid
from edgebp.measurement.ageing import Ageing
from edgebp.monitor import text
from harness.matpower_cases import DATA
from harness.moving import MovingGrid
from harness.simulated import WatchedFleet

BUSES = 51
STAR = Grid(
    "star",
    100.0,
    [Bus(bus, reference=bus == 1) for bus in range(1, BUSES + 1)],
    [Branch(1, bus, 0.1) for bus in range(2, BUSES + 1)],
)
LIMIT = norm.isf(norm.sf(4) * 16 / (3 * (BUSES - 1)))


def star(score, nudge=0.0, time=None, stds=(1.0, 1.0, 1.0)):
    """Three meters of each angle. Meter "0" at bus 2 has that normalized residual."""
    spread = math.sqrt(stds[0] ** 2 + 1 / (stds[1] ** -2 + stds[2] ** -2))
    return [
        Reading("angle", bus, nudge + off, std, meter=str(meter), time=time)
        for bus in range(2, BUSES + 1)
        for meter, std in enumerate(stds)
        for off in [score * spread * ((bus, meter) == (2, 0))]
    ]


def audited(estimator, readings):
    for reading in readings:
        estimator.feed(reading)
    return estimator.audit()


@pytest.mark.parametrize("threshold", [3, 4, 6])
@pytest.mark.parametrize(("share", "verdict"), [(0.999, "good"), (1.001, "suspect")])
def test_the_limit_follows_the_threshold_and_the_list_keeps_to_it(threshold, share, verdict):
    limit = norm.isf(norm.sf(threshold) * 16 / 150)
    audit = audited(Estimator(STAR, threshold=threshold), star(share * limit))
    assert [each.reading.meter for each in audit.bad_data] == ["0"]
    assert audit.verdict == verdict
    assert bool(audit.diagnosis) == bool(audit.reasons) == (verdict == "suspect")


@pytest.mark.parametrize("timed", [False, True])
def test_a_flag_lasts_by_three_new_values_and_not_by_repeats(timed):
    estimator, verdicts = Estimator(STAR), []
    for time, nudge in enumerate([0, 0, 0, 0, 0.01, 0.01, 0.02, 0.02]):
        # An ageing reading's variance is its own at the moment when it is taken.
        audit = audited(estimator, star(4.2, nudge, time if timed else None))
        verdicts.append(audit.verdict)
        assert audit.bad_data
    assert verdicts == ["good"] * 6 + ["suspect"] * 2


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize(("between", "last"), [(3.5, "suspect"), (2.5, "good")])
def test_a_reading_under_the_threshold_is_no_evidence(timed, between, last):
    estimator = Estimator(STAR)
    scores = [4.2, between, between, between, 4.2, 4.2]
    verdicts = [
        audited(estimator, star(score, time / 100, time if timed else None)).verdict
        for time, score in enumerate(scores)
    ]
    assert verdicts == ["good"] * 5 + [last]


@pytest.mark.parametrize(("period_s", "scans"), [(2, 30), (120, 1)])
@pytest.mark.parametrize(("share", "verdict"), [(0.999, "good"), (1.001, "suspect")])
def test_a_meter_makes_as_many_tests_as_it_gives_readings_in_a_minute(
    period_s, scans, share, verdict
):
    estimator, limit = Estimator(STAR, lifetime_s=600), norm.isf(norm.sf(4) * 16 / (150 * scans))
    audited(estimator, star(2.5, time=0))
    assert audited(estimator, star(share * limit, time=period_s)).verdict == verdict


@pytest.mark.parametrize(("lines", "verdict"), [(2, "suspect"), (200, "good")])
def test_the_limit_for_a_figure_of_the_grid_file_rises_with_their_number(lines, verdict):
    """Exact meters show one reactance to be 27.5% off, which is 5.5 standard deviations."""
    buses = [Bus(bus, reference=bus == 1, load_mw=10.0 * (bus > 1)) for bus in range(1, lines + 2)]
    grid = Grid("star", 100.0, buses, [Branch(1, bus, 0.1) for bus in range(2, lines + 2)])
    readings = []
    for bus in range(2, lines + 2):
        angle_deg = -math.degrees(math.asin(0.01 * (1 + 0.275 * (bus == 2))))
        readings += [Reading("voltage", at, 1.0, 1e-4, meter=str(bus)) for at in (1, bus)]
        readings += [Reading("angle", bus, angle_deg, 1e-5, meter=meter) for meter in "abc"]
        readings += [Reading("flow", 1, 10.0, 1e-3, to_bus=bus, meter=meter) for meter in "abc"]
    audit = audited(Estimator(grid, model="ac", model_error=5), readings)
    assert audit.verdict == verdict
    assert ("further from the grid file" in "".join(audit.reasons)) == (verdict == "suspect")


def test_a_fast_accurate_meter_does_not_make_a_slow_ones_chance_last():
    estimator, stds = Estimator(STAR), (1.0, 0.01, 1e3)
    readings = star(4.2, stds=stds)
    audited(estimator, readings)
    for count in range(1, 6):
        audit = audited(estimator, [replace(readings[1], value=count / 1000)])
        assert (len(audit.bad_data), audit.verdict) == (2, "good")
    verdicts = [audited(estimator, star(4.2, nudge, stds=stds)).verdict for nudge in (0.1, 0.2)]
    assert verdicts == ["good", "suspect"]


def test_one_reading_over_the_limit_stays_suspect_as_those_around_it_change():
    estimator, readings = Estimator(STAR), star(LIMIT + 0.05, time=0.0)
    assert audited(estimator, readings).verdict == "suspect"
    audit = audited(estimator, [replace(readings[1], value=0.5, time=0.001)])
    assert 4 < audit.bad_data[0].normalized < LIMIT
    assert audit.verdict == "suspect"


def test_a_flag_that_may_be_chance_is_shown_without_an_alarm():
    def shown(score, **options):
        audit = audited(estimator := Estimator(STAR, **options), star(score))
        return text.describe(estimator.estimate().to_json() | audit.to_json())

    calm, alarmed, rejected = shown(4.2), shown(5), shown(4.2, bad_data="reject")
    assert "angle 2 '0'" in calm
    assert "chance alone" in calm
    assert "see below" not in calm
    assert alarmed.startswith("SUSPECT, 1 bad reading")
    assert rejected.startswith("1 bad reading")
    assert "diagnosis:" in rejected
    assert "chance alone" not in alarmed + rejected


def test_agents_have_the_limit_of_one_process_and_count_new_values():
    fleet = WatchedFleet(STAR, 2)
    for score, nudge, verdict in [
        *((LIMIT + 0.05, 0.0, "suspect"), (0.0, 0.0, "good")),
        *((LIMIT - 0.15, nudge, "good") for nudge in (0.0, 0.0, 0.1)),
        (LIMIT - 0.15, 0.2, "suspect"),
    ]:
        fleet.give(*star(score, nudge))
        result = fleet.audited()
        assert (result["verdict"], len(result["bad_data"])) == (verdict, bool(score))
        assert bool(fleet.diagnosis()) == (verdict == "suspect")


@pytest.mark.slow
def test_each_agent_has_its_share_of_the_chi_square_test():
    """Eleven meters at one bus give a p of 2e-5 and then 5e-7, against a limit of 1e-4 / 51."""
    fleet = WatchedFleet(STAR, BUSES)
    for size, expected in (2.0, "good"), (2.2, "suspect"):
        each = [0.0, *[size, -size] * 5]
        fleet.give(*(Reading("angle", 2, v, 1.0, meter=str(m)) for m, v in enumerate(each)))
        assert fleet.audited()["verdict"] == expected


@pytest.mark.slow
def test_a_flag_that_may_be_chance_does_not_hide_a_misfit_of_the_whole_fleet():
    fleet, errors = WatchedFleet(STAR, BUSES), {"0": 1.6, "1": 0.0, "2": -1.6}
    readings = star(4.2)
    fleet.give(*readings[:3], *(replace(r, value=errors[r.meter]) for r in readings[3:]))
    result = fleet.audited()
    assert len(result["bad_data"]) == 1
    assert result["reasons"][0].startswith("The readings as a whole")


@functools.cache
def pegase():
    grid = load_grid(DATA / "case1354pegase.m")
    true = (estimator := Estimator(grid)).estimate()
    injections = zip(grid.buses, true.injections_mw.tolist(), strict=True)
    readings = [Reading("injection", bus.number, mw, 1.0) for bus, mw in injections]
    for b, c, mw in zip(grid.branches, grid.circuits, true.flows_mw.tolist(), strict=True):
        ends = (b.from_bus, b.to_bus, mw), (b.to_bus, b.from_bus, -mw)
        readings += [Reading("flow", bus, mw, 1.0, to_bus=to, circuit=c) for bus, to, mw in ends]
    return estimator, estimator.scan(readings), np.array([each.value for each in readings])


def shares_suspect(seed, scans):
    """Of sound scans, of those with an error of 12, and of the five scans of an error of 7."""
    (estimator, scan, values), rng = pegase(), np.random.default_rng(seed)

    def suspect(meter=0, error=0.0):
        noise = rng.normal(size=len(values))
        noise[meter] += error
        scan.feed(values + noise)
        return estimator.audit().verdict == "suspect"

    sound = np.mean([suspect() for _ in range(scans)])
    flows = rng.choice(np.arange(1354, len(values)), scans // 5, replace=False)
    gross = np.mean([suspect(meter, 12) for meter in flows])
    return sound, gross, np.mean([[suspect(meter, 7) for _ in range(5)] for meter in flows], axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_pegase_is_good_with_sound_meters_and_suspect_with_a_wrong_one(seed):
    sound, gross, lasting = shares_suspect(seed, 200)
    assert sound <= 0.01
    assert gross >= 0.95
    assert lasting[-1] >= 0.85


@pytest.mark.slow
def test_four_agents_stay_good_on_a_still_grid_though_readings_are_flagged():
    world = MovingGrid(118, 0)
    fleet, listed, verdicts = WatchedFleet(world.grid, 4, ageing=Ageing()), 0, []
    for time in range(60):
        fleet.give(*(world.read(k, world.normal, time) for k in world.normal if k[0] != "angle"))
        result = fleet.after(0.5)
        listed += bool(result["bad_data"])
        verdicts.append(result["verdict"])
    assert listed
    assert "suspect" not in verdicts
