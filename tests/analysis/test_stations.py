"""The stations that `advise` chooses, and advice with forecasts."""

import json
import math
import random
from dataclasses import replace

import numpy as np
import pytest

from edgebp import Estimator, InputError, Reading, advise, load_grid, read_readings
from edgebp.measurement.models import AC
from edgebp.measurement.operating_point import OperatingPoint
from edgebp.measurement.reading import locate
from harness.commands import call
from harness.meterings import AcMetering, DcMetering
from harness.needs import ROOT

FEEDER = ROOT / "examples/feeder"
GRID = load_grid(FEEDER / "grid.json")
STATIONS, SOLAR = range(3, 18), (8, 14, 17)
HEADS = [
    Reading("voltage", 2, 1.0, 0.003),
    *(Reading(kind, 2, 0.0, 0.01, to_bus=bus) for bus in (3, 11) for kind in AC.flows),
]
IN_DC = HEADS[1::2]
AC_OPTIONS = {"model": "ac", "zero_injection": True}


def moments(seed=0):
    """Return a night's and a noon's forecasts, as (kind, bus, group, value, std)."""
    rng = random.Random(seed)
    loads = {bus: rng.uniform(0.05, 0.5) for bus in STATIONS}
    return {
        time_s: [
            *(("injection", bus, "load", -busy * mw, 0.3 * mw) for bus, mw in loads.items()),
            *(("q_injection", bus, "load", -0.3 * mw, 0.1 * mw) for bus, mw in loads.items()),
            *(("injection", bus, "sun", sun, sun / 2) for bus in SOLAR),
        ]
        for time_s, busy, sun in ((1_800_000_000, 0.5, 0.0), (1_800_043_200, 1.0, 0.6))
    }


def written(folder, forecasts):
    rows = (",".join(map(str, (t, *row))) for t, rows in forecasts.items() for row in rows)
    (path := folder / "forecast.csv").write_text(
        "\n".join(["time,kind,bus,group,value,std", *rows])
    )
    return path


def loading_stds(rows, meters):
    """Return the feeder's loading stds in DC. A flow is the sum of the injections beyond it."""
    beyond = np.zeros((len(GRID.branches), len(STATIONS)))
    for at, branch in enumerate(GRID.branches):
        islands = GRID.islands(lambda i, at=at: i != at and GRID.branches[i].in_service)
        beyond[at] = [not (bus in islands[0] and branch.in_service) for bus in STATIONS]
    closed = [at for at, branch in enumerate(GRID.branches) if branch.in_service]
    stds = {group: np.zeros(len(STATIONS)) for group in ("load", "sun")}
    for kind, bus, group, _, std in rows:
        stds[group][bus - 3] += std * (kind == "injection")
    prior = sum((np.outer(each, each) + np.diag(each**2)) / 2 for each in stds.values())
    information = np.linalg.inv(prior)
    for meter in meters:
        row = np.equal(STATIONS, meter.bus) * 1.0
        row = beyond[GRID.find_branch(meter.bus, meter.to_bus)] if meter.to_bus else row
        information += np.outer(row, row) / meter.std**2
    ratings = [
        branch.rating_mva or math.sqrt(3) * 11 * branch.to_rating_a / 1000
        for branch in GRID.branches
    ]
    variances = np.diag(beyond @ np.linalg.inv(information) @ beyond.T)
    return (100 * np.sqrt(variances) / ratings)[closed]


@pytest.mark.parametrize("branch_flows", [False, True])
@pytest.mark.seeds(1, 4)
def test_each_station_is_the_best_by_a_dense_computation(tmp_path, seed, branch_flows):
    forecasts = moments(seed)
    options = {"forecast": written(tmp_path, forecasts), "branch_flows": branch_flows}
    stations = advise(GRID, IN_DC, zero_injection=True, count=100, **options).improve
    assert len({each.bus for each in stations}) == len(stations) >= 12
    stations = [each for each in stations if each.bus > 2]

    def stds(meters):
        return np.array([loading_stds(rows, meters) for rows in forecasts.values()])

    meters, first = list(IN_DC), stds(IN_DC)
    weights = 1 / np.maximum(first, 0.01 * first.max(axis=1, keepdims=True))
    for at, station in enumerate(stations[:5]):
        left = [(weights * stds([*meters, *each.meters]) ** 2).sum() for each in stations[at:]]
        assert np.argmin(left) == 0
        for stated in station.before["loading"], station.after["loading"]:
            found = stds(meters)
            assert (stated.std, stated.worst_std) == pytest.approx((found.mean(), found.max()))
            meters += station.meters * (stated is station.before["loading"])


