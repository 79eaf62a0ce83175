import re
import subprocess
import sys

import pytest

from harness.devices import library
from harness.needs import ROOT, program


@pytest.mark.slow
def test_provisioned_bundles_reach_the_true_angles_from_four_protocols():
    program("mosquitto")
    library("c104")
    command = sys.executable, "-m", "deploy.demo"
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    angles = re.findall(r"(\S+) +\S+ +yes +(\S+)", done.stdout)
    assert len(angles) == 14
    assert all(abs(float(found) - float(true)) < 1e-4 for found, true in angles)
    assert re.findall(r"(\d+) devices gave [1-9]", done.stdout) == ["12", "2", "1", "3"]
