"""The earlier plans that bundles keep."""

import shutil

import pytest

from edgebp.errors import InputError
from edgebp.runtime.config import load_config
from edgebp.runtime.earlier import earlier_files
from edgebp.runtime.service import AgentService
from harness.needs import ROOT
from tests.provision.test_provision import again, contents


def thresholds(config):
    plans = {key: load_config(path).plan for key, path in earlier_files(config).items()}
    assert [plan.fingerprint_hex for plan in plans.values()] == list(plans)
    assert {path.name for path in config.parent.glob("earlier/*")} <= {*plans, "plans.json"}
    return [plan.rules.threshold for plan in plans.values()]


def test_a_bundle_keeps_the_last_three_plans_with_their_files_and_no_key(tmp_path):
    examples, fleet = shutil.copytree(ROOT / "examples", tmp_path / "examples"), tmp_path / "fleet"
    assert again(fleet, "ieee14", "--assign", examples / "assignment.toml") == 0
    config, kept = fleet / "north/agent.toml", []
    for threshold in (5, 5, 6, 7, 8, 6):
        assert again(fleet, "--threshold", threshold) == 0
        kept.append(thresholds(config))
    assert kept == [[4], [4], [5, 4], [6, 5, 4], [7, 6, 5], [8, 7, 5]]
    assert load_config(next(iter(earlier_files(config).values()))).sources
    assert not [path for path in fleet.glob("*/earlier/*/*") if path.suffix in (".key", ".crt")]
    before = contents(fleet)
    assert again(fleet) == 0
    assert contents(fleet) == before


def test_another_grid_name_is_another_fleet(tmp_path, capsys):
    for options in ["ieee14"], ["--threshold", 5], ["--grid-name", "other"]:
        assert again(tmp_path / "fleet", *options) == 0
    assert "update all devices together" in capsys.readouterr().err
    assert thresholds(tmp_path / "fleet/bus4/agent.toml") == []


@pytest.mark.parametrize(
    "text", ["{", '{"version": 2, "plans": []}', '{"version": 1, "plans": [".."]}']
)
def test_a_damaged_index_is_named(tmp_path, text):
    (tmp_path / "earlier").mkdir()
    (tmp_path / "earlier/plans.json").write_text(text)
    with pytest.raises(InputError, match=r"plans\.json: .*copy the bundle again"):
        AgentService(shutil.copy(ROOT / "nodes/bus4.toml", tmp_path))
