"""The extras that `./run` asks for, with a script that prints them in place of the installer."""

import json
import shutil
import subprocess
import tomllib

import pytest

from harness.needs import ROOT

MODBUS = '[[sources]]\ntype = "modbus"\n'
FILES = {
    ".ci/venv.sh": 'echo "$extras"; exit\n',
    "plain.toml": 'grid = "ieee14"\n',
    "rawx.toml": 'grid = "north.rawx"\n',
    "rawx.json": '{"network": {"caseid": {}}}',
    "net.json": '{"_module": "pandapower.auxiliary", "_class": "pandapowerNet"}',
    "own.json": '{"format": "edgebp-grid"}',
    "modbus.toml": f'{MODBUS}name = "iec104.xlsx"  # type = "dnp3"\n# type = "iec104"\n',
    "inline.conf": "sources = [{name = '#1', type='dnp3'}, {\"type\" = \"iec104\"}]\r\n",
    "listed.toml": f'{MODBUS}points = "my points.XLSX"\n',
    "station.toml": '[[outputs]]\ntype = "iec104"\n[[outputs]]\ntype = "modbus"\n',
    "site/agent.toml": 'grid = "model"\n',
    "site/model/EQ.XML": "",
    "bundle/agent.toml": MODBUS,
    "bundle/earlier/9b1e44c0/agent.toml": '[[sources]]\ntype = "dnp3"\n',
    "released/monitor/monitor.toml": 'grid = "grid.raw"\n',
    "released/bus4/points.xlsx": "",
}


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clone")
    shutil.copy(ROOT / "run", folder)
    shutil.copy(ROOT / "examples/substation.toml", folder)
    order = {"grid": str(folder / "model.zip"), "assignment": str(folder / "listed.toml")}
    files = FILES | {"fleet/authority/order.json": json.dumps({"order": order}, indent=1)}
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode())
    (folder / "wide.toml").write_text(MODBUS, encoding="utf-16")
    return folder


@pytest.mark.parametrize(
    ("command", "extras"),
    [
        ("", ""),
        ("estimate ieee14 day.csv", ""),
        ("estimate north.rawx day.csv", "powerio"),
        ("estimate rawx.json day.csv", "powerio"),
        ("estimate net.json day.csv", "pandapower"),
        ("estimate own.json day.csv", ""),
        ("convert North.RawX -o grid.json", "powerio"),
        ("convert site/model -o grid.json", "cgmes"),
        ("estimate north.raw day.csv --series --plot day.png", "plot,powerio"),
        ("estimate model.zip day.XLSX --output=out.xlsx", "cgmes,xlsx"),
        ("emulate --record=run.xlsx", "xlsx"),
        ("emulate --scenario rawx.toml", "powerio"),
        ("paper --out site/model", "plot"),
        ("provision ieee14 --out new", "provision"),
        ("provision north.rawx --out new", "provision,powerio"),
        ("provision ieee14 --out new --assign listed.toml", "provision,xlsx"),
        ("provision --out=fleet", "provision,cgmes,xlsx"),
        ("provision --out released", "provision,powerio,xlsx"),
        ("watch --config=rawx.toml", "powerio"),
        ("watch --config station.toml", "iec104"),
        ("plan listed.toml", "xlsx"),
        ("agent plain.toml", ""),
        ("agent missing.toml", ""),
        ("agent rawx.toml", "powerio"),
        ("agent --check modbus.toml", "modbus"),
        ("agent wide.toml", "modbus"),
        ("agent inline.conf", "iec104,dnp3"),
        ("agent listed.toml", "xlsx,modbus"),
        ("agent substation.toml", "modbus,iec104"),
        ("agent site/agent.toml", "cgmes"),
        ("agent bundle/agent.toml", "modbus,dnp3"),
    ],
)
def test_extras_follow_from_the_command_and_its_files(command, extras, clone):
    command = ["sh", "run", *command.split()]
    done = subprocess.run(command, cwd=clone, capture_output=True, text=True, check=True)
    assert (done.stdout.strip(), done.stderr) == (extras, "")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert set(extras.split(",")) <= {"", *project["optional-dependencies"]}
