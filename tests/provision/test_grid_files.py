"""What devices get of a model that needs an importer."""

import shutil
import sys
from pathlib import Path

import pandapower as pp
import pytest

from edgebp import load_grid
from edgebp.cli import main
from edgebp.runtime.config import load_config
from harness.commands import edgebp_json, run
from harness.needs import ROOT
from harness.pandapower_nets import awkward
from harness.release import FIRST

CASES = ROOT / "tests/data/grids"
HEAVY = {"pandapower", "pandas", "scipy", "powerio", "pypowsybl"}
OPTIONS = "--out", "fleet", "--passwords"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def provision(grid):
    assert main(["provision", str(grid), *OPTIONS]) == 0


def grid_of(agent):
    return load_config(f"fleet/{agent}/agent.toml").plan.grid


@pytest.mark.parametrize("model", ["pp_iron_losses/grid.json", "raw_line_reactor/grid.raw"])
def test_a_device_has_the_same_grid_and_loads_no_importer(model):
    provision(CASES / model)
    assert grid_of("bus1") == load_grid(CASES / model)
    code = "import sys, edgebp; edgebp.AgentService('fleet/bus1/agent.toml'); print(*sys.modules)"
    assert not HEAVY & set(run(sys.executable, "-c", code).stdout.split())


@pytest.mark.slow
def test_emulated_agents_load_no_importer():
    case = CASES / "pp_cable_open_one_end"
    Path("sitecustomize.py").write_text(
        "import os, sys\n"
        "if 'EDGEBP_SUPERVISED' in os.environ and 'agent' in sys.orig_argv:\n"
        "    open('barred', 'a').close()\n"
        f"    sys.modules.update(dict.fromkeys({HEAVY}))\n".replace(
            "barred", f"{Path.cwd()}/barred"
        )
    )
    options = "--readings", case / "readings.csv", "--model", "ac", "--agents", 2
    result = edgebp_json("emulate", case / "grid.json", *options, PYTHONPATH=f"{Path.cwd()}:{ROOT}")
    assert Path("barred").exists()
    assert result["buses"][1]["voltage_pu"] == pytest.approx(0.999243, abs=1e-6)


def test_a_changed_model_keeps_the_numbers_of_the_fleet(capsys):
    net = awkward()
    pp.to_json(net, "north.json")
    provision("north.json")
    assert grid_of("bus24").bus(24).id == "trafo3w 0 star"
    pp.create_switch(net, 9, pp.create_bus(net, 110, index=30), "b")
    pp.to_json(net, "north.json")
    assert load_grid("north.json").find_bus("trafo3w 0 star") == 32
    provision("north.json")
    assert grid_of("bus30").find_bus("trafo3w 0 star") == 24
    assert "new buses: 30\n" in capsys.readouterr().err


def test_a_damaged_grid_in_the_folder_is_not_passed_over(capsys):
    provision(CASES / "raw_line_reactor/grid.raw")
    Path("fleet/monitor/grid.json").write_text("{")
    assert main(["provision", str(CASES / "raw_line_reactor/grid.raw"), *OPTIONS]) == 2
    assert "this is the fleet's grid so far" in capsys.readouterr().err


@pytest.mark.slow(model=["cgmes_line_gch/grid"])
@pytest.mark.parametrize("model", ["raw_line_reactor/grid.raw", "cgmes_line_gch/grid"])
def test_a_folder_of_the_release_opens_and_is_provisioned_again(model):
    source = f"north{Path(model).suffix}"
    (shutil.copy if Path(model).suffix else shutil.copytree)(CASES / model, source)
    FIRST.edgebp("provision", source, *OPTIONS)
    before, password = grid_of("bus1"), Path("fleet/bus1/password").read_bytes()
    assert not Path("fleet/bus1/grid.json").exists()
    provision(source)
    assert 'grid = "grid.json"' in Path("fleet/bus1/agent.toml").read_text()
    assert (grid_of("bus1").name, grid_of("bus1").position) == ("north", before.position)
    assert Path("fleet/bus1/password").read_bytes() == password
