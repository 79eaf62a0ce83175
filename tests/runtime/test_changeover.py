"""Running agents change their plan: most tests move a provisioned fleet to one more line."""

import asyncio
import json
import random
import shutil
import time
from dataclasses import replace

import pytest

from edgebp import AgentService, Reading, load_grid
from edgebp.runtime.children import Child
from edgebp.runtime.config import load_config, write_config
from edgebp.runtime.earlier import INDEX, index_of
from edgebp.runtime.monitor_config import load_monitor_config
from harness import oracle
from harness.cases import scada
from harness.commands import edgebp, listening, until
from harness.needs import ROOT
from harness.provisioned import ProvisionedFleet, config_of, provision
from harness.release import FIRST
from harness.watching import get, watch

AREAS = {"a": [1, 2, 5], "b": [3, 4], "c": [7, 8, 9], "d": [6, 11, 12], "e": [10, 13, 14]}
# It comes first in the file, so the line 2-4 that was there becomes circuit 2.
NEW_LINE = "mpc.branch = [\n2 4 0.05 0.3 0 0 0 0 0 0 0;\n"
OPEN = Reading("breaker", 2, 0, to_bus=4)


class Devices(ProvisionedFleet):
    """Each agent runs from its own copy of its bundle, and `watch` from the monitor's."""

    async def install(self, name, *, release=None):
        if name in self.children:
            await self.stop(name)
        shutil.copytree(self.folder / name, self.folder.parent / name, dirs_exist_ok=True)
        await self.boot(name, release=release)

    async def boot(self, name, *, release=None):
        start = release.start if release else Child.start
        self.children[name] = await start("agent", str(self.folder.parent / name / "agent.toml"))
        await self.children[name].ready()
        self.children[name].release()

    async def stop(self, name):
        await self.children.pop(name).stop()

    def watch(self):
        _, self.url = self.enter_context(watch("--config", config_of(self.folder, "desk@monitor")))

    async def shows(self, condition):
        return await until(lambda: condition(s := json.loads(get(f"{self.url}state.json"))) and s)

    async def exact(self, plan, readings):
        """For the readings of the agents that run."""
        live = [r for r in readings if self.owner(r) in self.children]
        exact = await asyncio.to_thread(oracle.solve, plan.grid, live)

        def agrees(state):
            online = {agent["name"] for agent in state["agents"] if agent["current"]}
            wanted = plan.fingerprint_hex, "good", set(self.children)
            if (state["fingerprint"], state["verdict"], online) != wanted:
                return False
            try:
                oracle.assert_agrees(state, exact)
            except AssertionError:
                return False
            return True

        return await self.shows(agrees)


@pytest.fixture
def folder(tmp_path):
    grid = shutil.copy(ROOT / "edgebp/formats/grids/builtin/ieee14.m", tmp_path / "north.m")
    ageless = {"ageing": {"lifetime_s": float("inf")}}
    substations = {name: {"buses": buses} | ageless for name, buses in AREAS.items()}
    write_config(tmp_path / "assign.toml", {"substations": substations, "monitors": ["desk"]})
    return provision(tmp_path / "fleet", "--assign", tmp_path / "assign.toml", grid=grid)


def add_line(folder):
    path = folder.parent / "north.m"
    path.write_text(path.read_text().replace("mpc.branch = [\n", NEW_LINE))
    edgebp("provision", "--out", folder)
    return load_monitor_config(config_of(folder, "monitor")).plan


def readings_before_and_after():
    grid = load_grid("ieee14")
    at = grid.find_branch(2, 4)
    opened = [replace(b, in_service=i != at) for i, b in enumerate(grid.branches)]
    before = [*scada(replace(grid, branches=tuple(opened)), rng=random.Random(0)), OPEN]
    return before, [replace(r, circuit=2) if {r.bus, r.to_bus} == {2, 4} else r for r in before]


def waits_for(*names):
    return lambda state: (state["changeover"] or {}).get("waiting_for") == list(names)


