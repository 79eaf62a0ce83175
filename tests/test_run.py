"""The extras that `./run` asks for, with a script that prints them in place of the installer."""

import shutil
import subprocess

import pytest

from harness.needs import ROOT


@pytest.mark.parametrize(
    ("command", "extras"),
    [
        ("estimate ieee14 day.csv", ""),
        ("estimate north.rawx day.csv", "powerio"),
        ("convert North.RawX -o grid.json", "powerio"),
        ("estimate north.raw day.csv --series --plot day.png", "plot,powerio"),
        ("estimate model.zip day.XLSX --output=out.xlsx", "cgmes,xlsx"),
        ("emulate --record=run.xlsx", "xlsx"),
        ("provision north.rawx --out fleet", "provision,powerio,xlsx"),
        ("agent rawx.toml", "powerio"),
        ("watch --config=rawx.toml", "powerio"),
        ("agent plain.toml", ""),
    ],
)
def test_extras_follow_from_the_arguments(command, extras, tmp_path):
    shutil.copy(ROOT / "run", tmp_path)
    (tmp_path / ".ci").mkdir()
    (tmp_path / ".ci/venv.sh").write_text('echo "$extras"; exit\n')
    (tmp_path / "rawx.toml").write_text('grid = "north.rawx"\n')
    (tmp_path / "plain.toml").write_text('grid = "ieee14"\n')
    asked = subprocess.check_output(["sh", "run", *command.split()], cwd=tmp_path, text=True)
    assert asked.strip() == extras
