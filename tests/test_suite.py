"""The rules of the test suite itself: what runs, what may skip, and who may import it."""

import ast
import os
import re
import shutil
import subprocess
import sys

import pytest

from harness.needs import ROOT

SAMPLE = """
import pytest
from harness import needs

@pytest.mark.seeds(1, 3)
def test_seeded(seed): pass

@pytest.mark.slow
def test_slow(): pass

@pytest.mark.slow(size=["large"])
@pytest.mark.parametrize("size", ["small", "large"])
def test_sized(size): pass

def test_storm(schedule): pass

def test_program(): needs.program("no such program")

def test_skip(): pytest.skip("for no good reason")

def test_shared(monkeypatch, tmp_path):
    monkeypatch.setattr(needs, "SHARED", tmp_path / "absent")
    needs.shared("cases")

def test_part_of_shared(monkeypatch, tmp_path):
    monkeypatch.setattr(needs, "SHARED", tmp_path)
    needs.shared("cases")
"""
QUICK = {"seeded[0]", "sized[small]"}
SLOW = {"seeded[1]", "seeded[2]", "slow", "sized[large]"}


def importers(package, folders):
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            names += [node.module or ""] if isinstance(node, ast.ImportFrom) else []
            if package in (name.partition(".")[0] for name in names):
                yield str(path.relative_to(ROOT))


@pytest.mark.parametrize("package", ["tests", "pytest"])
def test_only_tests_import(package):
    folders = "edgebp", "harness", "benchmarks", "deploy", "examples"
    assert any(importers(package, ["tests"]))
    assert list(importers(package, folders)) == []


@pytest.fixture
def outcomes(tmp_path):
    """Runs the sample under this suite's settings, and gives the tests' names by outcome."""
    (tmp_path / "tests").mkdir()
    for name in ("pyproject.toml", "tests/conftest.py"):
        shutil.copy(ROOT / name, tmp_path / name)
    (tmp_path / "tests/test_sample.py").write_text(SAMPLE)

    def run(*args, ci=""):
        settings = {"CI": ci, "PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        command = sys.executable, "-m", "pytest", "-v", "--tb=no", *args
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | settings, capture_output=True, text=True
        )
        found = {}
        for name, outcome in re.findall(r"^tests/\S+::test_(\S+) ([A-Z]+)", done.stdout, re.M):
            found.setdefault(outcome, set()).add(name)
        assert found, done.stdout + done.stderr
        return found

    return run


def storms(count):
    return {f"storm[{number}]" for number in range(count)}


def test_by_default_the_quick_tests_run_and_those_that_lack_something_skip(outcomes):
    assert outcomes() == {
        "PASSED": QUICK | storms(60),
        "SKIPPED": {"program", "skip", "shared", "part_of_shared"},
    }


@pytest.mark.slow
def test_ci_runs_everything_and_skips_only_for_want_of_shared_data(outcomes):
    assert outcomes("--all", ci="true") == {
        "PASSED": QUICK | SLOW | storms(1000),
        "FAILED": {"program", "skip", "part_of_shared"},
        "SKIPPED": {"shared"},
    }


def test_a_named_file_runs_its_slow_tests_and_as_many_schedules_as_asked(outcomes):
    found = outcomes("tests/test_sample.py", "--schedules", "70")
    assert found["PASSED"] == QUICK | SLOW | storms(70)
