"""A saved case's power flow, by PYPOWER and from a DC start, gives back the estimate."""

import csv
import json
import random
from dataclasses import replace

import numpy as np
import pytest
from pypower.idx_brch import BR_STATUS, PF, QF, TAP
from pypower.idx_bus import BS, BUS_I, BUS_TYPE, NONE, PD, REF
from pypower.idx_gen import GEN_BUS, PG

from edgebp import Estimator, InputError, Reading, Series, load_grid, save_case
from edgebp.grid.power_flow import ac_flow
from edgebp.measurement.model_error import filed
from harness.ac_peers import AcCase
from harness.cases import scada
from harness.commands import call, call_json
from harness.equipped import BANK_BUS, BANK_MVAR, RATIOS, TRANSFORMER, EquippedCase, shunt, tap
from harness.needs import ROOT
from harness.saved_cases import error_pu, phasors, power_flow, read_case

FEEDER = ROOT / "examples/feeder"
DAY = FEEDER / "grid.json", FEEDER / "day.csv", "--points", FEEDER / "points.csv", "--model", "ac"
READINGS = ROOT / "examples/readings.csv"


def estimated(grid, readings, **options):
    estimator = Estimator(grid, **{"model": "ac"} | options)
    for reading in readings:
        estimator.feed(reading)
    return estimator


def saved(estimator, folder):
    """Check both kinds of file, and return PYPOWER's solution and the grid in edgebp's own."""
    estimate, audit = estimator.estimate(), estimator.audit()
    for name in "now.m", "now.json":
        save_case(estimate, audit, folder / name)
    buses = estimate.to_json()["buses"]
    solved = power_flow(folder / "now.m", ac=(ac := "voltage_pu" in buses[0]))
    assert error_pu(solved, buses) < 1e-6
    live = solved["bus"][:, BUS_TYPE] != NONE
    generated = (solved["bus"][:, [BUS_I]] == solved["gen"][:, GEN_BUS]) @ solved["gen"][:, PG]
    injections = (generated - solved["bus"][:, PD])[live]
    assert injections == pytest.approx(estimate.injections_mw[live], abs=1e-4)
    grids = [load_grid(folder / name) for name in ("now.m", "now.json")]
    for grid in grids * ac:
        found = phasors(*ac_flow(grid)[0].T) - phasors(estimate.angles_deg, estimate.voltages_pu)
        assert np.abs(found[live]).max() < 1e-6
    return solved, grids[1]


def test_a_meshed_grid_with_an_opened_breaker(tmp_path, caplog):
    case = AcCase("case30", opened=[5])
    opening = Reading("breaker", 2, 0, to_bus=6)
    estimator = estimated(case.grid, [opening, *case.readings(rng=random.Random(1))])
    solved, grid = saved(estimator, tmp_path)
    assert np.flatnonzero(solved["branch"][:, BR_STATUS] == 0).tolist() == [5]
    flows = estimator.estimate().flows_mw, estimator.estimate().flows_mvar
    for table in solved["branch"], read_case(tmp_path / "now.m")["branch"]:
        assert np.abs(table[:, [PF, QF]].T - flows).max() < 1e-4
    assert not grid.branches[5].in_service and not caplog.text


def test_a_moved_tap_and_shunt_stay_movable_in_edgebps_file(tmp_path, caplog):
    case = EquippedCase(position=3, sections=2)
    estimator = estimated(case.grid, [tap(3), shunt(2), *case.scada(rng=random.Random(2))])
    solved, grid = saved(estimator, tmp_path)
    assert solved["branch"][TRANSFORMER, TAP] == RATIOS[3]
    assert solved["bus"][BANK_BUS - 1, BS] == BANK_MVAR[2]
    (changer,) = grid.branches[TRANSFORMER].tap_changers
    assert (changer.position, changer.tap) == (3, tuple(RATIOS.values()))
    assert grid.bus(BANK_BUS).shunt_banks[0].sections == 2
    assert "now.m: MATPOWER's format cannot hold tap changers" in caplog.text
    assert "switched shunts, which become fixed: bus 9" in caplog.text
    assert "now.json" not in caplog.text


def test_an_estimate_keeps_the_equipment_of_its_own_time(tmp_path):
    case = EquippedCase(position=3)
    estimator = estimated(case.grid, [tap(3), *case.scada(rng=random.Random(2))])
    earlier = estimator.estimate(), estimator.audit()
    estimator.feed(tap(-2))
    for position, made in (-2, (estimator.estimate(), estimator.audit())), (3, earlier):
        save_case(*made, tmp_path / "now.json")
        assert load_grid(tmp_path / "now.json").branches[TRANSFORMER].tap == RATIOS[position]


