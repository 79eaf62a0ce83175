"""Scenarios whose true grid is not its file, and whose meters have constant errors."""

import re
import statistics
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pytest
from pypower import api

from edgebp import Branch, Bus, Grid, InputError, load_grid
from edgebp.emulation.scenario import BUILT_IN, Scenario
from edgebp.grid.equipment import TapChanger
from edgebp.grid.network import Uncertainty
from edgebp.measurement.models import AC, DC
from harness.commands import call, call_json, edgebp_json
from harness.needs import ROOT
from tests.emulation.test_replay import assert_same
from tests.manual.printed import rows

IEEE14, IEEE118 = load_grid("ieee14"), load_grid("ieee118")
DAY2 = ROOT / "examples/valley/day2"
EXACT = '[[meters]]\nkind = "flow"\nat = "both_ends"\nstd = 1\nnoise = false\n'
SEEDED = "[true_grid]\nerror_percent = 5\n"


@pytest.fixture
def play(tmp_path):
    def timeline(text, grid=IEEE14, model=DC, seed=None, version=3, **options):
        (tmp_path / "s.toml").write_text(f"version = {version}\n{text}")
        return Scenario(str(tmp_path / "s.toml")).timeline(grid, seed, model, **options)

    return timeline


def figure(branch, name, given):
    return f'[[true_grid.figures]]\nbranch = {branch}\nfigure = "{name}"\n{given}\n'


def values(timeline):
    events = takewhile(lambda event: event.time_s < 99, timeline.events)
    scans = ([r.value for r in event.readings if r.kind != "breaker"] for event in events)
    return np.array([scan for scan in scans if scan])


def peers_flows(case, solve=api.runpf):
    solved, _ = solve(case, api.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    return solved["branch"][:, [13, 15]].ravel()


def with_changer(grid):
    """Transformer 4-7 gets five positions, of which the file has the middle one."""
    changer = TapChanger(bus=4, lowest=-2, position=0, tap=(0.938, 0.958, 0.978, 0.998, 1.018))
    branches = list(grid.branches)
    branches[7] = replace(branches[7], tap_changers=(changer,))
    return replace(grid, branches=branches)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    ("model", "table", "losses", "solve"),
    [
        (AC, "", False, api.runpf),
        (DC, "", False, api.rundcpf),
        (DC, "", True, api.runpf),
        (DC, "[true_grid]\nlosses = true\n", False, api.runpf),
        (DC, "[true_grid]\nlosses = false\n", True, api.rundcpf),
    ],
)
def test_meters_read_a_peers_power_flow_of_the_named_figures(play, model, table, losses, solve):
    text = table + figure([7, 4], "ratio", "value = 1.02")
    text += figure([2, 4], "reactance", "percent = 30")
    text += figure([1, 2], "resistance", "percent = -50") + figure([1, 5], "charging", "value = 0")
    text += EXACT + 'times_s = [0, 2]\n[[switching]]\nat_s = 1\nbranch = [2, 5]\naction = "trip"'
    before, after = values(play(text, model=model, losses=losses))
    case = api.case14()
    lines = case["branch"]
    lines[7, 8], lines[3, 3], lines[0, 2], lines[1, 4] = 1.02, 1.3 * 0.17632, 0.01938 / 2, 0
    assert before == pytest.approx(peers_flows(case, solve), abs=1e-6)
    lines[4, 10] = 0
    assert after == pytest.approx(peers_flows(case, solve), abs=1e-6)


def test_a_transformer_draws_its_magnetising_and_iron_loss(play):
    buses = [Bus(1, reference=True, regulated=True), Bus(2)]
    text = figure([1, 2], "magnetising", "value = 0.02") + figure(
        [1, 2], "iron_loss", "value = 0.005"
    )
    truth = play(text, Grid("idle", 100.0, buses, [Branch(1, 2, 0.001)]), AC).truth(0)
    drawn = [truth.of_kind(kind)[0] for kind in ("flow", "q_flow")]
    assert drawn == pytest.approx([0.5, 2.0], rel=1e-4)


def test_a_tap_stands_at_another_position_and_does_not_report(play):
    text = figure([4, 7], "position", "value = 2") + figure([4, 7], "reactance", "percent = 10")
    (event,) = play(text + EXACT + "times_s = [0]", with_changer(IEEE14), AC).events
    case = api.case14()
    case["branch"][7, [3, 8]] = 1.1 * 0.20912, 1.018
    assert [r.value for r in event.readings] == pytest.approx(peers_flows(case), abs=1e-6)


