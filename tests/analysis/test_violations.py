"""A series' violations and losses, against PYPOWER's power flows."""

import csv
import json
import random
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from edgebp import InputError, Limits, Reading, Series, save_grid
from edgebp.analysis import violations
from harness.cases import fed
from harness.commands import call, call_json
from harness.scanned import feeder, power_flow

pytestmark = pytest.mark.filterwarnings("ignore")  # the peer's

GRID = feeder(4)
GRID = replace(
    GRID,
    buses=[replace(bus, name="=End" if bus.number == 4 else None) for bus in GRID.buses],
    branches=[replace(branch, rating_mva=4.0) for branch in GRID.branches],
)
HOUR = 3600.0
DAY = 1, 1, 3, 3.5, 3, 1, 1, 3, 1  # each hour's load, in times the file's


@cache
def truth(factor):
    buses = [
        replace(b, load_mw=b.load_mw * factor, load_mvar=b.load_mvar * factor) for b in GRID.buses
    ]
    return power_flow(replace(GRID, buses=buses))


def lost_mw(factor):
    return sum(value for (kind, *_), value in truth(factor).items() if kind == "flow")


def scan(hour, factor, stations=(2, 3, 4)):
    places = [("voltage", 1, None), ("flow", 1, 2), ("q_flow", 1, 2)]
    places += [(kind, bus, None) for bus in stations for kind in ("injection", "q_injection")]
    return [
        Reading(kind, bus, truth(factor)[kind, bus, far], std, to_bus=far, time=hour * HOUR)
        for kind, bus, far in places
        for std in [0.001 if kind == "voltage" else 0.02]
    ]


def day(factors=DAY, **options):
    return [reading for hour, f in enumerate(factors) for reading in scan(hour, f, **options)]


def through(readings, **options):
    series = Series(GRID, readings, **{"model": "ac"} | options)
    assert sum(1 for _ in series) == len(series)
    return series


def runs(series):
    return [(v.kind, v.bus, v.start / HOUR, v.end / HOUR, v.times) for v in series.violations]


def write(folder, readings):
    save_grid(GRID, folder / "grid.json")
    with (folder / "day.csv").open("w", newline="") as file:
        rows = [(r.time, r.kind, r.bus, r.to_bus, r.value, r.std) for r in readings]
        csv.writer(file).writerows([("time", "kind", "bus", "to_bus", "value", "std"), *rows])
    return "estimate", folder / "grid.json", folder / "day.csv", "--model", "ac"


def test_each_violation_has_its_place_its_times_and_its_worst_value():
    assert truth(3.5)["voltage", 4, None] < 0.9778 < 0.9795 < truth(3.5)["voltage", 3, None]
    series = through(day(), limits=Limits((0.9795, 1.1)))
    assert runs(series) == [
        ("overload", 1, 2, 4, 3),
        ("overload", 1, 7, 7, 1),
        ("low_voltage", 4, 3, 3, 1),
    ]
    worst, _, low = series.violations
    true_mva = np.hypot(truth(3.5)["flow", 1, 2], truth(3.5)["q_flow", 1, 2])
    assert (worst.worst_time, worst.value) == (3 * HOUR, pytest.approx(25 * true_mva, abs=0.01))
    assert (worst.limit, worst.probability, worst.basis, worst.verdict) == (
        100,
        1,
        "readings",
        "good",
    )
    assert (low.value, low.limit) == (
        pytest.approx(truth(3.5)["voltage", 4, None], abs=1e-4),
        0.9795,
    )
    assert sum(1 for _ in series) and series.violation_count == 3  # a second pass starts afresh


def flows(*mws, hours=None):
    timed = zip(hours or range(len(mws)), mws, strict=True)
    return [Reading("flow", 1, mw, 0.1, to_bus=2, time=hour * HOUR) for hour, mw in timed]


def test_one_that_wavers_is_listed_once_and_a_hole_in_the_file_ends_it():
    series = through(flows(4.1, 4.3, 4.1, 4.4, 4.1, 3.9, 4.1, 4.2), model="dc")
    assert runs(series) == [("overload", 1, 1, 3, 2), ("overload", 1, 7, 7, 1)]
    assert series.lost_energy is None
    series = through(flows(6, 6, 6, 5, 5, hours=[0, 1, 2, 30, 31]), model="dc")
    assert runs(series) == [("overload", 1, 0, 2, 3), ("overload", 1, 30, 31, 2)]


def test_only_the_gravest_are_kept_and_all_are_counted(monkeypatch):
    monkeypatch.setattr(violations, "MOST_KEPT", 2)
    peaks = random.Random(0).sample(range(5, 45), 40)
    series = through(flows(*(mw for peak in peaks for mw in (peak / 10 + 4, 0))), model="dc")
    assert [each.value for each in series.violations] == pytest.approx([25 * 8.4, 25 * 8.3])
    assert series.violation_count == 40 and len(series._violations._over) <= 12