@pytest.mark.slow
async def test_a_fleet_changes_over_together_though_devices_die_midway(folder):
    before, after = readings_before_and_after()
    async with Devices(folder) as fleet:
        await asyncio.gather(*map(fleet.install, AREAS))
        await until(lambda: len(fleet.monitor.online()) == len(AREAS))
        await fleet.feed(before)
        await fleet.agrees(before)
        old, new = fleet.plan, add_line(folder)
        fleet.watch()
        await fleet.shows(waits_for(*AREAS))

        await asyncio.gather(fleet.install("a"), fleet.install("e"))
        state = await fleet.shows(waits_for("b", "c", "d"))
        assert "Still to be updated: b, c, d." in state["notices"][0]
        await fleet.exact(old, before)

        await asyncio.gather(fleet.kill("d"), fleet.kill("e"), fleet.install("b"))
        await fleet.shows(waits_for("c"))
        await fleet.exact(old, before)

        await fleet.install("c")
        began = time.monotonic()
        state = await fleet.exact(new, after)
        print(f"good on the new plan after {time.monotonic() - began:.1f} s")
        assert state["changeover"] is None
        assert [b["open_at"] for b in state["branches"] if b["bus"] == 2][:3:2] == [[], [2]]

        await fleet.boot("e")
        await fleet.exact(new, after)

        await fleet.boot("d")
        why = f"the fleet runs plan {new.fingerprint_hex}, which this device lacks: update it"
        state = await fleet.shows(lambda s: why in s["agents"][3]["problems"])
        assert (state["fingerprint"], state["agents"][3]["state"]) == (
            new.fingerprint_hex,
            "left out",
        )
        await fleet.install("d")
        await fleet.exact(new, after)


@pytest.mark.slow
async def test_a_new_device_joins_the_older_releases_fleet_on_its_plan(folder):
    before, after = readings_before_and_after()
    async with Devices(folder) as fleet:
        await asyncio.gather(*(fleet.install(name, release=FIRST) for name in "abcd"))
        old, new = fleet.plan, add_line(folder)
        fleet.watch()
        await fleet.install("e")  # with no state file, it starts on its newest plan
        await fleet.shows(lambda s: waits_for(*"abcd")(s) and s["agents"][4]["current"])
        await fleet.feed(before)
        await fleet.exact(old, before)
        await asyncio.gather(*map(fleet.install, "abcd"))
        await fleet.exact(new, after)


async def test_an_agent_whose_copy_of_the_fleets_plan_is_damaged_runs_on_and_says_so(
    tmp_path, any_broker, caplog
):
    areas = {"a": [*range(1, 6)], "b": [*range(6, 10)], "c": [*range(10, 15)]}
    common = {"grid": "ieee14", "areas": areas, "heartbeat_s": 0.1}
    paths = {name: tmp_path / f"{name}.toml" for name in areas}
    for name, path in paths.items():
        write_config(path, common | {"name": name, "threshold": 5 if name == "c" else 4})
    old, new = (load_config(paths[name]).plan.fingerprint_hex for name in "ac")
    (tmp_path / "earlier" / old).mkdir(parents=True)
    (tmp_path / "earlier" / old / "c.toml").write_text("half a fi")
    services = [AgentService(paths[name], broker=str(any_broker.address)) for name in "ab"]
    (tmp_path / INDEX).write_bytes(index_of([old]))
    services.append(AgentService(paths["c"], broker=str(any_broker.address)))
    caplog.set_level("INFO", "edgebp")

    def lacks_it():
        problems = heard["status"].get("c", {}).get("problems", ())
        return f"the fleet runs plan {old}, which this device lacks: update it" in problems

    async with listening(any_broker.address) as (_, heard), asyncio.TaskGroup() as group:
        for service in services:
            group.create_task(service.run())
        await until(lambda: lacks_it() or "changing over" in caplog.text)
        running = heard["status"]["c"]["fingerprint"]
        for service in services:
            service.stop()
    assert "changing over" not in caplog.text
    assert (running, caplog.text.count(f"c: cannot run plan {old}")) == (new, 1)