def test_seeded_errors_have_the_sizes_that_the_option_allows_for(play):
    truths = (play(SEEDED, IEEE118, seed=seed).truth(0).grid for seed in range(8))
    pairs = [pair for true in truths for pair in zip(true.branches, IEEE118.branches, strict=True)]
    transformers = [(true, filed) for true, filed in pairs if filed.tap != 1]

    def rms(errors):
        return statistics.fmean(error**2 for error in errors) ** 0.5

    for name in "resistance_pu", "reactance_pu", "charging_pu":
        shares = [getattr(t, name) / getattr(f, name) - 1 for t, f in pairs if getattr(f, name)]
        assert (statistics.fmean(shares), rms(shares)) == pytest.approx((0, 0.05), abs=0.004)
    assert rms(t.tap / f.tap - 1 for t, f in transformers) == pytest.approx(0.01, rel=0.25)
    shunts = [(t.from_shunt_pu + t.to_shunt_pu) * f.reactance_pu for t, f in transformers]
    assert all(shunt.real > 0 > shunt.imag for shunt in shunts)
    assert rms(shunt.imag for shunt in shunts) == pytest.approx(0.05 / 100, rel=0.25)
    assert rms(shunt.real for shunt in shunts) == pytest.approx(0.05 / 400, rel=0.25)
    assert {(true.tap, true.to_shunt_pu) for true, filed in pairs if filed.to_bus == 2} == {(1, 0)}


def test_a_seed_gives_one_grid_and_a_named_figure_replaces_only_its_own_error(play):
    first, again, other = (play(SEEDED, seed=seed).truth(0).grid.branches for seed in (1, 1, 2))
    named = play(SEEDED + figure([1, 2], "reactance", "value = 0.07"), seed=1).truth(0).grid
    assert first == again != other
    assert named.branches[0].reactance_pu == pytest.approx(0.07)
    assert replace(named.branches[0], reactance_pu=first[0].reactance_pu) == first[0]
    assert named.branches[1:] == first[1:]


@pytest.mark.parametrize("seed", range(5))
def test_the_largest_errors_spare_switches_and_exact_figures(play, seed):
    exact = Branch(2, 3, 0.1, uncertainty=Uncertainty(reactance_pu=0.0))
    buses = [Bus(1, reference=True), Bus(2), Bus(3, load_mw=1)]
    grid = Grid("bay", 100.0, buses, [Branch(1, 2, 1e-6), exact])
    switch, line = play("[true_grid]\nerror_percent = 30", grid, seed=seed).truth(0).grid.branches
    assert 1e-6 <= switch.reactance_pu < 2e-6 and line == exact


def test_each_meter_keeps_its_own_gain_and_bias(play):
    text = "[[loads]]\nat_s = 1\nscale = 0.5\n[[loads]]\nat_s = 2\nscale = 0.8\n"
    # The last scan is another group's, of the same meters.
    spreads = "", "gain_std_percent = 2\nbias_std = 0.5\nbias = 3\n"
    true, read = (
        values(play(f"{text}{EXACT}{s}times_s = [0, 1]\n{EXACT}{s}times_s = [2]", IEEE118))
        for s in spreads
    )
    gains = (read[0] - read[1]) / (true[0] - true[1])
    biases = read[0] - gains * true[0]
    assert read[2] == pytest.approx(gains * true[2] + biases)
    assert (gains.mean(), gains.std()) == pytest.approx((1, 0.02), abs=0.003)
    assert (biases.mean(), biases.std()) == pytest.approx((3, 0.5), abs=0.07)


def test_noise_can_be_less_than_the_stated_std(play):
    meter = '[[meters]]\nkind = "injection"\nat = [3]\nstd = 2\nevery_s = 0.1\nnoise_std = 0.5'
    assert values(play(meter)).std() == pytest.approx(0.5, rel=0.1)
    assert next(iter(play(meter).events)).readings[0].std == 2


def test_a_named_meter_has_a_gain_and_a_bias_for_a_time(play):
    text = '[[meters]]\nkind = "injection"\nat = [3, 4]\nstd = 1\nnoise = false\nevery_s = 40\n'
    text += '[[errors]]\nkind = "injection"\nat = [3]\npercent = 10\nbias = 2\nuntil_s = 50'
    wrong = [-94.2 * 1.1 + 2, -47.8]
    assert values(play(text)) == pytest.approx(np.array([wrong, wrong, [-94.2, -47.8]]))