@pytest.mark.slow
def test_a_doubted_time_is_said_and_gives_neither_the_worst_value_nor_losses(tmp_path):
    def spoilt(reading):
        bad = reading.kind == "flow" and reading.time in (4 * HOUR, 6 * HOUR)
        return replace(reading, value=reading.value + 9 * bad)

    series = through(readings := [spoilt(each) for each in day((1, 1, 3, 3, 3, 1, 1, 1))])
    sure, doubted = (each for each in series.violations if each.bus == 1)
    assert (sure.times, sure.doubted_times, sure.verdict, sure.value < 120) == (3, 1, "good", True)
    assert (doubted.start, doubted.doubted_times) == (6 * HOUR, 1) and doubted.verdict != "good"
    assert series.lost_energy.highest_mw == pytest.approx(lost_mw(3), rel=1e-4)
    printed = call(*write(tmp_path, readings), "--series").stdout
    assert "; once under a verdict that is not good\n" in printed
    assert "; seen only under a verdict that is not good (" in printed


def test_the_lost_energy_is_the_integral_of_the_true_losses():
    lost, true_mw = through(day()).lost_energy, [lost_mw(factor) for factor in DAY]
    true_mwh = sum(true_mw) - (true_mw[0] + true_mw[-1]) / 2
    assert (lost.mwh, lost.lines_mwh) == pytest.approx((true_mwh, true_mwh), rel=1e-4)
    assert (lost.hours, lost.unknown_hours, lost.basis) == (8, 0, "readings")
    assert (lost.highest_mw, lost.highest_time) == (pytest.approx(max(true_mw), rel=1e-4), 3 * HOUR)
    assert 0.9 * true_mwh < lost.least_mwh < true_mwh


@pytest.mark.slow
def test_the_band_of_the_total_losses_is_no_narrower_than_their_errors():
    rng, readings, totals = random.Random(0), [], []
    for hour in range(60):
        readings += [replace(r, value=rng.gauss(r.value, r.std)) for r in scan(hour, 2)]
    totals = [step.estimate.total_losses for step in Series(GRID, readings, model="ac")]
    error_mw = np.sqrt(np.mean([(each.mw - lost_mw(2)) ** 2 for each in totals]))
    assert error_mw < totals[0].std_mw < 2.5 * error_mw


def test_losses_that_nothing_determines_are_not_given(tmp_path):
    lost = through(readings := day(stations=())).lost_energy
    assert (lost.mwh, lost.basis, lost.hours, lost.unknown_hours) == (None, "none", 0, 8)
    assert 0 < lost.least_mwh < through(day()).lost_energy.mwh
    assert (
        "losses: not determined, since some" in call(*write(tmp_path, readings), "--series").stdout
    )
    assert "those of 2 branches are unknown" in call(*write(tmp_path, readings)).stdout
    lost = through(day()[: 3 * len(scan(0, 1))] + readings[9:], lifetime_s=60).lost_energy
    assert (lost.hours, lost.unknown_hours) == (2, 6)


@pytest.mark.slow
def test_flows_that_are_mostly_noise_give_neither_losses_nor_overloads():
    """Voltmeters make every flow observable, but only to within several times its rating."""
    rng, true, readings = random.Random(1), truth(1), []
    for hour in range(40):
        for bus in GRID.position:
            voltage = rng.gauss(true["voltage", bus, None], 0.01)
            readings.append(Reading("voltage", bus, voltage, 0.01, time=hour * HOUR))
        readings += [r for r in scan(hour, 1) if r.kind == "q_injection"]
    series = Series(GRID, readings, model="ac")
    estimates = [step.estimate for step in series]
    assert sum((e.loadings_observable & (e.loadings_percent > 100)).sum() for e in estimates) > 15
    assert sum(e.losses_mw.sum() for e in estimates) > 5 * 40 * lost_mw(1)
    assert (series.violations, series.lost_energy.mwh) == ([], None)
    assert series.lost_energy.least_mwh < 40 * lost_mw(1)


def test_a_loss_is_unknown_also_where_the_grid_file_has_no_flow():
    idle = replace(GRID, buses=[replace(b, load_mw=0, load_mvar=0) for b in GRID.buses])
    idle = replace(idle, branches=[replace(b, charging_pu=0) for b in GRID.branches])
    total = fed(idle, scan(0, 1)[:1], model="ac").estimate().total_losses
    assert (total.mw, total.unknown_branches) == (None, 3)


def test_each_snapshot_takes_the_forecast_of_its_own_time_in_its_zone(tmp_path):
    (path := tmp_path / "forecast.csv").write_text(
        "time,kind,bus,value,std\n01:00,injection,4,-1,0.1\n03:00,injection,4,-3,0.1\n"
    )
    series = Series(GRID, flows(4, 4, 4), forecast=path, timezone="Europe/Berlin")
    path.unlink()  # It has been read, once.
    assert [step.estimate.injections_mw[3] for step in series] == pytest.approx([-1, -2, -3])
    assert series.last().estimate.basis("injection")[3] == "forecast"


