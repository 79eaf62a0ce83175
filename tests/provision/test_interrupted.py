"""A run of `edgebp provision` is all or nothing, wherever its process is stopped."""

import json
import os
import re
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from edgebp.runtime.config import load_config, write_config
from edgebp.runtime.earlier import earlier_files
from harness.commands import background
from harness.needs import ROOT, need
from harness.release import RELEASES
from tests.provision.test_earlier import thresholds
from tests.provision.test_provision import again, contents

NOTICE = "_UNFINISHED.txt"
BUNDLES = {
    "west": "agent.toml",
    "east": "agent.toml",
    "far": "agent.toml",
    "gateways/west": "gateway.toml",
    "gateways/east": "gateway.toml",
    "gateways/far": "gateway.toml",
    "monitor": "monitor.toml",
    "broker": "mosquitto.conf",
}
TWO = {"west": range(1, 8), "east": range(8, 15)}
THREE = {"west": range(1, 8), "east": range(8, 12), "far": range(12, 15)}
FIRST = "north.m --assign two.toml"
# The runs that make the folder, and the one that is interrupted.
RUNS = {
    "first": ([], FIRST),
    "second": ([FIRST], "--threshold 5"),
    "a plan is dropped and an agent joins": (
        [FIRST, "--threshold 5", "--threshold 6", "--threshold 7"],
        "--grid other.m --assign three.toml",
    ),
    "renewal": ([FIRST], "--renew west --revoke east@gateway"),
    "passwords": ([f"{FIRST} --broker mqtt://hub.example"], "--assign three.toml"),
}


def snapshot(folder):
    """Every file and folder, with its mode, its owner and its content."""
    return {
        str(path.relative_to(folder)): (
            stat.filemode((status := path.stat()).st_mode),
            status.st_uid,
            path.read_bytes() if path.is_file() else None,
        )
        for path in folder.rglob("*")
    }


def visible(state):
    return {name: entry for name, entry in state.items() if name[0] != "." and name != NOTICE}


def bundle(state, folder):
    return {name: entry for name, entry in state.items() if name.startswith(f"{folder}/")}


class Trial:
    """One of RUNS, with the folder as it is before that run and after an undisturbed one."""

    def __init__(self, server, home, name):
        self.server, self.folder, self.saved = server, home / "fleet", home / "saved"
        earlier, self.words = RUNS[name]
        self.folder.mkdir()
        for words in earlier:
            assert self.run(words).status == 0
        (self.folder / "notes.txt").write_text("mine")
        if earlier:
            (self.folder / "west/wiring.txt").write_text("mine too")
            with (self.folder / "west/agent.toml").open("a") as file:
                file.write("# an edit\n")
            (self.folder / "east").chmod(0o750)
            (self.folder / "east/agent.toml").chmod(0o640)
        self.old = snapshot(self.folder)
        self.folder.rename(self.saved)
        self.reset()
        self.whole = self.run()
        assert self.whole.status == 0, self.whole.errors
        self.new = snapshot(self.folder)
        self.steps = [entry for entry in self.whole.trace if entry[0] != "flush"]
        self.commit = [entry[0] for entry in self.steps].index("os.rename")
        self.reset()

    def reset(self):
        shutil.rmtree(self.folder, ignore_errors=True)
        subprocess.run(["cp", "-a", self.saved, self.folder], check=True)

    def run(self, words=None, **interruption):
        words = ["provision", "--out", str(self.folder), *(words or self.words).split()]
        request = {"cwd": str(self.folder.parent), "words": words, **interruption}
        print(json.dumps(request), file=self.server.stdin, flush=True)
        return SimpleNamespace(**json.loads(self.server.stdout.readline()))

    def step_of(self, event, name):
        """The number of the first such step whose last path is that one."""
        return [(each[0], each[-1]) for each in self.steps].index((event, str(self.folder / name)))

    def comparable(self, state):
        """Blank out the new keys and what is derived from them, which differ on each run."""
        random = re.compile(r".*(\.key|\.crt|\.pem|/passwords?|/register\.json)")
        return {
            name: (*entry[:2], "new")
            if random.fullmatch(name) and entry != self.old.get(name)
            else entry
            for name, entry in state.items()
        }

    def assert_cannot_mislead(self):
        """The bundles that have a configuration are whole, and all from one run."""
        state = snapshot(self.folder)
        usable = [folder for folder, name in BUNDLES.items() if f"{folder}/{name}" in state]
        now, new = self.comparable(state), self.comparable(self.new)
        assert any(all(bundle(now, f) == bundle(was, f) for f in usable) for was in (self.old, new))
        assert NOTICE in state or visible(now) in (self.old, new)
        self.assert_credentials_hold(usable)

    def assert_credentials_hold(self, folders):
        """Each certificate matches its key, and the authority has signed it and could revoke it."""
        for key in (key for folder in folders for key in (self.folder / folder).glob("*.key")):
            own, authority = (
                x509.load_pem_x509_certificate(path.read_bytes())
                for path in (key.with_suffix(".crt"), self.folder / "authority/ca.crt")
            )
            own.verify_directly_issued_by(authority)
            assert own.public_key() == load_pem_private_key(key.read_bytes(), None).public_key()
            issued = json.loads((self.folder / "authority/register.json").read_text())["issued"]
            assert any(f"{own.serial_number:x}" in serials for serials in issued.values())

    def assert_a_rerun_completes(self, stopped):
        rerun = self.run()
        assert rerun.status == 0, rerun.errors
        assert self.comparable(snapshot(self.folder)) == self.comparable(self.new)
        self.assert_credentials_hold(BUNDLES)
        assert "unfinished" not in json.loads((self.folder / "authority/register.json").read_text())
        report = self.whole.out[self.whole.out.index(f"{self.folder}: ") :]
        assert report in rerun.out or report in stopped.out


