"""The files that only the second release writes: the grid file, plans.json and order.json."""

import asyncio
import dataclasses
import json
import shutil

import pytest

from edgebp import load_grid, save_grid
from edgebp.cli import main
from edgebp.runtime.broker import free_port
from edgebp.runtime.config import load_config, write_config
from edgebp.runtime.earlier import earlier_files
from edgebp.runtime.monitor_config import load_monitor_config
from harness.commands import run, until
from harness.needs import ROOT
from harness.provisioned import config_of
from harness.release import SECOND
from tests.provision.test_provision import assert_brokers_only_gain_a_service, contents, differences
from tests.release.compare import assert_keeps
from tests.release.test_files import assert_same_plans
from tests.runtime import test_changeover as changeover

pytestmark = pytest.mark.parametrize("release", [SECOND], ids=str)

# The release saves a grid that has every field away from its default, and prints those fields.
EVERY_FIELD = """
import dataclasses, json
from edgebp import Branch, Bus, Grid, ShuntBank, TapChanger, save_grid
bank = ShuntBank(name="C1", sections=1, mvar=(0.0, 4.0, 8.0), mw=(0.0, 0.01, 0.02))
changer = TapChanger(
    bus=1, lowest=-1, position=0, tap=(0.96, 0.975, 0.99), shift_deg=(1.0, 2.0, 3.0),
    resistance_pu=(0.009, 0.01, 0.011), reactance_pu=(0.29, 0.3, 0.31),
    from_shunt_pu=(1e-4 - 1e-3j, 2e-4 - 1e-3j, 3e-4 - 1e-3j),
    to_shunt_pu=(1e-4 - 2e-3j, 1e-4 - 3e-3j, 1e-4 - 4e-3j),
)
buses = (
    Bus(1, name="Mühle", id="_a1", reference=True, angle_deg=3.5, base_kv=110.0, regulated=True,
        voltage_pu=1.02, generation_mw=30.0, generation_mvar=5.0, has_generator=True),
    Bus(2**53 - 1, name="Weir", load_mw=30.0, load_mvar=7.0, base_kv=20.0, min_voltage_pu=0.95,
        max_voltage_pu=1.05, shunt_mw=0.01, shunt_mvar=4.0, has_other_equipment=True,
        shunt_banks=(bank,)),
)
branches = (
    Branch(1, 2**53 - 1, reactance_pu=0.3, resistance_pu=0.01, charging_pu=0.02, tap=0.975,
           shift_deg=2.0, from_shunt_pu=2e-4 - 1e-3j, to_shunt_pu=1e-4 - 3e-3j, name="T1", id="_t1",
           label="A", rating_mva=40.0, from_rating_a=200.0, to_rating_a=1100.0,
           tap_changers=(changer,)),
    Branch(1, 2**53 - 1, reactance_pu=1 / 3, reverse_impedance_pu=0.01 + 0.35j, in_service=False,
           energised_from=1),
)
save_grid(Grid("feeder", 50.0, buses, branches), "every.json")
print(json.dumps([dataclasses.asdict(each) for each in buses + branches], default=str))
"""


def in_one_process(release, *commands):
    source = "import shlex\nfrom edgebp.cli import main\n"
    source += "for line in sys.argv[1:]: assert not main(shlex.split(line))"
    return run(*release.python(source), *commands).stdout


def assert_grid_files_open_whole(release, folder, today, paths):
    """Saved again, each has all that it had. Its agents have the same plan on either version."""
    configurations = []
    for path in paths:
        stored, grid = json.loads(path.read_text("utf-8")), load_grid(path)
        today("convert", path, "-o", folder / "again.json", "--against", path)
        assert json.loads((folder / "again.json").read_text("utf-8")) == stored
        for model in "dc", "ac":
            configurations.append(folder / f"{path.stem}-{model}.toml")
            settings = {"name": f"bus{grid.buses[0].number}", "grid": path.name, "model": model}
            write_config(configurations[-1], settings | {"zero_injection": True})
    assert_same_plans(release, today, configurations)


def test_every_field_of_its_grid_file_opens(release, folder, today):
    written = json.loads(run(*release.python(EVERY_FIELD)).stdout)
    grid = load_grid("every.json")
    read = [dataclasses.asdict(each) for each in (*grid.buses, *grid.branches)]
    assert_keeps(json.loads(json.dumps(read, default=str)), written)
    assert (grid.name, grid.base_mva) == ("feeder", 50)
    save_grid(grid, "saved.json")
    assert (folder / "saved.json").read_text("utf-8") == (folder / "every.json").read_text("utf-8")
    assert_grid_files_open_whole(release, folder, today, [folder / "every.json"])


@pytest.mark.slow
def test_the_grid_files_that_it_converted_open(release, folder, today):
    cases = release.home() / "tests/data/grids"
    models = {"valley": "examples/valley/valley.m", "awkward": "awkward/grid.m"}
    models |= {"ieee118": "ieee118", "yard": f"{cases}/raw_node_breaker_open/grid.raw --couplers"}
    models |= {
        name: cases / name / "grid" for name in ("cgmes_ratio_table", "cgmes_pst_asymmetrical")
    }
    in_one_process(release, *(f"convert {model} -o {n}.json" for n, model in models.items()))
    assert_grid_files_open_whole(release, folder, today, [folder / f"{n}.json" for n in models])


