"""Which kernel is built, and which is used."""

import sys
import zipfile

import pytest

from edgebp import kernel, load_grid
from harness.commands import edgebp, run
from harness.needs import ROOT
from harness.simulated import WatchedFleet


def test_the_version_and_a_status_say_which_is_in_use():
    assert edgebp("--version", EDGEBP_KERNEL="numpy").stdout.endswith(" (kernel: numpy)\n")
    fleet = WatchedFleet(load_grid("ieee14"), 2)
    fleet.after(1)
    assert fleet.status("area1")["kernel"] == kernel.NAME


def test_an_unknown_one_is_refused():
    complaint = edgebp("--version", EDGEBP_KERNEL="fortran", status=2).stderr
    assert "EDGEBP_KERNEL is c or numpy, not 'fortran'" in complaint


@pytest.mark.slow
def test_with_no_compiler_it_installs_and_estimates_all_the_same(tmp_path):
    build = sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT
    failed = run(*build, CC="no-such-compiler", EDGEBP_KERNEL="c", status=1)
    assert "edgebp's kernel was not built" in failed.stderr
    run(*build, CC="no-such-compiler", EDGEBP_KERNEL="")
    (wheel,) = tmp_path.glob("edgebp-*-py3-none-any.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    command = sys.executable, "-P", "-m", "edgebp"
    installed = {"PYTHONPATH": str(tmp_path / "site"), "EDGEBP_KERNEL": ""}
    assert "(kernel: numpy)" in run(*command, "--version", **installed).stdout
    estimate = *command, "estimate", "ieee14", ROOT / "examples/readings.csv"
    assert "verdict: good" in run(*estimate, **installed).stdout
    refusal = run(*estimate, **installed | {"EDGEBP_KERNEL": "c"}, status=2).stderr
    assert "EDGEBP_KERNEL is c, but that does not load" in refusal
