"""A fleet with a model error, and the releases, which have none."""

import asyncio
import json
import random
from pathlib import Path

import pytest

from edgebp import load_grid
from edgebp.runtime.config import write_config
from edgebp.runtime.monitor_config import load_monitor_config
from harness.cases import fed, scada
from harness.commands import call, edgebp, listening, until
from harness.fleets import RealFleet
from harness.provisioned import config_of, provision
from harness.release import RELEASES, SECOND
from harness.watching import state_when, watch
from tests.runtime.test_changeover import AREAS, Devices, waits_for

GRID = load_grid("ieee14")
READINGS = scada(GRID, rng=random.Random(0))
CAUSE = (
    "it has no model error (earlier releases can have none), and this agent has a model error of 5%"
)
NOTICE = (
    "Left out for having no model error, where the fleet has a model error of 5%: e. "
    "An earlier release can have none, and must be upgraded."
)

pytestmark = pytest.mark.slow


def gives(grid, readings, **options):
    """Return a check that a dashboard's state is final, and what one process estimates."""
    expected = fed(grid, readings, **options).estimate()

    def check(state):
        final = not options or (state["convergence"] or {}).get("state") == "converged"
        angles, stds = ([bus[key] for bus in state["buses"]] for key in ("angle_deg", "std_deg"))
        return (
            final
            and angles == pytest.approx(list(expected.angles_deg), abs=1e-5)
            and stds == pytest.approx(list(expected.angle_stds_deg), rel=1e-4, abs=1e-9)
        )

    return check


@pytest.mark.parametrize("release", RELEASES, ids=str)
async def test_a_releases_agent_is_left_out_with_the_cause_named(release, any_broker, tmp_path):
    address = any_broker.address
    with watch("--broker", address, "--grid", "ieee14") as (_, url):
        async with (
            RealFleet(tmp_path, address, areas=AREAS, model_error=5) as fleet,
            listening(address) as (_, heard),
        ):
            await fleet.start(*AREAS)
            await fleet.send(READINGS)
            await until(fleet.settled)
            await fleet.stop("e")
            del fleet.settings["model_error"]
            await fleet.start("e", release=release)
            right = gives(GRID, [r for r in READINGS if fleet.owner(r) != "e"], model_error=5)
            await asyncio.to_thread(state_when, url, lambda s: right(s) and NOTICE in s["notices"])

            def problems():
                return [p for name in "abcd" for p in heard["status"][name]["problems"]]

            await until(lambda: f"e is left out: {CAUSE}" in problems())
            assert all(each.endswith(CAUSE) for each in problems())
            assert [heard["status"][name].get("model_error") for name in "de"] == [5, None]


def on_plan(plan, readings, **options):
    right = gives(plan.grid, readings, **options)

    def check(state):
        current = all(agent["current"] for agent in state["agents"])
        return state["fingerprint"] == plan.fingerprint_hex and current and right(state)

    return check


async def test_a_fleet_of_the_second_release_changes_over_to_it_and_back(tmp_path):
    ageless = {"ageing": {"lifetime_s": float("inf")}}
    substations = {name: {"buses": buses} | ageless for name, buses in AREAS.items()}
    write_config(tmp_path / "assign.toml", {"substations": substations, "monitors": ["desk"]})
    call("convert", "ieee14", "-o", grid := tmp_path / "north.json")
    document = json.loads(grid.read_text())
    document["branches"][0] |= {"transformer": True, "uncertainty": {"reactance_pu": 0.02}}
    grid.write_text(json.dumps(document))
    folder = provision(tmp_path / "fleet", "--assign", tmp_path / "assign.toml", grid=grid)

    def provisioned(percent):
        said = edgebp("provision", "--out", folder, "--model-error", percent).stdout
        assert ("earlier releases refuse model_error" in said) == bool(percent)
        return load_monitor_config(config_of(folder, "monitor")).plan

    async with Devices(folder) as fleet:
        await asyncio.gather(*(fleet.install(name, release=SECOND) for name in AREAS))
        await until(lambda: len(fleet.monitor.online()) == len(AREAS))
        await fleet.feed(READINGS)
        await fleet.agrees(READINGS)
        old, new = fleet.plan, provisioned(5)
        refusal = SECOND.edgebp("agent", config_of(folder, "a"), status=2).stderr
        assert "model_error" in refusal and "upgrade edgebp" in refusal
        fleet.watch()

        await asyncio.gather(*map(fleet.install, "abc"))
        await fleet.shows(lambda s: waits_for("d", "e")(s) and on_plan(old, READINGS)(s))
        await fleet.stop("e")
        await fleet.install("d")
        await fleet.shows(lambda state: state["fingerprint"] == new.fingerprint_hex)
        await fleet.boot("e", release=SECOND)
        await fleet.shows(lambda state: NOTICE in state["notices"])
        await fleet.install("e")
        state = await fleet.shows(on_plan(new, READINGS, model_error=5))
        assert state["verdict"] == "good"

        assert provisioned(0).fingerprint == old.fingerprint
        await asyncio.gather(*map(fleet.install, "abcd"))
        await fleet.shows(lambda s: waits_for("e")(s) and on_plan(new, READINGS, model_error=5)(s))
        await fleet.install("e")
        await fleet.shows(lambda state: state["fingerprint"] == old.fingerprint_hex)
        await fleet.install("b", release=SECOND)
        fleet.watch()  # with the monitor's present bundle
        await fleet.exact(old, READINGS)


def test_without_it_the_second_release_gets_the_files_that_it_wrote(tmp_path, monkeypatch):
    """IEEE 57 has transformers that only their ratio of 1 shows."""
    monkeypatch.chdir(tmp_path)
    SECOND.edgebp("convert", "ieee57", "-o", "then.json")
    call("convert", "ieee57", "-o", "full.json")
    call("convert", "ieee57", "-o", "now.json", "--file-version", "1")
    call("provision", "full.json", "--out", "fleet", "--passwords")
    then = Path("then.json").read_text()
    assert Path("full.json").read_text() != then
    assert Path("now.json").read_text() == Path("fleet/bus1/grid.json").read_text() == then
    assert (
        SECOND.edgebp("plan", "fleet/bus1/agent.toml").stdout
        == call("plan", "fleet/bus1/agent.toml").stdout
    )
