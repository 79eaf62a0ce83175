"""Readiness and the watchdog, heard on a real notification socket."""

import asyncio
import os
import sys
import time

import pytest

from edgebp.runtime.broker import free_port
from edgebp.runtime.config import write_config
from edgebp.runtime.systemd import report_to_systemd
from harness.commands import EDGEBP, background, edgebp, until
from tests.deploy.manager import Manager

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="systemd is Linux's")


@pytest.fixture
def manager():
    with Manager() as listening:
        yield listening


@pytest.fixture
def managed(manager, monkeypatch):
    """This process is the service."""
    for name, value in manager.environment.items():
        monkeypatch.setenv(name, value)
    return manager


def configure(folder, **settings):
    nobody = f"mqtt://127.0.0.1:{free_port()}"
    write_config(
        folder / "agent.toml", {"name": "bus4", "grid": "ieee14", "broker": nobody} | settings
    )
    return folder / "agent.toml"


@pytest.mark.parametrize("abstract", [False, True])
def test_an_agent_with_no_broker_is_ready_and_alive(tmp_path, abstract):
    command = *EDGEBP, "agent", configure(tmp_path)
    with (
        Manager(abstract=abstract) as manager,
        background(*command, env=os.environ | manager.environment) as agent,
    ):
        assert [manager.next() for _ in range(4)] == ["READY=1", *["WATCHDOG=1"] * 3]
        agent.terminate()
        assert agent.wait(20) == 0


def test_a_heartbeat_slower_than_the_watchdog_does_not_starve_it(tmp_path, manager):
    command = *EDGEBP, "agent", configure(tmp_path, heartbeat_s=60)
    with background(*command, env=os.environ | manager.environment):
        assert manager.next() == "READY=1"
        began = time.monotonic()
        assert [manager.next() for _ in range(8)] == ["WATCHDOG=1"] * 8
        assert time.monotonic() - began < 30


def test_an_agent_with_a_bad_file_is_never_ready(tmp_path, manager):
    edgebp("agent", configure(tmp_path, name="bus99"), status=2, **manager.environment)
    assert manager.heard() == []


async def test_the_watchdog_is_fed_only_while_there_is_progress(managed):
    looks, beat = 0, 0

    def progress():
        nonlocal looks
        looks += 1
        return beat

    step_s = Manager.WATCHDOG_S / 4
    task = asyncio.create_task(report_to_systemd(progress, stall_s=2.5 * step_s))
    await until(lambda: looks > 6)
    assert managed.heard() == ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]
    beat += 1
    assert set(await until(managed.heard)) == {"WATCHDOG=1"}
    task.cancel()


@pytest.mark.parametrize(
    ("name", "value"),
    [("WATCHDOG_PID", "1"), *(("WATCHDOG_USEC", text) for text in ("", "0", "-5", "soon"))],
)
async def test_without_a_watchdog_of_its_own_it_is_only_ready(managed, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    await asyncio.wait_for(report_to_systemd(lambda: 0), 20)
    assert managed.heard() == ["READY=1"]


def test_an_agent_outlives_the_socket(tmp_path):
    with Manager() as gone:
        environment = os.environ | gone.environment
    with background(*EDGEBP, "agent", configure(tmp_path), env=environment) as agent:
        assert any("retrying" in line for line in agent.stderr)
        agent.terminate()
        assert agent.wait(20) == 0