@pytest.mark.slow
def test_the_command_prints_them_and_writes_them_for_programs(tmp_path):
    command = *write(tmp_path, day()), "--voltage-limits", 0.9795, 1.1, "--loading-limit", "120%"
    printed = call(*command, "--series", "--summary", tmp_path / "sum.csv").stdout
    assert "\nOVERLOAD: branch 1-2 at 10800\n" in printed and "likely over 120%\n" in printed
    assert "\nLOW VOLTAGE: bus 4 '=End' at 10800\n" in printed and "under 19.59 kV\n" in printed
    energy = through(day()).lost_energy
    assert f"\nlosses: {1000 * energy.mwh:.3g} kWh ± " in printed
    with (tmp_path / "sum.csv").open() as file:
        _, low, lost = csv.DictReader(file)
    assert (low["name"], low["start"], float(lost["value"])) == ("'=End", "10800", energy.mwh)

    printed = call(*command, "--series", "--json", "--summary", tmp_path / "sum.json").stdout
    steps, summary = [*map(json.loads, printed.splitlines())], (tmp_path / "sum.json").read_text()
    assert [step["losses"]["mw"] for step in steps] == pytest.approx([*map(lost_mw, DAY)], rel=1e-4)
    likely = [step["branches"][0]["overload_probability"] > 0.95 for step in steps]
    assert likely == [factor == 3.5 for factor in DAY]
    assert json.loads(summary) == through(day(), limits=Limits((0.9795, 1.1), 120)).summary()


def test_one_estimate_takes_limits_too_and_its_table_has_the_probabilities(tmp_path):
    command = *write(tmp_path, scan(0, 1)), "--loading-limit", 30
    result = call_json(*command, "-o", tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as file:
        row = next(row for row in csv.DictReader(file) if row["kind"] == "loading")
    assert (row["basis"], float(row["overload_probability"])) == ("readings", 1)
    assert float(row["std"]) == result["branches"][0]["loading_std_percent"]
    printed = call(*command).stdout
    assert (
        "OVERLOAD: branch 1-2 " in printed and f"losses: {1000 * lost_mw(1):.3g} kW ± " in printed
    )


def test_faulty_options_are_refused_and_no_input_is_overwritten(tmp_path):
    command, other = write(tmp_path, scan(0, 1)), tmp_path / "other.csv"
    other.write_text("time,kind,bus,value,std\n")
    for options, words in {
        ("--forecast", other, "-o", other): "this is an input",
        ("--series", "--summary", command[2]): "this is an input",
        ("--series", "--summary", other, "-o", other): "needs a file of its own",
        ("--summary", other): "give --series too",
        ("--voltage-limits", 1.1, 0.9): "give the lower limit first",
    }.items():
        assert words in call(*command, *options, status=2).stderr
    with pytest.raises(InputError, match=r"give an edgebp\.Limits"):
        Series(GRID, day(), limits=(0.9, 1.1))


@pytest.mark.slow
def test_a_rural_grid_that_voltmeters_make_observable_has_no_false_overload_and_no_false_losses():
    from harness.thin import OPTIONS, Thin

    world, rng = Thin("1-MV-rural--2-sw", 0, stride=8), random.Random(0)
    readings = [reading for true in world.truths for reading in true.readings]
    for true in world.truths:
        assert np.nanmax(true.loadings_percent) < 100
        for bus, pu in zip(world.grid.buses, true.voltages_pu, strict=True):
            added = [("voltage", rng.gauss(pu, 0.003), 0.003)] * bool(pu > 0)
            added += [("q_injection", 0.0, abs(bus.load_mw) + 1e-3)] * bool(
                bus.load_mw or bus.generation_mw
            )
            readings += [
                Reading(k, bus.number, v, std, time=true.time_s, meter="added")
                for k, v, std in added
            ]
    series = Series(world.grid, readings, model="ac", **OPTIONS)
    estimates = [step.estimate for step in series if step.audit.verdict == "good"]
    assert sum((e.loadings_observable & (e.loadings_percent > 100)).sum() for e in estimates) > 200
    assert (series.violations, series.lost_energy.mwh) == ([], None)
    assert 0 < series.lost_energy.least_mwh < 2 * sum(true.loss_mw for true in world.truths)


def test_a_close_call_that_raises_no_alarm_is_told_and_so_is_what_nothing_tests(tmp_path):
    readings = day((1, 3.5, 1), stations=(2, 3))
    step = Series(GRID, readings, model="ac").at(HOUR)
    percent, std = step.estimate.loadings_percent[0], step.estimate.loading_stds_percent[0]
    for sigmas, alarms, chances in (3, 1, []), (1, 0, [0.8413]), (-1, 0, []):
        series = through(readings, limits=Limits(loading_percent=percent - sigmas * std))
        assert len(series.violations) == alarms
        assert [v.probability for v in series.possible_violations] == pytest.approx(chances, 1e-3)
    told = call(*write(tmp_path, readings), "--series", "--loading-limit", percent - std).stdout
    assert re.search(r"^possible OVERLOAD: branch 1-2 at 3600\S*( s)?: .* 84% likely", told, re.M)
    assert "no bad data at any time, though 7 of the last 7 readings cannot be tested" in told
