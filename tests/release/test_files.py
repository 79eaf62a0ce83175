"""What users stored with the release opens today, and gives the same numbers."""

import asyncio
import csv
import json
import random
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from edgebp import load_grid
from edgebp.cli import main
from edgebp.runtime.broker import free_port
from harness import release
from harness.cases import scada
from harness.commands import edgebp, run
from harness.needs import reference_case
from harness.provisioned import ProvisionedFleet, config_of
from tests.release.compare import assert_keeps

AWKWARD = reference_case("awkward")
AREAS = "[areas]\nnorth = [6, 11, 12, 13]\neast = [4, 7, 8, 9]"
DC_HISTORY = "kind,bus,to_bus,value,std\ninjection,3,,-90,5\nflow,1,2,140,\nangle,9,,-15,2\n"
AC_HISTORY = DC_HISTORY + "voltage,4,,1.01,0.02\nq_injection,9,,-15,4\nq_flow,2,3,3,\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder of one of the release's users."""
    for name in ("examples", "nodes"):
        shutil.copytree(release.home() / name, tmp_path / name)
    shutil.copytree(AWKWARD, tmp_path / "awkward")
    (tmp_path / "dc.csv").write_text(DC_HISTORY)
    (tmp_path / "ac.csv").write_text(AC_HISTORY)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def today(capsys):
    def output(*args):
        capsys.readouterr()
        assert main(list(map(str, args))) == 0
        return capsys.readouterr().out

    return output


def assert_same_plans(today, paths):
    """The fingerprint, areas, tree and separators of each agent's file. Returns the release's."""
    source = (
        "from edgebp.cli import main\nfor path in sys.argv[1:]: assert not main(['plan', path])"
    )
    plans = list(map(json.loads, run(*release.python(source), *paths).stdout.splitlines()))
    for path, plan in zip(paths, plans, strict=True):
        assert_keeps(json.loads(today("plan", path)), plan, str(path))
    return plans


