import asyncio
import contextlib
import json
import os
import re
import shlex
import signal
import subprocess
from pathlib import Path

import psutil
import pytest

from benchmarks.cases import source
from edgebp.runtime.broker import free_port
from harness.commands import (
    EDGEBP,
    alive,
    assert_matches_case,
    background,
    call,
    edgebp,
    edgebp_json,
    emulation,
    line_matching,
    listening,
    until,
    wait_until,
)
from harness.needs import ROOT, need, program, reference_case

PAPER_ANGLES = {3: -12.9536631292105, 8: -13.9070545899204, 14: -17.1882875702935}


@pytest.mark.slow
def test_the_papers_test_case_1_turns_each_bus_observable_and_ends_on_its_angles():
    done = edgebp("emulate", "--json")
    turned = re.findall(r"bus (\d+) is observable: (\S+) deg.*\(true (\S+)\)", done.stderr)
    assert [int(bus) for bus, _, _ in turned] == list(range(1, 15))
    assert all(shown == true for _, shown, true in turned)
    angles = {entry["bus"]: entry["angle_deg"] for entry in json.loads(done.stdout)["buses"]}
    for bus, angle in PAPER_ANGLES.items():
        assert angles[bus] == pytest.approx(angle, rel=0, abs=1e-6)


@pytest.mark.slow(name=["ieee14", "ieee14-stiff", "ieee118", "ieee118-stiff"], engine=["mosquitto"])
@pytest.mark.parametrize("engine", ["mosquitto", "embedded"])
@pytest.mark.parametrize("name", ["ieee14", "ieee14-stiff", "awkward", "ieee118", "ieee118-stiff"])
def test_reference_cases_agree(name, engine):
    if engine == "mosquitto":
        program("mosquitto")
    folder = reference_case(name)
    agents = ("--agents", 8) if "118" in name else ()
    arguments = folder / "grid.m", "--readings", folder / "readings.csv", *agents
    assert_matches_case(edgebp_json("emulate", *arguments, EDGEBP_BROKER=engine), folder)


@pytest.mark.slow
def test_mosquitto_pub_at_one_end_changes_mosquitto_sub_at_the_other():
    publish, subscribe = program("mosquitto_pub"), program("mosquitto_sub")
    with background(*EDGEBP, "emulate", "--scenario", "none") as process:
        pasted = shlex.split(line_matching(process.stderr, "mosquitto_sub (.*)")[1])
        line_matching(process.stdout, "14 of 14 agents online")
        with background(subscribe, *pasted, "-W", 60) as listener:

            def far_angle():
                document = line_matching(listener.stdout, "estimate/bus14 (.*)")[1]
                return json.loads(document)["buses"][0]["angle_deg"]

            assert far_angle() == pytest.approx(PAPER_ANGLES[14])
            reading = '{"kind": "flow", "bus": 1, "to_bus": 2, "value": 100, "std": 1}'
            topic = "edgebp/ieee14/reading/bus1"
            subprocess.run([publish, *pasted[:4], "-t", topic, "-m", reading], check=True)
            wait_until(lambda: far_angle() > PAPER_ANGLES[14] + 0.1)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_the_orchestrator(ending):
    with emulation("--scenario", "none", "--agents", 3) as (process, _):
        family = psutil.Process(process.pid).children(recursive=True)
        assert len(family) >= 4
        process.send_signal(ending)
        assert process.wait(60) == (-ending if ending == signal.SIGKILL else 0)
        wait_until(lambda: not any(map(alive, family)))
        assert "Traceback" not in process.stderr.read()


@pytest.mark.slow
async def test_each_bus_is_a_small_process_and_one_that_dies_is_reported():
    with emulation("--scenario", "none", "--json") as (process, address):
        async with listening(address) as (_, latest):
            await until(lambda: len(latest["status"]) == 14)
            agents = {name: psutil.Process(s["pid"]) for name, s in latest["status"].items()}
            assert set(agents.values()) < set(psutil.Process(process.pid).children())
            assert len(set(agents.values())) == 14
            assert max(agent.memory_info().rss for agent in agents.values()) < 55e6
            agents.pop("bus9").kill()
            line_matching(process.stderr, "agent bus9 died")
            await until(lambda: latest["status"]["bus9"]["state"] == "offline")
            assert all(map(alive, agents.values()))


@pytest.mark.slow
async def test_the_nodes_folder_runs_and_tap_decodes_its_traffic(any_broker, tmp_path):
    url = str(any_broker.address)
    path = {
        "PATH": f"{Path(EDGEBP[0]).parent}:{os.environ['PATH']}",
        "STATE_DIRECTORY": str(tmp_path),
    }
    with background(ROOT / "nodes/start-all.sh", "--broker", url, env=os.environ | path) as script:
        async with listening(any_broker.address) as (_, latest):
            await until(lambda: len(latest["estimate"]) == 14)
        agents = psutil.Process(script.pid).children()

        tap = "tap", "--broker", url, "--agent", "bus8", "--count", 12
        records = list(map(json.loads, edgebp(*tap, "--json").stdout.splitlines()))
        assert all("bus8" in record["topic"].split("/") for record in records)
        belief = next(r["payload"] for r in records if r["payload"].get("kind") == "belief")
        assert {belief["source"], belief["target"]} == {7, 8}
        assert len(belief["layers"][0]["precision"]) == 2
        assert "bus 8 -13.9071 deg (unobservable)" in edgebp(*tap).stdout

        assert "already running" in edgebp("emulate", "--broker", url, status=1).stderr
    assert not any(map(alive, agents))


async def test_nothing_is_emulated_on_a_broker_that_hides_whether_a_fleet_is_running():
    sent = []

    async def refuse_subscriptions(reader, writer):
        await reader.read(1024)
        writer.write(b"\x20\x02\x00\x00")  # CONNACK
        while (packet := await reader.read(1024))[:1] == b"\x82":  # SUBSCRIBE
            writer.write(b"\x90\x03" + packet[2:4] + b"\x80")
        sent.append(packet)
        writer.close()

    async with await asyncio.start_server(refuse_subscriptions, "127.0.0.1", 0) as server:
        url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        done = await asyncio.to_thread(edgebp, "emulate", "--broker", url, status=1)
    assert "refuses a subscription to edgebp/ieee14/status/+" in done.stderr
    assert sent == [b"\xe0\x00"]  # DISCONNECT


@pytest.mark.parametrize("command", ["emulate", "tap"])
def test_an_unreachable_broker_gives_one_line(command):
    url = f"mqtt://127.0.0.1:{free_port()}"
    (line,) = edgebp(command, "--broker", url, status=1).stderr.splitlines()
    assert f"cannot connect to the broker at {url}" in line


@pytest.mark.slow
def test_a_terminal_gets_a_live_table():
    pty = pytest.importorskip("pty")
    screen, terminal = pty.openpty()
    command = *EDGEBP, "emulate", "--agents", 2, "--duration", 1.5
    with background(*command, stdout=terminal, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):  # how Linux says that the other end has closed
            while chunk := os.read(screen, 4096):
                shown += chunk
        os.close(screen)
        assert process.wait(60) == 0
    assert shown.count(b"angle (deg)") > 2
    assert b"2 of 14 buses observable" in shown


@pytest.mark.slow
def test_more_agents_than_fit_in_memory_are_refused():
    need(Path("/proc/meminfo").exists(), "Linux")
    refused = call("emulate", source("pegase13659"), "--agents", 13659, status=2)
    assert re.search(r"13659 agents need about \d+.* GB.*use --agents \d+ or fewer", refused.stderr)
