import subprocess
import sys

import pytest

from harness.needs import ROOT, program


@pytest.mark.slow(part=["latency", "load", "large", "reach", "ac", "diagnosis"])
@pytest.mark.parametrize(
    "part", ["latency", "scan", "first", "load", "large", "scale", "reach", "ac", "diagnosis"]
)
def test_each_benchmark_runs_and_its_answers_agree(part):
    """No figure is judged here."""
    program("mosquitto")
    command = sys.executable, "-m", "benchmarks", "--quick", "--only", part
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert len(done.stdout.splitlines()) > 1
