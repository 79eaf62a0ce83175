"""Exchanged models that a release read rightly keep their fingerprints, and its folders open."""

import json
import shutil
import sys

import powerio
import pytest
from pypower import api as pypower

from edgebp import load_grid
from edgebp.cli import main
from harness import switchyard
from harness.commands import run
from harness.needs import ROOT, shared
from harness.release import FIRST

CASES = ROOT / "tests/data/grids"
PLAN = "from edgebp.cli import main\nfor path in sys.argv[1:]: assert not main(['plan', path])"

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def then(release, paths):
    plans = run(*release.python(PLAN), *paths).stdout.splitlines()
    return {path: json.loads(plan)["fingerprint"] for path, plan in zip(paths, plans, strict=True)}


@pytest.fixture
def now(capsys):
    def now(paths):
        capsys.readouterr()
        assert [main(["plan", str(path)]) for path in paths] == [0] * len(paths)
        plans = zip(paths, capsys.readouterr().out.splitlines(), strict=True)
        return {path: json.loads(plan)["fingerprint"] for path, plan in plans}

    return now


def configurations(folder, grids, *settings):
    paths = []
    for grid in grids:
        for more in settings:
            paths.append(folder / f"{len(paths)}-{grid.parent.name}-{grid.name}.toml")
            paths[-1].write_text(f"version = 1\nname = 'bus1'\ngrid = '{grid}'\n{more}\n")
    return paths


def test_unchanged_models_keep_their_fingerprints(release, tmp_path, now):
    grids = []
    for name, kind in ("case30", "cgmes"), ("case57", "cgmes"), ("case118", "psse35"):
        grids.append(tmp_path / (name + ".raw" * kind.startswith("psse")))
        case = powerio.from_ppc(getattr(pypower, name)())
        powerio.emit(powerio.PioModule.from_value(case), kind, str(grids[-1]))
    for opened, kinds in [((), ["raw", "16 EQ,TP,SSH,SV"]), (["COUPLER"], ["100 EQ,SSH"])]:
        for kind in kinds:
            (folder := tmp_path / kind[:3].strip()).mkdir()
            grids.append(switchyard.write(switchyard.build(opened), kind, folder))
    paths = configurations(tmp_path, grids, "", "model = 'ac'\nzero_injection = true")
    assert now(paths) == then(release, paths)


def test_a_correction_changes_the_fingerprint_of_the_model_that_uses_it(tmp_path, now):
    grids = [CASES / "raw_line_reactor/grid.raw", CASES / "cgmes_line_gch/grid"]
    paths = configurations(tmp_path, grids, "", "model = 'ac'")
    before, after = then(FIRST, paths), now(paths)
    kept = [before[path] == after[path] for path in paths]
    assert kept == [True, False, True, False]


@pytest.mark.parametrize("name", ["micro_BE", "micro_assembled", "micro3_BE", "mini_NB"])
def test_buses_keep_their_numbers(name):
    folder = shared(f"conformity/{name}")
    network = powerio.parse(folder, format="cgmes").value
    tables = network.buses, network.transformers_3w
    expected = [uid for table in tables for uid in sorted(each["uid"] for each in table)]
    grid = load_grid(folder)
    assert [grid.bus(number).id for number, _ in enumerate(expected, 1)] == expected


def test_the_first_releases_provisioned_folders_open_with_powerio_alone(tmp_path, now, monkeypatch):
    """Even a model that pypowsybl would correct is then as it was."""
    archive = shutil.make_archive(tmp_path / "grid", "zip", CASES / "cgmes_ratio_table/grid")
    grids = CASES / "raw_vsc_zero_injection/grid.raw", CASES / "cgmes_trafo_rated_u2/grid", archive
    source = "from edgebp.cli import main\n" + "\n".join(
        f"assert not main(['provision', {str(grid)!r}, '--out', {str(tmp_path / str(at))!r}, "
        "'--model', 'ac', '--broker', 'mqtts://127.0.0.1:8883'])"
        for at, grid in enumerate(grids)
    )
    run(*FIRST.python(source))
    agents = sorted(tmp_path.glob("*/bus1/agent.toml"))
    before = then(FIRST, agents)
    assert [before[path] == found for path, found in now(agents).items()] == [True, False, False]
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    assert now(agents) == before
