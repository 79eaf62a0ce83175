"""What tests, benchmarks and demonstrations need besides Python.

tests/conftest.py decides what becomes of a test that lacks something.
"""

import os
import shutil
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"


class Missing(Exception):
    """Something that this computer could have, but has not."""


class NoSharedData(Missing):
    """Other people's data is not in the repository, so no clone can count on it."""


def need(found, what):
    if not found:
        raise Missing(f"needs {what}")
    return found


def program(name):
    """The path of an installed program."""
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
    return need(shutil.which(name, path=path), name)


def shared(name):
    """The path of a file or folder in ../shared."""
    if not SHARED.is_dir():
        raise NoSharedData("needs ../shared, beside the checkout")
    need((SHARED / name).exists(), f"../shared/{name}")
    return SHARED / name


def reference_case(name):
    """A folder with grid.m, readings.csv and their estimate from a 200-digit solve."""
    own = ROOT / "tests/data" / name
    return own if own.is_dir() else shared(f"cases/{name}")