def test_its_earlier_plans_open_and_are_kept(release, folder, today):
    first = "ieee14 --assign examples/assignment.toml --history dc.csv"
    runs = first, "--threshold 5", "--bad-data reject"
    in_one_process(release, *(f"provision --out fleet {options}" for options in runs))
    config = folder / "fleet/bus2/agent.toml"
    listed = json.loads((folder / "fleet/bus2/earlier/plans.json").read_text())["plans"]
    earlier = {plan: load_config(path) for plan, path in earlier_files(config).items()}
    assert [each.plan.fingerprint_hex for each in earlier.values()] == listed
    kept = [
        (e.plan.rules.threshold, len(e.plan.prior.history), len(e.sources))
        for e in earlier.values()
    ]
    assert kept == [(5, 3, 1), (4, 3, 1)]

    present = load_config(config).plan.fingerprint_hex
    today("provision", "--out", "fleet", "--threshold", 6)
    assert list(earlier_files(config)) == [present, *listed]
    plans = assert_same_plans(release, today, list(earlier_files(config).values()))
    assert [plan["fingerprint"] for plan in plans] == [present, *listed]


ORDERS = {
    "every option": "--assign examples/assignment.toml --model ac --zero-injection --days 99 "
    "--history ac.csv --heartbeat 2 --bad-data reject --threshold 5 --grid-name north "
    "--broker mqtts://a.example mqtts://b.example --listen 0.0.0.0",
    "regions": "--assign regions.toml",
    "passwords": "--passwords --method loopy --no-damping",
    "one account": "--username ops --password-file pw",
}


@pytest.mark.slow(order=list(ORDERS)[1:])
@pytest.mark.parametrize("order", ORDERS)
def test_its_last_run_is_repeated_from_its_record(order, release, folder, capsys):
    grid = shutil.copy(ROOT / "edgebp/formats/grids/builtin/ieee14.m", folder / "north.m")
    (folder / "pw").write_text("sesame")
    areas = {"north": range(1, 6), "south": range(6, 15)}
    regions = {n: {"broker": f"mqtts://{n}.example", "buses": list(b)} for n, b in areas.items()}
    write_config(folder / "regions.toml", {"regions": regions})
    release.edgebp("provision", "north.m", "--out", "fleet", *ORDERS[order].split())
    before = contents(folder / "fleet")

    assert main(["provision", "--out", "fleet"]) == 0
    said = capsys.readouterr()
    assert "no record" not in said.err and "This changes" not in said.out
    after = contents(folder / "fleet")
    changed = {name for name in differences(before, after) if not name.startswith("broker")}
    assert changed <= {"authority/order.json", "authority/register.json"}
    assert_brokers_only_gain_a_service(before, after)
    for name in "authority/order.json", "authority/register.json":
        was = json.loads(before[name])
        was.pop("wrote", None)  # These hashes cover the brokers' files.
        for path in differences(before, after):
            was.get("written", {}).pop(path, None)
        assert_keeps(json.loads(after[name]), was)

    grid.write_text(grid.read_text().replace("0.05917", "0.06"))
    assert main(["provision", "--out", "fleet"]) == 0
    assert load_config("fleet/bus1/agent.toml").plan.grid.branches[0].reactance_pu == 0.06


@pytest.mark.slow
async def test_a_mixed_fleet_changes_over_to_a_plan_that_it_provisioned(release, folder):
    """Devices c and d are upgraded on the way, so today's agents take over its state files."""
    grid = shutil.copy(ROOT / "edgebp/formats/grids/builtin/ieee14.m", folder / "north.m")
    ageless = {"ageing": {"lifetime_s": float("inf")}}
    substations = {name: {"buses": buses} | ageless for name, buses in changeover.AREAS.items()}
    write_config(folder / "assign.toml", {"substations": substations, "monitors": ["desk"]})
    out, url = folder / "fleet", f"mqtts://127.0.0.1:{free_port()}"
    provision = release.edgebp, "provision", "--out", out
    await asyncio.to_thread(*provision, grid, "--assign", "assign.toml", "--broker", url)
    before, after = changeover.readings_before_and_after()
    async with changeover.Devices(out) as fleet:
        await asyncio.gather(*(fleet.install(name, release=release) for name in "abcde"))
        await until(lambda: len(fleet.monitor.online()) == 5)
        await fleet.feed(before)
        await fleet.agrees(before)

        grid.write_text(grid.read_text().replace("mpc.branch = [\n", changeover.NEW_LINE))
        await asyncio.to_thread(*provision)
        fleet.watch()
        for name in "abcd":
            await fleet.install(name, release=release if name in "ab" else None)
        await fleet.shows(changeover.waits_for("e"))
        await fleet.exact(fleet.plan, before)
        await fleet.install("e", release=release)
        await fleet.exact(load_monitor_config(config_of(out, "monitor")).plan, after)