def imperfect(grid, rng):
    def off(branch):
        r, x = (rng.gauss(1, 0.05) * each for each in (branch.resistance_pu, branch.reactance_pu))
        return replace(branch, resistance_pu=r, reactance_pu=x)

    return replace(grid, branches=[*map(off, grid.branches)])


def test_an_imperfect_model_gets_the_figures_that_the_solver_found(tmp_path, caplog):
    case, rng = EquippedCase(position=3), random.Random(3)
    estimator = estimated(imperfect(case.grid, rng), case.scada(rng=rng), model_error=5)
    _, grid = saved(estimator, tmp_path)
    errors, found = estimator._area.prior.errors.errors, estimator._area.parameters()
    for at, error in enumerate(errors):
        if error.name != "position" and (error.name, error.branch) != ("ratio", TRANSFORMER):
            before, after = (each.branches[error.branch] for each in (estimator.grid, grid))
            change = filed(after, error.name) - filed(before, error.name)
            assert change == pytest.approx(found[at][0], abs=1e-3 * error.std)
    assert grid.branches[TRANSFORMER].tap_changers[0].position == 3
    assert "taps whose positions are only estimated: 4-7" in caplog.text


@pytest.mark.parametrize("model_error", [0, 5])
def test_dc(tmp_path, caplog, model_error):
    case = AcCase("case30")
    readings = [r for r in case.readings(rng=random.Random(4)) if r.kind in ("flow", "injection")]
    estimator = estimated(case.grid, readings, model="dc", model_error=model_error)
    solved, _ = saved(estimator, tmp_path)
    assert solved["branch"][:, PF] == pytest.approx(estimator.estimate().flows_mw, abs=1e-4)
    assert "voltages and reactive powers are the grid file's" in caplog.text


@pytest.mark.parametrize("model_error", [0, 5])
def test_a_line_that_is_open_at_one_end_still_charges(tmp_path, caplog, model_error):
    case = AcCase("case14", opened=[4])
    ends = Reading("breaker", 2, 1, to_bus=5), Reading("breaker", 5, 0, to_bus=2)
    readings = [*ends, *case.readings(rng=random.Random(5))]
    solved, grid = saved(estimated(case.grid, readings, model_error=model_error), tmp_path)
    assert solved["bus"][1, BS] == pytest.approx(3.46, rel=0.1)  # the line's charging
    assert grid.branches[4].energised_from == 2
    assert "open at one end, which become shunts at their buses: 2-5" in caplog.text


def cut_off(*pairs):
    return [Reading("breaker", bus, 0, to_bus=far) for bus, far in pairs]


def test_a_live_island_gets_a_slack_and_a_dead_one_none(tmp_path, caplog):
    """Buses 6, 12 and 13 run on the generator at 6, and bus 14 has nothing."""
    grid, inside = load_grid("ieee14"), (6, 12, 13)
    readings = cut_off((5, 6), (6, 11), (13, 14), (9, 14))
    for bus in (each for each in grid.buses if each.number != 14):
        if bus.number not in (1, 6):
            mw, mvar = bus.generation_mw - bus.load_mw, bus.generation_mvar - bus.load_mvar
            readings += (
                Reading("injection", bus.number, mw, 0.5),
                Reading("q_injection", bus.number, mvar, 0.5),
            )
        if bus.regulated:
            readings.append(Reading("voltage", bus.number, bus.voltage_pu, 0.02))
    for more, why in ([], "no source reaches"), ([Reading("voltage", 14, 0.0, 0.01)], "are dead"):
        solved, own = saved(estimated(grid, readings + more), tmp_path)
        kinds = dict(solved["bus"][:, [BUS_I, BUS_TYPE]].tolist())
        assert [bus for bus in kinds if kinds[bus] == REF] == [1, 6]
        assert [bus for bus in kinds if kinds[bus] == NONE] == [14]
        assert own.bus(6).generation_mw == pytest.approx(
            sum(own.bus(bus).load_mw for bus in inside), rel=0.02
        )
        assert own.bus(14).voltage_pu == 0
        assert f"now.m: buses that {why}" in caplog.text
    assert "the slack of an island with no reference: 6" in caplog.text