FIRST = r"true_grid.figures\[1\]"
METER = EXACT + "every_s = 1\n"
LIE = METER + '[[errors]]\nkind = "flow"\nat = [[1, 2]]\nbias = 1\n'


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[true_grid]\nerror_percent = 31", "true_grid.error_percent: must be from 0 to 30"),
        ("[true_grid]\nerror_pct = 5", "true_grid.error_pct: .*did you mean error_percent"),
        ('[true_grid]\nlosses = "yes"', "true_grid.losses: must be true or false"),
        (figure([1, 3], "ratio", "value = 1"), f"{FIRST}.branch: no branch joins buses 1 and 3"),
        (figure([1], "ratio", "value = 1"), f"{FIRST}.branch: a branch is"),
        (figure([1, 2], "tap", "value = 1"), f"{FIRST}.figure: must be one of resistance, "),
        (figure([1, 2], "ratio", ""), f"{FIRST}.value: give exactly one of"),
        (figure([1, 2], "ratio", "value = 1\npercent = 1"), f"{FIRST}.value: give exactly one of"),
        (figure([1, 2], "ratio", "value = -1"), f"{FIRST}.value: the ratio would be -1"),
        (figure([1, 2], "reactance", "value = 0"), f"{FIRST}.value: the reactance would be 0"),
        (figure([1, 2], "reactance", "value = nan"), f"{FIRST}.value: must be from"),
        (figure([4, 7], "iron_loss", "percent = 5"), f"{FIRST}.percent: .* iron_loss is 0, so"),
        (
            figure([4, 7], "position", "percent = 5"),
            f"{FIRST}.percent: a tap's position is a whole",
        ),
        (figure([4, 7], "position", "value = 3"), f"{FIRST}.value: .*-2 to 2"),
        (figure([4, 7], "position", "value = 0.5"), f"{FIRST}.value: .*-2 to 2"),
        (figure([1, 2], "position", "value = 1"), f"{FIRST}.value: .*no tap changer"),
        (
            figure([4, 7], "position", "value = 1") + figure([7, 4], "position", "value = 2"),
            rf"true_grid.figures\[2\].figure: {FIRST} gives this branch's position already",
        ),
        (
            "[true_grid]\nlosses = true\n[[loads]]\nscale = 20",
            "true_grid: ieee14 has no AC power flow .* losses = false",
        ),
        (METER + "gain_std_percent = -1", r"meters\[1\].gain_std_percent: must be from 0 to 20"),
        (METER + 'bias_std = "1 MW"', r"meters\[1\].bias_std: must be a number"),
        (METER + "noise_std = 1", r"meters\[1\].noise_std: does not go with noise = false"),
        (LIE + "spike = 1", r"errors\[1\].spike: give either a spike, or"),
        (LIE + "at_s = 1", r"errors\[1\].at_s: a bias lasts"),
    ],
)
def test_a_fault_is_named_once_by_key_and_cause(play, text, complaint):
    with pytest.raises(InputError, match=f"s.toml: {complaint}") as raised:
        play(text, with_changer(IEEE14))
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize("text", [SEEDED, METER + "bias_std = 1", LIE])
def test_the_new_keys_need_version_3(play, text):
    with pytest.raises(InputError, match="this needs version = 3"):
        play(text, version=2)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["dc", "ac"])
@pytest.mark.parametrize("name", BUILT_IN)
def test_every_built_in_scenario_is_healthy_with_the_option(name, model, tmp_path):
    agents = 14 if name == "faults" else 3
    play = "emulate", "--simulate", "--agents", agents, "--scenario", name, "--duration", 8
    done = call(*play, "--model", model, "--model-error", 5, "--record", tmp_path / "run.csv")
    assert done.stdout.endswith("verdict: good\n")
    assert "SUSPECT" not in done.stdout and "dropped" not in done.stderr
    last = [row for row in rows(tmp_path / "run.csv") if float(row["time"]) == 8 and row["truth"]]
    assert last or name == "none"
    for row in last:
        assert abs(float(row["value"]) - float(row["truth"])) < 5 * float(row["std"]) + 1e-9, row


@pytest.mark.slow(model=["ac"])
@pytest.mark.parametrize("model", ["dc", "ac"])
def test_the_imperfect_scenario_is_suspect_without_the_option(model):
    play = "emulate", "--simulate", "--agents", 2, "--scenario", "imperfect", "--duration", 4
    assert call_json(*play, "--model", model)["verdict"] == "suspect"


def test_the_option_gives_a_dc_run_the_losses_that_it_expects(tmp_path):
    play = "emulate", "--simulate", "--agents", 1, "--duration", 0, "--record", tmp_path / "run.csv"
    call(*play, "--model-error", 5)
    true = [float(row["truth"]) for row in rows(tmp_path / "run.csv") if row["kind"] == "flow"]
    assert true == pytest.approx(peers_flows(api.case14())[::2], abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("how", [["--simulate"], ["--speed", 20_000]], ids=["simulated", "real"])
@pytest.mark.parametrize("model", ["dc", "ac"])
def test_a_replay_with_the_option_ends_as_one_process_does(model, how, tmp_path):
    points = (DAY2 / "points.csv").read_text().splitlines()
    usable = [line for line in points if model == "ac" or not re.search(",q_|,voltage", line)]
    (tmp_path / "points.csv").write_text("\n".join(usable))
    header, first, second, *_ = (DAY2 / "day.csv").read_text().splitlines()
    (tmp_path / "day.csv").write_text(
        "\n".join([header, first, second.replace("00:15", "00:00:05")])
    )
    grid, day = DAY2 / "valley.m", tmp_path / "day.csv"
    options = "--points", tmp_path / "points.csv", "--model", model, "--model-error", 5
    expected = call_json("estimate", grid, day, *options)
    assert expected["verdict"] == "good"
    assert_same(edgebp_json("emulate", grid, "--readings", day, *options, *how), expected)
