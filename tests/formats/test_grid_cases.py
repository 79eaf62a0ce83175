"""Each folder of tests/data/grids, as its README says."""

import csv
import json

import pytest

from edgebp.cli import main
from harness.needs import ROOT

CASES = sorted(path for path in (ROOT / "tests/data/grids").iterdir() if path.is_dir())


@pytest.mark.filterwarnings("ignore")  # pandapower's
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_noise_free_readings_give_back_the_power_flow(case, capsys):
    (grid,) = case.glob("grid*")
    options = ["--zero-injection"] * case.name.endswith("zero_injection")
    command = ["estimate", str(grid), str(case / "readings.csv"), "--model", "ac", "--json"]
    assert main(command + options) == 0
    result = json.loads(capsys.readouterr().out)
    found = {bus["bus"]: bus for bus in result["buses"]}
    expected = list(csv.DictReader((case / "expected.csv").read_text().splitlines()))
    first = expected[0]
    turn_deg = float(first["angle_deg"]) - found[int(first["bus"])]["angle_deg"]
    assert case.name.startswith("cgmes") or abs(turn_deg) < 0.01
    for row in expected:
        bus = found[int(row["bus"])]
        assert bus["voltage_pu"] == pytest.approx(float(row["voltage_pu"]), abs=1e-4)
        assert bus["angle_deg"] + turn_deg == pytest.approx(float(row["angle_deg"]), abs=0.01)
    assert (result["bad_data"], result["verdict"]) == ([], "good")
