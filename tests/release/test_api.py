"""Programs and commands written against the release still work."""

import json
import re
import sys
import tomllib
from pathlib import Path

import pytest

from harness import release
from harness.commands import run
from harness.needs import ROOT
from tests.release.compare import assert_keeps

HERE = Path(__file__).parent


def outputs(script):
    """Today's and the release's."""
    source = (HERE / script).read_text(encoding="utf-8")
    today = run(sys.executable, "-P", "-c", source, PYTHONPATH=str(ROOT))
    released = run(*release.python(source), PYTHONPATH=str(ROOT))
    return json.loads(today.stdout), json.loads(released.stdout)


@pytest.fixture(scope="module")
def surfaces():
    return outputs("surface.py")


def test_each_side_runs_its_own_code_even_with_the_checkout_on_the_path(surfaces):
    folders = [Path(surface["file"]).parent for surface in surfaces]
    assert folders == [ROOT / "edgebp", release.home() / "edgebp"]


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


def test_every_command_keeps_its_flags(surfaces):
    today, released = (set(surface["flags"]) for surface in surfaces)
    assert {"estimate -o", "estimate --output", "provision --renew"} <= released
    assert sorted(released - today) == []


def test_every_extra_and_script_remains():
    today, released = (
        tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8"))["project"]
        for folder in (ROOT, release.home())
    )
    for table in ("optional-dependencies", "scripts"):
        assert released[table].keys() <= today[table].keys()


def test_a_program_gets_the_same_answers(monkeypatch):
    monkeypatch.chdir(release.home())
    assert_keeps(*outputs("program.py"))


@pytest.mark.slow(page=["api.md", "grids.md"])
@pytest.mark.parametrize("page", ["api.md", "grids.md", "readings.md"])
def test_the_python_in_its_docs_runs(page, any_broker, tmp_path, monkeypatch):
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
