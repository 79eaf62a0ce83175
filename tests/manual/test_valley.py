"""The valley's second day is what its script makes, and what the tutorial says of it is true."""

import re
import runpy
import subprocess
import sys

import numpy as np
import pytest

from edgebp import Series, load_grid
from harness.commands import call
from harness.needs import ROOT
from tests.manual.page import stated
from tests.manual.printed import rows

pytestmark = pytest.mark.slow
DAY2, PAGE = ROOT / "examples/valley/day2", "calibrate.md"


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(DAY2 / "make_day.py"))


def test_the_script_makes_the_committed_day(tmp_path):
    subprocess.run([sys.executable, DAY2 / "make_day.py", tmp_path / "day.csv"], check=True)
    assert rows(tmp_path / "day.csv") == rows(DAY2 / "day.csv")


def test_the_tutorial_lists_the_scripts_errors_and_the_lists_rows(script):
    def said(pattern):
        return [float(each) for each in stated(PAGE, pattern)]

    core, (index, ratio) = script["MAGNETISING_MVA"], script["WRONG_TAP"]
    filed = script["GRID"].branches[index].tap
    assert said(r"ratio is (\S+), and the file has (\S+) ") == [ratio, filed]
    assert said(r"draws (\S+) Mvar and (\S+) MW") == [core.imag, core.real]
    tag, percent = stated(PAGE, r"`(\S+)` reads (\d+)% high")
    assert script["WRONG_GAINS"] == {tag: pytest.approx(1 + int(percent) / 100)}
    percents = said(r"deviation of (\S+)% \|.*deviation of (\S+)%, and noise is (\d+)%")
    assert percents == pytest.approx(
        [100 * script[n] for n in ("IMPEDANCE_STD", "GAIN_STD", "NOISE")]
    )
    wild = stated(PAGE, r"wild, at (\S+), (\S+) and (\S+) ")
    assert list(wild) == [time for time, _ in script["BAD_SAMPLES"]]
    (quoted,) = stated("transmission.md", r"```text (.*?) ```")
    assert set(quoted.split()) <= set((DAY2 / "points.csv").read_text().split())


def test_each_step_of_the_tutorial_comes_nearer_to_the_truth(script, tmp_path):
    _, truths, _ = script["simulate"]()
    wild, grid = {time for time, _ in script["BAD_SAMPLES"]}, script["GRID"]
    ends = [
        (grid.bus(branch.from_bus).name, grid.bus(branch.to_bus).name, circuit)
        for branch, circuit in zip(grid.branches, grid.circuits, strict=True)
    ]

    def errors(grid_file, points, **options):
        """Return the flows' root mean square error, and the share that their 95% bands hold."""
        off, stds = [], []
        day = Series(load_grid(grid_file), DAY2 / "day.csv", points=points, model="ac", **options)
        for (time, true), step in zip(truths.items(), day, strict=True):
            if time not in wild:
                found = step.estimate
                flows = [true[kind, *end] for kind in ("flow", "q_flow") for end in ends]
                off.append(np.r_[found.flows_mw, found.flows_mvar] - flows)
                stds.append(np.r_[found.flow_stds_mw, found.flow_stds_mvar])
        return np.sqrt(np.mean(np.square(off))), np.mean(np.abs(off) < 1.96 * np.array(stds))

    filed = DAY2 / "valley.m", DAY2 / "points.csv"
    corrected = tmp_path / "grid.json", tmp_path / "points.csv"
    outputs = "-o", corrected[0], "--points-out", corrected[1]
    call("calibrate", filed[0], DAY2 / "day.csv", "--points", filed[1], *outputs)
    found = errors(*filed), errors(*filed, model_error=5), errors(*corrected, model_error=5)
    table = re.findall(r"^\| .* \| (\S+) \| (\d+)% \|$", (ROOT / "docs" / PAGE).read_text(), re.M)
    assert [(f"{rms:.2f}", f"{100 * held:.0f}") for rms, held in found] == table