def test_names_stay_text_and_bus_0_gets_a_number(tmp_path, caplog):
    grid, name = load_grid("ieee14"), "O'Neil'}; system('x'); % Å"
    buses = [
        replace(b, number=b.number - 1, name=name * (b.number == 3) or None) for b in grid.buses
    ]
    branches = [replace(b, from_bus=b.from_bus - 1, to_bus=b.to_bus - 1) for b in grid.branches]
    grid = replace(grid, name="a\nsystem('x')", buses=buses, branches=branches)
    estimator = estimated(grid, scada(grid), model="dc")
    save_case(estimator.estimate(), estimator.audit(), path := tmp_path / "1 May.m")
    again = load_grid(path)
    assert [*again.position] == [14, *range(1, 14)] and again.branches[0].from_bus == 14
    assert [bus.name for bus in again.buses] == [bus.name for bus in grid.buses]
    assert not [line for line in path.read_text("utf-8").splitlines() if line.startswith("system")]
    assert "no bus 0, so that one is bus 14" in caplog.text
    assert "call it case_1_May.m" in caplog.text


@pytest.mark.parametrize(
    ("file", "doubt"),
    [("bad-reading.csv", "the verdict is suspect. "), ("few-meters.csv", "values are guesses: ")],
)
def test_doubts_are_told_and_stay_in_the_file(tmp_path, file, doubt):
    done = call("estimate", "ieee14", ROOT / "examples" / file, "--save-case", tmp_path / "now.m")
    assert doubt in done.stderr and doubt in (tmp_path / "now.m").read_text()


@pytest.mark.slow
def test_a_thin_feeder_at_a_chosen_time_and_at_the_last(tmp_path):
    words = *DAY, "--forecast", FEEDER / "forecast.csv", "--model-error", 10, "--zero-injection"
    words += "--timezone", "Europe/London", "--save-case", (path := tmp_path / "now.m")
    result = call_json("estimate", *words, "--at", "2026-06-11 19:15")
    assert error_pu(power_flow(path), result["buses"]) < 1e-6
    assert "at 2026-06-11 19:15:00+01:00" in path.read_text()
    assert "buses whose values rest on forecasts: 3, 4" in path.read_text()
    steps = call("estimate", *words, "--series", 21600, "--json").stdout.splitlines()
    last = json.loads(steps[-1])
    assert error_pu(power_flow(path), last["buses"]) < 1e-6 and last["label"] in path.read_text()
    assert error_pu(power_flow(path), result["buses"]) > 1e-3


def test_a_step_of_a_series_has_its_own_breakers(tmp_path):
    grid = load_grid("ieee14")
    readings = [replace(each, time=time) for time in (0, 10) for each in scada(grid)]
    steps = list(Series(grid, [*readings, Reading("breaker", 2, 0, to_bus=4, time=10)]))
    for step, closed in zip(steps, (True, False), strict=True):
        save_case(step.estimate, step.audit, tmp_path / "now.m")
        solved = power_flow(tmp_path / "now.m", ac=False)
        assert solved["branch"][3, BR_STATUS] == closed
        assert error_pu(solved, step.to_json()["buses"]) < 1e-6


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("--save-case now.raw", "end the name of a case in .m"),
        ("--save-case now.json -o now.json", "--save-case needs a file of its own"),
        ("--save-case grid.m", "this is an input"),
        ("--save-case none/now.m", "cannot write it"),
        ("--save-case now.m --at 11", "--at: day.csv has times from 0 to 10"),
        ("--save-case now.m --at noon", "like 2024-03-25T14:30:00Z\n"),
        ("--save-case now.m --at 5 --series", "give one of them"),
    ],
)
def test_bad_options_write_nothing(tmp_path, monkeypatch, words, complaint):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "grid.m").write_bytes((ROOT / "edgebp/formats/grids/builtin/ieee14.m").read_bytes())
    with (tmp_path / "day.csv").open("w", newline="") as file:
        rows = [(time, "angle", 2, -5, 0.1) for time in (0, 10)]
        csv.writer(file).writerows([("time", "kind", "bus", "value", "std"), *rows])
    assert complaint in call("estimate", "grid.m", "day.csv", *words.split(), status=2).stderr
    assert sorted(each.name for each in tmp_path.iterdir()) == ["day.csv", "grid.m"]


def test_a_case_needs_an_estimate_and_its_audit(tmp_path):
    estimator = Estimator(load_grid("ieee14"))
    with pytest.raises(InputError, match="the Estimate and the Audit"):
        save_case(estimator.audit(), estimator.estimate(), tmp_path / "now.m")
    assert (
        "needs readings with times"
        in call("estimate", "ieee14", READINGS, "--at", 0, status=2).stderr
    )
