import csv
import random

import pytest
from matplotlib.image import imread

from edgebp.formats.grids.load import load_grid
from harness import oracle
from harness.cases import scada, write_readings
from harness.commands import call, call_json, edgebp, edgebp_json

IEEE14 = load_grid("ieee14")


def angles(path, bus):
    with path.open() as file:
        rows = list(csv.DictReader(file))
    return [row for row in rows if (row["kind"], row["bus"]) == ("angle", str(bus))]


FOUR_AGENTS = "emulate", "--agents", 4, "--readings"


@pytest.mark.slow(command=[FOUR_AGENTS])
@pytest.mark.parametrize("command", [("estimate", "ieee14"), FOUR_AGENTS])
def test_loopy_converges_damped_and_exits_1_undamped(tmp_path, command):
    readings = scada(IEEE14, rng=random.Random(1))
    arguments = *command, write_readings(tmp_path, readings), "--method", "loopy"
    oracle.assert_agrees(edgebp_json(*arguments), oracle.solve(IEEE14, readings))
    failed = edgebp(*arguments, "--no-damping", "--json", status=1)
    assert "diverged" in failed.stderr
    assert not failed.stdout


@pytest.mark.slow
def test_a_timed_file_is_replayed_at_its_pace_and_ages_in_real_agents(tmp_path):
    readings, record = tmp_path / "timed.csv", tmp_path / "record.csv"
    readings.write_text(
        "time,kind,bus,value,std,lifetime_s\n"
        "2030-01-01T00:00:00Z,angle,9,-15,0.1,30\n"
        "2030-01-01T00:00:40Z,angle,3,-12,0.1,inf\n"
    )
    arguments = "--readings", readings, "--agents", 2, "--speed", 8, "--record", record
    result = call_json("emulate", *arguments)
    assert [bus["bus"] for bus in result["buses"] if bus["observable"]] == [1, 3]
    fading = [float(row["std"]) for row in angles(record, 9) if row["observable"] == "1"]
    assert fading == sorted(fading)
    assert 0.1 <= fading[0] < fading[-1] <= 1
    assert {row["time"] for row in angles(record, 3) if row["observable"] == "1"} == {"40.0"}


def test_record_and_plot_in_simulated_time(tmp_path):
    record, plot = tmp_path / "run.csv", tmp_path / "run.png"
    call("emulate", "--simulate", "--record", record, "--plot", plot)
    rows = angles(record, 8)
    assert [float(row["time"]) for row in rows] == [step / 4 for step in range(57)]
    for row in rows:
        assert float(row["truth"]) == pytest.approx(-13.9070545899204)
        right = abs(float(row["value"]) - float(row["truth"])) < 1e-6
        assert right == (row["observable"] == "1") == (float(row["time"]) >= 7)
    assert imread(plot).std() > 0.05


@pytest.mark.slow
def test_live_tracks_any_grid():
    result = call_json("emulate", "ieee57", "--simulate", "--agents", 3, "--duration", 10)
    assert all(bus["observable"] for bus in result["buses"])


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (("--plot", "x.doc"), "ends in .png"),
        (("--plot", "x.png", "--buses", 99), "no bus 99"),
        (("--record", "/no/such/folder.csv"), "cannot write"),
        (("--scenario", "paper-9"), "no such file or built-in scenario"),
        (("--speed", 0), "--speed: must be a number"),
    ],
)
def test_bad_options_are_refused_before_anything_starts(arguments, complaint):
    (line,) = call("emulate", *arguments, status=2).stderr.splitlines()
    assert complaint in line


@pytest.mark.slow
def test_one_command_draws_the_paper(tmp_path):
    table = call("paper", "--out", tmp_path / "figures").stdout
    assert [line.split()[0] for line in table.splitlines()[1:]] == ["20", "10", "0.1"]
    assert all(imread(tmp_path / f"figures/paper-{case}.png").std() > 0.05 for case in (1, 2, 3))
