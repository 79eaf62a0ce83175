"""`edgebp provision` with no grid, and what any run says will change."""

import re
import shutil

import pytest

from edgebp.runtime.config import load_config
from harness.needs import ROOT
from harness.provisioned import config_of
from harness.release import FIRST
from tests.provision.test_provision import (
    again,
    assert_brokers_only_gain_a_service,
    contents,
    differences,
)

OPTIONS = "--assign assignment.toml --model ac --zero-injection --history past.csv --heartbeat 2"
OPTIONS += " --bad-data reject --broker mqtts://hub.example --listen 0.0.0.0"
LOGINS = ["", "--passwords", "--username ops --password-file pw"]


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "examples", tmp_path / "work")
    shutil.copy(ROOT / "edgebp/formats/grids/builtin/ieee14.m", folder / "north.m")
    (folder / "past.csv").write_text("kind,bus,value,std\ninjection,3,-90,5\n")
    (folder / "pw").write_text("sesame")
    monkeypatch.chdir(folder)
    return folder


def changes(capsys):
    lines = capsys.readouterr().out.splitlines()
    return [line.strip() for line in lines if line.startswith("  ")]


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new, 1))


@pytest.mark.parametrize("login", LOGINS)
def test_a_repeat_changes_nothing_from_any_folder(inputs, login, monkeypatch, capsys):
    assert again("fleet", "north.m", *f"{OPTIONS} {login}".split()) == 0
    before = contents(inputs / "fleet")
    monkeypatch.chdir(inputs.parent)
    assert again("work/fleet") == 0
    assert contents(inputs / "fleet") == before
    assert capsys.readouterr().out.endswith("Nothing has changed.\n")


@pytest.mark.parametrize("moved", ["work", "work/fleet"])
def test_it_reads_the_files_again_and_given_options_override_for_good(inputs, moved, capsys):
    assert again("fleet", "north.m", *OPTIONS.split()) == 0
    assert again("fleet", "--renew", "north") == 0
    edit(inputs / "north.m", "0.05917", "0.06")
    edit(inputs / "assignment.toml", "[4, 7, 8, 9]", "[4, 7, 8]")
    new = (inputs.parent / moved).rename(inputs.parent / "elsewhere")
    fleet = new / "fleet" if moved == "work" else new
    capsys.readouterr()
    assert again(fleet, "--threshold", 6) == 0
    assert changes(capsys) == [
        "grid: its file has changed",
        "threshold: from 4.0 to 6.0",
        "agents that join: 'bus9'",
        "agents with other buses: 'east'",
    ]
    assert again(fleet) == 0 and not changes(capsys)
    plan = load_config(config_of(fleet, "bus9")).plan
    assert (plan.prior.model.name, plan.rules.threshold, plan.rules.heartbeat_s) == ("ac", 6, 2)
    assert plan.grid.branches[0].reactance_pu == 0.06


def test_another_grid_file_keeps_the_topics_and_the_options(inputs, capsys):
    assert again("fleet", "north.m", *OPTIONS.split()) == 0
    edit((inputs / "north.m").rename(inputs / "north-2.m"), "0.05917", "0.06")
    assert again("fleet") == 2
    assert "north.m" in capsys.readouterr().err
    assert again("fleet", "--grid", "north-2.m") == 0
    assert changes(capsys) == ["grid: its file has changed"]


def test_a_run_that_names_its_grid_says_what_it_drops(inputs, capsys):
    assert again("fleet", "north.m", *OPTIONS.split()) == 0
    capsys.readouterr()
    assert again("fleet", "north.m") == 0
    said = changes(capsys)
    assert {"model: from ac to dc", "history: from history.csv to none"} <= set(said)
    assert "agents that leave: 'east', 'north'" in said
    assert "agents that lose all their sources: 'bus2'" in said


def test_there_must_be_a_run_to_repeat(inputs, capsys):
    assert again("fleet") == 2
    assert "give a GRID" in capsys.readouterr().err
    assert not (inputs / "fleet").exists()


@pytest.mark.slow(login=LOGINS[1:])
@pytest.mark.parametrize("login", LOGINS)
def test_the_releases_folder_is_read_from_its_bundles(inputs, login, capsys):
    """Even one that today's edgebp wrote first, in another way."""
    order = "provision", "north.m", "--out", "fleet", *f"{OPTIONS} {login}".split()
    assert again("fleet", "ieee14", "--broker", "mqtts://hub.example", *login.split()) == 0
    FIRST.edgebp(*order)
    before = contents(inputs / "fleet")
    for name in "north.m", "assignment.toml", "past.csv", "readings.csv", "pw":
        (inputs / name).unlink()
    capsys.readouterr()
    for _ in range(2):
        assert again("fleet") == 0 and not changes(capsys)
    changed = differences(before, contents(inputs / "fleet"))
    assert [name for name in changed if not name.startswith(("authority/", "broker/"))] == []
    assert_brokers_only_gain_a_service(before, contents(inputs / "fleet"))


def test_a_resolution_is_no_change_of_plan_and_at_0_leaves_no_key(inputs, capsys):
    def traffic_mb():
        return float(re.search(r"(\S+) MB a day", capsys.readouterr().out)[1].replace(",", ""))

    assert again("fleet", "ieee14") == 0
    usual, before = traffic_mb(), load_config(config_of(inputs / "fleet", "bus9")).plan
    assert again("fleet", "--resolution", 0.5) == 0
    assert changes(capsys)[1].startswith("earlier releases refuse resolution")
    plan = load_config(config_of(inputs / "fleet", "bus9")).plan
    assert (plan.rules.resolution, plan.fingerprint) == (0.5, before.fingerprint)
    assert again("fleet", "--resolution", 0, "--heartbeat", 30) == 0
    assert traffic_mb() == pytest.approx(usual / 60, rel=0.1)
    assert "resolution" not in config_of(inputs / "fleet", "bus9").read_text()
