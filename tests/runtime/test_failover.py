"""Real processes on real Mosquitto. benchmarks/recovery.py times the same faults."""

import asyncio
import getpass
import json
import random
import re
import signal
from itertools import groupby

import psutil
import pytest

from edgebp import Reading, load_grid
from edgebp.protocol.wire.topics import Publication
from edgebp.runtime.broker import free_port
from edgebp.runtime.children import Child
from edgebp.transport.mqtt import Address
from harness.cases import scada
from harness.commands import call, until
from harness.fleets import Cable, RealFleet, bridged, mosquitto_with

READINGS = [*scada(load_grid("ieee14"), rng=random.Random(0)), Reading("breaker", 4, 0, to_bus=2)]
AREAS = {"west": [1, 2, 5], "east": [3, 4, 7, 8], "north": [6, 11, 12, 13], "far": [9, 10, 14]}


@pytest.mark.slow
async def test_each_agent_is_killed_in_turn_then_some_freeze_then_the_broker_restarts(
    mosquitto, tmp_path
):
    async with RealFleet(tmp_path, mosquitto.address) as fleet:
        await fleet.start(*fleet.names)
        await fleet.feed(READINGS)
        for name in fleet.names:
            await fleet.kill(name)
            await fleet.settles(without=[name])
            await fleet.start(name)
            await fleet.settles()  # nobody feeds it again: its readings come from its file

        frozen = ["bus1", "bus4", "bus5"]
        for name in frozen:
            fleet.freeze(name)
        await fleet.settles(without=frozen)
        for name in frozen:
            fleet.freeze(name, False)
        await fleet.settles()

        await mosquitto.kill()
        await until(lambda: not fleet.listeners[0].online())
        await fleet.kill("bus7")
        await mosquitto.restart()
        await fleet.settles(without=["bus7"])


@pytest.mark.slow
async def test_an_agent_that_is_denied_one_peers_topics_is_left_out_until_it_is_not(tmp_path):
    address, acl, config = Address("127.0.0.1", free_port()), tmp_path / "acl", tmp_path / "conf"
    allowed = "topic readwrite #\nuser north\ntopic readwrite #\n"
    acl.write_text(allowed)
    lines = f"listener {address.port} {address.host}", "allow_anonymous true", f"acl_file {acl}"
    config.write_text("\n".join([*lines, f"user {getpass.getuser()}", ""]))
    with mosquitto_with(config) as broker:
        async with RealFleet(tmp_path, address, areas=AREAS) as fleet:
            await fleet.start("west", "east", "far")
            await fleet.start("north", username="north")
            await fleet.feed(READINGS[:-1])
            unheard = fleet.plan.name[min(fleet.plan.tree[fleet.plan.area_named["north"]])]
            acl.write_text(f"{allowed}topic deny edgebp/+/+/{unheard}/#\n")
            broker.send_signal(signal.SIGHUP)
            reason = f"north does not hear {unheard}, and is left out."
            await until(lambda: reason in fleet.listeners[0].result()["reasons"])
            await until(lambda: fleet.settled(without=["north"]))
            await until(lambda: fleet.listeners[0].result()["verdict"] == "good")
            acl.write_text(allowed)
            broker.send_signal(signal.SIGHUP)
            await fleet.settles()


@pytest.mark.slow
async def test_two_sides_of_a_cut_bridge_each_estimate_and_then_merge(mosquitto, tmp_path):
    async with (
        bridged(tmp_path, mosquitto.address) as (edge, process, cable),
        RealFleet(tmp_path, mosquitto.address, edge) as fleet,
    ):
        near, far = fleet.names[:5], fleet.names[5:]
        await fleet.start(*near)
        await fleet.start(*far, broker=[str(edge), str(mosquitto.address)])
        await fleet.feed(READINGS[:-1])
        cable.cut = True
        await fleet.settles(without=far, side=0)
        await fleet.settles(without=near, side=1)
        cable.cut = False
        await fleet.settles(side=0)
        await fleet.settles(side=1)

        process.kill()  # its agents move to the next broker on their list
        await until(lambda: fleet.listeners[0].online().get("bus9", {}).get("connections", 0) > 1)
        await fleet.settles()


