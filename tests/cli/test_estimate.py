import pytest

from tests.commands import assert_matches_case, edgebp, edgebp_json
from tests.needs import ROOT, reference_case

CASES = ["ieee14", "ieee14-stiff", "awkward", "ieee118", "ieee118-stiff", "ieee300", "pegase1354"]
READINGS = ROOT / "examples" / "readings.csv"


@pytest.mark.parametrize("name", CASES)
def test_reference_cases_agree(name):
    folder = reference_case(name)
    result = edgebp_json("estimate", folder / "grid.m", folder / "readings.csv")
    assert_matches_case(result, folder)


def test_the_table_shows_what_the_json_holds():
    bus = edgebp_json("estimate", "ieee14", READINGS)["buses"][2]
    lines = edgebp("estimate", "ieee14", READINGS).stdout.splitlines()
    assert lines[3].split() == ["3", f"{bus['angle_deg']:.6f}", f"{bus['std_deg']:.2g}", "yes"]


@pytest.mark.parametrize("command", [("estimate", "ieee14"), ("emulate", "--readings")])
@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        (None, "readings.csv"),
        ("injection,99,,1,1", "readings.csv:2: ieee14 has no bus 99"),
        ("injection,3,,much,1", "readings.csv:2: value"),
    ],
)
def test_bad_input_gives_one_line(tmp_path, command, row, complaint):
    path = tmp_path / "readings.csv"
    if row:
        path.write_text(f"kind,bus,to_bus,value,std\n{row}\n")
    (line,) = edgebp(*command, path, status=2).stderr.splitlines()
    assert complaint in line
