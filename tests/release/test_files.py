"""What users stored with either release opens today, and gives the same numbers."""

import asyncio
import csv
import json
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from edgebp import load_grid
from edgebp.runtime.broker import free_port
from harness.cases import scada
from harness.commands import call, run
from harness.provisioned import ProvisionedFleet, config_of
from harness.release import FIRST, RELEASES
from tests.provision.test_provision import contents
from tests.release.compare import assert_keeps

AREAS = "[areas]\nnorth = [6, 11, 12, 13]\neast = [4, 7, 8, 9]"


def assert_same_plans(release, today, paths):
    """The fingerprint, areas, tree and separators of each agent's file. Returns the release's."""
    source = (
        "from edgebp.cli import main\nfor path in sys.argv[1:]: assert not main(['plan', path])"
    )
    plans = list(map(json.loads, run(*release.python(source), *paths).stdout.splitlines()))
    for path, plan in zip(paths, plans, strict=True):
        assert_keeps(json.loads(today("plan", path)), plan, str(path))
    return plans


@pytest.mark.parametrize("release", RELEASES, ids=str)
def test_each_model_has_the_same_tree_and_fingerprint(release, folder, today):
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
    plans = assert_same_plans(release, today, paths)
    assert len({plan["fingerprint"] for plan in plans}) == len(texts)


def test_its_own_configurations_open(release, folder, today):
    assert_same_plans(
        release, today, ["examples/substation.toml", "nodes/bus1.toml", "nodes/bus14.toml"]
    )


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
def test_estimates_are_the_same(arguments, release, folder, today):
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
def test_the_papers_scenarios_record_the_same(scenario, release, tmp_path):
    brief = ("--duration", 60) * (scenario == "paper-3")
    command = "emulate", "--scenario", scenario, *brief, "--simulate", "--json", "--record"
    with ThreadPoolExecutor() as pool:
        then = pool.submit(release.edgebp, *command, tmp_path / "then.csv")
        now = call(*command, tmp_path / "now.csv")
    result, released = (json.loads(done.stdout) for done in (now, then.result()))
    if release == FIRST and scenario == "paper-1":
        # An age is that at the last audit, and the last reading is audited again 0.25 s later.
        assert [each["readings"][-1].pop("age_s") for each in (result, released)] == [0.2, 0.0]
    assert_keeps(result, released)
    then = recorded(tmp_path / "then.csv")
    kinds = {row["kind"] for row in then}  # A later release may add kinds.
    assert_keeps([row for row in recorded(tmp_path / "now.csv") if row["kind"] in kinds], then)


def test_its_scenario_files_play(release, today):
    paths = sorted(release.home().glob("edgebp/**/*.toml"))
    assert {"faults", "live", "none", "paper-1", "paper-2", "paper-3"} <= {p.stem for p in paths}
    for path in paths:
        result = today("emulate", "--scenario", path, "--simulate", "--duration", 0.5, "--json")
        assert len(json.loads(result)["buses"]) == 14


@pytest.mark.slow(login=[["--passwords"]])
@pytest.mark.parametrize("login", [[], ["--passwords"]], ids=["certificates", "passwords"])
def test_its_provisioned_folder_is_provisioned_again_with_the_same_keys(
    login, release, folder, today
):
    order = "provision", "ieee14", "--out", "fleet", "--assign", "examples/assignment.toml"
    order += "--history", "dc.csv", "--bad-data", "reject", *login
    release.edgebp(*order, "--broker", "mqtts://127.0.0.1:8883")
    agents = sorted(folder.glob("fleet/*/agent.toml"))
    plans = assert_same_plans(release, today, agents)
    assert len(plans) == 8

    before = contents(folder / "fleet")
    today(*order)
    after = contents(folder / "fleet")
    secrets = [name for name in before if name.endswith((".key", ".crt", "password"))]
    assert len(secrets) > 2 * len(agents)
    assert [name for name in secrets if after[name] != before[name]] == []
    assert before.keys() <= after.keys()
    assert (
        assert_same_plans(release, today, agents) == plans
    )  # so devices can be upgraded one by one


async def test_its_provisioned_folder_runs_a_mixed_fleet_after_a_renewal(release, folder, today):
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
        await asyncio.gather(fleet.start("west", "east"), fleet.start("far", release=release))
        await fleet.feed(readings)
        await fleet.agrees(readings)