def test_each_model_has_the_same_tree_and_fingerprint(folder, today):
    on_ieee14 = [
        "",
        'model = "ac"',
        'history = "dc.csv"',
        'model = "ac"\nhistory = "ac.csv"',
        "zero_injection = true",
        'model = "ac"\nzero_injection = true',
        'bad_data = "reject"',
        "threshold = 3.5",
        "heartbeat_s = 2",
        'method = "loopy"\ndamping = false',
        AREAS,
        f'model = "ac"\nhistory = "ac.csv"\nbad_data = "reject"\n{AREAS}',
    ]
    texts = [f'name = "bus1"\ngrid = "ieee14"\n{more}' for more in on_ieee14]
    for model in ("dc", "ac"):
        texts += [f'name = "bus1"\ngrid = "ieee{n}"\nmodel = "{model}"' for n in (30, 57, 118)]
    texts.append('name = "bus7"\ngrid = "awkward/grid.m"\ngrid_name = "other"')
    paths = [folder / f"{number}.toml" for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(f"version = 1\n{text}\n")
    plans = assert_same_plans(today, paths)
    assert len({plan["fingerprint"] for plan in plans}) == len(texts)


def test_its_own_configurations_open(folder, today):
    assert_same_plans(today, ["examples/substation.toml", "nodes/bus1.toml", "nodes/bus14.toml"])


@pytest.mark.parametrize(
    "arguments",
    [
        "ieee14 examples/readings.csv --history dc.csv --zero-injection",
        "ieee14 examples/bad-reading.csv",
        "ieee14 examples/bad-reading.csv --bad-data reject",
        "ieee14 examples/readings.csv --method loopy",
        "ieee14 examples/ac-readings.csv --model ac",
        "awkward/grid.m awkward/readings.csv",
    ],
)
def test_estimates_are_the_same(arguments, folder, today):
    command = "estimate", *arguments.split(), "--lifetime", "inf", "--json"
    assert_keeps(json.loads(today(*command)), json.loads(release.edgebp(*command).stdout))


def recorded(path):
    def cell(text):
        try:
            return float(text)
        except ValueError:
            return text

    with path.open() as file:
        return [{key: cell(text) for key, text in row.items()} for row in csv.DictReader(file)]


@pytest.mark.slow(scenario=["paper-1", "paper-3"])
@pytest.mark.parametrize("scenario", ["paper-1", "paper-2", "paper-3"])
def test_the_papers_scenarios_record_the_same(scenario, tmp_path):
    brief = ("--duration", 60) * (scenario == "paper-3")
    command = "emulate", "--scenario", scenario, *brief, "--simulate", "--json", "--record"
    with ThreadPoolExecutor() as pool:
        then = pool.submit(release.edgebp, *command, tmp_path / "then.csv")
        now = edgebp(*command, tmp_path / "now.csv")
    result, released = (json.loads(done.stdout) for done in (now, then.result()))
    if scenario == "paper-1":
        # An age is that at the last audit, and the last reading is audited again 0.25 s later.
        assert [each["readings"][-1].pop("age_s") for each in (result, released)] == [0.2, 0.0]
    assert_keeps(result, released)
    rows = [row for row in recorded(tmp_path / "now.csv") if row["kind"] != "injection"]
    assert_keeps(rows, recorded(tmp_path / "then.csv"))


@pytest.mark.parametrize("name", ["faults", "live", "none", "paper-1", "paper-2", "paper-3"])
def test_its_scenario_files_play(name, today):
    (path,) = release.home().glob(f"edgebp/**/{name}.toml")
    result = today("emulate", "--scenario", path, "--simulate", "--duration", 0.5, "--json")
    assert len(json.loads(result)["buses"]) == 14


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.mark.slow(login=[["--passwords"]])
@pytest.mark.parametrize("login", [[], ["--passwords"]], ids=["certificates", "passwords"])
def test_its_provisioned_folder_is_provisioned_again_with_the_same_keys(login, folder, today):
    order = "provision", "ieee14", "--out", "fleet", "--assign", "examples/assignment.toml"
    order += "--history", "dc.csv", "--bad-data", "reject", *login
    release.edgebp(*order, "--broker", "mqtts://127.0.0.1:8883")
    agents = sorted(folder.glob("fleet/*/agent.toml"))
    plans = assert_same_plans(today, agents)
    assert len(plans) == 8

    before = contents(folder / "fleet")
    today(*order)
    after = contents(folder / "fleet")
    secrets = [name for name in before if name.endswith((".key", ".crt", "password"))]
    assert len(secrets) > 2 * len(agents)
    assert [name for name in secrets if after[name] != before[name]] == []
    assert before.keys() <= after.keys()
    assert assert_same_plans(today, agents) == plans  # so devices can be upgraded one by one


async def test_its_provisioned_folder_runs_a_mixed_fleet_after_a_renewal(folder, today):
    lines = ["version = 1"]
    for name, buses in {"west": range(1, 6), "east": range(6, 11), "far": range(11, 15)}.items():
        lines += f"[substations.{name}]", f"buses = {list(buses)}", "ageing.lifetime_s = inf"
    (folder / "assignment.toml").write_text("\n".join(lines))
    out, url = folder / "fleet", f"mqtts://127.0.0.1:{free_port()}"
    order = "provision", "ieee14", "--out", out, "--assign", "assignment.toml", "--broker", url
    await asyncio.to_thread(release.edgebp, *order)
    key = config_of(out, "east").with_name("agent.key")
    before = key.read_bytes()
    today("provision", "--out", out, "--renew", "east")
    assert key.read_bytes() != before

    readings = scada(load_grid("ieee14"), rng=random.Random(0))
    async with ProvisionedFleet(out) as fleet:
        await asyncio.gather(fleet.start("west", "east"), fleet.start("far", released=True))
        await fleet.feed(readings)
        await fleet.agrees(readings)
