"""Programs and commands written against either release still work."""

import functools
import json
import os
import re
import shlex
import sys
import tomllib
from pathlib import Path

import pytest

from edgebp.runtime.config import write_config
from harness.commands import edgebp, run
from harness.needs import ROOT
from harness.release import RELEASES, SECOND
from tests.release.compare import assert_keeps

HERE = Path(__file__).parent


both = pytest.mark.parametrize("release", RELEASES, ids=str)  # with neither of them slow


def output(script, release=None):
    """Return what a script prints on that release, or else today."""
    source = (HERE / script).read_text(encoding="utf-8")
    command = release.python(source) if release else [sys.executable, "-P", "-c", source]
    return json.loads(run(*command, PYTHONPATH=str(ROOT)).stdout)


@functools.cache
def surface(release):
    return output("surface.py", release)


@pytest.fixture
def surfaces(release):
    return surface(None), surface(release)


@both
def test_each_side_runs_its_own_code_even_with_the_checkout_on_the_path(surfaces, release):
    folders = [Path(surface["file"]).parent for surface in surfaces]
    assert folders == [ROOT / "edgebp", release.home() / "edgebp"]


def test_the_second_release_runs_its_own_kernel_whichever_the_checkout_is_told_to():
    source = "from edgebp import kernel; print(kernel.compiled.__file__)\n"
    source += "from edgebp.cli import main; main(['--version'])"
    done = run(*SECOND.python(source), PYTHONPATH=str(ROOT), EDGEBP_KERNEL="numpy")
    path, version = done.stdout.splitlines()
    assert Path(path).parent == SECOND.home() / "edgebp/kernel"
    assert version.endswith("(kernel: c)")


def accepts_every_call(today, released):
    def positional(parameters):
        return [(name, kind) for name, kind, _ in parameters if "POSITIONAL" in kind]

    needed, needed_then = (
        {name for name, kind, optional in parameters if not optional and "VAR_" not in kind}
        for parameters in (today, released)
    )
    return (
        positional(today)[: len(positional(released))] == positional(released)
        and {name for name, _, _ in released} <= {name for name, _, _ in today}
        and needed <= needed_then
    )


@both
def test_every_exported_name_takes_the_arguments_that_it_took(surfaces):
    today, released = (surface["names"] for surface in surfaces)
    assert released["Estimator.feed"] and "Reading.end_std" in released
    assert sorted(released.keys() - today.keys()) == []
    broken = [
        name
        for name, parameters in released.items()
        if parameters and not accepts_every_call(today[name] or [], parameters)
    ]
    assert broken == []


@both
def test_every_command_keeps_its_flags(surfaces):
    today, released = (set(surface["flags"]) for surface in surfaces)
    assert {
        "estimate -o",
        "estimate --output",
        "provision --renew",
        "estimate --model ac",
    } <= released
    assert sorted(released - today) == []


@both
def test_every_extra_and_script_remains(release):
    today, released = (
        tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        for folder in (ROOT, release.home())
    )
    for table in ("optional-dependencies", "scripts"):
        assert released[table].keys() <= today[table].keys()


def test_a_program_gets_the_same_answers(release, monkeypatch):
    monkeypatch.chdir(release.home())
    for written_for in RELEASES[: RELEASES.index(release) + 1]:
        script = f"program_{written_for}.py"
        assert_keeps(output(script), output(script, release))


@pytest.mark.slow(page=["api.md", "grids.md"], release=[SECOND])
@pytest.mark.parametrize(
    ("release", "page"),
    [(release, page) for release in RELEASES for page in ("api.md", "grids.md", "readings.md")]
    + [(SECOND, "advice.md"), (SECOND, "exports.md")],
    ids=str,
)
def test_the_python_in_its_docs_runs(release, page, any_broker, tmp_path, monkeypatch):
    text = (release.home() / "docs" / page).read_text(encoding="utf-8")
    script = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S))
    assert "import edgebp" in script
    config = (release.home() / "nodes/bus4.toml").read_text()
    (tmp_path / "nodes").mkdir()
    (tmp_path / "nodes/bus4.toml").write_text(
        re.sub(r'mqtt://[^"]+', str(any_broker.address), config)
    )
    (tmp_path / "examples").symlink_to(release.home() / "examples")
    monkeypatch.chdir(tmp_path)
    run(sys.executable, "-c", script, PYTHONPATH=str(ROOT))


@pytest.mark.slow
def test_the_commands_in_its_docs_run(release, folder, today):
    """These are the ones that finish by themselves and need only the examples."""
    finishing = r"^edgebp ((?:advise|convert|estimate|plan|provision|emulate .*--simulate)\b.*)"
    pages = sorted(release.home().glob("docs/*.md"), key=lambda page: page.name != "security.md")
    lines = [
        line
        for page in pages
        for block in re.findall(r"^```sh\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
        for line in re.findall(finishing, block.replace("\\\n", ""), re.M)
        if page.name not in ("deploy.md", "exchange.md")
    ]
    assert len(lines) >= 8
    for line in dict.fromkeys(lines):
        today(*shlex.split(line, comments=True), *("--duration", 0.5) * line.startswith("emulate"))


@pytest.mark.slow
def test_a_source_written_for_it_still_delivers(release, folder, any_broker):
    plugin = folder / "plugin-1.dist-info"
    plugin.mkdir()
    (plugin / "METADATA").write_text("Name: plugin\nVersion: 1\n")
    (plugin / "entry_points.txt").write_text("[edgebp.sources]\nlines = line_source:read\n")
    (folder / "tags.txt").write_text("LOAD -47.25\n")
    meter = {"kind": "injection", "bus": 4, "std": 1, "tag": "LOAD"}
    source = {"type": "lines", "file": "tags.txt", "meters": [meter]}
    agent = {"name": "bus4", "grid": "ieee14", "broker": str(any_broker.address)}
    write_config(folder / "agent.toml", agent | {"sources": [source]})
    path = os.pathsep.join(map(str, [ROOT, folder, folder / "examples"]))
    assert "-47.25" in edgebp("agent", "agent.toml", "--check", PYTHONPATH=path).stdout