@pytest.fixture(scope="module")
def server():
    need(Path("/proc/self/fd").is_dir(), "Linux's /proc")
    script = Path(__file__).with_name("interrupter.py")
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OPENBLAS_NUM_THREADS": "1"}
    with background(sys.executable, script, stdin=subprocess.PIPE, env=environment) as process:
        yield process


@pytest.fixture
def trial(request, server, tmp_path):
    grid = (ROOT / "edgebp/formats/grids/builtin/ieee14.m").read_text()
    (tmp_path / "north.m").write_text(grid)
    (tmp_path / "other.m").write_text(grid.replace("0.05917", "0.06"))
    for name, areas in ("two", TWO), ("three", THREE):
        substations = {agent: {"buses": list(buses)} for agent, buses in areas.items()}
        write_config(tmp_path / f"{name}.toml", {"substations": substations})
    return Trial(server, tmp_path, getattr(request, "param", "second"))


def stop_at(trial, steps, how):
    for step in steps:
        trial.reset()
        stopped = trial.run(step=step, how=how)
        print("stopped before", step, trial.steps[step][0], trial.steps[step][-1])
        yield step, stopped
        trial.assert_cannot_mislead()
        trial.assert_a_rerun_completes(stopped)


def in_place(trial):
    """The numbers of the steps that change something outside the staging folder."""
    return [n for n, step in enumerate(trial.steps) if "/.edgebp-staging-" not in step[-1]]


@pytest.mark.parametrize("trial", ["first", "second"], indirect=True)
def test_a_kill_at_some_steps(trial):
    for _, stopped in stop_at(trial, in_place(trial)[::4], "SIGKILL"):
        assert stopped.status == -signal.SIGKILL


@pytest.mark.slow
@pytest.mark.parametrize("trial", RUNS, indirect=True)
def test_a_kill_at_every_step(trial):
    for step, stopped in stop_at(trial, range(len(trial.steps)), "SIGKILL"):
        assert stopped.status == -signal.SIGKILL
        assert (visible(snapshot(trial.folder)) == trial.old) == (step <= trial.commit)


@pytest.mark.slow
@pytest.mark.parametrize("trial", ["first", "a plan is dropped and an agent joins"], indirect=True)
def test_a_full_disk_at_every_step_in_place(trial):
    for step, stopped in stop_at(trial, [2, *in_place(trial)[:-1]], "full disk"):
        assert stopped.status == 1 and "no space left on device" in stopped.errors
        assert (snapshot(trial.folder) == trial.old) == (step <= trial.commit)
        assert ("is unfinished: run `edgebp provision`" in stopped.errors) == (step > trial.commit)


@pytest.mark.slow(how=["SIGTERM"])
@pytest.mark.parametrize("how", ["SIGINT", "SIGTERM"])
def test_ctrl_c_leaves_the_old_folder_or_lets_the_run_finish(trial, how):
    steps = [2, trial.commit, trial.step_of("os.rename", "west/agent.toml")]
    for step, stopped in stop_at(trial, steps, how):
        state = snapshot(trial.folder)
        if step >= trial.commit:
            assert (stopped.status, stopped.out, state) == (0, trial.whole.out, trial.new)
        elif how == "SIGINT":
            assert (stopped.status, state) == (130, trial.old)
        else:
            assert (stopped.status, visible(state)) == (-signal.SIGTERM, trial.old)


def test_a_file_that_cannot_be_written_whole_changes_nothing(trial):
    stopped = trial.run(largest_file=1000)
    assert stopped.status == 1 and f"{trial.folder}: file too large" in stopped.errors
    assert snapshot(trial.folder) == trial.old


@pytest.mark.slow
def test_the_rerun_may_be_killed_at_every_step_too(trial):
    midway = trial.step_of("os.rename", "west/earlier")
    trial.run(step=midway)
    steps = [entry for entry in trial.run().trace if entry[0] != "flush"]
    for step in (n for n, entry in enumerate(steps) if "/.edgebp-staging-" not in entry[-1]):
        trial.reset()
        trial.run(step=midway)
        stopped = trial.run(step=step)
        assert stopped.status == -signal.SIGKILL
        trial.assert_cannot_mislead()
        trial.assert_a_rerun_completes(stopped)