@pytest.mark.slow
async def test_agents_start_before_the_broker_and_leave_one_that_goes_quiet(mosquitto, tmp_path):
    await mosquitto.kill()
    async with (
        Cable(mosquitto.address) as cable,
        RealFleet(tmp_path, mosquitto.address, areas=AREAS) as fleet,
    ):
        await fleet.start("west", "east", "north")
        await mosquitto.restart()
        await fleet.start("far", broker=[f"127.0.0.1:{cable.port}", str(mosquitto.address)])
        await fleet.feed(READINGS)
        cable.cut = True
        await until(lambda: fleet.listeners[0].online().get("far", {}).get("connections", 0) > 1)
        await fleet.settles()


@pytest.mark.slow
async def test_a_namesake_and_another_grid_file_are_each_reported_by_name(any_broker, tmp_path):
    def problems(name):
        return " ".join(fleet.listeners[0].online().get(name, {}).get("problems", ()))

    async with RealFleet(tmp_path, any_broker.address, areas=AREAS) as fleet:
        await fleet.start(*fleet.names)
        await fleet.feed(READINGS)
        second = await Child.start("agent", str(tmp_path / "north.toml"))
        fleet.push_async_callback(second.stop)
        second.release()
        await until(lambda: f"running as north (process {second.pid})" in problems("north"))
        await fleet.kill("north")
        await until(lambda: fleet.listeners[0].online().get("north", {}).get("pid") == second.pid)
        await fleet.settles()

        await fleet.kill("far")
        await fleet.start("far", zero_injection=True)
        await until(lambda: any("far is left out" in problems(name) for name in fleet.names))
        await fleet.settles(without=["far"])


@pytest.mark.slow
@pytest.mark.parametrize("channel", ["reading/east", "bp/west/east"])
async def test_a_flood_grows_no_memory_and_makes_nobody_look_dead(channel, mosquitto, tmp_path):
    one = {"kind": "injection", "bus": 3, "value": -94.0, "std": 1, "meter": "flood"}
    payload = json.dumps([one] * 100).encode()
    async with RealFleet(tmp_path, mosquitto.address, areas=AREAS) as fleet:
        await fleet.start(*fleet.names)
        await fleet.feed(READINGS)
        listener, victim = fleet.listeners[0], psutil.Process(fleet.children["east"].pid)
        before, first = victim.memory_info().rss, listener.online()["east"]["beat"]
        while listener.online()["east"]["beat"] < first + 16:
            listener.client.send([Publication(f"edgebp/ieee14/{channel}", payload)] * 50)
            await asyncio.sleep(0.01)
            online = listener.online()
            assert not {name: each["hosts"] for name, each in online.items() if each["hosts"]}
        assert victim.memory_info().rss < before + 5e6
        status = listener.online()["east"]
        assert status["dropped"].get("flood" if "reading" in channel else "malformed", 0) > 500
        await until(lambda: len(listener.estimates()) == len(AREAS))


@pytest.mark.slow
def test_the_faults_scenario_heals():
    done = call("emulate", "--scenario", "faults", "--simulate")
    healed = re.findall(
        r"(\d+) of 14 agents online, (\d+) of 14 buses observable, large", done.stdout
    )
    counts = [(int(agents), int(buses)) for (agents, buses), _ in groupby(healed)]
    assert counts[-6:] == [(13, 14), (14, 14), (11, 12), (14, 14), (13, 14), (14, 14)]
    assert " 0 of 14 agents online" in done.stdout
    assert "chi-square" in done.stdout
    refused = call("emulate", "--scenario", "faults", "--broker", "127.0.0.1:1", status=2)
    assert "leave out --broker" in refused.stderr
