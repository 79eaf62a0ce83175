import subprocess
import sys

import pytest

from harness.needs import ROOT, program

SLOW = ["latency", "load", "live", "throttled", "thin", "large", "reach", "ac", "diagnosis"]


@pytest.mark.slow(part=SLOW)
@pytest.mark.parametrize("part", ["scan", "first", "scale", *SLOW])
def test_each_benchmark_runs_and_its_answers_agree(part):
    """No figure is judged here."""
    program("mosquitto")
    command = sys.executable, "-m", "benchmarks", "--quick", "--only", part
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert len(done.stdout.splitlines()) > 1