def test_every_bundle_can_run_the_present_plan_whatever_the_next_run_asks(trial):
    present = load_config(trial.folder / "west/agent.toml").plan.fingerprint_hex
    trial.run(step=trial.step_of("os.rename", "west/earlier"))
    assert trial.run("--grid missing.m").status == 2
    rerun = trial.run("--threshold 6")
    assert "the last run was interrupted" in rerun.errors
    for name in TWO:
        assert thresholds(trial.folder / name / "agent.toml") == [5, 4]
        assert present in earlier_files(trial.folder / name / "agent.toml")


def test_the_users_files_and_permissions_and_every_key_are_kept(trial):
    changed = {name for name, entry in trial.old.items() if trial.new[name] != entry}
    configurations = {"west/agent.toml", "east/agent.toml", "monitor/monitor.toml"}
    assert changed == configurations | {"authority/register.json", "authority/order.json"}
    assert [name for name in changed if trial.new[name][:2] != trial.old[name][:2]] == []
    assert trial.new["west/agent.toml.edited-1"] == trial.old["west/agent.toml"]


@pytest.mark.parametrize("trial", ["first", "a plan is dropped and an agent joins"], indirect=True)
def test_a_power_cut_could_lose_nothing_that_a_later_step_relies_on(trial):
    """A disk may lose whatever has not been flushed: a file's content, or a folder's entries."""
    trace, folder = trial.whole.trace, trial.folder
    commit = trace.index(trial.steps[trial.commit])
    flushed = {Path(entry[1]) for entry in trace[:commit] if entry[0] == "flush"}
    staging = next(Path(entry[1]) for entry in trace if entry[0] == "os.mkdir")
    changed = [Path(name) for name, entry in trial.new.items() if trial.old.get(name) != entry]
    for source, target in (entry[1:] for entry in trace if entry[0] == "os.rename"):
        moved = [folder / name for name in changed if (folder / name).is_relative_to(target)]
        assert {source / path.relative_to(target) for path in moved} <= flushed
        assert {p for p in Path(source).parents if p.is_relative_to(folder)} <= flushed

    def stage(event, path):
        if path.is_relative_to(staging) or path.name == NOTICE:
            return "tidy"
        if path in (folder / "authority", folder / "authority/register.json"):
            return "register"
        is_configuration = str(path.parent.relative_to(folder)) in BUNDLES and (
            path.suffix in (".toml", ".conf") or path.name == "acl"
        )
        return f"{event} configuration" if is_configuration else "files"

    stages, unflushed = [], set()
    for event, *_, path in trace[commit:]:
        if event == "flush":
            unflushed.discard(Path(path))
            continue
        if stages[-1:] != [now := stage(event, Path(path))]:
            assert not unflushed, (event, path)
            stages.append(now)
        unflushed = {each for each in unflushed if each != Path(path)} | {Path(path).parent}
    swap = ["os.remove configuration", "files", "os.rename configuration"]
    assert stages == ["register", *(swap if "west" in trial.old else ["files"]), "register", "tidy"]


@pytest.mark.parametrize("taken", ["authority", ".edgebp-staging-*"])
def test_a_part_that_is_taken_from_an_unfinished_folder_is_asked_for(trial, taken):
    stopped = trial.run(step=trial.step_of("os.rename", "west/earlier"))
    (path,) = trial.folder.glob(taken)
    away = path.rename(trial.folder.with_name("away"))
    before = snapshot(trial.folder)
    refused = trial.run(FIRST)
    assert refused.status == 2 and re.search(r"put (it|the authority folder) back", refused.errors)
    assert snapshot(trial.folder) == before
    away.rename(path)
    trial.assert_a_rerun_completes(stopped)


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_a_release_leaves_an_unfinished_folder_alone(trial, release):
    trial.run(step=trial.commit + 1)
    before = snapshot(trial.folder)
    release.edgebp("provision", "ieee14", "--out", trial.folder, status=2)
    assert snapshot(trial.folder) == before


def test_a_folder_that_cannot_be_written_is_found_before_anything_changes(
    tmp_path, monkeypatch, capsys
):
    assert again(tmp_path, "ieee14") == 0
    before, access = contents(tmp_path), os.access  # which lets root write anywhere
    monkeypatch.setattr(os, "access", lambda p, mode: p != tmp_path / "bus9" and access(p, mode))
    assert again(tmp_path, "--threshold", 5) == 1
    assert f"{tmp_path / 'bus9'}: permission denied" in capsys.readouterr().err
    assert contents(tmp_path) == before


def test_a_plan_that_cannot_be_kept_is_not_lost_in_silence(trial):
    (trial.folder / "monitor/monitor.toml").unlink()
    assert "the last plan is not kept, so update all devices together" in trial.run().errors


def test_a_bundle_that_is_removed_from_an_unfinished_folder_is_made_again(trial):
    trial.run(step=trial.step_of("os.rename", "east/earlier"))
    shutil.rmtree(trial.folder / "west")
    assert trial.run().status == 0
    assert load_config(trial.folder / "west/agent.toml").plan.rules.threshold == 5
    assert thresholds(trial.folder / "east/agent.toml") == [4]
    trial.assert_credentials_hold(BUNDLES)