@pytest.mark.parametrize(
    ("model_error", "voltage_std", "switching"),
    [(None, 0.009, []), (10, 0.003, []), (5, 0.003, [Reading("breaker", 13, 0, to_bus=14)])],
)
def test_the_estimator_bears_the_gains_out(tmp_path, model_error, voltage_std, switching):
    forecasts, meters = moments(), [replace(HEADS[0], std=voltage_std), *HEADS[1:]]
    options = AC_OPTIONS | {"forecast": written(tmp_path, forecasts), "model_error": model_error}
    stations = advise(GRID, meters + switching, count=3, **options).improve
    opened = {locate(each, GRID).branch for each in switching}
    branches = [
        replace(each, in_service=each.in_service and at not in opened)
        for at, each in enumerate(GRID.branches)
    ]
    switched = replace(GRID, branches=branches)
    live = switched.islands(lambda at: branches[at].in_service)[0]

    def stds(meters, time_s):
        powers = dict.fromkeys(GRID.position, 0j)
        for kind, bus, _, value, _ in forecasts[time_s]:
            powers[bus] += (bus in live) * value * (1 if kind == "injection" else 1j)
        true, estimator = OperatingPoint(switched, AC, powers), Estimator(GRID, **options)
        for each in switching:
            estimator.feed(each)
        for each in meters:
            estimator.feed(replace(each, value=true[locate(each, GRID)], time=time_s))
        tables = estimator.estimate().to_json()
        rows = zip(tables["branches"], branches, strict=True)
        return {
            "voltage": [row["std_pu"] for row in tables["buses"][2:] if row["bus"] in live],
            "loading": [
                row["loading_std_percent"] for row, b in rows if b.in_service and b.from_bus in live
            ],
        }

    for new, stated in [([], stations[0].before), *((s.meters, s.after) for s in stations)]:
        meters += [meter.reading(0.0) for meter in new]
        found = [stds(meters, time_s) for time_s in forecasts]
        for of, each in stated.items():
            own = np.array([at_a_time[of] for at_a_time in found])
            assert (each.std, each.worst_std) == pytest.approx((own.mean(), own.max()), rel=0.005)
    assert {each.bus for each in stations} <= set(live) and len(stations) == 3


def test_solar_counts_although_the_readings_are_from_the_night(tmp_path):
    forecasts = moments()
    (night_s, night), (noon_s, noon) = forecasts.items()
    park = [("injection", 10, "park", mw, mw / 2) for mw in (0, 4)]
    readings = [replace(each, time=night_s) for each in HEADS]

    def first(forecasts):
        path = written(tmp_path, forecasts)
        return advise(GRID, readings, forecast=path, count=1, **AC_OPTIONS).improve[0]

    chosen = first({night_s: [*night, park[0]], noon_s: [*noon, park[1]]})
    assert chosen.bus == 10 != first(forecasts).bus
    assert [m.std for m in chosen.meters] == pytest.approx([0.06, 0.06, 0.003], rel=0.1)


def test_a_station_that_has_its_meters_is_passed_over_unless_they_are_loose(tmp_path):
    options = AC_OPTIONS | {"forecast": written(tmp_path, moments()), "count": 100}
    best = advise(GRID, HEADS, **options).improve[0]
    own = [meter.reading(1.0) for meter in best.meters]
    assert best.bus not in [each.bus for each in advise(GRID, HEADS + own, **options).improve]
    loose = [replace(each, std=30 * each.std) for each in own if each.kind != "voltage"]
    again = {each.bus: each for each in advise(GRID, HEADS + loose, **options).improve}
    assert [meter.second for meter in again[best.bus].meters] == [True, True, False]


def test_with_no_forecast_only_what_is_left_open_is_guessed():
    grid = load_grid("ieee14")
    readings = read_readings(ROOT / "examples/few-meters.csv", grid)
    advice, estimator = advise(grid, readings, count=4), Estimator(grid)
    for each in readings:
        estimator.feed(each)
    buses = estimator.estimate().to_json()["buses"]
    assert advice.guessed == [row["bus"] for row in buses if not row["injection_observable"]]
    assert advice.improve[0].bus == 14  # which is not observable
    assert advice.improve[0].before.keys() == {"flow"}  # It has no ratings.
    assert advice.to_json().keys() - advise(grid, readings).to_json().keys() == {"guessed"}


