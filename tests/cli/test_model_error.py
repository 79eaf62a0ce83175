"""The option --model-error, in every command and file that takes it."""

import json
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

from edgebp import Estimator, InputError, Series, Uncertainty, load_grid, read_readings, save_grid
from edgebp.runtime.config import load_config
from harness.commands import call, call_json
from harness.needs import ROOT

READINGS = ROOT / "examples/readings.csv"
IEEE14 = load_grid("ieee14")
OWN = replace(IEEE14.branches[0], transformer=True, uncertainty=Uncertainty(reactance_pu=0.02))
UNCERTAIN = replace(IEEE14, branches=(OWN, *IEEE14.branches[1:]))
UNUSED = "uncertainties for 1 of its branches, but they count only with --model-error"
COMMANDS = {
    "estimate": ("estimate", "grid.json", READINGS),
    "series": ("estimate", "grid.json", "day.csv", "--series"),
    "advise": ("advise", "grid.json", READINGS),
    "emulate": ("emulate", "grid.json", "--simulate", "--agents", "2", "--readings", READINGS),
    "provision": ("provision", "grid.json", "--out", "fleet", "--passwords"),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_grid(UNCERTAIN, "grid.json")
    heading, *rows = (line for line in READINGS.read_text().splitlines() if line[:1] != "#")
    # The last time lacks a meter, so that it is estimated as on a live grid.
    day = (f"{time},{row}" for time in (0, 1, 2) for row in rows[time // 2 :])
    Path("day.csv").write_text("\n".join([f"time,{heading}", *day]))


def stds(result):
    return [branch["std_mw"] for branch in result["branches"]]


def expected_stds(**options):
    estimator = Estimator(UNCERTAIN, **options)
    for reading in read_readings(READINGS, UNCERTAIN):
        estimator.feed(reading)
    return pytest.approx(stds(estimator.estimate().to_json()), rel=1e-3)


def agents_file(text):
    Path("agent.toml").write_text(f"version = 1\nname = 'bus1'\ngrid = 'grid.json'\n{text}")
    return load_config("agent.toml")


@pytest.mark.parametrize("command", ["estimate", "series", "emulate"])
def test_the_option_reaches_the_estimate(command):
    printed = call(*COMMANDS[command], "--json", "--model-error", "5%").stdout
    found = stds(json.loads(printed.splitlines()[0]))
    assert found == expected_stds(model_error=5)
    assert found != expected_stds()


def test_a_series_takes_it_in_python():
    step = Series(UNCERTAIN, "day.csv", model_error=5).at(1)
    assert stds(step.to_json()) == expected_stds(model_error=5)


@pytest.mark.slow
def test_it_reaches_agents_that_are_processes():
    command = [word for word in COMMANDS["emulate"] if word != "--simulate"]
    assert stds(call_json(*command, "--model-error", "5")) == expected_stds(model_error=5)
    assert call(*command).stderr.count(UNUSED) == 1


@pytest.mark.parametrize("command", COMMANDS)
def test_uncertainties_that_do_not_count_are_told_of_once(command):
    assert call(*COMMANDS[command]).stderr.count(UNUSED) == 1
    assert UNUSED not in call(*COMMANDS[command], "--model-error", "5").stderr


@pytest.mark.parametrize("command", COMMANDS)
def test_a_share_given_for_a_percentage_is_pointed_out_once(command):
    said = call(*COMMANDS[command], "--model-error", "0.05").stderr
    assert said.count("the model error is taken as 0.05%: for 5%, give 5\n") == 1


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize("value", ["-1", "31%", "nan", "five", "2,5", ""])
def test_a_faulty_value_is_refused(command, value):
    said = call(*COMMANDS[command], f"--model-error={value}", status=2).stderr
    assert "--model-error: must be a number, from 0 to 30, not " in said


@pytest.mark.parametrize("command", [name for name in COMMANDS if name != "advise"])
def test_the_loopy_method_is_refused(command):
    said = call(*COMMANDS[command], "--model-error", "5", "--method", "loopy", status=2).stderr
    assert "the loopy method takes the grid file for exact" in said
    assert not Path("fleet/bus1").exists()


def test_an_agents_file_takes_it(caplog):
    assert agents_file("model_error = 5").plan.prior.model_error == 5
    assert not caplog.text
    assert agents_file("model_error = 0").plan.fingerprint == agents_file("").plan.fingerprint
    assert UNUSED in caplog.text


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("model_error = '5%'", "model_error: must be a number"),
        ("model_error = true", "model_error: must be a number"),
        ("model_error = 50", "model_error: must be from 0 to 30, not 50"),
        ("model_error = 5\nmethod = 'loopy'", "method: the loopy method takes the grid file for"),
    ],
)
def test_a_fault_in_an_agents_file_is_told_with_its_key(text, fault):
    with pytest.raises(InputError, match=f"^agent.toml: {fault}"):
        agents_file(text)


@pytest.mark.slow
def test_bundles_have_the_option_and_the_new_fields_only_while_it_is_set():
    def bundle():
        return [Path("fleet/bus1", name).read_text() for name in ("agent.toml", "grid.json")]

    call(*COMMANDS["provision"], "--model-error", "0")
    before = bundle()
    assert "model_error" not in before[0] + Path("fleet/authority/order.json").read_text()
    assert load_grid("fleet/bus1/grid.json") == IEEE14

    said = call("provision", "--out", "fleet", "--model-error", "5").stdout
    assert "model_error: from none to 5.0" in said
    assert tomllib.loads(bundle()[0])["model_error"] == 5
    assert load_config("fleet/bus1/agent.toml").plan.grid == UNCERTAIN
    assert "Nothing has changed" in call("provision", "--out", "fleet").stdout
    Path("fleet/authority/order.json").unlink()
    assert "Nothing has changed" in call("provision", "--out", "fleet").stdout

    said = call("provision", "--out", "fleet", "--model-error", "0").stdout
    assert "model_error: from 5.0 to none" in said
    assert bundle() == before


def test_convert_keeps_the_new_fields_unless_it_writes_for_an_earlier_release():
    assert "--file-version 1" in call("convert", "grid.json", "-o", "new.json").stdout
    assert load_grid("new.json") == UNCERTAIN
    said = call("convert", "grid.json", "-o", "old.json", "--file-version", "1").stderr
    assert "old.json leaves out the branches' `transformer` and `uncertainty`" in said
    assert load_grid("old.json") == IEEE14
