"""What some tests need besides Python. Without it they skip, except in CI, where they fail."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


def need(found, what):
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")
    return found


def program(name):
    """The path of an installed program."""
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    return need(shutil.which(name, path=path), name)


def reference_case(name):
    """A folder with grid.m, readings.csv and their estimate from a 200-digit solve."""
    folder = ROOT.parent / "shared" / "cases" / name
    need(folder.is_dir(), "the reference cases, in shared/cases beside the checkout")
    return folder