def test_without_a_count_forecasts_stand_in_for_meters(tmp_path):
    forecasts = moments()
    plain = advise(GRID, HEADS, **AC_OPTIONS)
    advice = advise(GRID, HEADS, forecast=written(tmp_path, forecasts), **AC_OPTIONS)
    assert plain.add and not advice.add and plain.on_forecasts is None
    assert advice.on_forecasts == advice.unobservable == plain.unobservable
    assert [each.reading for each in advice.critical] == [each.reading for each in plain.critical]

    # A feeder's head gives one station that has no forecast, but not two.
    fewer = {t: [row for row in rows if row[1] not in (6, 10)] for t, rows in forecasts.items()}
    options = AC_OPTIONS | {"forecast": written(tmp_path, fewer)}
    advice = advise(GRID, HEADS, **options)
    assert len(advice.add) == 2 and {6, 10} & set(advice.unobservable) - set(advice.on_forecasts)
    estimator = Estimator(GRID, **options)
    for each in HEADS + [meter.reading(0.0) for meter in advice.add]:
        estimator.feed(replace(each, time=min(fewer)))
    assert "none" not in {row["basis"] for row in estimator.estimate().to_json()["buses"]}
    assert advise(GRID, HEADS, count=1, **options).guessed == [6, 10]


@pytest.mark.parametrize("model", ["dc", "ac"])
@pytest.mark.seeds(2, 20)
def test_any_metering_and_switching_gets_distinct_stations_that_each_gain(model, seed):
    rng = random.Random(seed)
    peer = DcMetering(rng) if model == "dc" else AcMetering(rng, "case14")
    options = {"model_error": rng.choice([0, 5]), "forecast": rng.choice([None, "flat"])}
    options |= {"model": model, "branch_flows": rng.random() < 0.5}
    advice = advise(peer.grid, peer.readings, count=4, **options)
    json.dumps(advice.to_json(), allow_nan=False)
    assert len({each.bus for each in advice.improve}) == len(advice.improve) > 0
    for each in advice.improve:
        ratios = [each.after[of].std / figure.std for of, figure in each.before.items()]
        assert min(ratios) < 1 and max(ratios) < 1 + 1e-9
        assert each.before.get("flow", each.before.get("loading")).worst_std < 1e3


@pytest.mark.parametrize("count", [0, -1, 101, 10**9, 2.0, "5", True])
def test_an_absurd_count_is_refused(count):
    with pytest.raises(InputError, match=r"count is .*: give a whole number from 1 to 100"):
        advise(GRID, HEADS, count=count)


def test_the_command(tmp_path):
    (heads := tmp_path / "heads.csv").write_text(
        "kind,bus,to_bus,value,std\n"
        + "".join(f"{r.kind},{r.bus},{r.to_bus or ''},{r.value},{r.std}\n" for r in HEADS)
    )
    command = "advise", FEEDER / "grid.json", heads, "--model", "ac", "--zero-injection"
    command += "--forecast", written(tmp_path, moments()), "--timezone", "Europe/Berlin"
    first, second = json.loads(call(*command, "--count", 2, "--json").stdout)["improve"]
    assert first["after"] == second["before"] and first["name"] == GRID.bus(first["bus"]).name
    line = next(
        each for each in call(*command, "--count", 2).stdout.split("\n") if " 1  bus" in each
    )
    assert f"bus {first['bus']} ({first['name']})" in line
    assert f" {11_000 * first['after']['voltage']['std']:.3g} V " in line
    assert line.endswith(f" {first['after']['loading']['worst_std']:.3g}%")
    text = call(*command).stdout
    assert text.startswith(
        "Resting on forecasts for their angle or voltage, 13 of 17 buses: 4 (Market),"
    )
    assert "kW flow: 10 kW, the median" in text and "MW" not in text and "add " not in text
    assert "from 1 to 100" in call("advise", "no grid", heads, "--count", 10**9, status=2).stderr
    assert "give a count" in call(*command, "--branch-flows", status=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize("code", ["1-MV-rural--2-sw", "1-LV-rural2--1-sw"])
def test_on_simbench_the_gains_are_real_and_beat_chance(code):
    from harness.siting import Sited

    world = Sited(code, 0, 41)
    stations = world.advice(5)
    (voltage, loading, *_), drawn = world.figures(stations), world.drawn(5, 3)
    assert loading < drawn[:, 1].min() and voltage < np.median(drawn[:, 0])
    # The estimator is at the true flows of a few times, and advice at the forecast ones of many.
    after = stations[-1].after
    assert (100 * after["voltage"].std, after["loading"].std) == pytest.approx(
        (voltage, loading), rel=0.15
    )
